"""Parsing of numeric columns, including the inference of their decimal mark."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from spatial_ge.io.cells import Notation, ParsedCell, parse_cell
from spatial_ge.io.missing_values import (
    CENSUS_SENTINELS,
    MissingOption,
    clear_inferred_codes,
    clear_numeric_codes,
    clear_text_codes,
    get_column_codes,
)
from spatial_ge.io.tables import OptionHint, Table, format_row_numbers

STRING_DTYPE = np.dtypes.StringDType()
# The Department for Education's symbols: not applicable, confidential, low reliability, and rounds to zero.
_STATISTICAL_SYMBOLS = {"z", "c", "u", "low"}
_DECIMAL_POINT_CURRENCIES = {"$", "US$", "£"}
_INVALID_CELL_HINT = OptionHint(
    "Replace it with a finite number. If this column may have missing values, you can also leave the cell empty "
    "or list it under missing."
)


def parse_numeric_columns(
    raw_columns: Mapping[str, np.ndarray],
    table: Table,
    decimal: str | None,
    missing: MissingOption,
    *,
    literal_columns: Collection[str] = (),
    note_decimal_comma: bool = True,
) -> dict[str, np.ndarray]:
    """Parse `raw_columns` as float64 arrays with NaN for missing values, and record notes and errors in `table`.

    Args:
        raw_columns: The unparsed cells, by canonical column name.
        table: The table that the columns belong to. Its `decimal` is set if the cells determine it.
        decimal: The decimal mark to use if the cells do not determine it.
        missing: The missing-value codes. They are inferred for a column that has none.
        literal_columns: The columns in which no codes are inferred.
        note_decimal_comma: Whether to record a note if the cells have decimal commas.
    """
    codes = {name: get_column_codes(name, table.headers[name], missing) for name in raw_columns}
    raw_columns = {name: clear_text_codes(cells, codes[name]) for name, cells in raw_columns.items()}
    columns = None if table.separator == ";" or decimal == "," else _parse_float_literals(raw_columns)
    if columns is None:
        parsed_columns = {name: ParsedColumn(cells) for name, cells in raw_columns.items()}
        decimal_marks = {column.decimal_mark for column in parsed_columns.values()} - {None}
        if len(decimal_marks) == 1:
            table.decimal = decimal_marks.pop()
        if table.decimal == "," and note_decimal_comma:
            table.add_note("numbers have decimal commas")
        columns = {
            name: column.resolve_values(table, name, table.decimal or decimal)
            for name, column in parsed_columns.items()
        }
    elif any(((values != 0) & (np.abs(values) < 1)).any() for values in columns.values()):
        table.decimal = "."  # 0.39 determines the decimal mark, whereas 1.234 does not.

    for name, values in columns.items():
        if codes[name] is not None or name in literal_columns:
            clear_numeric_codes(values, codes[name] or ())
        else:
            clear_inferred_codes(values, table, name)
    return columns


def _parse_float_literals(raw_columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray] | None:
    """Convert the columns with NumPy if every cell is a finite float literal or is blank; otherwise return None."""
    columns = {}
    for name, cells in raw_columns.items():
        if cells.dtype == STRING_DTYPE:
            if (np.strings.find(cells, "_") >= 0).any():  # float("1_0") is 10.
                return None
            is_blank = (cells == "") | (cells == "NA")
            try:
                values = (np.where(is_blank, "nan", cells) if is_blank.any() else cells).astype(np.float64)
            except ValueError:
                return None
        elif cells.dtype.kind in "biuf":
            values = cells.astype(np.float64)
        else:
            return None
        if np.isinf(values).any() or np.isin(values, CENSUS_SENTINELS).any():
            return None
        columns[name] = values
    return columns


def _parse_value_cell(cell: object) -> ParsedCell:
    """Parse a cell of a numeric column, in which a statistical symbol is a missing value.

    `parse_cell` does not treat these symbols as missing, because it also classifies rows, where "low" is a label.
    """
    if isinstance(cell, str) and cell.strip().lower() in _STATISTICAL_SYMBOLS:
        return ParsedCell(is_missing=True)
    return parse_cell(cell)


def _has_locale_formatting(table: Table) -> bool:
    """Return whether a point in a text cell may separate thousands, as in semicolon files and workbooks."""
    return table.separator == ";" or table.is_workbook


class ParsedColumn:
    """A column parsed both with a decimal point and with a decimal comma.

    Attributes:
        cells: The unparsed cells.
        point_values: The values with a decimal point, and NaN where a cell is invalid with it.
        comma_values: The same with a decimal comma.
        is_missing: A mask of the missing values.
        is_invalid: A mask of the cells that are neither missing nor valid with either mark.
        units: The currency symbols and percent signs that occur.
        notation_masks: For each `Notation`, a mask of the cells that use it.
        decimal_mark: The mark with which more cells are valid, or None if no cell distinguishes the two.
    """

    def __init__(self, cells: np.ndarray) -> None:
        indices, unique_cells = pd.factorize(cells.astype(object))
        # The index of a null cell is -1, which selects the last entry.
        parsed_cells = [*map(_parse_value_cell, unique_cells.tolist()), ParsedCell(is_missing=True)]
        point_values, comma_values, is_missing, units, notations = zip(*parsed_cells, strict=True)
        values = np.array([point_values, comma_values])
        is_sentinel = np.isin(values, CENSUS_SENTINELS).any(axis=0)
        values[np.isinf(values) | is_sentinel] = np.nan
        cell_notations = np.array(notations, object)
        cell_notations[is_sentinel] = Notation.CENSORED

        self.cells = cells
        self.point_values, self.comma_values = values[0, indices], values[1, indices]
        self.is_missing = (is_sentinel | is_missing)[indices]
        self.units = set(units) - {""}
        self.notation_masks = {notation: (cell_notations == notation)[indices] for notation in Notation}
        is_point_nan, is_comma_nan = np.isnan(self.point_values), np.isnan(self.comma_values)
        self.is_invalid = is_point_nan & is_comma_nan & ~self.is_missing
        self.decimal_mark = None
        if (is_point_nan != is_comma_nan).any():
            self.decimal_mark = "." if is_comma_nan.sum() >= is_point_nan.sum() else ","

    def resolve_values(self, table: Table, name: str, default_mark: str | None) -> np.ndarray:
        """Return the values under the column's own decimal mark, or else under `default_mark`.

        Invalid and ambiguous cells are NaN, and are recorded in `table` as errors of the column `name`.
        """
        cells = self.cells
        is_ambiguous = np.abs(self.point_values - self.comma_values) > 0  # Such as 1,234.
        mark = self.decimal_mark or default_mark or self._assume_decimal_mark(table, is_ambiguous)
        values, mark_name = (self.comma_values, "comma") if mark == "," else (self.point_values, "point")
        hint = _INVALID_CELL_HINT if table.allows_missing else "Replace it with a finite number."
        table.add_row_error(self.is_invalid, name, "not a finite number", hint, cells)
        if mark is None:
            message = (
                "the mark could separate thousands or decimals, and nothing else in the table tells which"
            )
            hint = OptionHint('Save the numbers without thousands separators, or set decimal = "." or ",".')
            table.add_row_error(is_ambiguous, name, message, hint, cells)
            values = np.where(is_ambiguous, np.nan, values)
        else:
            has_other_mark = np.isnan(values) & ~self.is_missing & ~self.is_invalid
            message = f"the rest of the column has a decimal {mark_name}"
            table.add_row_error(has_other_mark, name, message, "Write all its numbers the same way.", cells)
            is_mark_external = _has_locale_formatting(table) and not (self.decimal_mark or table.decimal)
            if (needs_note := is_ambiguous & (is_mark_external | (np.abs(values) >= 1000))).any():
                example = f"{cells[needs_note][0].strip()} is {values[needs_note][0]:g}"
                table.add_note(f"{example}, as the decimal mark is a {mark_name}", name)
        self._report_notations(table, name)
        self._report_units(table, name)
        table.unparsed_masks[name] = np.isnan(values) & ~self.is_missing
        return values

    def _assume_decimal_mark(self, table: Table, is_ambiguous: np.ndarray) -> str | None:
        """Return "." if convention implies it for the cells where `is_ambiguous` is true, and otherwise None."""
        has_comma = ["," in cell for cell in self.cells[is_ambiguous]]
        if not _has_locale_formatting(table) and not any(has_comma):
            return "."
        if self.units & _DECIMAL_POINT_CURRENCIES and all(has_comma):  # $1,234 is 1234.
            return "."
        return None

    def _report_notations(self, table: Table, name: str) -> None:
        """Record a note for each `Notation` in the column, and an error for ambiguous trailing minus signs."""
        for notation, notation_mask in self.notation_masks.items():
            if (mask := notation_mask & ~self.is_invalid).any():
                example = str(self.cells[mask][0]).strip()
                table.add_note(
                    f"{notation.value}, such as {example!r} {format_row_numbers(table.row_labels[mask])}",
                    name,
                )
        # A column has at most one bottom code. Several distinct values are more likely negative numbers.
        censored_indices = np.flatnonzero(self.notation_masks[Notation.CENSORED])
        censored_texts = {index: str(self.cells[index]).strip() for index in censored_indices}
        bottom_codes = {
            index: text for index, text in censored_texts.items() if text.endswith(("-", "−", "–"))
        }
        if len(set(bottom_codes.values())) > 1:
            mask = np.isin(np.arange(len(self.cells)), list(bottom_codes))
            message = 'a minus after a number may mean "or less", or a negative number'
            table.add_row_error(
                mask, name, message, "Put the minus in front, or leave the cell empty.", self.cells
            )

    def _report_units(self, table: Table, name: str) -> None:
        """Record an error if the column mixes units, and record whether it holds percentages."""
        if len(self.units) > 1:
            message = f"it mixes the units {' and '.join(sorted(self.units))}"
            table.add_error(message, "Convert them to one.", table.headers[name])
        if "%" in self.units:
            table.percentage_columns.add(name)
