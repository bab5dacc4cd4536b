"""The stored layout of an economy. The layouts of equilibria, studies and calibrations extend it."""

import dataclasses
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spatial_ge.data.dataset import OutlineFile, Provenance
from spatial_ge.model.core.pytrees import State
from spatial_ge.model.economy import STATE_AXES, Economy
from spatial_ge.model.fields import FIELDS
from spatial_ge.model.parameters import create_parameters
from spatial_ge.model.places import DataBaseline, Places
from spatial_ge.model.xarray_export import build_coordinates, get_source_attributes
from spatial_ge.storage.archive import Archive


def pack_economy(economy: Economy, arrays: xr.Dataset | None = None) -> Archive:
    """Convert `economy` to an archive. If `arrays` is given, the variables are added to it."""
    places = economy.places
    if arrays is None:
        arrays = xr.Dataset({}, build_coordinates(places), get_source_attributes(places))
    metadata = {
        "parameters": economy.parameters.to_dict(),
        "provenance": vars(places.provenance),
        "paper_settings": places.paper_settings,
    }
    archive = Archive(arrays, metadata)
    archive.put_table("neighborhood", places.neighborhoods)
    archive.put_table("market", places.markets)
    if places.state_names is not None:
        archive.put_table("named_state", places.state_names)
    if places.outlines is not None:
        archive.metadata["outlines"] = places.outlines.name
        archive.put_array("outlines", np.frombuffer(zlib.compress(places.outlines.content, 1), np.uint8))
    if places.data_baseline is not None:
        archive.metadata["data_baseline"] = places.data_baseline._asdict()
    archive.put_fields("economy_", economy, {name: field.axes for name, field in FIELDS.items()})
    archive.put_fields("start_", economy.start, STATE_AXES)
    return archive


def unpack_economy(archive: Archive) -> Economy:
    """Restore the economy that `pack_economy` stored."""
    return Economy(
        parameters=create_parameters(archive.metadata["parameters"]),
        start=State(**archive.get_fields("start_", State._fields)),
        places=_unpack_places(archive),
        **archive.get_fields("economy_", FIELDS),
    )


def pack_economy_changes(archive: Archive, prefix: str, economy: Economy, reference: Economy) -> None:
    """Store under `prefix` the start of `economy`, and the fields in which it differs from `reference`."""
    changed_names = [
        name for name in FIELDS if not np.array_equal(getattr(economy, name), getattr(reference, name))
    ]
    archive.put_fields(f"{prefix}start_", economy.start, State._fields)
    archive.put_fields(f"{prefix}economy_", economy, changed_names)


def unpack_economy_changes(archive: Archive, prefix: str, reference: Economy) -> Economy:
    """Apply to `reference` the changes that `pack_economy_changes` stored under `prefix`."""
    return dataclasses.replace(
        reference,
        start=State(**archive.get_fields(f"{prefix}start_", State._fields)),
        **archive.get_fields(f"{prefix}economy_", FIELDS, optional=FIELDS),
    )


def _unpack_places(archive: Archive) -> Places:
    """Restore the tables, the provenance and the outlines of the economy's places."""
    metadata = archive.metadata
    outlines = data_baseline = None
    if "outlines" in metadata:
        outlines = OutlineFile(metadata["outlines"], zlib.decompress(archive.get_array("outlines").tobytes()))
    if "data_baseline" in metadata:
        data_baseline = DataBaseline(**_convert_lists_to_tuples(metadata["data_baseline"]))
    return Places(
        neighborhoods=archive.get_table("neighborhood"),
        markets=archive.get_table("market"),
        provenance=Provenance(**_convert_lists_to_tuples(metadata["provenance"])),
        state_names=archive.get_table("named_state") if "named_state_table" in metadata else None,
        outlines=outlines,
        data_baseline=data_baseline,
        paper_settings=tuple(metadata["paper_settings"]),
    )


def _convert_lists_to_tuples(values: Mapping[str, object]) -> dict[str, Any]:
    """Convert the lists among `values` back to the tuples that were written as JSON."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
