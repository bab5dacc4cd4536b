"""Conversion of an argument that has one number for each neighborhood to an array in the order of the dataset.

The argument may be a scalar, an array, a Series or a mapping by id or name, the path of a file, the name of a column
of the dataset, or `{"formula": text}`. Every entry point accepts the same forms.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.alignment import match_labels
from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_suggestion
from spatial_ge.io.disk import PathLike
from spatial_ge.io.settings import TableFile, is_table_file_mapping, validate_settings
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.policies.formula import FORMULA_VARIABLES, evaluate_formula, list_numeric_columns
from spatial_ge.policies.formula_parser import collapse_whitespace, extract_formula
from spatial_ge.policies.place_files import get_value_column, read_place_file
from spatial_ge.policies.place_names import PlaceLookupError, find_place_indices
from spatial_ge.policies.validation import check_number
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced

type PlaceValues = float | Array | pd.Series | Mapping[str | int, object] | PathLike

_FORMULA_CHARACTERS = frozenset("+*(<>")


class AlignedValues(NamedTuple):
    """The `values`, (N,), in the order of the dataset, and the number of neighborhoods that the argument listed."""

    values: Array
    listed_count: int


def resolve_place_values(
    baseline: Equilibrium,
    values: PlaceValues,
    argument: str,
    *,
    minimum: float = -np.inf,
    mask: Array = True,
) -> Array:
    """Convert `values` to a validated array of shape (N,). It is 0 outside `mask` and where no value is listed.

    Within `mask`, every value must be finite and at least `minimum`. `argument` is the name in error messages.
    """
    if is_scalar(values):
        check_number(argument, values, minimum)
    array = align_place_values(baseline, values, argument).values
    check_place_values(array, mask, argument, baseline.economy.places, minimum)
    return get_array_namespace(array, mask).where(mask, array, 0.0)


@skip_if_traced
def check_place_values(values: Array, mask: Array, argument: str, places: Places, minimum: float) -> None:
    """Raise `InputError` unless `values`, (N,), are finite and at least `minimum` within `mask`."""
    if not (is_invalid := mask & ~(np.isfinite(values) & (values >= minimum))).any():
        return
    location, value = describe_flagged_places(places, "neighborhood", is_invalid), values[is_invalid][0]
    if np.isnan(value):
        raise InputError(f"{argument} is missing or undefined {location}, where the policy applies.")
    bound = f" and >= {minimum:g}" if minimum > -np.inf else ""
    raise InputError(f"{argument} must be finite{bound}; got {value:g} {location}.")


def is_scalar(values: object) -> bool:
    """Return whether `values` is a single value for all neighborhoods, and not one of the forms that vary by place."""
    varies_by_place = isinstance(values, list | tuple | str | os.PathLike) or hasattr(values, "items")
    return not varies_by_place and np.ndim(values) == 0  # type: ignore[arg-type]


def align_place_values(
    baseline: Equilibrium, values: PlaceValues, argument: str, fill_value: float = 0.0
) -> AlignedValues:
    """Convert `values` to shape (N,), with `fill_value` where none is listed. The numbers are not validated."""
    places = baseline.economy.places
    count = len(places.market)
    values = convert_labelled_array(_load_values(baseline, values, argument), count)
    try:
        if not isinstance(values, pd.Series | Mapping):
            xp = get_array_namespace(values)
            return AlignedValues(xp.broadcast_to(xp.asarray(values, dtype=float), (count,)), count)
        series = pd.Series(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument} must have one number for each of the {count:,} neighborhoods: {error}"
        ) from None
    return AlignedValues(align_series(series, places, argument, fill_value), len(series))


def _load_values(baseline: Equilibrium, values: PlaceValues, argument: str) -> PlaceValues:
    """Evaluate a formula, or read a file or a column of the dataset. Any other form is returned unchanged."""
    places = baseline.economy.places
    if (formula := extract_formula(values)) is not None:
        try:
            return evaluate_formula(formula, baseline)
        except InputError as error:
            raise InputError(f"{argument}: {error}") from None
    if is_table_file_mapping(values):
        values = validate_settings(TableFile, dict(values), argument)  # type: ignore[arg-type]
    if isinstance(values, str) and not Path(values).expanduser().is_file():
        return read_numeric_column(places, values, argument)
    if isinstance(values, str | os.PathLike):
        return read_place_file(places, values, get_value_column(argument))
    return values


def read_numeric_column(places: Places, column: str, argument: str) -> np.ndarray:
    """Return `column` of the table of neighborhoods as floats, or raise an `InputError` that names `argument`."""
    if column in (columns := list_numeric_columns(places)):
        return places.neighborhoods[column].to_numpy(float)
    if column in FORMULA_VARIABLES or not _FORMULA_CHARACTERS.isdisjoint(column):
        hint = f" For a formula, use {{ formula = {column!r} }}."
    else:
        hint = format_suggestion(column, columns)
    raise InputError(f"{argument} must name a file or a numeric column of the dataset; got {column!r}.{hint}")


def align_series(series: pd.Series, places: Places, argument: str, fill_value: float) -> np.ndarray:
    """Reorder `series`, indexed by the ids or names of neighborhoods, to the order of the dataset."""
    try:
        match = match_labels(
            series.index.tolist(),
            range(len(places.market)),
            lambda labels, _: find_place_indices(places, "neighborhood", labels),
        )
    except PlaceLookupError as error:
        raise InputError(f"{argument}: {error}") from None
    if match.repeated:
        raise InputError(f"{argument} lists the neighborhood {match.repeated[0]!r} twice.")
    return np.append(series.to_numpy(), fill_value)[match.indices]  # The index -1 selects `fill_value`.


def convert_labelled_array(values: PlaceValues, count: int | None = None) -> PlaceValues:
    """Convert a DataArray over `neighborhood` to a Series, and a Series with the default index to an array.

    The default index runs from 0 to `count` − 1, or to the length of the Series − 1 if `count` is None.
    """
    if hasattr(values, "to_series") and "neighborhood" in getattr(values, "coords", ()):
        values = values.to_series()
    if isinstance(values, pd.Series) and values.index.equals(pd.RangeIndex(count or len(values))):
        return values.to_numpy()
    return values


def describe_source(values: PlaceValues) -> str:
    """Describe the source of `values` in a phrase that follows a noun, such as "in the column child_poverty"."""
    if formula := extract_formula(values):
        return f"from the formula {collapse_whitespace(formula)}"
    if isinstance(values, str):
        return f"in the column {values}"
    return f"in {Path(values).name}" if isinstance(values, os.PathLike) else "listed for each place"
