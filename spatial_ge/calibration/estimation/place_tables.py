"""Reading of the auxiliary tables of an estimation, and their alignment with a dataset's places."""

import hashlib
import os
from collections.abc import Collection, Iterable, Mapping
from typing import cast

import numpy as np
import pandas as pd

from spatial_ge.alignment import convert_to_pandas
from spatial_ge.calibration.options import ColumnSelection
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.estimators.results import emit_warnings
from spatial_ge.estimators.sample import Names, convert_to_names
from spatial_ge.estimators.terms import append_dummies
from spatial_ge.formatting import format_count
from spatial_ge.io.disk import compute_checksum, require_readable_file
from spatial_ge.io.ids import match_ids
from spatial_ge.io.reader import read_column_names, read_table
from spatial_ge.io.settings import TableFile, is_table_file_mapping, validate_settings
from spatial_ge.io.tables import Source, Table, raise_table_errors
from spatial_ge.model.places import Places

type TableInput = Source | ColumnSelection | Mapping[str, object]

_ID_COLUMNS = ("neighborhood", "market", "state", "name")
_OPTION_SYNTAX = (
    'Give the table with its options, as in { file = "...", decimal = "." }; for a panel, from Python.'
)


def convert_table_input(source: TableInput, argument: str) -> TableInput:
    """Convert a data frame of any library to pandas, and return a path or a file with options unchanged.

    `argument` is the parameter's name in the error for any other type.
    """
    if isinstance(source, str | os.PathLike | Mapping | ColumnSelection):
        return source
    try:
        return convert_to_pandas(source, argument)
    except InputError:
        raise InputError(
            f"{argument} must be a DataFrame or the path of a file; got {type(source).__name__}."
        ) from None


def _validate_options(source: TableInput) -> Source | ColumnSelection:
    """Validate a mapping such as { file = "areas.csv", decimal = "," }, and return other sources unchanged."""
    return validate_settings(ColumnSelection, source, "The table") if isinstance(source, Mapping) else source


def compute_table_fingerprint(source: TableInput) -> tuple[str, list[object]]:
    """Return the checksum of `source`, and a list of its selected columns followed by its reading options."""
    source = _validate_options(source)
    if isinstance(source, pd.DataFrame):
        row_hashes = pd.util.hash_pandas_object(source, index=False).to_numpy().tobytes()
        return hashlib.sha256(repr(list(source)).encode() + row_hashes).hexdigest(), []
    settings: list[object] = []
    if isinstance(source, ColumnSelection):
        options = source.model_dump(mode="json", exclude={"file"}, exclude_none=True)
        columns = options.pop("columns")
        selected = map(list, columns.items()) if isinstance(columns, dict) else columns
        source, settings = source.file, [*selected, *map(list, options.items())]
    return compute_checksum(require_readable_file(source)), settings


def _normalize_header(header: object) -> str:
    return str(header).strip().lower()


def select_regressors(source: TableInput, columns: Names, *reserved: str) -> tuple[Source, list[str]]:
    """Return the table to read and the names of its regressors.

    The regressors are the columns that `source` selects, or else `columns`, or else all but the ids and the
    `reserved` columns. The categorical columns of a DataFrame are expanded into dummies.
    """
    source, excluded = _validate_options(source), [*_ID_COLUMNS, *reserved]
    if isinstance(source, ColumnSelection):
        columns = [name for name in source.columns if name not in excluded] or columns
        renames = source.columns if isinstance(source.columns, dict) else {}
        excluded += [header for headers in renames.values() for header in convert_to_names(headers)]
        source = TableFile(file=source.file, columns=renames, **source.to_keywords())
    headers = read_column_names(source, expected=excluded)
    excluded_headers = set(map(_normalize_header, excluded))
    names = convert_to_names(columns) or [
        name for name in headers if _normalize_header(name) not in excluded_headers
    ]
    if not isinstance(source, pd.DataFrame):
        return source, names
    categorical = {_normalize_header(name): name for name in source.select_dtypes("category")}
    return append_dummies(source, [categorical.get(_normalize_header(name), name) for name in names])


def read_keyed_table(
    source: TableInput,
    label: str,
    id_columns: list[str],
    numeric_columns: list[str],
    optional: Collection[str] = (),
) -> Table:
    """Read a table, and raise InputError if a column is absent or an id is empty. `label` names a DataFrame."""
    if is_table_file_mapping(source):
        source = validate_settings(TableFile, cast(Mapping[str, object], source), label)
    table = read_table(
        cast(Source, source),
        _OPTION_SYNTAX,
        text=id_columns,
        numbers=numeric_columns,
        optional=optional,
        label=label if isinstance(source, pd.DataFrame) else None,
    )
    for column in id_columns:
        table.add_row_error(
            table.frame[column].isna(), column, "the id is empty", "Fill it in, or delete the row."
        )
    raise_table_errors(table.errors)
    emit_warnings(table.notes)
    return table


def find_place_indices(table: Table, column: str, ids: pd.Series, warn_if_unknown: bool = True) -> np.ndarray:
    """Find the index in `ids` of each value of `column`, or -1. Raise InputError if no value matches."""
    table.pad_ids(column, ids)
    indices = match_ids(table.frame[column], ids)
    unknown_ids = table.frame[column][indices < 0].unique()
    if (indices < 0).all():
        raise InputError(
            f"{table.format_location(0, column)}: neither {unknown_ids[0]!r} nor any other id is in the dataset, "
            f"whose ids look like {ids.iloc[0]!r}."
        )
    if len(unknown_ids) and warn_if_unknown:
        emit_warning(
            f"{table.name}, column {column!r}: dropped {format_count(len(unknown_ids), 'id')} not in the dataset, "
            f"such as {unknown_ids[0]!r}."
        )
    return indices


def require_unique_keys(table: Table, column: str, *keys: np.ndarray) -> None:
    """Raise InputError, naming `column`, if two rows have the same `keys`. Rows with a negative key are ignored."""
    key_table = pd.DataFrame(dict(enumerate(keys)))
    is_duplicate = key_table.duplicated() & (key_table >= 0).all(axis=1)
    table.add_row_error(is_duplicate, column, "the id is listed twice", "Keep one row.", table.frame[column])
    raise_table_errors(table.errors)


def require_non_negative_columns(table: Table, columns: Iterable[str]) -> None:
    """Raise InputError if any of `columns` has a negative value, or if `table` has other recorded errors."""
    for column in columns:
        values = table.frame[column]
        table.add_row_error(
            values < 0, column, "the value is negative", "Correct it, or leave the cell empty.", values
        )
    raise_table_errors(table.errors)


def read_neighborhood_columns(
    source: TableInput, places: Places, label: str, columns: Names = None
) -> pd.DataFrame:
    """Read numeric `columns`, by default all, from a table that is keyed by `neighborhood` or by `market`.

    The result has a row for each neighborhood of `places`, in order, with NaN where the table has no value.
    """
    source, names = select_regressors(convert_table_input(source, label), columns)
    headers = [_normalize_header(name) for name in read_column_names(source, expected=[*_ID_COLUMNS, *names])]
    headers += list(source.columns) if isinstance(source, TableFile) else []
    key = "market" if "market" in headers and "neighborhood" not in headers else "neighborhood"
    table = read_keyed_table(source, label, [key], names)
    if not names:
        raise InputError(f"{table.label} must have at least one numeric column besides {key!r}.")
    ids = (places.markets if key == "market" else places.neighborhoods)[key]
    indices = find_place_indices(table, key, ids)
    require_unique_keys(table, key, indices)
    order = places.market if key == "market" else np.arange(len(ids))
    return table.frame[names].set_axis(indices)[indices >= 0].reindex(order).reset_index(drop=True)


def require_unreserved_names(columns: Iterable[str], reserved: Iterable[str], argument: str) -> None:
    """Raise InputError if one of the `columns` of the table `argument` has a name in `reserved`."""
    if conflicts := sorted(set(columns) & set(reserved)):
        raise InputError(
            f"{argument}: rename the column {conflicts[0]!r}, because the regression reserves that name."
        )
