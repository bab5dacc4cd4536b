"""Every kind of policy describes its settings in a sentence."""

import typing

import pytest

import spatial_ge as sg
from spatial_ge.policies.kinds import PolicySpec, coerce_policy

DESCRIPTIONS = [
    ({"kind": "grant", "floor": 9000}, "Tops funding up to 9,000 a pupil in every neighborhood"),
    ({"kind": "equalization"}, "Gives every student the same school funding"),
    (
        {"kind": "equalization", "strength": 0.5, "states": ["01", 2]},
        "50% of the way to giving every student in states 01 and 02",
    ),
    ({"kind": "funding", "weights": __file__}, "the weights in test_descriptions.py"),
    (
        {"kind": "subsidy", "rate": 0.1, "share": 0.3},
        "Adds 10% to the wages of non-college parents in the 30% of",
    ),
    (
        {"kind": "subsidy", "rate": -0.1, "types": ["high_parent"]},
        "Taxes 10% of the wages of college parents",
    ),
    (
        {"kind": "housing", "increase": -0.07, "where": {"bottom": "rent", "states": ["01"]}},
        "Lowers the supply of housing by 7% in the 20% of neighborhoods in state 01 with the lowest rent.",
    ),
    (
        {"kind": "productivity", "increase": 0.02, "where": {"markets": [100]}},
        "by 2% in the market of Market 1.",
    ),
    (
        {"kind": "skill_share", "change": -0.01},
        "Lowers the weight of college labor in production by 1 point in every",
    ),
    (
        {"kind": "amenity", "change": 0.05, "where": {"neighborhoods": list(range(1001, 1010))}},
        "Place 4, Place 5 and 4 more",
    ),
    (
        {"kind": "education_productivity", "change": 0.1, "parents": ["low"]},
        "0.1 for children of non-college parents",
    ),
    (
        {"kind": "moving_costs", "increase": -0.5},
        "Lowers by 50% the cost to all adults of moving into every market",
    ),
    (
        {"kind": "taxes", "federal": 0.02, "rent": -0.01},
        "federal wage tax by 2 points. Lowers the tax on rents",
    ),
    (
        {"kind": "combination", "parts": [{"kind": "taxes"}, {"kind": "housing"}]},
        "Changes no tax. Raises the supply",
    ),
]


@pytest.mark.parametrize(("policy", "expected_phrase"), DESCRIPTIONS)
def test_description_states_policy_settings(small_baseline, policy, expected_phrase):
    assert expected_phrase in coerce_policy(policy).describe(small_baseline)


def test_descriptions_cover_every_policy_kind():
    spec_classes = typing.get_args(typing.get_args(PolicySpec)[0])
    assert {spec_class.model_fields["kind"].default for spec_class in spec_classes} == {
        policy["kind"] for policy, _ in DESCRIPTIONS
    }


def test_function_description_lists_changed_fields(small_economy):
    study = sg.study(
        small_economy, {"housing": sg.policies.housing, "identity": lambda economy, baseline: economy}
    )
    assert study.scenarios["housing"].description.endswith(
        "changes housing. Any cost of bringing this about is not counted."
    )
    assert study.scenarios["identity"].description.endswith("changes nothing.")
