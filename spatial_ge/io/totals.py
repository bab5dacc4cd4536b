"""Detection of rows that aggregate the other rows of a table."""

import re
from collections.abc import Sequence

import numpy as np

from spatial_ge.io.extra_columns import MAX_EXTRA_CELLS, read_unrequested_columns
from spatial_ge.io.sheets import Sheet
from spatial_ge.io.tables import Table, format_row_numbers

_TOTAL_LABEL = re.compile(
    r"(?i)\b(?:(?:sub|grand)?totals?|(?:state|nation)wide|average|mean|median|summe|sum|(?:ins)?gesamt"
    r"|all (?:districts|counties|schools|places))\b"
)
_TOTAL_ID = re.compile(
    rf"{_TOTAL_LABEL.pattern}:?|.* (?:(?:sub)?totals?|average):?|totals?(?:[:,]| for| of| all) .*"
)


# Total labels that can also be the id of a place, and so must be confirmed by the row's values.
_STATISTIC_ID = re.compile(r"(?i)sum|summe|mean|median")


def drop_total_rows(table: Table, sheet: Sheet, id_column: str, numeric_columns: Sequence[str]) -> None:
    """Drop the total rows of `table`, with a note.

    A row is a total if its id is a label such as "Total", or if it meets two of these conditions: a column of
    `sheet` has a label such as "State totals"; its id is missing; it is the first or last row and equals the sum
    of the other rows in one of `numeric_columns`. A row whose id is "Sum", "Mean" or "Median" is a total only if
    its values are such statistics of the other rows; otherwise it is kept, with a note.
    """
    row_count = len(table.frame)
    if row_count < 2:
        return
    ids = table.frame[id_column].astype(object)
    labels = table.id_parts[id_column].iloc[:, 0] if id_column in table.id_parts else ids
    total_ids = [
        text for text in labels.dropna().unique() if not text.isdigit() and _TOTAL_ID.fullmatch(text)
    ]
    columns = [table.frame[name].to_numpy() for name in numeric_columns]
    has_no_id, is_sum = ids.isna().to_numpy(), _find_sum_rows(columns, row_count)
    is_total = labels.isin(total_ids).to_numpy() | (has_no_id & is_sum)
    if statistic_ids := [text for text in total_ids if _STATISTIC_ID.fullmatch(text)]:
        is_data = ~is_total
        for row_index in np.flatnonzero(labels.isin(statistic_ids)).tolist():
            is_total[row_index] = _is_statistic_row(columns, row_index, is_data)
    if len(candidates := np.flatnonzero((has_no_id | is_sum) & ~is_total)):
        column_indices = range(len(sheet.header))[: MAX_EXTRA_CELLS // row_count]
        for cells in read_unrequested_columns(sheet, column_indices).values():
            is_total[candidates] |= [
                isinstance(cell, str) and bool(_TOTAL_LABEL.search(cell)) for cell in cells[candidates]
            ]
    if statistic_ids and (is_unconfirmed := labels.isin(statistic_ids).to_numpy() & ~is_total).any():
        table.add_note(
            f"a row with the id {labels[is_unconfirmed].iloc[0]!r} was kept, since its values do not summarize "
            f"the other rows {format_row_numbers(table.row_labels[is_unconfirmed])}. If it is a total, delete it"
        )
    if is_total.any() and not is_total.all():
        table.add_note(f"a total was left out {format_row_numbers(table.row_labels[is_total])}")
        table.filter_rows(~is_total)


def _is_statistic_row(columns: Sequence[np.ndarray], row_index: int, is_data: np.ndarray) -> bool:
    """Return whether at least half of a row's values are a rounded sum, mean or median of the `is_data` rows."""
    matches = []
    for values in columns:
        data = values[is_data & ~np.isnan(values)]
        if len(data) and not np.isnan(value := values[row_index]):
            statistics = np.array([data.sum(), data.mean(), np.median(data)])
            decimal_count = len(np.format_float_positional(value).partition(".")[2])
            matches.append(np.isclose(statistics, value, rtol=1e-4, atol=0.5 * 10.0**-decimal_count).any())
    return bool(matches) and 2 * sum(matches) >= len(matches)


def _find_sum_rows(columns: Sequence[np.ndarray], row_count: int) -> np.ndarray:
    """Return a mask that marks the first and the last row if it is the sum of the others in one of `columns`."""
    is_sum = np.zeros(row_count, bool)
    for values in columns:
        if np.count_nonzero(np.nan_to_num(values)) > 2:
            end_values = values[[0, -1]]
            is_sum[[0, -1]] |= np.isclose(2 * end_values, np.nansum(values), rtol=1e-4, atol=0) & (
                end_values != 0
            )
    return is_sum
