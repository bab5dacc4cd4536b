import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spatial_ge.errors import InputError
from spatial_ge.io import netcdf
from spatial_ge.io.netcdf import load_netcdf, save_netcdf

METADATA = {"notes": ["Zürich"], "nested": {"tolerance": 1e-10, "none": None}}


@pytest.fixture
def dataset():
    variables = {
        "rent": ("place", [0.1, np.nan, 1e300], {"long_name": "rent"}),
        "urban": ("place", [True, False, True]),
        "name": ("place", pd.Series(["Doña Ana", "", "NA"])),
        "sweeps": 27,
    }
    return xr.Dataset(variables, {"place": pd.Index(["01001", "NA", "1001.0"])}, {"title": "a test"})


@pytest.fixture
def saved_path(dataset, tmp_path):
    save_netcdf(dataset, tmp_path / "a.nc", "economy", METADATA)
    return tmp_path / "a.nc"


def test_round_trip_preserves_values_ids_and_metadata(dataset, saved_path):
    kind, loaded, metadata = load_netcdf(saved_path)
    xr.testing.assert_identical(loaded, dataset)
    assert metadata == METADATA
    assert kind == "economy"


def test_saved_file_opens_in_xarray(dataset, saved_path):
    with xr.open_dataset(saved_path) as opened:
        xr.testing.assert_equal(opened, dataset)
        assert opened.attrs["spatial_ge_format"] == netcdf.FORMAT_VERSION
        assert "spatial_ge_originals" not in opened.attrs


def test_load_detects_bit_flips_and_truncation(saved_path):
    content = saved_path.read_bytes()
    for offset in [0, len(content) - 1, *np.random.default_rng(0).integers(len(content), size=50)]:
        for corrupted in (
            content[:offset],
            content[:offset] + bytes([content[offset] ^ 1]) + content[offset + 1 :],
        ):
            saved_path.write_bytes(corrupted)
            with pytest.raises(InputError, match=r"a\.nc"):
                load_netcdf(saved_path)


def test_load_rejects_foreign_and_absent_files(dataset, tmp_path):
    dataset[["rent"]].to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"foreign\.nc"):
        load_netcdf(tmp_path / "foreign.nc")
    with pytest.raises(InputError, match=r"absent\.nc"):
        load_netcdf(tmp_path / "absent.nc")


def test_load_rejects_newer_format(dataset, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "FORMAT_VERSION", 99)
        save_netcdf(dataset, tmp_path / "a.nc", "economy", {})
    with pytest.raises(InputError, match=r"a\.nc.*99"):
        load_netcdf(tmp_path / "a.nc")


@pytest.mark.parametrize("name", ["a/b", "/", ".", "", "a\0b", "a b", "\udcff", "_nc4_non_coord_a", "NAME"])
def test_round_trip_preserves_invalid_names_and_strings(name, tmp_path):
    # Some xarray versions reject a surrogate in an array.
    text = np.array([name.encode(errors="replace").decode(), "a_b"], object)
    for dataset in (
        xr.Dataset({name: ("place", [1.0, 2.0]), "a_b": ("place", text)}, attrs={name: 1, "title": name}),
        xr.Dataset({"rent": ((name,), [1.0, 2.0])}, {name: [3, 4]}),
        xr.Dataset({"rent": ("place", [1.0, 2.0])}, {name: ("place", text), "place": pd.Index(text, object)}),
    ):
        save_netcdf(dataset, tmp_path / "a.nc", "results", {})
        xr.testing.assert_identical(load_netcdf(tmp_path / "a.nc")[1], dataset)


@pytest.mark.parametrize("prefix", ["a" * 255, "é" * 150, "東" * 100, "a/" * 500], ids=len)
def test_long_names_are_truncated_in_file_and_restored_on_load(prefix, tmp_path):
    dimension = f"{prefix}d"
    variables = {f"{prefix}{index}": (dimension, [index, 2.0]) for index in range(3)}
    dataset = xr.Dataset(variables, {dimension: [3, 4]}, {f"{prefix}a": 1})
    save_netcdf(dataset, tmp_path / "a.nc", "results", {})
    with h5py.File(tmp_path / "a.nc") as file:
        assert len(file) == 4
        assert max(len(name.encode()) for name in [*file, *file.attrs]) <= 255
    xr.testing.assert_identical(load_netcdf(tmp_path / "a.nc")[1], dataset)
