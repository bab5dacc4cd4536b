"""Reading of the numeric columns that a caller did not request by name."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.io.headers import normalize_column_name
from spatial_ge.io.missing_values import MissingOption, clear_text_codes, get_column_codes
from spatial_ge.io.numbers import ParsedColumn, parse_numeric_columns
from spatial_ge.io.sheets import Sheet
from spatial_ge.io.tables import Table, compose_message

MAX_EXTRA_CELLS = 20_000_000
_SAMPLE_CELL_COUNT = 20
_PANDAS_INDEX_NAME = re.compile(r"Unnamed: \d+|index|__index_level_\d+__")


def read_unrequested_columns(sheet: Sheet, column_indices: Sequence[int]) -> dict[int, np.ndarray]:
    """Return the cells at `column_indices`, or {} if they cannot be read, which is not an error."""
    with contextlib.suppress(InputError):
        return sheet.read_columns(column_indices).columns if column_indices else {}
    return {}


def read_extra_columns(
    sheet: Sheet, table: Table, excluded_names: Iterable[str], decimal: str | None, missing: MissingOption
) -> pd.DataFrame:
    """Parse the numeric columns of `sheet` other than `excluded_names`.

    A column that is mostly text is skipped. A numeric column with an error is skipped with a note in `table`.
    `decimal` and `missing` are as in `parse_numeric_columns`.
    """
    excluded, name_counts = set(map(normalize_column_name, excluded_names)), Counter(sheet.header)
    column_indices = [
        index
        for index, name in enumerate(sheet.header)
        if name and normalize_column_name(name) not in excluded and not _PANDAS_INDEX_NAME.fullmatch(name)
    ]
    if len(column_indices) > (max_columns := MAX_EXTRA_CELLS // len(table.row_labels)):
        table.add_note(f"only its first {max_columns:,} extra columns were looked at, to save memory")

    candidates, decimal_marks = [], set()
    for index, cells in read_unrequested_columns(sheet, column_indices[:max_columns]).items():
        name = sheet.header[index]
        with contextlib.suppress(TypeError):  # Unhashable cells, such as lists.
            codes = get_column_codes(name, name, missing)
            sample = ParsedColumn(clear_text_codes(cells[:_SAMPLE_CELL_COUNT], codes))
            if sample.is_invalid.sum() <= (~sample.is_missing).sum() / 2:
                candidates.append((name, cells))
                decimal_marks |= {sample.decimal_mark} - {None}
    decimal = decimal or (decimal_marks.pop() if len(decimal_marks) == 1 else None)

    columns = {}
    for name, cells in candidates:
        # A separate table collects this column's errors, so that they do not invalidate `table`.
        diagnostics = Table(
            table.name,
            row_labels=table.row_labels,
            headers={name: name},
            separator=table.separator,
            is_workbook=table.is_workbook,
        )
        if name_counts[name] > 1:
            diagnostics.add_error("several columns have this name", "Rename them.", name)
        with contextlib.suppress(TypeError):
            values = parse_numeric_columns(
                {name: cells}, diagnostics, decimal, missing, note_decimal_comma=False
            )[name]
            if diagnostics.errors:
                description = diagnostics.errors[0].describe()
                table.notes.append(compose_message(f"{description} The column was left out.", description))
            elif not np.isnan(values).all():
                columns[name] = values
                table.notes += diagnostics.notes
    table.notes = list(dict.fromkeys(table.notes))
    return pd.DataFrame(columns, pd.RangeIndex(len(table.row_labels)))
