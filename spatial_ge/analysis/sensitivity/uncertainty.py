"""Confidence intervals on policy outcomes, by the delta method and by draws of the parameters."""

import functools
import statistics
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_ge.analysis.noise import compute_noise_threshold
from spatial_ge.analysis.outcomes import AMOUNT_MEASURES, OUTCOMES
from spatial_ge.analysis.scenario import select_places
from spatial_ge.analysis.sensitivity.derivatives import compute_jacobian
from spatial_ge.analysis.sensitivity.execution import solve_points
from spatial_ge.analysis.sensitivity.options import PARAMETER_LABELS, UncertaintyOptions
from spatial_ge.analysis.sensitivity.point_batch import GroupSolver
from spatial_ge.analysis.sensitivity.point_config import CachedReader, PointConfig, create_base_config
from spatial_ge.analysis.sensitivity.point_solver import PointSolver, PolicyRecord, raise_recorded_error
from spatial_ge.analysis.sensitivity.sampling import draw_multivariate_normal
from spatial_ge.analysis.sensitivity.uncertainty_results import (
    UncertaintyResults,
    compute_interval_measures,
    stack_interval_measures,
)
from spatial_ge.analysis.study import solve_study
from spatial_ge.array_types import Array
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.calibration.result import Calibration
from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.kinds import Policy
from spatial_ge.policies.where import WhereLike
from spatial_ge.progress import track_progress


def compute_uncertainty(
    data: Dataset | Calibration,
    options: UncertaintyOptions,
    policies: Mapping[str, Policy] | None,
    *,
    parameters: Mapping[str, Array] | None,
    model: Mapping[str, object] | None,
    where: WhereLike,
    tol: float,
    max_sweeps: int,
) -> UncertaintyResults:
    """Compute the intervals of each method that `options` selects. `sg.uncertainty` documents the arguments."""
    covariance = _build_covariance(data, options.standard_errors)
    labels = list(covariance.index)
    calibrator, base_config = create_base_config(data, parameters, model, policies, labels)
    _reject_derived_parameters(labels, base_config.model)
    mean = pd.Series({label: base_config.get_value(label) for label in labels})

    economy = calibrator.build_economy(base_config.parameters)
    study = solve_study(economy, base_config.policies, tol=tol, max_sweeps=max_sweeps)
    baseline = study.baseline
    mask = None if where is None else select_places(baseline, where)
    estimates = stack_interval_measures(
        {name: compute_interval_measures(baseline, study[name], mask) for name in base_config.policies}
    )

    intervals_by_method, sensitivity, draws = {}, None, None
    if options.method != "draws":
        jacobian = compute_jacobian(calibrator, base_config, labels, study, mask, tol).reindex(
            estimates.index
        )
        intervals_by_method["derivatives"] = _compute_delta_intervals(
            estimates, jacobian, covariance, options.level
        )
        sensitivity = jacobian.xs("intervals")
    if options.method != "derivatives":
        parameter_draws = draw_multivariate_normal(mean, covariance, options.draws, options.seed)
        draws = _solve_draws(calibrator, base_config, parameter_draws, baseline, mask, tol, max_sweeps)
        intervals_by_method["draws"] = _compute_percentile_intervals(estimates, draws, options.level)
        outcome_columns = {("intervals", name): name for name in OUTCOMES}
        draws = draws.rename(columns=outcome_columns)[[*labels, *OUTCOMES, "error"]]

    select_table = functools.partial(pd.concat(intervals_by_method, names=["method"]).xs, level="table")
    amounts = _mask_noise_and_unknowns(select_table("amounts"), study.for_places(), AMOUNT_MEASURES)
    for_places = None
    if mask is not None:
        for_places = _mask_noise_and_unknowns(select_table("for_places"), study.for_places(mask), {})
    return UncertaintyResults(
        intervals=select_table("intervals"),
        level=options.level,
        covariance=covariance,
        sensitivity=sensitivity,
        draws=draws,
        places=baseline.economy.places,
        amounts=amounts,
        for_places=for_places,
        selected=mask,
    )


def _build_covariance(data: Dataset | Calibration, standard_errors: Mapping[str, float]) -> pd.DataFrame:
    """Combine a calibration's covariance with `standard_errors`, which replace its entries and are independent."""
    estimated = data.covariance if isinstance(data, Calibration) else pd.DataFrame()
    estimated_labels = [label for label in estimated.index if label not in standard_errors]
    specified_labels = [label for label, error in standard_errors.items() if error > 0]
    labels = [
        label
        for label in dict.fromkeys([*PARAMETER_LABELS, *specified_labels])
        if label in estimated_labels or label in specified_labels
    ]
    if not labels:
        raise InputError(
            f"No parameter has a standard error > 0; got standard_errors={dict(standard_errors)!r}. Specify one, "
            "such as rho = 0.1, or estimate parameters that have standard errors."
        )
    covariance = estimated.loc[estimated_labels, estimated_labels]
    covariance = covariance.reindex(index=labels, columns=labels, fill_value=0.0).astype(float)
    for label in specified_labels:
        covariance.loc[label, label] = standard_errors[label] ** 2
    if non_finite_labels := list(covariance.index[~np.isfinite(covariance).all()]):
        raise InputError(
            f"The covariance of {', '.join(non_finite_labels)} is not finite. Specify their standard_errors."
        )

    # amenity_level changes no outcome, so it needs no standard error.
    covered_names = {"amenity_level"} | {
        PARAMETER_LABELS[label][0]
        for label in [*estimated_labels, *standard_errors]
        if label in PARAMETER_LABELS
    }
    estimated_names = data.estimated if isinstance(data, Calibration) else ()
    if uncovered_names := [name for name in estimated_names if name not in covered_names]:
        emit_warning(
            f"The intervals treat {', '.join(uncovered_names)} as known: the estimates have no standard error."
        )
    return covariance


def _reject_derived_parameters(labels: list[str], model: ModelOptions) -> None:
    """Raise InputError if one of `labels` belongs to a parameter that a model option determines."""
    names = {PARAMETER_LABELS[label][0] for label in labels if label in PARAMETER_LABELS}
    if model.peer_effects != "none" and "zeta" in names:
        raise InputError(
            f"zeta cannot have a standard error, because peer_effects={model.peer_effects!r} determines it."
        )
    if model.school_effect and "gamma" in names:
        raise InputError(
            f"gamma cannot have a standard error, because school_effect={model.school_effect!r} determines it. "
            "Specify the standard error of school_effect."
        )


def _compute_delta_intervals(
    estimates: pd.Series, jacobian: pd.DataFrame, covariance: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Compute normal intervals, whose variances are the diagonal of J Σ Jᵀ."""
    se = np.sqrt((jacobian @ covariance * jacobian).sum(axis=1).clip(lower=0))
    half_width = statistics.NormalDist().inv_cdf((1 + level) / 2) * se
    return pd.DataFrame(
        {"estimate": estimates, "se": se, "lower": estimates - half_width, "upper": estimates + half_width}
    )


def _compute_percentile_intervals(estimates: pd.Series, draws: pd.DataFrame, level: float) -> pd.DataFrame:
    """Compute the standard deviation and the equal-tailed percentiles of each measure over the successful draws."""
    samples = np.column_stack(
        [draws[table, outcome].xs(policy, level="policy") for table, policy, outcome in estimates.index]
    )
    # Hazen's method treats each draw as the midpoint of its stratum, which suits Sobol points.
    lower, upper = np.nanquantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0, method="hazen")
    se = np.nanstd(samples, axis=0, ddof=1)
    return pd.DataFrame({"estimate": estimates, "se": se, "lower": lower, "upper": upper})


def _solve_draws(
    calibrator: Calibrator,
    base_config: PointConfig,
    parameter_draws: pd.DataFrame,
    baseline: Equilibrium,
    mask: Array | None,
    tol: float,
    max_sweeps: int,
) -> pd.DataFrame:
    """Solve each row of `parameter_draws`, with each policy's targets fixed at those of `baseline`.

    Returns:
        The parameters, the measures and `error`, indexed by (draw, policy). A failed draw has NaN measures.
    """
    read_file = CachedReader(calibrator)
    compute_measures = functools.partial(compute_interval_measures, mask=mask)
    solver = PointSolver(
        calibrator, base_config.resolve(read_file, baseline), compute_measures, tol, max_sweeps
    )
    draw_values = parameter_draws.to_dict("records")
    configs = dict(enumerate(map(base_config.replace_values, draw_values)))
    results = {}
    with track_progress("Calibrating and solving the draws", len(draw_values)) as advance:
        for index, records in solve_points(GroupSolver(solver, read_file, baseline), configs):
            results[index] = records or {}
            advance()
    rows: list[PolicyRecord] = [
        {"draw": index + 1, "policy": name, **values, **record}
        for index, values in enumerate(draw_values)
        for name, record in results[index].items()
    ]
    for name in base_config.policies:
        _report_failed_draws(name, [row for row in rows if row["policy"] == name])
    table = pd.DataFrame(rows).assign(error=[row.get("error", "") for row in rows])
    return table.set_index(["draw", "policy"])


def _report_failed_draws(policy_name: str, records: list[PolicyRecord]) -> None:
    """Raise the first error if more than half of a policy's `records` failed, and emit a warning if fewer did."""
    failures = [record for record in records if "error" in record]
    prefix = f"{len(failures):,} of {len(records):,} draws failed for the policy {policy_name!r}"
    if len(failures) > len(records) / 2:
        raise_recorded_error(
            failures[0],
            f"{prefix}; an interval requires half to succeed. Check standard_errors. First error:",
        )
    if failures:
        emit_warning(
            f"{prefix} and are excluded, so its intervals may be too narrow. First error: {failures[0]['error']}"
        )


def _mask_noise_and_unknowns(
    intervals: pd.DataFrame, levels: pd.DataFrame, measure_names: Mapping[str, str]
) -> pd.DataFrame:
    """Set values below the solver's noise to 0, and the rows of unknown measures, such as an outlay, to NaN.

    Args:
        intervals: A table indexed by (method, policy, outcome).
        levels: The table of `Study.for_places` for the same places.
        measure_names: The column of `levels` for each outcome whose name differs from it.
    """
    cells = [(levels.loc[policy], measure_names.get(name, name)) for _, policy, name in intervals.index]
    thresholds = [float(compute_noise_threshold(row, name)) for row, name in cells]
    masked = intervals.mask(intervals.abs().lt(thresholds, axis=0), 0.0)
    masked.loc[[np.isnan(row[name]) for row, name in cells]] = np.nan
    return masked
