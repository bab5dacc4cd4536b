"""The search for funding weights, and the frontier between two of its objectives."""

import json

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.analysis.optimization.objectives import OBJECTIVES, compute_optimum_measures
from spatial_ge.analysis.optimization.search import LocalOptimum
from spatial_ge.analysis.optimization.weight_search import WeightProblem
from spatial_ge.io.netcdf import load_netcdf

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning", "ignore:.*welfare at birth falls")


@pytest.fixture(scope="module")
def optima(small_economy):
    return {objective: sg.optimize(small_economy, objective) for objective in OBJECTIVES}


def solve_with_weights(weights, baseline):
    return sg.solve(sg.policies.funding(baseline.economy, baseline, weights), baseline)


def compute_weight_measures(weights, baseline):
    return compute_optimum_measures(baseline, solve_with_weights(weights, baseline))


def test_welfare_optimum_reaches_reference_value(optima, small_reference):
    optimum = optima["welfare"]
    assert optimum.outcomes["welfare_pct"] >= small_reference["best_funding_welfare_pct"] - 1e-6
    assert optimum.residual < 1e-4


def test_every_start_reaches_stationary_point(optima):
    """Without restarts, L-BFGS-B stalls from equal weights with a residual near 1."""
    assert optima["welfare"].starts["residual"].max() < 1e-3


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_optimum_beats_perturbed_weights_and_other_optima(optima, small_baseline, objective):
    optimum, measure_name = optima[objective], OBJECTIVES[objective]
    assert optimum.weights.between(0.5, 2).all()
    measures = optimum.measures()["Best found"]
    assert compute_weight_measures(optimum.weights, small_baseline) == pytest.approx(
        measures.to_dict(), abs=1e-9
    )
    value = measures[measure_name]
    assert value == pytest.approx(optimum.starts[measure_name].max(), abs=1e-7)
    assert all(value >= other.measures().loc[measure_name, "Best found"] for other in optima.values())
    for perturbation in 0.01 * np.concatenate([np.eye(40), -np.eye(40)])[::3]:
        weights = (optimum.weights * np.exp(perturbation)).clip(0.5, 2)
        assert compute_weight_measures(weights, small_baseline)[measure_name] <= value + 1e-8


def test_optimum_equalizes_marginal_values_between_bounds(optima):
    optimum = optima["output"]
    values = sg.marginal_value(optimum.equilibrium.economy, objectives="output")["output_per_dollar"]
    interior_values = values[optimum.weights.between(0.5, 2, inclusive="neither")]
    assert np.ptp(interior_values) < 1e-3
    assert (values[optimum.weights == 0.5] < interior_values.min()).all()


def test_optimum_preserves_mean_funding(optima, small_baseline):
    reform = optima["output"].equilibrium
    expected = (small_baseline.funding * small_baseline.children).sum()
    assert (reform.funding * reform.children).sum() == pytest.approx(expected, rel=1e-9)


def test_welfare_at_birth_loss_warns_and_reports_losers(small_economy, small_baseline, monkeypatch):
    weights = np.where(np.arange(40) == small_baseline.college_rate[0].argmax(), 2, 0.2)
    reform = solve_with_weights(weights, small_baseline)
    monkeypatch.setattr(WeightProblem, "find_local_optimum", lambda *_: LocalOptimum(weights, reform, 0.0, 1))
    with pytest.warns(sg.SpatialWarning, match="welfare at birth falls"):
        optimum = sg.optimize(small_economy, starts=1)

    before, after = (
        np.average(state.opportunity, weights=state.children) for state in (small_baseline, reform)
    )
    assert optimum.welfare_at_birth_pct == pytest.approx(100 * np.expm1(after - before))
    funding_changes = (reform.funding - small_baseline.funding) * small_economy.money_unit
    np.testing.assert_allclose(
        optimum.largest_cuts(3)["funding_per_pupil_change"], np.sort(funding_changes)[:3]
    )
    text = " ".join(str(optimum).split())
    assert "welfare falls for non-college adults" in text
    assert optimum.largest_cuts()["neighborhood"].iloc[0] in text


def test_search_respects_bounds_and_is_determined_by_seed(small_economy, optima):
    first, repeated = (sg.optimize(small_economy, bounds=(0.9, 1.1), starts=4, seed=3) for _ in range(2))
    assert (first.weights.min(), first.weights.max()) == (0.9, 1.1)
    assert 0.14 < first.outcomes["welfare_pct"] < optima["welfare"].outcomes["welfare_pct"]
    pd.testing.assert_frame_equal(first.starts, repeated.starts)


def test_search_warns_when_max_evaluations_is_reached(small_economy):
    with pytest.warns(sg.SpatialWarning, match="max_evaluations=3"):
        optimum = sg.optimize(small_economy, starts=1, max_evaluations=3)
    assert optimum.residual > 0.01


def test_search_keeps_equal_weights_when_gamma_is_zero(small_data):
    optimum = sg.optimize(sg.calibrate(small_data, gamma=[0, 0]), starts=1)
    assert (optimum.weights == 1).all()


def test_failed_start_warns_and_is_recorded(small_economy, monkeypatch):
    compute_gradient = WeightProblem.compute_gradient

    def compute_gradient_or_fail_at_corner(problem, reform, coefficients):
        weights = reform.economy.grant_weight
        if np.ptp(weights) > 1.49 and len(np.unique(weights.round(9))) == 2:
            raise sg.ConvergenceError("No steady state.")
        return compute_gradient(problem, reform, coefficients)

    monkeypatch.setattr(WeightProblem, "compute_gradient", compute_gradient_or_fail_at_corner)
    with pytest.warns(sg.SpatialWarning, match="1 of 2 starts"):
        optimum = sg.optimize(small_economy, "output", starts=2)
    assert optimum.summary()["starts"][1] == {"start": "steepest corner", "error": "No steady state."}


def test_frontier_is_concave_and_ends_at_both_optima(small_economy, small_baseline, optima):
    frontier = sg.frontier(small_economy, 5, starts=1)
    output, college_rate = frontier.table["output_pct"], frontier.table["college_rate_low_pp"]
    assert len(frontier.table) == 5
    assert output.iloc[0] >= optima["output"].starts["output_pct"].iloc[0] - 1e-7
    assert college_rate.iloc[-1] >= optima["college_rate_low"].starts["college_rate_low_pp"].iloc[0] - 1e-7
    slopes = np.diff(output) / np.diff(college_rate)
    assert (np.diff(college_rate) > 0).all()
    assert (slopes < 0).all()
    assert (np.diff(slopes) < 0).all()
    measures = compute_weight_measures(frontier.weights[3], small_baseline)
    assert measures["output_pct"] == pytest.approx(output[3], abs=1e-9)


@pytest.mark.parametrize(
    ("name", "value", "value_pattern"),
    [
        ("objective", "happiness", "'happiness'"),
        ("objective", None, "NoneType"),
        ("bounds", (2, 0.5), r"\(2, 0\.5\)"),
        ("bounds", (0, 2), r"\(0, 2\)"),
        ("bounds", (0.5, np.inf), r"\(0\.5, inf\)"),
        ("bounds", 2, "2"),
        ("starts", 0, "0"),
        ("seed", -1, "-1"),
        ("max_evaluations", 0.5, r"0\.5"),
    ],
)
def test_invalid_search_argument_raises_with_name_and_value(small_economy, name, value, value_pattern):
    with pytest.raises(sg.InputError, match=f"{name}.*got {value_pattern}"):
        sg.optimize(small_economy, **{name: value})


def test_optimize_command_writes_weights_that_reproduce_its_outcomes(cli, small_directory, tmp_path):
    output_directory, config = tmp_path / "best", tmp_path / "config.toml"
    config.write_text('model.baseline = "paper"')
    options = ["--objective", "welfare", "--starts", 2, "--frontier", 3, "--config", config]
    process = cli("optimize", small_directory, *options, "--out", output_directory)
    assert process.status == 0, process.err
    summary = json.loads((output_directory / "summary.json").read_text())
    assert summary["outcomes"]["welfare_pct"] >= 0.32
    assert summary["first_order_residual"] < 1e-3
    assert len(summary["frontier"]) == 3
    assert (output_directory / "weights.csv").read_text().startswith("neighborhood,weight\n0")
    kind, stored, _ = load_netcdf(output_directory / "results.nc")
    assert kind == "optimum"
    frontier_weights = pd.read_csv(output_directory / "frontier_weights.csv", index_col=0)
    np.testing.assert_allclose(stored["frontier_weight"], frontier_weights)
    assert "welfare rises by 0.32%" in (output_directory / "report.html").read_text()

    config.write_text(
        'model.baseline = "paper"\n[[policy]]\nkind = "funding"\nweights = "best/weights.csv"\n'
    )
    process = cli("run", small_directory, "--config", config, "--out", tmp_path / "rerun", "--no-report")
    assert process.status == 0, process.err
    rerun_summary = json.loads((tmp_path / "rerun" / "summary.json").read_text())
    assert rerun_summary["policies"]["funding"] == pytest.approx(summary["outcomes"], abs=1e-8)


def test_optimize_command_rejects_unknown_objective(cli, small_directory, tmp_path):
    process = cli("optimize", small_directory, "--objective", "wellfare", "--out", tmp_path / "out")
    assert process.status == 2
    assert all(name in process.err for name in ["wellfare", *OBJECTIVES])
