"""The command line that all studies share: the directory of a dataset, or no argument for synthetic data."""

import argparse
import sys
from pathlib import Path

import spatial_ge as sg


def load_dataset(description):
    """Parse the command line, and return the dataset and its directory, which is None for synthetic data."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "directory", nargs="?", type=Path, help="a dataset; the default is a small synthetic one"
    )
    directory = parser.parse_args().directory
    try:
        data = sg.read_dataset(directory) if directory else sg.demo_dataset(markets=60, neighborhoods=240)
    except sg.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    print(f"Data: {data.provenance.name}\n")
    return data, directory


def find_optional_input(directory, name):
    """Return the path `name` in `directory` if it exists. Otherwise print a notice and return None."""
    if directory and (directory / name).exists():
        return directory / name
    print(f"There is no {name}, so this study uses a synthetic one.\n")
    return None
