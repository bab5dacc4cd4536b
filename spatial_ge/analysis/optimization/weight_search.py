"""The search for the funding weights that best distribute the baseline's mean funding per student."""

import contextlib
import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from spatial_ge.analysis.optimization.search import TARGET_RESIDUAL, LocalOptimum, NamedStarts, SearchProblem
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies import school_funding

DEFAULT_BOUNDS = (0.5, 2.0)
_MAX_RESTARTS = 8
_NOISE_TOL = 1e-9  # Gradients and normalised gains below this are rounding error.


class _Iterate(NamedTuple):
    """One evaluation of the objective."""

    log_weights: np.ndarray  # (N,)
    value: float
    residual: float
    equilibrium: Equilibrium


class _StopSearch(Exception):
    """Raised from the loss function to stop SciPy, which does not know the first-order residual."""


@dataclasses.dataclass(frozen=True, eq=False)
class WeightProblem(SearchProblem):
    """A problem whose variables are the weights of the `funding` policy, each within `bounds`."""

    bounds: tuple[float, float]

    @functools.cached_property
    def equalized(self) -> Equilibrium:
        """The steady state with equal weights."""
        return self.solve_from_baseline(school_funding.equalization(self.baseline.economy, self.baseline))

    def generate_starts(self, coefficients: np.ndarray, rng: np.random.Generator) -> NamedStarts:
        """Yield equal weights, the corner that the gradient points to, baseline funding, then log-uniform draws."""
        lower, upper = self.bounds
        funding = np.asarray(self.baseline.funding)
        midpoint = np.sqrt(lower * upper)
        _, gradient = self._solve_with_gradient(coefficients, np.zeros(len(funding)), self.equalized)
        yield "equal weights", np.full(len(funding), midpoint)
        yield "steepest corner", np.where(gradient > 0, upper, lower)
        yield "today's funding", np.clip(midpoint * funding / np.median(funding), lower, upper)
        for number in itertools.count(1):
            yield f"random {number}", np.exp(rng.uniform(np.log(lower), np.log(upper), len(funding)))

    def find_local_optimum(self, coefficients: np.ndarray, start: np.ndarray) -> LocalOptimum:
        """Run L-BFGS-B on log weights times the square root of pupils, which makes curvatures about equal."""
        pupils, log_bounds = self.equalized.pupils.sum(0), np.log(self.bounds)
        equilibrium, equal_gradient = self._solve_with_gradient(
            coefficients, np.zeros(len(pupils)), self.equalized
        )
        variable_scale = np.sqrt(pupils)
        gradient_norm = np.sqrt((equal_gradient**2 / pupils).sum())
        objective_scale = gradient_norm if gradient_norm > _NOISE_TOL else 1.0
        best = _Iterate(np.log(start), -np.inf, np.inf, equilibrium)
        evaluation_count = 1

        def compute_loss_and_gradient(scaled_variables: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal equilibrium, best, evaluation_count
            evaluation_count += 1
            log_weights = scaled_variables / variable_scale
            equilibrium, gradient = self._solve_with_gradient(coefficients, log_weights, equilibrium)
            value = self.evaluate_objective(equilibrium, coefficients)
            projected_step = (
                np.clip(log_weights + gradient / pupils / objective_scale, *log_bounds) - log_weights
            )
            residual = float(np.abs(projected_step).max())
            # A small neighborhood changes the objective by less than rounding error, so the residual breaks ties.
            gain = (value - best.value) / objective_scale
            if gain > _NOISE_TOL or (gain > -_NOISE_TOL and residual < best.residual):
                best = _Iterate(log_weights, value, residual, equilibrium)
            if best.residual <= TARGET_RESIDUAL or evaluation_count >= self.max_evaluations:
                raise _StopSearch
            return -value / objective_scale, -gradient / variable_scale / objective_scale

        with contextlib.suppress(_StopSearch):
            # L-BFGS-B can stall where the objective is convex. A restart discards its Hessian approximation.
            for _ in range(_MAX_RESTARTS):
                previous_best = best
                minimize(
                    compute_loss_and_gradient,
                    best.log_weights * variable_scale,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=Bounds(*np.outer(log_bounds, variable_scale)),
                    options={"ftol": 1e-13, "gtol": 0, "maxls": 8},
                )
                if best is previous_best:
                    break

        weights = np.exp(best.log_weights)
        for bound in self.bounds:  # exp(log(bound)) can differ from the bound by rounding error.
            weights[np.isclose(weights, bound, rtol=1e-12, atol=0)] = bound
        economy = school_funding.funding(self.baseline.economy, self.baseline, weights)
        reform = self.solve_from_baseline(economy, best.equilibrium)
        return LocalOptimum(weights, reform, best.residual, evaluation_count)

    def _solve_with_gradient(
        self, coefficients: np.ndarray, log_weights: np.ndarray, warm_start: Equilibrium
    ) -> tuple[Equilibrium, np.ndarray]:
        """Return the steady state at `log_weights`, (N,), and the objective's gradient with respect to them."""
        weights = np.exp(log_weights)
        economy = dataclasses.replace(self.equalized.economy, grant_weight=weights)
        equilibrium = self.solve_iterate(economy, warm_start)
        return equilibrium, self.compute_gradient(equilibrium, coefficients).by_weight * weights
