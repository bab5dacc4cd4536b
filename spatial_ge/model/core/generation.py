"""One generation, in closed form given the state. This is the place to start reading the model."""

import dataclasses

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core import education, government, housing, location
from spatial_ge.model.core.population import (
    compute_children,
    compute_college_share,
    factor_population,
    repeat_by_type,
    sum_by_education,
)
from spatial_ge.model.core.pytrees import EconomyArrays, Unknowns, get_pickle_state
from spatial_ge.model.core.scope import DerivativeScope
from spatial_ge.spatial.ces import compute_marginal_products
from spatial_ge.spatial.logit import LocationChoice, compute_location_choice
from spatial_ge.spatial.segments import sum_rows

# Funding up to this fraction of the mean counts as 0, since a cut of all funding leaves a rounding error.
_RELATIVE_ZERO_FUNDING = 1e-9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Generation:
    """Prices, funding and choices, given the adults and the values that their children expect."""

    log_population: Array  # (4, N) log L
    value: Array  # (2, M) V̄ that the children expect
    population: Array  # (4, N) L
    children: Array  # (2, N) C, by parents' education
    wage: Array  # (2, M) w
    output: Array  # Σ B
    income: Array  # (4, N) Y
    dividend: Array  # D, the nation's mean
    lump_sum_tax: Array  # T
    federal_tax: Array  # t_f, with the cost of any grants
    state_tax: Array  # (S,) t_s, likewise
    rent: Array  # (N,) r
    funding: Array  # (N,) f, per student
    federal_funding: Array  # (N,) its parts
    state_funding: Array
    local_funding: Array
    education_index: Array  # (2, N) E
    college_rate: Array  # (2, N) π, by parents' education
    opportunity: Array  # (2, N) O
    choice: LocationChoice
    adult_value: Array  # (4, M) V of this generation's adults, by the market they grew up in
    expected_value: Array  # (2, M) V̄ of this generation's adults
    young: Array  # (4, M) the children as young adults, before they move
    pupils: Array  # (2, N) P, by parents' education
    grant_funding: Array  # (N,) the part of federal and state funding that is grants and top-ups
    floor_tax: Array  # (1 + S,) the rates that the top-ups need
    state_dividend: Array  # (S,) D_s

    __getstate__ = get_pickle_state

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.log_population, self.value, self.floor_tax)


def compute_generation(
    state: Unknowns,
    economy: EconomyArrays,
    scope: DerivativeScope = DerivativeScope.NATION,
    is_symmetric: Array | None = None,
) -> Generation:
    """Evaluate every block of the model in order. `is_symmetric` says whether the kernel equals its transpose."""
    parameters, (markets, states) = economy.parameters, economy.geography
    log_scale, relative_adults = factor_population(state.log_population)
    adults = relative_adults * jnp.exp(log_scale)
    children = compute_children(adults, parameters.phi)

    # Wages
    labor = scope.mask_market_gradient(markets.sum(sum_by_education(adults)))
    wage = compute_marginal_products(labor, economy.productivity, economy.skill_share, parameters.rho)
    local_wage = repeat_by_type(markets.gather_materialized(wage))
    wage_bill = sum_rows(local_wage * adults)

    # Taxes, incomes and rents
    pupils = economy.pupils_per_child * sum_rows(children)
    budgets = government.balance_budgets(economy, wage_bill, pupils, state.floor_tax, scope)
    take_home_share = states.gather(
        government.compute_take_home_share(budgets.federal_tax, budgets.state_tax)
    )
    incomes = housing.compute_incomes(
        economy, adults, local_wage, take_home_share, budgets.state_base, labor.sum(), scope
    )
    relative_spending = housing.compute_housing_spending(parameters.alpha, relative_adults, incomes.income)
    log_spending = jnp.log(relative_spending) + log_scale
    log_rent = housing.compute_log_rent(log_spending, economy.housing, economy.housing_elasticity)

    # School funding
    relative_pupils = economy.pupils_per_child * sum_rows(compute_children(relative_adults, parameters.phi))
    local_funding = government.compute_local_funding(economy.rent_tax, relative_spending, relative_pupils)
    funding = local_funding + budgets.state_funding + budgets.federal_funding
    federal_top_up, state_top_up = government.compute_top_ups(economy.funding_floor, funding)
    funding = funding + state_top_up + federal_top_up

    # Education
    local_value = markets.gather(state.value)
    education_index = economy.education_productivity + education.compute_school_and_peer_effect(
        parameters, government.clip_funding(funding), compute_college_share(relative_adults)
    )
    log_odds = education.compute_college_log_odds(parameters.sigma_e, education_index, local_value)
    college_rate, opportunity = education.choose_education(parameters.sigma_e, log_odds, local_value)

    # Location
    log_real_income = housing.compute_log_real_income(parameters.alpha, incomes.income, log_rent)
    utility = location.compute_utility(parameters, economy.amenity, log_real_income, opportunity)
    choice = compute_location_choice(utility, economy.moving_kernel, markets, scope.is_local, is_symmetric)
    adult_value, expected_value = location.compute_values(parameters, choice)

    return Generation(
        log_population=state.log_population,
        value=state.value,
        population=adults,
        children=children,
        wage=wage,
        output=(wage * labor).sum(),
        **incomes._asdict(),
        federal_tax=budgets.federal_tax,
        state_tax=budgets.state_tax,
        rent=jnp.exp(log_rent),
        funding=funding,
        federal_funding=budgets.federal_funding + federal_top_up,
        state_funding=budgets.state_funding + state_top_up,
        local_funding=local_funding,
        education_index=education_index,
        college_rate=college_rate,
        opportunity=opportunity,
        choice=choice,
        adult_value=adult_value,
        expected_value=expected_value,
        young=location.compute_young_adults(economy, children, college_rate),
        pupils=economy.pupils_per_child * children,
        grant_funding=sum_rows(economy.pupil_grant) + federal_top_up + state_top_up,
        floor_tax=government.compute_floor_tax(
            economy, budgets, federal_top_up * pupils, state_top_up * pupils
        ),
    )


def flag_unfunded(funding: Array) -> Array:
    """Flag the schools that have no funding. The last axis of `funding` runs over neighborhoods."""
    return funding <= _RELATIVE_ZERO_FUNDING * abs(funding).mean(-1, keepdims=True)


def is_feasible(generation: Generation) -> Array:
    """Return whether all wage taxes are below 1, and all incomes and school funding are positive."""
    has_valid_taxes = (generation.federal_tax < 1).all() & (generation.state_tax < 1).all()
    return has_valid_taxes & (generation.income > 0).all() & ~flag_unfunded(generation.funding).any()


def mask_failed_results(generation: Generation, converged: Array) -> Generation:
    """Make every result NaN unless `converged`."""
    # Adding NaN, unlike selecting it, does not turn the derivative of a failed solve into a silent zero.
    return jax.tree.map(lambda result: result + jnp.where(converged, 0.0, jnp.nan), generation)
