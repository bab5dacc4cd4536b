"""The US datasets, compared with an independent build from the same source files."""

import http.server
import json
import threading

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.data.us import counties
from spatial_ge.data.us.download import read_manifest

COUNTY_TOLERANCES = {
    "pop_": 0.21,
    "wage_": 1.01,
    "housing_": 0.00101,
    "latitude": 0.000101,
    "longitude": 0.000101,
}


@pytest.fixture
def mirror(shared, monkeypatch):
    """Serve the source files on loopback at their GitHub paths, and yield the list of requested file names."""
    paths = {f"/{file.url_path}": shared("data/us_raw") / file.name for file in read_manifest()}

    requested_names = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def translate_path(self, path):
            requested_names.append(paths[path].name)
            return str(paths[path])

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setenv("SPATIAL_GE_US_MIRROR", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield requested_names
        server.shutdown()


@pytest.fixture
def reference_counties(us_data, monkeypatch):
    """Replace the county build by the reference dataset, whose rounding differs in the last digit."""
    monkeypatch.setattr(counties, "build_county_dataset", lambda *_: us_data)


def test_county_build_matches_reference_and_is_cached(
    mirror, cli, shared, tmp_path, monkeypatch, assert_same_tables
):
    assert cli("data", "us", "--out", tmp_path / "us").status == 0
    built, expected = sg.read_dataset(tmp_path / "us"), sg.read_dataset(shared("data/us"))
    assert built.neighborhoods["child_poverty"][0] == 0.144  # Autauga County, as the Census Bureau gives it
    assert built.neighborhoods["child_poverty"].between(0.02, 0.7).all()
    incomes = pd.read_csv(shared("data/0.4/us/neighborhoods.csv"))["household_income"]
    np.testing.assert_array_equal(built.neighborhoods["household_income"], incomes)
    for name in ("neighborhoods", "markets", "flows"):
        actual_table, expected_table = (
            getattr(data, name).drop(columns=["child_poverty", "household_income"], errors="ignore")
            for data in (built, expected)
        )
        assert list(actual_table) == list(expected_table)
        for column in actual_table:
            tolerance = next(
                (tolerance for prefix, tolerance in COUNTY_TOLERANCES.items() if column.startswith(prefix)), 0
            )
            pd.testing.assert_series_equal(
                actual_table[column], expected_table[column], check_exact=False, rtol=0, atol=tolerance
            )
    assert built.flow_years == 1
    for provenance in (built.provenance, expected.provenance):
        assert "College rates are imputed" in " ".join(provenance.notes)
        assert "Chetty" in " ".join(provenance.credits)

    rebuilds = []
    monkeypatch.setattr(counties, "build_county_dataset", lambda *_: rebuilds.append(1) or built)
    cached = sg.us_dataset()
    assert_same_tables(cached, built)
    assert (rebuilds, cached.provenance.notes) == ([], built.provenance.notes)
    # The files of the districts and the finance by state are not downloaded.
    assert len(cached.provenance.checksums) == len(mirror) == 64
    outlines = shared("data/us_raw/gz_2010_us_050_00_20m.json").read_bytes()
    assert cached.outlines.content == built.outlines.content == outlines

    flows = next((tmp_path / "cache").rglob("built-*/flows.csv"))
    flows.write_text(flows.read_text().replace("450000", "450001"))
    with pytest.warns(sg.SpatialWarning, match=r"flows\.csv"):
        assert_same_tables(sg.us_dataset(), built)
    assert rebuilds == [1]


def test_district_build_matches_reference(
    mirror, cli, shared, tmp_path, reference_counties, assert_same_tables
):
    assert cli("data", "us", "--level", "district", "--out", tmp_path / "districts").status == 0
    assert not [name for name in mirror if name.startswith(("gz_", "school_"))]
    built, expected = sg.read_dataset(tmp_path / "districts"), sg.read_dataset(shared("data/us_districts"))
    actual_table, expected_table = built.neighborhoods, expected.neighborhoods
    assert list(actual_table) == list(expected_table)
    tolerances = {"pop_": 0.1, "students": 0.1, "funding_": 1, "rent": 1, "household_": 1}
    for column in actual_table:
        tolerance = 1.01 * next(
            (tolerance for prefix, tolerance in tolerances.items() if column.startswith(prefix)), 1e-4
        )
        pd.testing.assert_series_equal(
            actual_table[column], expected_table[column], check_exact=False, rtol=0, atol=tolerance
        )
    for name in ("markets", "flows", "states"):
        pd.testing.assert_frame_equal(getattr(built, name), getattr(expected, name))
    for provenance in (built.provenance, expected.provenance):
        assert provenance.word("neighborhood") == "district"
        assert "read only changes" in " ".join(provenance.notes)
        assert "SAIPE" in " ".join(provenance.credits)

    topology = json.loads(built.outlines.content)
    shapes = {shape["id"]: shape["arcs"] for shape in topology["objects"]["districts"]["geometries"]}
    assert "1719080" not in shapes  # Township High School District 113, above elementary ones
    outlined = actual_table[actual_table["neighborhood"].isin(list(shapes))]
    assert outlined["students"].sum() > 0.975 * actual_table["students"].sum()
    lines = [np.cumsum(arc, axis=0) * topology["transform"]["scale"] for arc in topology["arcs"]]
    nearby_office_count = 0
    for id_, office in zip(
        outlined["neighborhood"], outlined[["longitude", "latitude"]].to_numpy(), strict=True
    ):
        boundary = np.concatenate([lines[max(arc, ~arc)] for rings in shapes[id_] for arc in rings[0]])
        nearby_office_count += (
            (boundary.min(axis=0) - 0.1 < office) & (office < boundary.max(axis=0) + 0.1)
        ).all()
    assert nearby_office_count > 0.98 * len(outlined)  # a few rural districts share an office elsewhere

    mirror.clear()
    assert_same_tables(sg.us_dataset(level="district"), built)
    assert "12,346 districts" in cli("check", "us-districts", "--tables-only").err
    assert not mirror
    data_2010 = sg.us_dataset(level="district", school_year=2010)
    assert "choice of districts stay those of 2020. High-school" in " ".join(data_2010.provenance.notes)
    assert "'tract'" in cli("data", "us", "--level", "tract", "--out", tmp_path / "no").err


def test_complete_zones_excludes_zones_with_dropped_counties(shared):
    usda = pd.read_excel(shared("data/us_raw/czlma903.xls"), "CZLMA903", dtype=str, engine="calamine")
    census = pd.read_csv(
        shared("data/us_raw/ACS_13_5YR_S1501_county.csv"), usecols=["Id2"], dtype=str, encoding="latin-1"
    )
    full = sg.read_dataset(shared("data/us"))
    dropped_counties = set(census["Id2"]) - set(full.neighborhoods["neighborhood"])
    incomplete = set(usda["CZ90"][usda["County FIPS Code"].isin(dropped_counties)])

    complete = sg.us_dataset(shared("data/us_raw"), complete_zones=True)
    market_ids = set(complete.markets["market"])
    assert not market_ids & incomplete
    assert len(market_ids) > 650
    expected = full.neighborhoods[full.neighborhoods["market"].isin(market_ids)]
    assert complete.neighborhoods["neighborhood"].tolist() == expected["neighborhood"].tolist()


def test_school_year_2010_matches_state_revenue(cli, shared, us_data, tmp_path, reference_counties):
    result = cli(
        "data", "us", "--raw", shared("data/us_raw"), "--school-year", 2010, "--out", tmp_path / "us"
    )
    assert result.status == 0
    assert "are for fiscal 2020" not in result.err
    data = sg.read_dataset(tmp_path / "us")
    assert "reconstructed for 2010" in " ".join(data.provenance.notes)
    totals = pd.read_csv(shared("data/us_raw/school_finance_by_state.csv"), index_col=["YEAR", "STATE"]).loc[
        2010
    ]
    for state, name in (("17", "Illinois"), ("11", "District of Columbia")):
        rescaled, measured = (
            dataset.neighborhoods[dataset.neighborhoods["state"] == state] for dataset in (data, us_data)
        )
        for source in ("federal", "state", "local"):
            expected = 1000 * totals.loc[name, f"{source.upper()}_REVENUE"] / totals.loc[name, "ENROLL"]
            assert rescaled[f"funding_{source}"].sum() / rescaled["students"].sum() == pytest.approx(expected)
        factors = rescaled["funding_local"] / measured["funding_local"]
        assert factors.max() == pytest.approx(factors.min())

    (tmp_path / "year.toml").write_text("[data]\nschool_year = 2010")  # its source is in the cache by now
    assert "finance of 2010" in cli("check", "us", "--tables-only", "--config", tmp_path / "year.toml").err
    assert "school_year" in cli("check", tmp_path / "us", "--config", tmp_path / "year.toml").err
    assert "2015" in cli("data", "us", "--school-year", 2015, "--out", tmp_path / "no").err


def test_optional_sources_may_be_absent_offline(shared, tmp_path, reference_counties):
    (tmp_path / "raw").mkdir()
    for entry in shared("data/us_raw").iterdir():
        if not entry.name.startswith(("gz_", "school_", "districts")):
            (tmp_path / "raw" / entry.name).symlink_to(entry)
    for data in (sg.us_dataset(tmp_path / "raw"), sg.us_dataset()):
        assert (data.outlines, len(data.states), data.provenance.currency) == (None, 51, "$")
        assert "SAIPE" not in " ".join(data.provenance.credits)
    with pytest.raises(sg.InputError, match="missing: school_finance_by_state"):
        sg.us_dataset(tmp_path / "raw", school_year=2010)
