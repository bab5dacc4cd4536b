"""Multistart minimum distance estimation of a kinship model, subject to its admissibility constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.estimators.minimum_distance import DistanceFit, fit_minimum_distance
from spatial_ge.mobility.kin.process import ADMISSIBILITY_TOL, KinshipProcess, PathEvaluator
from spatial_ge.mobility.kin.specifications import Bounds, ModelSpecification

ExcessObjective = Callable[[DistanceFit], float]
# A small penalty weight lets the search move along the boundary of the admissible set. Larger weights then
# enforce the constraints.
PENALTY_WEIGHTS = (1.0, 30.0, 3000.0)
DIFFERENCE_STEP = 1e-6  # Gives Jacobian errors near 1e-10, far below the rank tolerance.
CANDIDATES_PER_START = 10
WARM_START_EVALUATIONS = 12  # Usually sufficient when the start is a nearby fit.
PARAMETER_SCALE = 2.0  # One scale serves all parameters, which have the same unit and may be zero.


def _stack_slack(process: KinshipProcess) -> np.ndarray:
    """Stack the slack of the admissibility constraints into an array of shape (..., constraints)."""
    return np.stack(list(process.compute_slack().values()), axis=-1)


@dataclass(frozen=True, eq=False)
class KinshipProblem:
    """The minimum distance problem of one specification and one set of correlations.

    Attributes:
        specification: The model to estimate.
        fixed: The values of the parameters that are not estimated.
        evaluator: Computes the model's correlation for each target.
        targets: The observed correlations.
        weights: The weight of each target in the objective.
        bound_overrides: Bounds that replace those of `specification`.
    """

    specification: ModelSpecification
    fixed: Mapping[str, float]
    evaluator: PathEvaluator
    targets: np.ndarray
    weights: np.ndarray
    bound_overrides: Bounds = field(default_factory=dict)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and upper bounds, of shape (2, parameters). Both equal the value of a fixed parameter."""
        fixed_bounds = {name: (value, value) for name, value in self.fixed.items()}
        return np.array(
            list({**self.specification.bounds, **self.bound_overrides, **fixed_bounds}.values()), dtype=float
        ).T

    def unpack_parameters(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Split `points` of shape (..., parameters) into arrays by parameter name."""
        return dict(zip(self.specification.bounds, np.moveaxis(points, -1, 0), strict=True))

    def minimize_objective(self, rng: np.random.Generator, start_count: int) -> DistanceFit:
        """Minimize from `start_count` random admissible points, and refine the best fit."""
        points = self.draw_starts(rng, start_count)
        if not len(points):
            values = ", ".join(f"{name} = {value:g}" for name, value in self.fixed.items())
            raise InputError(
                f"No admissible parameters were found with the fixed values {values}. Fix fewer parameters, "
                "or use other values."
            )
        coarse_fit = self._minimize_locally(points, PENALTY_WEIGHTS[0], tol=1e-6)
        best = self.refine_fit(coarse_fit.parameters)
        return replace(best, start_count=coarse_fit.start_count, starts_at_best=coarse_fit.starts_at_best)

    def refine_fit(self, point: np.ndarray) -> DistanceFit:
        """Refine the fit at `point` under increasing penalty weights.

        Only the final minimization must converge, because convergence is slow along unidentified directions.
        """
        for penalty_weight in PENALTY_WEIGHTS:
            fit = self._minimize_locally(point, penalty_weight, tol=1e-10)
            point = fit.parameters
        if not fit.converged:
            fit = self._minimize_locally(point, PENALTY_WEIGHTS[-1], tol=1e-4, require_convergence=True)
        best = np.select([fit.at_lower, fit.at_upper], list(self.bounds), fit.parameters)
        return replace(fit, parameters=best)

    def find_acceptable_fit(self, starts: np.ndarray, compute_excess: ExcessObjective) -> DistanceFit | None:
        """Return the first admissible fit with an excess objective of at most 1, or None.

        It need not be a minimum.
        """
        fit = self._minimize_locally(starts, PENALTY_WEIGHTS[0], tol=1e-5, warm_start=starts.ndim == 1)
        if not (compute_excess(fit) <= 1 or fit.converged):
            fit = self._minimize_locally(fit.parameters, PENALTY_WEIGHTS[0], tol=1e-5)
        for penalty_weight in PENALTY_WEIGHTS[1:]:
            if compute_excess(fit) <= 1 and not self._is_admissible(fit.parameters):
                fit = self._minimize_locally(fit.parameters, penalty_weight, tol=1e-6)
        return fit if compute_excess(fit) <= 1 and self._is_admissible(fit.parameters) else None

    def find_binding_constraints(self, fit: DistanceFit) -> list[str]:
        """Return the binding admissibility constraints, except those that bind identically or through a bound."""
        slack = self.build_process(fit.parameters).compute_slack()
        jacobian = self.evaluate_with_jacobian(
            lambda points: _stack_slack(self.build_process(points)), fit.parameters
        )[1]
        depends_on_free = (
            np.abs(jacobian[:, fit.free & ~fit.at_lower & ~fit.at_upper]).max(axis=1, initial=0) > 1e-4
        )
        return [
            name
            for name, is_dependent in zip(slack, depends_on_free, strict=True)
            if is_dependent and slack[name] < 1e-6
        ]

    def build_process(self, points: np.ndarray) -> KinshipProcess:
        """Build the process for `points` of shape (..., parameters)."""
        return self.specification.build_process(self.unpack_parameters(points))

    def evaluate_with_jacobian(
        self, function: Callable[[np.ndarray], np.ndarray], point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the Jacobian of `function` at `point`, from one batched evaluation.

        The differences are second-order and one-sided, directed towards the centre of the bounds.
        """
        step = np.where(point > self.bounds.mean(axis=0), -DIFFERENCE_STEP, DIFFERENCE_STEP)
        values = function(np.vstack([point, point + np.diag(step), point + np.diag(2 * step)]))
        one_step_change, two_step_change = np.split(values[1:] - values[0], 2)
        return values[0], (2 * one_step_change - two_step_change / 2).T / step

    def _is_admissible(self, points: np.ndarray, tol: float = ADMISSIBILITY_TOL) -> np.ndarray:
        """Return whether each of `points` satisfies every admissibility constraint within `tol`."""
        with np.errstate(all="ignore"):
            return (
                _stack_slack(self.build_process(points)).min(axis=-1) > -tol
            ) | self.specification.blood_kin

    def _minimize_locally(
        self,
        starts: np.ndarray,
        penalty_weight: float,
        tol: float,
        *,
        warm_start: bool = False,
        require_convergence: bool = False,
    ) -> DistanceFit:
        """Run a local minimization from each of `starts`, and return the best fit.

        Unless `require_convergence` is true, evaluations are limited and the fit may be unconverged.
        `warm_start` lowers the limit to `WARM_START_EVALUATIONS`.
        """
        max_evaluations = WARM_START_EVALUATIONS if warm_start else 100 + 5 * starts.shape[-1]
        target_count = len(self.targets)

        def compute_moments_and_penalties(points: np.ndarray) -> np.ndarray:
            """Return the model's correlations, followed by the penalty of each admissibility constraint."""
            if self.specification.blood_kin:  # This specification has no constraints other than its bounds.
                return self.evaluator.compute_blood_kin_correlations(self.unpack_parameters(points))
            process = self.build_process(points)
            penalties = np.maximum(-_stack_slack(process), 0) * (
                penalty_weight * np.sqrt(self.weights.mean())
            )
            return np.concatenate([self.evaluator.compute_correlations(process), penalties], axis=-1)

        # Compute the Jacobian with every value: a batch costs little more than one point, and most trial points
        # need both.
        evaluate_point = lru_cache(maxsize=1)(
            lambda *point: self.evaluate_with_jacobian(compute_moments_and_penalties, np.array(point))
        )
        return fit_minimum_distance(
            lambda point: evaluate_point(*point)[0][:target_count],
            self.targets,
            starts,
            bounds=tuple(self.bounds),
            weights=self.weights,
            penalty=lambda point: evaluate_point(*point)[0][target_count:],
            jacobian=lambda point: evaluate_point(*point)[1],
            typical_size=PARAMETER_SCALE,
            tol=tol,
            max_evaluations=None if require_convergence else max_evaluations,
            keep_unconverged=not require_convergence,
        )

    def draw_starts(self, rng: np.random.Generator, count: int, rounds: int = 100) -> np.ndarray:
        """Draw up to `count` random admissible points, in at most `rounds` batches.

        In the two-factor model most starts converge to local minima, so the candidates with the lowest
        objective are selected from a larger sample.
        """
        candidate_count = count * (CANDIDATES_PER_START if self.specification.two_factor else 1)
        lower, upper = self.bounds
        # Shared variances are bounded by q and 1 − q, so shrink them to raise the acceptance rate.
        is_shared_variance = np.array(
            [name.startswith("sigma") and name not in self.fixed for name in self.specification.bounds]
        )
        candidates = np.empty((0, len(lower)))
        for _ in range(rounds):
            points = rng.uniform(lower, upper, (2000, len(lower)))
            points[:, is_shared_variance] *= rng.random((len(points), 1))
            candidates = np.vstack([candidates, points[self._is_admissible(points, 1e-12)]])
            if len(candidates) >= candidate_count:
                break
        if len(candidates := candidates[:candidate_count]) > count:
            residuals = self.evaluator.compute_correlations(self.build_process(candidates)) - self.targets
            candidates = candidates[np.argsort(residuals**2 @ self.weights)]
        return candidates[:count]
