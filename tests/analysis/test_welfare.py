"""Children's and young adults' welfare are two measures, each under its own name."""

import dataclasses
import html

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg

STATE = {"states": ["02"]}


@pytest.fixture(scope="module")
def study(small_data):
    policies = {"aid": {"kind": "grant", "amount": 1000, "where": STATE}, "subsidy": {"kind": "subsidy"}}
    return sg.study(sg.calibrate(small_data), policies)


def test_place_tables_have_both_measures_and_sum_to_nation(study):
    national = study.amounts().loc["welfare_value"]
    income = (study.baseline.income * study.baseline.population).sum()
    money_scale = study.baseline.economy.money_unit * study.baseline.economy.pupil_unit
    assert_allclose(national, study.outcomes().loc["welfare_pct"] / 100 * income * money_scale, rtol=1e-12)
    groups = study.by_group("funding").reset_index().rename(columns={"policy": "scenario"})
    for table in (study.by_neighborhood(), study.by_market(), study.by_state(), groups):
        assert table[["child_welfare_pct", "welfare_pct"]].notna().all(axis=None)
        assert (np.sign(table["welfare_value"]) == np.sign(table["welfare_pct"])).all()
        assert_allclose(table.groupby("scenario")["welfare_value"].sum()[national.index], national, rtol=1e-9)


def test_child_welfare_equals_pupil_weighted_opportunity_change(study):
    mask, baseline = sg.policies.select(study.baseline, **STATE), study.baseline
    gain = np.average(study["aid"].opportunity - baseline.opportunity, weights=baseline.pupils * mask)
    assert study.for_places(STATE).loc["aid", "child_welfare_pct"] == pytest.approx(100 * np.expm1(gain))
    assert gain > 0


def test_printed_study_and_report_name_both_measures(study, tmp_path):
    sg.write_report(study, tmp_path / "report.html")
    change = study.for_places(STATE).loc["aid", "child_welfare_pct"]
    for text in (" ".join(str(study).split()), html.unescape((tmp_path / "report.html").read_text())):
        assert f"lifetime welfare of the children who grow up there rises by {change:.2f}%" in text
        assert "Young adults who have already finished school are" in text
        assert "lower effort that college takes" in text


def test_welfare_value_derivative_is_finite_at_zero_change(study, x64):
    def compute_value(step):
        adult_value = study.baseline.adult_value + step
        reform = dataclasses.replace(study.baseline, adult_value=adult_value)
        return sg.amounts(study.baseline, reform)["welfare_value"]

    expected = (compute_value(1e-4) - compute_value(-1e-4)) / 2e-4
    assert float(jax.grad(compute_value)(0.0)) == pytest.approx(float(expected), rel=1e-6)
