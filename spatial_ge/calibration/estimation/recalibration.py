"""Comparison of an earlier calibration with a new request, and calibration at the request's settings."""

from collections.abc import Collection
from dataclasses import replace

from spatial_ge.calibration.estimation.request import TABLE_ROLES, EstimationRequest
from spatial_ge.calibration.estimation.simulated_moments import MOMENTS
from spatial_ge.calibration.implied_options import matches_option
from spatial_ge.calibration.options import ESTIMATED_BY
from spatial_ge.calibration.result import Calibration, get_parameter_labels
from spatial_ge.estimators.results import emit_warnings

_STALE_REMARK = "under earlier settings"


def find_changed_settings(calibration: Calibration, request: EstimationRequest) -> dict[str, object]:
    """Return the parameters and model options of `request` that differ from those of `calibration`.

    Starting values of the parameters to be estimated are not compared.
    """
    settings = {
        name: value for name, value in request.parameters.items() if name not in request.estimated_names
    }
    settings |= request.model.get_overrides()
    return {name: value for name, value in settings.items() if not _has_setting(calibration, name, value)}


def _has_setting(calibration: Calibration, name: str, value: object) -> bool:
    """Return whether the parameter or model option `name` already has `value`."""
    if name in (parameters := calibration.economy.parameters.to_dict()):
        return bool(parameters[name] == value)
    if calibration.calibrator is None:
        return matches_option(calibration.economy, name, value)
    return bool(getattr(calibration.calibrator.options, name) == value)


def has_requested_estimates(calibration: Calibration, request: EstimationRequest) -> bool:
    """Return whether `request` has no steps, or has exactly those that produced `calibration`."""
    if not request.has_steps and request.panel is None:
        return True
    stored = dict(calibration.request)
    if request.panel is None and stored:
        # The panel was in the dataset's directory, which a saved calibration no longer refers to.
        stored["checksums"] = {
            role: checksum for role, checksum in stored["checksums"].items() if role in TABLE_ROLES
        }
    return request.compute_fingerprint() == stored


def _list_affected_parameters(request: EstimationRequest, has_changed_settings: bool) -> list[str]:
    """List the parameters whose earlier estimates may depend on what `request` changes.

    New settings or rents affect every estimate. Otherwise the request affects its first step and all later ones.
    """
    names = [name for step_names in ESTIMATED_BY.values() for name in step_names]
    if has_changed_settings or "rents" in request.tables:
        return names
    return names[min(map(names.index, request.estimated_names), default=len(names)) :]


def apply_settings(
    earlier: Calibration, request: EstimationRequest, changed_names: Collection[str]
) -> Calibration:
    """Calibrate `earlier` again at the settings of `request`, without running the request's steps.

    Earlier estimates that the request neither overrides nor repeats are kept, with a warning if they are stale.
    `changed_names` are the keys that `find_changed_settings` returns.
    """
    assert earlier.calibrator is not None
    options = earlier.calibrator.options.apply_overrides(request.model.get_overrides())
    calibrator = replace(earlier.calibrator, options=options)
    replaced = [
        name for name in request.parameters if name in changed_names or name in request.estimated_names
    ]
    overrides = {**earlier.overrides, **{name: request.parameters[name] for name in replaced}}
    estimated = tuple(name for name in earlier.estimated if name not in replaced)

    affected = _list_affected_parameters(request, bool(changed_names))
    retained = [name for name in estimated if name not in request.estimated_names]
    stale = [name for name in retained if name in affected or earlier.remarks.get(name) == _STALE_REMARK]
    warning = (
        f"The estimates of {', '.join(stale)} were made under earlier settings, and are kept. "
        "List them in estimate to renew them."
    )
    notes = {**earlier.notes_by_step, "earlier": (warning,) if stale else ()}
    emit_warnings(notes["earlier"])
    remarks = {name: remark for name, remark in earlier.remarks.items() if name not in replaced}
    # The amenities depend on every parameter, and the proxies for repeating their regressions are not stored.
    regressions = {
        name: fit
        for name, fit in earlier.regressions.items()
        if not (affected and name.startswith("amenities"))
    }
    stale_moments = [moment for name in (*replaced, *stale) for moment in MOMENTS.get(name, ())]
    replaced_labels = get_parameter_labels(*replaced)
    return replace(
        earlier,
        economy=calibrator.build_economy(overrides),
        calibrator=calibrator,
        overrides=overrides,
        covariance=earlier.covariance.drop(index=replaced_labels, columns=replaced_labels, errors="ignore"),
        estimated=estimated,
        remarks=remarks | dict.fromkeys(stale, _STALE_REMARK),
        regressions=regressions,
        moments=earlier.moments.drop(index=stale_moments, errors="ignore"),
        notes_by_step=notes,
        record={},
    )
