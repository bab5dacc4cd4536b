"""Ranking of neighborhoods by an outcome at the baseline or by a column of the dataset."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import HIGH_PARENT_LABEL, LOW_PARENT_LABEL, format_suggestion
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.policies.baseline_variables import compute_baseline_variable
from spatial_ge.policies.boundary import convert_concrete_leaves
from spatial_ge.policies.formula import FORMULA_VARIABLES, evaluate_formula, list_numeric_columns
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced

_SIGNIFICANT_DIGITS = 8
_MIN_MAGNITUDE = 1e-290  # keeps the logarithm and the rounding scale finite at 0
_COUNT_TOLERANCE = 1e-9  # 0.07 × 100 is 7.000000000000001, which must not round up to 8


class Ranking(NamedTuple):
    """A baseline outcome that ranks neighborhoods: its `label` in descriptions, and its baseline `variable`."""

    label: str
    variable: str


RANKINGS: Mapping[str, Ranking] = {
    "college_rate_low": Ranking(f"college rate for children of {LOW_PARENT_LABEL}", "college_rate_low"),
    "college_rate_high": Ranking(f"college rate for children of {HIGH_PARENT_LABEL}", "college_rate_high"),
    "opportunity_low": Ranking(f"prospects for children of {LOW_PARENT_LABEL}", "opportunity_low"),
    "opportunity_high": Ranking(f"prospects for children of {HIGH_PARENT_LABEL}", "opportunity_high"),
    "funding": Ranking("funding per student", "funding_per_pupil"),
    "rent": Ranking("rent", "mean_rent"),
    "population": Ranking("population", "adults"),
    "college_share": Ranking("share of college adults", "college_share"),
    "mean_income": Ranking("mean income", "mean_income"),
    "wage_low": Ranking("non-college wage", "mean_wage_low"),
    "wage_high": Ranking("college wage", "mean_wage_high"),
    "wage_premium": Ranking("college wage premium", "wage_ratio"),
}


def describe_ranking(name: str) -> str:
    """Return the noun phrase for the ranking `name`, to follow "the highest" or "the lowest"."""
    return RANKINGS[name].label if name in RANKINGS else f"value of {name}"


def compute_ranking_values(baseline: Equilibrium, name: str) -> Array:
    """Compute the values, (N,), of the ranking `name`, in the units of the data. A missing value is NaN.

    `name` is looked up in `RANKINGS`, then in the table of neighborhoods, and then in `FORMULA_VARIABLES`.
    """
    if name in RANKINGS:
        return compute_baseline_variable(convert_concrete_leaves(baseline), RANKINGS[name].variable)
    places = baseline.economy.places
    if name in (columns := list_numeric_columns(places)):
        return places.neighborhoods[name].to_numpy(float)
    if name in FORMULA_VARIABLES:
        return evaluate_formula(name, baseline)
    variables = dict.fromkeys([*RANKINGS, *FORMULA_VARIABLES])
    raise InputError(
        f"A ranking must be a numeric column of the table of neighborhoods, or one of {', '.join(variables)}; "
        f"got {name!r}.{format_suggestion(name, [*variables, *columns])}"
    )


def round_to_significant_digits(values: Array) -> Array:
    """Round `values` to 8 significant digits, so that the solver's error does not break a tie in the data."""
    xp = get_array_namespace(values)
    exponent = xp.floor(xp.log10(xp.maximum(xp.abs(values), _MIN_MAGNITUDE)))
    scale = 10.0 ** (_SIGNIFICANT_DIGITS - 1 - exponent)
    return xp.round(values * scale) / scale


def select_by_rank(
    baseline: Equilibrium, candidates: Array, name: str, share: Array, *, descending: bool
) -> Array:
    """Build the mask, (N,), of the first `share` of the neighborhoods in the mask `candidates`, by the ranking `name`.

    The count is rounded up, ties are broken by id, and neighborhoods without a finite value are excluded.
    """
    places, values = baseline.economy.places, compute_ranking_values(baseline, name)
    _check_missing_values(values, candidates, name, places)
    xp = get_array_namespace(values, candidates)
    is_ranked = candidates & xp.isfinite(values)
    values = round_to_significant_digits(xp.where(is_ranked, values, 0.0))
    sort_key = xp.where(is_ranked, -values if descending else values, np.inf)
    id_rank = places.index.argsort().argsort()
    rank = xp.argsort(xp.lexsort((id_rank, sort_key)))
    return share * is_ranked.sum() - _COUNT_TOLERANCE > rank


@skip_if_traced
def _check_missing_values(values: Array, candidates: Array, name: str, places: Places) -> None:
    """Warn if some of the `candidates` have no finite value, and raise `InputError` if none has one."""
    if not (is_missing := candidates & ~np.isfinite(values)).any():
        return
    message = f"The column {name!r} is empty {describe_flagged_places(places, 'neighborhood', is_missing)}"
    if not (candidates & ~is_missing).any():
        raise InputError(f"{message}, so no neighborhood can be ranked.")
    emit_warning(f"{message}. The ranking excludes those neighborhoods.")
