"""Validation of a table's columns, and selection of the rows that form an estimation sample."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.alignment import convert_to_pandas
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_count, format_names, format_suggestion
from spatial_ge.io.ids import format_id, match_ids, normalize_id

CONSTANT = "constant"  # The name of the intercept term.
Names = str | Iterable[str] | None


def convert_to_names(names: Names) -> list[str]:
    """Convert one column name, an iterable of names, or None to a list."""
    if names is None:
        return []
    if isinstance(names, pd.Series | pd.DataFrame):
        raise InputError(f"Columns must be passed by name, not by value; got a {type(names).__name__}.")
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


def require_columns(table: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Raise `InputError` unless `table` is a pandas DataFrame with exactly one column for each of `names`."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"table must be a pandas DataFrame; got {type(table).__name__}.")
    columns = list(table.columns)
    for name in names:
        if not pd.api.types.is_hashable(name):
            raise InputError(f"Expected the name of a column; got a value of type {type(name).__name__}.")
        if name not in columns:
            raise InputError(f"The table has no column {name!r}.{format_suggestion(name, columns, 1)}")
        if columns.count(name) > 1:
            raise InputError(
                f"The table must have one column {name!r}; got {columns.count(name)} with that name."
            )


def require_distinct_names(names: Sequence[Hashable]) -> None:
    """Raise `InputError` if a name occurs more than once among a model's columns or terms."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if CONSTANT in repeated:
        raise InputError(f"The name {CONSTANT!r} is reserved for the intercept. Omit or rename that column.")
    if repeated:
        raise InputError(
            f"A column can have only one role in a model; got {format_names(repeated)} more than once."
        )


def require_valid_rows(column: pd.Series, is_invalid: np.ndarray, requirement: str) -> None:
    """Raise `InputError` if the mask `is_invalid` selects any row of `column`, naming the first row and its value.

    `requirement` is the predicate of the message's sentence, such as "must be finite".
    """
    if is_invalid.any():
        ((label, value),) = column[is_invalid].head(1).to_dict().items()
        count = format_count(int(is_invalid.sum()), "such row")
        raise InputError(f"Column {column.name!r} {requirement}, but row {label!r} has {value!r} ({count}).")


def parse_numeric_column(column: pd.Series) -> np.ndarray:
    """Convert `column` to float64, with NaN for missing values. Text and infinities raise `InputError`."""
    if column.dtype.kind in "cmM":
        raise InputError(f"Column {column.name!r} must hold real numbers; got dtype {column.dtype}.")
    parsed = column
    if column.dtype.kind not in "biuf":
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        is_text = parsed.isna().to_numpy() & ~flag_missing_ids(column)
        require_valid_rows(
            column, is_text, "must hold numbers (a categorical regressor needs the dtype 'category')"
        )
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    require_valid_rows(column, np.isinf(values), "must be finite")
    return values


def flag_missing_ids(column: pd.Series) -> np.ndarray:
    """Flag the missing values of `column`, including those that conversion to text turned into "" or "nan"."""
    codes, levels = pd.factorize(column)
    is_blank = [isinstance(level, str) and level.strip() in ("", "nan", "<NA>") for level in levels]
    return np.array([*is_blank, True])[codes]


def normalize_ids(table: pd.DataFrame, id_columns: Iterable[Hashable]) -> tuple[pd.DataFrame, list[str]]:
    """Normalise `id_columns` so that 7, "7" and " 7" are one id, without modifying `table`.

    A number is merged with the only string that represents it, and the strings "07" and "7" remain distinct.
    Returns the normalised table, and a note for each column whose ids differ only in formatting.
    """
    notes = []
    for name in dict.fromkeys(id_columns):
        if (column := table[name]).dtype.kind not in "OU":
            continue
        codes, levels = pd.factorize(column.mask(flag_missing_ids(column)))
        levels = np.asarray(levels, dtype=object)
        keys = pd.Series([normalize_id(str(format_id(level))) for level in levels], dtype=object)
        if keys.is_unique:
            continue
        string_levels = np.flatnonzero([isinstance(level, str) for level in levels])
        matches = match_ids(levels, levels[string_levels])
        canonical = pd.Series(
            np.where(matches < 0, np.arange(len(levels)), np.append(string_levels, 0)[matches])
        )
        is_distinct = canonical.groupby(keys).transform("nunique") > 1
        example_key = keys[is_distinct if is_distinct.any() else keys.duplicated()].iloc[0]
        treatment = (
            "are kept apart. If they are one id, spell it one way" if is_distinct.any() else "count as one id"
        )
        notes.append(
            f"Column {name!r} has ids that differ only in formatting, such as "
            f"{format_names(levels[keys == example_key])}. These {treatment}."
        )
        table = table.copy(deep=False)
        table[name] = pd.Series(np.append(levels[canonical], [None])[codes], table.index, column.dtype)
    return table, notes


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of a table that have no missing value and a positive weight.

    Attributes:
        table: all the rows, with normalised ids.
        used: the mask of the rows in the sample.
        id_notes: the notes on ids that differ only in formatting.
        exclusions: a noun phrase for each group of excluded rows, such as "3 rows with missing values in 'x' (3)".
    """

    table: pd.DataFrame
    used: np.ndarray
    id_notes: tuple[str, ...] = ()
    exclusions: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on ids and on excluded rows."""
        return (*self.id_notes, *(f"Dropped {rows}." for rows in self.exclusions))

    def extract_column(self, name: Hashable) -> np.ndarray:
        """Extract the column `name` as float64, in the rows of the sample."""
        return parse_numeric_column(self.table[name])[self.used]


def select_sample(
    table: pd.DataFrame,
    numeric_columns: Sequence[Hashable],
    id_columns: Sequence[Hashable] = (),
    weights: Hashable | None = None,
) -> Sample:
    """Validate the named columns of `table`, and exclude the rows with a missing value or with zero `weights`."""
    table = convert_to_pandas(table)
    numeric_columns = [*numeric_columns, *([] if weights is None else [weights])]
    require_columns(table, [*numeric_columns, *id_columns])
    missing = {name: flag_missing_ids(table[name]) for name in id_columns}
    missing |= {name: np.isnan(parse_numeric_column(table[name])) for name in numeric_columns}
    used = ~np.any([np.zeros(len(table), dtype=bool), *missing.values()], axis=0)
    table, id_notes = normalize_ids(table, [name for name in id_columns if name not in numeric_columns])
    exclusions = []
    if not used.all():
        counts = ", ".join(f"{name!r} ({mask.sum():,})" for name, mask in missing.items() if mask.any())
        exclusions.append(f"{format_count(int((~used).sum()), 'row')} with missing values in {counts}")
    if weights is not None:
        weight_values = parse_numeric_column(table[weights])
        require_valid_rows(table[weights], weight_values < 0, "holds weights and cannot be negative")
        has_zero_weight = used & (weight_values == 0)
        if has_zero_weight.any():
            exclusions.append(f"{format_count(int(has_zero_weight.sum()), 'row')} where {weights!r} is zero")
            used &= ~has_zero_weight
    sample = Sample(table, used, tuple(id_notes), tuple(exclusions))
    if not used.any():
        raise InputError(" ".join(["The table has no usable rows.", *sample.notes]))
    return sample
