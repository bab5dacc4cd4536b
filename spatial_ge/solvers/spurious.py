"""Detection of points that meet the tolerance without being solutions.

x → x + 1 meets any tolerance once x is large enough, because rounding or a relative tolerance absorbs the 1. The map
is therefore evaluated again with suspiciously large entries reduced. At a true solution the residual then changes.
"""

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.solvers.problem import Problem, SolverConfig, SolverDiagnostics
from spatial_ge.solvers.tolerance import Tolerance
from spatial_ge.solvers.vector import Vector

# Each row is one trial: the fraction of the largest suspect from which suspects are reduced, and the random spread
# of the factors, which start at one half.
_TRIALS = [[0, 0], [1e-3, 0], [0, 0.4]]


def _compute_rounding_error(config: SolverConfig, x: PyTree) -> Vector:
    return config.get_layout(x).to_vector(jax.tree.map(lambda leaf: np.finfo(leaf.dtype).eps * abs(leaf), x))


def flag_suspects(
    config: SolverConfig, x0: PyTree, x: PyTree, diagnostics: SolverDiagnostics, tolerance: Tolerance
) -> Vector:
    """Flag the entries that grew a hundredfold into a looser threshold, or whose rounding error far exceeds it."""
    layout = config.get_layout(x)
    start, point = layout.to_vector(x0), layout.to_vector(x)

    def is_suspect(
        x: Array, x0: Array, initial_residual: Array, rounding_error: Array, threshold: Array, absolute: Array
    ) -> Array:
        has_grown = abs(x) > 100 * (abs(x0) + abs(initial_residual))
        return (has_grown & (threshold + rounding_error > 2 * absolute)) | (rounding_error > 1000 * threshold)

    return point.map(
        is_suspect,
        start,
        diagnostics.initial_residual,
        _compute_rounding_error(config, x),
        tolerance.compute_thresholds(point, diagnostics.residual),
        tolerance.compute_thresholds(point.zeros_like(), point.zeros_like()),
    )


def flag_undetermined(
    config: SolverConfig, x: PyTree, args: PyTree, residual: Vector, tolerance: Tolerance, suspects: Vector
) -> Vector:
    """Flag the suspects whose value the map does not determine.

    These are all suspects, or all the largest, if they also meet the tolerance at half their value; and any suspect
    whose residual is the same in every trial.
    """
    layout = config.get_layout(x)
    point, rounding_error = layout.to_vector(x), _compute_rounding_error(config, x)
    weights = residual.create_quasirandom_weights()
    noise = tolerance.compute_thresholds(point, residual) + rounding_error

    def compute_masked_norm(mask: Vector, vector: Vector) -> Array:
        return vector.map(lambda part, mask: point.xp.where(mask, part, 0), mask).compute_max_norm()

    def run_trial(trial: Array) -> tuple[Vector, Vector]:
        minimum, spread = trial[0] * compute_masked_norm(suspects, point), trial[1]
        mask = suspects.map(lambda is_suspect, x: is_suspect & (abs(x) >= minimum), point)
        reduced = mask.map(point.xp.where, point * weights.map(lambda weight: 0.5 + spread * weight), point)
        change = Problem(config, layout, args, tolerance).compute_residual(reduced) - residual
        is_group_insensitive = compute_masked_norm(mask, change) <= 4 * compute_masked_norm(mask, noise)
        is_unchanged = change.map(lambda change, error: abs(change) <= 2 * error, rounding_error)
        return mask.map(lambda mask: mask & is_group_insensitive), is_unchanged

    trials = np.array(_TRIALS, point.dtype)
    if point.xp is np:
        is_insensitive, is_unchanged = jax.tree.map(lambda *rows: np.stack(rows), *map(run_trial, trials))
    else:
        is_insensitive, is_unchanged = jax.lax.map(run_trial, trials)
    return suspects.map(
        lambda is_suspect, is_insensitive, is_unchanged: (
            is_insensitive.any(0) | (is_suspect & is_unchanged.all(0))
        ),
        is_insensitive,
        is_unchanged,
    )


def flag_small_leaves(
    x0: PyTree, x: PyTree, residual: Vector, tolerance: Tolerance, is_first_sweep: Array
) -> Array:
    """Flag each leaf that meets an absolute tolerance only because all its entries are about that small."""

    def is_too_small(*arrays: Array) -> Array:
        start, magnitude, change, tol = (abs(array).max(initial=0) for array in arrays)
        # Zero is the usual start of a model in deviations, where it is often the solution up to rounding.
        is_nonzero = (start > 0) | (is_first_sweep & (change > 100 * jnp.finfo(arrays[1].dtype).eps))
        return is_nonzero & (start <= 100 * tol) & (magnitude <= 100 * tol) & (change > 1e-3 * magnitude)

    thresholds = tolerance.compute_thresholds(residual, residual)
    leaves = jax.tree.leaves(x0), jax.tree.leaves(x), residual.parts, thresholds.parts
    return residual.xp.array([*map(is_too_small, *leaves)])
