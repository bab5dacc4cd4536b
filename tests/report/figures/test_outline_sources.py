"""Tests of reading outlines in each format. pyshp writes the shapefiles, independently of the reader."""

import functools
import json
import shutil
import sys
import zipfile
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapefile
import shapely

import spatial_ge as sg
from spatial_ge.data.outlines import read_outline_file
from spatial_ge.report.figures.outline_sources import read_layers
from spatial_ge.report.figures.outlines import read_outlines

SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
POLYGON = [(3 * SQUARE).tolist(), SQUARE[::-1].tolist()]  # an exterior of area 36 and a hole of area 4


def create_collection(coordinates, geometry_type="Polygon", id_="01001"):
    feature = {"properties": {"CODE": id_}, "geometry": {"type": geometry_type, "coordinates": coordinates}}
    return {"type": "FeatureCollection", "features": [feature]}


def write_json(directory, document, encoding="utf-8"):
    (directory / "a.json").write_text(json.dumps(document, ensure_ascii=False), encoding)
    return directory / "a.json"


def write_shapefile(directory, ids=("01001",), encoding="utf-8"):
    with shapefile.Writer(str(directory / "in" / "a"), encoding=encoding) as writer:
        writer.field("CODE", "C")
        for id_ in ids:
            writer.poly([ring[::-1] for ring in POLYGON])
            writer.record(id_)
    return directory / "in" / "a.shp"


def create_topology():
    arcs = [np.diff(2 * (np.array(ring) + 5), axis=0, prepend=[[0, 0]]).tolist() for ring in POLYGON]
    return {
        "type": "Topology",
        "arcs": arcs,
        "objects": {"a": {"type": "Polygon", "id": "01001", "arcs": [[0], [-2]]}},
        "transform": {"scale": [0.5, 0.5], "translate": [-5, -5]},
    }


def assert_is_polygon(source):
    """Assert that `source` has one feature with the id 01001 and the signed ring areas of POLYGON."""
    _, [[feature]] = read_layers(source)
    areas = [(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 for x, y in (ring.T for ring in feature.rings)]
    assert areas == pytest.approx([36, -4])
    assert "01001" in feature.properties.values()


@pytest.mark.parametrize(
    "document",
    [
        create_collection(POLYGON),
        create_collection([ring[::-1] for ring in POLYGON]),
        {"type": "Feature", "id": "01001", "geometry": {"type": "MultiPolygon", "coordinates": [POLYGON]}},
        create_topology(),
    ],
    ids=["collection", "reversed", "feature", "topology"],
)
def test_json_formats_are_read_without_maps_extra(tmp_path, monkeypatch, document):
    for module in ("geopandas", "pyogrio", "shapely"):
        monkeypatch.setitem(sys.modules, module, None)
    assert_is_polygon(write_json(tmp_path, document))


def test_shapefile_is_read_from_any_component_or_archive(tmp_path):
    path = write_shapefile(tmp_path)
    assert_is_polygon(path)
    assert_is_polygon(path.with_suffix(".dbf"))
    assert_is_polygon(shutil.make_archive(tmp_path / "a", "zip", tmp_path, "in"))


def test_shapefile_does_not_need_index_file(tmp_path):
    path = write_shapefile(tmp_path)
    path.with_suffix(".shx").unlink()
    assert_is_polygon(path)
    assert not path.with_suffix(".shx").exists()


def test_shapefile_error_names_missing_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(sg.InputError, match=r"pyogrio.*\[maps\]"):
        read_layers(write_shapefile(tmp_path))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "encoding", "code_page"),
    [
        ("Doña Ana", "cp1252", "ANSI 1252"),
        ("Doña Ana", "latin-1", "88591"),
        ("Doña Ana", "cp850", "OEM 850"),
        ("Łódź", "cp1250", "1250\r\n"),
        ("Łódź", "utf-8", "65001"),
        ("Łódź", "utf-8", ""),
        ("Doña Ana", "cp1252", ""),
    ],
)
def test_non_ascii_properties_are_decoded(tmp_path, name, encoding, code_page):
    path = write_shapefile(tmp_path, [name], encoding)
    path.with_suffix(".cpg").write_text(code_page)
    sources = [path, shutil.make_archive(tmp_path / "a", "zip", tmp_path, "in")]
    if not code_page:
        sources.append(write_json(tmp_path, create_collection(POLYGON, id_=name), encoding))
    for source in sources:
        _, [[feature]] = read_layers(source)
        assert feature.properties == {"CODE": name}


@pytest.mark.parametrize("suffix", [".shp", ".dbf"])
@pytest.mark.parametrize("kept_share", [0.01, 0.7])
def test_truncated_shapefile_is_rejected(tmp_path, suffix, kept_share):
    path = write_shapefile(tmp_path, list("abcde"))
    content = path.with_suffix(suffix).read_bytes()
    path.with_suffix(suffix).write_bytes(content[: int(kept_share * len(content))])
    with pytest.raises(sg.InputError, match=r"a\.shp.*shapefile"):
        read_layers(path)


def test_shapefile_error_names_missing_component(tmp_path):
    path = write_shapefile(tmp_path)
    path.with_suffix(".dbf").unlink()
    with pytest.raises(sg.InputError, match=r"a\.shp.*\.dbf"):
        read_layers(path)


def test_empty_or_truncated_archive_is_rejected(tmp_path):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("readme.txt", "")
    with pytest.raises(sg.InputError, match=r"a\.zip.*shapefile"):
        read_layers(path)
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(sg.InputError, match=r"a\.zip.*zip archive"):
        read_layers(path)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ("", "GeoJSON"),
        ([1], "FeatureCollection"),
        ({"type": "Topology"}, "TopoJSON.*'arcs'"),
        ({"type": "FeatureCollection", "features": [3]}, "feature 1"),
        (create_collection([1, 2], "Point"), "Polygon"),
        (create_collection([[1, 2]]), "feature 1"),
        (create_collection([[[0, 0], [1, 1]]]), "Polygon"),
        (create_collection([[[0, 0], [1, "x"], [1, 1]]]), "feature 1"),
        (create_collection([[[0, 0], [1, None], [1, 1]]]), "feature 1.*nan"),
        (create_collection([[[5e5, 4e6], [6e5, 4e6], [5e5, 5e6]]]), "feature 1.*degrees.*500000"),
    ],
)
def test_invalid_json_error_names_file_and_feature(small_places, tmp_path, document, message):
    (tmp_path / "bad.json").write_text(document and json.dumps(document))
    with pytest.raises(sg.InputError, match=f"bad.json.*{message}"):
        read_outlines(tmp_path / "bad.json", small_places)


@pytest.fixture
def frame():
    return geopandas.GeoDataFrame.from_features(create_collection(POLYGON), crs="EPSG:4326")


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_geodataframe_geopackage_and_geoparquet_are_read(frame, tmp_path, crs):
    frame = frame.to_crs(crs)
    assert_is_polygon(frame)
    writers = {
        "a.gpkg": frame.to_file,
        "a.parquet": frame.to_parquet,
        "a.geoparquet": functools.partial(frame.to_parquet, geometry_encoding="geoarrow"),
    }
    for name, write in writers.items():
        directory = tmp_path / name.replace(".", "-")
        directory.mkdir()
        write(directory / name)
        for source in (
            directory / name,
            directory,
            read_outline_file(directory / name),
            read_outline_file(directory),
        ):
            assert_is_polygon(source)


def test_projected_shapefile_is_reprojected(frame, tmp_path):
    frame.to_crs("EPSG:3857").to_file(tmp_path / "a.shp")
    assert_is_polygon(tmp_path / "a.shp")


def test_geopackage_layers_are_read_and_plain_tables_are_skipped(frame, tmp_path):
    path = tmp_path / "a.gpkg"
    frame.assign(CODE="01").to_file(path, layer="states")
    frame.to_file(path, layer="counties")
    pyogrio.write_dataframe(pd.DataFrame({"note": ["text"]}), path, layer="notes")
    _, layers = read_layers(path)
    assert sorted(feature.properties["CODE"] for [feature] in layers) == ["01", "01001"]


def test_frame_index_is_an_id_unless_it_is_a_row_number(frame):
    indexed = frame.set_index("CODE")
    for source in (indexed, indexed.rename_axis(None), indexed.geometry, frame.rename_geometry("shape")):
        assert_is_polygon(source)
    _, [[feature]] = read_layers(frame.set_axis([1001]))
    assert feature.properties == {"CODE": "01001"}


def test_missing_and_empty_geometries_are_skipped(frame):
    geometries = [None, shapely.Polygon(), frame.geometry[0]]
    assert_is_polygon(geopandas.GeoDataFrame({"CODE": [None, "x", "01001"]}, geometry=geometries))


def test_mappings_are_read(frame):
    geo_object = SimpleNamespace(__geo_interface__=create_collection(POLYGON))
    for source in (create_collection(POLYGON), create_topology(), frame.to_geo_dict(), geo_object):
        assert_is_polygon(source)


def test_plot_and_report_accept_frame_and_mapping(small_study, small_places, geojson, tmp_path):
    path = geojson(small_places.neighborhoods["neighborhood"])
    frame = geopandas.read_file(path)
    images = {
        small_study.plot(geojson=source)._repr_png_()
        for source in (path, frame, json.loads(path.read_text()))
    }
    assert len(images) == 1
    for name, source in [("path.html", path), ("frame.html", frame)]:
        sg.write_report(small_study, tmp_path / name, source)
    assert (tmp_path / "frame.html").read_bytes() == (tmp_path / "path.html").read_bytes()


def test_degenerate_rings_are_skipped():
    assert_is_polygon(create_collection([[], [[]], [[[0, 0], [1, 1]]], [*POLYGON, []]], "MultiPolygon"))
    topology = create_topology()
    topology["objects"]["a"]["arcs"].append([])
    assert_is_polygon(topology)


def test_latitude_tolerates_only_rounding_error():
    _, [[feature]] = read_layers(create_collection([[[0, -90.00000000000003], [1, -80], [0, -80]]]))
    assert feature.rings[0][:, 1].min() == pytest.approx(-90)
    with pytest.raises(sg.InputError, match=r"-90\.01"):
        read_layers(create_collection([[[0, -90.01], [1, -80], [0, -80]]]))


def test_unsupported_source_error_names_type_or_file(frame, tmp_path):
    table = pd.DataFrame({"CODE": ["01001"]})
    table.to_parquet(tmp_path / "plain.parquet")
    frame.to_file(tmp_path / "a.gpkg")
    (tmp_path / "a.gpkg").write_bytes((tmp_path / "a.gpkg").read_bytes()[:3000])
    for source, message in [
        (table, "geojson.*got DataFrame"),
        (3, "geojson.*got int"),
        (geopandas.GeoDataFrame(table), "geojson.*geometry"),
        (tmp_path / "plain.parquet", r"plain\.parquet.*GeoParquet"),
        (tmp_path / "a.gpkg", r"a\.gpkg.*GeoPackage"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            read_layers(source)
