"""Time the reading and validation of a dataset, and of ten copies of it joined into one country.

    python benchmarks/reading.py [DATA] [--repeats N]

DATA is a dataset's directory with at most 1,000 markets. By default, a synthetic dataset of the US data's size is
used. The peer is pandas, which reads the same three files without validation. The exit status is 1 if ten times the
data takes more than 13 times as long.
"""

import argparse
import dataclasses
import sys
import tempfile
import timeit
from pathlib import Path

import pandas as pd

import spatial_ge as sg

TABLE_NAMES = ("neighborhoods", "markets", "flows")
ID_COLUMNS = ("neighborhood", "market", "origin", "destination")
US_FLOW_ROW_COUNT = 22_000
MAX_TIME_RATIO = 13


def create_synthetic_dataset() -> sg.Dataset:
    """Create the demo dataset, and keep only as many rows of flows as the US data have."""
    data = sg.demo_dataset()
    return dataclasses.replace(
        data, flows=data.flows.nlargest(US_FLOW_ROW_COUNT, "flow_low_parent").sort_index()
    )


def replicate_dataset(data: sg.Dataset, count: int) -> sg.Dataset:
    """Concatenate `count` copies of `data`, prefixing each id with the index of its copy."""

    def replicate_table(table: pd.DataFrame) -> pd.DataFrame:
        id_columns = [name for name in ID_COLUMNS if name in table]
        return pd.concat(
            table.assign(**{name: str(copy) + table[name] for name in id_columns}) for copy in range(count)
        )

    return dataclasses.replace(data, **{name: replicate_table(getattr(data, name)) for name in TABLE_NAMES})


def time_readers(data: sg.Dataset, repeats: int) -> dict[str, float]:
    """Write `data`, and return its row count and the minimum time of each reader."""
    with tempfile.TemporaryDirectory() as directory:
        sg.write_dataset(data, directory)
        readers = {
            "read_dataset (s)": lambda: sg.read_dataset(directory),
            "pandas alone (s)": lambda: [
                pd.read_csv(Path(directory) / f"{name}.csv") for name in TABLE_NAMES
            ],
        }
        times = {
            name: min(timeit.repeat(read, "gc.enable()", repeat=repeats, number=1))
            for name, read in readers.items()
        }
    return {"rows": sum(len(getattr(data, name)) for name in TABLE_NAMES), **times}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", nargs="?")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    data = sg.read_dataset(arguments.data) if arguments.data else create_synthetic_dataset()

    measurements = {
        f"{count} times": time_readers(replicate_dataset(data, count), arguments.repeats) for count in (1, 10)
    }
    table = pd.DataFrame.from_dict(measurements, orient="index")
    ratio = table["read_dataset (s)"].iloc[1] / table["read_dataset (s)"].iloc[0]
    print(table.round(3).to_string())
    print(f"Ten times the data takes {ratio:.1f} times as long.")
    return int(ratio > MAX_TIME_RATIO)


if __name__ == "__main__":
    sys.exit(main())
