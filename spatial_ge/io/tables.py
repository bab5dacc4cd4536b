"""The result of reading a table: its values, its row numbers, and the notes and errors to report."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list
from spatial_ge.io.disk import PathLike
from spatial_ge.io.ids import normalize_id

Source = PathLike | pd.DataFrame
type Values = Sequence[object] | np.ndarray

_MAX_LISTED_ROWS = 5
_MAX_VALUE_LENGTH = 40


class OptionHint(str):
    """A message that recommends a reading option, such as `decimal` or `sheet`.

    Each entry point takes these options in its own syntax, which it appends to messages of this type.
    """

    def __str__(self) -> Self:
        """Preserve the type through `str(error)`."""
        return self


def compose_message(text: str, *parts: str) -> str:
    """Return `text`, as an `OptionHint` if one of the `parts` that it was built from is one."""
    return OptionHint(text) if any(isinstance(part, OptionHint) for part in parts) else text


@dataclass(frozen=True)
class TableError:
    """One validation error in one column, with all the rows in which it occurs.

    Attributes:
        source: The name of the table, or "" if `message` is complete.
        message: What is invalid.
        hint: How to correct it.
        column: The name of the column in the source.
        rows: The line numbers of a file, or the index labels of a DataFrame.
        values: The value to display for each of `rows`.
    """

    source: str
    message: str
    hint: str
    column: str | None = None
    rows: Values = ()
    values: Values = ()

    @classmethod
    def from_message(cls, message: str) -> Self:
        """Wrap a `message` that already includes its location and its hint."""
        return cls("", message, "")

    def describe(self, max_rows: int = _MAX_LISTED_ROWS) -> str:
        """Format the error as "source, rows, column: message. hint", listing at most `max_rows` rows."""
        if not self.source:
            return self.message
        location = [self.source]
        if len(self.rows):
            examples = itertools.zip_longest(self.rows[:max_rows], self.values[:max_rows], fillvalue=math.nan)
            rows = [str(row) + _format_value(value) for row, value in examples]
            row_list = format_list(rows, total_count=len(self.rows), last_separator=", ")
            location.append(f"{'row' if len(self.rows) == 1 else 'rows'} {row_list}")
        if self.column is not None:
            location.append(f"column {self.column!r}")
        return compose_message(f"{', '.join(location)}: {self.message}. {self.hint}", self.hint)


def _format_value(value: object) -> str:
    """Format `value` in parentheses with a leading space, or return "" for NaN."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f" ({value:.10g})"
    text = str(value)
    return f" ({text if len(text) <= _MAX_VALUE_LENGTH else text[:_MAX_VALUE_LENGTH] + '…'!r})"


def format_row_numbers(rows: Values) -> str:
    """Format `rows` as in "(row 2, 3, 5, 8, 9 and 4 more)"."""
    return f"(row {format_list(rows[:_MAX_LISTED_ROWS], total_count=len(rows), last_separator=', ')})"


def raise_table_errors(errors: Sequence[TableError]) -> None:
    """Raise one InputError that lists all `errors`, unless there are none."""
    descriptions = [error.describe() for error in errors]
    if len(descriptions) == 1:
        raise InputError(descriptions[0])
    if descriptions:
        lines = "".join(f"\n- {description}" for description in descriptions)
        raise InputError(compose_message(f"{len(errors)} problems:{lines}", *descriptions))


@dataclass
class Table:
    """The requested columns of a table under their canonical names, with the diagnostics from reading them.

    Attributes:
        label: The name of the table in messages.
        frame: The requested columns, with a RangeIndex.
        row_labels: For each row of `frame`, its line number in the file or its label in the source DataFrame.
        headers: Maps each canonical column name to its name in the source.
        separator: The delimiter of a text file, and None for other sources.
        decimal: The decimal mark, if the cells determine it.
        notes: Descriptions of the non-obvious interpretations that were made.
        errors: The validation errors.
        unparsed_masks: For each column, a mask of the cells that are NaN because they could not be parsed.
        percentage_columns: The columns that were written or formatted as percentages.
        extra_columns: The other numeric columns, if they were requested.
        unused_columns: The source's names of the columns that were not requested.
        reported_columns: The columns whose absence is already reported or is allowed.
        id_parts: The component columns of each composite id.
        is_workbook: Whether the source is a spreadsheet workbook.
        allows_missing: Whether the caller may accept missing values, so that a hint can suggest one.
    """

    label: str
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    row_labels: np.ndarray = field(default_factory=lambda: np.empty(0))
    headers: dict[str, str] = field(default_factory=dict)
    separator: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    errors: list[TableError] = field(default_factory=list)
    unparsed_masks: dict[str, np.ndarray] = field(default_factory=dict)
    percentage_columns: set[str] = field(default_factory=set)
    extra_columns: pd.DataFrame = field(default_factory=pd.DataFrame)
    unused_columns: list[str] = field(default_factory=list)
    reported_columns: set[str] = field(default_factory=set)
    id_parts: dict[str, pd.DataFrame] = field(default_factory=dict)
    is_workbook: bool = False
    allows_missing: bool = True

    @property
    def name(self) -> str:
        """The last path component of `label`."""
        return PurePath(self.label).name

    def format_location(self, row_index: int, column: str) -> str:
        """Format the location of a cell as "label, row N, column 'name'"."""
        return f"{self.label}, row {self.row_labels[row_index]}, column {self.headers.get(column, column)!r}"

    def add_row_error(
        self, mask: ArrayLike, column: str | None, message: str, hint: str, values: ArrayLike | None = None
    ) -> None:
        """Record an error for the rows where `mask` is true, if any, with their entries of `values`."""
        mask = np.asarray(mask)
        if mask.any():
            invalid_values = () if values is None else np.asarray(values)[mask]
            header = None if column is None else self.headers.get(column, column)
            self.errors.append(
                TableError(self.label, message, hint, header, self.row_labels[mask], invalid_values)
            )

    def add_error(self, message: str, hint: str, header: str | None = None) -> None:
        """Record an error for the whole table, or for the column whose name in the source is `header`."""
        self.errors.append(TableError(self.label, message, hint, header))

    def add_note(self, message: str, column: str | None = None) -> None:
        """Record a note on the whole table, or on `column`."""
        location = "" if column is None else f"in column {self.headers[column]!r}, "
        self.notes.append(compose_message(f"{self.name}: {location}{message}.", message))

    def get_missing_mask(self, column: str) -> pd.Series:
        """Return a mask of the missing values in `column`, excluding cells that could not be parsed."""
        return self.frame[column].isna() & ~np.asarray(self.unparsed_masks.get(column, False))

    def drop_empty_rows(self) -> None:
        """Drop the rows in which all requested columns are missing, unless that is every row."""
        has_value = np.any([self.frame.notna().any(axis=1), *self.unparsed_masks.values()], axis=0)
        if self.headers and has_value.any() and not has_value.all():
            self.filter_rows(has_value)

    def filter_rows(self, mask: np.ndarray) -> None:
        """Drop the rows where `mask` is false from `frame` and from every attribute that is aligned with it."""
        self.frame, self.row_labels = self.frame[mask].reset_index(drop=True), self.row_labels[mask]
        if len(self.extra_columns):
            self.extra_columns = self.extra_columns[mask].reset_index(drop=True)
        self.id_parts = {name: parts[mask].reset_index(drop=True) for name, parts in self.id_parts.items()}
        self.unparsed_masks = {name: cells[mask] for name, cells in self.unparsed_masks.items()}

    def pad_ids(self, name: str, known: Iterable[object] = ()) -> None:
        """Concatenate the parts of the composite id `name`, restoring their leading zeros.

        Each part is padded to the width of its longest cell, or to a greater width if more of the resulting ids
        then match `known`. The method does nothing if the id is not composite.
        """
        if (parts := self.id_parts.get(name)) is None:
            return

        def concatenate_parts(rows: pd.DataFrame, widths: Sequence[int]) -> list[str]:
            return ["".join(map(str.zfill, row, widths)) for row in rows.to_numpy().tolist()]

        def count_matches(widths: Sequence[int]) -> int:
            return sum(normalize_id(id_) in known_keys for id_ in concatenate_parts(sample, widths))

        complete_rows = parts.dropna()
        sample = complete_rows[:: len(complete_rows) // 100 + 1]
        known_keys = {normalize_id(str(id_)) for id_ in known}
        min_widths = [
            max((len(cell) for cell in complete_rows[part] if cell.isdigit()), default=0)
            for part in complete_rows
        ]
        # Normalization removes the first part's zeros, so only the widths of the next three are searched.
        candidate_widths = [
            range(width, width + 7) if width and known_keys and index < 3 else [width]
            for index, width in enumerate(min_widths[1:])
        ]
        widths = max(itertools.product(min_widths[:1], *candidate_widths), key=count_matches)
        ids = concatenate_parts(complete_rows, widths)
        self.frame[name] = pd.Series(ids, complete_rows.index, dtype=object)
        if not known_keys and ids != concatenate_parts(complete_rows, [0] * len(widths)):
            self.add_note(f"in the columns {self.headers[name]}, short codes were given leading zeros")
