"""Tests of matching features to neighborhoods."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
import shapefile
from matplotlib.path import Path

import spatial_ge as sg
from spatial_ge.data.outlines import read_outline_file
from spatial_ge.model.places import Places
from spatial_ge.report.figures.map_layout import compute_map_layout
from spatial_ge.report.figures.outlines import read_outlines

SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])


def write_squares(path, ids_and_centres):
    """Write a FeatureCollection of squares with side 0.5."""
    features = [
        {"id": id_, "geometry": {"type": "Polygon", "coordinates": [(SQUARE / 4 + centre).tolist()]}}
        for id_, centre in ids_and_centres
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture
def equator_places(small_places):
    """The small dataset, with neighborhood i at longitude i on the equator."""
    table = small_places.neighborhoods.assign(longitude=np.arange(40.0), latitude=0.0)
    return dataclasses.replace(small_places, neighborhoods=table)


@pytest.mark.parametrize(
    "file", ["us_raw/gz_2010_us_050_00_20m.json", "maps/counties-10m.json", "maps/cb_2018_us_county_20m.shp"]
)
@pytest.mark.filterwarnings("error::spatial_ge.errors.SpatialWarning")
def test_census_outlines_match_every_county(shared, us_data, file):
    outlines = read_outlines(shared(f"data/{file}"), Places.from_dataset(us_data))
    centres = us_data.neighborhoods[["longitude", "latitude"]].to_numpy()
    assert set(outlines.neighborhood) - {-1} == set(range(len(centres)))
    contained = {
        index
        for ring, index in zip(outlines.rings, outlines.neighborhood, strict=True)
        if index >= 0 and Path(ring).contains_point(centres[index])
    }
    assert len(contained) > 0.99 * len(centres)  # a simplified coastline excludes a few population centres


def test_district_outlines_match_by_name(shared):
    dataset = sg.read_dataset(shared("data/us_districts"))
    outlines = read_outlines(shared("data/us_raw/districts/outlines"), Places.from_dataset(dataset))
    table = dataset.neighborhoods
    matched = np.unique(outlines.neighborhood[outlines.neighborhood >= 0])
    assert table["students"][matched].sum() > 0.975 * table["students"].sum()
    offices = table[["longitude", "latitude"]].to_numpy()
    near_office = {
        index
        for ring, index in zip(outlines.rings, outlines.neighborhood, strict=True)
        if index >= 0 and (np.abs(ring.mean(0) - offices[index]) < np.ptp(ring, axis=0) + 0.2).all()
    }
    assert len(near_office) > 0.995 * len(matched)


def test_integer_ids_match_zero_padded_ids(small_places, geojson):
    ids = small_places.neighborhoods["neighborhood"].astype(int)[::-1].tolist()
    outlines = read_outlines(geojson([*ids, 99999]), small_places)
    assert outlines.neighborhood.tolist() == list(range(40))[::-1]


def test_renumbered_feature_matches_by_location(equator_places, tmp_path):
    ids = equator_places.neighborhoods["neighborhood"].tolist()
    ids[7] = "99999"
    path = write_squares(tmp_path / "a.json", [(id_, [index, 0]) for index, id_ in enumerate(ids)])
    assert read_outlines(path, equator_places).neighborhood.tolist() == list(range(40))


@pytest.mark.filterwarnings("ignore:.*no outline for 37")
def test_repeated_name_matches_nearest_neighborhood(equator_places, tmp_path):
    table = equator_places.neighborhoods.copy()
    table.loc[[0, 20, 5, 9], "name"] = ["Lincoln, IL", "Lincoln, NE", "Doña Ana, NM", "Adams, IL"]
    squares = [("Lincoln", [20, 0]), ("LINCOLN", [0, 0]), ("Dona Ana", [5, 0]), ("Adams", [9, 30])]
    places = dataclasses.replace(equator_places, neighborhoods=table)
    assert read_outlines(write_squares(tmp_path / "a.json", squares), places).neighborhood.tolist() == [
        20,
        0,
        5,
    ]


@pytest.mark.filterwarnings("ignore:.*no outline for 34")
@pytest.mark.parametrize("container", ["zip", "directory", "dataset"])
def test_layers_are_merged_with_smaller_outlines_on_top(small_places, tmp_path, container):
    layers = {
        "elementary": {f"0100{index + 1}": SQUARE + corner for index, corner in enumerate(SQUARE[:4])},
        "secondary": {"01005": 2 * SQUARE},
        "unified": {"01006": SQUARE + 9},
        "zones": {"01001": SQUARE + 20},  # another kind of unit, with a coinciding id
    }
    source = tmp_path / "layers"
    for name, rings in layers.items():
        with shapefile.Writer(str(source / name)) as writer:
            writer.field(f"{name[:2]}_LEA", "C")
            for id_, ring in rings.items():
                writer.poly([ring[::-1].tolist()])
                writer.record(id_)
    places = small_places
    if container == "zip":
        source = shutil.make_archive(tmp_path / "a", "zip", tmp_path, "layers")
    elif container == "dataset":
        source, places = None, dataclasses.replace(places, outlines=read_outline_file(source))
    outlines = read_outlines(source, places)
    widths = [np.ptp(ring[:, 0]) for ring in outlines.rings]
    assert sorted(zip(outlines.neighborhood.tolist(), widths, strict=True)) == [
        *enumerate([2, 2, 2, 2, 4, 2])
    ]
    z_order = compute_map_layout(places, outlines).z_order
    assert (z_order[:4] > z_order[4]).all()


def test_unknown_id_property_error_lists_properties(small_places, geojson):
    with pytest.raises(sg.InputError, match=r"outlines\.geojson.*geojson_id.*'GEOID'.*'FIPS'"):
        read_outlines(geojson(["01001"]), small_places, "FIPS")


def test_id_property_requires_outlines(small_places):
    with pytest.raises(sg.InputError, match=r"geojson_id='FIPS'.*geojson"):
        read_outlines(None, small_places, "FIPS")
