"""Reader for delimited text, such as CSV and TSV.

The `csv` module splits the records. Unlike `pandas.read_csv`, it reports the line number and the number of cells
of each record, on which error messages and the classification of rows depend.

A quoted cell may span several lines, but it is rejected as an unclosed quote if most of those lines are also complete
rows.
"""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from spatial_ge.errors import InputError
from spatial_ge.io.headers import clean_header_cell, find_header
from spatial_ge.io.numbers import STRING_DTYPE
from spatial_ge.io.rows import Chunk, collect_columns
from spatial_ge.io.sheets import MAX_TITLE_ROWS, RawColumns, ReadRequest, Sheet
from spatial_ge.io.tables import OptionHint
from spatial_ge.io.text import DEFAULT_ENCODING, decode_text

_SEPARATORS = ",;\t|"
_CELLS_PER_CHUNK = 4_000  # Bounds the number of Python strings in memory.
_MAX_SAMPLE_CELLS = 100_000
_MAX_CELL_LENGTH = 2**24
_LINE_BREAK = re.compile(r"\r\n|\r|\n")
_ASSUMED_ENCODING_NOTE = OptionHint(
    f"not UTF-8, so read as {DEFAULT_ENCODING}; if accents look wrong, save it as UTF-8 or give its encoding"
)


def open_delimited(content: bytes, request: ReadRequest) -> Sheet:
    """Open delimited text, with the separator under which the header matches `request` best."""
    text, is_encoding_assumed = decode_text(content, request.label, request.encoding)
    if "\0" in text:
        raise InputError(
            f"{request.label} contains NUL characters, so it is damaged or is not a table. "
            "Save it as CSV, Excel, Stata or Parquet."
        )
    # StringIO would take four bytes for each character.
    utf8_content = text.removesuffix("\x1a").replace("\r\r\n", "\r\n").encode()

    def open_lines() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(utf8_content), "utf-8", newline="")

    candidates = []
    for separator in _SEPARATORS:
        with _raise_field_size_limit():
            sample = _read_sample(open_lines(), separator)
        header_index, *score = find_header(sample, request.column_names)
        candidates.append((score, separator, header_index, sample[header_index] if sample else []))
        if score[0] == len(request.column_names) > 1:
            break
    _, separator, header_index, header = max(candidates, key=lambda candidate: candidate[0])

    def read_columns(column_indices: Sequence[int]) -> RawColumns:
        chunks = _iterate_chunks(open_lines(), separator, header_index + 1, len(header), request.label)
        with _raise_field_size_limit():
            return collect_columns(chunks, header, column_indices, request, STRING_DTYPE)

    notes = [_ASSUMED_ENCODING_NOTE] if is_encoding_assumed else []
    return Sheet([clean_header_cell(cell) for cell in header], read_columns, separator, notes)


@contextlib.contextmanager
def _raise_field_size_limit() -> Iterator[None]:
    """Raise the `csv` module's process-wide limit of 131,072 characters per cell inside the block."""
    previous_limit = csv.field_size_limit(_MAX_CELL_LENGTH)
    try:
        yield
    finally:
        csv.field_size_limit(previous_limit)


def _read_sample(lines: Iterable[str], separator: str) -> list[list[str]]:
    """Return the first records of `lines`, among which the header must be."""
    rows, cell_count = [], 0
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            rows.append(row)
            cell_count += len(row)
            if len(rows) == MAX_TITLE_ROWS or cell_count > _MAX_SAMPLE_CELLS:
                break
    except csv.Error:  # If the separator is correct, the error recurs and is reported when the body is read.
        return rows or [["(unterminated cell)"]]
    return rows


def _iterate_chunks(
    lines: Iterable[str], separator: str, skip_count: int, column_count: int, label: str
) -> Iterator[Chunk]:
    """Yield the records of `lines` after the first `skip_count` in chunks, with their line numbers."""
    parsed_lines, raw_lines = itertools.tee(lines)
    reader = csv.reader(parsed_lines, delimiter=separator, skipinitialspace=True)
    chunk_size = _CELLS_PER_CHUNK // column_count + 1
    for chunk_index, row_count in enumerate(itertools.chain([skip_count], itertools.repeat(chunk_size))):
        first_line = reader.line_num + 1
        rows: list[list[str]] = []
        try:
            rows.extend(itertools.islice(reader, row_count))
        except csv.Error:
            raise _build_quote_error(label, _compute_line_numbers(rows, first_line)[-1]) from None
        if not rows:
            return
        chunk_lines = list(itertools.islice(raw_lines, reader.line_num + 1 - first_line))
        if chunk_index == 0:
            continue
        if len(chunk_lines) == len(rows):
            yield range(first_line, reader.line_num + 1), rows
            continue
        line_numbers = _compute_line_numbers(rows, first_line)
        for start, stop in itertools.pairwise(line_numbers):
            if _has_stray_quote(chunk_lines[start - first_line : stop - first_line], separator, column_count):
                raise _build_quote_error(label, start)
        yield line_numbers[:-1], rows


def _compute_line_numbers(rows: list[list[str]], first_line: int) -> list[int]:
    """Return the line on which each of `rows` starts, followed by the line after the last row."""
    line_counts = (1 + sum(len(_LINE_BREAK.findall(cell)) for cell in row) for row in rows)
    return list(itertools.accumulate(line_counts, initial=first_line))


def _has_stray_quote(lines: Sequence[str], separator: str, column_count: int) -> bool:
    """Return whether the `lines` of one record are separate rows that a stray quote has merged.

    This is the case if the quoting is invalid and a later line could be a row, or if the quoting is valid by
    accident, so that most lines on their own are rows of `column_count` cells. Two lines can have that shape by
    chance, so the quoted part of the second must also resemble a row.
    """
    lines = [line for line in lines if line.strip()]
    if len(lines) < 2:
        return False
    unpadded_lines = [re.sub(r'" +', '"', line) for line in lines]
    try:
        list(csv.reader(unpadded_lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return column_count == 1 or any(separator in line for line in lines[1:])
    # In prose, a space follows the separator.
    separator_counts = [len(re.findall(rf"[{separator}](?! )", line)) for line in lines]
    has_row_shape = column_count > 1 and 2 * separator_counts.count(column_count - 1) > len(lines)
    row_pattern = re.compile(rf"[{separator}][^ ]*[{separator}]|\d[{separator}]\d")
    quoted_text = lines[1].partition('"')[0]
    return has_row_shape and (len(lines) > 2 or bool(row_pattern.search(quoted_text)))


def _build_quote_error(label: str, line_number: int) -> InputError:
    return InputError(
        f'{label}, row {line_number}: a cell extends over the following rows, most likely because a quote (") '
        "is not closed. Close or remove the quote."
    )
