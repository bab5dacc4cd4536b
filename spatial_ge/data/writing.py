"""Writing of a dataset as a directory that `read_dataset` reads back."""

from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from spatial_ge.data.dataset import SCHEMAS, Dataset
from spatial_ge.data.directory import SETTINGS_FILE
from spatial_ge.data.imputation import NOTE_PREFIXES, OUTPUT_COLUMNS
from spatial_ge.io.atomic import write_atomically, write_output_directory
from spatial_ge.io.disk import PathLike
from spatial_ge.io.missing_values import find_missing_codes
from spatial_ge.io.output import write_csv

_MAX_EXACT_INTEGER = 2**53


def write_dataset(dataset: Dataset, folder: PathLike) -> None:
    """Write the tables, the outlines and dataset.toml of a dataset atomically.

    Args:
        dataset: The dataset to write.
        folder: The output directory. Other files in it are kept.

    Returns:
        None. `read_dataset` reads the directory back.

    Example:
        >>> import spatial_ge as sg
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     sg.write_dataset(sg.demo_dataset(markets=12, neighborhoods=40), directory)
        ...     print(sorted(file.name for file in pathlib.Path(directory).glob("*.csv")))
        ['flows.csv', 'markets.csv', 'neighborhoods.csv', 'states.csv']
    """
    with write_output_directory(folder, kind="dataset") as staging_directory:
        write_dataset_files(dataset, staging_directory)


def write_dataset_files(dataset: Dataset, staging_directory: Path) -> None:
    """Write the files of `dataset` into a `staging_directory` from `write_output_directory`."""
    tables, settings = decompose_dataset(dataset)
    for name, table in tables.items():
        numbers = table.select_dtypes("float")
        integer_columns = numbers.columns[((numbers % 1 == 0) & (numbers.abs() < _MAX_EXACT_INTEGER)).all()]
        write_csv(staging_directory / f"{name}.csv", table.astype(dict.fromkeys(integer_columns, "int64")))
    if dataset.outlines is not None:
        settings["outlines"] = file_name = f"outlines{Path(dataset.outlines.name).suffix.lower()}"
        with write_atomically(staging_directory / file_name) as temporary_path:
            temporary_path.write_bytes(dataset.outlines.content)
    with write_atomically(staging_directory / SETTINGS_FILE) as temporary_path:
        temporary_path.write_text(tomli_w.dumps(settings), encoding="utf-8")


def decompose_dataset(dataset: Dataset) -> tuple[dict[str, pd.DataFrame], dict[str, object]]:
    """Return the tables and the keys of dataset.toml that reproduce `dataset`, except for its outlines."""
    provenance = dataset.provenance
    tables = {name: table for name in SCHEMAS if (table := getattr(dataset, name)) is not None}
    settings: dict[str, object] = {
        "name": provenance.name,
        "flow_years": dataset.flow_years,
        "made_up": provenance.made_up,
        "notes": list(provenance.notes),
        "credits": list(provenance.credits),
    }
    optional_settings: dict[str, object] = {
        "currency": provenance.currency,
        "words": provenance.words,
        "imputed": [name for name in provenance.imputed if name in OUTPUT_COLUMNS],
        "model": provenance.model,
        # In a validated dataset, a value that resembles a missing-value code is a real value.
        "missing": {
            name: []
            for table in tables.values()
            for name, column in table.select_dtypes("float").items()
            if np.any(find_missing_codes(column.to_numpy(), name))
        },
    }
    settings |= {key: value for key, value in optional_settings.items() if value}
    if (moves := dataset.assumed_moves) is not None:
        del tables["flows"]
        settings |= {"impute": ["flows"], "moving_costs": dict(moves.costs), "stay_share": moves.stay_share}
        # Each reading regenerates this note, because a configuration may override its values.
        settings["notes"] = [note for note in provenance.notes if not note.startswith(NOTE_PREFIXES["flows"])]
    return tables, settings
