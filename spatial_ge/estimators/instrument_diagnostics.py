"""Tests of instrument strength and of over-identifying restrictions for a 2SLS fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.estimators.covariance import Inference, compute_sandwich_covariance
from spatial_ge.estimators.least_squares import TwoStageFit
from spatial_ge.estimators.linear_algebra import solve_least_squares
from spatial_ge.estimators.results import Estimates

WEAK_INSTRUMENT_F = 10  # The rule of thumb of Staiger and Stock (1997) for the first-stage F statistic.
EXACT_FIT_TOLERANCE = 1e-26  # A smaller ratio of residual to explained sums of squares is rounding error.


class Overidentification(NamedTuple):
    """A chi-squared test of the over-identifying restrictions."""

    name: str
    statistic: float
    degrees_of_freedom: int
    p: float


class InstrumentDiagnostics(NamedTuple):
    """The fields that 2SLS adds to a regression's result. `IVEstimates` documents them."""

    instruments: tuple[str, ...]
    first_stage: dict[str, Estimates]
    conditional_f: pd.Series
    cragg_donald_f: float
    overidentification: Overidentification | None

    def describe_problems(self) -> list[str]:
        """Write notes on weak instruments, and on first stages whose F statistic or variance is degenerate."""
        notes = []
        for name, stage in self.first_stage.items():
            f_statistic = stage.statistics["F"]
            if np.isnan(f_statistic):
                notes.append(f"There are too few rows or clusters for a first-stage F for {name!r}.")
                continue
            notes += [f"In the first stage of {name!r}: {note}" for note in stage.notes]
            if f_statistic < WEAK_INSTRUMENT_F:
                notes.append(
                    f"The instruments for {name!r} are weak (first-stage F = {f_statistic:.3g}, below "
                    f"{WEAK_INSTRUMENT_F}), so the estimate leans towards OLS and its interval is unreliable."
                )
        if len(self.first_stage) > 1 and (
            self.cragg_donald_f < WEAK_INSTRUMENT_F or (self.conditional_f < WEAK_INSTRUMENT_F).any()
        ):
            conditional = ", ".join(f"{value:.3g} for {name!r}" for name, value in self.conditional_f.items())
            notes.append(
                f"The instruments are jointly weak (Cragg-Donald F = {self.cragg_donald_f:.3g}; conditional F = "
                f"{conditional}; all should reach {WEAK_INSTRUMENT_F}). They barely move some combination of "
                "the endogenous columns, so the estimates and their intervals are unreliable."
            )
        return notes


def compute_instrument_diagnostics(
    fit: TwoStageFit, inference: Inference, rows_dropped: int
) -> InstrumentDiagnostics:
    """Compute the first stages and the tests of `fit`, under the standard errors that `inference` specifies."""
    names, factor = fit.columns.names, fit.columns.factor
    instruments = tuple(names[index] for index in fit.instruments)
    restriction_count = len(instruments) - len(fit.endogenous)
    inference_fields = inference.build_result_fields(
        len(fit.residuals), len(fit.first_stage_regressors), fit.effects
    )

    def fit_first_stage(combination: np.ndarray, name: str) -> Estimates:
        """Regress a `combination` of the columns on the exogenous columns and instruments, and report the latter."""
        coef, bread = solve_least_squares(factor[:, fit.first_stage_regressors], factor @ combination)
        design, excluded = fit.columns.matrix[:, fit.first_stage_regressors], slice(len(fit.exogenous), None)
        residuals = fit.columns.matrix @ combination - design @ coef
        covariance = inference.compute_covariance(design, residuals, fit.weights, bread, fit.effects)
        coef, covariance = coef[excluded], covariance.select_terms(excluded)
        explained_sum = _compute_wald_statistic(coef, bread[excluded, excluded])
        residual_sum = fit.weights @ residuals**2
        is_exact = residual_sum <= EXACT_FIT_TOLERANCE * explained_sum
        wald = np.inf if is_exact else _compute_wald_statistic(coef, covariance.masked_matrix)
        return Estimates.from_arrays(
            instruments,
            coef,
            covariance.masked_matrix,
            title=f"First stage of {name}",
            rows_used=len(residuals),
            rows_dropped=rows_dropped,
            statistics={
                "F": wald / len(coef),
                "Partial R²": float(explained_sum / (explained_sum + residual_sum)),
            },
            notes=tuple(covariance.describe_problems(instruments)),
            **inference_fields,
        )

    first_stages, conditional_f = {}, {}
    projected = fit.basis.T @ factor
    for index in fit.endogenous:
        name, combination = names[index], np.eye(len(factor))[index]
        first_stages[name] = fit_first_stage(combination, name)
        conditional_f[name] = first_stages[name].statistics["F"]
        if len(fit.endogenous) > 1:
            # Sanderson and Windmeijer (2016): the F statistic of the residual from 2SLS on the other regressors.
            others = [other for other in fit.regressors if other != index]
            combination[others] = -solve_least_squares(projected[:, others], projected[:, index])[0]
            f_statistic = fit_first_stage(combination, name).statistics["F"]
            conditional_f[name] = f_statistic * len(instruments) / (restriction_count + 1)
    return InstrumentDiagnostics(
        instruments,
        first_stages,
        pd.Series(conditional_f, name="F", dtype=float),
        _compute_cragg_donald_f(fit),
        _compute_overidentification(fit, inference, restriction_count) if restriction_count else None,
    )


def _compute_wald_statistic(vector: np.ndarray, covariance: np.ndarray) -> float:
    """Compute v' V⁻¹ v for v = `vector` and V = `covariance`, after scaling V to a unit diagonal.

    The result is NaN if V is singular, as it is with fewer clusters than instruments.
    """
    if not (covariance.diagonal() > 0).all():
        return np.nan
    scale = np.sqrt(covariance.diagonal())
    correlation = covariance / scale / scale[:, None]
    if np.linalg.eigvalsh(correlation)[0] < 1e-13:
        return np.nan
    return float((vector / scale) @ np.linalg.solve(correlation, vector / scale))


def _compute_cragg_donald_f(fit: TwoStageFit) -> float:
    """Compute the homoskedastic F of the combination of endogenous columns that the instruments explain least."""
    instrument_basis, endogenous_basis = (
        np.linalg.qr(fit.columns.factor[:, fit.exogenous + indices])[0][:, len(fit.exogenous) :]
        for indices in (fit.instruments, fit.endogenous)
    )
    degrees_of_freedom = len(fit.residuals) - len(fit.first_stage_regressors) - fit.effects.rank
    if degrees_of_freedom <= 0:
        return np.nan
    # The cosine and sine of the largest principal angle are computed separately, so that both are accurate.
    loadings = instrument_basis.T @ endogenous_basis
    squared_cosine = np.linalg.svd(loadings, compute_uv=False)[-1] ** 2
    squared_sine = np.linalg.norm(endogenous_basis - instrument_basis @ loadings, 2) ** 2
    if squared_sine <= EXACT_FIT_TOLERANCE * squared_cosine:
        return np.inf
    return float(squared_cosine / squared_sine * degrees_of_freedom / len(fit.instruments))


def _compute_overidentification(
    fit: TwoStageFit, inference: Inference, restriction_count: int
) -> Overidentification:
    """Compute Hansen's J at the two-step GMM estimate, or Sargan's statistic under homoskedastic errors."""
    from scipy.special import chdtrc

    # The restrictions are the combinations of instruments that are orthogonal to the fitted regressors.
    full_basis = np.linalg.qr(fit.basis.T @ fit.columns.factor[:, fit.regressors], mode="complete")[0]
    transform = np.linalg.solve(fit.triangle, full_basis[:, -restriction_count:])
    restrictions = fit.columns.matrix[:, fit.first_stage_regressors] @ transform
    scores, identity = fit.weights * fit.residuals, np.eye(restriction_count)
    if inference.errors == "robust":
        name, covariance = (
            "Hansen's J",
            compute_sandwich_covariance(restrictions, scores, identity, inference.clusters),
        )
    else:
        name, covariance = "Sargan", identity * fit.residual_sum_of_squares / len(scores)
    has_too_few_clusters = inference.clusters and inference.cluster_count <= restriction_count
    statistic = (
        np.nan if has_too_few_clusters else _compute_wald_statistic(restrictions.T @ scores, covariance)
    )
    return Overidentification(name, statistic, restriction_count, float(chdtrc(restriction_count, statistic)))
