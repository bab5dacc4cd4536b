"""Validation checks of the exposure design: siblings, displacement, placebos and sensitivity.

In a placebo check, movers' outcomes should depend only on the predictions for their own cohort, sex and part
of the distribution.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from spatial_ge.arguments import require_choice
from spatial_ge.errors import InputError
from spatial_ge.estimators.results import emit_warnings
from spatial_ge.estimators.sample import parse_numeric_column
from spatial_ge.formatting import format_list
from spatial_ge.io.ids import match_ids
from spatial_ge.mobility.places.first_stage import (
    FirstStage,
    PredictOptions,
    prepare_sample,
    select_movers,
    select_residents,
)
from spatial_ge.mobility.places.options import ExposureOptions
from spatial_ge.mobility.places.second_stage import SecondStage
from spatial_ge.mobility.places.variants import Comparison, VariantCollector
from spatial_ge.mobility.ranks import PercentileRanks
from spatial_ge.mobility.rows import FilteredRows

CANDIDATE_KINKS = range(10, 17)
PRECISION_QUANTILES = (0.75, 0.5, 0.25)
MIN_LEAVER_COUNT = 10
OUTFLOW_PERCENTILES = range(50, 100, 5)
COHORT_LAGS = range(-6, 7)


def exposure_check(
    name: str,
    residents: pd.DataFrame,
    movers: pd.DataFrame,
    *,
    later_outcomes: Mapping[str, int] | None = None,
    **options: Any,
) -> Comparison:
    """Re-estimate the yearly effect of `exposure` under variants that would reveal selection.

    A variant that the data cannot support is omitted with a warning.

    In "displacement", a postcode's outflow is the number of families who leave it in a year, divided by its mean over
    all years in the table. Postcode-years with fewer than 10 leaving families are dropped. The variants use the moves
    above the 50th, 55th, …, 95th percentile of the outflow. The `iv` variants instrument Δ, ȳo and their interactions
    by their means within origin postcode × parent decile. In a small group, a family's own choice is a large part of
    that mean, which biases 2SLS towards OLS. The `iv_leave_out` variants, which are not in the paper, exclude the
    family from the mean.

    In "distribution", deciles are computed within cohort, over residents and movers together. Standard errors are
    robust.

    Args:
        name: The check: "family", "displacement", "cohort", "sex", "distribution", "sensitivity" or "kink".
        residents: Children who never moved, with the columns `place, cohort, parent_rank, y`.
        movers: Children who moved once, with the columns `origin, destination, cohort, age_at_move,
            parent_rank, y`.
        later_outcomes: For "sensitivity", a mapping from other outcome columns to the ages at which they are
            measured.
        **options: The keyword arguments of `exposure`.

    Returns:
        Estimates of the yearly effect under each variant, and a `table` with the details of each fit.

    Example:
        >>> import spatial_ge as sg
        >>> residents, movers = sg.mobility.simulate_movers(0, movers=2000, noise=0, siblings=True)
        >>> sg.mobility.exposure_check("family", residents, movers).coef.round(3).to_dict()
        {'baseline': 0.042, 'family': 0.042, 'family_sex': 0.042}
    """
    checks: dict[str, Callable[..., Comparison]] = {
        "family": _run_family_check,
        "displacement": _run_displacement_check,
        "cohort": _run_cohort_check,
        "sex": _run_sex_check,
        "distribution": _run_distribution_check,
        "sensitivity": partial(_run_sensitivity_check, later_outcomes or {}),
        "kink": _run_kink_check,
    }
    require_choice("name", name, checks)
    if later_outcomes and name != "sensitivity":
        raise InputError(f"later_outcomes applies only to name='sensitivity'; got name={name!r}.")
    for option in options:
        require_choice("Each keyword in options", option, [field.name for field in fields(ExposureOptions)])
    result = checks[name](residents, movers, ExposureOptions(**options))
    emit_warnings(result.notes)
    return result


def _run_family_check(residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions) -> Comparison:
    """Compare the baseline with family effects and, if the movers have a column `sex`, family × sex effects."""
    options = replace(options, effects=None, cluster=options.cluster or "family")
    sex_columns = ["sex"] if "sex" in getattr(movers, "columns", ()) else []
    variants = VariantCollector(*prepare_sample(residents, movers, options, "family", *sex_columns), options)
    variants.fit_variant("baseline")
    for effects in ("family", "family_sex") if sex_columns else ("family",):
        variants.fit_variant(effects, effects=effects)
    return variants.build_result("comparing siblings")


def _run_kink_check(residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions) -> Comparison:
    """Compare the piecewise form at each of `CANDIDATE_KINKS` with the linear form."""
    variants = VariantCollector(*prepare_sample(residents, movers, options), options)
    for kink in CANDIDATE_KINKS:
        if kink < options.outcome_age:
            variants.fit_variant(f"kink at {kink}", form="piecewise", kink=kink)
    variants.fit_variant("linear", form="linear")
    return variants.build_result("the age of the kink (lower AIC and BIC are better)", same_sample=True)


def _run_sensitivity_check(
    later_outcomes: Mapping[str, int], residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions
) -> Comparison:
    """Vary the precision filter, the fixed effects and the outcome age."""
    variants = VariantCollector(*prepare_sample(residents, movers, options), options)
    variants.fit_variant("baseline")
    prediction = variants.first_stage.predict_movers(variants.movers)
    for threshold in np.sqrt(np.quantile(prediction.gap_variance, PRECISION_QUANTILES)):
        # Skip thresholds that are only rounding error, and exclude the movers exactly at a threshold regardless
        # of rounding.
        if threshold > 1e-9 * prediction.gap.std():
            variants.fit_variant(f"se(gap) < {threshold:.4g}", max_se=threshold * (1 - 1e-10))
    variants.fit_variant("general", effects="general")
    for column, age in later_outcomes.items():
        label, later_options = f"{column} at {age}", replace(options, outcome=column, outcome_age=age)
        first_stage, rows = prepare_sample(residents, movers, later_options)
        with variants.record_failure(label):
            variants.add_fit(SecondStage(first_stage, rows, later_options), label)
    return variants.build_result("precise movers, other fixed effects and later outcomes")


def _run_displacement_check(
    residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions
) -> Comparison:
    """Re-estimate on moves in years of large outflows from a postcode, which are less likely to be voluntary."""
    if options.correction == "published":
        raise InputError(
            "correction='published' applies only to OLS, and the displacement check uses 2SLS. Use "
            "correction='expected'."
        )
    first_stage = FirstStage(select_residents(residents, options), options.outcome)
    optional_columns = [name for name in ("family", "move_year") if name in getattr(movers, "columns", ())]
    rows = _add_outflows(select_movers(movers, options, "origin_postcode", *optional_columns))
    rows = _add_instruments(first_stage, first_stage.match_movers(rows, options.max_se))
    reason = f"a postcode and year with under {MIN_LEAVER_COUNT} leaving families"
    rows = rows.filter_rows(rows["leavers"] >= MIN_LEAVER_COUNT, reason)

    variants = VariantCollector(first_stage, rows, options)
    for instrument, percentile in product(("", "iv", "iv_leave_out"), OUTFLOW_PERCENTILES):
        label = f"{instrument or 'ols'} above {percentile}"
        with variants.record_failure(label):
            is_large_outflow = rows["outflow"] > np.percentile(rows["outflow"], percentile)
            subsample = rows.filter_rows(is_large_outflow, "an outflow at or below the percentile")
            if instrument:
                subsample = subsample.filter_rows(
                    np.isfinite(subsample[f"{instrument} gap"]), "no other family to average"
                )
            variants.add_fit(SecondStage(first_stage, subsample, options, instrument=instrument), label)
    return variants.build_result("moves above each percentile of their postcode's outflow")


def _add_outflows(rows: FilteredRows) -> FilteredRows:
    """Add the columns `leavers` and `outflow`.

    `leavers` counts the leaving families by postcode and year, and `outflow` divides it by the postcode's mean
    over all years of the table.
    """
    if "move_year" not in rows.table:
        rows = rows.assign_columns(move_year=parse_numeric_column(rows.table["cohort"]) + rows["age_at_move"])
    if "family" not in rows.table:
        rows = rows.assign_columns(family=np.arange(len(rows)))
    postcode = rows.compute_group_codes("origin_postcode")
    postcode_year = rows.compute_group_codes("origin_postcode", "move_year")
    is_first_of_family = ~rows.table.duplicated(["origin_postcode", "move_year", "family"]).to_numpy()
    leavers = np.bincount(postcode_year, is_first_of_family)[postcode_year]
    # A single division of integers makes equal ratios exactly equal, so they fall on the same side of a
    # percentile.
    outflow = (
        leavers * rows.table["move_year"].nunique() / np.bincount(postcode, is_first_of_family)[postcode]
    )
    return rows.assign_columns(leavers=leavers, outflow=outflow)


def _add_instruments(first_stage: FirstStage, rows: FilteredRows) -> FilteredRows:
    """Add the means of ȳo and Δ by origin postcode and parent decile, with and without the mover's own family.

    In a small group, the family's own destination is a large part of the mean, which biases 2SLS towards OLS.
    """
    prediction = first_stage.predict_movers(rows)
    group = rows.compute_group_codes("origin_postcode", "parent decile")
    family = rows.compute_group_codes("origin_postcode", "parent decile", "family")
    group_size = np.bincount(group)[group]
    leave_out_size = group_size - np.bincount(family)[family]
    columns = {}
    for name, values in {"origin": prediction.origin, "gap": prediction.gap}.items():
        total = np.bincount(group, values)[group]
        columns[f"iv {name}"] = total / group_size
        leave_out_total = total - np.bincount(family, values)[family]
        columns[f"iv_leave_out {name}"] = leave_out_total / np.where(
            leave_out_size > 0, leave_out_size, np.nan
        )
    return rows.assign_columns(**columns)


def _run_cohort_check(residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions) -> Comparison:
    """Use predictions from neighboring cohorts, first one at a time and then jointly."""
    first_stage, rows = prepare_sample(residents, movers, options)
    variants = VariantCollector(first_stage, rows, options)
    lags = [lag for lag in COHORT_LAGS if first_stage.predict_movers(rows, lag=lag).is_available.any()]
    if len(lags) == 1:
        raise InputError(
            f"The cohort check requires residents of two cohorts at most {COHORT_LAGS[-1]} years apart; got the "
            f"cohorts {format_list(first_stage.levels['cohort'])}."
        )
    for lag in lags:
        variants.fit_variant(f"alone {lag:+d}", {"lag": lag}, base_cohort=None)
    variants.note_placebo_bias("cohorts", lag=min((lag for lag in lags if lag), key=abs))
    with variants.record_failure("all cohorts together"):
        fit = SecondStage(first_stage, rows, options, {f"together {lag:+d}: ": {"lag": lag} for lag in lags})
        variants.add_fit(fit)
        is_yearly = fit.coef.index.str.endswith(("late", "yearly"))
        is_own_cohort = fit.coef.index.str.startswith("together +0")
        variants.statistics["p of own cohort"] = _compute_wald_p_value(fit, is_yearly & is_own_cohort)
        variants.statistics["p of other cohorts"] = _compute_wald_p_value(fit, is_yearly & ~is_own_cohort)
    return variants.build_result("predictions from cohorts born so many years later")


def _run_sex_check(residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions) -> Comparison:
    """Use predictions from the mover's own sex and from the other sex, first separately and then jointly."""
    first_stage = FirstStage(select_residents(residents, options, "sex"), options.outcome, by_sex=True)
    if len(first_stage.levels["sex"]) != 2:
        values = ", ".join(first_stage.levels["sex"][:5])
        raise InputError(
            f"The sex check requires exactly 2 values in the residents' column 'sex'; got {values}."
        )
    rows = first_stage.match_movers(select_movers(movers, options, "sex"), options.max_se)
    other_sex: PredictOptions = {"other_sex": True}
    rows = options.drop_singleton_movers(first_stage.filter_predictable(rows, options.max_se, **other_sex))
    variants = VariantCollector(first_stage, rows, options)
    variants.fit_variant("own sex, alone")
    variants.fit_variant("other sex, alone", other_sex)
    variants.note_placebo_bias("sexes", **other_sex)
    with variants.record_failure("both sexes together"):
        sources: dict[str, PredictOptions] = {"own sex, together: ": {}, "other sex, together: ": other_sex}
        variants.add_fit(SecondStage(first_stage, rows, options, sources))
    return variants.build_result("predictions from each sex")


def _run_distribution_check(
    residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions
) -> Comparison:
    """Regress an indicator of the top or bottom decile on its own prediction and on that of the mean rank.

    The indicator is 0 or 100, and deciles are computed within cohort over residents and movers together.
    """
    options = replace(options, errors="robust")  # A binary outcome is heteroskedastic.
    resident_rows, mover_rows = select_residents(residents, options), select_movers(movers, options)
    cohorts = resident_rows.table["cohort"].unique()
    cohort = np.concatenate(
        [match_ids(rows.table["cohort"], cohorts) for rows in (resident_rows, mover_rows)]
    )
    rank = PercentileRanks(
        np.concatenate([resident_rows[options.outcome], mover_rows[options.outcome]]), cohort
    ).percentiles
    tails = {"top": 100.0 * (rank > 90), "bottom": 100.0 * (rank < 10)}
    if not all(tail.any() for tail in tails.values()):
        raise InputError(
            f"Column {options.outcome!r} has too many ties to define a top and a bottom decile: its "
            f"percentile ranks range from {rank.min():.1f} to {rank.max():.1f}."
        )
    first_stage = FirstStage(
        resident_rows, options.outcome, *(tail[: len(resident_rows)] for tail in tails.values())
    )
    mover_rows = mover_rows.assign_columns(
        **{f"{name} decile": tail[len(resident_rows) :] for name, tail in tails.items()}
    )
    rows = options.drop_singleton_movers(first_stage.match_movers(mover_rows, options.max_se))
    variants = VariantCollector(first_stage, rows, options)
    for outcome_index, name in enumerate(tails, start=1):
        with variants.record_failure(f"{name} decile"):
            sources: dict[str, PredictOptions] = {
                f"{name}, own prediction: ": {"outcome_index": outcome_index},
                f"{name}, mean rank: ": {},
            }
            variants.add_fit(
                SecondStage(first_stage, rows, replace(options, outcome=f"{name} decile"), sources)
            )
    return variants.build_result("reaching the top or the bottom decile")


def _compute_wald_p_value(fit: SecondStage, mask: np.ndarray) -> float:
    """Compute the p-value of the Wald test that the coefficients selected by `mask` are all zero."""
    from scipy.special import chdtrc

    coef = fit.coef.to_numpy()[mask]
    statistic = coef @ np.linalg.pinv(fit.covariance[np.ix_(mask, mask)], hermitian=True) @ coef
    return float(chdtrc(len(coef), statistic))
