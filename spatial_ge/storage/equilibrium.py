"""The stored layout of an equilibrium: its economy, its prices and quantities, and its location choices."""

import dataclasses

from spatial_ge.model.economy import STATE_AXES, Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.spatial.logit import LocationChoice
from spatial_ge.storage.archive import Archive
from spatial_ge.storage.economy import pack_economy, unpack_economy

_ARRAY_FIELDS = [
    field.name
    for field in dataclasses.fields(Equilibrium)
    if field.name not in ("choice", "economy", "feedback")
]


def pack_equilibrium(equilibrium: Equilibrium) -> Archive:
    """Convert `equilibrium` to an archive that includes the labelled variables of `to_xarray`."""
    labelled_arrays = equilibrium.to_xarray()
    axes = {name: array.dims for name, array in labelled_arrays.items()} | STATE_AXES
    archive = pack_economy(equilibrium.economy_in_effect, labelled_arrays)
    archive.put_fields("", equilibrium, {name: axes.get(name) for name in _ARRAY_FIELDS})
    archive.put_fields("choice_", equilibrium.choice, LocationChoice._fields)
    return archive


def unpack_equilibrium(archive: Archive) -> Equilibrium:
    """Restore the equilibrium that `pack_equilibrium` stored."""
    return unpack_solution(archive, "", unpack_economy(archive))


def pack_solution(archive: Archive, prefix: str, equilibrium: Equilibrium) -> None:
    """Store the arrays of `equilibrium` under `prefix`, without its economy."""
    archive.put_fields(prefix, equilibrium, _ARRAY_FIELDS)
    archive.put_fields(f"{prefix}choice_", equilibrium.choice, LocationChoice._fields)


def unpack_solution(archive: Archive, prefix: str, economy: Economy) -> Equilibrium:
    """Restore the equilibrium of `economy` from the arrays under `prefix`."""
    return Equilibrium(
        economy=economy,
        choice=LocationChoice(**archive.get_fields(f"{prefix}choice_", LocationChoice._fields)),
        **archive.get_fields(prefix, _ARRAY_FIELDS),
    )
