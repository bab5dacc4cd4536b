"""The compiled driver of every steady-state solve, and the derivatives of its solution.

One program serves all economies of a size, with or without an initial preconditioner, at any tolerance and for any
`max_sweeps` up to `_MIN_HISTORY_LENGTH`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.model.core.equilibrium_map import MapInputs, evaluate_generation, evaluate_map
from spatial_ge.model.core.generation import Generation, is_feasible, mask_failed_results
from spatial_ge.model.core.preconditioner import (
    Blocks,
    build_preconditioner,
    compute_blocks,
    count_build_sweeps,
)
from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.solvers.anderson import Anderson, AndersonState
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.control_flow import run_if, while_loop
from spatial_ge.solvers.implicit import link_solution_to_args
from spatial_ge.solvers.layout import coerce_state
from spatial_ge.solvers.problem import FixedPoint, Method, Problem, SolverConfig, SolverState
from spatial_ge.solvers.sharding import unify_varying_axes
from spatial_ge.solvers.tolerance import Tolerance
from spatial_ge.solvers.tracing import stop_gradient

MAX_LOG_STEP = 2.0  # the largest change of a log population or a value in one sweep
DEFAULT_METHOD = Anderson(max_step=MAX_LOG_STEP)
_MIN_HISTORY_LENGTH = 5000


class DriverOutput(NamedTuple):
    """What the driver returns."""

    result: FixedPoint  # `converged` is false for an infeasible solution too
    generation: Generation  # at the best point; NaN unless converged
    blocks: Blocks  # the last preconditioner


def run_driver(
    inputs: MapInputs,
    start: Unknowns,
    blocks: Blocks | None,
    tol: Array,
    max_sweeps: int,
    method: Method = DEFAULT_METHOD,
    progress: bool = False,
) -> DriverOutput:
    """Solve for the steady state from `start`, without derivatives. The default method begins with `blocks`."""
    history_length = max(max_sweeps, _MIN_HISTORY_LENGTH)
    config = SolverConfig(evaluate_map, method, build_preconditioner, history_length, False, progress)
    has_blocks, blocks = np.bool_(blocks is not None), blocks or Blocks.identity(start)
    inputs, start, blocks, tol = stop_gradient((inputs, coerce_state(start, "start"), blocks, tol))
    return _solve_steady_state(config, inputs, start, blocks, has_blocks, tol, np.int32(max_sweeps))


def compute_blocks_with_driver(inputs: MapInputs, state: Unknowns) -> Blocks:
    """Compute the preconditioner at `state` without compiling a second program.

    The driver runs with a tolerance that it cannot meet, and stops one sweep after it has built the blocks.
    """
    with jax.enable_x64(True), jax.debug_nans(False):  # The results of an unconverged solve are NaN.
        return run_driver(inputs, state, None, tol=-1.0, max_sweeps=count_build_sweeps(state) + 2).blocks


@functools.partial(jit, static_argnums=0)
def _solve_steady_state(
    config: SolverConfig,
    inputs: MapInputs,
    start: Unknowns,
    blocks: Blocks,
    has_blocks: Array,
    tol: Array,
    max_sweeps: Array,
) -> DriverOutput:
    """`config.max_sweeps` is the static length of the history, and `max_sweeps` is the limit that applies."""
    inputs, layout = inputs.detect_symmetry(), config.get_layout(start)
    start = unify_varying_axes(start, inputs, blocks, tol)
    state = SolverState.from_start(layout.to_vector(start), config.max_sweeps)
    problem = Problem(dataclasses.replace(config, max_sweeps=max_sweeps), layout, inputs, Tolerance(tol))
    if config.method == DEFAULT_METHOD:
        state, blocks = _run_anderson(problem, state, blocks, has_blocks)
    else:
        state = config.method.run(problem, state)
    solution = layout.to_tree(state.best)
    generation = evaluate_generation(solution, inputs)
    converged = problem.is_converged(state.error) & is_feasible(generation)
    result = FixedPoint(solution, state.residual_norm, state.sweeps, converged, state.history)
    return DriverOutput(result, mask_failed_results(generation, converged), blocks)


def _run_anderson(
    problem: Problem, solver_state: SolverState, blocks: Blocks, has_blocks: Array
) -> tuple[SolverState, Blocks]:
    """Run Anderson acceleration with the preconditioner in the loop's carry, so that the first cycle can reuse one.

    Without an initial preconditioner, the first cycle is a single sweep that tests whether the start is a solution.
    """
    inputs, max_sweeps = problem.args, problem.config.max_sweeps
    markets = inputs.economy.geography.markets

    def run_cycle(carry: tuple[AndersonState, Blocks]) -> tuple[AndersonState, Blocks]:
        state, previous_blocks = carry
        point, sweeps = problem.layout.to_tree(state.x), state.solver_state.sweeps
        is_start_test, build_sweeps = (sweeps == 0) & ~has_blocks, count_build_sweeps(point)
        needs_build = (sweeps > 0) & ~state.is_fallback & (sweeps + build_sweeps < max_sweeps)
        blocks = run_if(needs_build, functools.partial(compute_blocks, inputs=inputs), point, previous_blocks)
        state = state._replace(
            solver_state=state.solver_state.add_sweeps(build_sweeps * needs_build.astype(np.int32))
        )

        config = dataclasses.replace(
            problem.config,
            preconditioner=lambda *_: functools.partial(blocks.apply, markets),
            max_sweeps=jnp.where(is_start_test, 1, max_sweeps),
        )
        state = DEFAULT_METHOD.run_cycle(dataclasses.replace(problem, config=config), state)
        needs_reset = is_start_test & ~state.has_non_finite_start
        error = jnp.where(needs_reset, np.inf, state.error)
        return state._replace(is_fallback=state.is_fallback & ~needs_reset, error=error), blocks

    initial_carry = DEFAULT_METHOD.initialize_state(solver_state), blocks
    state, blocks = while_loop(lambda carry: carry[0].is_unfinished(problem), run_cycle, initial_carry)
    return state.solver_state, blocks


@jit
def compute_results(solution: Unknowns, inputs: MapInputs, converged: Array = True) -> Generation:
    """Compute the generation at `solution`, which is NaN unless `converged`."""
    return mask_failed_results(evaluate_generation(solution, inputs), converged)


def compute_differentiable_results(
    inputs: MapInputs,
    solution: Unknowns,
    tol: Array,
    converged: Array = True,
    max_sweeps: int = 500,
    throw: bool = False,
) -> Generation:
    """Compute the generation at a known steady state, with implicit derivatives in `inputs`.

    `max_sweeps` bounds the linear solve of a derivative, and `throw` says whether its failure raises.
    """
    solution, tol = stop_gradient((solution, tol))
    config = SolverConfig(evaluate_map, DEFAULT_METHOD, build_preconditioner, max_sweeps, throw)
    solution = link_solution_to_args(config, solution, converged, inputs, Tolerance(tol))
    return compute_results(solution, inputs, converged)
