"""Wage taxes and school funding at three levels [A.2 to A.4], with grants and floors. Every budget balances."""

from typing import NamedTuple

import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core.pytrees import EconomyArrays, EconomyFields
from spatial_ge.model.core.scope import DerivativeScope

_MIN_FUNDING = 1e-30


class Budgets(NamedTuple):
    """The tax rates and the funding at which the federal and state budgets balance."""

    federal_tax: Array  # including the cost of grants and floors
    state_tax: Array  # (S,) likewise
    federal_funding: Array  # (N,) per pupil, before any top-up to a floor
    state_funding: Array  # (N,) likewise
    federal_base: Array  # wages net of the states' taxes
    state_base: Array  # (S,) wages


def balance_budgets(
    economy: EconomyArrays, wage_bill: Array, pupils: Array, floor_tax: Array, scope: DerivativeScope
) -> Budgets:
    """Compute tax rates and funding per pupil from each neighborhood's `wage_bill` and `pupils`, both (N,)."""
    states = economy.geography.states
    federal_pupil_grant, state_pupil_grant = economy.pupil_grant
    uniform_state_grant = states.gather(economy.state_grant)
    grant_cost = (uniform_state_grant + state_pupil_grant) * pupils
    state_sums = states.sum(jnp.stack([wage_bill, economy.state_weight * pupils, grant_cost]))
    state_base, weighted_pupils, state_grant_cost = scope.mask_national_gradient(state_sums)
    state_tax = economy.state_tax + state_grant_cost / state_base + floor_tax[1:]
    revenue_per_weight = economy.state_tax * state_base / weighted_pupils
    state_funding = (
        economy.state_weight * states.gather(revenue_per_weight) + uniform_state_grant + state_pupil_grant
    )

    federal_base = ((1 - state_tax) * state_base).sum()
    federal_grant_cost = scope.mask_national_gradient(
        ((economy.federal_grant + federal_pupil_grant) * pupils).sum()
    )
    federal_tax = economy.federal_tax + federal_grant_cost / federal_base + floor_tax[0]
    federal_funding = (
        sum(allocate_federal_funding(economy, federal_base, pupils, scope)) + federal_pupil_grant
    )
    return Budgets(federal_tax, state_tax, federal_funding, state_funding, federal_base, state_base)


def allocate_federal_funding(
    economy: EconomyFields, base: Array, pupils: Array, scope: DerivativeScope = DerivativeScope.NATION
) -> tuple[Array, Array]:
    """Compute, per pupil, the revenue of the federal rate on `base`, and the grant of equal funding. Both are (N,)."""

    def allocate_total(total: Array, weight: Array) -> Array:
        return weight * scope.mask_national_gradient(total / (weight * pupils).sum())

    revenue, grant = economy.federal_tax * base, economy.federal_grant * pupils.sum()
    return allocate_total(revenue, economy.federal_weight), allocate_total(grant, economy.grant_weight)


def compute_top_ups(floor: Array, funding: Array) -> tuple[Array, Array]:
    """Compute what the nation and the state add to `funding`, (N,), to reach their floors. The state pays first.

    A floor of 0 means that there is no floor, so negative funding is not topped up.
    """
    state_top_up = jnp.where(floor[1] > 0, jnp.maximum(floor[1] - funding, 0.0), 0.0)
    return jnp.where(floor[0] > 0, jnp.maximum(floor[0] - funding - state_top_up, 0.0), 0.0), state_top_up


def clip_funding(funding: Array) -> Array:
    """Keep the logarithm of `funding` finite, so that a solver can converge to an infeasible point and report it."""
    return jnp.maximum(funding, _MIN_FUNDING)


def compute_floor_tax(
    economy: EconomyArrays, budgets: Budgets, federal_cost: Array, state_cost: Array
) -> Array:
    """Compute the federal and the states' rates, (1 + S,), that finance these costs, each (N,)."""
    state_rates = economy.geography.states.sum(state_cost) / budgets.state_base
    return jnp.append(federal_cost.sum() / budgets.federal_base, state_rates)


def compute_local_funding(rent_tax: Array, housing_spending: Array, pupils: Array) -> Array:
    """Compute the rent tax's revenue per pupil, (N,)."""
    return rent_tax / (1 + rent_tax) * housing_spending / pupils


def compute_take_home_share(federal_tax: Array, state_tax: Array) -> Array:
    """Compute the fraction of a wage that remains after both taxes."""
    return (1 - federal_tax) * (1 - state_tax)
