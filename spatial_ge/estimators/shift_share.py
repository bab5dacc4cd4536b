"""Leave-one-out shift-share (Bartik) instruments from a long table of markets, industries and periods."""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from spatial_ge.alignment import convert_to_pandas
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.estimators.aggregates import find_total_rows
from spatial_ge.estimators.periods import encode_periods
from spatial_ge.estimators.results import emit_warnings
from spatial_ge.estimators.sample import (
    Names,
    convert_to_names,
    flag_missing_ids,
    normalize_ids,
    parse_numeric_column,
    require_columns,
    require_distinct_names,
    require_valid_rows,
)
from spatial_ge.formatting import format_count, format_names

Growth = Literal["wage", "employment"]


def _sum_other_markets(values: np.ndarray) -> np.ndarray:
    """Sum `values` over all other markets (axis 0), without the cancellation of subtracting from the total."""
    sums = np.zeros_like(values)
    sums[1:] += np.cumsum(values, axis=0)[:-1]
    sums[:-1] += np.cumsum(values[::-1], axis=0)[::-1][1:]
    return sums


def _validate_table(
    table: pd.DataFrame, keys: list[str], part_columns: list[str], employment: str, wage: str | None
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Check that `keys` identify the rows of `table`, and that `employment` and `wage` are valid.

    Returns the table with normalised ids and without the totals of `part_columns`, and each row's employment and wage
    bill. If `wage` is None, the wage is 1.
    """
    columns = [*keys, employment, *([] if wage is None else [wage])]
    require_columns(table, columns)
    require_distinct_names(columns)
    table, notes = normalize_ids(table, keys)
    emit_warnings(notes)
    for key in keys:
        require_valid_rows(table[key], flag_missing_ids(table[key]), "cannot have missing values")
    require_valid_rows(
        table[keys[0]],
        table.duplicated(keys).to_numpy(),
        f"must have one row for each {format_names(keys[1:])}",
    )
    workers = parse_numeric_column(table[employment])
    require_valid_rows(table[employment], ~(workers >= 0), "must be >= 0")
    for column in part_columns:
        if (is_total := find_total_rows(table, column, keys, workers)).any():
            table, workers = table[~is_total], workers[~is_total]
    if wage is None:
        return table, workers, workers
    wages = parse_numeric_column(table[wage])
    require_valid_rows(
        table[wage], (workers > 0) & ~(wages > 0), f"must be > 0 wherever {employment!r} is > 0"
    )
    return table, workers, np.where(workers > 0, workers * wages, 0)


def _select_base_periods(base: Hashable, periods: pd.Index) -> slice:
    """Convert `base` to a slice of `periods` that broadcasts against the changes between consecutive periods."""
    if base not in ("first", "previous", *periods):
        raise InputError(
            f"base must be 'first', 'previous' or one of the periods {format_names(periods.tolist())}; got {base!r}."
        )
    if base == "previous":
        return slice(-1)
    index = 0 if base == "first" else list(periods).index(base)
    return slice(index, index + 1)


def _compute_instrument(
    totals: np.ndarray, growth: Growth, base_periods: slice, leave_out: bool
) -> tuple[np.ndarray, int]:
    """Compute the instrument (markets, periods − 1) from `totals` (markets, 2, industries, periods).

    Axis 1 of `totals` holds employment and the wage bill. Industries of unknown growth are excluded from the shares,
    and the second result counts those exclusions.
    """
    national = _sum_other_markets(totals) if leave_out else totals.sum(axis=0, keepdims=True)
    base_employment = totals[:, 0, :, base_periods]
    with np.errstate(divide="ignore", invalid="ignore"):
        # Without these annotations, mypy takes minutes to resolve NumPy's overloads.
        levels: np.ndarray = national[:, 1] / national[:, 0] if growth == "wage" else national[:, 0]
        log_levels: np.ndarray = np.log(levels)
        shifts: np.ndarray = np.diff(log_levels)
        is_known = np.isfinite(shifts)
        weighted_sum = (base_employment * np.where(is_known, shifts, 0)).sum(axis=1)
        instrument = weighted_sum / (base_employment * is_known).sum(axis=1)
    return instrument, int(((base_employment > 0) & ~is_known).sum())


def shift_share(
    table: pd.DataFrame,
    *,
    market: str = "market",
    industry: str = "industry",
    period: str = "period",
    employment: str = "employment",
    wage: str = "wage",
    group: Names = None,
    growth: Growth = "wage",
    base: Hashable = "first",
    leave_out: bool = True,
) -> pd.DataFrame:
    """Compute each market's mean of national industry growth, weighted by its base-period employment shares.

    A combination of market, industry and period without a row has zero employment. A market or an industry that is
    the total of the others is dropped with a warning.

    A total is recognised by a label such as `Total, all industries`, or by employment that equals the sum of the others
    in every cell. A labelled total that is smaller than that sum raises `InputError`. Unlabelled subtotals are not
    detected. If an industry exists in no other market, its growth is unknown, and the market's other shares are
    rescaled to sum to one, with a warning.

    Periods whose order is ambiguous, such as `pre` and `post` or `01/02/2020`, raise `InputError`. State their order
    with `pd.Categorical(values, categories, ordered=True)`.

    Args:
        table: a pandas DataFrame or any other data frame that narwhals supports, with one row for each market, group,
            industry and period.
        market: the column of market ids.
        industry: the column of industry ids.
        period: the column of periods: numbers, dates, an ordered categorical, or text whose order is unambiguous,
            such as "Q3 2019".
        employment: the column of employment.
        wage: the column of wages, which is read only if `growth` is "wage".
        group: the columns within which shares and growth are computed, such as education.
        growth: "wage" for the change since the previous period in the log of an industry's employment-weighted mean
            wage, or "employment" for the change in the log of its employment.
        base: the period of the shares: "first", "previous" or a value of `period`.
        leave_out: whether each market is excluded from the national growth that it is exposed to.

    Returns:
        A pandas DataFrame with the market, group and period columns and `shift_share`. It has a row for each period
        after the first, so that it can be merged with a table of changes.

    Example:
        >>> import pandas as pd
        >>> import spatial_ge as sg
        >>> jobs = pd.DataFrame({"market": list("aabb"), "industry": "mills", "period": [1, 2, 1, 2]})
        >>> jobs["employment"] = [100, 100, 100, 200]
        >>> sg.shift_share(jobs, growth="employment")["shift_share"].round(3).tolist()
        [0.693, 0.0]
    """
    if growth not in ("wage", "employment"):
        raise InputError(f"growth must be 'wage' or 'employment'; got {growth!r}.")
    groups = convert_to_names(group)
    keys = [market, *groups, industry, period]
    table, workers, wage_bills = _validate_table(
        convert_to_pandas(table), keys, [industry, market], employment, wage if growth == "wage" else None
    )
    period_codes, periods = encode_periods(table[period])
    if len(periods) < 2:
        raise InputError(
            f"Column {period!r} must have at least 2 periods to measure growth; got {len(periods)}."
        )
    base_periods = _select_base_periods(base, periods)

    group_results, unknown_growth_count = [], 0
    group_rows = table.groupby(groups, observed=True).indices.values() if groups else [np.arange(len(table))]
    for rows in group_rows:
        market_codes, industry_codes = (pd.factorize(table[key].iloc[rows])[0] for key in (market, industry))
        totals = np.zeros((market_codes.max() + 1, 2, industry_codes.max() + 1, len(periods)))
        totals[market_codes, 0, industry_codes, period_codes[rows]] = workers[rows]
        totals[market_codes, 1, industry_codes, period_codes[rows]] = wage_bills[rows]
        instrument, excluded_count = _compute_instrument(totals, growth, base_periods, leave_out)
        unknown_growth_count += excluded_count
        first_rows = rows[np.unique(market_codes, return_index=True)[1]]
        group_result = (
            table[[market, *groups]].iloc[np.repeat(first_rows, len(periods) - 1)].reset_index(drop=True)
        )
        group_result[period] = periods[np.tile(np.arange(1, len(periods)), len(first_rows))]
        group_result["shift_share"] = instrument.ravel()
        group_results.append(group_result)

    result = pd.concat(group_results, ignore_index=True)
    is_undefined = result["shift_share"].isna()
    if is_undefined.all():
        raise InputError(
            f"The instrument is undefined for every market: no industry in column {industry!r} has base-period "
            f"{employment!r} in a market and also, in two consecutive periods, in other markets."
        )
    if unknown_growth_count:
        emit_warning(
            f"In {format_count(unknown_growth_count, 'case')} a market's industry employs nobody elsewhere in one of "
            "two periods, so its growth is unknown. The market's other shares are rescaled to sum to one."
        )
    if is_undefined.any():
        example = result.loc[is_undefined, market].head(1).tolist()
        emit_warning(
            f"Left out {format_count(int(is_undefined.sum()), 'row')} with no base-period employment in an "
            f"industry of known growth, such as market {format_names(example)}."
        )
    return result[~is_undefined].reset_index(drop=True)
