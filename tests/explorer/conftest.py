"""An explorer and its server, which the tests of the explorer share."""

import dataclasses
import threading

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.config import read_config
from spatial_ge.explorer.startup import open_explorer
from tests.browser import SPECIAL_NAMES, browser, open_page  # noqa: F401


@pytest.fixture(scope="session")
def data_directory(small_data, tmp_path_factory):
    """The small dataset with a currency, a tax base, poverty rates, and some places with `SPECIAL_NAMES`."""
    table, states = small_data.neighborhoods, small_data.neighborhoods["state"].unique()
    metadata = {"currency": "$", "words": {"neighborhood": "county"}, "made_up": True}
    data = dataclasses.replace(
        small_data,
        neighborhoods=table.assign(
            child_poverty=np.linspace(0.05, 0.4, 40),
            household_income=np.linspace(9e4, 3e4, 40),
            name=[*SPECIAL_NAMES, *table["name"][len(SPECIAL_NAMES) :]],
        ),
        states=pd.DataFrame(
            {"state": states, "name": [SPECIAL_NAMES[0], *(f"State {id_}" for id_ in states[1:])]}
        ),
        provenance=dataclasses.replace(small_data.provenance, **metadata),
    )
    directory = tmp_path_factory.mktemp("explored") / "data"
    sg.write_dataset(data, directory)
    return directory


@pytest.fixture(scope="session")
def explorer(data_directory):
    return open_explorer(str(data_directory), read_config(None))


@pytest.fixture(scope="module")
def port(explorer):
    """The loopback port of an explorer server that runs in a background thread."""
    pytest.importorskip("uvicorn")
    from spatial_ge.explorer.server import build_server, create_listener

    server = build_server(explorer)
    with create_listener(0) as listener:
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        yield listener.getsockname()[1]
        server.should_exit = True
        thread.join()
