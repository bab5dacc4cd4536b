"""Reading of the files that list neighborhoods, alone or with one number for each."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError, emit_warning
from spatial_ge.io.disk import PathLike
from spatial_ge.io.ids import match_ids
from spatial_ge.io.reader import COMPOSITE_ID_HINT, append_option_syntax, read_table
from spatial_ge.io.tables import Table, raise_table_errors
from spatial_ge.model.places import Places
from spatial_ge.policies.place_names import PlaceLookupError, find_place_indices

# `read_place_file` with its first argument bound.
type PlaceFileReader = Callable[[PathLike, str | None], pd.Series]

_ID_COLUMN = "neighborhood"
_MONEY_COLUMNS = ("amount", "floor", "unit_cost")
_TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".dta", ".parquet"),
    *(".gz", ".bz2", ".xz", ".zip"),
)


def has_table_suffix(text: str) -> bool:
    """Return whether `text` ends in the suffix of a table format or a compression format."""
    return text.lower().endswith(_TABLE_SUFFIXES)


def get_value_column(argument: str) -> str | None:
    """Return the column that holds the numbers in a file for `argument`, or None for `where`, which has only ids."""
    return None if argument == "where" else argument.removesuffix("s")


def read_place_file(places: Places, path: PathLike, column: str | None) -> pd.Series:
    """Read the columns `neighborhood` and `column` of the table at `path`, as a Series indexed by the dataset's ids.

    If `column` is None, the value is True for each neighborhood that the file lists.
    """
    option_syntax = (
        "Options go beside the file's name, as in "
        f'{{ file = "{Path(path).name}", columns = {{ neighborhood = "id" }} }}.'
    )
    table = read_table(
        path, option_syntax, text=[_ID_COLUMN], numbers=[column] if column else [], allows_missing=False
    )
    table.pad_ids(_ID_COLUMN, places.index)
    if column:
        table.drop_empty_rows()
    is_id_missing = table.frame[_ID_COLUMN].isna()
    table.add_row_error(is_id_missing, _ID_COLUMN, "the id is missing", "Fill it in, or delete the row.")
    if column:
        _validate_value_column(table, column)
    raise_table_errors(table.errors)
    indices = _find_row_indices(table, places, option_syntax)
    if table.notes:
        emit_warning("\n".join(table.notes))
    return pd.Series(table.frame[column].to_numpy() if column else True, places.index[indices])


def _validate_value_column(table: Table, column: str) -> None:
    """Record in `table` an error for the rows in which `column` is missing or out of its range."""
    values = table.frame[column]
    hint = " ".join(["Write a number, or delete the row.", *table.notes])
    table.add_row_error(values.isna(), column, "the number is missing", hint)
    if column == "weight":
        table.add_row_error(values < 0, column, "weight must be >= 0", "Correct the value.", values)
    if column == "increase":
        table.add_row_error(values <= -1, column, "increase must be > -1", "Correct the value.", values)
    if column in _MONEY_COLUMNS and column in table.percentage_columns:
        hint = 'For a share of funding, use a formula: { formula = "0.125 * funding_per_pupil" }.'
        if values.any():
            table.add_row_error(values != 0, column, f"{column} must be money; got percentages", hint)


def _find_row_indices(table: Table, places: Places, option_syntax: str) -> np.ndarray:
    """Find the index of each row's neighborhood. An `InputError` names the row of an unknown or repeated one."""
    ids = table.frame[_ID_COLUMN]
    try:
        indices = find_place_indices(places, "neighborhood", ids)
    except PlaceLookupError as error:
        has_known_id = (match_ids(ids, places.index) >= 0).any()
        hint = "" if has_known_id else f" {append_option_syntax(COMPOSITE_ID_HINT, option_syntax)}"
        raise InputError(f"{table.format_location(error.label_index, _ID_COLUMN)}: {error}{hint}") from None
    is_repeated = pd.Index(indices).duplicated()
    table.add_row_error(is_repeated, _ID_COLUMN, "the neighborhood is listed twice", "Keep one row.")
    raise_table_errors(table.errors)
    return indices
