"""The entry points of the estimation, and the sequence of its steps."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.estimation.amenities import regress_amenities_by_education
from spatial_ge.calibration.estimation.panel import Panel, PanelInput, resolve_panel_sources
from spatial_ge.calibration.estimation.parents import estimate_parent_parameters
from spatial_ge.calibration.estimation.place_tables import (
    TableInput,
    convert_table_input,
    read_neighborhood_columns,
)
from spatial_ge.calibration.estimation.recalibration import (
    apply_settings,
    find_changed_settings,
    has_requested_estimates,
)
from spatial_ge.calibration.estimation.rents import estimate_neighborhood_rents
from spatial_ge.calibration.estimation.request import TABLE_ROLES, EstimationRequest
from spatial_ge.calibration.estimation.sigma_n import estimate_sigma_n
from spatial_ge.calibration.estimation.simulated_moments import estimate_amenity_level, estimate_rho_and_gamma
from spatial_ge.calibration.estimation.step import StepResult, merge_step
from spatial_ge.calibration.options import CalibrationOptions, ModelOptions, ParameterOverrides
from spatial_ge.calibration.result import Calibration
from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import InputError
from spatial_ge.io.settings import validate_settings
from spatial_ge.model.parameters import PUBLISHED_PARAMETERS, coerce_parameter, create_parameters
from spatial_ge.model.places import Places
from spatial_ge.progress import log_progress


def estimate(
    data: Dataset | Calibration,
    estimate: str | Iterable[str] = (),
    parameters: ParameterOverrides | None = None,
    *,
    panel: PanelInput | None = None,
    controls: TableInput | None = None,
    rents: TableInput | None = None,
    proxies: TableInput | None = None,
    targets: Mapping[str, object] | None = None,
    target_errors: Mapping[str, object] | None = None,
    seed: int = 0,
    **model: object,
) -> Calibration:
    """Estimate the parameters that `estimate` lists, and calibrate the economy at the estimates.

    Each table may be a data frame or the path of a file.

    If `data` is an earlier `Calibration`, the settings that are passed replace its own, and the others are unchanged.
    Estimates that were made under other settings are kept, with a warning, until their steps are listed again.

    Each table may also be a mapping with the key `file` and the options for reading it. For the tables of a panel, this
    is possible in Python only. By default, all columns of `controls` and `proxies` except the id, `name` and `state`
    are regressors. With `rents`, every neighborhood needs at least one area.

    The step "sigma_n" uses the following specification:

    - The share is the flow share of n's market times n's share of that market. Pairs with a zero flow are dropped.
    - Moving costs come from a separate gravity regression for each period.
    - Real income is wage / rent^`alpha`. Tax rates are assumed to be constant over the periods.
    - There is a fixed effect for each combination of origin, education and period. Errors are clustered by destination
      market, with the factor G/(G−1).
    - The instruments are a shift-share shock by education, an index of housing regulation, and their product. The shock
      weights each industry's wage growth in all other markets by the market's industry shares in the first period.

    Periods are sorted as numbers if all of them are numeric, and otherwise as text. Prices may be nominal. A
    neighborhood with a missing value in any period is dropped, with a warning. If the 95% interval of the slope is not
    above zero, the step warns and `sigma_n` keeps its value. It also warns if the instruments are weak.

    The step "parents" clusters its errors by market, because a market's neighborhoods share the sampling error of its
    destination effect. It warns and keeps all three values in any of these cases:

    - There is only one market, or the flows, parents or college rates are marked as imputed.
    - The flows do not differ by parent status, or parents are the same share of adults throughout each market.
    - A term is collinear with the others.
    - `beta` is 1 or more, or the 95% interval of `beta` or of the last slope includes zero or has the wrong sign.

    The step "gamma" shocks the federal weights. If federal funding cannot be reallocated, the shocks apply to the state
    weights. If state funding cannot be reallocated either, they apply to property taxes.

    Args:
        data: A `Dataset`, or an earlier `Calibration`.
        estimate: Any of the steps "sigma_n", "parents" (theta, beta and sigma_e), "rho", "gamma" and
            "amenity_level". They run in that order.
        parameters: Values that override the published parameters. For an estimated parameter, the value is the start
            of the search, and is kept if the data do not identify the parameter.
        panel: For "sigma_n", a directory or a dict of cross-sections and industries, such as `demo_panel` returns.
        controls: For "parents", a table of additional regressors by `neighborhood` or `market`.
        rents: A table of small areas for `hedonic_rents`, whose rents then replace the dataset's.
        proxies: A table of regressors for `amenity_regression`, which then runs for each education.
        targets: The moments to match. The default is `{"rho": 1.5, "gamma": (4.6, 3.2)}`.
        target_errors: The standard errors of `targets`, in the same form. Without them, rho and gamma have none.
        seed: The random seed of the funding shocks that identify gamma.
        **model: The options of `calibrate`, such as `baseline`.

    Returns:
        A `Calibration`, with the `economy`, the `parameters` and their sources, and the `regressions`.

    Example:
        >>> import spatial_ge as sg
        >>> calibration = sg.estimate(sg.demo_dataset(markets=12, neighborhoods=40), "rho")
        >>> calibration.moments["fitted"].round(3).to_dict()
        {'aggregate_elasticity': 1.5}
    """
    if not isinstance(data, Dataset | Calibration):
        raise InputError(f"data must be a Dataset or a Calibration; got {type(data).__name__}.")
    overrides = {} if parameters is None else parameters
    if not isinstance(overrides, Mapping):
        raise InputError(f"parameters must be a dict such as {{'rho': 1.5}}; got {parameters!r}.")
    if misplaced := sorted(set(model) & set(PUBLISHED_PARAMETERS)):
        name = misplaced[0]
        raise InputError(f"{name} is not a keyword of estimate. Pass it as parameters={{{name!r}: ...}}.")
    steps = list(estimate) if isinstance(estimate, Iterable) and not isinstance(estimate, str) else estimate
    settings = {
        "estimate": steps,
        "targets": targets or {},
        "target_errors": target_errors or {},
        "seed": seed,
    }
    tables = dict(zip(TABLE_ROLES, (controls, rents, proxies), strict=True))
    request = EstimationRequest(
        parameters={name: coerce_parameter(name, value).tolist() for name, value in overrides.items()},
        model=validate_settings(ModelOptions, model, "estimate"),
        options=validate_settings(CalibrationOptions, settings, "estimate"),
        panel=None if panel is None else resolve_panel_sources(panel),
        tables={
            role: convert_table_input(table, role) for role, table in tables.items() if table is not None
        },
    )
    return run_estimation(data, request)


def run_estimation(
    data: Dataset | Calibration, request: EstimationRequest, varied_names: Iterable[str] = ()
) -> Calibration:
    """Calibrate and estimate as `request` specifies. A `Calibration` that already satisfies it is returned as is.

    `varied_names` are the settings that will be varied afterwards. For a dataset, they may select the baseline.
    """
    if isinstance(data, Dataset):
        request.validate_tables()
        calibrator = Calibrator.from_dataset(
            data, request.model, [*request.parameters, *request.estimated_names, *varied_names]
        )
        economy = calibrator.build_economy(request.parameters)
        return _run_steps(
            Calibration(economy, calibrator, request.parameters, flow_years=data.flow_years), request
        )

    changes = find_changed_settings(data, request)
    description = ", ".join(f"{name} = {value!r}" for name, value in changes.items())
    if data.calibrator is None:  # A bare economy lacks the flows, and may include a policy.
        if changes or request.has_steps:
            raise InputError(
                f"The configuration asks for {description or 'an estimation'}, but this economy was saved without its "
                "calibration, so it cannot be calibrated again. Use the dataset, a saved result of `estimate`, or the "
                "output of `spatial-ge calibrate`."
            )
        return data
    if not changes and has_requested_estimates(data, request):
        return data
    request.validate_tables()
    if changes:
        log_progress(f"Calibrating again, with {description}")
    return _run_steps(apply_settings(data, request, changes), request)


def _run_steps(calibration: Calibration, request: EstimationRequest) -> Calibration:
    """Run the steps of `request` in order. All tables are read first, so that invalid input fails before a search."""
    places, steps, tables = calibration.economy.places, request.options.estimate, request.tables
    controls, proxies = (
        read_neighborhood_columns(tables[role], places, role) if role in tables else None
        for role in ("controls", "proxies")
    )
    panel = (
        None if request.panel is None else Panel.from_sources(request.panel, places, calibration.flow_years)
    )
    fingerprint = request.compute_fingerprint()
    calibration = add_checksums(calibration, fingerprint["checksums"])
    if "rents" in tables:
        calibration = _apply_hedonic_rents(calibration, tables["rents"])
    calibrator = calibration.calibrator
    assert calibrator is not None

    if panel is not None:
        step = estimate_sigma_n(panel, create_parameters(calibration.overrides).alpha)
        calibration = merge_step(calibration, "sigma_n", step)
    if "parents" in steps:
        step = estimate_parent_parameters(
            calibrator, calibration.overrides, controls, list(calibration.covariance)
        )
        calibration = merge_step(calibration, "parents", step)
    if "rho" in steps or "gamma" in steps:
        step = estimate_rho_and_gamma(calibrator, calibration, request.options, request.max_sweeps)
        calibration = merge_step(calibration, "smm", step)
    if "amenity_level" in steps:
        step = estimate_amenity_level(calibrator, calibration.overrides, request.max_sweeps)
        calibration = merge_step(calibration, "amenity_level", step)

    economy = calibrator.build_economy(calibration.overrides) if request.has_steps else calibration.economy
    if proxies is not None:
        calibration = merge_step(calibration, "amenities", regress_amenities_by_education(economy, proxies))
    remarks = {
        name: f"{calibration.remarks[name]}; in place of the value set"
        for name in request.parameters
        if name in request.estimated_names and name in calibration.estimated
    }
    return replace(
        calibration, economy=economy, request=fingerprint, remarks={**calibration.remarks, **remarks}
    )


def _apply_hedonic_rents(calibration: Calibration, areas: TableInput) -> Calibration:
    """Replace the observed rents by those estimated from `areas`, and record the regression and a note."""
    log_progress("Estimating rents by hedonic regression")
    places = calibration.economy.places
    rents, fit = estimate_neighborhood_rents(areas, places)
    note = "Rents come from a hedonic regression on small areas, in place of the dataset's own."
    provenance = replace(places.provenance, notes=tuple(dict.fromkeys([*places.provenance.notes, note])))
    places = replace(places, neighborhoods=places.neighborhoods.assign(rent=rents), provenance=provenance)
    step = StepResult(regressions={"rents": fit}, notes=fit.notes)
    return merge_step(_replace_places(calibration, places, rent=rents), "rents", step)


def add_checksums(calibration: Calibration, checksums: Mapping[str, str]) -> Calibration:
    """Return `calibration` with the `checksums` of additional inputs recorded in its provenance."""
    if not checksums:
        return calibration
    places = calibration.economy.places
    provenance = replace(places.provenance, checksums={**places.provenance.checksums, **checksums})
    return _replace_places(calibration, replace(places, provenance=provenance))


def _replace_places(calibration: Calibration, places: Places, **observed_arrays: np.ndarray) -> Calibration:
    """Set `places` in the economy and the calibrator of `calibration`, and `observed_arrays` in the calibrator."""
    calibrator = calibration.calibrator
    if calibrator is not None:
        calibrator = replace(
            calibrator, observed=replace(calibrator.observed, places=places, **observed_arrays)
        )
    return replace(calibration, economy=replace(calibration.economy, places=places), calibrator=calibrator)
