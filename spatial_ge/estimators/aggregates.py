"""Detection of a market or an industry that is the total of the others in a long table of employment."""

import re

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError, emit_warning
from spatial_ge.estimators.fixed_effects import interact_factors
from spatial_ge.formatting import format_count

_TOTAL_LABEL = re.compile(
    r"(?i)(?<![^\W_])(?:(?:sub|grand)?totals?|(?:state|nation)wide|(?:ins)?gesamt)(?![^\W_])"
    r"|^\W*all(?:\W*$|\W+(?:industries|sectors|markets|areas|regions|states|counties)\b)"
)
SUM_TOLERANCE = (
    1e-3  # The relative difference between a total and the sum of its parts that rounding can explain.
)


def _find_unlabelled_total(codes: np.ndarray, cells: np.ndarray, employment: np.ndarray) -> int | None:
    """Find the level of `codes` whose `employment` is the sum of the other levels in each cell where it occurs.

    Such an equality is treated as a coincidence unless the parts' shares differ among at least three cells.
    """
    candidate = int(np.bincount(codes, employment).argmax())
    is_candidate = codes == candidate
    totals, candidate_cells = employment[is_candidate], cells[is_candidate]
    parts = np.where(is_candidate, 0, employment)
    if not np.allclose(np.bincount(cells, parts)[candidate_cells], totals, rtol=SUM_TOLERANCE, atol=0):
        return None
    largest_parts = np.zeros(cells.max() + 1)
    np.maximum.at(largest_parts, cells, parts)
    largest_shares = largest_parts[candidate_cells][totals > 0] / totals[totals > 0]
    return candidate if len(np.unique(largest_shares.round(6))) >= 3 else None


def find_total_rows(table: pd.DataFrame, column: str, keys: list[str], employment: np.ndarray) -> np.ndarray:
    """Compute the mask of the rows in which `column` is a total of its other values, and warn if there are any.

    `keys` identifies the rows of `table`, and a cell is a combination of the keys other than `column`. A value with
    a label such as "Total" must have at least the employment of the other values in each cell, which allows for
    suppressed parts. Otherwise it may be a subtotal, and `InputError` is raised.
    """
    codes, levels = pd.factorize(table[column])
    labels = levels.tolist()
    is_total_level = np.array(
        [isinstance(label, str) and bool(_TOTAL_LABEL.search(label)) for label in labels]
    )
    if is_total_level.all():
        return np.zeros(len(table), dtype=bool)
    # A total that occurs in most cells has about half of all employment. This test avoids grouping most tables.
    if not is_total_level.any() and np.bincount(codes, employment).max() < 0.25 * employment.sum():
        return np.zeros(len(table), dtype=bool)

    cells = interact_factors([pd.factorize(table[key])[0] for key in keys if key != column])
    if is_total_level.any():
        part_sums = np.bincount(cells, np.where(is_total_level[codes], 0, employment))[cells]
        # Each part may have been rounded up by half a person.
        rounding = 0.5 * np.bincount(cells)[cells] if (employment % 1 == 0).all() else 0
        is_too_small = is_total_level[codes] & (employment < (1 - SUM_TOLERANCE) * part_sums - rounding)
        if is_too_small.any():
            row = int(is_too_small.argmax())
            raise InputError(
                f"Column {column!r} must not contain subtotals, but row {table.index[[row]].tolist()[0]!r} has "
                f"{labels[codes[row]]!r}, with employment {employment[row]:g} against {part_sums[row]:g} in the "
                "other rows of its cell. Remove its rows if it overlaps the others, and rename it otherwise."
            )
    elif (level := _find_unlabelled_total(codes, cells, employment)) is not None:
        is_total_level[level] = True
    for level in np.flatnonzero(is_total_level).tolist():
        emit_warning(
            f"Dropped {format_count(int((codes == level).sum()), 'row')} where {column!r} is {labels[level]!r}, "
            "which is a total of the other rows."
        )
    return is_total_level[codes]
