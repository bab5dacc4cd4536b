"""Conversion of a table of places or of children to the arrays of a `FamilyChain`."""

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator
from spatial_ge.errors import InputError
from spatial_ge.estimators.results import emit_warnings
from spatial_ge.estimators.sample import parse_numeric_column, require_columns, require_valid_rows
from spatial_ge.io.ids import match_ids
from spatial_ge.mobility.rows import FilteredRows

SHARE_COLUMNS = ["share_low", "share_high"]
RATE_COLUMNS = ["college_rate_low", "college_rate_high"]
WAGE_COLUMNS = ["wage_low", "wage_high"]
CHILD_COLUMNS = ["parent_college", "college"]
ChainArrays = tuple[pd.DataFrame, np.ndarray, np.ndarray | None]


def build_chain_arrays(table: pd.DataFrame) -> ChainArrays:
    """Return location shares labelled by place id, college rates, and wages or None, each of shape (2, N)."""
    require_columns(table, ["place"])
    return (
        _aggregate_child_table(table)
        if any(name in table for name in CHILD_COLUMNS)
        else _convert_place_table(table)
    )


def _convert_place_table(table: pd.DataFrame) -> ChainArrays:
    """Validate a table with one row per place, and normalize its shares."""

    def read_columns(names: list[str], minimum: float, maximum: float, requirement: str) -> np.ndarray:
        require_columns(table, names)
        values = np.stack([parse_numeric_column(table[name]) for name in names])
        for name, row in zip(names, values, strict=True):
            require_valid_rows(table[name], ~((row >= minimum) & (row <= maximum)), requirement)
        return values

    require_valid_rows(table["place"], table["place"].duplicated().to_numpy(), "must contain unique ids")
    shares = read_columns(SHARE_COLUMNS, 0, np.inf, "must be >= 0")
    if not shares.sum(axis=1).all():
        raise InputError(
            "Columns 'share_low' and 'share_high' must each have a positive sum; got "
            f"{shares.sum(axis=1).tolist()}."
        )
    rates = read_columns(RATE_COLUMNS, 0, 1, "must be between 0 and 1")
    has_wages = any(name in table for name in WAGE_COLUMNS)
    wages = (
        read_columns(WAGE_COLUMNS, float(np.finfo(float).tiny), np.inf, "must be positive")
        if has_wages
        else None
    )
    return pd.DataFrame(shares / shares.sum(axis=1, keepdims=True), columns=table["place"]), rates, wages


def _aggregate_child_table(table: pd.DataFrame) -> ChainArrays:
    """Aggregate a table with one row per child by place and parental education."""
    rows = FilteredRows.from_complete_rows("children", table, CHILD_COLUMNS, ["place"])
    for name in CHILD_COLUMNS:
        require_valid_rows(rows.table[name], ~np.isin(rows[name], (0, 1)), "must be 0 or 1")
    education_level_count = (
        rows.table.groupby("place", observed=True)["parent_college"].transform("nunique").to_numpy()
    )
    rows = rows.filter_rows(
        education_level_count == 2, "a place whose parents all have one education", warn=True
    )
    emit_warnings(rows.notes)
    cell = 2 * rows.compute_group_codes("place") + rows["parent_college"].astype(int)
    children, graduates = (np.bincount(cell, weights).reshape(-1, 2).T for weights in (None, rows["college"]))
    shares = children / children.sum(axis=1, keepdims=True)
    return pd.DataFrame(shares, columns=rows.table["place"].unique()), graduates / children, None


def align_place_tables(first: pd.DataFrame, second: pd.DataFrame) -> list[pd.DataFrame]:
    """Sort two tables into the same order of places, because a chain identifies places by index."""
    for table, other in ((first, second), (second, first)):
        place_ids = table["place"].dropna()
        if len(unmatched := place_ids[match_ids(place_ids, other["place"]) < 0]):
            raise InputError(
                f"The tables before and after the policy must have the same places; {unmatched.iloc[0]!r} is "
                "in only one of them."
            )
    place_order = first["place"].dropna().unique()
    return [
        table.iloc[match_ids(table["place"], place_order).argsort(kind="stable")] for table in (first, second)
    ]


def simulate_place_tables(rng: Seed, place_count: int = 30) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate tables of places before and after a policy that halves the effect of quality on college rates.

    College parents sort into places of higher quality in both tables.
    """
    rng = create_generator(rng)
    quality, size = rng.normal(0, 0.5, place_count), rng.lognormal(0, 0.5, place_count)

    def build_table(quality_effect: float) -> pd.DataFrame:
        shares = size * np.exp(np.outer([-0.5, 0.5], quality))
        rates = 1 / (1 + np.exp(np.array([[0.5], [-1.0]]) - quality_effect * quality))
        wages = np.outer([1.0, 1.7], np.exp(0.3 * quality))
        values = np.vstack([shares / shares.sum(axis=1, keepdims=True), rates, wages]).T
        return (
            pd.DataFrame(values, columns=[*SHARE_COLUMNS, *RATE_COLUMNS, *WAGE_COLUMNS])
            .rename_axis("place")
            .reset_index()
        )

    return build_table(1.0), build_table(0.5)
