"""Validation and conversion of the arguments that functions in every layer share."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_names

Seed = np.random.Generator | int


def create_generator(rng: Seed) -> np.random.Generator:
    """Create a random number generator from the non-negative seed `rng`. A generator is returned unchanged."""
    if not isinstance(rng, np.random.Generator):
        require_count("seed", rng, 0)
    return np.random.default_rng(rng)


def is_integer(value: object) -> bool:
    """Return whether `value` is a Python or NumPy integer other than a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_finite_number(value: object) -> bool:
    """Return whether `value` is a finite real scalar other than a boolean."""
    array = np.asarray(value)
    return array.dtype.kind in "fiu" and not array.ndim and bool(np.isfinite(array))


def require_count(name: str, value: Any, minimum: int, maximum: int | None = None, reason: str = "") -> None:
    """Raise InputError unless the argument `name` is an integer in [minimum, maximum]. `reason` ends the message."""
    if not is_integer(value) or value < minimum or (maximum is not None and value > maximum):
        bounds = f">= {minimum:,}" if maximum is None else f"from {minimum:,} to {maximum:,}"
        raise InputError(f"{name} must be an integer {bounds}; got {value!r}. {reason}".rstrip())


def require_non_negative(**values: float) -> None:
    """Raise InputError unless each keyword argument is finite and >= 0."""
    for name, value in values.items():
        if not 0 <= value < np.inf:
            raise InputError(f"{name} must be finite and >= 0; got {value!r}.")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise InputError unless the argument `name` is one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {format_names(choices)}; got {value!r}.")


def extract_axis_labels(value: Any) -> list[list[Any] | None]:
    """Return the labels of each axis of a pandas or xarray object, with None for an unlabeled axis.

    The list is empty for any other `value`. The type is tested by attribute, so that xarray is not imported.
    """
    if hasattr(value, "coords"):
        return [list(value.indexes[axis]) if axis in value.indexes else None for axis in value.dims]
    return [list(axis) for axis in value.axes] if hasattr(value, "iloc") else []
