"""Identities that hold at any steady state, implemented independently of the model's code."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from spatial_ge.benchmark.numpy_peer import NumpyModel


def assert_accounts(equilibrium):
    """Assert that the goods and housing markets clear, and that every budget balances."""
    result = jax.device_get(equilibrium)
    economy, alpha = result.economy, result.economy.parameters.alpha[:, None]
    earnings = result.wage.repeat(2, 0)[:, economy.market] * result.population
    wage_bill, students = earnings.sum(0), economy.pupils_per_child * result.children.sum(0)
    housing_spending = (alpha * result.population * result.income).sum(0)
    tolerances = {"rtol": 1e-8, "atol": 1e-15}

    assert_allclose([result.population.sum(), result.children.sum()], 1, **tolerances)
    goods = ((1 - alpha) * result.population * result.income).sum()
    assert_allclose(
        goods + result.funding @ students + economy.building_cost.sum(), result.output, **tolerances
    )
    assert_allclose(wage_bill.sum(), result.output, **tolerances)
    assert_allclose(
        housing_spending / result.rent,
        economy.housing * result.rent**economy.housing_elasticity,
        **tolerances,
    )

    assert_allclose(
        result.funding, result.federal_funding + result.state_funding + result.local_funding, **tolerances
    )
    assert_allclose(
        result.local_funding * students,
        economy.rent_tax * housing_spending / (1 + economy.rent_tax),
        **tolerances,
    )
    assert_allclose(
        np.bincount(economy.state, result.state_funding * students),
        result.state_tax * np.bincount(economy.state, wage_bill),
        **tolerances,
    )
    assert_allclose(
        result.federal_funding @ students,
        result.federal_tax * (1 - result.state_tax[economy.state]) @ wage_bill,
        **tolerances,
    )
    assert_allclose(
        (economy.subsidy * earnings).sum(), result.lump_sum_tax * result.population.sum(), **tolerances
    )

    rents = np.bincount(economy.state, housing_spending / (1 + economy.rent_tax) - economy.building_cost)
    local_dividend, national_dividend = (
        rents / np.bincount(economy.state, wage_bill),
        rents.sum() / result.output,
    )
    assert_allclose(
        result.state_dividend,
        economy.local_ownership * local_dividend + (1 - economy.local_ownership) * national_dividend,
        **tolerances,
    )
    assert result.residual <= 1e-10


def assert_identities(equilibrium):
    """Assert the accounts, and that the state is a fixed point of the NumPy implementation."""
    assert_accounts(equilibrium)
    result = jax.device_get(equilibrium)
    economy, tolerances = result.economy, {"rtol": 1e-8, "atol": 1e-15}
    # `NumpyModel` has no funding floors. Check that the top-ups are minimal, and pass them to it as grants.
    top_up, floor = result.grant_funding - economy.pupil_grant.sum(0), economy.funding_floor.max(0)
    assert_allclose(result.funding, np.maximum(result.funding - top_up, floor), **tolerances)
    from_state = np.maximum(economy.funding_floor[1] - (result.funding - top_up), 0)
    numpy_model = NumpyModel(
        economy.replace(pupil_grant=economy.pupil_grant + np.stack([top_up - from_state, from_state]))
    )
    for after, before in zip(numpy_model.evaluate_sweep(result.state), result.state, strict=True):
        assert_allclose(after, before, rtol=0, atol=2e-9 if floor.any() else 1.1e-10)
