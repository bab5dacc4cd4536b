"""Serialization to JSON and CSV."""

import csv
import json
import math
import os
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING

from spatial_ge.io.atomic import write_atomically
from spatial_ge.io.disk import PathLike
from spatial_ge.io.escaping import escape_formula

if TYPE_CHECKING:
    import pandas as pd


def serialize_json(value: object, indent: int | None = None) -> str:
    """Serialize nested mappings, sequences, arrays and paths as JSON. Raise ValueError for NaN or infinity."""
    return json.dumps(_convert_to_json_types(value, "value"), indent=indent, allow_nan=False)


def _convert_to_json_types(value: object, key_path: str) -> object:
    """Convert `value` recursively to built-in types. `key_path` locates it in error messages."""
    if isinstance(value, Mapping):
        return {
            _convert_to_json_types(key, key_path): _convert_to_json_types(item, f"{key_path}[{key!r}]")
            for key, item in value.items()
        }
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_convert_to_json_types(item, f"{key_path}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{key_path} must be finite to be written as JSON; got {value}.")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_json(path: PathLike, value: object) -> None:
    """Write `value` to `path` atomically, as indented JSON."""
    text = serialize_json(value, indent=2)
    with write_atomically(path) as temporary_path:
        temporary_path.write_text(text + "\n", encoding="utf-8")


def write_csv(path: PathLike, frame: "pd.DataFrame", index: bool = False) -> None:
    """Write `frame` to `path` atomically, as UTF-8 CSV with floats that round-trip.

    Text that a spreadsheet would evaluate as a formula is escaped. With `index`, the index is written as the
    first columns. The bytes are otherwise those of `DataFrame.to_csv`, which takes about five times as long on
    columns of floats.
    """
    table = frame.reset_index(allow_duplicates=True) if index else frame
    header = table.iloc[:0].rename(columns=escape_formula).to_csv(index=False, lineterminator="\n")
    columns = [
        _format_floats(column) if column.dtype == "float64" else _format_cells(column)
        for _, column in (table.items() if len(table) else ())
    ]
    rows = map(",".join, zip(*columns, strict=True))
    with (
        write_atomically(path) as temporary_path,
        temporary_path.open("w", encoding="utf-8", newline="") as file,
    ):
        file.write(header)
        file.writelines((row or '""') + "\n" for row in rows)


def _format_floats(column: "pd.Series") -> list[str]:
    """Format a non-empty float64 column as `repr` does, with "" for NaN."""
    from pydantic_core import to_json

    values = column.to_numpy()
    # pydantic-core produces the same shortest digits as repr, faster. Only its exponent notation differs.
    cells = to_json(values.tolist()).decode()[1:-1].split(",")
    is_positional = ((abs(values) >= 1e-4) & (abs(values) < 1e15)) | (values == 0)
    (indices,) = (~is_positional).nonzero()
    for row_index, value in zip(indices.tolist(), values[indices].tolist(), strict=True):
        cells[row_index] = "" if math.isnan(value) else repr(value)
    return cells


def _format_cells(column: "pd.Series") -> list[str]:
    """Format a column of any other dtype as escaped and quoted CSV cells, with "" for missing values."""
    is_text = column.dtype.kind in "OUS"
    values = map(escape_formula, column.tolist()) if is_text else column.astype(str).tolist()
    missing_mask = column.isna().tolist()
    cells = ["" if is_missing else str(value) for value, is_missing in zip(values, missing_mask, strict=True)]
    if not is_text:
        return cells
    distinct_cells = list(set(cells) - {""})
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append)).writerows(zip(distinct_cells))
    quoted_cells = {cell: line.removesuffix("\r\n") for cell, line in zip(distinct_cells, lines, strict=True)}
    return [quoted_cells.get(cell, "") for cell in cells]
