"""The compiled solve of a perfect-foresight path."""

import dataclasses

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core.driver import DEFAULT_METHOD
from spatial_ge.model.core.generation import Generation, is_feasible, mask_failed_results
from spatial_ge.model.core.path import PathInputs, compute_path_results, evaluate_path_map
from spatial_ge.model.core.path_preconditioner import build_path_preconditioner
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.iteration import find_fixed_point
from spatial_ge.solvers.problem import FixedPoint, SolverConfig
from spatial_ge.solvers.tracing import stop_gradient


def run_path_driver(
    inputs: PathInputs, generation_count: int, tol: Array, max_sweeps: int, throw: bool, progress: bool
) -> tuple[Generation, FixedPoint]:
    """Solve for a path, starting from its terminal state. The generations are NaN unless it converges.

    With `throw`, a failed derivative raises. That is possible only between compiled parts, so they stay separate.
    """
    config = SolverConfig(
        evaluate_path_map, DEFAULT_METHOD, build_path_preconditioner, max_sweeps, throw, progress
    )
    return (_solve_path if throw else _solve_path_compiled)(config, generation_count, inputs, tol)


def _solve_path(
    config: SolverConfig, generation_count: int, inputs: PathInputs, tol: Array
) -> tuple[Generation, FixedPoint]:
    inputs = dataclasses.replace(inputs, terminal_inputs=inputs.terminal_inputs.detect_symmetry())
    start = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (generation_count, *leaf.shape)),
        stop_gradient(inputs.terminal_state),
    )
    result = find_fixed_point(config, start, inputs, tol)
    generations, converged = _mask_infeasible_path(
        compute_path_results(result.value, inputs), result.converged
    )
    return generations, dataclasses.replace(result, converged=converged)


@jit
def _mask_infeasible_path(generations: Generation, converged: Array) -> tuple[Generation, Array]:
    converged = converged & is_feasible(generations)
    return mask_failed_results(generations, converged), converged


_solve_path_compiled = jit(_solve_path, static_argnums=(0, 1))
