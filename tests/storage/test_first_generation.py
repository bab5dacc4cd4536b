"""Migration of format 3 studies whose scheduled policies name an input file."""

import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.io import netcdf

CONTENT = "neighborhood,amount,weight,floor,increase\n01001,500,1,20000,0.1\n01002,900,3,15000,0.2\n"
RECOVERABLE_POLICIES = ["amount", "where", "weights", "floor", "delayed", "housing"]


@pytest.fixture(scope="module")
def saved_study(places_baseline, tmp_path_factory):
    """A study, the path of its copy in format 3, which has no first-generation economies, and its input file."""
    directory = tmp_path_factory.mktemp("study")
    file, path = directory / "grants.csv", directory / "study.nc"
    file.write_text(CONTENT)
    grant = {"kind": "grant", "amount": file}
    policies = {
        "amount": grant | {"schedule": [0.5, 0.8], "pass_through": 0.5},
        "where": {"kind": "grant", "amount": 700, "where": file, "schedule": [1, 0]},
        "weights": {"kind": "grant", "budget": 1e6, "weights": file, "schedule": [2, 1]},
        "floor": {"kind": "grant", "floor": file, "schedule": [0.9, 1.1]},
        "delayed": {"kind": "combination", "parts": [grant], "schedule": [0, 1]},
        "housing": {"kind": "housing", "increase": file, "schedule": [1, 0.5]},
        "temporary": grant | {"schedule": [1, 0]},
        "combination": {"kind": "combination", "parts": [grant | {"schedule": [2, 1]}]},
    }
    study = sg.study(places_baseline.economy, policies)
    sg.save(study, path)
    kind, arrays, metadata = netcdf.load_netcdf(path)
    with pytest.MonkeyPatch.context() as earlier_release:
        earlier_release.setattr(netcdf, "FORMAT_VERSION", 3)
        netcdf.save_netcdf(
            arrays.drop_vars([name for name in arrays if "_first_" in name]), path, kind, metadata
        )
    return study, path, file


def assert_same_first_years(actual, expected, names):
    pd.testing.assert_frame_equal(
        actual.first_years().loc[names], expected.first_years().loc[names], rtol=1e-8
    )
    assert [actual.scenarios[name].description for name in names] == [
        expected.scenarios[name].description for name in names
    ]


def test_first_years_are_restored_from_unchanged_file(saved_study):
    study, path, file = saved_study
    file.write_text(CONTENT)
    loaded = sg.load(path)
    file.unlink()
    assert_same_first_years(loaded, study, list(study.scenarios))
    assert (study.first_years().loc[["amount", "where", "weights", "floor", "temporary"]] != 0).all(axis=None)


def test_study_loads_and_prints_without_file(saved_study):
    study, path, file = saved_study
    file.unlink(missing_ok=True)
    with pytest.warns(sg.SpatialWarning) as warnings:
        loaded = sg.load(path)
    assert [str(warning.message).split("'")[1] for warning in warnings] == ["temporary", "combination"]
    assert_same_first_years(loaded, study, RECOVERABLE_POLICIES)
    assert "long-run size" in loaded.scenarios["temporary"].description
    printed = repr(loaded)
    assert all(name in printed for name in study.scenarios)


def test_modified_file_is_not_used(saved_study):
    study, path, file = saved_study
    file.write_text(CONTENT.replace("500,", "5000,").replace("01002", "01003"))
    with pytest.warns(sg.SpatialWarning, match="'combination'"):
        loaded = sg.load(path)
    assert_same_first_years(loaded, study, RECOVERABLE_POLICIES)
