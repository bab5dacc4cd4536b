"""The optional inputs of a dataset: state names, terms for places, extra columns and outlines."""

import io
import json
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import spatial_ge as sg

STATES = pd.DataFrame(
    {"state": [1, 2, 99], "name": ["North", "=South", "Far"], "abbreviation": ["N", "S", "F"]}
)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:.*go by their ids")
def test_round_trip_preserves_states_terms_extra_columns_and_outlines(tables, tmp_path, assert_same_tables):
    (tmp_path / "shapes.topojson").write_bytes(b"\xff not parsed yet")
    tables["neighborhoods"]["Poverty rate"] = ["12.5%", "(X)", *["3%"] * 38]
    words = {"neighborhood": "district", "state": "Land"}
    data = sg.dataset_from_tables(
        **tables, states=STATES, currency="€", words=words, outlines=tmp_path / "shapes.topojson"
    )
    sg.write_dataset(data, tmp_path / "out")
    reloaded = sg.read_dataset(tmp_path / "out")
    assert_same_tables(reloaded, data)
    np.testing.assert_array_equal(reloaded.neighborhoods["Poverty rate"][:3], [0.125, np.nan, 0.03])
    assert reloaded.states.to_numpy().tolist() == [["01", "North", "N"], ["02", "=South", "S"]]
    assert (reloaded.provenance.currency, reloaded.provenance.words) == ("€", words)
    assert reloaded.outlines.content == b"\xff not parsed yet"


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"state": [1, 1, 2]}, "rows 0 .*, 1 .*column 'state'"),
        ({"name": ["North", "north", "Far"]}, "column 'name'"),
        ({"name": ["North", None, "Far"]}, "row 1, column 'name'"),
        ({"state": ["a", "b", "c"]}, "column 'state'.*'02'"),
    ],
)
def test_invalid_states_are_reported_by_row_and_column(tables, columns, message):
    with pytest.raises(sg.InputError, match=message):
        sg.dataset_from_tables(**tables, states=STATES.assign(**columns))


def test_unrelated_states_file_is_ignored_with_note(write_tables):
    (write_tables() / "states.csv").write_text("state,gdp\n01,5\n")
    with pytest.warns(sg.SpatialWarning, match=r"states\.csv was not used"):
        assert sg.read_dataset(write_tables()).states is None


def test_invalid_extra_columns_are_dropped(small_data):
    extra_columns = {
        "words": "a",
        "late word": [*["1"] * 39, "x1"],
        "lists": [[1]] * 40,
        "dates": pd.Timestamp("2020-01-01"),
        "infinite": np.inf,
        "empty": None,
        "Rent": 7.0,
        "decimal comma": "0,5",
    }
    table = small_data.neighborhoods.assign(**extra_columns)
    table = pd.concat([table, pd.DataFrame(1.0, table.index, ["twice", "twice"])], axis=1)
    table = pd.concat(
        [
            pd.DataFrame({"decimal comma": ["9,5"]}).reindex(columns=table.columns.unique())[table.columns],
            table,
        ]
    )
    with pytest.warns(sg.SpatialWarning, match=r"(?s)late word.*twice"):
        dataset = sg.dataset_from_tables(table, small_data.markets, small_data.flows)
    pd.testing.assert_frame_equal(
        dataset.neighborhoods, small_data.neighborhoods.assign(**{"decimal comma": 0.5})
    )


def test_shapefile_is_zipped_and_configured_path_must_exist(write_tables):
    directory = write_tables()
    for suffix in ("shp", "dbf", "prj", "bak"):
        (directory / f"outlines.{suffix}").write_text(suffix)
    outlines = sg.read_dataset(directory).outlines
    archive = zipfile.ZipFile(io.BytesIO(outlines.content))
    assert {name: archive.read(name) for name in archive.namelist()} == {
        f"outlines.{suffix}": suffix.encode() for suffix in ("shp", "dbf", "prj")
    }
    (directory / "dataset.toml").write_text('outlines = "maps/a.json"')
    with pytest.raises(sg.InputError, match=r"outlines: .*a\.json does not exist"):
        sg.read_dataset(directory)


def test_us_dataset_name_supplies_states_currency_and_terms(us_data, shared):
    expected_table = pd.read_csv(shared("data/us_raw/stcrosswalk.csv"), dtype=str)[["stfips", "stname", "st"]]
    assert us_data.states.to_numpy().tolist() == expected_table.sort_values("stfips").to_numpy().tolist()
    assert (us_data.provenance.currency, us_data.provenance.word("market")) == ("$", "commuting zone")


@pytest.mark.parametrize("suffix", ["gpkg", "parquet", "geoparquet"])
def test_binary_outline_formats_are_found_in_directory(write_tables, suffix):
    directory = write_tables()
    (directory / f"outlines.{suffix}").write_bytes(b"not parsed yet")
    outlines = sg.read_dataset(directory).outlines
    assert (outlines.name, outlines.content) == (f"outlines.{suffix}", b"not parsed yet")


@pytest.mark.parametrize("has_id_index", [False, True])
def test_geodataframe_outlines_are_reprojected_and_keep_ids(tables, has_id_index):
    square = shapely.box(-90, 40, -89, 41)
    frame = geopandas.GeoDataFrame({"fips": ["01001"]}, geometry=[square], crs=4326).to_crs(3857)
    data = sg.dataset_from_tables(**tables, outlines=frame.set_index("fips") if has_id_index else frame)
    (feature,) = json.loads(data.outlines.content)["features"]
    assert [feature.get("id"), feature["properties"].get("fips")] == (
        ["01001", None] if has_id_index else [None, "01001"]
    )
    np.testing.assert_allclose(shapely.geometry.shape(feature["geometry"]).bounds, square.bounds)


def test_mapping_outlines_are_written_as_json(tables, tmp_path):
    ring = [[0, 0], [1, 0], [1, 1], [0, 0]]
    geometry = {"type": "Polygon", "coordinates": np.array([ring])}
    document = {
        "type": "FeatureCollection",
        "features": [{"type": "Feature", "id": "01001", "geometry": geometry}],
    }
    sg.write_dataset(sg.dataset_from_tables(**tables, outlines=document), tmp_path / "out")
    (feature,) = json.loads(sg.read_dataset(tmp_path / "out").outlines.content)["features"]
    assert (feature["id"], feature["geometry"]["coordinates"]) == ("01001", [ring])
    with pytest.raises(sg.InputError, match=r"^outlines .*got int"):
        sg.dataset_from_tables(**tables, outlines=3)
