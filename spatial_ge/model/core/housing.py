"""Incomes, the landlords' dividend and rents [3, A.5, A.6, C.2]."""

from typing import NamedTuple

import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core.pytrees import EconomyArrays
from spatial_ge.model.core.scope import DerivativeScope
from spatial_ge.spatial.segments import sum_rows


class Incomes(NamedTuple):
    """Disposable incomes, and the transfers that they include."""

    income: Array  # (4, N) Y
    dividend: Array  # D, per unit of wages: the nation's mean
    state_dividend: Array  # (S,) D_s
    lump_sum_tax: Array  # T


def compute_incomes(
    economy: EconomyArrays,
    adults: Array,
    wage: Array,
    take_home_share: Array,
    state_wage_bill: Array,
    adult_count: Array,
    scope: DerivativeScope,
) -> Incomes:
    """Compute incomes from `adults` and `wage`, (4, N), `take_home_share`, (N,), and `state_wage_bill`, (S,)."""
    states = economy.geography.states
    lump_sum_tax = scope.mask_national_gradient(sum_rows(economy.subsidy * wage * adults).sum() / adult_count)
    net_wage = (take_home_share + economy.subsidy) * wage - lump_sum_tax

    def compute_net_rents(income: Array) -> Array:
        return compute_housing_spending(economy.parameters.alpha, adults, income) / (1 + economy.rent_tax)

    rents = jnp.stack([compute_net_rents(net_wage) - economy.building_cost, compute_net_rents(wage)])
    intercept, slope = scope.mask_national_gradient(states.sum(rents))
    dividend, state_dividend = compute_dividends(intercept, slope, state_wage_bill, economy.local_ownership)
    return Incomes(net_wage + states.gather(state_dividend) * wage, dividend, state_dividend, lump_sum_tax)


def compute_dividends(
    intercept: Array, slope: Array, wage_bill: Array, local_ownership: Array
) -> tuple[Array, Array]:
    """Compute the dividend per unit of wages: the nation's mean, and each state's D_s = ω R_s/B_s + (1 − ω) ΣR/ΣB.

    Part of a dividend is spent on housing, so a state's net rents are R_s = `intercept` + `slope` D_s, all (S,).
    """
    multiplier, national_share = 1 / (1 - local_ownership * slope / wage_bill), 1 - local_ownership
    mean = (multiplier * intercept).sum() / (wage_bill.sum() - national_share * (multiplier * slope).sum())
    return mean, multiplier * (local_ownership * intercept / wage_bill + national_share * mean)


def compute_housing_spending(alpha: Array, adults: Array, income: Array) -> Array:
    """Compute X = Σ α L Y, (N,)."""
    return sum_rows(alpha[:, None] * adults * income)


def compute_log_rent(log_spending: Array, housing: Array, elasticity: Array) -> Array:
    """Compute the log rent, gross of tax, at which spending equals the value of the supply H r^ξ."""
    return (log_spending - jnp.log(housing)) / (1 + elasticity)


def compute_log_real_income(alpha: Array, income: Array, log_rent: Array) -> Array:
    """Compute log I = log Y − α log r, (4, N)."""
    return jnp.log(income) - alpha[:, None] * log_rent
