"""Each policy alone: budgets balance, closed forms hold, and invalid arguments raise `InputError`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from tests.identities import assert_identities

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")  # See test_pairs.py for these.
IDS = ["01001", "01003"]
# Each case is the name of a policy and its arguments as a function of a scale. A scale of 0 is no policy.
CASES = {
    "equalization": ("equalization", lambda scale: {"strength": scale}),
    "state equalization": ("equalization", lambda scale: {"strength": scale, "states": ["01", "03"]}),
    "funding": ("funding", lambda scale: {"weights": np.linspace(0.5, 2, 40), "strength": scale}),
    "subsidy rate": ("subsidy", lambda scale: {"rate": scale / 4}),
    "subsidy share": ("subsidy", lambda scale: {"share": scale / 2}),
    "housing": ("housing", lambda scale: {"increase": scale / 4}),
    "productivity": ("productivity", lambda scale: {"increase": scale / 10, "where": IDS}),
    "skill share": ("skill_share", lambda scale: {"change": scale / 50}),
    "amenity": ("amenity", lambda scale: {"change": scale / 10, "where": IDS, "types": ["low_parent"]}),
    "school quality": ("education_productivity", lambda scale: {"change": scale / 10, "parents": ["low"]}),
    "moving costs": (
        "moving_costs",
        lambda scale: {"increase": -scale / 5, "where": IDS, "types": ["high_parent"]},
    ),
    "taxes": (
        "taxes",
        lambda scale: {"federal": scale / 100, "state": scale / 100, "rent": scale / 20, "where": IDS},
    ),
}


def solve_policy(baseline, policy, **arguments):
    return sg.solve(getattr(sg.policies, policy)(baseline.economy, baseline, **arguments), start=baseline)


@pytest.mark.parametrize("case", CASES)
def test_policy_is_neutral_at_scale_zero_and_balances_at_other_scales(small_baseline, case):
    policy, build_arguments = CASES[case]
    neutral_reform = solve_policy(small_baseline, policy, **build_arguments(0.0))
    assert_allclose(list(sg.compare(small_baseline, neutral_reform).values()), 0, atol=1e-7)
    for scale in (0.5, 1.0):
        reform = solve_policy(small_baseline, policy, **build_arguments(scale))
        assert_identities(reform)
        assert abs(sg.compare(small_baseline, reform)["welfare_pct"]) > 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_random_combination_balances_budgets(small_economy, small_baseline, seed):
    rng, economy = np.random.default_rng(seed), small_economy
    for case in rng.choice(list(CASES), 5):
        policy, build_arguments = CASES[case]
        economy = getattr(sg.policies, policy)(economy, small_baseline, **build_arguments(rng.random()))
    assert_identities(sg.solve(economy))


def test_funding_is_proportional_to_weights_at_baseline_mean(small_baseline):
    mean_funding = small_baseline.funding @ small_baseline.children.sum(0)
    assert_allclose(solve_policy(small_baseline, "equalization").funding, mean_funding)
    reform = solve_policy(small_baseline, "funding", weights={"1002": 2.0})
    assert_allclose(reform.funding / reform.funding[0], [1, 2, *[1] * 38])
    assert reform.funding @ reform.children.sum(0) == pytest.approx(mean_funding)


def test_state_equalization_preserves_other_states_taxes(small_economy, small_baseline):
    mask = sg.policies.select(small_baseline, states=["01"])
    reform = solve_policy(small_baseline, "equalization", states=["01"])
    state_mean = np.average(small_baseline.funding[mask], weights=small_baseline.children.sum(0)[mask])
    assert np.ptp(reform.funding[mask]) < 1e-15
    assert reform.funding[mask][0] == pytest.approx(state_mean, rel=5e-3)
    assert_allclose(reform.economy.rent_tax, np.where(mask, 0, small_economy.rent_tax))


def test_uniform_amenity_welfare_matches_closed_form(small_economy, small_baseline):
    beta, phi = 0.23, small_baseline.young[1::2].sum()
    # If φ is equal for both educations, a unit of amenity everywhere is worth 1/(1 − βφ) and changes no choice.
    baseline = sg.solve(small_economy.replace(phi=[phi, phi]))
    outcomes = sg.compare(baseline, solve_policy(baseline, "amenity", change=0.01))
    assert outcomes["welfare_pct"] == pytest.approx(100 * np.expm1(0.01 / (1 - beta * phi)))
    assert outcomes["output_pct"] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("policy", "arguments", "pattern"),
    [
        ("subsidy", {"rate": 60, "share": 1}, "income.*low_nonparent.*neighborhood"),
        ("subsidy", {"rate": -3}, "income.*low_parent"),
        ("subsidy", {"rate": "high"}, "rate.*'high'"),
        ("subsidy", {"share": 20}, "share.*20"),
        ("subsidy", {"types": ["poor"]}, "types.*'poor'"),
        ("housing", {"increase": -1}, "housing.*got 0"),
        ("housing", {"unit_cost": -2}, "unit_cost.*-2"),
        ("housing", {"where": ["99999"]}, "neighborhood '99999'"),
        ("housing", {"where": [True, False]}, "where.* 40 "),
        ("funding", {"weights": {"01002": 0}}, "weights.*got 0.*'01002'"),
        ("funding", {"weights": [1, 2]}, "weights.* 40 "),
        ("equalization", {"strength": 2}, "strength.*got 2"),
        ("equalization", {"states": ["XX"]}, "state 'XX'"),
        ("taxes", {"rent": -0.5}, "rent_tax.*got -"),
        ("skill_share", {"change": 0.9}, "skill_share.*got -"),
    ],
)
def test_invalid_policy_error_names_argument_and_value(small_baseline, policy, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        solve_policy(small_baseline, policy, **arguments)


def test_policy_rejects_wrong_economy_or_baseline(small_economy, small_baseline, synthetic_baseline):
    with pytest.raises(sg.InputError, match=r"^economy.*got Equilibrium"):
        sg.policies.housing(small_baseline, small_economy)
    with pytest.raises(sg.InputError, match=r"^baseline.*got Economy"):
        sg.policies.housing(economy=small_economy, baseline=small_economy)
    with pytest.raises(sg.InputError, match=r"^baseline.*neighborhoods"):
        sg.policies.housing(small_economy, synthetic_baseline)
