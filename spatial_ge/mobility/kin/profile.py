"""The profile confidence set for the genetic variance h in the two-factor model."""

from dataclasses import replace

import numpy as np

from spatial_ge.estimators.minimum_distance import DistanceFit
from spatial_ge.mobility.kin.search import ExcessObjective, KinshipProblem

CONFIDENCE_LEVEL = 0.95
MIN_MOMENT_SE = 0.001  # The lower bound on the standard error of a correlation.
DEFAULT_MOMENT_SE = 0.01  # Used without standard errors or overidentifying moments.
MAX_H_STEP, MIN_H_STEP, RESTART_OFFSET = 0.08, 0.004, 0.02
RESTART_COUNT = 6


def _build_excess_objective(
    best: DistanceFit, weights: np.ndarray, moment_covariance: np.ndarray | None
) -> ExcessObjective:
    """Build the function that measures how much a fit's objective exceeds that of `best`.

    The excess is scaled so that 1 is the critical value of a test at `CONFIDENCE_LEVEL` against sampling
    error.
    """
    from scipy.special import chdtri, fdtri

    degrees_of_freedom = int((weights > 0).sum() - best.rank)
    if moment_covariance is None:
        covariance = np.eye(len(weights)) * (MIN_MOMENT_SE if degrees_of_freedom else DEFAULT_MOMENT_SE) ** 2
    else:
        covariance = moment_covariance + np.diag(
            (MIN_MOMENT_SE**2 - moment_covariance.diagonal()).clip(min=0)
        )
    critical_value = float(chdtri(1, 1 - CONFIDENCE_LEVEL))
    # Inflate the χ²(1) critical value if the residuals of the best fit exceed their sampling error.
    if degrees_of_freedom:
        residual_projection = np.eye(len(weights)) - best.jacobian @ best.sensitivity
        expected_objective = weights @ (residual_projection @ covariance @ residual_projection.T).diagonal()
        overdispersion = best.objective / expected_objective
        # Without a known covariance, the scale is estimated from the residuals, which calls for the F distribution.
        quantile = (
            fdtri(1, degrees_of_freedom, CONFIDENCE_LEVEL) if moment_covariance is None else critical_value
        )
        critical_value = max(critical_value, overdispersion * quantile)

    def compute_excess(fit: DistanceFit) -> float:
        moment_change = fit.moments - best.moments
        weighted_change = weights * moment_change
        if not weighted_change.any():
            return 0.0
        directional_variance = (
            weighted_change @ covariance @ weighted_change / (weighted_change @ moment_change)
        )
        return float((fit.objective - best.objective) / directional_variance / critical_value)

    return compute_excess


def profile_genetic_variance(
    problem: KinshipProblem, best: DistanceFit, moment_covariance: np.ndarray | None, rng: np.random.Generator
) -> tuple[DistanceFit, list[DistanceFit]]:
    """Profile the objective over h, and return the best fit and all acceptable fits in increasing order of h.

    A standard error is only a local approximation, and the two factors trade off along long, curved ridges of
    the objective. This function therefore moves h away from its estimate and re-estimates the other
    parameters while the excess objective is at most 1. If it finds a better fit than `best`, it restarts from
    that fit.
    """
    while True:
        compute_excess = _build_excess_objective(best, problem.weights, moment_covariance)
        lower_fits, upper_fits = (
            _trace_profile(problem, best, compute_excess, direction, rng) for direction in (-1, 1)
        )
        fits = [*lower_fits[::-1], best, *upper_fits]
        candidate = min(fits, key=compute_excess)
        if compute_excess(candidate) > -0.05:
            return best, fits
        best = replace(
            problem.refine_fit(candidate.parameters), start_count=best.start_count, starts_at_best=1
        )


def _trace_profile(
    problem: KinshipProblem,
    best: DistanceFit,
    compute_excess: ExcessObjective,
    direction: int,
    rng: np.random.Generator,
) -> list[DistanceFit]:
    """Return the acceptable fits on one side of `best`, where `direction` is −1 or 1.

    Continuation in h halves its step after each failure. Once the step is below `MIN_H_STEP`, random restarts
    search the remaining interval for a disconnected region of acceptable fits.
    """
    h_index = list(problem.specification.bounds).index("h")
    bound = problem.specification.bounds["h"][direction > 0]
    fits, step = [best], MAX_H_STEP
    while distance_to_bound := abs(bound - (h := fits[-1].parameters[h_index])):
        if step >= MIN_H_STEP:
            step = min(step, distance_to_bound)
            trial = bound if step == distance_to_bound else h + direction * step
            fixed_h_problem = replace(problem, bound_overrides={"h": (trial, trial)})
            fit = fixed_h_problem.find_acceptable_fit(fits[-1].parameters, compute_excess)
            step = step if fit else step / 2
        elif distance_to_bound > RESTART_OFFSET:
            lower, upper = sorted((h + direction * RESTART_OFFSET, bound))
            remaining_problem = replace(problem, bound_overrides={"h": (lower, upper)})
            starts = remaining_problem.draw_starts(rng, RESTART_COUNT, rounds=2)
            fit = remaining_problem.find_acceptable_fit(starts, compute_excess) if len(starts) else None
            step = MAX_H_STEP
            if not fit:
                break
        else:
            break
        if fit:
            fits.append(fit)
    return fits[1:]
