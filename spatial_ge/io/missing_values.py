"""Missing-value codes: those that the `missing` option lists, and numeric codes inferred from a column."""

import re
from collections.abc import Sequence

import numpy as np

from spatial_ge.io.ids import format_id
from spatial_ge.io.tables import OptionHint, Table, format_row_numbers

type MissingCodes = Sequence[float | str]
type MissingOption = MissingCodes | dict[str, MissingCodes] | None

# The Census Bureau's API returns these values for suppressed estimates.
CENSUS_SENTINELS = [-111_111_111.0 * digit for digit in (2, 3, 5, 6, 8, 9)]

# Codes that could also be valid values.
_SCHOOL_FINANCE_CODES = (-1, -2, -3, -9)
_SINGLE_DIGIT_CODES = range(-9, 0)
_POSITIVE_CODES = [
    10**digit_count - offset for digit_count in range(3, 11) for offset in (1, 2)
]  # 999, 998, ...
_MULTI_DIGIT_CODES = [-99, -99.9, -999.9, -7777, -8888, *(-code for code in _POSITIVE_CODES)]
_SIGNED_COLUMN_NAME = re.compile(
    r"(?i)(?<![a-z])(?:change|growth|diff|delta|gap|cut|gain|loss|increase|balance|surplus|deficit|margin|adjustment"
    r"|resid|shock|effect(?!ive)|profit|migration|latitude|longitude|(?:log|ln|z)(?![a-z]))"
)


def get_column_codes(name: str, header: str, missing: MissingOption) -> MissingCodes | None:
    """Return the codes in `missing` for the column with canonical `name` and source name `header`, if any."""
    return missing.get(name, missing.get(header)) if isinstance(missing, dict) else missing


def clear_text_codes(cells: np.ndarray, codes: MissingCodes | None) -> np.ndarray:
    """Return `cells` with "" in place of the strings in `codes`."""
    if text_codes := {code for code in codes or () if isinstance(code, str)}:
        return np.array(["" if format_id(cell) in text_codes else cell for cell in cells.tolist()], object)
    return cells


def clear_numeric_codes(values: np.ndarray, codes: MissingCodes) -> None:
    """Set the entries of `values` that equal a number in `codes` to NaN, in place."""
    values[np.isin(values, [code for code in codes if not isinstance(code, str)])] = np.nan


def clear_inferred_codes(values: np.ndarray, table: Table, name: str) -> None:
    """Set the definite codes in the column `name` to NaN in place, and note definite and possible codes."""
    is_code, is_possible_code = find_missing_codes(values, f"{name} {table.headers[name]}")
    for mask, interpretation, hint in (
        (is_code, "counts as empty, being", "If it is a true number, set missing = []"),
        (is_possible_code, "was read as a number, but may be", "If so, list it under missing"),
    ):
        if mask.any():
            codes = " or ".join(f"{code:.10g}" for code in np.unique(values[mask])[::-1])
            rows = format_row_numbers(table.row_labels[mask])
            table.add_note(
                OptionHint(f"{codes} {interpretation} a code for a missing value {rows}. {hint}"), name
            )
    values[is_code] = np.nan


def find_missing_codes(values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the entries of `values` that are definite and possible missing-value codes.

    A column is signed if its `name` suggests so, or if it has a negative value that is not a known code. In a
    signed column, only a code such as -999 that is ten times all other values is definite. In an unsigned column,
    a code such as -2 is also definite if the other values are shares or have a median of at least 100.
    """
    is_code = is_possible_code = np.zeros(len(values), bool)
    if (values < 0).any():
        is_single_digit, is_multi_digit = (
            np.isin(values, _SINGLE_DIGIT_CODES),
            np.isin(values, _MULTI_DIGIT_CODES),
        )
        other_values = values[~(is_single_digit | is_multi_digit | np.isnan(values))]
        positive_values = other_values[other_values > 0]
        if _SIGNED_COLUMN_NAME.search(name) or (other_values < 0).any() or not len(positive_values):
            is_outlier = values / 10 < -np.abs(other_values).max(initial=9)
            is_code = is_multi_digit & is_outlier & bool(len(other_values))
        else:
            median = np.median(positive_values)
            is_fractional = np.mean(positive_values % 1 > 0) >= 0.5
            is_share = is_fractional and len(positive_values) > 2 and positive_values.max() <= 1
            has_common_code = is_multi_digit.any() or np.isin(values, _SCHOOL_FINANCE_CODES).any()
            is_code = is_multi_digit | (is_single_digit & ((median >= 100 or is_share) and has_common_code))
            is_possible_code = is_single_digit & ~is_code & (median >= 10 or is_fractional)
    if (maximum := np.fmax.reduce(values, initial=0)) in _POSITIVE_CODES:
        next_largest = values[values < maximum - 1].max(initial=0)
        is_possible_code = is_possible_code | ((values == maximum) & (0 < 5 * next_largest < maximum))
    return is_code, is_possible_code
