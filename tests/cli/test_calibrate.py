"""`spatial-ge calibrate`, and the use of its saved economy by other commands."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg

EXAMPLE_CONFIG = Path(__file__).parents[2] / "calibration" / "everything.toml"


@pytest.fixture
def write_config(tmp_path):
    """A function that writes a configuration file, and returns the arguments that pass it to a command."""

    def write_file(text):
        (tmp_path / "settings.toml").write_text(text)
        return "--config", tmp_path / "settings.toml"

    return write_file


def read_summary(directory):
    return json.loads((directory / "summary.json").read_text())


def test_calibrate_estimates_from_demo_files_and_writes_report(cli, write_config, tmp_path):
    data, output_directory = tmp_path / "data", tmp_path / "out"
    assert cli("data", "demo", "--panel", "--markets", 60, "--neighborhoods", 240, "--out", data).status == 0
    neighborhoods = sg.read_dataset(data).neighborhoods
    markup = "<script>alert(1)</script>"
    proxies = neighborhoods[["neighborhood"]].assign(**{markup: neighborhoods["latitude"], "text": "a"})
    proxies.to_csv(tmp_path / "proxies.csv")
    config = EXAMPLE_CONFIG.read_text()
    config += f'proxies = {{ file = "proxies.csv", columns = ["{markup}"] }}\ntarget_errors.rho = 0.1\n'

    completed = cli("calibrate", data, "--out", output_directory, *write_config(config))
    assert completed.status == 0, completed.err
    assert "estimated: shift-share IV" in completed.out
    assert any(line.startswith("Warning:") and "theta" in line for line in completed.err.splitlines())
    summary = read_summary(output_directory)
    assert abs(summary["parameters"]["sigma_n"] - 0.2) < 3 * summary["standard_errors"]["sigma_n"]
    assert len(summary["parameters"]["gamma"]) == 2
    assert set(summary["standard_errors"]) == {"sigma_n", "rho"}
    assert {"panel/flows", "proxies", "flows.csv"} <= set(summary["inputs"])
    table = pd.read_csv(output_directory / "parameters.csv", index_col=0)
    assert table.loc[["rho", "beta"], "source"].tolist() == ["estimated", "published"]

    page = (output_directory / "report.html").read_text()
    for text in ("Theil", "Shares of variance", "who stay", "Correlation", "&lt;script&gt;", "First-stage F"):
        assert text in page
    assert markup not in page
    assert sg.load(output_directory).record["config"] == summary["config"]

    # The saved calibration already satisfies the configuration, so neither the dataset nor an estimation is needed.
    shutil.rmtree(data)
    second = cli(
        "calibrate", output_directory, "--out", tmp_path / "second", "--no-report", *write_config(config)
    )
    assert second.status == 0, second.err
    assert "Estimating" in completed.err
    assert "Estimating" not in second.err
    assert read_summary(tmp_path / "second")["parameters"] == summary["parameters"]


def test_run_on_saved_economy_matches_run_on_dataset(cli, write_config, small_directory, tmp_path):
    config_arguments = write_config('[model]\nelastic_housing = true\n[calibration]\nestimate = ["rho"]')
    saved = tmp_path / "saved"
    assert cli("calibrate", small_directory, "--out", saved, "--no-report", *config_arguments).status == 0
    assert not (saved / "report.html").exists()

    def run_and_read_summary(source, *options):
        completed = cli("run", source, "--out", tmp_path / "run", "--no-report", *options)
        assert completed.status == 0, completed.err
        return read_summary(tmp_path / "run")

    expected = run_and_read_summary(small_directory, *config_arguments)
    assert expected["parameters"]["rho"] == read_summary(saved)["parameters"]["rho"] != 1.43
    for source in (saved, saved / "calibration.nc"):
        actual = run_and_read_summary(source)
        assert actual["policies"] == expected["policies"]
        assert str(saved / "calibration.nc") in actual["inputs"]
    assert sg.load(tmp_path / "run" / "results.nc").attrs["parameters"] == expected["parameters"]

    config_arguments = write_config(
        "[parameters]\nrho = 1.43\nsigma_n = 0.14\n[model]\nelastic_housing = false"
    )
    expected = run_and_read_summary(small_directory, *config_arguments)
    assert run_and_read_summary(saved, *config_arguments)["policies"] == expected["policies"]


def test_saved_economy_rejects_settings_that_need_recalibration(cli, write_config, small_baseline, tmp_path):
    sg.save(small_baseline.economy, tmp_path / "economy.nc")
    sg.save(small_baseline, tmp_path / "equilibrium.nc")

    def calibrate_file(name, config=""):
        return cli(
            "calibrate", tmp_path / name, "--out", tmp_path / "out", "--no-report", *write_config(config)
        )

    for config, expected_term in [
        ("[parameters]\nrho = 2", "rho"),
        ("[model]\nelastic_housing = true", "elastic_housing"),
        ('[model]\nparent_amenities = "exact"', "parent_amenities"),
        ('[calibration]\nestimate = ["rho"]', "estimation"),
        ("[data]\ndrop_unusable = true", "drop_unusable"),
    ]:
        completed = calibrate_file("economy.nc", config)
        assert completed.status == 2
        assert expected_term in completed.err.partition("Error:")[2]
    assert not (tmp_path / "out").exists()
    assert (
        calibrate_file("economy.nc", "[parameters]\nrho = 1.43\n[model]\nelastic_housing = false").status == 0
    )
    assert calibrate_file("equilibrium.nc").status == 0
    assert np.array_equal(sg.load(tmp_path / "out").economy.amenity, small_baseline.economy.amenity)


def test_invalid_source_or_estimation_exits_with_error(
    cli, write_config, small_directory, small_baseline, tmp_path
):
    sg.save(small_baseline.to_xarray(), tmp_path / "results.nc")
    for source, config, expected_status, expected_terms in [
        (tmp_path / "results.nc", "", 2, ["results.nc", "economy"]),
        (tmp_path / "absent.nc", "", 2, ["absent.nc"]),
        (small_directory / "markets.csv", "", 2, ["markets.csv", "directory"]),
        (small_directory, '[calibration]\nestimate = ["sigma_n"]', 2, ["sigma_n", "--panel"]),
        (small_directory, '[calibration]\nestimate = ["sigma_n"]\npanel = "absent"', 2, ["panel", "absent"]),
        (small_directory, '[calibration]\nestimate = ["rho"]\ntargets.rho = 500', 3, ["rho", "500"]),
    ]:
        completed = cli("calibrate", source, "--out", tmp_path / "out", *write_config(config))
        assert completed.status == expected_status, completed.err
        for term in expected_terms:
            assert term in completed.err.partition("Error:")[2]
    assert not (tmp_path / "out").exists()
