"""The stored layout of a calibration: its economy, its estimates, and the inputs for calibrating again."""

import dataclasses

import numpy as np

from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.gravity import Gravity
from spatial_ge.calibration.observed import OBSERVED_AXES, Observed
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.calibration.result import Calibration
from spatial_ge.data.dataset import TYPES
from spatial_ge.model.economy import Economy
from spatial_ge.storage.archive import Archive
from spatial_ge.storage.economy import pack_economy, unpack_economy
from spatial_ge.storage.json_encoding import decode_estimates, decode_frame, encode_estimates, encode_frame

_GRAVITY_AXES = {"flows": ("flow", "origin", "destination"), "destination_effects": ("flow", "market")}


def pack_calibration(calibration: Calibration) -> Archive:
    """Convert `calibration` to an archive."""
    archive = pack_economy(calibration.economy)
    archive.metadata["calibration"] = {
        "given": {name: np.asarray(value).tolist() for name, value in calibration.overrides.items()},
        "covariance": encode_frame(calibration.covariance),
        "moments": encode_frame(calibration.moments),
        "regressions": {
            name: encode_estimates(estimates) for name, estimates in calibration.regressions.items()
        },
        "estimated": calibration.estimated,
        "remarks": calibration.remarks,
        "notes_by_step": calibration.notes_by_step,
        "flow_years": calibration.flow_years,
        "request": calibration.request,
        "record": calibration.record,
    }
    if calibration.calibrator is not None:
        _pack_calibrator(archive, calibration.calibrator, calibration.economy)
    return archive


def unpack_calibration(archive: Archive) -> Calibration:
    """Restore the calibration that `pack_calibration` stored."""
    economy, metadata = unpack_economy(archive), archive.metadata["calibration"]
    return Calibration(
        economy=economy,
        calibrator=_unpack_calibrator(archive, economy) if "model" in archive.metadata else None,
        overrides=metadata["given"],
        covariance=decode_frame(metadata["covariance"]),
        moments=decode_frame(metadata["moments"]),
        regressions={name: decode_estimates(encoded) for name, encoded in metadata["regressions"].items()},
        estimated=tuple(metadata["estimated"]),
        remarks=metadata["remarks"],
        notes_by_step={step: tuple(notes) for step, notes in metadata["notes_by_step"].items()},
        flow_years=metadata["flow_years"],
        request=metadata["request"],
        record=metadata["record"],
    )


def _pack_calibrator(archive: Archive, calibrator: Calibrator, economy: Economy) -> None:
    """Store the options, the observed arrays and the gravity regression of `calibrator`."""
    archive.metadata["model"] = calibrator.options.model_dump()
    archive.put_fields("observed_", calibrator.observed, OBSERVED_AXES)
    # The kernel is the largest array, so it is stored again only if it differs from the economy's.
    if not np.array_equal(calibrator.observed.moving_kernel, economy.moving_kernel):
        archive.put_array("observed_moving_kernel", calibrator.observed.moving_kernel)
    if (gravity := calibrator.gravity) is not None:
        archive.put_fields("gravity_", gravity, _GRAVITY_AXES)
        archive.metadata["gravity"] = {
            "costs": encode_frame(gravity.costs),
            # With a single flow for all types, they share one regression.
            "estimates": [encode_estimates(gravity.estimates[name]) for name in TYPES[: len(gravity.flows)]],
            "notes": gravity.notes,
        }


def _unpack_calibrator(archive: Archive, economy: Economy) -> Calibrator:
    """Restore the calibrator that `_pack_calibrator` stored beside `economy`."""
    has_own_kernel = "observed_moving_kernel" in archive
    kernel = archive.get_array("observed_moving_kernel") if has_own_kernel else economy.moving_kernel
    places = economy.places
    if places.data_baseline and not places.data_baseline.legacy_method:  # Each calibration recomputes it.
        places = dataclasses.replace(places, data_baseline=None)
    observed = Observed(moving_kernel=kernel, places=places, **archive.get_fields("observed_", OBSERVED_AXES))
    gravity = None
    if metadata := archive.metadata.get("gravity"):
        estimates = [decode_estimates(encoded) for encoded in metadata["estimates"]]
        gravity = Gravity(
            kernel=kernel,
            costs=decode_frame(metadata["costs"]),
            estimates={name: estimates[index % len(estimates)] for index, name in enumerate(TYPES)},
            notes=tuple(metadata["notes"]),
            **archive.get_fields("gravity_", _GRAVITY_AXES),
        )
    return Calibrator(observed, ModelOptions(**archive.metadata["model"]), gravity)
