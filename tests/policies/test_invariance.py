"""Seeded properties: inverses cancel, policies commute, and results ignore the unit of money and the order of rows."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.data.dataset import FUNDING
from spatial_ge.model.fields import FIELDS
from spatial_ge.policies.kinds import coerce_policy

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
STATE = {"states": ["S1"]}


@pytest.fixture
def baseline(synthetic_baseline):
    return synthetic_baseline


def apply_in_order(baseline, *parts):
    return coerce_policy({"kind": "combination", "parts": list(parts)}).apply(baseline.economy, baseline)


def assert_same_fields(actual, expected, label=""):
    for name in FIELDS:
        assert_allclose(
            getattr(actual, name), getattr(expected, name), rtol=1e-12, atol=1e-14, err_msg=f"{name} {label}"
        )


def draw_policies(rng, money_scale=1.0):
    """Draw one policy of each form that is documented to commute, with random sizes and tied rankings."""

    def draw_uniform(low, high):
        return float(rng.uniform(low, high))

    def draw_grant(**options):
        return {"kind": "grant", "paid_by": str(rng.choice(["nation", "state"])), **options}

    tied_ranking = {"top": "wage_low", "share": draw_uniform(0.1, 0.6)}
    foundation = (
        f"max(0, {draw_uniform(12_000, 16_000) * money_scale!r} - state_per_pupil - federal_per_pupil"
        " - state_mean(local_per_pupil) * tax_base_per_pupil / state_mean(tax_base_per_pupil))"
    )
    return {
        "grant": draw_grant(amount=draw_uniform(200, 2000) * money_scale, where=tied_ranking),
        "swap": draw_grant(amount=draw_uniform(5000, 9000) * money_scale, pass_through=0, where=STATE),
        "cut": draw_grant(amount=draw_uniform(-3000, -500) * money_scale, pass_through=draw_uniform(0, 1)),
        "budget": draw_grant(
            budget=draw_uniform(1e6, 1e8) * money_scale, weights="child_poverty", pass_through=0.5
        ),
        "foundation": draw_grant(amount={"formula": foundation}, pass_through=draw_uniform(0, 1)),
        "floor": draw_grant(floor=draw_uniform(11_000, 14_000) * money_scale),
        "rent tax": {"kind": "taxes", "rent": draw_uniform(0.01, 0.05)},
        "wage taxes": {"kind": "taxes", "federal": draw_uniform(0, 0.01), "state": draw_uniform(0, 0.01)},
        "subsidy": {"kind": "subsidy", "rate": draw_uniform(0.05, 0.2)},
        "housing": {
            "kind": "housing",
            "increase": draw_uniform(0.05, 0.3),
            "unit_cost": 0.7,
            "where": tied_ranking,
        },
        "productivity": {"kind": "productivity", "increase": draw_uniform(0, 0.05), "where": STATE},
        "skill share": {"kind": "skill_share", "change": draw_uniform(0, 0.02)},
        "amenity": {"kind": "amenity", "change": draw_uniform(0, 0.05), "where": {"bottom": "funding"}},
        "schools": {"kind": "education_productivity", "change": draw_uniform(0, 0.05), "where": tied_ranking},
        "moving": {"kind": "moving_costs", "increase": draw_uniform(-0.1, 0.1)},
    }


@pytest.mark.parametrize("sign", [1, -1])
def test_tax_swap_and_inverse_leave_outcomes_unchanged(baseline, sign):
    economy = baseline.economy
    for amount in (6000 * sign, -6000 * sign):
        economy = sg.policies.grant(economy, baseline, amount, where=STATE, pass_through=0)
    amounts = sg.amounts(baseline, sg.solve(economy, baseline))
    assert amounts["college_entrants"] == pytest.approx(0, abs=1e-4)
    assert amounts["outlay"] == pytest.approx(0, abs=1e-2)


@pytest.mark.parametrize("seed", range(20))
def test_grant_and_inverse_cancel_around_any_other_policy(baseline, seed):
    rng = np.random.default_rng(seed)
    amount, other = rng.uniform(-9000, 15_000, 40), rng.choice(list(draw_policies(rng).values()))
    options = {"kind": "grant", "pass_through": float(rng.choice([0, rng.random(), 1]))}
    earlier = {"kind": "equalization", "strength": float(rng.choice([0, 0.5, 1]))}
    for sign in (1, -1):
        grant, inverse = (options | {"amount": size * amount} for size in (sign, -sign))
        assert_same_fields(apply_in_order(baseline, grant, inverse), baseline.economy)
        actual = apply_in_order(baseline, earlier, grant, other, inverse)
        assert_same_fields(actual, apply_in_order(baseline, earlier, other))


@pytest.mark.parametrize("seed", range(2))
def test_policies_commute_except_in_documented_cases(baseline, seed):
    rng = np.random.default_rng(seed)
    first, second = draw_policies(rng), draw_policies(rng)
    pairs = [
        (first[name], second[other_name])
        for name, other_name in itertools.combinations_with_replacement(first, 2)
    ]
    rules = [{"kind": "equalization", **STATE}, {"kind": "funding", "weights": rng.uniform(0.5, 2, 40)}]
    pairs += itertools.product(
        rules, (policy for policy in first.values() if policy["kind"] not in ("grant", "taxes"))
    )
    for pair in pairs:
        assert_same_fields(apply_in_order(baseline, *pair), apply_in_order(baseline, *pair[::-1]), pair)


def test_tax_cuts_exceeding_property_tax_raise_in_either_order(baseline):
    swap = {"kind": "grant", "amount": {"formula": "local_per_pupil"}, "pass_through": 0}
    tax_cut = {"kind": "taxes", "rent": -0.5 * float(baseline.economy.rent_tax.min())}
    with pytest.raises(sg.InputError, match=r"rent_tax.*got -"):
        apply_in_order(baseline, swap, tax_cut)
    with pytest.raises(sg.InputError, match=r"rent_tax.*got -.*pass_through"):
        apply_in_order(baseline, tax_cut, swap)


def compute_changes(data, seed, money_scale=1.0):
    """Compute the changes by policy and neighborhood, sorted by both, with money divided by `money_scale`."""
    policies = draw_policies(np.random.default_rng(seed), money_scale)
    policies["equalization"] = {"kind": "equalization", **STATE}
    table = sg.study(sg.calibrate(data), policies).by_neighborhood().set_index(["scenario", "neighborhood"])
    money = table[["grant_per_pupil", "local_per_pupil_change"]] / money_scale
    return table[["college_rate_low_pp", "rent_pct", "welfare_pct", "targeted"]].join(money).sort_index()


@pytest.mark.parametrize(("seed", "money_scale"), [(0, 1e-3), (1, 137.0)])
def test_results_are_invariant_to_money_unit(synthetic_data, seed, money_scale):
    table = synthetic_data.neighborhoods.copy()
    columns = [*FUNDING, "household_income"]
    table[columns] = table[columns] * money_scale
    actual = compute_changes(dataclasses.replace(synthetic_data, neighborhoods=table), seed, money_scale)
    pd.testing.assert_frame_equal(actual, compute_changes(synthetic_data, seed), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_results_are_invariant_to_row_order(synthetic_data, seed):
    tables = {
        name: getattr(synthetic_data, name).sample(frac=1, random_state=seed, ignore_index=True)
        for name in ("neighborhoods", "markets", "flows")
    }
    actual = compute_changes(dataclasses.replace(synthetic_data, **tables), seed)
    pd.testing.assert_frame_equal(actual, compute_changes(synthetic_data, seed), rtol=1e-6, atol=1e-5)
