"""Inversion of the fundamentals and tax rates at which the model reproduces the data.

Every function takes and returns pytrees of arrays, validates nothing, and is differentiable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core import education, government, housing, location
from spatial_ge.model.core.population import (
    compute_children,
    compute_college_share,
    repeat_by_type,
    sum_by_education,
)
from spatial_ge.model.core.pytrees import Geography, Parameters, State
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.iteration import find_fixed_point
from spatial_ge.solvers.methods import Damped
from spatial_ge.solvers.problem import SolverConfig
from spatial_ge.spatial.ces import compute_log_ces
from spatial_ge.spatial.logit import compute_location_choice

_VALUE_TOLERANCE = 1e-12


class ObservedArrays(NamedTuple):
    """The data without labels. The geography is an argument too, so one compilation serves all datasets of a size."""

    population: Array  # (4, N) L, summing to 1
    wage: Array  # (2, M) in the data's units
    rent: Array  # (N,) in the data's units
    funding: Array  # (3, N) per student, in the data's units: federal, state, local
    college_rate: Array  # (2, N) π
    mean_utility: Array  # (4, N) u [14]
    moving_kernel: Array  # (1 or 4, M, M) K
    geography: Geography


class Accounts(NamedTuple):
    """The data in the model's units, and the tax rates and incomes that they imply."""

    wage: Array  # (2, M), scaled so that the wage bill is 1
    rent: Array  # (N,), scaled so that the mean over adults is 1
    funding: Array  # (3, N) per student: federal, state, local
    federal_tax: Array
    state_tax: Array  # (S,)
    rent_tax: Array  # (N,)
    housing_spending: Array  # (N,) X
    log_real_income: Array  # (4, N) log I


def compute_accounts(
    observed: ObservedArrays, parameters: Parameters, pupils_per_child: Array, local_ownership: Array
) -> Accounts:
    """Normalize the observed prices and funding, and compute the tax rates that balance every school budget."""
    adults, (markets, states) = observed.population, observed.geography
    wage = observed.wage / (repeat_by_type(markets.gather(observed.wage)) * adults).sum()
    wage_by_type = repeat_by_type(markets.gather(wage))
    earnings = wage_by_type * adults

    pupils = pupils_per_child * compute_children(adults, parameters.phi).sum(0)
    funding = observed.funding * parameters.funding_share / (observed.funding * pupils).sum()
    federal_budget, state_budget, local_budget = funding * pupils
    state_wages = states.sum(earnings.sum(0))
    state_tax = states.sum(state_budget) / state_wages
    federal_tax = federal_budget.sum() / ((1 - state_tax) * state_wages).sum()

    # A state's net rents are linear in its dividend rate.
    take_home_share = states.gather(government.compute_take_home_share(federal_tax, state_tax))
    housing_earnings = (parameters.alpha[:, None] * earnings).sum(0)
    intercept, slope = states.sum(
        jnp.stack([housing_earnings * take_home_share - local_budget, housing_earnings])
    )
    dividend = housing.compute_dividends(intercept, slope, state_wages, local_ownership)[1]
    income = (take_home_share + states.gather(dividend)) * wage_by_type
    spending = housing.compute_housing_spending(parameters.alpha, adults, income)
    rent = observed.rent / (observed.rent * adults).sum()
    log_real_income = housing.compute_log_real_income(parameters.alpha, income, jnp.log(rent))
    rent_tax = local_budget / (spending - local_budget)
    return Accounts(wage, rent, funding, federal_tax, state_tax, rent_tax, spending, log_real_income)


def invert_technology(labor: Array, wage: Array, rho: Array) -> tuple[Array, Array]:
    """Compute the productivity Z, (M,), and skill shares S, (2, M), at which `wage` is the marginal product [1]."""
    log_labor = jnp.log(labor)
    skill_share = jax.nn.softmax(jnp.log(wage) + log_labor / rho, axis=0)
    return (wage * labor).sum(0) * jnp.exp(-compute_log_ces(log_labor, skill_share, rho)), skill_share


class _ValueInputs(NamedTuple):
    """The constants of the fixed-point problem in the values V̄, from which the amenities follow."""

    observed: ObservedArrays
    parameters: Parameters
    log_real_income: Array  # (4, N)
    college_log_odds: Array  # (2, N)
    fits_parents: Array  # a boolean scalar


def _invert_amenities(value: Array, inputs: _ValueInputs) -> tuple[Array, Array]:
    """Compute the amenities A, (4, N) [15], and the children's opportunity, (2, N), at the values `value`, (2, M)."""
    observed, parameters = inputs.observed, inputs.parameters
    local_value = observed.geography.markets.gather(value)
    _, opportunity = education.choose_education(parameters.sigma_e, inputs.college_log_odds, local_value)
    amenity = (
        parameters.sigma_n * observed.mean_utility
        - inputs.log_real_income
        - location.compute_altruism(parameters, opportunity)
    )
    amenity = jnp.where(inputs.fits_parents, amenity, amenity.at[1::2].set(parameters.theta * amenity[0::2]))
    mean = jnp.average(amenity, axis=1, weights=observed.population, keepdims=True)
    is_college_type = jnp.array([0.0, 0.0, 1.0, 1.0])[:, None]
    return amenity - mean + parameters.amenity_level * is_college_type, opportunity


def _update_value(value: Array, inputs: _ValueInputs) -> Array:
    """Compute the expected values, (2, M), under the amenities that `value` implies."""
    amenity, opportunity = _invert_amenities(value, inputs)
    observed, parameters = inputs.observed, inputs.parameters
    utility = location.compute_utility(parameters, amenity, inputs.log_real_income, opportunity)
    choice = compute_location_choice(utility, observed.moving_kernel, observed.geography.markets)
    return location.compute_values(parameters, choice)[1]


# The map contracts at a rate of about β, so undamped iteration suffices, and it is the fastest method to compile.
_VALUE_SOLVER = SolverConfig(_update_value, Damped(1.0), None, max_sweeps=5000, throw=False)


@jit
def invert_fundamentals(
    observed: ObservedArrays,
    parameters: Parameters,
    housing_elasticity: Array,
    pupils_per_child: Array,
    local_ownership: Array,
    fits_parents: Array,
) -> dict[str, Array | State]:
    """Compute every fundamental and tax rate of the economy that reproduces `observed`.

    Args:
        observed: The data.
        parameters: The structural parameters.
        housing_elasticity: ξ, (N,).
        pupils_per_child: κ, (N,).
        local_ownership: ω, the share of a state's net rents that goes to its own adults.
        fits_parents: If true, parents' amenities fit their own choices. Otherwise they are θ times non-parents'.

    Returns:
        Fields of an `Economy`, by name. The moving kernel is not among them, so it is never copied. If the value
        iteration does not converge, the values and the fields that depend on them are NaN.
    """
    (markets, states), adults = observed.geography, observed.population
    accounts = compute_accounts(observed, parameters, pupils_per_child, local_ownership)
    labor = markets.sum(sum_by_education(adults))
    productivity, skill_share = invert_technology(labor, accounts.wage, parameters.rho)
    log_odds = jnp.log(observed.college_rate) - jnp.log1p(-observed.college_rate)
    inputs = _ValueInputs(observed, parameters, accounts.log_real_income, log_odds, fits_parents)
    solution = find_fixed_point(_VALUE_SOLVER, jnp.zeros_like(labor), inputs, _VALUE_TOLERANCE)
    value = jnp.where(solution.converged, solution.value, jnp.nan)

    # The log-odds are linear in Q, so Q is the residual after returns, funding and peers [17].
    school_and_peer_effect = education.compute_school_and_peer_effect(
        parameters, accounts.funding.sum(0), compute_college_share(adults)
    )
    explained_log_odds = education.compute_college_log_odds(
        parameters.sigma_e, school_and_peer_effect, markets.gather(value)
    )
    return {
        "productivity": productivity,
        "skill_share": skill_share,
        "amenity": _invert_amenities(value, inputs)[0],
        "education_productivity": parameters.sigma_e * (log_odds - explained_log_odds),
        "housing": accounts.housing_spending / accounts.rent ** (1 + housing_elasticity),
        "housing_elasticity": housing_elasticity,
        "federal_tax": accounts.federal_tax,
        "state_tax": accounts.state_tax,
        "rent_tax": accounts.rent_tax,
        # A government with no budget gets equal weights, which allocate any revenue that a policy adds.
        "federal_weight": jnp.where(accounts.federal_tax > 0, accounts.funding[0], 1.0),
        "state_weight": jnp.where(states.gather(accounts.state_tax) > 0, accounts.funding[1], 1.0),
        "subsidy": jnp.zeros_like(adults),
        "federal_grant": jnp.zeros(()),
        "grant_weight": jnp.ones_like(accounts.rent),
        "state_grant": jnp.zeros(states.count),
        "start": State(jnp.log(adults), value),
    }
