"""PPML on a complete origin-by-destination matrix of flows, by dense Newton steps.

With the origin effects concentrated out, each origin's total is distributed among destinations by a multinomial
logit. A step costs one product and one linear solve of destination-by-destination matrices. Shapes refer to O
origins, D destinations and K covariates.
"""

import numpy as np

from spatial_ge.errors import ConvergenceError
from spatial_ge.estimators.linear_algebra import iterate_row_blocks

MAX_STEPS = 200
TOLERANCE = (
    1e-9  # The bound on the change in any log fitted value. The step that satisfies it is still applied.
)
BALANCING_ITERATIONS = 10
BLOCK_CELL_COUNT = 16_384  # A block of this many flows fits in the CPU cache.


def _split_origins(flows: np.ndarray) -> list[slice]:
    """Split the origins of `flows` (O, D) into blocks of about `BLOCK_CELL_COUNT` cells."""
    return list(iterate_row_blocks(len(flows), max(1, BLOCK_CELL_COUNT // flows.shape[1])))


def _centre_covariates(covariates: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Subtract from `covariates` (K, O, D) each origin's mean under `shares` (O, D)."""
    return covariates - np.einsum("kod,od->ko", covariates, shares)[:, :, None]


def _compute_logit_shares(predictor: np.ndarray) -> np.ndarray:
    """Compute the softmax of `predictor` (O, D) over destinations."""
    shares = predictor - predictor.max(axis=1, keepdims=True)
    np.exp(shares, out=shares)
    shares /= shares.sum(axis=1, keepdims=True)
    return shares


def _compute_residuals(flows: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Compute `flows - fitted`, adjusting each origin's largest cell so that its residuals sum to zero.

    This keeps the rounding error of the largest flow from dominating the scores of the small flows.
    """
    residuals = flows - fitted
    residuals[np.arange(len(flows)), fitted.argmax(axis=1)] -= residuals.sum(axis=1)
    return residuals


def _compute_predictor(covariates: np.ndarray, coef: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Compute `coef` · `covariates` plus the destination `effects` (D,), of shape (O, D)."""
    predictor = np.tensordot(coef, covariates, axes=1)
    predictor += effects
    return predictor


def _compute_initial_slopes(flows: np.ndarray, covariates: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Regress log flows on the covariates, weighted by flows, which is the limit of PPML as the noise vanishes."""
    covariate_count = len(covariates)
    gram, right_side = np.zeros((covariate_count, covariate_count)), np.zeros(covariate_count)
    for rows in _split_origins(flows):
        block = flows[rows]
        centred = _centre_covariates(covariates[:, rows], block / block.sum(axis=1, keepdims=True))
        weighted = (centred * block).reshape(covariate_count, block.size)
        gram += weighted @ centred.reshape(covariate_count, block.size).T
        right_side += weighted @ (np.log(np.where(block > 0, block, 1)) - effects).ravel()
    return np.linalg.lstsq(gram, right_side, rcond=1e-8)[0]


def _compute_balancing_shifts(flows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Compute shifts (D,) of the effects towards matching the column totals, by iterative proportional fitting.

    Newton's method reduces an effect that is much too large by only about 1 per step. These iterations remove such
    errors, and each costs about a hundredth of a Newton step.
    """
    origin_totals, destination_totals = flows.sum(axis=1), flows.sum(axis=0)
    multipliers = np.ones(len(destination_totals))
    with np.errstate(all="ignore"):
        for _ in range(BALANCING_ITERATIONS):
            multipliers = destination_totals / (origin_totals / (shares @ multipliers) @ shares)
        return np.nan_to_num(np.log(multipliers), nan=0, posinf=0, neginf=0)


def _compute_newton_step(
    flows: np.ndarray, covariates: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Solve the Newton system of the concentrated likelihood at `shares` (O, D).

    Returns the step in the slopes (K,), the step in the effects (D,), the inverse Hessian of the slopes (K, K), and
    the destination effects that best fit each covariate (D, K).
    """
    covariate_count, _, destination_count = covariates.shape
    origin_totals = flows.sum(axis=1, keepdims=True)
    slope_hessian = np.zeros((covariate_count, covariate_count))
    cross_hessian = np.zeros((covariate_count, destination_count))
    slope_score, effect_score = np.zeros(covariate_count), np.zeros(destination_count)
    for rows in _split_origins(flows):
        fitted = origin_totals[rows] * shares[rows]
        residuals = _compute_residuals(flows[rows], fitted)
        centred = _centre_covariates(covariates[:, rows], shares[rows])
        weighted = centred * fitted
        flattened = centred.reshape(covariate_count, fitted.size)
        slope_hessian += weighted.reshape(flattened.shape) @ flattened.T
        cross_hessian += weighted.sum(axis=1)
        slope_score += flattened @ residuals.ravel()
        effect_score += residuals.sum(axis=0)

    scaled_shares = shares * np.sqrt(origin_totals)
    effect_hessian = scaled_shares.T @ scaled_shares
    # Its rows sum to zero. Deriving the diagonal from that avoids cancellation when an origin's share is near 1.
    np.fill_diagonal(effect_hessian, 0)
    diagonal = effect_hessian.sum(axis=1)
    effect_hessian *= -1
    np.fill_diagonal(effect_hessian, diagonal)
    reference = (
        diagonal.argmax()
    )  # The effects are identified up to a constant, which this destination normalises.
    effect_hessian[reference, reference] += diagonal[reference] or 1.0
    solution = np.linalg.solve(effect_hessian, np.column_stack([cross_hessian.T, effect_score]))
    loadings, effect_step = solution[:, :-1], solution[:, -1]
    bread = np.linalg.inv(slope_hessian - cross_hessian @ loadings)
    slope_step = bread @ (slope_score - cross_hessian @ effect_step)
    return slope_step, effect_step - loadings @ slope_step, bread, loadings


def _find_step_length(flows: np.ndarray, shares: np.ndarray, change: np.ndarray, change_norm: float) -> float:
    """Halve the multiple of `change` (O, D), the step in the linear predictor, until the likelihood increases."""
    length = min(1.0, 30 / change_norm)
    # Within a change of 0.5, the Hessian changes too little for a Newton step to overshoot.
    while length * change_norm > 0.5:
        normaliser = np.einsum("od,od->o", shares, np.exp(length * change))
        if length * np.vdot(flows, change) > flows.sum(axis=1) @ np.log(normaliser):
            break
        length /= 2
    return length


def _compute_robust_covariance(
    flows: np.ndarray, covariates: np.ndarray, shares: np.ndarray, bread: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """Compute the sandwich covariance (K, K) of the slopes, with `bread` and `loadings` from the last Newton step."""
    covariance = np.zeros_like(bread)
    for rows in _split_origins(flows):
        residuals = _compute_residuals(flows[rows], flows[rows].sum(axis=1, keepdims=True) * shares[rows])
        scores = _centre_covariates(covariates[:, rows] - loadings.T[:, None, :], shares[rows]) * residuals
        influence = bread @ scores.reshape(len(bread), residuals.size)
        covariance += influence @ influence.T
    return covariance


def fit_two_way_ppml(flows: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimate E[flows] = exp(origin effect + destination effect + coef · covariates).

    `flows` has shape (O, D) and `covariates` (K, O, D). The caller must ensure that an estimate exists: every row and
    column has a positive flow, and the covariates are neither collinear nor separating.

    Returns coef (K,), its robust covariance (K, K) without a small-sample correction, and the destination effects
    (D,) with mean zero.
    """
    flows = flows / flows.max()
    effects = np.log(flows.sum(axis=0))
    coef = _compute_initial_slopes(flows, covariates, effects)
    for step_count in range(1, MAX_STEPS + 1):
        predictor = _compute_predictor(covariates, coef, effects)
        if step_count <= 2:
            shifts = _compute_balancing_shifts(flows, _compute_logit_shares(predictor))
            effects, predictor = effects + shifts, predictor + shifts
        shares = _compute_logit_shares(predictor)
        try:
            slope_step, effect_step, bread, loadings = _compute_newton_step(flows, covariates, shares)
        except np.linalg.LinAlgError:
            break
        change = _compute_predictor(covariates, slope_step, effect_step)
        change_norm = float(np.ptp(change, axis=1).max())
        if not np.isfinite(change_norm):
            break
        if change_norm < TOLERANCE:
            effects += effect_step
            covariance = _compute_robust_covariance(flows, covariates, shares, bread, loadings)
            return coef + slope_step, covariance, effects - effects.mean()
        change -= change.max(axis=1, keepdims=True)
        length = _find_step_length(flows, shares, change, change_norm)
        coef, effects = coef + length * slope_step, effects + length * effect_step
    raise ConvergenceError(
        f"The gravity regression did not converge to a tolerance of {TOLERANCE:g} in {step_count} Newton steps. Some "
        "places are probably almost disconnected from the others: look for flows that are too small or too large by "
        "many orders of magnitude."
    )
