"""The marginal value of funding, against small finite changes."""

import numpy as np
import pytest

import spatial_ge as sg


@pytest.fixture(scope="module")
def marginal_values(small_economy):
    return sg.marginal_value(small_economy)


@pytest.mark.parametrize("index", [0, 17, 39])
def test_marginal_value_matches_finite_differences(small_economy, small_baseline, marginal_values, index):
    baseline = sg.solve(small_economy, small_baseline, tol=1e-13)
    children = baseline.children.sum(0)
    cost = 1e-4 * baseline.funding[index] * children[index]
    reform = sg.solve(
        small_economy.replace(federal_grant=cost, grant_weight=np.eye(40)[index]), baseline, tol=1e-13
    )
    changes = sg.compare(baseline, reform)

    cost_in_student_budgets = cost / (baseline.funding @ children)
    total_income = (baseline.population * baseline.income).sum()
    before, after = (np.average(state.opportunity, weights=state.children) for state in (baseline, reform))
    expected = {
        "opportunity_per_dollar": (after - before) * total_income / cost,
        "welfare_per_dollar": changes["welfare_pct"] / 100 * total_income / cost,
        "output_per_dollar": changes["output_pct"] / 100 * baseline.output / cost,
        "college_entrants_low_per_100_budgets": (
            changes["college_rate_low_pp"] * baseline.children[0].sum() / cost_in_student_budgets
        ),
    }
    assert list(marginal_values) == list(expected)
    assert marginal_values.iloc[index].to_dict() == pytest.approx(expected, rel=2e-3)


def test_entrants_per_billion_matches_study_of_small_grant(small_economy):
    study = sg.study(small_economy, {"grant": {"kind": "grant", "amount": 1, "where": ["01003"]}}, tol=1e-13)
    expected = study.amounts().loc["entrants_per_billion", "grant"]
    values = sg.marginal_value(small_economy, objectives="college_entrants")
    assert values.loc["01003", "entrants_per_billion"] == pytest.approx(expected, rel=2e-3)
