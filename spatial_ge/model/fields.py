"""The axes, range and role of each array of an economy. Validation, direct effects and storage all read them."""

import enum
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.data.dataset import EDUCATIONS, TYPES
from spatial_ge.errors import InputError
from spatial_ge.model.core.pytrees import EconomyFields
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.model.ranges import (
    CLOSED_UNIT_INTERVAL,
    FINITE,
    HALF_OPEN_UNIT_INTERVAL,
    NON_NEGATIVE,
    OPEN_UNIT_INTERVAL,
    POSITIVE,
    Range,
)
from spatial_ge.solvers.tracing import skip_if_traced

SCHOOL_YEARS = 13.0
PAYERS = ("nation", "state")
FIXED_SIZES = {"payer": 2, "source": 3, "education": 2, "parent_education": 2, "type": 4}
CALIBRATION_ONLY_PARAMETERS = ("theta", "funding_share", "amenity_level")


class Role(enum.Flag):
    """The part that a field plays in the model."""

    SCHOOL_BUDGET = enum.auto()  # a rule for raising or allocating school funding
    SCHOOL_GRANT = enum.auto()  # funding in addition to those rules
    SCHOOL_QUALITY = enum.auto()
    FUNDAMENTAL = enum.auto()
    TRANSFER = enum.auto()  # financed inside the model, and not school funding
    ACCOUNTING = enum.auto()  # in no equation: it converts results into money

    SCHOOL_MONEY = SCHOOL_BUDGET | SCHOOL_GRANT
    SCHOOL = SCHOOL_MONEY | SCHOOL_QUALITY
    UNPAID = FUNDAMENTAL | SCHOOL_QUALITY  # no budget finances a change in it


class Field(NamedTuple):
    """The specification of one array of an economy."""

    axes: tuple[str, ...]
    range: Range
    role: Role


_N, _M, _S = "neighborhood", "market", "state"
FIELDS: Mapping[str, Field] = {
    "productivity": Field((_M,), POSITIVE, Role.FUNDAMENTAL),
    "skill_share": Field(("education", _M), OPEN_UNIT_INTERVAL, Role.FUNDAMENTAL),
    "moving_kernel": Field(("kernel", "origin", "destination"), NON_NEGATIVE, Role.FUNDAMENTAL),
    "amenity": Field(("type", _N), FINITE, Role.FUNDAMENTAL),
    "education_productivity": Field(("education", _N), FINITE, Role.SCHOOL_QUALITY),
    "housing": Field((_N,), POSITIVE, Role.FUNDAMENTAL),
    "housing_elasticity": Field((_N,), NON_NEGATIVE, Role.FUNDAMENTAL),
    "federal_tax": Field((), HALF_OPEN_UNIT_INTERVAL, Role.SCHOOL_BUDGET),
    "state_tax": Field((_S,), HALF_OPEN_UNIT_INTERVAL, Role.SCHOOL_BUDGET),
    "rent_tax": Field((_N,), NON_NEGATIVE, Role.SCHOOL_BUDGET),
    "federal_weight": Field((_N,), NON_NEGATIVE, Role.SCHOOL_BUDGET),
    "state_weight": Field((_N,), NON_NEGATIVE, Role.SCHOOL_BUDGET),
    "subsidy": Field(("type", _N), FINITE, Role.TRANSFER),
    "federal_grant": Field((), NON_NEGATIVE, Role.SCHOOL_BUDGET),
    "grant_weight": Field((_N,), NON_NEGATIVE, Role.SCHOOL_BUDGET),
    "state_grant": Field((_S,), NON_NEGATIVE, Role.SCHOOL_BUDGET),
    "pupils_per_child": Field((_N,), POSITIVE, Role.FUNDAMENTAL),
    "pupil_grant": Field(("payer", _N), FINITE, Role.SCHOOL_GRANT),
    "funding_floor": Field(("payer", _N), NON_NEGATIVE, Role.SCHOOL_GRANT),
    "building_cost": Field((_N,), FINITE, Role.TRANSFER),
    "replaced_federal_tax": Field((), FINITE, Role.ACCOUNTING),
    "replaced_state_tax": Field((_S,), FINITE, Role.ACCOUNTING),
    "replaced_rent_tax": Field((_N,), FINITE, Role.ACCOUNTING),
    "unused_tax_relief": Field((_N,), NON_NEGATIVE, Role.ACCOUNTING),
    "priced_housing": Field((_N,), FINITE, Role.ACCOUNTING),
    "local_ownership": Field((), CLOSED_UNIT_INTERVAL, Role.TRANSFER),
    "money_unit": Field((), POSITIVE, Role.ACCOUNTING),
    "pupil_unit": Field((), POSITIVE, Role.ACCOUNTING),
    "school_years": Field((), POSITIVE, Role.ACCOUNTING),
}


def list_fields(role: Role) -> list[str]:
    """List the names of the fields that have any of the flags in `role`."""
    return [name for name, field in FIELDS.items() if field.role & role]


def get_axis_labels(axis: str, places: Places) -> Sequence[str]:
    """Return the ids or names along one of a field's axes."""
    kind = _M if axis in ("origin", "destination") else axis
    fixed_labels = {"education": EDUCATIONS, "type": TYPES, "kernel": TYPES, "payer": PAYERS}
    return fixed_labels.get(kind.removeprefix("parent_")) or places.get_labels(kind)[kind].tolist()


def create_zeros(name: str, places: Places) -> np.ndarray:
    """Return zeros in the shape of the field `name`."""
    sizes = {_N: len(places.neighborhoods), _M: len(places.markets), _S: len(places.states)} | FIXED_SIZES
    return np.zeros([sizes[axis] for axis in FIELDS[name].axes])


def find_changed_fields(
    before: EconomyFields, after: EconomyFields, role: Role = ~Role.ACCOUNTING
) -> dict[str, np.ndarray]:
    """Flag the entries in which two economies differ by more than rounding, for each field of `role` that has any."""
    changed = {}
    for name in list_fields(role):
        old, new = getattr(before, name), getattr(after, name)
        if old is not new and not np.array_equal(old, new):
            changed[name] = ~np.isclose(old, new, rtol=1e-13, atol=0)
    return {name: flags for name, flags in changed.items() if flags.any()}


def find_changed_parameters(before: EconomyFields, after: EconomyFields) -> list[str]:
    """List the parameters of the equilibrium equations in which two economies differ."""
    old, new = vars(before.parameters), vars(after.parameters)
    names = (name for name in old if name not in CALIBRATION_ONLY_PARAMETERS)
    return [name for name in names if not np.allclose(old[name], new[name], rtol=1e-13, atol=0)]


def flag_affected_neighborhoods(name: str, flags: np.ndarray, places: Places) -> np.ndarray:
    """Flag the neighborhoods, (N,), to which the flagged entries of the field `name` belong."""
    axes = FIELDS[name].axes
    if not axes:
        return np.full(len(places.market), bool(flags))
    by_place = np.asarray(flags.reshape(-1, flags.shape[-1]).any(0))
    return by_place if axes[-1] == _N else by_place[places.state if axes[-1] == _S else places.market]


@skip_if_traced
def check_field(name: str, value: Array, places: Places) -> None:
    """Raise `InputError` if `value` is not admissible for the field `name`."""
    field, value = FIELDS[name], np.asarray(value)
    is_invalid = ~field.range.contains(value)
    if is_invalid.any():
        location = f" {describe_flagged_places(places, field.axes[-1], is_invalid)}" if field.axes else ""
        raise InputError(
            f"{name} must be {field.range.description}; got {value[is_invalid].flat[0]:.4g}{location}."
        )
    if name == "skill_share" and (error := np.abs(value.sum(0) - 1).max()) > 1e-9:
        raise InputError(
            f"skill_share must sum to 1 over education in every market; a sum is off by {error:.3g}."
        )
    if name in ("federal_weight", "grant_weight") and not value.any():
        raise InputError(f"{name} must be positive in at least one neighborhood; got 0 in all.")
    if name == "state_weight" and (has_no_weight := np.bincount(places.state, value) == 0).any():
        location = describe_flagged_places(places, "state", has_no_weight)
        raise InputError(
            f"state_weight must be positive somewhere in every state; got 0 throughout, {location}."
        )
