"""The chronological order of a column of periods."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list

_DIGITS = re.compile(r"[0-9]+")
_YEAR = re.compile(r"(1[5-9]|2[01])[0-9]{2}")


def _parse_sort_keys(labels: Sequence[str]) -> list[tuple[float, ...]] | None:
    """Parse `labels` to keys that sort chronologically, or return None if their order is not evident.

    The labels must be numbers, or differ only in their digits. These must form one counter ("wave 2"), begin with a
    four-digit year ("2019-03-31"), or be a subperiod and then such a year ("Q3 2019").
    """
    numeric = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
    if numeric.notna().all():
        keys: list[tuple[float, ...]] = [(value,) for value in numeric]
    elif len({_DIGITS.sub("0", label).strip().casefold() for label in labels}) > 1:
        return None
    else:
        fields = [_DIGITS.findall(label) for label in labels]
        if len(fields[0]) > 1 and not all(_YEAR.fullmatch(row[0]) for row in fields):
            if len(fields[0]) > 2 or not all(_YEAR.fullmatch(row[1]) for row in fields):
                return None
            fields = [row[::-1] for row in fields]
        keys = [tuple(map(int, row)) for row in fields]
    # Two-digit years that are far apart, such as "FY99" and "FY00", may belong to different centuries.
    has_two_digits = all([len(field) for field in _DIGITS.findall(label)] == [2] for label in labels)
    if has_two_digits and np.diff(sorted(key[0] for key in keys)).max(initial=0) > 50:
        return None
    return keys if len(set(keys)) == len(keys) else None


def encode_periods(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return each row's index among the distinct periods of `column`, and those periods in chronological order.

    An ordered categorical has the order of its categories. Numbers and dates are sorted by value. `InputError` is
    raised for text whose order is not evident.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return pd.factorize(column, sort=True)
    codes, periods = pd.factorize(column)
    labels = periods.tolist()
    text_count = sum(isinstance(label, str) for label in labels)
    keys = labels if not text_count else _parse_sort_keys(labels) if text_count == len(labels) else None
    if keys is None:
        raise InputError(
            f"Column {column.name!r} must have periods with an unambiguous order; "
            f"got {format_list(map(repr, labels))}. "
            "Convert it to numbers or dates, or state the order with pd.Categorical(values, categories, ordered=True)."
        )
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)
    return np.argsort(order)[codes], periods[order]
