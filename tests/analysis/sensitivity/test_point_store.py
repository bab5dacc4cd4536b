"""Saving a sweep's points, and resuming from them."""

import dataclasses
import json
import signal
import subprocess
import sys

import pytest
import xarray as xr

import spatial_ge as sg
from spatial_ge.analysis.outcomes import OUTCOMES
from spatial_ge.analysis.sensitivity import point_store
from spatial_ge.analysis.sensitivity.point_solver import PointSolver
from spatial_ge.config import read_config
from spatial_ge.io.netcdf import load_netcdf

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning", "ignore:weights")
GRID = {"sigma_n": [0.14, 0.25], "subsidy.rate": [0.1, 0.25, 0.4]}

SCRIPT_KILLED_AT_THIRD_POINT = """
import itertools, os, signal, sys
from spatial_ge.analysis.sensitivity.point_solver import PointSolver
from spatial_ge.cli.main import main

solve_point, call_numbers = PointSolver.solve_point, itertools.count(1)

def solve_point_or_kill(*arguments):
    if next(call_numbers) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return solve_point(*arguments)

PointSolver.solve_point = solve_point_or_kill
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def expected_result(calibration):
    return sg.sweep(calibration, GRID)


def test_saved_points_are_not_recomputed(calibration, expected_result, tmp_path, monkeypatch):
    sg.sweep(calibration, {**GRID, "sigma_n": [0.14]}, folder=tmp_path)
    extended = sg.sweep(calibration, GRID, folder=tmp_path)
    assert extended.attrs["resumed"] == 3
    xr.testing.assert_equal(extended, expected_result)

    monkeypatch.delattr(PointSolver, "solve_baseline")
    xr.testing.assert_equal(sg.sweep(calibration, GRID, folder=tmp_path), expected_result)


def test_corrupt_points_are_recomputed(calibration, expected_result, tmp_path):
    sg.sweep(calibration, GRID, folder=tmp_path)
    truncated, edited, empty, wrong_type, binary, _ = sorted(tmp_path.glob("*.json"))
    truncated.write_text(truncated.read_text()[:100])
    edited.write_text(edited.read_text().replace('"baseline_output": 1', '"baseline_output": 2'))
    empty.write_text("")
    wrong_type.write_text("[]")
    binary.write_bytes(b"\xff\x00")
    result = sg.sweep(calibration, GRID, folder=tmp_path)
    assert result.attrs["resumed"] == 1
    xr.testing.assert_equal(result, expected_result)


def test_changed_input_invalidates_saved_points(small_data, tmp_path):
    weights_path = tmp_path / "weights.csv"
    weights_path.write_text("neighborhood,weight\n01002,1.5\n")
    policy = {"kind": "funding", "weights": weights_path}

    def run_sweep(data=small_data, policy=policy, **overrides):
        return sg.sweep(data, {"rho": [1.3]}, {"funding": policy}, folder=tmp_path / "points", **overrides)

    original = run_sweep()
    assert run_sweep().attrs["resumed"] == 1

    flows, neighborhoods = small_data.flows.copy(), small_data.neighborhoods.copy()
    flows.loc[flows.index[1], "flow_low_parent"] += 1
    neighborhoods.loc[neighborhoods.index[0], "rent"] += 1
    results = {
        "parameters": run_sweep(parameters={"beta": 0.2}),
        "model": run_sweep(model={"elastic_housing": True}),
        "tol": run_sweep(tol=1e-8),
        "policy": run_sweep(policy=policy | {"strength": 0.5}),
        "rent": run_sweep(dataclasses.replace(small_data, neighborhoods=neighborhoods)),
        "flows": run_sweep(dataclasses.replace(small_data, flows=flows)),
    }
    weights_path.write_text("neighborhood,weight\n01002,1.6\n")
    results["policy file"] = run_sweep()
    for changed_input, result in results.items():
        assert result.attrs["resumed"] == 0, changed_input
        assert not result.equals(original), changed_input


def test_changed_source_file_invalidates_saved_points(calibration, tmp_path, monkeypatch):
    source_path = tmp_path / "package" / "policies" / "housing.py"
    source_path.parent.mkdir(parents=True)
    monkeypatch.setattr(point_store, "_PACKAGE_DIRECTORY", tmp_path / "package")
    resumed_counts = []
    for source in ("x = 1", "x = 1", "x = 2"):
        source_path.write_text(source)
        resumed_counts.append(
            sg.sweep(calibration, {"rho": [1.3]}, folder=tmp_path / "points").attrs["resumed"]
        )
    assert resumed_counts == [0, 1, 0]


def test_folder_with_function_policy_raises(calibration, tmp_path):
    with pytest.raises(sg.InputError, match=r"folder.*'custom'"):
        sg.sweep(calibration, {"rho": [1.3]}, {"custom": sg.policies.housing}, folder=tmp_path)


def test_killed_sweep_command_resumes(cli, small_directory, expected_result, tmp_path):
    config, output_directory = tmp_path / "sweep.toml", tmp_path / "out"
    config.write_text(
        "model.baseline = 'paper'\n[sweep.grid]\nsigma_n = [0.14, 0.25]\nsubsidy.rate = [0.1, 0.25, 0.4]\n"
    )
    command = ["sweep", small_directory, "--config", config, "--out", output_directory, "--no-report"]
    killed = subprocess.run(
        [sys.executable, "-c", SCRIPT_KILLED_AT_THIRD_POINT, *command], capture_output=True
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert not (output_directory / "summary.json").exists()

    process = cli(*command)
    assert process.status == 0, process.err
    summary = json.loads((output_directory / "summary.json").read_text())
    assert (summary["points"], summary["resumed"], summary["failed"]) == (6, 2, 0)
    kind, stored, _ = load_netcdf(output_directory / "results.nc")
    assert kind == "sweep"
    xr.testing.assert_allclose(stored[list(OUTCOMES)], expected_result[list(OUTCOMES)])
    assert read_config(output_directory / "config.toml").sweep == read_config(config).sweep
