"""Conversion of a DataFrame to rows of text cells, which the HTML and LaTeX tables share."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.formatting import format_headcount, format_number, suppress_noise

# One format specification, such as "+.2f", for all columns, or a mapping from column labels to specifications.
type ColumnFormats = str | Mapping[str, str] | None

TEXT_FORMAT = "s"  # for numbers that are already formatted as text, and are aligned as numbers
CHANGE_FORMAT = "change"  # for signed changes in percent or points, with at least two significant digits
HEADCOUNT_FORMAT = "headcount"  # for signed changes in numbers of people

_MISSING_TEXT = "–"
_HYPHEN_MINUS = re.compile(r"(?<![^\s(])-(?=\W?\d)")
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


class TableLayout(NamedTuple):
    """The text cells of a table."""

    header: list[
        list[tuple[str, int]]
    ]  # for each level of the columns, the (label, column span) of each cell
    is_numeric: list[bool]  # for each column
    rows: list[tuple[str | None, tuple[str, ...]]]  # (heading of the group that starts at this row, cells)


def replace_control_characters(text: object) -> str:
    """Return `str(text)` with a space for each character that is invalid in HTML, XML or LaTeX."""
    return _CONTROL_CHARACTERS.sub(" ", str(text))


def replace_hyphen_minus(text: str) -> str:
    """Replace the hyphen of each negative number in `text` by the minus sign U+2212."""
    return _HYPHEN_MINUS.sub("−", text)


def format_cell_number(value: float, format_spec: str) -> str:
    """Format `value` with the minus sign U+2212, and without a sign if it rounds to zero. NaN becomes a dash."""
    if not math.isfinite(value):
        return _MISSING_TEXT if math.isnan(value) else "∞" if value > 0 else "−∞"
    if format_spec in (CHANGE_FORMAT, HEADCOUNT_FORMAT):
        format_change = format_number if format_spec == CHANGE_FORMAT else format_headcount
        return format_change(suppress_noise(value), signed=True).replace("-", "−")
    text = format(value, format_spec)
    return text.replace("-", "−") if text.strip("+-0.,%") else text.lstrip("+-")


def compute_table_layout(frame: pd.DataFrame, formats: ColumnFormats = None) -> TableLayout:
    """Format the cells of `frame`.

    The last level of the index becomes the first column, and the outer levels become headings of groups of rows.
    An unnamed integer index is omitted.
    """
    columns, is_numeric = [], []
    for name, column in frame.items():
        column = column.infer_objects()
        format_spec = formats.get(str(name)) if isinstance(formats, Mapping) else formats
        has_numbers = column.dtype.kind in "fiu"
        is_numeric.append(has_numbers or format_spec == TEXT_FORMAT)
        cells = (
            _format_numbers(column, format_spec) if has_numbers else list(map(_format_cell, column.tolist()))
        )
        columns.append(list(map(replace_hyphen_minus, cells)) if format_spec == TEXT_FORMAT else cells)
    header = _compute_header(frame.columns)

    index = frame.index
    if index.nlevels > 1 or index.name is not None or index.dtype.kind != "i":
        columns.insert(0, [_format_cell(label) for label in index.get_level_values(-1).tolist()])
        is_numeric.insert(0, False)
        for level in header:
            level.insert(0, (_format_cell(index.names[-1] or "") if level is header[-1] else "", 1))
    groups = [key[:-1] for key in index] if index.nlevels > 1 else [()] * len(index)
    headings = [
        ", ".join(map(_format_cell, group)) if group != previous_group else None
        for previous_group, group in itertools.pairwise([(), *groups])
    ]
    return TableLayout(header, is_numeric, list(zip(headings, zip(*columns, strict=True), strict=False)))


def _compute_header(columns: pd.Index) -> list[list[tuple[str, int]]]:
    """Return the header cells by level. Adjacent columns with equal outer labels share one cell."""
    keys = [key if isinstance(key, tuple) else (key,) for key in columns]
    outer_levels = [
        [
            (_format_cell(prefix[-1]), len(list(group)))
            for prefix, group in itertools.groupby(key[: level + 1] for key in keys)
        ]
        for level in range(columns.nlevels - 1)
    ]
    return [*outer_levels, [(_format_cell(key[-1]), 1) for key in keys]]


def _format_numbers(column: pd.Series, format_spec: str | None) -> list[str]:
    """Format a numeric `column`. If `format_spec` is None, its largest magnitude determines the format."""
    values = column.to_numpy(float, na_value=np.nan)
    if format_spec is None:
        magnitudes = np.abs(values[np.isfinite(values)])
        maximum = magnitudes.max(initial=0)
        if (magnitudes == magnitudes.round()).all():
            format_spec = ",.0f"
        else:
            format_spec = ".2e" if maximum < 1e-3 else ",.4f" if maximum < 0.1 else ",.3f"
    return [format_cell_number(value, format_spec) for value in values.tolist()]


def _format_cell(value: object) -> str:
    """Format a label, or a cell of a non-numeric column."""
    if isinstance(value, str):
        return replace_control_characters(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value is pd.NA:
        return _MISSING_TEXT
    return (
        format_cell_number(value, ",.6g") if isinstance(value, float) else replace_control_characters(value)
    )
