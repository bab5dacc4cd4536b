"""Bounded minimum-distance estimation on arrays, from one or more starting points.

Shapes refer to P parameters and M moments. This module emits no warnings: `DistanceFit` returns their text.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spatial_ge.errors import ConvergenceError
from spatial_ge.formatting import format_names

# The relative steps of finite differences.
FORWARD_STEP, CENTRAL_STEP, MAX_STEP = 1e-6, 1e-5, 0.1
RANK_TOLERANCE = 1e-7  # A singular value below this fraction of the largest is treated as zero.
# Weighted moments whose scales differ by more than this ratio are rescaled before the search.
MAX_SCALE_RATIO = 100
ArrayFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class DistanceFit:
    """The lowest of the local minima that were found.

    Attributes:
        parameters: the estimates (P,).
        moments: the moments (M,) at the estimates.
        objective: g' W g, where g is the moments minus the targets. It excludes the penalty.
        jacobian: G (M, P), which is zero in the columns of fixed parameters.
        singular_values: those of the free columns of G.
        rank: the rank of G in relative changes, which is invariant to units.
        free: the mask (P,) of the parameters whose bounds differ.
        at_lower, at_upper: the masks (P,) of the free parameters that are at a bound.
        unidentified: the mask (P,) of the parameters that have a component in the null space of G.
        sensitivity: (G'WG)⁻¹G'W (P, M), the derivative of the estimates with respect to the targets.
        start_count: the number of starting points.
        starts_at_best: the number of local searches that reached this objective.
        converged: whether the search converged. It can be False only with `keep_unconverged`.
    """

    parameters: np.ndarray
    moments: np.ndarray
    objective: float
    jacobian: np.ndarray
    singular_values: np.ndarray
    rank: int
    free: np.ndarray
    at_lower: np.ndarray
    at_upper: np.ndarray
    unidentified: np.ndarray
    sensitivity: np.ndarray
    start_count: int
    starts_at_best: int
    converged: bool

    def compute_covariance(self, omega: np.ndarray) -> np.ndarray:
        """Compute (G'WG)⁻¹G'WΩWG(G'WG)⁻¹ from `omega`, the covariance Ω (M, M) of the targets.

        Entries are zero for fixed parameters and NaN for unidentified ones.
        """
        matrix = self.sensitivity @ omega @ self.sensitivity.T
        matrix[self.unidentified] = matrix[:, self.unidentified] = np.nan
        return matrix

    def describe_problems(self, names: Sequence[Hashable]) -> list[str]:
        """Write notes on the parameters, labelled by `names`, that are unidentified or at a bound."""
        notes = []
        if self.rank < self.free.sum():
            notes.append(
                f"The parameters are not identified: the moments' Jacobian has rank {self.rank} for "
                f"{self.free.sum()} free parameters. Other values of "
                f"{format_names(compress(names, self.unidentified))} fit as well. Add moments or fix a parameter."
            )
        if at_bound := list(compress(names, self.at_lower | self.at_upper)):
            notes.append(f"At a bound: {format_names(at_bound)}. Standard errors do not hold there.")
        return notes


def _factorise_weights(weights: np.ndarray) -> np.ndarray:
    """Compute R (M, M) with R'R = W, where `weights` is a positive semidefinite W or its diagonal."""
    if weights.ndim == 1:
        return np.diag(np.sqrt(weights))
    scale = np.sqrt(np.where(weights.diagonal() > 0, weights.diagonal(), 1))
    eigenvalues, eigenvectors = np.linalg.eigh(weights / scale / scale[:, None])
    return np.sqrt(np.where(eigenvalues > 1e-14, eigenvalues, 0))[:, None] * eigenvectors.T * scale


class _SearchResult(NamedTuple):
    """The final point of a local search, which has the lowest residual norm of the points that it accepted."""

    point: np.ndarray
    residual_norm: float
    converged: bool


@dataclass(eq=False)
class _LeastSquaresProblem:
    """The bounded nonlinear least squares problem in the free parameters.

    Attributes:
        function: maps a point to the moments, followed by the penalties.
        exact_jacobian: the derivative of `function`, or None for finite differences.
        weight_factor: R with R'R = W.
        scale: the typical magnitude of each parameter.
        step: the relative step of finite differences, or None for the defaults.
    """

    function: ArrayFunction
    exact_jacobian: ArrayFunction | None
    targets: np.ndarray
    weight_factor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    step: float | None
    _cache: tuple[bytes, np.ndarray] | None = None

    def evaluate_function(self, point: np.ndarray) -> np.ndarray:
        """Evaluate `function` at `point`, reusing the previous result if the point is the same."""
        if self._cache is None or point.tobytes() != self._cache[0]:
            self._cache = (point.tobytes(), self.function(point))
        return self._cache[1]

    def apply_weights(self, rows: np.ndarray) -> np.ndarray:
        """Multiply the moments' rows by `weight_factor`, and leave the penalties' rows unchanged."""
        moment_count = len(self.targets)
        return np.concatenate([self.weight_factor @ rows[:moment_count], rows[moment_count:]])

    def compute_residuals(self, point: np.ndarray) -> np.ndarray:
        """Compute the weighted residuals and the penalties. All are NaN if any is not finite."""
        residuals = self.evaluate_function(point).copy()
        residuals[: len(self.targets)] -= self.targets
        return (
            self.apply_weights(residuals) if np.isfinite(residuals).all() else np.full_like(residuals, np.nan)
        )

    def compute_jacobian(self, point: np.ndarray, *, second_order: bool) -> np.ndarray:
        """Compute the unweighted Jacobian of `function`, by finite differences unless the exact one is finite.

        Differences are of second order if `second_order` or `step` is set. First order needs half the evaluations.
        """
        if self.exact_jacobian is not None and np.isfinite(matrix := self.exact_jacobian(point)).all():
            return matrix
        second_order = second_order or self.step is not None
        return np.column_stack(
            [self._estimate_derivative(point, index, second_order) for index in range(len(point))]
        )

    def _estimate_derivative(self, point: np.ndarray, index: int, second_order: bool) -> np.ndarray:
        """Differentiate in parameter `index`, with a step relative to the larger of its magnitude and `scale`."""
        values, magnitude = self.evaluate_function(point), max(abs(point[index]), self.scale[index])
        step = magnitude * (self.step or (CENTRAL_STEP if second_order else FORWARD_STEP))
        max_step = MAX_STEP * max(magnitude, 1)
        difference, signed_step = self._compute_difference(point, index, step, second_order)
        # The step is increased while the difference is lost in rounding, or lies within a constant piece.
        while step < max_step and (np.abs(difference) <= 1e-9 * np.abs(values)).all():
            step = min(100 * step, max_step)
            difference, signed_step = self._compute_difference(point, index, step, True)
        return np.where(np.abs(difference) > 1e-14 * np.abs(values), difference / signed_step, 0)

    def _compute_difference(
        self, point: np.ndarray, index: int, step: float, second_order: bool
    ) -> tuple[np.ndarray, float]:
        """Compute a finite difference in parameter `index` within the bounds, and the signed step that it spans.

        A second-order difference is central if both sides are finite, and one-sided otherwise.
        """
        step = min(step, max(self.upper[index] - point[index], point[index] - self.lower[index]) / 2.01)

        def compute_change(step_count: int) -> np.ndarray:
            shifted = point.copy()
            shifted[index] += step_count * step
            if not self.lower[index] <= shifted[index] <= self.upper[index]:
                return np.full_like(self.evaluate_function(point), np.nan)
            return self.function(shifted) - self.evaluate_function(point)

        if second_order and np.isfinite(difference := (compute_change(1) - compute_change(-1)) / 2).all():
            return difference, step
        for sign in (1, -1):
            difference = compute_change(sign)
            if second_order:
                difference = 2 * difference - compute_change(2 * sign) / 2
            if np.isfinite(difference).all():
                return difference, sign * step
        raise ConvergenceError(
            f"The moments are not finite on either side of the parameters {point.tolist()}, so they cannot be "
            "differentiated there. Pass bounds that restrict the search to the model's domain."
        )

    def minimise_from(self, start: np.ndarray, tol: float, max_evaluations: int) -> _SearchResult:
        """Run SciPy's trust-region reflective method from `start`."""
        from scipy import optimize

        lower, upper, scale = self.lower, self.upper, self.scale
        initial_norm = float(np.linalg.norm(self.compute_residuals(start)))
        if not np.isfinite(initial_norm):
            return _SearchResult(start, np.inf, False)
        if not initial_norm or not len(start):
            return _SearchResult(start, initial_norm, True)
        # SciPy's tolerances and initial trust region depend on units, so parameters and residuals are normalised.
        residual_scale = min(
            initial_norm, float(np.linalg.norm(self.weight_factor @ self.targets)) or initial_norm
        )

        def restore_units(scaled: np.ndarray) -> np.ndarray:
            return np.clip(start + (scaled - 1) * scale, lower, upper)

        def compute_scaled_jacobian(scaled: np.ndarray) -> np.ndarray:
            jacobian = self.compute_jacobian(restore_units(scaled), second_order=False)
            return self.apply_weights(jacobian) * scale / residual_scale

        with np.errstate(all="ignore"):
            result = optimize.least_squares(
                lambda scaled: self.compute_residuals(restore_units(scaled)) / residual_scale,
                np.ones(len(start)),
                compute_scaled_jacobian,
                bounds=(1 + (lower - start) / scale, 1 + (upper - start) / scale),
                x_scale="jac",
                xtol=tol,
                ftol=max(tol / 1000, 1e-15),
                gtol=1e-15,
                max_nfev=max_evaluations,
            )
        residual_norm = residual_scale * float(np.linalg.norm(result.fun))
        return _SearchResult(restore_units(result.x), residual_norm, bool(result.success))

    def _estimate_scale_ratios(self, start: np.ndarray) -> np.ndarray:
        """Estimate the scale (M,) of each weighted moment, relative to the smallest. All are 1 if they are similar.

        The scale is the larger of the target and the response to relative changes in the parameters at `start`.
        """
        moment_count, weight_norms = len(self.targets), np.linalg.norm(self.weight_factor, axis=0)

        def compute_ratios(magnitudes: np.ndarray) -> np.ndarray:
            scales = weight_norms * np.maximum(np.abs(self.targets), magnitudes)
            ratios = np.maximum(scales / scales[scales > 0].min(initial=np.inf), 1)
            return ratios if ratios.max() > MAX_SCALE_RATIO else np.ones(moment_count)

        # The moments' own magnitudes are tested first, which avoids a Jacobian in well-scaled problems.
        if compute_ratios(np.abs(self.evaluate_function(start)[:moment_count])).max() == 1:
            return np.ones(moment_count)
        jacobian = self.compute_jacobian(start, second_order=False)[:moment_count]
        return compute_ratios(np.abs(jacobian * self.scale).max(axis=1, initial=0))

    def minimise_by_continuation(self, start: np.ndarray, tol: float, max_evaluations: int) -> _SearchResult:
        """Minimise from `start`, first with the moments on a common scale and then with weights ever closer to W.

        Moments of very different scales make the objective a narrow, curved valley, along which a trust region
        advances slowly. Each stage restores a factor of `MAX_SCALE_RATIO`, and starts at the previous solution.
        """
        ratios = self._estimate_scale_ratios(start)
        while ratios.max() > 1:
            stage = replace(self, weight_factor=self.weight_factor / ratios)
            start, residual_norm, converged = stage.minimise_from(start, tol, max_evaluations)
            if converged and residual_norm <= tol * np.linalg.norm(stage.weight_factor @ self.targets):
                # A point that matches all the targets is the minimum under any weights.
                return _SearchResult(start, float(np.linalg.norm(self.compute_residuals(start))), True)
            ratios = np.maximum(ratios / MAX_SCALE_RATIO, 1)
        return self.minimise_from(start, tol, max_evaluations)


def _analyse_identification(
    jacobian: np.ndarray, moments: np.ndarray, magnitudes: np.ndarray, weight_factor: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """Compute the rank of `jacobian`, the mask of unidentified parameters, and the sensitivity matrix.

    The Jacobian is first scaled by the parameters' `magnitudes` and by those of the `moments`.
    """
    # A parameter that starts and ends near zero has no evident scale, so its magnitude is taken to be 1.
    column_norms = np.linalg.norm(weight_factor @ jacobian * magnitudes, axis=0)
    magnitudes = np.where(
        column_norms < 1e-5 * column_norms.max(initial=0), np.maximum(magnitudes, 1), magnitudes
    )
    relative_jacobian = jacobian * magnitudes
    moment_scales = np.maximum(np.abs(relative_jacobian).max(axis=1, initial=0), np.abs(moments))
    is_informative = weight_factor.any(axis=0) & (moment_scales > 0)
    _, singular_values, directions = np.linalg.svd(
        relative_jacobian[is_informative] / moment_scales[is_informative, None]
    )
    rank = int((singular_values > RANK_TOLERANCE * singular_values.max(initial=0)).sum())
    rank = min(rank, int(weight_factor.any(axis=1).sum()))
    row_space = directions[:rank].T
    basis, triangle = np.linalg.qr(weight_factor @ relative_jacobian @ row_space)
    sensitivity = magnitudes[:, None] * row_space @ np.linalg.solve(triangle, basis.T @ weight_factor)
    return rank, np.linalg.norm(directions[rank:], axis=0) > 1e-5, sensitivity


def fit_minimum_distance(
    moments: ArrayFunction,
    targets: np.ndarray,
    starts: np.ndarray,
    *,
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    weights: np.ndarray | None = None,
    jacobian: ArrayFunction | None = None,
    penalty: ArrayFunction | None = None,
    typical_size: float = 0.0,
    step: float | None = None,
    tol: float = 1e-10,
    max_evaluations: int | None = None,
    keep_unconverged: bool = False,
    rescale_moments: bool = False,
) -> DistanceFit:
    """Minimise g' W g + |penalty(θ)|², where g = moments(θ) − targets, by a local search from each start.

    Args:
        moments: maps parameters (P,) to moments (M,). A step to a point where they are not finite is rejected.
        targets: the moments to match (M,).
        starts: the starting points, of shape (P,) or (S, P).
        bounds: the lower and upper limits. Equal limits fix a parameter.
        weights: W or its diagonal. The default is the identity.
        jacobian: returns the derivatives of the moments, above those of the penalty. The default is finite differences.
        penalty: returns a vector of fixed length that is zero at admissible points.
        typical_size: a lower limit on the magnitude of a parameter, relative to which steps and rank are measured.
        step: the relative step of finite differences.
        tol: the relative change in the parameters at which a search stops.
        max_evaluations: the number of trial points allowed to each search.
        keep_unconverged: whether searches that reach `max_evaluations` are candidates too. The caller must then check
            `converged`. Otherwise `ConvergenceError` is raised if no search converges.
        rescale_moments: whether moments of very different scales are first matched on a common scale, which leaves
            the objective unchanged. `max_evaluations` then applies to each stage. The moments must be finite at
            each start.
    """
    starts, targets = np.atleast_2d(np.asarray(starts, dtype=float)), np.asarray(targets, dtype=float)
    lower, upper = (np.broadcast_to(np.asarray(limit, dtype=float), starts.shape[1]) for limit in bounds)
    starts, free = np.clip(starts, lower, upper), lower < upper
    start_magnitudes = np.abs(starts[:, free]).max(axis=0, initial=typical_size)
    scale = np.where(start_magnitudes > 0, start_magnitudes, np.minimum(1, (upper - lower)[free]))

    def insert_fixed(free_values: np.ndarray, fixed_values: np.ndarray = starts[0]) -> np.ndarray:
        """Expand values of the free parameters to all P, taking the others from `fixed_values`."""
        values = fixed_values.copy()
        values[free] = free_values
        return values

    def stack_moments_and_penalties(point: np.ndarray) -> np.ndarray:
        parameters = insert_fixed(point)
        return np.append(moments(parameters), [] if penalty is None else penalty(parameters))

    exact_jacobian = None if jacobian is None else lambda point: jacobian(insert_fixed(point))[:, free]
    weight_factor = _factorise_weights(
        np.ones(len(targets)) if weights is None else np.asarray(weights, dtype=float)
    )
    max_evaluations = max_evaluations or 100 * (len(scale) + 2)
    problem = _LeastSquaresProblem(
        stack_moments_and_penalties,
        exact_jacobian,
        targets,
        weight_factor,
        lower[free],
        upper[free],
        scale,
        step,
    )
    minimise = problem.minimise_by_continuation if rescale_moments and free.any() else problem.minimise_from
    results = [minimise(start[free], tol, max_evaluations) for start in starts]
    candidates = [
        result
        for result in results
        if result.converged or (keep_unconverged and np.isfinite(result.residual_norm))
    ]
    if not candidates:
        raise ConvergenceError(
            f"The search for the parameters did not converge to tol={tol:g} within max_evaluations="
            f"{max_evaluations}. Try another start, tighter bounds or a larger max_evaluations."
        )
    best_point, best_norm, converged = min(candidates, key=lambda result: result.residual_norm)
    target_norm = np.linalg.norm(weight_factor @ targets) or 1
    tie_threshold = best_norm * (1 + max(1e-6, 500 * tol)) + max(1e-7, tol) * target_norm

    fitted = problem.evaluate_function(best_point)[: len(targets)]
    derivatives, sensitivity = np.zeros((len(targets), len(free))), np.zeros((len(free), len(targets)))
    if free.any():
        derivatives[:, free] = problem.compute_jacobian(best_point, second_order=True)[: len(targets)]
    magnitudes = np.maximum(np.abs(best_point), scale)
    rank, is_unidentified, sensitivity[free] = _analyse_identification(
        derivatives[:, free], fitted, magnitudes, weight_factor
    )
    all_false = np.zeros_like(free)
    return DistanceFit(
        parameters=insert_fixed(best_point),
        moments=fitted,
        objective=float(np.sum((weight_factor @ (fitted - targets)) ** 2)),
        jacobian=derivatives,
        singular_values=np.linalg.svd(derivatives[:, free], compute_uv=False),
        rank=rank,
        free=free,
        at_lower=insert_fixed(best_point - lower[free] <= 1e-7 * magnitudes, all_false),
        at_upper=insert_fixed(upper[free] - best_point <= 1e-7 * magnitudes, all_false),
        unidentified=insert_fixed(is_unidentified, all_false),
        sensitivity=sensitivity,
        start_count=len(starts),
        starts_at_best=sum(int(result.residual_norm <= tie_threshold) for result in candidates),
        converged=converged,
    )
