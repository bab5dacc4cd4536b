"""Estimators of the intergenerational elasticity when parental income is noisy (Abul Naga 2001).

All arrays are centred. The outcome y has shape (n,), and incomes x have shape (n, years) with the base year
first.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_choice, require_count
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import compute_sandwich_covariance, describe_few_clusters
from spatial_ge.estimators.instrument_diagnostics import WEAK_INSTRUMENT_F
from spatial_ge.estimators.results import emit_warnings, format_table
from spatial_ge.estimators.sample import Names, convert_to_names, require_columns
from spatial_ge.estimators.terms import append_dummies
from spatial_ge.mobility.income.estimators import (
    NoiseModel,
    bootstrap_prediction_slope,
    build_iv_terms,
    build_ratio_terms,
    compute_prediction_slope,
    estimate_noise_model,
)
from spatial_ge.mobility.income.sample import IncomeSample
from spatial_ge.mobility.rows import CountedEstimates


def _build_instrument_sets(
    sample: IncomeSample, instruments: list[str], ma_order: int
) -> dict[str, np.ndarray]:
    """Build the instrument matrix of each IV estimator.

    `iv` uses mean income over the years more than `ma_order` after the base year. `iv_outside` uses the
    standardised columns `instruments`, if there are any.
    """
    instrument_sets = {"iv": sample.x[:, ma_order + 1 :].mean(axis=1, keepdims=True)}
    if instruments:
        values = sample.rows.table[instruments]
        instrument_sets["iv_outside"] = (
            (values - values.mean()) / values.std().replace(0, np.inf)
        ).to_numpy()
    return instrument_sets


def _estimate_prediction(
    rng: np.random.Generator, y: np.ndarray, x: np.ndarray, family_codes: np.ndarray, draw_count: int
) -> tuple[float, np.ndarray]:
    """Return the prediction estimator and its values in `draw_count` bootstrap samples of families."""
    observations = np.column_stack([y, x])
    draws = np.array([bootstrap_prediction_slope(rng, observations, family_codes) for _ in range(draw_count)])
    return compute_prediction_slope(observations.T @ observations / len(y)), draws


def _describe_weak_instrument(name: str, f_statistic: float) -> str:
    """Return the warning for the IV estimator `name`, whose first-stage `f_statistic` is below `WEAK_INSTRUMENT_F`."""
    status = "is unreliable: its instrument is weak" if f_statistic else "is refused: it has no first stage"
    return f"The {name} estimator {status} (F = {f_statistic:.3g}, below {WEAK_INSTRUMENT_F})."


def _tabulate_lags(covariance: np.ndarray) -> pd.DataFrame:
    """Tabulate, by lag, the mean autocovariance of income and the reliability λ implied by the base year.

    λ is the covariance of the base year and the lagged year divided by their mean variance. A decline with
    the lag indicates serial correlation.
    """
    lags = np.arange(1, len(covariance))
    columns = {
        "covariance": [covariance.diagonal(lag).mean() for lag in lags],
        "reliability": 2 * covariance[0, 1:] / (covariance[0, 0] + covariance.diagonal()[1:]),
    }
    return pd.DataFrame(columns, pd.Index(lags, name="lag"))


def _describe_negative_variances(model: NoiseModel) -> list[str]:
    """Return a warning for each negative variance in `model`. The estimates themselves are not clipped."""
    hint = "The years probably differ in variance: prefer the pooled estimator to the rescaled one."
    notes = []
    if model.transitory < -1e-12 * model.permanent:
        notes.append(
            f"The transitory variance is negative (sigma_e = {model.transitory:.4g}), so the reliability "
            f"exceeds 1 (lambda = {model.compute_reliability():.4g}). {hint}"
        )
    if model.child < -1e-12 * model.beta**2 * model.permanent:
        notes.append(f"The child's own variance is negative (sigma_v = {model.child:.4g}). {hint}")
    return notes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Elasticity(CountedEstimates):
    """The result of `elasticity`. An estimator that is undefined for the sample is NaN, with a warning.

    Attributes:
        mse: The mean squared error of each estimator.
        noise: The variances implied by the rescaled estimator, or None if that estimator is undefined.
        variances: The variance of parental income in each year.
        spacing: The autocovariance and the reliability at each lag.
    """

    mse: pd.Series
    noise: NoiseModel | None
    variances: pd.DataFrame
    spacing: pd.DataFrame

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of estimates with confidence intervals at `level`, and the column `mse`."""
        return super().tidy(level).assign(mse=self.mse)

    def _format_details(self) -> list[str]:
        spacing = self.spacing.rename(index="lag {}".format)
        return [format_table(self.variances), format_table(spacing)]


def elasticity(
    table: pd.DataFrame,
    outcome: str,
    incomes: Names,
    *,
    child_age: str | None = None,
    parent_age: Names = None,
    family: str | None = None,
    instruments: Names = (),
    ma_order: int = 0,
    rescaled_se: str = "full",
    bootstrap: int = 200,
    seed: Seed = 0,
) -> Elasticity:
    """Estimate the slope of a child's log outcome on permanent log parental income, with each available estimator.

    `mse` is each estimator's variance, plus, for `ols` and `averaging`, the squared bias that the rescaled estimate
    implies. Age adjustment replaces each column by its residual on a constant, age and age squared. With `family`, the
    bootstrap resamples whole families. With `ma_order` q, `iv` uses all years more than q after the base year. If the
    mean autocorrelation across the years used is r, `rescaled` converges to βσp/(σp + σe·r), where σp and σe are the
    variances of permanent and transitory income.

    A warning is emitted if an implied variance is negative or the first-stage F is below 10. The estimates are not
    clipped, and those that divide by σp are NaN if σp ≤ 0.

    Args:
        table: A DataFrame with one row per child.
        outcome: The column of the child's log outcome.
        incomes: Two or more columns of log parental income in consecutive years. The first is the base year.
        child_age: A column of ages for which the outcome is adjusted.
        parent_age: The ages for which the incomes are adjusted: one column, or one per year.
        family: A column on which standard errors are clustered, if the table contains siblings.
        instruments: Outside instruments for base-year income, which add the estimator `iv_outside`. A column
            of dtype `category` is expanded into dummies.
        ma_order: The order q of MA(q) transitory income. Only years q + 1 apart are used.
        rescaled_se: "full", or "paper" for the smaller standard error that treats the reliability as known.
        bootstrap: The number of bootstrap draws for the standard error of `prediction`; 0 skips the
            bootstrap.
        seed: The seed of the bootstrap.

    Returns:
        Estimates with one row per estimator, their `mse`, and the diagnostics `variances` and `spacing`.

    Example:
        >>> import spatial_ge as sg
        >>> children = sg.mobility.simulate_incomes(0, years=2)
        >>> fit = sg.mobility.elasticity(children, "y", ["x_1", "x_2"])
        >>> fit.coef[["ols", "pooled"]].round(2).to_dict()
        {'ols': 0.36, 'pooled': 0.49}
    """
    incomes, instruments = convert_to_names(incomes), convert_to_names(instruments)
    require_count("ma_order", ma_order, 0)
    require_count("bootstrap", bootstrap, 20 if bootstrap else 0)
    require_choice("rescaled_se", rescaled_se, ("full", "paper"))
    if len(incomes) < ma_order + 2:
        raise InputError(
            f"incomes must name at least {ma_order + 2} years to separate permanent from transitory income "
            f"with ma_order={ma_order}; got {len(incomes)}."
        )
    require_columns(table, instruments)
    table, instruments = append_dummies(table, instruments)
    sample = IncomeSample(table, outcome, incomes, child_age, parent_age, family, instruments)
    y, x, clusters = sample.y, sample.x[:, :: ma_order + 1], sample.clusters
    (n, years), base_income, notes = x.shape, x[:, 0], list(sample.rows.notes)

    ratios = build_ratio_terms(x)
    names = [*ratios, "iv", "prediction", *(["iv_outside"] if instruments else [])]
    statistics = {"years used": float(years)}
    for name, (_, q) in list(ratios.items()):
        if q.mean() <= 1e-12 * base_income.var():
            del ratios[name]
            notes.append(
                f"The {name} estimator is refused: the variance of permanent income that it needs comes out "
                f"at {q.mean():.4g}, so the years share no common part that it can use."
            )
    noise = estimate_noise_model(y, *ratios["rescaled"]) if "rescaled" in ratios else None
    squared_bias = pd.Series(0.0, names)
    for name, averaged_years in {"ols": 1, "averaging": years}.items():
        squared_bias[name] = noise.compute_squared_bias(averaged_years) if noise else np.nan
    if noise:
        notes += _describe_negative_variances(noise)
        statistics |= {"sigma_p": noise.permanent, "sigma_e": noise.transitory, "sigma_v": noise.child}
        statistics |= {"lambda": noise.compute_reliability(), "lambda_T": noise.compute_reliability(years)}

    for name, instrument_values in _build_instrument_sets(sample, instruments, ma_order).items():
        ratio, f_statistic = build_iv_terms(base_income, instrument_values, clusters)
        statistics[f"first-stage F of {name}"] = f_statistic
        if f_statistic > 0:
            ratios[name] = ratio
        if f_statistic < WEAK_INSTRUMENT_F:
            notes.append(_describe_weak_instrument(name, f_statistic))

    coef, variance = pd.Series(np.nan, names), pd.Series(np.nan, names)
    for name, (z, q) in ratios.items():
        coef[name] = (z * y).mean() / q.mean()
        scores = (z * y - coef[name] * q) / q.sum()
        variance[name] = compute_sandwich_covariance(np.ones((n, 1)), scores, np.eye(1), clusters)[0, 0]
    errors = f"clustered by {family}"
    if family is None:
        errors = "the paper's for ols and averaging, robust for the others"
        # For one year, the paper's V(T)/n equals the textbook OLS variance, which does not depend on σp.
        variance["ols"] = np.mean((y - coef["ols"] * base_income) ** 2) / (n * base_income.var())
        if noise and noise.compute_averaging_variance(years, n) > 0:
            variance["averaging"] = noise.compute_averaging_variance(years, n)
        else:
            notes.append(
                "The paper's variance of the averaging estimator is not positive; the robust one is given."
            )
    if noise and rescaled_se == "paper":
        variance["rescaled"] = variance["ols"] / noise.compute_reliability() ** 2

    if "pooled" in ratios:
        family_codes = clusters[0] if clusters else np.arange(n)
        coef["prediction"], draws = _estimate_prediction(
            create_generator(seed), y, x, family_codes, bootstrap
        )
        variance["prediction"] = draws.var(ddof=1) if bootstrap else np.nan
        if failed_count := np.isnan(draws).sum():
            notes.append(
                f"The prediction estimator has no standard error: in {failed_count} of {bootstrap} bootstrap "
                "samples the variance of permanent income is not positive."
            )
    else:
        notes.append("The prediction estimator is refused, as it needs the pooled one's variance.")

    if clusters:
        cluster_contributions = np.column_stack([np.bincount(clusters[0], z**2) for z, _ in ratios.values()])
        notes += describe_few_clusters(list(ratios), cluster_contributions)
    emit_warnings(notes)
    covariance = sample.x.T @ sample.x / n
    return Elasticity.from_arrays(
        names,
        coef,
        variance,
        title=f"Intergenerational elasticity of {outcome}",
        errors=errors + ("; rescaled treats the reliability as known" if rescaled_se == "paper" else ""),
        statistics=statistics,
        notes=tuple(notes),
        mse=(variance + squared_bias).rename("mse"),
        noise=noise,
        variances=pd.DataFrame({"variance": covariance.diagonal()}, pd.Index(incomes, name="year")),
        spacing=_tabulate_lags(covariance),
        **sample.rows.get_count_fields(),
    )
