"""Migration of files that earlier releases saved from the synthetic small datasets, with one directory per format."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.io import netcdf
from spatial_ge.model.fields import FIELDS
from tests.identities import assert_accounts

SAVED_DIRECTORY = Path(__file__).parent.parent / "fixtures" / "saved"
CALIBRATIONS = ["format-1/calibration.nc", "format-3/calibration-paper.nc", "format-3/calibration-data.nc"]


def test_format_1_files_load_with_reference_values(small_economy, small_reference):
    economy, equilibrium, calibration, results = (
        sg.load(SAVED_DIRECTORY / f"format-1/{kind}.nc")
        for kind in ("economy", "equilibrium", "calibration", "results")
    )
    output = small_reference["baseline"]["output"]
    np.testing.assert_allclose(economy.amenity, small_economy.amenity, atol=1e-8)
    assert sg.solve(economy).output == pytest.approx(output, abs=1e-6)
    assert equilibrium.output == pytest.approx(output, abs=1e-6)
    assert sg.solve(equilibrium.economy, start=equilibrium).sweeps < sg.solve(economy).sweeps

    assert calibration.estimated == ("sigma_n", "rho", "gamma", "amenity_level")
    assert calibration.regressions["sigma_n"].statistics["First-stage F"] > 0
    recalibrated = calibration.calibrator.build_economy(calibration.overrides)
    np.testing.assert_allclose(
        recalibrated.education_productivity, calibration.economy.education_productivity, atol=1e-8
    )

    expected = small_reference["policies"]["housing"]["output_pct"]
    assert results["output_pct"].sel(scenario="housing") == pytest.approx(expected, abs=1e-5)
    assert results.attrs["parameters"]["gamma"] == [0.8, 0.49]


def test_format_1_migration_computes_units_of_money(small_baseline):
    stored = sg.load(SAVED_DIRECTORY / "format-1/equilibrium.nc")
    actual, expected = (
        sg.amounts(baseline, sg.solve(sg.policies.grant(baseline.economy, baseline, 1000), baseline))
        for baseline in (stored, small_baseline)
    )
    assert actual == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "path", sorted(SAVED_DIRECTORY.glob("*/study.nc")), ids=lambda path: path.parent.name
)
def test_study_keeps_stored_values_and_solves_to_them(path):
    study = sg.load(path)
    with xr.open_dataset(path, engine="h5netcdf") as stored:
        for name in ("pupils_per_child", "rent_tax", "amenity"):
            np.testing.assert_array_equal(getattr(study.baseline.economy, name), stored[f"economy_{name}"])
        assert study.baseline.economy.local_ownership == stored.get("economy_local_ownership", 0)
    assert len(study.scenarios) == 2
    assert_accounts(study.baseline)
    for scenario in study.scenarios.values():
        assert_accounts(scenario.equilibrium)
        solved = sg.solve(scenario.spec.apply(study.baseline.economy, study.baseline))
        assert_allclose(solved.log_population, scenario.equilibrium.log_population, atol=1e-7)


def test_default_shares_are_removed_from_stored_policies():
    assert sg.load(SAVED_DIRECTORY / "format-2/study.nc").scenarios["housing at cost"].spec.share is None
    assert sg.load(SAVED_DIRECTORY / "format-3/study.nc").scenarios["tax swap"].spec.where.share is None


def test_stored_formula_with_ambiguous_comma_keeps_its_meaning(tmp_path, monkeypatch):
    kind, arrays, metadata = netcdf.load_netcdf(SAVED_DIRECTORY / "format-3/study.nc")
    metadata["policies"][0]["spec"]["amount"] = {"formula": "max(0,100)"}
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(netcdf, "FORMAT_VERSION", 3)
        netcdf.save_netcdf(arrays, tmp_path / "study.nc", kind, metadata)
    assert sg.load(tmp_path / "study.nc").scenarios["tax swap"].spec.amount == {"formula": "max(0, 100)"}


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_recalibration_reproduces_stored_economy_after_saving_again(name, tmp_path):
    original = sg.load(SAVED_DIRECTORY / name)
    sg.save(original, tmp_path / "current.nc")
    for calibration in (original, sg.load(tmp_path / "current.nc")):
        economy = calibration.calibrator.build_economy(calibration.overrides)
        for field in FIELDS:
            assert_allclose(
                getattr(economy, field), getattr(original.economy, field), atol=1e-8, err_msg=field
            )
        assert_allclose(economy.parameters.gamma, original.economy.parameters.gamma, rtol=1e-10)
        assert economy.places.notes == original.economy.places.notes
        assert economy.local_ownership == 0


def test_clipped_pupils_are_kept_in_recalibration_and_sweeps():
    """In this file, neighborhood 01001 has clipped pupils, and 01002 has local funding above the current limit."""
    calibration = sg.load(SAVED_DIRECTORY / "format-3/calibration-data.nc")
    revised = sg.estimate(calibration, parameters={"rho": 1.6}).economy
    assert revised.pupils_per_child[0] == 0.5
    assert "is clipped there" in revised.places.notes[-1]
    assert_allclose(revised.rent_tax, calibration.economy.rent_tax)

    policies = {"aid": {"kind": "grant", "amount": 1000}}
    expected = sg.study(calibration.economy, policies).outcomes().loc["output_pct", "aid"]
    swept = sg.sweep(calibration, {"rho": [1.43]}, policies)
    assert swept["output_pct"].item() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "baseline"), list(zip(CALIBRATIONS, ["paper", "paper", "data"], strict=True))
)
def test_command_keeps_stored_model_options(cli, tmp_path, name, baseline):
    config = tmp_path / "config.toml"
    config.write_text("[parameters]\nbeta = 0.25")
    assert (
        cli(
            "calibrate", SAVED_DIRECTORY / name, "--config", config, "--out", tmp_path / "out", "--no-report"
        ).status
        == 0
    )
    calibration = sg.load(tmp_path / "out")
    assert (calibration.calibrator.options.baseline, calibration.economy.local_ownership) == (baseline, 0)
    assert_allclose(
        calibration.economy.pupils_per_child, sg.load(SAVED_DIRECTORY / name).economy.pupils_per_child
    )
