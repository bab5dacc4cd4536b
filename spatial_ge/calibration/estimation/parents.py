"""Estimation of θ, β and σE from the differences between parents' and non-parents' location choices [16].

The public US data have a single flow for all types, and their parents are imputed. The regression gives `beta` = 0.02
on them, and the published values are kept.
"""

import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from spatial_ge.array_types import Array
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.estimation.place_tables import require_unreserved_names
from spatial_ge.calibration.estimation.step import (
    StepResult,
    compute_backward_differences,
    describe_few_markets,
    is_significantly_positive,
)
from spatial_ge.calibration.inversion import ObservedArrays, compute_accounts
from spatial_ge.calibration.options import ESTIMATED_BY, ParameterOverrides
from spatial_ge.data.dataset import EDUCATIONS
from spatial_ge.errors import SpatialWarning
from spatial_ge.estimators.iv import IVEstimates, iv
from spatial_ge.estimators.results import Estimates, copy_base_estimates
from spatial_ge.model.core.location import compute_values
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.model.parameters import create_parameters
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.progress import log_progress
from spatial_ge.spatial.logit import compute_location_choice

PARAMETER_NAMES = ESTIMATED_BY["parents"]
OUTCOME = "parents_utility"
TERMS = ("nonparents_amenity", "value_without_college", "log_share_without_college")
_IMPUTATION_TOLERANCE = 1e-4  # Parents' shares this close to non-parents' are considered copies of them.


def estimate_parent_parameters(
    calibrator: Calibrator,
    overrides: ParameterOverrides,
    controls: pd.DataFrame | None,
    uncertain: Collection[str],
) -> StepResult:
    """Estimate θ, β and σE from the parents' regression, whose coefficients are θ, β and −β σE/σN.

    Args:
        calibrator: The data and the model options.
        overrides: The parameters that have been set or estimated so far.
        controls: Additional regressors, with a row for each neighborhood.
        uncertain: The labels of the earlier estimates that have standard errors.
    """
    log_progress("Estimating theta, beta and sigma_e")
    market_count = len(calibrator.observed.places.markets)
    if market_count < 2:
        return _report_unidentified("there is one market, and beta comes from comparing markets")
    fit = _fit_regression(calibrator, overrides, controls)
    table = copy_base_estimates(fit, title="OLS of parents' mean utility net of real income, by education")
    if reason := _describe_imputed_data(calibrator) or describe_invalid_coefficients(fit):
        return _report_unidentified(reason, parents=table)

    sigma_n = float(create_parameters(overrides).sigma_n)
    _, beta, sigma_e = estimates = _convert_to_parameters(fit, sigma_n)
    jacobian = np.array([[1, 0, 0], [0, 1, 0], [0, -sigma_e / beta, -sigma_n / beta]])
    covariance = jacobian @ fit.vcov.loc[list(TERMS), list(TERMS)].to_numpy() @ jacobian.T

    def compute_estimates(trial: ParameterOverrides) -> np.ndarray:
        return _convert_to_parameters(_fit_regression(calibrator, trial, controls), trial["sigma_n"])

    # These regressions would repeat the warnings of the first one.
    with warnings.catch_warnings(action="ignore", category=SpatialWarning):
        derivatives = compute_backward_differences(compute_estimates, overrides, {"sigma_n"} & set(uncertain))
    return StepResult(
        values=dict(zip(PARAMETER_NAMES, estimates.tolist(), strict=True)),
        remarks=dict.fromkeys(PARAMETER_NAMES, "parents' regression"),
        covariance=pd.DataFrame(covariance, PARAMETER_NAMES, PARAMETER_NAMES),
        derivatives=pd.DataFrame(derivatives, PARAMETER_NAMES),
        regressions={"parents": table},
        notes=(*fit.notes, *describe_few_markets("parents", market_count)),
    )


def _convert_to_parameters(fit: IVEstimates, sigma_n: float) -> np.ndarray:
    """Convert the coefficients of `fit` to (θ, β, σE)."""
    theta, beta, slope = fit.coef[list(TERMS)]
    return np.array([theta, beta, -slope * sigma_n / beta])


@compute_in_float64
def _compute_net_utility_and_value(
    observed: ObservedArrays, parameters: Parameters, local_ownership: Array
) -> tuple[Array, Array]:
    """Compute u − log I/σN, (4, N), and the value of low education over σN, (M,), from the gravity estimates."""
    log_real_income = compute_accounts(observed, parameters, 1.0, local_ownership).log_real_income
    choice = compute_location_choice(
        observed.mean_utility, observed.moving_kernel, observed.geography.markets
    )
    low_value = compute_values(parameters, choice)[1][0]
    return observed.mean_utility - log_real_income / parameters.sigma_n, low_value / parameters.sigma_n


def _fit_regression(
    calibrator: Calibrator, overrides: ParameterOverrides, controls: pd.DataFrame | None
) -> IVEstimates:
    """Regress parents' net utility on `TERMS` and `controls`, pooling the two educations."""
    observed, market = calibrator.observed, calibrator.observed.places.market
    arguments = observed.to_arrays(), create_parameters(overrides), calibrator.options.local_ownership
    net_utility, value = map(np.asarray, _compute_net_utility_and_value(*arguments))
    regressors = (net_utility[0::2], np.tile(value[market], 2), np.log1p(-observed.college_rate))
    table = pd.DataFrame(
        {
            OUTCOME: net_utility[1::2].ravel(),
            **dict(zip(TERMS, map(np.ravel, regressors), strict=True)),
            "education": np.repeat(EDUCATIONS, len(market)),
            "market": np.tile(market, 2),
        }
    )
    control_names = [] if controls is None else list(controls)
    if controls is not None:
        require_unreserved_names(control_names, table, "controls")
        table[control_names] = np.tile(controls.to_numpy(), (2, 1))
    # A market's neighborhoods share the sampling error of its destination effect.
    return iv(
        table, OUTCOME, [*TERMS, *control_names], absorb="education", cluster="market", small_sample="n-1"
    )


def _describe_imputed_data(calibrator: Calibrator) -> str | None:
    """Return the reason if parents' choices are imputed or are copies of non-parents', and otherwise None."""
    observed, gravity = calibrator.observed, calibrator.gravity
    required = ("flows", "parents", "college_rates")
    if imputed := [name for name in observed.places.provenance.imputed if name in required]:
        return f"the {' and '.join(imputed).replace('_', ' ')} are imputed, and show only what was assumed"
    if gravity is not None:
        shares = gravity.flows / np.maximum(gravity.flows.sum(axis=2, keepdims=True), np.finfo(float).tiny)
        if len(shares) == 1 or np.allclose(shares[0::2], shares[1::2], rtol=_IMPUTATION_TOLERANCE, atol=0):
            return "the flows are not by parent status, so they cannot show where parents would rather live"
    market = observed.places.market
    if len(market) > len(observed.places.markets):
        log_parent_ratio = pd.DataFrame(np.log(observed.population[1::2] / observed.population[0::2]).T)
        if log_parent_ratio.groupby(market).std().max().max() < _IMPUTATION_TOLERANCE:
            return "parents are the same share of adults throughout each market, so their counts look imputed"
    return None


def describe_invalid_coefficients(fit: Estimates) -> str | None:
    """Return the reason if `fit` does not imply 0 < β < 1 and σE > 0, and otherwise None."""
    if dropped := [term for term in TERMS if term not in fit.coef]:
        return f"{dropped[0]} does not vary apart from the other terms"
    _, beta_term, slope_term = TERMS
    beta, slope = (f"{fit.coef[term]:.3g} with a standard error of {fit.se[term]:.2g}" for term in TERMS[1:])
    if not is_significantly_positive(fit, beta_term):
        return f"beta is {beta}, which is not clearly above zero"
    if fit.coef[beta_term] >= 1:
        return f"beta is {fit.coef[beta_term]:.3g}, and must be below 1"
    if not is_significantly_positive(fit, slope_term, sign=-1):
        return f"the slope on log(1 - college rate) is {slope}, so sigma_e is not clearly above zero"
    return None


def _report_unidentified(reason: str, **regressions: Estimates) -> StepResult:
    warning = f"These data cannot identify theta, beta and sigma_e, which keep their values: {reason}."
    return StepResult.from_unidentified(PARAMETER_NAMES, warning, regressions)
