"""The sentences and headline values of an answer agree with the unrounded tables."""

import dataclasses
import html
import re

import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.report.text.study import create_answers

NUMBER = r"(?P<digits>[\d,]+(?:\.\d+)?)(?P<scale> million| billion|)"
CHANGE = rf"(?P<direction>rises|falls) by {NUMBER}"
COUNT_CHANGE = rf"{NUMBER} (?P<direction>more|fewer)"
SCALES = {"": 1, " million": 1e6, " billion": 1e9}
REQUIRED_PATTERNS = {
    "college_entrants_change": rf"{COUNT_CHANGE} children enter",
    "welfare_value": rf"finished school are {NUMBER} a year (?P<direction>better|worse) off",
    "child_welfare_pct": rf"lifetime welfare of (the )?children (who grow up there )?{CHANGE}",
}
DETAIL_PATTERNS = {
    "funding_per_pupil_change": rf"unding per pupil {CHANGE}",
    "college_rate_low_pp": rf"non-college parents {CHANGE}",
    "home_value_pct": rf"value of homes {CHANGE}",
    "adults_pct": rf"number of adults {CHANGE}",
}


def parse_change(pattern, text):
    """Parse the signed number in the first match of `pattern`, or return None if there is no match."""
    if not (match := re.search(pattern, text)):
        return None
    sign = 1 if match["direction"] in ("more", "better", "rises", "costs") else -1
    return sign * float(match["digits"].replace(",", "")) * SCALES[match["scale"]]


def calibrate_with_poverty(data, poverty):
    return sg.calibrate(
        dataclasses.replace(data, neighborhoods=data.neighborhoods.assign(child_poverty=poverty))
    )


@pytest.fixture(scope="module")
def economy(small_data):
    return calibrate_with_poverty(small_data, np.random.default_rng(0).uniform(0.02, 0.4, 40))


@pytest.fixture(scope="module", params=range(16))
def grant_case(request, economy):
    """A study of one grant, its answer and its amount, for four amounts and four numbers of places."""
    rng = np.random.default_rng(request.param)
    amount, place_count = [1, 30, -400, 10_000][request.param % 4], [1, 3, 15, 40][request.param // 4]
    policy = {"kind": "grant", "amount": amount, "paid_by": str(rng.choice(["state", "nation"]))}
    study = sg.study(economy, {"a": policy | {"where": rng.permutation(40) < place_count}})
    return study, create_answers(study)["a"], amount


def test_cost_sentence_matches_outlay(grant_case):
    study, answer, amount = grant_case
    text, outlay = answer.describe_cost(), study.amounts().loc["outlay", "a"]
    assert parse_change(rf"policy (?P<direction>costs|saves) {NUMBER} a year", text) == pytest.approx(
        outlay, rel=0.05
    )
    assert "tax" in text
    assert amount < 0 or "falls" not in text
    assert answer.taxes["revenue"].sum() == pytest.approx(outlay, rel=0.35)


def test_result_paragraphs_and_headlines_match_for_places(grant_case):
    study, answer, _ = grant_case
    headlines = answer.build_headlines()
    for (region, mask), paragraph in zip(answer.regions.items(), answer.describe_results(), strict=True):
        expected = study.for_places(mask).loc["a"]
        for measure, pattern in (REQUIRED_PATTERNS | DETAIL_PATTERNS).items():
            actual = parse_change(pattern, paragraph)
            if measure in REQUIRED_PATTERNS or not mask.all():
                assert actual is not None, (measure, paragraph)
            if actual is not None:
                assert actual == pytest.approx(expected[measure], rel=0.05), (measure, paragraph)
        assert "measurably" not in paragraph
        for headline in (headline for headline in headlines[f"In {region}"] if headline.measure):
            value = expected[headline.measure]
            if headline.text == "about 0":
                level = expected.get(headline.measure.removesuffix("change")[:-1], 100)
                assert headline.sign == 0
                assert abs(value) < 1e-8 * level
            else:
                assert (headline.sign, headline.text[0]) == (np.sign(value), "+" if value > 0 else "-")


def test_reasons_and_timing_match_study_tables(grant_case):
    study, answer, _ = grant_case
    entrants = study.amounts().loc["college_entrants", "a"]
    assert answer.explain.to_numpy().sum() == pytest.approx(entrants, abs=2e-3)
    expected = study.first_years(answer.regions[answer.primary_region]).loc["a", 13]
    assert parse_change(rf"{COUNT_CHANGE} in year 13", answer.describe_timing()) == pytest.approx(
        expected, rel=0.05
    )


def test_incidence_sentences_match_study_tables(grant_case):
    study, answer, _ = grant_case
    mask, text = answer.regions[answer.comparison_region], answer.describe_incidence()
    expected_rate = study.by_group("child_poverty", mask)["college_rate_low_pp"].iloc[-1]
    assert parse_change(DETAIL_PATTERNS["college_rate_low_pp"], text) == pytest.approx(
        expected_rate, rel=0.05
    )
    expected_gini = study.fairness(mask)["gini"].diff()["a"]
    assert (parse_change(rf"coefficient, {CHANGE}", text) or 0) == pytest.approx(
        expected_gini, rel=0.05, abs=1e-6
    )


def test_state_taxes_and_results_precede_national_results(economy, tmp_path):
    study = sg.study(economy, {"level": {"kind": "equalization", "states": ["02"]}})
    tax_change = study.by_state().set_index(["scenario", "state"]).loc[("level", "02"), "state_tax_pp"]
    sg.write_report(study, tmp_path / "report.html")
    revenue = (
        study.baseline.local_funding * study.baseline.pupils.sum(0) * economy.money_unit * economy.pupil_unit
    )
    state_revenue = revenue[economy.places.neighborhoods["state"] == "02"].sum()
    phrases = ["wage tax in", "in all of state 02", "Nationwide", "poorest fifth", "chiefly", "in year 13"]
    for text in (" ".join(str(study).split()), html.unescape((tmp_path / "report.html").read_text())):
        assert f"wage tax in state 02 rises by {tax_change:.2f} points" in text
        assert parse_change(rf"property tax in state 02 {CHANGE}", text) == pytest.approx(
            -state_revenue, rel=0.005
        )
        assert sorted(phrases, key=text.index) == phrases


@pytest.mark.parametrize(
    ("policy", "expected_phrase"),
    [
        ({"kind": "grant", "floor": 1}, "reaches no neighborhood"),
        ({"kind": "housing"}, "cost is unknown"),
        ({"kind": "housing", "unit_cost": 0.5}, "owners of housing pay"),
        ({"kind": "subsidy"}, "tax on every adult rises"),
        ({"kind": "grant", "amount": 500, "pass_through": 0}, "property tax falls"),
    ],
)
def test_cost_sentence_names_financing(economy, policy, expected_phrase):
    assert expected_phrase in create_answers(sg.study(economy, {"a": policy}))["a"].describe_cost()


def test_poverty_in_percent_falls_back_to_funding_quintiles(small_data):
    economy = calibrate_with_poverty(small_data, np.linspace(2, 40, 40))
    text = create_answers(sg.study(economy, {"a": {"kind": "grant", "amount": 100}}))[
        "a"
    ].describe_incidence()
    assert "worst-funded fifth" in text
    assert "child_poverty is no share from 0 to 1" in text
