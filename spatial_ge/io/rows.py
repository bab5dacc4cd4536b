"""Classification of the rows below a header as data, labels, units, horizontal rules, comments or footers."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter

import numpy as np
from numpy.typing import DTypeLike

from spatial_ge.io.cells import parse_cell
from spatial_ge.io.ids import format_id, normalize_id
from spatial_ge.io.sheets import RawColumns, ReadRequest
from spatial_ge.io.tables import TableError, format_row_numbers

type Row = Sequence[object]
type Chunk = tuple[Sequence[int], Sequence[Row]]  # Row numbers in the source, and the corresponding rows.

SAMPLE_ROW_COUNT = 12  # The number of rows from which the numeric columns are inferred.
_MAX_SUBHEADER_ROWS = 5
_HORIZONTAL_RULE = re.compile(r"[+|: ]*[-=_─━═]{3}[-=_─━═+|: ]*")
_HORIZONTAL_RULE_PREFIXES = ("---", "===", "___", ":--", "+--", "───", "━━━", "═══")
_COLUMN_NUMBER = re.compile(r"[(\[](\d+)[)\]]")
_LABEL_TEXT = re.compile(r"[^\W\d_]{2}|[%$€£]")
_TOTAL_LABEL = re.compile(r"(?i)(grand )?totals?:?")
_COMMENT_TEXT = re.compile(r"#|```|\S+\s+\S|\w+:")
_FOOTER_PREFIX = re.compile(
    r"(?i)©|(?:data )?(?:sources?|(?:foot)?notes?|legend|quellen?|fuente|fonte)(?::|$)"
)


def describe_subheader_rows(rows: Sequence[Row]) -> list[str]:
    """Return a description of each of the leading `rows` that is not data. An empty row is described as ""."""
    descriptions = []
    for index in range(min(_MAX_SUBHEADER_ROWS, len(rows) - 1)):
        if (description := _describe_subheader_row(rows[index], rows[index + 1 :])) is None:
            break
        descriptions.append(description)
    return descriptions


def _describe_subheader_row(row: Row, following_rows: Sequence[Row]) -> str | None:
    """Return the description of `row` for a note, "" if it is empty, or None if it may be data."""
    texts = [format_id(cell) or "" for cell in row]
    nonempty_texts = [text for text in texts if text]
    if not nonempty_texts:
        return ""
    if all(map(_HORIZONTAL_RULE.fullmatch, nonempty_texts)):
        return "a rule"
    numbers = [int(match[1]) for text in nonempty_texts if (match := _COLUMN_NUMBER.fullmatch(text))]
    if len(numbers) >= max(2, len(nonempty_texts) - 1) and numbers == list(
        range(numbers[0], numbers[-1] + 1)
    ):
        return "a row of column numbers" if numbers[0] <= 2 else None
    if any(map(_is_numeric, row)):
        return None
    labels = [
        texts[index]
        for index in _find_numeric_columns(following_rows)
        if index < len(row) and _LABEL_TEXT.search(texts[index]) and not parse_cell(row[index]).is_missing
    ]
    if not texts[0] and len(nonempty_texts) > 1 and set(nonempty_texts) - set(labels) <= {"-"}:
        return "a row of units"
    # A single label, or a repeated label next to an id, may be a value such as "unknown" in a data row.
    has_only_labels = len(labels) == len(nonempty_texts) and not (texts[0] and len(labels) == 1)
    if len(set(labels)) > 1 or has_only_labels:
        return "a row of labels under the header"
    return None


def _is_numeric(cell: object) -> bool:
    """Return whether `cell` is a number, a censored number or a numeric id."""
    return parse_cell(cell).is_numeric or normalize_id(format_id(cell) or "").isdigit()


def _find_numeric_columns(rows: Sequence[Row]) -> list[int]:
    """Return the indices of the columns that are numeric in `rows`, the first few of which may be labels."""
    indices = []
    for index in range(max(map(len, rows), default=0)):
        cells = [row[index] for row in rows if index < len(row) and not parse_cell(row[index]).is_missing]
        if sum(map(_is_numeric, cells)) >= max(len(cells) - _MAX_SUBHEADER_ROWS, len(cells) // 3, 1):
            indices.append(index)
    return indices


def collect_columns(
    chunks: Iterable[Chunk],
    header: Row,
    column_indices: Sequence[int],
    request: ReadRequest,
    dtype: DTypeLike,
) -> RawColumns:
    """Collect the columns at `column_indices` from the data rows of `chunks`, as arrays of `dtype`."""
    row_filter = _RowFilter(header)
    row_number_chunks = [np.empty(0, np.int64)]
    column_chunks = {index: [np.empty(0, dtype)] for index in column_indices}
    row_count = 0
    for row_numbers, rows in map(row_filter.filter_chunk, row_filter.skip_subheader(iter(chunks))):
        row_count += len(rows)
        footer_count = len(row_filter.pending_footer)
        request.check_row_count(
            row_count + len(row_filter.overlong_rows) + footer_count, min(footer_count, 100)
        )
        row_number_chunks.append(np.array(row_numbers, np.int64))
        for index, arrays in column_chunks.items():
            arrays.append(np.array(list(map(itemgetter(index), rows)), dtype))

    footer_rows = [row_number for row_number, _ in row_filter.pending_footer]
    rows_by_note = row_filter.rows_by_note | {"a total or remark below the table was left out": footer_rows}
    notes = [f"{note} {format_row_numbers(rows)}" for note, rows in rows_by_note.items() if rows]
    # Each column's chunks are freed as soon as they are concatenated.
    columns = {index: np.concatenate(column_chunks.pop(index)) for index in list(column_chunks)}
    result = RawColumns(columns, np.concatenate(row_number_chunks), notes)
    if row_filter.overlong_rows:
        message = f"there are more cells than the header's {len(header)}"
        hint = "Put quotes around text and numbers that contain the separator, or name the extra column."
        result.errors.append(TableError(request.label, message, hint, rows=row_filter.overlong_rows))
    return result


class _RowFilter:
    """A stateful filter that selects the data rows from consecutive chunks.

    Attributes:
        pending_footer: Numbered rows that are a footer unless a data row follows them.
        rows_by_note: The numbers of the rows that each note refers to.
        overlong_rows: The numbers of the rows that have more cells than the header.
    """

    def __init__(self, header: Row) -> None:
        self._header, self._width = header, len(header)
        self._key_index = next(index for index, name in enumerate(header) if str(name).strip())
        self._value_indices: list[int] = []  # The numeric columns other than the key column.
        self.pending_footer: list[tuple[int, Row]] = []
        self.rows_by_note = defaultdict[str, list[int]](list)
        self.overlong_rows: list[int] = []

    def skip_subheader(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """Return `chunks` without the leading rows of labels and units, and infer the numeric columns."""
        row_numbers: list[int] = []
        rows: list[Row] = []
        while len(rows) < SAMPLE_ROW_COUNT and (chunk := next(chunks, None)):
            row_numbers += chunk[0]
            rows += chunk[1]
        sample = rows[:SAMPLE_ROW_COUNT]
        descriptions = describe_subheader_rows([[] if row == self._header else row for row in sample])
        for row_number, description in zip(row_numbers, descriptions, strict=False):
            if description:
                self.rows_by_note[f"{description} was left out"].append(row_number)
        start = len(descriptions)
        self._value_indices = [
            index for index in _find_numeric_columns(sample[start:]) if index != self._key_index
        ]
        return itertools.chain([(row_numbers[start:], rows[start:])], chunks)

    def filter_chunk(self, chunk: Chunk) -> Chunk:
        """Return the data rows of `chunk`, each padded or truncated to the width of the header."""
        if not self.pending_footer and self._has_only_data_rows(chunk[1]):
            return chunk
        row_numbers, rows = [], []
        for row_number, row in self._iterate_data_rows(chunk):
            if _list_nonempty_texts(row[self._width :]):
                self.overlong_rows.append(row_number)
                continue
            if _list_nonempty_texts(self._header[len(row) :]):
                self.rows_by_note["a row ends early, and its last cells count as empty"].append(row_number)
            row_numbers.append(row_number)
            rows.append([*row[: self._width], *[""] * (self._width - len(row))])
        return row_numbers, rows

    def _has_only_data_rows(self, rows: Sequence[Row]) -> bool:
        """Test a sufficient condition for all `rows` to be data, which avoids classifying each row."""
        if set(map(len, rows)) != {self._width}:
            return False
        keys = set(map(str.strip, map(str, map(itemgetter(self._key_index), rows))))
        if not keys.isdisjoint(["", str(self._header[self._key_index]).strip()]):
            return False
        if any(key.startswith(_HORIZONTAL_RULE_PREFIXES) for key in keys) or self._has_no_values(rows[-1]):
            return False
        return not self._is_footer(rows[-1], _list_nonempty_texts(rows[-1]))

    def _has_no_values(self, row: Row) -> bool:
        """Return whether the numeric columns of `row` hold neither a number nor a missing-value marker."""
        texts = _list_nonempty_texts([row[index] for index in self._value_indices if index < len(row)])
        has_value = any(_is_numeric(text) or parse_cell(text).is_missing for text in texts)
        return bool(self._value_indices) and not has_value

    def _is_footer(self, row: Row, texts: Sequence[str]) -> bool:
        """Return whether `row`, whose non-empty cells are `texts`, may belong to a footer."""
        if self._width == 1:
            return False
        if _TOTAL_LABEL.fullmatch(texts[0]) or (len(texts) == 1 and _COMMENT_TEXT.match(texts[0])):
            return True
        return bool(self.pending_footer or _FOOTER_PREFIX.match(texts[0])) and self._has_no_values(row)

    def _iterate_data_rows(self, chunk: Chunk) -> Iterator[tuple[int, Row]]:
        """Yield the numbered data rows of `chunk`, including pending footer rows that data follow."""
        for row_number, row in zip(*chunk, strict=True):
            if not (texts := _list_nonempty_texts(row)):
                continue
            if row == self._header:
                self.rows_by_note["a repeat of the header was left out"].append(row_number)
            elif texts[0].startswith("#") and len(row) < self._width:
                self.rows_by_note["a comment was left out"].append(row_number)
            elif self._width > 1 and all(map(_HORIZONTAL_RULE.fullmatch, texts)):
                self.rows_by_note["a rule was left out"].append(row_number)
            elif self._is_footer(row, texts):
                self.pending_footer.append((row_number, row))
            else:
                data_rows, self.pending_footer = [*self.pending_footer, (row_number, row)], []
                yield from data_rows


def _list_nonempty_texts(row: Row) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]
