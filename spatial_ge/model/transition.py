"""Validation and errors around the compiled solve of a perfect-foresight path."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.arguments import require_count
from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.convergence import describe_failure
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.core.path import PathInputs, compute_path_results, evaluate_path_map
from spatial_ge.model.core.path_driver import run_path_driver
from spatial_ge.model.economy import Economy
from spatial_ge.model.feasibility import check_feasible
from spatial_ge.model.fields import Role, list_fields
from spatial_ge.model.places import Places
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.tracing import get_array_namespace, is_compiling, is_traced, stop_gradient

_MAX_GENERATIONS = 5000
_MAX_PATH_BYTES = 8 * 2**30
_PATH_COPY_COUNT = 64  # the copies of the path that the solver and its result hold at once


def build_schedule(economies: Sequence[Economy]) -> dict[str, PyTree]:
    """Stack the fields that differ among `economies`, one for each generation, for `PathInputs.schedule`."""
    schedule = {}
    for name in ["parameters", *list_fields(~Role.ACCOUNTING)]:
        rows = [getattr(economy, name) for economy in economies]
        if not all(_is_known_equal(row, rows[-1]) for row in rows):
            xp = get_array_namespace(rows)
            schedule[name] = jax.tree.map(lambda *parts, xp=xp: xp.stack(xp.broadcast_arrays(*parts)), *rows)
    return schedule


def _is_known_equal(first: PyTree, second: PyTree) -> bool:
    if first is second:
        return True
    return not is_traced((first, second)) and jax.tree.all(jax.tree.map(np.array_equal, first, second))


def compute_max_horizon(economy: Economy) -> int:
    """Compute the largest number of generations that fits the memory limit."""
    return max(min(_MAX_GENERATIONS, _MAX_PATH_BYTES // _estimate_generation_bytes(economy)), 1)


def _estimate_generation_bytes(economy: Economy) -> int:
    return 8 * _PATH_COPY_COUNT * sum(jnp.size(unknown) for unknown in economy.start)


def check_horizon(generations: int, economy: Economy) -> None:
    """Raise `InputError` unless `generations` is a positive integer that fits the memory limit."""
    require_count("generations", generations, 1)
    if generations > (maximum := compute_max_horizon(economy)):
        raise InputError(
            f"generations can be at most {maximum:,} for an economy of this size; got {generations:,}. All are "
            f"held in memory at once, and each takes about {_estimate_generation_bytes(economy) / 2**20:.2g} MB."
        )


def solve_path(
    inputs: PathInputs, tol: float, generations: int, max_sweeps: int, progress: bool, places: Places
) -> tuple[Generation, Array, Array, Array]:
    """Solve for a path of length `generations`. Under `jit` or `vmap` a failure gives NaN, and otherwise it raises.

    Returns:
        The generations, stacked along a first axis; the residual; the number of sweeps; and whether it converged.
    """
    checks_derivatives = is_traced(inputs) and not is_compiling()
    path, result = run_path_driver(inputs, generations, tol, max_sweeps, checks_derivatives, progress)
    if not is_traced(result.converged) and not result.converged:
        result, inputs, tol = stop_gradient((result, inputs, tol))
        check_feasible(compute_path_results(result.value, inputs), places)
        next_value = jit(evaluate_path_map)(result.value, inputs)
        raise ConvergenceError(describe_failure("transition", result, next_value, places, tol, max_sweeps))
    return path, result.residual, result.sweeps, result.converged
