"""Fixtures for the tests of datasets."""

import socket

import pandas as pd
import pytest


@pytest.fixture(autouse=True)
def isolated_cache_and_mirror(tmp_path, monkeypatch):
    """Use an empty cache, and a download mirror at a loopback port that refuses connections."""
    with socket.socket() as unused_socket:
        unused_socket.bind(("127.0.0.1", 0))
        monkeypatch.setenv("SPATIAL_GE_US_MIRROR", f"http://127.0.0.1:{unused_socket.getsockname()[1]}")
        monkeypatch.setenv("SPATIAL_GE_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("spatial_ge.data.us.http_client.BACKOFF_FACTOR", 0)
        yield


@pytest.fixture
def tables(small_directory):
    """The tables of the small dataset as text, for tests to modify."""
    names = ("neighborhoods", "markets", "flows")
    return {name: pd.read_csv(small_directory / f"{name}.csv", dtype=str) for name in names}


@pytest.fixture
def write_tables(tables, tmp_path):
    """A function that writes `tables` as CSV files, and returns their directory."""

    def write_csv_files(**options):
        directory = tmp_path / "data"
        directory.mkdir(exist_ok=True)
        for name, table in tables.items():
            table.to_csv(directory / f"{name}.csv", index=False, **options)
        return directory

    return write_csv_files


@pytest.fixture
def assert_same_tables():
    def compare_datasets(actual, expected):
        for name in ("neighborhoods", "markets", "flows"):
            pd.testing.assert_frame_equal(getattr(actual, name), getattr(expected, name), check_exact=True)
        assert actual.flow_years == expected.flow_years

    return compare_datasets
