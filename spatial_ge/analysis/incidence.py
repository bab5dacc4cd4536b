"""The incidence of a policy: quintiles of places, groups of pupils, and the inequality of school funding."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.analysis.place_tables import tabulate_groups
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_count, format_suggestion
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import describe_flagged_places
from spatial_ge.policies.formula import FORMULA_VARIABLES, list_numeric_columns
from spatial_ge.policies.rankings import RANKINGS, compute_ranking_values, round_to_significant_digits

QUINTILE_COUNT = 5
POVERTY_COLUMN = "child_poverty"
PUPIL_GROUP_COLUMNS = ("funding_per_pupil_change", "college_rate_pp")


class ColumnValues(NamedTuple):
    """A numeric column, restricted to the selected neighborhoods that have a value."""

    values: np.ndarray  # (N,) 0 where `is_known` is false
    is_known: np.ndarray  # (N,)


def get_column_values(baseline: Equilibrium, column: str, mask: np.ndarray) -> ColumnValues:
    """Get `column` of the dataset, or the baseline variable of that name, for the neighborhoods in `mask`.

    Neighborhoods with a missing value are excluded, with a warning.
    """
    places = baseline.economy.places
    valid_names = [*list_numeric_columns(places), *FORMULA_VARIABLES, *RANKINGS]
    if column not in valid_names:
        raise InputError(
            f"column must name a numeric column of the dataset or a baseline variable; got {column!r}."
            f"{format_suggestion(column, valid_names)}"
        )
    values = compute_ranking_values(baseline, column)
    is_known, noun = mask & np.isfinite(values), places.provenance.word("neighborhood")
    if not is_known.any():
        raise InputError(f"The column {column!r} is missing in every selected {noun}.")
    if missing_count := int(mask.sum() - is_known.sum()):
        emit_warning(f"Results by {column} exclude {format_count(missing_count, noun)} with a missing value.")
    return ColumnValues(np.where(is_known, values, 0.0), is_known)


def get_pupil_shares(baseline: Equilibrium, column: str, mask: np.ndarray) -> ColumnValues:
    """Get the values of `column` in `mask`, and require each to be a share of the neighborhood's pupils."""
    shares = get_column_values(baseline, column, mask)
    if (is_invalid := (shares.values < 0) | (shares.values > 1)).any():
        location = describe_flagged_places(baseline.economy.places, "neighborhood", is_invalid)
        raise InputError(
            f"The column {column!r} must be a share from 0 to 1; got {shares.values[is_invalid][0]:g} {location}."
        )
    return shares


def assign_quintiles(baseline: Equilibrium, column: str, mask: np.ndarray) -> np.ndarray:
    """Assign each neighborhood in `mask` to the quintile of baseline pupils that contains its midpoint.

    Neighborhoods are sorted by `column`, and then by id.

    Returns:
        (N,) indices from 0 to 4, and `QUINTILE_COUNT` for neighborhoods outside `mask` or without a value.
    """
    values, is_known = get_column_values(baseline, column, mask)
    if column in FORMULA_VARIABLES or column in RANKINGS:
        values = round_to_significant_digits(values)
    ids = baseline.economy.places.index.to_numpy(str)
    order = np.flatnonzero(is_known)[np.lexsort((ids[is_known], values[is_known]))]
    pupils = baseline.pupils.sum(0)[order]
    midpoints = pupils.cumsum() - pupils / 2
    quintiles = np.full(len(values), QUINTILE_COUNT)
    quintiles[order] = np.minimum(QUINTILE_COUNT * midpoints / pupils.sum(), QUINTILE_COUNT - 1)
    return quintiles


def tabulate_quintiles(baseline: Equilibrium, reform: Equilibrium, quintiles: np.ndarray) -> pd.DataFrame:
    """Tabulate the columns of `for_places` for each non-empty group of `quintiles`, numbered from 1."""
    present_quintiles, group_index = np.unique(quintiles, return_inverse=True)
    labels = pd.Index(present_quintiles[present_quintiles < QUINTILE_COUNT] + 1, name="group")
    return tabulate_groups(baseline, reform, group_index, len(labels)).set_axis(labels)


def compute_pupil_group_changes(
    baseline: Equilibrium, reform: Equilibrium, shares: np.ndarray
) -> dict[str, float]:
    """Compute the changes in funding and in the college rate for the group with `shares`, (N,), of the pupils.

    The group's locations and its parents' education are held at the baseline.
    """
    parent_shares = baseline.children / baseline.children.sum(0)
    funding_change = baseline.economy.money_unit * (reform.funding - baseline.funding)
    rate_change = 100 * (parent_shares * (reform.college_rate - baseline.college_rate)).sum(0)
    means = np.average([funding_change, rate_change], axis=1, weights=shares * baseline.pupils.sum(0))
    return dict(zip(PUPIL_GROUP_COLUMNS, means, strict=True))


def compute_funding_inequality(
    equilibrium: Equilibrium, mask: np.ndarray, poverty: ColumnValues | None
) -> dict[str, float]:
    """Compute the inequality of funding per pupil within `mask`, weighted by the pupils of `equilibrium`.

    `poor_to_other` is included if `poverty` is given and there are both poor and other pupils.
    """
    pupils = equilibrium.pupils.sum(0)
    order = np.flatnonzero(mask)[np.argsort(equilibrium.funding[mask])]
    funding, weights = equilibrium.funding[order], pupils[order] / pupils[order].sum()
    mean, midpoint_ranks = weights @ funding, weights.cumsum() - weights / 2
    percentile_5, percentile_95 = np.percentile(funding, [5, 95], weights=weights, method="inverted_cdf")
    statistics = {
        "coefficient_of_variation": np.sqrt(weights @ (funding - mean) ** 2) / mean,
        "gini": max(2 * weights @ ((funding - mean) * midpoint_ranks) / mean, 0.0),
        "range_ratio": percentile_95 / percentile_5 - 1,
    }
    if poverty is not None:
        poor_pupils, other_pupils = poverty.values * pupils, (poverty.is_known - poverty.values) * pupils
        if poor_pupils.any() and other_pupils.any():
            poor_mean = np.average(equilibrium.funding, weights=poor_pupils)
            statistics["poor_to_other"] = poor_mean / np.average(equilibrium.funding, weights=other_pupils)
    return statistics
