"""Detection of the header row, and lookup of columns by name."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from spatial_ge.formatting import find_similar_names, format_list
from spatial_ge.io.escaping import unescape_formula
from spatial_ge.io.ids import format_id
from spatial_ge.io.tables import OptionHint, TableError

_NUMBER = re.compile(r"[-+]?[\d.,]+")


class HeaderMatch(NamedTuple):
    """The most likely header among the first rows of a table.

    Attributes:
        row_index: The index of the header row.
        match_count: The number of requested columns that it names.
        consistent_cell_count: Its number of non-empty cells, times the number of sampled rows of equal length.
    """

    row_index: int
    match_count: int
    consistent_cell_count: int


def clean_header_cell(cell: object) -> str:
    """Convert a header cell to a string without padding, zero-width characters or formula escaping."""
    return unescape_formula((format_id(cell) or "").strip("\ufeff\u200b"))


def normalize_column_name(name: str) -> str:
    """Normalize a column name, so that "Wage Low", "wage-low" and "wage_low" are equal."""
    return re.sub(r"[\s_.\-#]+", "", unicodedata.normalize("NFKC", name)).casefold()


def find_header(rows: Sequence[Sequence[object]], expected_names: Sequence[str]) -> HeaderMatch:
    """Find the header among the first `rows` of a table.

    The header is the first row that contains the most `expected_names`. If no row contains any, it is the first
    row with the most non-empty cells. If that row holds a number, it is taken as data below a header with an
    empty cell, and the preceding row is the header.
    """
    normalized_names = {normalize_column_name(name) for name in expected_names}
    row_texts = [[text for cell in row if (text := clean_header_cell(cell))] for row in rows]
    if not any(row_texts):
        return HeaderMatch(0, 0, 0)
    widths = [len(texts) for texts in row_texts]
    match_counts = [0]
    if normalized_names:
        match_counts = [
            len(normalized_names.intersection(map(normalize_column_name, texts))) for texts in row_texts
        ]
    if max(match_counts):
        index = match_counts.index(max(match_counts))
    else:
        index = widths.index(max(widths))
        if index and widths[index - 1] > 1 and any(map(_NUMBER.fullmatch, row_texts[index])):
            index -= 1
    consistent_row_count = (
        sum(len(row) == len(rows[index]) for row in rows[index:]) if widths[index] > 1 else 0
    )
    return HeaderMatch(index, max(match_counts), consistent_row_count * widths[index])


def locate_columns(
    header: Sequence[str], source_names: Mapping[str, str], optional: Collection[str], label: str
) -> tuple[dict[str, int], dict[str, TableError]]:
    """Look up columns in `header`, by exact name and otherwise by normalized name.

    Args:
        header: The column names of the table.
        source_names: Maps each canonical name to the name to look up.
        optional: The canonical names that may be absent.
        label: The name of the table in messages.

    Returns:
        The index of each column that occurs exactly once, and an error for each that is duplicated or is required
        and absent, both by canonical name.
    """
    normalized_header = [
        None if name in source_names.values() else normalize_column_name(name) for name in header
    ]
    indices, absent_names, errors = {}, [], {}
    for name, source_name in source_names.items():
        matches = [index for index, cell in enumerate(header) if cell == source_name]
        matches = matches or [
            index
            for index, cell in enumerate(normalized_header)
            if cell == normalize_column_name(source_name)
        ]
        if len(matches) == 1:
            indices[name] = matches[0]
        elif matches:
            column_numbers = " and ".join(str(index + 1) for index in matches[:5])
            message = f"columns {column_numbers} both have this name"
            errors[name] = TableError(label, message, "Keep one.", source_name)
        elif name not in optional:
            absent_names.append(name)
    unused_names = list_unused_columns(header, indices)
    errors |= {
        name: build_missing_column_error(label, source_names[name], unused_names) for name in absent_names
    }
    return indices, errors


def list_unused_columns(header: Sequence[str], indices: Mapping[str, int]) -> list[str]:
    """Return the non-empty names in `header` whose index is not a value of `indices`."""
    return [name for index, name in enumerate(header) if name and index not in indices.values()]


def build_missing_column_error(label: str, name: str, candidates: Sequence[str]) -> TableError:
    """Build the error for the absent column `name`, with a hint that suggests the closest of `candidates`."""
    hint = "Add it."
    if suggestions := find_similar_names(name, candidates[:1000], 1, spelling_only=True):
        hint = OptionHint(f"Is it {suggestions[0]!r}? Rename that column, or give its name under columns.")
    elif candidates:
        names = format_list(
            [repr(candidate[:40]) for candidate in candidates[:8]],
            total_count=len(candidates),
            last_separator=", ",
        )
        hint = OptionHint(f"Its other columns are {names}. Rename one, or give its name under columns.")
    return TableError(label, f"there is no column {name!r}", hint)
