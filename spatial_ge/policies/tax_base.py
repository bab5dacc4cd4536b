"""The property tax base per pupil: read from the dataset, or imputed from household incomes.

The model's own housing spending cannot rank places by wealth, because wages are equal across a market.

In the imputation, a missing `household_income` is replaced by the state's mean, weighted by adults.
"""

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.model.units import Units
from spatial_ge.policies.baseline_variables import compute_net_rents, sum_by_state
from spatial_ge.solvers.tracing import get_array_namespace

TAX_BASE_PER_PUPIL = "tax_base_per_pupil"
_TAX_BASE_COLUMN = "tax_base"
_INCOME_COLUMN = "household_income"


def find_tax_base_column(places: Places) -> str | None:
    """Find the column that `tax_base_per_pupil` is computed from, or return None if the dataset has none."""
    candidates = (TAX_BASE_PER_PUPIL, _TAX_BASE_COLUMN, _INCOME_COLUMN)
    return next((column for column in candidates if column in places.neighborhoods), None)


def describe_imputation(places: Places) -> str | None:
    """Return the note that accompanies an imputed tax base, or None if the base is not imputed."""
    if find_tax_base_column(places) != _INCOME_COLUMN:
        return None
    return (
        f"The tax base is imputed: each {places.provenance.word('state')}'s rents are shared in proportion to "
        f"{_INCOME_COLUMN} times adults, because the dataset has no column {_TAX_BASE_COLUMN}."
    )


def compute_tax_base_per_pupil(baseline: Equilibrium) -> Array:
    """Compute the tax base per pupil, (N,), in the dataset's money. It is NaN where it is missing and not imputable."""
    places = baseline.economy.places
    if (column := find_tax_base_column(places)) is None:
        raise InputError(
            f"{TAX_BASE_PER_PUPIL} requires the column {_TAX_BASE_COLUMN} or {_INCOME_COLUMN} in the table of "
            "neighborhoods; the dataset has neither."
        )
    values = _read_non_negative_column(places, column)
    if note := describe_imputation(places):
        emit_warning(note)
        return _impute_tax_base_per_pupil(baseline, values)
    return values / places.neighborhoods["students"].to_numpy(float) if column == _TAX_BASE_COLUMN else values


def _read_non_negative_column(places: Places, column: str) -> np.ndarray:
    """Return `column` of the table of neighborhoods as floats, with NaN for a missing value."""
    if column not in places.neighborhoods.select_dtypes("number"):
        raise InputError(f"{TAX_BASE_PER_PUPIL} requires numbers in the column {column}; got text.")
    values = places.neighborhoods[column].to_numpy(float)
    if (is_invalid := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"The column {column} must be finite and >= 0; got {values[is_invalid][0]:g} "
            f"{describe_flagged_places(places, 'neighborhood', is_invalid)}. Leave a missing value empty."
        )
    return values


def _impute_tax_base_per_pupil(baseline: Equilibrium, income: np.ndarray) -> Array:
    """Allocate each state's net rents in proportion to `income` times adults. A missing income is the state's mean."""
    xp = get_array_namespace(baseline)

    def gather_state_sum(values: Array) -> Array:
        return sum_by_state(baseline, values)[baseline.economy.state]

    is_observed = ~np.isnan(income)
    income = np.nan_to_num(income)
    # A state without any income gets placeholders, so that its NaN cannot reach other states' derivatives.
    is_imputable = gather_state_sum(income) > 0
    is_observed, income = is_observed | ~is_imputable, np.where(is_imputable, income, 1.0)
    adults = baseline.population.sum(0)
    state_mean = gather_state_sum(income * adults) / gather_state_sum(is_observed * adults)
    weights = xp.where(is_observed, income, state_mean) * adults
    tax_base = gather_state_sum(compute_net_rents(baseline)) * weights / gather_state_sum(weights)
    return xp.where(is_imputable, Units(baseline.economy).funding * tax_base / baseline.pupils.sum(0), np.nan)
