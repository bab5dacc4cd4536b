"""The search for the grants, free or by formula, that make the best use of a budget."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize

import spatial_ge as sg
from spatial_ge.analysis.optimization.grant_search import GrantProblem
from spatial_ge.analysis.optimization.objectives import OBJECTIVES, compute_optimum_measures

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning")
BUDGET = 2e8


def compute_grant_measures(grants, baseline, paid_by="nation"):
    economy = sg.policies.grant(baseline.economy, baseline, grants, paid_by=paid_by)
    reform = sg.solve(economy, baseline, tol=1e-12)
    return compute_optimum_measures(baseline, reform) | sg.amounts(baseline, reform)


@pytest.mark.parametrize(
    ("objective", "cap", "paid_by"),
    [("opportunity", None, "nation"), ("welfare", 900, "state"), ("output", 3000, "nation")],
)
def test_optimal_grants_spend_budget_and_match_slsqp(places_baseline, objective, cap, paid_by):
    is_allowed, measure_name, budget = np.arange(40) % 4 == 1, OBJECTIVES[objective], BUDGET / 4
    optimum = sg.optimize(
        places_baseline.economy, objective, budget=budget, cap=cap, where=is_allowed, paid_by=paid_by
    )
    measures = compute_grant_measures(optimum.grants, places_baseline, paid_by)
    assert measures["outlay"] == pytest.approx(budget, rel=1e-8)
    assert optimum.grants.between(0, cap or np.inf).all()
    assert not optimum.grants[~is_allowed].any()
    assert optimum.residual < 1e-4

    @functools.cache
    def evaluate_grants(*grants_in_thousands):
        grants = np.zeros(40)
        grants[is_allowed] = 1000 * np.array(grants_in_thousands)
        return compute_grant_measures(grants, places_baseline, paid_by)

    reference = minimize(
        lambda x: -1e3 * evaluate_grants(*x)[measure_name],
        np.full(10, 0.2),
        method="SLSQP",
        bounds=[(0, (cap or 1e4) / 1000)] * 10,
        constraints={"type": "eq", "fun": lambda x: evaluate_grants(*x)["outlay"] / budget - 1},
        options={"eps": 1e-4, "ftol": 1e-5},
    )
    expected = -reference.fun / 1e3
    assert measures[measure_name] == pytest.approx(expected, rel=1e-3)
    assert measures[measure_name] >= expected - 1e-5


def test_optimal_formula_beats_other_slopes_and_lies_between_equal_and_free_grants(places_baseline):
    optimum = sg.optimize(places_baseline.economy, budget=BUDGET, cap=1500, formula="funding", starts=1)
    assert optimum.objective == "opportunity"
    assert isinstance(optimum, sg.Optimum)
    assert isinstance(optimum.free, sg.Optimum)
    funding = places_baseline.funding * places_baseline.economy.money_unit
    unclipped_grants = optimum.formula["constant"] + optimum.formula["funding"] * funding
    np.testing.assert_allclose(optimum.grants, unclipped_grants.clip(0, 1500), atol=1e-6)
    formula_value, free_value, equal_value = optimum.measures().loc["welfare_at_birth_pct"]
    assert equal_value < formula_value < free_value == optimum.free.welfare_at_birth_pct

    def evaluate_formula(constant, slope):
        grants = (constant + slope * (funding - funding.mean())).clip(0, 1500)
        return compute_grant_measures(grants, places_baseline)

    def compute_excess_outlay(constant, slope):
        return evaluate_formula(constant, slope)["outlay"] - BUDGET

    for slope in optimum.formula["funding"] * np.array([0.5, 0.9, 1.1, 2]):
        constant = brentq(compute_excess_outlay, -1e5, 1e5, args=(slope,), xtol=1e-4)
        assert evaluate_formula(constant, slope)["welfare_at_birth_pct"] <= formula_value + 1e-6


def test_for_places_raises_state_output_and_lowers_national_output(places_baseline):
    state = {"states": ["02"]}
    arguments = {"budget": 1e8, "where": state, "paid_by": "state", "starts": 1}
    optima = {
        name: sg.optimize(places_baseline.economy, "output", for_places=for_places, **arguments)
        for name, for_places in [("state", state), ("nation", None)]
    }
    policies = {
        name: {"kind": "grant", "amount": optimum.grants, "paid_by": "state"}
        for name, optimum in optima.items()
    }
    state_output = sg.study(places_baseline.economy, policies).for_places(state)["output_pct"]
    assert optima["state"].summary()["for_places"]["output_pct"] == pytest.approx(
        state_output["state"], abs=1e-7
    )
    assert state_output["state"] > state_output["nation"] + 1e-4
    assert optima["state"].outcomes["output_pct"] < optima["nation"].outcomes["output_pct"] - 1e-5


def test_infeasible_start_warns_unless_it_is_the_only_start(places_baseline, monkeypatch):
    generate_starts = GrantProblem.generate_starts

    def generate_infeasible_start_first(problem, *arguments):
        yield "infeasible", np.where(np.arange(40) == 0, -1e5, 0.0)
        yield from generate_starts(problem, *arguments)

    monkeypatch.setattr(GrantProblem, "generate_starts", generate_infeasible_start_first)
    with pytest.warns(sg.SpatialWarning, match="1 of 2 starts.*funding"):
        optimum = sg.optimize(places_baseline.economy, budget=BUDGET, starts=2)
    assert optimum.equilibrium.funding.min() > 0
    with pytest.raises(sg.InputError, match=r"start.*funding"):
        sg.optimize(places_baseline.economy, budget=BUDGET, starts=1)


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({"budget": 0}, "budget.*got 0"),
        ({"budget": "a lot"}, "budget.*got 'a lot'"),
        ({"budget": BUDGET, "cap": 1}, "budget.*cap.*200"),
        ({"budget": BUDGET, "cap": 0}, "cap.*where.*40"),
        ({"budget": 1e13}, "wage tax"),
        ({"budget": BUDGET, "paid_by": "county"}, "paid_by.*'county'"),
        ({"budget": BUDGET, "bounds": (0.9, 1.1)}, r"bounds=\(0\.9, 1\.1\).*cap"),
        ({"budget": BUDGET, "formula": "incom"}, "'incom'.*'mean_income'"),
        ({"budget": BUDGET, "formula": ["rent", "rent"]}, r"formula.*\['rent', 'rent'\]"),
        ({"budget": BUDGET, "formula": 3}, "formula.*got 3"),
        ({"cap": 1000}, "cap.*budget=None"),
    ],
)
def test_invalid_grant_argument_raises_with_name_and_value(places_baseline, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.optimize(places_baseline.economy, **arguments)


def test_optimize_command_writes_grants_that_reproduce_its_outcomes(cli, small_directory, tmp_path):
    output_directory, config = tmp_path / "best", tmp_path / "rerun.toml"
    options = {
        "--budget": 5e7,
        "--where": 'states=["01"]',
        "--paid-by": "state",
        "--formula": "rent",
        "--starts": 1,
    }
    flags = [f"{flag}={value}" for flag, value in options.items()]
    process = cli("optimize", small_directory, *flags, "--out", output_directory)
    assert process.status == 0, process.err
    summary = json.loads((output_directory / "summary.json").read_text())
    assert summary["free"]["welfare_at_birth_pct"] > summary["welfare_at_birth_pct"]
    assert list(pd.read_csv(output_directory / "grants.csv")) == ["neighborhood", "amount"]
    page = (output_directory / "report.html").read_text()
    assert f"welfare at birth rises by {summary['welfare_at_birth_pct']:.2f}%" in page

    config.write_text('[[policy]]\nkind = "grant"\namount = "best/grants.csv"\npaid_by = "state"\n')
    process = cli("run", small_directory, "--config", config, "--out", tmp_path / "rerun", "--no-report")
    assert process.status == 0, process.err
    rerun_summary = json.loads((tmp_path / "rerun" / "summary.json").read_text())
    assert rerun_summary["policies"]["grant"] == pytest.approx(summary["outcomes"], abs=1e-8)
    assert rerun_summary["amounts"]["grant"]["outlay"] == pytest.approx(5e7, rel=1e-7)
