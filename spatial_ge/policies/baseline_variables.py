"""The variables of each neighborhood at the baseline that formulas and rankings read, in the units of the data."""

from collections.abc import Callable, Mapping

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.model.core.housing import compute_housing_spending
from spatial_ge.model.core.population import sum_by_education
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.units import Units
from spatial_ge.solvers.tracing import get_array_namespace


def _gather_wage(baseline: Equilibrium, education: int) -> Array:
    """Gather the wage of one education from markets to neighborhoods, in the model's units."""
    return baseline.wage[education][baseline.economy.market]


def _compute_mean_income(baseline: Equilibrium, units: Units) -> Array:
    return units.wage * (baseline.income * baseline.population).sum(0) / baseline.population.sum(0)


def _compute_college_share(baseline: Equilibrium, _: Units) -> Array:
    return sum_by_education(baseline.population)[1] / baseline.population.sum(0)


_VARIABLES: Mapping[str, Callable[[Equilibrium, Units], Array]] = {
    "adults": lambda baseline, units: units.adults * baseline.population.sum(0),
    "pupils": lambda baseline, units: units.pupils * baseline.pupils.sum(0),
    "funding_per_pupil": lambda baseline, units: units.funding * baseline.funding,
    "local_per_pupil": lambda baseline, units: units.funding * baseline.local_funding,
    "state_per_pupil": lambda baseline, units: units.funding * baseline.state_funding,
    "federal_per_pupil": lambda baseline, units: units.funding * baseline.federal_funding,
    "college_rate_low": lambda baseline, _: baseline.college_rate[0],
    "college_rate_high": lambda baseline, _: baseline.college_rate[1],
    "opportunity_low": lambda baseline, _: baseline.opportunity[0],
    "opportunity_high": lambda baseline, _: baseline.opportunity[1],
    "college_share": _compute_college_share,
    "mean_income": _compute_mean_income,
    "mean_rent": lambda baseline, units: units.rent * baseline.rent,
    "mean_wage_low": lambda baseline, units: units.wage * _gather_wage(baseline, 0),
    "mean_wage_high": lambda baseline, units: units.wage * _gather_wage(baseline, 1),
    "wage_ratio": lambda baseline, _: _gather_wage(baseline, 1) / _gather_wage(baseline, 0),
}


def compute_baseline_variable(baseline: Equilibrium, name: str) -> Array:
    """Compute the variable `name`, (N,). It equals the measure of that name in the table by neighborhood."""
    return _VARIABLES[name](baseline, Units(baseline.economy))


def compute_net_rents(baseline: Equilibrium) -> Array:
    """Compute spending on housing net of the property tax, X/(1 + t), (N,), in the model's units."""
    economy = baseline.economy_in_effect
    spending = compute_housing_spending(economy.parameters.alpha, baseline.population, baseline.income)
    return spending / (1 + economy.rent_tax)


def sum_by_group(values: Array, group_index: np.ndarray, group_count: int) -> Array:
    """Sum `values`, (N,), by `group_index` to shape (group_count,). Concrete values compile nothing."""
    xp = get_array_namespace(values)
    if xp is np:
        return np.bincount(group_index, values, group_count)
    return xp.bincount(group_index, values, length=group_count)


def sum_by_state(baseline: Equilibrium, values: Array) -> Array:
    """Sum `values`, (N,), over the neighborhoods of each state, to shape (S,)."""
    places = baseline.economy.places
    return sum_by_group(values, places.state, len(places.states))
