"""The points, results, failures and arguments of a sweep."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatial_ge as sg
from spatial_ge.analysis.outcomes import OUTCOMES

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning")
GRID = {"sigma_n": [0.14, 0.25], "subsidy.rate": [0.1, 0.25, 0.4]}


@pytest.fixture(scope="module")
def grid_result(calibration):
    return sg.sweep(calibration, GRID)


def get_outcomes(point):
    return {name: float(point[name]) for name in OUTCOMES}


def test_sweep_points_match_reference_variants(calibration, small_reference):
    grid = {"sigma_n": [0.14, 0.25], "elastic_housing": [False, True], "peer_effects": ["none", "high"]}
    result = sg.sweep(calibration, grid)
    assert result["output_pct"].dims == (*grid, "policy")
    base_point = {"sigma_n": 0.25, "elastic_housing": False, "peer_effects": "none"}
    for variant, overrides in [
        ("sigma_n = 0.14", {"sigma_n": 0.14}),
        ("elastic_housing = true", {"elastic_housing": True}),
        ('peer_effects = "high"', {"peer_effects": "high"}),
    ]:
        reference, point = small_reference["variants"][variant], result.sel(base_point | overrides)
        for policy, expected in reference["policies"].items():
            assert get_outcomes(point.sel(policy=policy)) == pytest.approx(expected, abs=1e-6)
        np.testing.assert_allclose(
            point["baseline_college_rate_low"], reference["baseline"]["college_rate_low"]
        )


def test_policy_parameter_changes_only_its_policy(grid_result, small_data):
    economy = sg.calibrate(small_data, baseline="paper", sigma_n=0.14)
    expected = sg.study(economy, {"subsidy": {"kind": "subsidy", "rate": 0.4}}).outcomes()["subsidy"]
    point = grid_result.sel({"sigma_n": 0.14, "subsidy.rate": 0.4, "policy": "subsidy"})
    assert get_outcomes(point) == pytest.approx(expected.to_dict(), abs=1e-7)
    assert (grid_result["output_pct"].sel(policy="housing").diff("subsidy.rate") == 0).all()


def test_sweep_result_is_independent_of_grid_order(grid_result, calibration):
    reversed_result = sg.sweep(calibration, {label: values[::-1] for label, values in GRID.items()})
    xr.testing.assert_equal(reversed_result.sortby(list(GRID)), grid_result)


def test_warm_start_reduces_iterations_near_base_point(calibration, small_economy):
    cold_solves = sg.study(small_economy).summary()["solves"].values()
    result = sg.sweep(calibration, {"sigma_n": [0.2501]})
    assert result["sweeps"].max() < min(solve["sweeps"] for solve in cold_solves)


def test_threaded_sweep_matches_serial_sweep(grid_result, calibration, monkeypatch):
    monkeypatch.setattr("spatial_ge.analysis.parallel.MIN_THREADED_NEIGHBORHOODS", 0)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    xr.testing.assert_identical(sg.sweep(calibration, GRID), grid_result)
    assert len(np.unique(grid_result["welfare_pct"].sel(policy="subsidy"))) == 6


def test_sweep_logs_completed_point_count(calibration, caplog):
    with caplog.at_level(logging.INFO, "spatial_ge"):
        sg.sweep(calibration, {"rho": [1.3, 1.4]})
    assert [message[-6:] for message in caplog.messages[-2:]] == ["1 of 2", "2 of 2"]


def test_sweep_varies_combination_parts_and_function_keywords_at_each_draw(calibration):
    def build_housing(economy, baseline, increase=0.0):
        return sg.policies.housing(economy, baseline, increase)

    policies = {"mix": {"kind": "combination", "parts": [{"kind": "housing"}]}, "custom": build_housing}
    grid = {"mix.parts.1.increase": np.array([0.1, 0.3]), "custom.increase": [0.1, 0.3]}
    result = sg.sweep(
        calibration, grid, policies, uniform={"rho": (1.2, 1.8)}, normal={"beta": (0.23, 0.01)}, draws=4
    )
    assert np.histogram(result["rho"], 4, (1.2, 1.8))[0].tolist() == [1, 1, 1, 1]
    output = result["output_pct"].values
    np.testing.assert_allclose(output[:, 0, :, 0], output[0, :, :, 1], atol=1e-7)
    assert (output[1, 0, :, 0] > output[0, 0, :, 0]).all()


def test_infeasible_policy_fails_only_its_own_result(calibration, grid_result):
    with pytest.warns(sg.SpatialWarning, match=r"\b1 of .*6 "):
        result = sg.sweep(calibration, {"subsidy.rate": [-3.0, 0.25]})
    assert result["failed"].values.tolist() == [[False, True, False], [False, False, False]]
    assert "income" in result["error"].values[0, 1]
    assert (result["output_pct"].isnull() == result["failed"]).all()
    np.testing.assert_allclose(result["output_pct"][1], grid_result["output_pct"][1, 1])


def test_inadmissible_draw_is_flagged_as_failed(calibration):
    with pytest.warns(sg.SpatialWarning, match="beta"):
        result = sg.sweep(calibration, normal={"beta": (0.01, 0.1)}, draws=4)
    assert (result["failed"] == (result["beta"] < 0)).all()


def test_sweep_raises_if_every_point_fails(calibration):
    with pytest.raises(sg.ConvergenceError, match="max_sweeps"):
        sg.sweep(calibration, {"rho": [1.4]}, tol=0.0, max_sweeps=3)


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({}, "grid, uniform and normal"),
        ({"grid": {"sigma": [0.2]}}, "'sigma'.*'sigma_"),
        ({"grid": {"sigma_n": [0.2, -1]}}, "sigma_n.*-1"),
        ({"grid": {"sigma_n": 0.2}}, r"sigma_n.*list.*0\.2"),
        ({"grid": {"sigma_n": [0.2, 0.2]}}, r"sigma_n.*\[0\.2, 0\.2\]"),
        ({"grid": {"sigma_n": [0.2, float("nan")]}}, "sigma_n.*nan"),
        ({"grid": {"sigma_n": ["low"]}}, "sigma_n.*'low'"),
        ({"grid": {"gamma": [[0.8, 0.5]]}}, "gamma_low, gamma_high"),
        ({"grid": {"gamma": [0.8]}}, "gamma_low, gamma_high"),
        ({"grid": {"subsidy.rates": [0.1]}}, r"subsidy\.rates.*'rate'"),
        ({"grid": {"subsidy.kind": ["housing"]}}, "'subsidy'.*'kind'"),
        ({"grid": {"subsidy.rate": [0.1], "subsidy": {"rate": [0.2]}}}, r"'subsidy\.rate'"),
        ({"grid": {"peer_effects": ["huge"]}}, "peer_effects.*'huge'"),
        ({"grid": {"rho": [1.0]}, "uniform": {"rho": (1, 2)}}, "rho.*grid, uniform"),
        ({"uniform": {"rho": (2, 1)}}, r"uniform\.rho.*\[2\.0, 1\.0\]"),
        ({"normal": {"rho": (1.4, 0)}}, r"normal\.rho.*\[1\.4, 0\.0\]"),
        ({"uniform": {"rho": (1, 2)}, "draws": 10**9}, "draws.*100,000.*1,000,000,000"),
        ({"uniform": {"rho": (1, 2)}, "draws": 0}, r"draws.*\b1\b"),
        ({"uniform": {"rho": (1, 2)}, "seed": -1}, r"seed.*\b0\b"),
        ({"grid": {"rho": [1.0]}, "scheduler": 8786}, "scheduler.*got 8786"),
    ],
)
def test_invalid_sweep_argument_raises_with_name_and_value(calibration, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.sweep(calibration, **arguments)


def test_sweep_command_escapes_policy_names_and_reports_failures(cli, small_directory, tmp_path):
    config, output_directory = tmp_path / "sweep.toml", tmp_path / "out"
    config.write_text(
        '[[policy]]\nname = "=<b>x</b> $1$"\nkind = "subsidy"\n'
        '[sweep]\ndraws = 2\nuniform.rho = [1.2, 1.6]\ngrid."=<b>x</b> $1$.rate" = [-3, 0.2]\n'
    )
    process = cli("sweep", small_directory, "--config", config, "--out", output_directory)
    assert process.status == 0, process.err
    assert "2 of the sweep's 4" in process.err
    table = pd.read_csv(output_directory / "sweep.csv")
    assert table["failed"].tolist() == [True, True, False, False]
    assert table["policy"][0] == "'=<b>x</b> $1$"
    assert json.loads((output_directory / "summary.json").read_text())["results"][0]["output_pct"] is None
    page = (output_directory / "report.html").read_text()
    assert "<b>x" not in page
    assert "What failed" in page


def test_sweep_command_requires_sweep_section(cli, small_directory, tmp_path):
    config = tmp_path / "empty.toml"
    config.touch()
    process = cli("sweep", small_directory, "--config", config, "--out", tmp_path / "out")
    assert process.status == 2
    assert "empty.toml" in process.err
    assert "[sweep" in process.err
