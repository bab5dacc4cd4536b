"""A varied setting selects the same baseline in the commands as in Python."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.config import read_config
from spatial_ge.workflows.calibration_sources import open_calibration

POLICIES = {"housing": {"kind": "housing"}}


@pytest.fixture
def run_command(cli, small_directory, tmp_path):
    """A function that runs `command` on the housing policy with the further `config`, and returns its summary."""

    def run_and_read_summary(command, config):
        (tmp_path / "study.toml").write_text(f'policy = [{{ kind = "housing" }}]\n{config}')
        options = ["--config", tmp_path / "study.toml", "--out", tmp_path / "out", "--no-report"]
        completed = cli(command, small_directory, *options)
        assert completed.status == 0, completed.err
        return json.loads((tmp_path / "out" / "summary.json").read_text())

    return run_and_read_summary


def test_sweep_of_theta_matches_python(run_command, small_data):
    summary = run_command("sweep", "sweep.grid.theta = [0.8, 0.9]")
    expected = sg.sweep(small_data, grid={"theta": [0.8, 0.9]}, policies=POLICIES)["output_pct"]
    assert summary["config"]["model"]["baseline"] == "paper"
    assert_allclose([row["output_pct"] for row in summary["results"]], expected.to_numpy().ravel(), atol=1e-7)


def test_standard_error_of_theta_matches_python(run_command, small_data, small_reference, tmp_path):
    summary = run_command(
        "run", 'uncertainty = { standard_errors.theta = 0.01, method = "draws", draws = 8 }'
    )
    expected = sg.uncertainty(
        small_data, standard_errors={"theta": 0.01}, policies=POLICIES, method="draws", draws=8
    )
    assert summary["policies"]["housing"] == pytest.approx(small_reference["policies"]["housing"], abs=1e-6)
    assert_allclose(
        pd.read_csv(tmp_path / "out" / "intervals.csv").select_dtypes("number"),
        expected.intervals.select_dtypes("number"),
        atol=1e-7,
    )


@pytest.mark.parametrize(
    ("label", "model", "expected_baseline"),
    [
        ("phi_low", {}, "paper"),
        ("parent_amenities", {}, "paper"),
        ("sigma_n", {}, "data"),
        ("housing.increase", {}, "data"),
        ("theta", {"baseline": "data"}, "data"),
    ],
)
def test_only_paper_settings_select_paper_baseline(small_directory, label, model, expected_baseline):
    calibration = open_calibration(small_directory, read_config({"model": model}), [label])
    assert calibration.calibrator.options.baseline == expected_baseline
