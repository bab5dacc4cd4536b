"""Poisson pseudo-maximum likelihood on arrays, by Newton's method with absorbed fixed effects."""

from typing import NamedTuple

import numpy as np

from spatial_ge.errors import ConvergenceError
from spatial_ge.estimators.fixed_effects import FixedEffects, Projection
from spatial_ge.estimators.linear_algebra import compute_triangular_factor, solve_least_squares

MAX_LOG_FITTED = (
    600  # Log fitted values are clipped to this magnitude, which keeps their exponentials finite.
)
# If no log fitted value changes by more than this, the Hessian changes too little for a Newton step to overshoot.
MAX_SAFE_CHANGE = 0.5


class PoissonFit(NamedTuple):
    """A converged Poisson regression on N rows and K regressors.

    Attributes:
        coef: the slopes (K,).
        log_fitted: the linear predictor (N,), including the offset.
        design: the regressors (N, K), demeaned under the final working weights.
        scores: the weighted residuals (N,), in the same normalisation as `bread`.
        bread: the inverse Hessian of the slopes (K, K).
        step_count: the number of Newton steps taken.
    """

    coef: np.ndarray
    log_fitted: np.ndarray
    design: np.ndarray
    scores: np.ndarray
    bread: np.ndarray
    step_count: int


class _NewtonStep(NamedTuple):
    """The solution of one weighted least squares problem.

    Attributes:
        coef_change: the change in the slopes (K,).
        predictor_change: the change in the linear predictor (N,).
        basis: a basis (N, K) of the demeaned regressors that is orthonormal under the working weights.
        transform: the matrix (K, K) that maps the demeaned regressors to `basis`.
    """

    coef_change: np.ndarray
    predictor_change: np.ndarray
    basis: np.ndarray
    transform: np.ndarray


def _compute_newton_step(
    columns: np.ndarray, transform: np.ndarray, projection: Projection, weighted_response: np.ndarray
) -> _NewtonStep:
    """Regress a response on `columns`, which equal regressors @ `transform`, and on the fixed effects.

    `weighted_response` is already multiplied by the working weights. Nothing is divided by them, so rows whose fitted
    values underflow cause no error.
    """
    design = projection.demean_columns(columns)
    inverse = np.linalg.inv(compute_triangular_factor(design, projection.weights))
    basis, transform = (inverse.T @ design.T).T, transform @ inverse
    slopes = basis.T @ weighted_response
    effect_change = projection.effects.sum_by_row(projection.solve_normal_equations(weighted_response))
    return _NewtonStep(transform @ slopes, basis @ slopes + effect_change, basis, transform)


def _compute_fitted(predictor: np.ndarray) -> np.ndarray:
    """Exponentiate the linear `predictor`, clipped to ±`MAX_LOG_FITTED`."""
    return np.exp(predictor.clip(-MAX_LOG_FITTED, MAX_LOG_FITTED))


def _find_step_length(
    outcome: np.ndarray, predictor: np.ndarray, weights: np.ndarray, change: np.ndarray
) -> float:
    """Find the largest of 1, 1/2, 1/4, ... for which that multiple of `change` increases the likelihood."""
    length, change_norm = 1.0, np.abs(change).max()
    while length * change_norm > MAX_SAFE_CHANGE:
        with np.errstate(over="ignore", invalid="ignore"):
            step = length * change
            fitted_change = np.where(
                predictor > -MAX_LOG_FITTED,
                _compute_fitted(predictor) * np.expm1(step),
                np.exp(predictor + step),
            )
            likelihood_change = weights @ (outcome * step - fitted_change)
        if likelihood_change > 0:
            break
        length /= 2
    return length


def fit_poisson(
    outcome: np.ndarray,
    regressors: np.ndarray,
    effects: FixedEffects,
    *,
    weights: np.ndarray,
    offset: np.ndarray,
    tol: float,
    max_steps: int,
) -> PoissonFit:
    """Take Newton steps until no log fitted value changes by `tol`, a criterion that is invariant to units.

    `regressors` (N, K) must have full rank, and no row may be separated. If `effects` has no factors, the first
    regressor must be the constant. `ConvergenceError` is raised after `max_steps` steps.
    """
    weights = weights / weights.mean()
    outcome_scale = weights @ outcome / len(outcome)
    outcome = outcome / outcome_scale
    intercept = -offset.max() - np.log(weights @ np.exp(offset - offset.max()) / len(offset))
    coef, predictor = np.zeros(regressors.shape[1]), offset + intercept
    if not effects.codes:
        coef[0] = intercept + np.log(outcome_scale)
    columns, transform = regressors, np.eye(len(coef))
    change_norm, step_count = np.inf, 0
    try:
        # The initial values come from a regression in logs. It can extrapolate badly, so it is line-searched too.
        shifted_outcome = outcome + 0.1
        projection = Projection(effects, weights * shifted_outcome)
        weighted_response = projection.weights * (np.log(shifted_outcome) - predictor)
        step = _compute_newton_step(columns, transform, projection, weighted_response)
        length = _find_step_length(outcome, predictor, weights, step.predictor_change)
        coef, predictor = coef + length * step.coef_change, predictor + length * step.predictor_change
        for step_count in range(1, max_steps + 1):
            for codes in effects.codes:
                # Each factor's optimal effects have a closed form. Newton's method alone is slow or unstable for a
                # level that fits badly and has too little weight to affect the line search.
                outcome_totals = np.bincount(codes, weights * outcome)
                fitted_totals = np.bincount(codes, weights * _compute_fitted(predictor))
                predictor += np.log(outcome_totals / fitted_totals)[codes]
            fitted = _compute_fitted(predictor)
            scores = weights * (outcome - fitted)
            projection = Projection(effects, weights * fitted)
            step = _compute_newton_step(columns, transform, projection, scores)
            # An outlier's predictor can be so negative that its rounding error alone exceeds `tol`.
            is_clipped = np.maximum(predictor, predictor + step.predictor_change) < -MAX_LOG_FITTED
            change_norm = np.abs(step.predictor_change[~(is_clipped & (outcome == 0))]).max()
            if not np.isfinite(change_norm):
                break
            if change_norm < tol:
                design = projection.demean_columns(regressors)
                factor = compute_triangular_factor(design, projection.weights)
                predictor += step.predictor_change + np.log(outcome_scale)
                bread = solve_least_squares(factor, factor)[1]
                return PoissonFit(coef + step.coef_change, predictor, design, scores, bread, step_count)
            if change_norm < MAX_SAFE_CHANGE:
                # Columns with large means, or nearly collinear ones, cancel with new rounding errors in each step.
                # The weights are now nearly constant, so the orthonormal basis replaces them.
                columns, transform = step.basis, step.transform
            length = _find_step_length(outcome, predictor, weights, step.predictor_change)
            coef, predictor = coef + length * step.coef_change, predictor + length * step.predictor_change
    except np.linalg.LinAlgError:
        pass  # The working weights underflowed, which is reported below as a failure to converge.
    raise ConvergenceError(
        f"PPML did not converge after {step_count} steps (max_steps={max_steps}): the largest change in a log fitted "
        f"value is {change_norm:.2g}, with tol={tol:g}. A regressor may nearly separate the zeros, or have extreme "
        "outliers. If the change is small, increase tol or max_steps."
    )
