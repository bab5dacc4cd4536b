"""Round trips through `save` and `load` in the current format."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatial_ge as sg
from spatial_ge.io import netcdf


def assert_identical(expected, actual):
    """Assert bitwise equality, recursing through dataclasses, mappings, sequences and tables."""
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(expected, actual, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(expected, actual, check_exact=True)
    elif dataclasses.is_dataclass(expected):
        assert type(expected) is type(actual)
        for field in dataclasses.fields(expected):
            if field.compare:  # A policy function is not saved.
                assert_identical(getattr(expected, field.name), getattr(actual, field.name))
    elif isinstance(expected, dict):
        assert list(expected) == list(actual)
        assert_identical(list(expected.values()), list(actual.values()))
    elif isinstance(expected, list | tuple):
        assert type(expected) is type(actual)
        for pair in zip(expected, actual, strict=True):
            assert_identical(*pair)
    elif isinstance(expected, np.ndarray | np.generic | float):
        expected, actual = np.asarray(expected), np.asarray(actual)
        assert (expected.dtype, expected.shape, expected.tobytes()) == (
            actual.dtype,
            actual.shape,
            actual.tobytes(),
        )
    else:
        assert expected == actual


@pytest.fixture
def round_trip(tmp_path):
    def save_and_load(value):
        sg.save(value, tmp_path / "saved.nc")
        return sg.load(tmp_path / "saved.nc")

    return save_and_load


def test_round_trip_preserves_economy_and_equilibrium(small_economy, small_baseline, round_trip):
    economy = sg.policies.subsidy(small_economy, small_baseline)
    reform = sg.solve(economy)
    assert_identical(economy, round_trip(economy))
    assert_identical(reform, round_trip(reform))
    assert_identical(reform, sg.solve(round_trip(economy)))
    assert round_trip(economy).places == economy.places


@pytest.mark.quick
def test_study_loads_without_its_input_files(places_baseline, round_trip, tmp_path):
    grants = tmp_path / "grants.csv"
    grants.write_text("neighborhood,amount\n01002,500\n")
    policies = {
        "listed": {"kind": "grant", "amount": str(grants), "schedule": [0, 1]},
        "a/b": {"kind": "grant", "floor": 15000, "paid_by": "state", "where": {"states": ["01"]}},
        "own": lambda economy, baseline: economy.replace(rho=2.0, housing=1.1 * economy.housing),
    }
    result = sg.study(places_baseline.economy, policies)
    sg.save(result, tmp_path / "study.nc")
    grants.unlink()
    loaded = sg.load(tmp_path / "study.nc")
    assert_identical(result, loaded)
    assert repr(loaded) == repr(result)


def test_round_trip_preserves_calibration_with_all_steps(full_calibration, round_trip):
    loaded = round_trip(full_calibration)
    assert_identical(full_calibration, loaded)
    assert repr(loaded) == repr(full_calibration)
    assert_identical(loaded.economy, loaded.calibrator.build_economy(loaded.overrides))


def test_round_trip_preserves_single_flow_and_special_characters(small_data, round_trip):
    table = small_data.neighborhoods.copy()
    table["name"] = pd.Series([None, "", "Doña Ana 東京", "=1+1", '<b>"', "NA"] * 7, dtype="str")[:40]
    table.loc[0, "housing_elasticity"] = np.nan
    flows = small_data.flows[["origin", "destination"]].assign(flow=small_data.flows["flow_low_parent"])
    calibration = sg.estimate(dataclasses.replace(small_data, neighborhoods=table, flows=flows))
    assert_identical(calibration, round_trip(calibration))


def test_round_trip_preserves_result_attributes_and_kind(small_baseline, round_trip, tmp_path):
    attributes = {
        "config": {"rho": [1.5, None]},
        "flag": True,
        "nothing": None,
        "count": 3,
        "text": "é",
        "none": [],
    }
    results = small_baseline.to_xarray().assign_attrs(attributes)
    xr.testing.assert_identical(round_trip(results), results)
    assert round_trip(results)["neighborhood"].values[0] == "01001"

    netcdf.save_netcdf(small_baseline.to_xarray(), tmp_path / "path.nc", "transition", attributes)
    loaded = sg.load(tmp_path / "path.nc")
    assert loaded.attrs["config"] == attributes["config"]
    xr.testing.assert_identical(round_trip(loaded), loaded)
    assert netcdf.load_netcdf(tmp_path / "saved.nc")[0] == "transition"


def test_saved_economy_opens_in_plain_xarray(small_economy, tmp_path):
    sg.save(small_economy, tmp_path / "economy.nc")
    with xr.open_dataset(tmp_path / "economy.nc", engine="h5netcdf") as arrays:
        assert (
            arrays["economy_amenity"].sel(type="low_parent", neighborhood="01002")
            == small_economy.amenity[1, 1]
        )


def test_corrupt_or_newer_file_is_rejected(small_economy, tmp_path, monkeypatch):
    path = tmp_path / "economy.nc"
    sg.save(small_economy, path)
    original = path.read_bytes()
    for content in (
        original[: len(original) // 2],
        original[:5000] + bytes([original[5000] ^ 1]) + original[5001:],
        b"",
    ):
        path.write_bytes(content)
        with pytest.raises(sg.InputError, match=r"economy\.nc"):
            sg.load(path)
    with monkeypatch.context() as newer_release:
        newer_release.setattr(netcdf, "FORMAT_VERSION", netcdf.FORMAT_VERSION + 1)
        sg.save(small_economy, path)
    with pytest.raises(sg.InputError, match=f"format {netcdf.FORMAT_VERSION + 1}"):
        sg.load(path)


def test_unsupported_object_raises_and_writes_no_file(small_economy, small_baseline, tmp_path):
    results = small_baseline.to_xarray()
    for value, message in [
        (results["rent"], "to_dataset"),
        ({"a": 1}, "got dict"),
        (results.assign_attrs(unserializable=object()), r"saved\.nc.*JSON"),
        (jax.tree.map(lambda leaf: np.stack([leaf, leaf]), small_economy), r"shape \(2,\)"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.save(value, tmp_path / "saved.nc")
    assert not list(tmp_path.iterdir())


def test_round_trip_preserves_column_names_invalid_in_netcdf(small_economy, round_trip):
    places = small_economy.places
    table = places.neighborhoods.assign(**{"pupils/teacher": 15.0, "pupils_teacher": 16.0})
    economy = dataclasses.replace(small_economy, places=dataclasses.replace(places, neighborhoods=table))
    assert_identical(round_trip(economy).places.neighborhoods, table)
