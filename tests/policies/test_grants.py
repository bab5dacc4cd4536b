"""Grants, floors and building costs balance every budget, and have correct derivatives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from tests.identities import assert_identities

MASK = np.arange(40) % 3 == 0
# Each case is a policy and its arguments as a function of a scale. At a scale of 1 the policy is large.
CASES = {
    "amount": (sg.policies.grant, lambda scale: {"amount": scale * np.linspace(-200, 1500, 40)}),
    "budget": (
        sg.policies.grant,
        lambda scale: {"budget": scale * 2e8, "weights": np.arange(40), "where": MASK, "paid_by": "state"},
    ),
    "floor": (sg.policies.grant, lambda scale: {"floor": scale * 15_000}),
    "state floor": (
        sg.policies.grant,
        lambda scale: {"floor": scale * 16_000, "where": MASK, "paid_by": "state"},
    ),
    "building cost": (
        sg.policies.housing,
        lambda scale: {"increase": scale * MASK / 5, "unit_cost": scale * np.linspace(0.5, 1, 40)},
    ),
}


def apply_case(case, economy, baseline, scale=1.0):
    policy, build_arguments = CASES[case]
    return policy(economy, baseline, **build_arguments(scale))


def solve_case(case, baseline):
    return sg.solve(apply_case(case, baseline.economy, baseline), baseline)


@pytest.mark.parametrize("case", CASES)
def test_policy_balances_budgets_without_compilation(places_baseline, case, compilations):
    reform = solve_case(case, places_baseline)
    assert compilations == []
    assert_identities(reform)
    assert sg.amounts(places_baseline, reform)["outlay"] > 1e7


def test_gradient_matches_central_differences(places_baseline):
    def compute_objective(scales):
        economy = places_baseline.economy
        for case, scale in zip(CASES, scales, strict=True):
            economy = apply_case(case, economy, places_baseline, scale)
        reform = sg.solve(economy, places_baseline, tol=1e-13)
        outlay = sg.amounts(places_baseline, reform)["outlay"]
        return sg.compare(places_baseline, reform)["welfare_pct"] + outlay / 1e9

    scales = np.ones(len(CASES))
    expected = [
        (compute_objective(scales + step) - compute_objective(scales - step)) / 2e-5
        for step in 1e-5 * np.eye(len(scales))
    ]
    assert np.abs(expected).min() > 1e-3
    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.grad(compute_objective))(scales), expected, rtol=1e-5)


@pytest.mark.quick
def test_floor_binds_where_it_pays_and_adds_few_sweeps(places_baseline):
    reform = solve_case("floor", places_baseline)
    funding, has_top_up = reform.funding * reform.economy.money_unit, reform.grant_funding > 0
    assert 0 < has_top_up.sum() < 40
    assert_allclose(funding[has_top_up], 15_000)
    assert (funding[~has_top_up] > 15_000).all()
    assert reform.sweeps < 2 * solve_case("amount", places_baseline).sweeps


def test_state_budget_is_allocated_by_weights_at_baseline_pupils(places_baseline, small_data):
    reform = solve_case("budget", places_baseline)
    amounts = reform.grant_funding * reform.economy.money_unit
    assert amounts @ small_data.neighborhoods["students"] == pytest.approx(2e8)
    assert_allclose(amounts / amounts[3], np.arange(40) * MASK / 3)
    assert reform.federal_tax == reform.economy.federal_tax


def test_tax_relief_stops_at_zero_and_outlay_is_whole_grant(places_baseline, compilations):
    baseline, economy = places_baseline, places_baseline.economy
    mask = sg.policies.select(baseline, states=["01"])
    amount = {"formula": "1.5 * local_per_pupil"}
    reform = sg.solve(sg.policies.grant(economy, baseline, amount, where=mask, pass_through=0), baseline)
    assert compilations == []
    assert reform.economy.rent_tax.tolist() == np.where(mask, 0, economy.rent_tax).tolist()
    local_spending = (baseline.local_funding * reform.pupils)[:, mask].sum()
    expected = 1.5 * economy.money_unit * economy.pupil_unit * local_spending
    assert sg.amounts(baseline, reform)["outlay"] == pytest.approx(expected)
