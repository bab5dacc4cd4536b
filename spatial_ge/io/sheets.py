"""The interface between the readers of file formats and the table parser, and the size limits.

A text or Parquet file that is far above the limits is rejected without being decompressed into memory.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.io.tables import TableError

MAX_BYTES = 2**30  # Of one table, after decompression.
MAX_ROWS = 20_000_000
MAX_TITLE_ROWS = 100


@dataclass(frozen=True)
class ReadRequest:
    """The parameters for opening a table.

    Attributes:
        label: The name of the table in messages.
        column_names: The source's names of the requested columns, which distinguish the header from title rows.
        text_columns: The subset of `column_names` that holds text.
        encoding: The encoding of a text file that is not Unicode.
        max_rows: The maximum number of data rows.
        place_name_column: The text column that is not an id, so that its values may repeat.
        sheet: The name of the worksheet.
    """

    label: str
    column_names: Sequence[str] = ()
    text_columns: Sequence[str] = ()
    encoding: str | None = None
    max_rows: int = MAX_ROWS
    place_name_column: str | None = None
    sheet: str | None = None

    def check_row_count(self, row_count: int, tolerance: int = 0) -> None:
        """Raise InputError if `row_count` exceeds `max_rows` by more than `tolerance`."""
        if row_count > self.max_rows + tolerance:
            raise InputError(
                f"{self.label} has more than {self.max_rows:,} rows, the limit for this table. "
                "Use fewer or larger units."
            )

    def check_byte_count(self, byte_count: int) -> None:
        """Raise InputError if `byte_count` exceeds `MAX_BYTES`."""
        if byte_count > MAX_BYTES:
            raise InputError(
                f"{self.label} is larger than {MAX_BYTES // 2**20:,} MB, the limit for one table. "
                "Remove the columns and rows that are not needed."
            )


@dataclass
class RawColumns:
    """Unparsed cells by column index, with the source's row number for each row."""

    columns: dict[int, np.ndarray]
    row_numbers: np.ndarray
    notes: list[str] = field(default_factory=list)
    errors: list[TableError] = field(default_factory=list)


@dataclass(frozen=True)
class Sheet:
    """An open table, whose header is parsed and whose body is read on demand.

    Attributes:
        header: The column names.
        read_columns: Reads the columns at the given indices.
        separator: The delimiter of a text file, and None for other sources.
        notes: Descriptions of the non-obvious interpretations that were made in opening it.
        is_workbook: Whether the source is a spreadsheet workbook.
        has_percent_format: Whether the workbook formats any cell as a percentage.
    """

    header: list[str]
    read_columns: Callable[[Sequence[int]], RawColumns]
    separator: str | None = None
    notes: Sequence[str] = ()
    is_workbook: bool = False
    has_percent_format: bool = False


@contextlib.contextmanager
def convert_parser_errors(label: str, format_name: str) -> Iterator[None]:
    """Raise any failure of a third-party parser in the block as an InputError that names `label`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A Rust panic is not a subclass of Exception.
        raise InputError(
            f"{label} cannot be read as {format_name} ({error}). It may be damaged or password-protected; "
            "save it again, or as CSV."
        ) from error
