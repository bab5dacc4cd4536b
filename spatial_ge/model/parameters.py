"""The published values of the structural parameters, and their validation."""

from collections.abc import Mapping

import numpy as np

from spatial_ge.alignment import align_to_labels
from spatial_ge.array_types import Array
from spatial_ge.data.dataset import EDUCATIONS, TYPES
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_suggestion
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.model.ranges import FINITE, HALF_OPEN_UNIT_INTERVAL, OPEN_UNIT_INTERVAL, POSITIVE, Range
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced

PUBLISHED_PARAMETERS: Mapping[str, float | tuple[float, ...]] = {
    "sigma_n": 0.25,
    "sigma_e": 0.32,
    "beta": 0.23,
    "theta": 0.9,
    "rho": 1.43,
    "gamma": (0.8, 0.49),
    "alpha": (0.34, 0.38, 0.33, 0.36),
    "phi": (0.56, 0.63),
    "zeta": (0.0, 0.0),
    "funding_share": 0.06,
    "amenity_level": 0.0,
}

PARAMETER_RANGES: Mapping[str, Range] = dict.fromkeys(PUBLISHED_PARAMETERS, FINITE) | {
    "sigma_n": POSITIVE,
    "sigma_e": POSITIVE,
    "beta": HALF_OPEN_UNIT_INTERVAL,
    "rho": POSITIVE,
    "alpha": OPEN_UNIT_INTERVAL,
    "phi": OPEN_UNIT_INTERVAL,
    "funding_share": OPEN_UNIT_INTERVAL,
}


def create_parameters(overrides: Mapping[str, Array] | None = None) -> Parameters:
    """Create validated parameters from the published values and `overrides`."""
    values = {**PUBLISHED_PARAMETERS, **(overrides or {})}
    return Parameters(**{name: coerce_parameter(name, value) for name, value in values.items()})


def coerce_parameter(name: str, value: Array) -> Array:
    """Convert `value` to a floating array of the shape of the parameter `name`, or raise `InputError`."""
    if name not in PUBLISHED_PARAMETERS:
        hint = (
            format_suggestion(name, PUBLISHED_PARAMETERS, 1)
            or f" The parameters are {', '.join(PUBLISHED_PARAMETERS)}."
        )
        raise InputError(f"There is no parameter {name!r}.{hint}")
    shape = np.shape(PUBLISHED_PARAMETERS[name])
    value = align_to_labels(value, name, [TYPES if size == len(TYPES) else EDUCATIONS for size in shape])
    try:
        array = get_array_namespace(value).array(value)
    except ValueError:  # a ragged list
        array = np.array(None)
    if array.shape != shape or array.dtype.kind not in "fiu":
        expected = f"a list of {shape[0]} numbers" if shape else "a number"
        raise InputError(f"The parameter {name} must be {expected}; got {value!r}.")
    _check_parameter_range(name, array)
    return array.astype(float)


@skip_if_traced
def _check_parameter_range(name: str, value: Array) -> None:
    if not PARAMETER_RANGES[name].contains(value).all():
        raise InputError(
            f"The parameter {name} must be {PARAMETER_RANGES[name].description}; got {value.tolist()}."
        )
