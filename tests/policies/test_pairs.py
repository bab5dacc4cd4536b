"""For every ordered pair of policies, budgets balance and the description is true of the equilibrium."""

import typing
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.policies.kinds import PolicySpec, coerce_policy
from tests.identities import assert_identities

STATE = {"states": ["01"]}
WEIGHTS = np.random.default_rng(0).uniform(0.7, 1.4, 40)
FLOOR = 16_000.0
OVERRIDE_PHRASES = ("A later part cancels", "Later parts change that funding", "this changes nothing")


class Case(NamedTuple):
    """A policy and its postcondition.

    `postcondition(reform, baseline, control)` is a predicate. `control` is the equilibrium without this policy.
    """

    policy: dict
    postcondition: Callable


def is_close(actual, expected, rtol=1e-8):
    return np.allclose(actual, expected, rtol=rtol, atol=1e-12)


def compute_mean_funding(equilibrium, mask=True):
    return np.average(equilibrium.funding, weights=equilibrium.pupils.sum(0) * mask)


def is_equalized_nationally(reform, baseline, _):
    return is_close(reform.funding, compute_mean_funding(baseline))


def is_equalized_in_state(reform, baseline, control):
    mask = baseline.economy.state == 0
    funding = reform.funding[mask]
    # The state's mean includes federal funding, which the other policy may change.
    means = compute_mean_funding(baseline, mask), compute_mean_funding(control, mask)
    return is_close(funding, funding[0]) and 0.97 * min(means) < funding[0] < 1.03 * max(means)


def is_proportional_to_weights(reform, baseline, _):
    has_baseline_mean = is_close(compute_mean_funding(reform), compute_mean_funding(baseline))
    return has_baseline_mean and is_close(reform.funding / reform.funding[0], WEIGHTS / WEIGHTS[0])


def is_floor_met(reform, baseline, _):
    return reform.funding.min() * baseline.economy.money_unit > FLOOR - 1e-6


def has_lower_moving_costs(reform, _, control):
    kernel, control_kernel = reform.economy.moving_kernel, control.economy.moving_kernel
    return (kernel >= control_kernel).all() and kernel.sum() > control_kernel.sum()


def build_field_postcondition(name, *, factor=1.0, offset=0.0):
    """Build the postcondition that the field `name` is `factor` times that of the control, plus `offset`."""

    def has_expected_field(reform, _, control):
        return is_close(getattr(reform.economy, name), factor * getattr(control.economy, name) + offset)

    return has_expected_field


def build_cases(economy, scale, weights_path):
    """Build a case of each kind of policy by name, with sizes in proportion to `scale`."""
    in_state = economy.state == 0
    in_markets = np.bincount(economy.market, in_state) > 0
    is_first_state = np.arange(len(economy.state_tax)) == 0

    def build_grant_case(amount, paid_by):
        is_payer = [paid_by == "nation", paid_by == "state"]
        offset = amount * np.outer(is_payer, in_state) / economy.money_unit
        policy = {"kind": "grant", "amount": amount, "where": STATE, "paid_by": paid_by}
        return Case(policy, build_field_postcondition("pupil_grant", offset=offset))

    return {
        "equalization": Case({"kind": "equalization"}, is_equalized_nationally),
        "state equalization": Case({"kind": "equalization", **STATE}, is_equalized_in_state),
        "funding": Case({"kind": "funding", "weights": str(weights_path)}, is_proportional_to_weights),
        "federal grant": build_grant_case(1000 * scale, "nation"),
        "state grant": build_grant_case(900 * scale, "state"),
        "floor": Case({"kind": "grant", "floor": FLOOR}, is_floor_met),
        "subsidy": Case(
            {"kind": "subsidy", "rate": scale / 5, "where": STATE},
            build_field_postcondition("subsidy", offset=scale / 5 * np.outer([0, 1, 0, 0], in_state)),
        ),
        "housing": Case(
            {"kind": "housing", "increase": scale / 4, "unit_cost": 0.7, "where": STATE},
            build_field_postcondition("housing", factor=1 + scale / 4 * in_state),
        ),
        "productivity": Case(
            {"kind": "productivity", "increase": scale / 20, "where": STATE},
            build_field_postcondition("productivity", factor=1 + scale / 20 * in_markets),
        ),
        "skill share": Case(
            {"kind": "skill_share", "change": scale / 50},
            build_field_postcondition("skill_share", offset=scale / 50 * np.array([[-1], [1]])),
        ),
        "amenity": Case(
            {"kind": "amenity", "change": scale / 20, "where": STATE},
            build_field_postcondition("amenity", offset=scale / 20 * in_state),
        ),
        "school quality": Case(
            {"kind": "education_productivity", "change": scale / 20},
            build_field_postcondition("education_productivity", offset=scale / 20),
        ),
        "moving costs": Case({"kind": "moving_costs", "increase": -scale / 10}, has_lower_moving_costs),
        "federal tax": Case(
            {"kind": "taxes", "federal": scale / 100},
            build_field_postcondition("federal_tax", offset=scale / 100),
        ),
        "state tax": Case(
            {"kind": "taxes", "state": scale / 100, "where": STATE},
            build_field_postcondition("state_tax", offset=scale / 100 * is_first_state),
        ),
        "rent tax": Case(
            {"kind": "taxes", "rent": scale / 50}, build_field_postcondition("rent_tax", offset=scale / 50)
        ),
    }


def solve_and_describe(baseline, policy):
    """Return the equilibrium under `policy`, its description, and the text of the warnings that it emits."""
    spec = coerce_policy(policy)
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        economy = spec.apply(baseline.economy, baseline)
    return (
        sg.solve(economy, baseline),
        spec.describe(baseline),
        " ".join(str(record.message) for record in records),
    )


@pytest.fixture(scope="module")
def solved_cases(places_baseline, tmp_path_factory):
    """For the first and the second policy of a pair, each case by name with its equilibrium and description."""
    economy, weights_path = places_baseline.economy, tmp_path_factory.mktemp("weights") / "weights.csv"
    economy.places.index.to_frame().assign(weight=WEIGHTS).to_csv(weights_path, index=False)
    return [
        {
            name: (case, *solve_and_describe(places_baseline, case.policy)[:2])
            for name, case in build_cases(economy, scale, weights_path).items()
        }
        for scale in (0.76, 0.98)
    ]


def test_cases_cover_every_policy_kind(solved_cases):
    kinds = {spec.model_fields["kind"].default for spec in typing.get_args(typing.get_args(PolicySpec)[0])}
    assert {case.policy["kind"] for case, *_ in solved_cases[0].values()} == kinds - {"combination"}


def test_every_pair_balances_budgets_and_matches_description(places_baseline, solved_cases, subtests):
    baseline = places_baseline
    for first_name, (first, first_alone, first_description) in solved_cases[0].items():
        assert first.postcondition(first_alone, baseline, baseline), first_name
        for second_name, (second, second_alone, second_description) in solved_cases[1].items():
            with subtests.test(first=first_name, second=second_name):
                combination = {"kind": "combination", "parts": [first.policy, second.policy]}
                reform, description, warning_text = solve_and_describe(baseline, combination)
                assert_identities(reform)
                assert description.startswith(first_description)
                override = description.removeprefix(first_description).partition(second_description)[0]
                is_overridden = any(phrase in override for phrase in OVERRIDE_PHRASES)
                assert is_overridden or first.postcondition(reform, baseline, second_alone)
                assert second.postcondition(reform, baseline, first_alone)
                if "cancels" in override:
                    assert "cancel" in warning_text
                if "cancels this" in override:
                    assert is_close(reform.funding, second_alone.funding, 1e-7)


def test_state_equalization_after_national_does_not_double_funding(places_baseline):
    baseline = places_baseline
    economy = sg.policies.equalization(baseline.economy, baseline)
    with pytest.warns(sg.SpatialWarning):
        reform = sg.solve(sg.policies.equalization(economy, baseline, states=["01"]))
    mask = baseline.economy.state == 0
    expected = max(compute_mean_funding(baseline, mask), compute_mean_funding(baseline))
    assert is_close(reform.funding[mask], expected, 0.01)


@pytest.mark.parametrize(
    ("policy", "arguments", "pattern"),
    [
        ("taxes", {"federal": 0.01, "where": ["01001"]}, "federal.*where"),
        ("taxes", {"state": 0.01, "where": ["01001"]}, "whole state.*where"),
        ("productivity", {"increase": 0.01, "where": ["01001"]}, "Productivity.*where"),
        ("funding", {"weights": {"01001": 2.0}}, "weights.* 1 of 40"),
    ],
)
def test_policy_warns_if_it_changes_unselected_neighborhoods(places_baseline, policy, arguments, pattern):
    with pytest.warns(sg.SpatialWarning, match=pattern):
        getattr(sg.policies, policy)(places_baseline.economy, places_baseline, **arguments)


def test_state_tax_targets_whole_state(places_baseline):
    spec = coerce_policy({"kind": "taxes", "state": 0.01, "where": {"neighborhoods": ["01002"]}})
    assert spec.compute_targets(places_baseline).tolist() == (places_baseline.economy.state == 0).tolist()
