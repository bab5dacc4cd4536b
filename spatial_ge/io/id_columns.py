"""Parsing and validation of text and id columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_ge.formatting import format_list
from spatial_ge.io.escaping import unescape_formula
from spatial_ge.io.ids import format_id, normalize_id, strip_float_suffixes
from spatial_ge.io.numbers import STRING_DTYPE
from spatial_ge.io.tables import Table

_MAX_EXACT_INTEGER = 2**53
_SCIENTIFIC_NOTATION = r"\d[.,]\d+E\+\d\d"


def parse_text_column(cells: np.ndarray, table: Table, name: str, is_primary_id: bool) -> np.ndarray:
    """Convert `cells` to an object array of strings, with None for missing values.

    A float too large to be an exact integer is recorded in `table` as an error of the column `name`. If
    `is_primary_id`, the removal of ".0" suffixes is noted.
    """
    indices, unique_cells = pd.factorize(cells.astype(object) if cells.dtype == STRING_DTYPE else cells)
    values = unique_cells.tolist()
    inexact_indices = [
        index
        for index, value in enumerate(values)
        if isinstance(value, float) and abs(value) > _MAX_EXACT_INTEGER
    ]
    if inexact_indices:
        message = "this id is too long for a number, and has lost digits"
        table.add_row_error(
            np.isin(indices, inexact_indices), name, message, "Store the column as text.", cells
        )
    texts = [format_id(value) for value in values]
    if table.separator:
        texts = [unescape_formula(text) or None if text and text[0] in "'=" else text for text in texts]
    stripped_texts = strip_float_suffixes(texts)
    if is_primary_id and stripped_texts != texts:
        original, stripped = next(pair for pair in zip(texts, stripped_texts, strict=True) if pair[0])
        table.add_note(f"ids such as {original} were read as {stripped}", name)
    return np.array([*stripped_texts, None], dtype=object)[indices]


def join_composite_id(table: Table, name: str, part_names: Sequence[str]) -> None:
    """Replace the columns `part_names` of `table` by their concatenation, the id column `name`."""
    table.id_parts[name] = pd.DataFrame({part: table.frame.pop(part) for part in part_names}, dtype=object)
    table.headers[name] = " + ".join(table.headers[part] for part in part_names)
    table.pad_ids(name)
    ids = table.frame[name]
    is_collision = ids.duplicated() & ids.notna() & ~table.id_parts[name].duplicated()
    table.add_row_error(
        is_collision, name, "other parts join to the same id", "Give the id in one column.", ids
    )


def validate_id_column(table: Table, name: str) -> None:
    """Record an error for ids in scientific notation, and a note for distinct ids with one normalized form."""
    column = table.frame[name]
    ids = pd.Series(column.dropna().unique(), dtype=object)
    is_rounded = column.isin(ids[ids.str.fullmatch(_SCIENTIFIC_NOTATION).astype(bool)])
    hint = "Format the column as text, and export it again."
    table.add_row_error(is_rounded, name, "a spreadsheet has rounded this id", hint, column)
    keys = ids.map(lambda text: normalize_id(text).casefold())
    if keys.duplicated().any():
        examples = format_list(map(repr, ids[keys == keys[keys.duplicated()].iloc[0]]))
        table.add_note(f"ids that are nearly the same, such as {examples}, are kept apart", name)
