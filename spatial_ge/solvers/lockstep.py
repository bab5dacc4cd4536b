"""Anderson acceleration for the members of a batch, which all take the same number of iterations.

Under `vmap`, a loop whose condition differs by member copies its whole carry at every iteration. Here the condition is
reduced over the batch, so the history is updated in place. There is no restart and no fallback: a member that does
not converge is left for the safeguarded method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.solvers.anderson import MAX_STALLED_ITERATIONS, AndersonHistory, clip_step
from spatial_ge.solvers.control_flow import select
from spatial_ge.solvers.vector import LinearOperator, Vector

BATCH_AXIS = "spatial_ge_batch"  # the `axis_name` of the enclosing `jax.vmap`
MEMORY = 5
# The history only chooses the next point, and residuals are measured in the state's dtype, so it can be narrow.
HISTORY_DTYPE = np.float32
_MAX_ITERATIONS = 100


class LockstepResult(NamedTuple):
    """One member's last point, the residual norm measured there, and the sweeps that the member needed."""

    x: Vector
    residual_norm: Array
    sweeps: Array


class _LoopState(NamedTuple):
    result: LockstepResult
    history: AndersonHistory
    iteration: Array
    is_active: Array
    lowest_norm: Array
    lowest_norm_iteration: Array


def run_in_lockstep(
    compute_residual: Callable[[Vector], Vector],
    inverse: LinearOperator,
    x0: Vector,
    tol: Array,
    max_sweeps: Array,
    max_step: float,
) -> LockstepResult:
    """Solve compute_residual(x) = 0 for one member. Call it under `jax.vmap(..., axis_name=BATCH_AXIS)`."""
    max_iterations = jnp.minimum(max_sweeps, _MAX_ITERATIONS)

    def has_active_member(state: _LoopState) -> Array:
        return jax.lax.psum(state.is_active.astype(np.int32), BATCH_AXIS) > 0

    def run_sweep(state: _LoopState) -> _LoopState:
        x, iteration = state.result.x, state.iteration
        residual = compute_residual(x)
        norm = residual.compute_max_norm()
        correction = inverse(residual)
        history = state.history.append(iteration, correction, x + correction)
        next_x = clip_step(x, history.extrapolate(history.compute_weights()), max_step)

        lowest_norm_iteration = jnp.where(norm < state.lowest_norm, iteration, state.lowest_norm_iteration)
        is_improving = iteration - lowest_norm_iteration < MAX_STALLED_ITERATIONS
        is_active = (
            state.is_active & (norm > tol) & (norm < np.inf) & is_improving & (iteration + 1 < max_iterations)
        )
        # A member that has finished keeps its point, so its result does not depend on the other members.
        result = LockstepResult(
            select(is_active, next_x, x),
            jnp.where(state.is_active, norm, state.result.residual_norm),
            state.result.sweeps + state.is_active,
        )
        lowest_norm = jnp.minimum(norm, state.lowest_norm)
        return _LoopState(result, history, iteration + 1, is_active, lowest_norm, lowest_norm_iteration)

    zero, infinity = np.int32(0), x0.dtype.type(np.inf)
    history = AndersonHistory.zeros(MEMORY, x0, HISTORY_DTYPE)
    initial_state = _LoopState(LockstepResult(x0, infinity, zero), history, zero, np.True_, infinity, zero)
    return jax.lax.while_loop(has_active_member, run_sweep, initial_state).result
