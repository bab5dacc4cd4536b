"""The limits on the size of a dataset's tables."""

import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from spatial_ge.data.dataset import MAX_MARKETS, MAX_NEIGHBORHOODS
from spatial_ge.data.reading import dataset_from_tables, read_dataset
from spatial_ge.errors import InputError

# The resource limits apply after the imports. Reading any oversized file into memory would exceed them.
RESOURCE_LIMITED_SCRIPT = """
import resource, sys
import pyarrow.parquet, python_calamine, spatial_ge.data.reading
from spatial_ge.cli.main import main
spatial_ge.data.reading.read_dataset(sys.argv[1])
used_bytes = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used_bytes + 300 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
print(*(main(["check", directory]) for directory in sys.argv[2:]))
"""


def write_repetitive_gzip(path, pattern, megabytes=4000):
    path.write_bytes(
        gzip.compress(b"market,name\n") + gzip.compress(pattern * (2**20 // len(pattern))) * megabytes
    )


def write_workbook_with_last_cell(path):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["XFD1048576"] = "market"
    workbook.save(path)


def write_sparse_file(path):
    with path.open("wb") as file:
        file.truncate(5 * 2**30)


OVERSIZED_DATASETS = [
    {
        "neighborhoods.csv.gz": lambda path: write_repetitive_gzip(path, b"1,2\n"),
        "markets.csv.gz": lambda path: write_repetitive_gzip(path, b"\n"),
        "flows.csv.gz": lambda path: write_repetitive_gzip(path, b"0"),
    },
    {
        "neighborhoods.parquet": lambda path: pd.DataFrame(
            {"rent": np.zeros(MAX_NEIGHBORHOODS + 1)}
        ).to_parquet(path),
        "markets.xlsx": write_workbook_with_last_cell,
        "flows.csv": write_sparse_file,
    },
    {
        "neighborhoods.csv.gz": lambda path: write_repetitive_gzip(path, b"1,2,,\n", 600),
        "markets.txt.gz": lambda path: write_repetitive_gzip(path, b"a,b\r"),
        "flows.csv.gz": lambda path: write_repetitive_gzip(path, b"1,2,3\n"),
    },
]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
def test_oversized_tables_are_rejected_within_memory_limit(tmp_path, small_directory):
    paths = {
        tmp_path / str(index) / name: write_file
        for index, files in enumerate(OVERSIZED_DATASETS)
        for name, write_file in files.items()
    }
    for path, write_file in paths.items():
        path.parent.mkdir(exist_ok=True)
        write_file(path)
    command = [sys.executable, "-c", RESOURCE_LIMITED_SCRIPT, small_directory, *sorted(tmp_path.iterdir())]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout.split() == ["2"] * len(OVERSIZED_DATASETS), result.stderr
    for path in paths:
        assert any(str(path) in line and "limit" in line for line in result.stderr.splitlines()), path


@pytest.mark.parametrize("excess_count", [0, 1])
def test_market_limit_is_inclusive(tables, write_tables, excess_count):
    ids = [f"m{number}" for number in range(MAX_MARKETS + excess_count)]
    first_rows = {name: table.iloc[[0] * len(ids)] for name, table in tables.items()}
    tables["neighborhoods"] = first_rows["neighborhoods"].assign(neighborhood=ids, market=ids)
    tables["markets"] = first_rows["markets"].assign(market=ids)
    tables["flows"] = first_rows["flows"].assign(origin=ids, destination=ids)
    for load_dataset in (lambda: read_dataset(write_tables()), lambda: dataset_from_tables(**tables)):
        if excess_count:
            with pytest.raises(InputError, match=r"10,001 markets would need about \d+ GB"):
                load_dataset()
        else:
            assert len(load_dataset().markets) == MAX_MARKETS
