"""School finance by district and formula, against an independent implementation and against identities."""

import functools
import json
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.analysis.incidence import assign_quintiles
from tests.identities import assert_accounts

pytestmark = pytest.mark.filterwarnings("ignore:The tax base is imputed")


@pytest.fixture(scope="module", params=["small", "districts"])
def case(request, small_directory, shared):
    """The reference results, the corresponding study, its calibration function and its policies."""
    if request.param == "small":
        data_directory, reference_path = (
            small_directory.with_name("small-with-income"),
            small_directory.with_name("finance-small.json"),
        )
    else:
        data_directory, reference_path = (
            shared("data/0.4/us_districts"),
            shared("reference/0.4/finance-districts.json"),
        )
    reference = json.loads(reference_path.read_text())
    config, data = tomllib.loads(reference["config"]), sg.read_dataset(data_directory)
    policies = {policy["name"]: policy for policy in config["policy"]}
    calibrate = functools.partial(sg.calibrate, data, **config["model"])
    return reference, sg.study(calibrate(), policies), calibrate, policies


def assert_rows_match(table, expected):
    """Compare with a relative tolerance of 1e-5, or within the solver's error in the row's largest value."""
    for name, row in expected.items():
        absolute_tolerance = max(1e-7 * min(max(map(abs, row.values())), 1), 1e-10)
        assert {key: table.loc[name].rename(str)[key] for key in row} == pytest.approx(
            row, rel=1e-5, abs=absolute_tolerance
        ), name


def test_tables_match_reference(case):
    reference, study, *_ = case
    state = {"states": [reference["state"]]}
    assert_rows_match(study.outcomes().T, reference["policies"])
    assert_rows_match(study.amounts().T, reference["amounts"])
    assert_rows_match(study.for_places(state), reference["for_places_in_the_state"])
    assert_rows_match(study.explain(), reference["explain"])
    assert_rows_match(study.explain(**state), reference["explain_in_the_state"])
    assert_rows_match(study.fairness(state), reference["fairness_in_the_state"])
    assert_rows_match(
        study.by_group("child_poverty").loc["by poverty"].rename(str), reference["by_group_child_poverty"]
    )
    assert_rows_match(study.for_pupils("child_poverty"), reference["for_pupils_child_poverty"])
    assert_rows_match(study.first_years(), reference["first_years"])


@pytest.mark.parametrize("case", ["districts"], indirect=True)
def test_foundation_aid_by_poverty_matches_reference(case):
    """The reference weights by the baseline's pupils, where `by_group` weights by the new steady state's."""
    reference, study, *_ = case
    group = assign_quintiles(
        study.baseline, "child_poverty", sg.policies.select(study.baseline, states=[reference["state"]])
    )
    aid = study.by_neighborhood().query("scenario == 'foundation'")["grant_per_pupil"]
    pupils = study.baseline.pupils.sum(0)
    actual = {str(index + 1): np.average(aid, weights=pupils * (group == index)) for index in range(5)}
    assert actual == pytest.approx(reference["foundation_aid_by_poverty_fifth"], rel=1e-5)


def test_evidence_and_school_effect_match_reference(case):
    reference, study, calibrate, policies = case
    assert sg.evidence(study.baseline.economy)["model"].to_dict() == pytest.approx(
        reference["evidence"], rel=1e-5
    )
    expected, economy = reference["with_school_effect_2.8"], calibrate(school_effect=2.8)
    assert_allclose(economy.parameters.gamma, [expected["gamma_low"], expected["gamma_high"]], rtol=1e-5)
    recalibrated_study = sg.study(economy, {"by poverty": policies["by poverty"]})
    assert_rows_match(recalibrated_study.outcomes().T, {"by poverty": expected["by poverty"]})


def test_accounts_balance_and_decompositions_sum_to_total(case):
    reference, study, *_ = case
    for name in study.scenarios:
        assert_accounts(study[name])
    for where in (None, {"states": [reference["state"]]}):
        change = study.for_places(where)["college_entrants_change"].drop("baseline")
        assert_allclose(study.explain(where).sum(axis=1), change, rtol=1e-7)
    groups = study.by_group("child_poverty").groupby("policy", sort=False)["college_entrants_change"].sum()
    assert_allclose(groups, study.amounts().loc["college_entrants"], rtol=1e-6)


@pytest.mark.parametrize("case", ["small"], indirect=True)
def test_earnings_per_dollar_matches_reference(case):
    reference, study, *_ = case
    expected = reference["earnings_per_dollar_of_by_poverty"]
    path = sg.transition(study["by poverty"].economy, study.baseline, expected["generations"])
    assert path.summary()["earnings_per_dollar"] == pytest.approx(expected["value"], rel=1e-5)
