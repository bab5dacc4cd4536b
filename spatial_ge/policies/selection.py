"""Selection of neighborhoods by id, name, market, state, condition or rank, as a mask in the order of the dataset."""

from collections.abc import Iterable
from numbers import Real

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.policies.formula import evaluate_formula
from spatial_ge.policies.place_names import find_place_indices
from spatial_ge.policies.rankings import select_by_rank
from spatial_ge.policies.validation import check_baseline
from spatial_ge.solvers.tracing import skip_if_traced, stop_gradient

# The paper targets this share of neighborhoods, from the top of this ranking.
DEFAULT_SHARE = 0.2
DEFAULT_RANKING = "college_rate_low"

type PlaceLabels = Iterable[str | int]


@compute_in_float64
def select(
    baseline: Equilibrium,
    *,
    top: str | None = None,
    bottom: str | None = None,
    share: float | None = None,
    states: PlaceLabels | None = None,
    markets: PlaceLabels | None = None,
    neighborhoods: PlaceLabels | None = None,
    formula: str | None = None,
) -> Array:
    """Select the neighborhoods that meet all the given conditions.

    `top` and `bottom` rank by `college_rate_low`, `college_rate_high`, `opportunity_low`, `opportunity_high`,
    `funding`, `rent`, `population`, `college_share`, `mean_income`, `wage_low`, `wage_high` or `wage_premium`, by any
    numeric column of the table of neighborhoods, or by any variable of formulas, such as `tax_base_per_pupil`. Values
    that agree to 8 digits are tied, and are ordered by id as text.

    Args:
        baseline: The equilibrium whose outcomes rank the neighborhoods.
        top: Keep the neighborhoods with the highest values of this baseline outcome, such as "funding" or
            "mean_income", or of this column of the table of neighborhoods.
        bottom: Keep the neighborhoods with the lowest values. It cannot be combined with `top`.
        share: The share that `top` or `bottom` keeps of the neighborhoods that meet the other conditions. The count
            is unweighted and rounded up, and ties are broken by id. The default is 0.2.
        states: The ids, names or abbreviations of states.
        markets: The ids or unique names of markets.
        neighborhoods: The ids of neighborhoods, or names that are unique within `states` and `markets`.
        formula: A condition, such as "child_poverty > state_mean(child_poverty)".

    Returns:
        A boolean mask of shape (N,) in the order of the dataset, for a policy's `where`.

    Example:
        >>> import spatial_ge as sg
        >>> baseline = sg.solve(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40)))
        >>> int(sg.policies.select(baseline, bottom="funding", share=0.25).sum())
        10
    """
    check_baseline(baseline)
    _check_share(share)
    check_single_ranking(top, bottom)
    mask = _select_by_labels(baseline.economy.places, states, markets, neighborhoods)
    if formula is not None:
        mask = mask & _evaluate_condition(baseline, formula, mask)
    if (ranking := bottom if top is None else top) is not None:
        share = DEFAULT_SHARE if share is None else share
        return select_by_rank(baseline, mask, ranking, share, descending=top is not None)
    if share is not None:
        emit_warning("share has no effect without top or bottom to rank by.")
    return mask


def select_default_targets(baseline: Equilibrium, share: float | None = None) -> Array:
    """Select the paper's targets: the `share` with the highest college rate of low-education parents' children."""
    return select(baseline, top=DEFAULT_RANKING, share=share)


def check_single_ranking(top: str | None, bottom: str | None) -> None:
    """Raise `InputError` if both `top` and `bottom` are set."""
    if top is not None and bottom is not None:
        raise InputError(f"give either top or bottom, not both; got top={top!r} and bottom={bottom!r}.")


@skip_if_traced
def _check_share(share: Array) -> None:
    """Raise `InputError` unless `share` is None or a number from 0 to 1. A `Fraction` is accepted."""
    is_number = isinstance(share, Real) or hasattr(share, "dtype")
    if share is not None and not (is_number and 0 <= share <= 1):
        raise InputError(f"share must be a number from 0 to 1; got {share!r}.")


def _select_by_labels(
    places: Places, states: PlaceLabels | None, markets: PlaceLabels | None, neighborhoods: PlaceLabels | None
) -> np.ndarray:
    """Build the mask, (N,), of the neighborhoods that are in every list that is not None."""
    mask = np.ones(len(places.market), bool)
    for kind, labels, group_index in [("state", states, places.state), ("market", markets, places.market)]:
        if labels is not None:
            mask &= np.isin(group_index, find_place_indices(places, kind, labels))
    if neighborhoods is not None:
        indices = find_place_indices(places, "neighborhood", neighborhoods, candidates=mask)
        mask &= np.isin(np.arange(len(mask)), indices)
    if not mask.any():
        lists = {"states": states, "markets": markets, "neighborhoods": neighborhoods}
        arguments = " and ".join(name for name, labels in lists.items() if labels is not None)
        raise InputError(f"{arguments} must select at least 1 neighborhood; got 0.")
    return mask


def _evaluate_condition(baseline: Equilibrium, formula: str, candidates: np.ndarray) -> Array:
    """Build the mask, (N,), of the neighborhoods in which `formula` holds. Only `candidates` are validated."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be a string; got {formula!r}.")
    values = evaluate_formula(formula, stop_gradient(baseline))
    _check_condition(values, candidates, formula, baseline.economy.places)
    return values == 1


@skip_if_traced
def _check_condition(values: Array, candidates: np.ndarray, formula: str, places: Places) -> None:
    """Raise `InputError` unless `values` are 0 or 1 for all `candidates`, and warn if they are all 0."""
    if (is_missing := candidates & np.isnan(values)).any():
        location = describe_flagged_places(places, "neighborhood", is_missing)
        raise InputError(f"formula {formula!r} has a missing value {location}.")
    if not np.isin(values[candidates], (0, 1)).all():
        raise InputError(f"formula must be a condition, such as 'pupils > 500'; got {formula!r}.")
    if not values[candidates].any():
        noun = places.provenance.word("neighborhood")
        emit_warning(f"No selected {noun} meets the condition {formula!r}.")
