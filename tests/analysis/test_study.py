"""A study's tables, against reference results and against one another."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from tests.identities import assert_identities


@pytest.fixture(scope="module", params=["small", "us"])
def case(request):
    economy, reference = (
        request.getfixturevalue(f"{request.param}_{part}") for part in ("economy", "reference")
    )
    return sg.study(economy), reference


@pytest.fixture(scope="module")
def small_study(small_economy):
    return sg.study(small_economy)


def test_identities_hold_under_every_policy(case):
    for name in case[0].scenarios:
        assert_identities(case[0][name])


def test_tables_match_reference(case):
    study, reference = case
    assert study.baseline.economy.federal_tax == pytest.approx(
        reference["calibration"]["federal_tax"], rel=1e-6
    )
    direct = study.by_parents().loc["equalization", "direct", "all", "college_rate_pp"]
    assert_allclose(direct, reference["equalization_direct_pp"], atol=1e-6)
    table = study.across_markets()
    for policy, rows in reference["markets_mean_and_sd_pct"].items():
        for outcome, expected in rows.items():
            assert_allclose(
                table.loc[(policy, outcome), ["mean_pct", "sd_pct"]], expected, atol=1e-6, rtol=1e-6
            )


def test_place_tables_aggregate_to_outcomes(small_study):
    outcomes = small_study.outcomes()["subsidy"]
    places = dict(list(small_study.by_neighborhood().groupby("scenario")))
    before, after = (
        np.average(table["college_rate_low"], weights=table["children_low"])
        for table in (places["baseline"], places["subsidy"])
    )
    assert 100 * (after - before) == pytest.approx(outcomes["college_rate_low_pp"])
    assert places["subsidy"]["targeted"].sum() == 8

    markets = dict(list(small_study.by_market().groupby("scenario")))
    assert markets["subsidy"]["net_import_of_graduates"].sum() == pytest.approx(0, abs=1e-9)
    gain = np.average(
        np.log1p(markets["subsidy"]["welfare_pct"] / 100), weights=markets["baseline"]["children"]
    )
    assert 100 * np.expm1(gain) == pytest.approx(outcomes["welfare_pct"])
    assert small_study.to_xarray()["output_pct"].sel(scenario="subsidy") == outcomes["output_pct"]


def test_direct_effect_of_subsidy_changes_only_child_locations(small_study):
    before, after = small_study.baseline, small_study["subsidy"]
    means = [
        np.average(before.college_rate, axis=1, weights=equilibrium.children)
        for equilibrium in (before, after)
    ]
    direct = small_study.by_parents().loc["subsidy", "direct", "all", "college_rate_pp"]
    assert_allclose(direct, 100 * (means[1] - means[0]))


def test_gap_closed_matches_college_rate_changes(small_study):
    summary = small_study.summary()
    college_gap = summary["baseline"]["college_rate_high"] - summary["baseline"]["college_rate_low"]
    effect = summary["policies"]["equalization"]
    expected = (effect["college_rate_low_pp"] - effect["college_rate_high_pp"]) / college_gap
    assert small_study.distribution().loc["gap_closed_pct", "equalization"] == pytest.approx(expected)


def test_percent_change_in_returns_requires_amenity_level(small_data, small_study):
    def has_percent_returns(study):
        return "return_to_education_pct" in study.by_parents().index.get_level_values("outcome")

    assert not has_percent_returns(small_study)
    assert has_percent_returns(sg.study(sg.calibrate(small_data, amenity_level=0.4)))


def test_policy_function_matches_equivalent_mapping(small_economy):
    study = sg.study(
        small_economy,
        {
            "function": lambda economy, baseline: sg.policies.housing(
                economy, baseline, 0.1, where=["01001"]
            ),
            "mapping": {"kind": "housing", "increase": 0.1, "where": {"neighborhoods": [1001]}},
            "nowhere": {"kind": "housing", "share": 0},
        },
    )
    assert_allclose(study.by_parents().loc["function"], study.by_parents().loc["mapping"])
    assert_allclose(study.by_parents().loc["nowhere"], 0, atol=1e-7)


def test_reached_lists_targeted_places_and_their_state(small_economy):
    policies = {
        "local": {"kind": "grant", "amount": 100, "where": {"neighborhoods": [1001]}},
        "statewide": {"kind": "grant", "amount": 100, "where": {"states": ["02"]}},
        "national": {"kind": "grant", "amount": 100},
    }
    study = sg.study(small_economy, policies)
    table = study.reached()
    assert list(table.index) == [
        ("local", "1 neighborhood"),
        ("local", "all of state 02"),
        ("statewide", "all of state 02"),
    ]
    assert table.iloc[-1].to_dict() == study.for_places(states=["02"]).loc["statewide"].to_dict()


@pytest.mark.parametrize(
    ("policies", "pattern"),
    [
        ({}, r"policies.*\[\]"),
        ([{"kind": "housing"}], r"policies.*got list"),
        ({"baseline": {"kind": "housing"}}, r"policies.*\['baseline'\]"),
        ({"broken": lambda economy, baseline: None}, r"'broken'.*Economy.*NoneType"),
    ],
)
def test_invalid_policies_raise_input_error(small_economy, policies, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.study(small_economy, policies)
