"""Resolution of a data source, which is a directory or the name of a built-in dataset, to a `Dataset`."""

from pathlib import Path

import spatial_ge as sg
from spatial_ge.data.assembly import Inspection
from spatial_ge.data.dataset import Dataset
from spatial_ge.data.options import DataOptions
from spatial_ge.data.reading import inspect_dataset, inspect_directory
from spatial_ge.formatting import format_count, format_list
from spatial_ge.io.disk import PathLike
from spatial_ge.progress import log_notes, logger

_BUILT_IN_DATASETS = ("demo", "us", "us-districts")


def is_built_in(source: PathLike) -> bool:
    """Return whether `source` names a built-in dataset. A `Path` or a string such as "./demo" never does."""
    return source in _BUILT_IN_DATASETS


def open_dataset(source: PathLike, options: DataOptions | None = None) -> Dataset:
    """Read or build the dataset `source`, and log its name, size and notes."""
    dataset = inspect_source(source, options).require_dataset()
    log_dataset(dataset)
    return dataset


def inspect_source(source: PathLike, options: DataOptions | None = None) -> Inspection:
    """Read or build the dataset `source`, and return it or its validation errors."""
    if is_built_in(source):
        return _inspect_built_in(str(source), options or DataOptions())
    return inspect_directory(source, options)


def log_dataset(dataset: Dataset) -> None:
    """Log the name, size and notes of `dataset`, and whether it is synthetic."""
    provenance = dataset.provenance
    counts = {"neighborhood": len(dataset.neighborhoods), "market": len(dataset.markets)}
    size = " in ".join(format_count(count, provenance.word(level)) for level, count in counts.items())
    logger.info("Data: %s; %s%s", provenance.name, size, " (made up)" if provenance.made_up else "")
    log_notes(provenance.notes)


def _inspect_built_in(name: str, options: DataOptions) -> Inspection:
    """Build the built-in dataset `name`, and validate it again if `options` replace any of its columns."""
    if any(Path(name).glob("neighborhoods.*")):
        log_notes([f"using the built-in dataset {name!r}. For the directory of that name, write ./{name}"])
    validation_keys = ["replace", "drop_unusable", "complete_zones"] if options.replace else []
    build_keys = [] if name == "demo" else ["complete_zones", "school_year"]
    if unused_keys := [
        key for key in options.list_changed_options() if key not in validation_keys + build_keys
    ]:
        hint = (
            " Set the options for reading a replacement table under [data.replace]."
            if options.replace
            else ""
        )
        keys = format_list(unused_keys, 20)
        log_notes([f"[data] sets {keys}, with no effect on the built-in dataset {name!r}.{hint}"])

    if name == "demo":
        dataset = sg.demo_dataset()
    else:
        dataset = sg.us_dataset(
            level="county" if name == "us" else "district",
            complete_zones=options.complete_zones,
            school_year=options.school_year or 2020,
        )
    if not validation_keys:
        return Inspection(dataset)
    return inspect_dataset(dataset, DataOptions(**{key: getattr(options, key) for key in validation_keys}))
