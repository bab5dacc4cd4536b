"""Studies, reports and outlines that the tests of the report share."""

import dataclasses
import json

import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.cli.main import main
from spatial_ge.model.places import Places
from tests.browser import SPECIAL_NAMES, browser, open_page  # noqa: F401


@pytest.fixture(scope="session")
def small_study(small_economy):
    return sg.study(small_economy)


@pytest.fixture(scope="session")
def small_places(small_data):
    return Places.from_dataset(small_data)


@pytest.fixture(scope="session")
def small_report(small_study, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "report.html"
    sg.write_report(small_study, path)
    return path


def _run_study(directory, data, config):
    """Call `spatial-ge run` on the dataset `data` with the TOML text `config`, and return the output directory."""
    sg.write_dataset(data, directory / "data")
    (directory / "config.toml").write_text(config)
    assert (
        main(
            ["run", f"{directory}/data", "--out", f"{directory}/out", "--config", f"{directory}/config.toml"]
        )
        == 0
    )
    return directory / "out"


@pytest.fixture(scope="session")
def special_names_output(small_data, tmp_path_factory):
    """The output directory of a run whose dataset, notes, places and policies are named with `SPECIAL_NAMES`."""
    text = " ".join(SPECIAL_NAMES)
    metadata = {"name": text, "made_up": True, "notes": (f"Note {text}",), "credits": (f"Credit {text}",)}
    states = small_data.neighborhoods["state"].unique()
    data = dataclasses.replace(
        small_data,
        neighborhoods=small_data.neighborhoods.assign(name=(SPECIAL_NAMES * 6)[:40]),
        markets=small_data.markets.assign(name=(SPECIAL_NAMES * 2)[:12]),
        states=pd.DataFrame({"state": states, "name": SPECIAL_NAMES[: len(states)]}),
        provenance=dataclasses.replace(
            small_data.provenance, **metadata, words={"neighborhood": "<b>ward</b>"}
        ),
    )
    policies = {" ".join(SPECIAL_NAMES[1:]): "equalization", SPECIAL_NAMES[0]: "housing"}
    tables = [f'[[policy]]\nname = {json.dumps(name)}\nkind = "{kind}"\n' for name, kind in policies.items()]
    return _run_study(
        tmp_path_factory.mktemp("special_names"), data, "".join(['model.baseline = "paper"\n', *tables])
    )


@pytest.fixture(scope="session")
def illinois_output(shared, us_data, tmp_path_factory):
    """The output directory of a US run with outlines, for two policies in Illinois and one national policy."""
    config = f"""
        model.baseline = "data"
        report.geojson = {json.dumps(str(shared("data/us_raw/gz_2010_us_050_00_20m.json")))}
        policy = [
            {{ kind = "grant", amount = 1000, where = {{ states = ["IL"], bottom = "funding" }} }},
            {{ kind = "equalization", states = ["IL"], name = "level" }},
            {{ kind = "equalization" }},
        ]
    """
    return _run_study(tmp_path_factory.mktemp("illinois"), us_data, config)


@pytest.fixture
def geojson(tmp_path):
    """A function that writes a GeoJSON grid of unit squares, one for each id, and returns its path."""

    def write_squares(ids, name="GEOID"):
        corners = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]
        features = [
            {
                "type": "Feature",
                "properties": {"label": f"square {index}", name: id_},
                "geometry": {
                    "type": "Polygon",
                    "coordinates": [[[-100 + index % 8 + x, 35 + index // 8 + y] for x, y in corners]],
                },
            }
            for index, id_ in enumerate(ids)
        ]
        path = tmp_path / "outlines.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return path

    return write_squares
