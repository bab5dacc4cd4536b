"""The workflows that validate a dataset and that write a built-in one."""

from pathlib import Path

import spatial_ge as sg
from spatial_ge.config import Config, ConfigSource, read_config
from spatial_ge.data.assembly import Inspection
from spatial_ge.data.dataset import Dataset
from spatial_ge.data.writing import write_dataset_files
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_count
from spatial_ge.io.atomic import write_output_directory
from spatial_ge.io.disk import PathLike
from spatial_ge.progress import log_notes
from spatial_ge.workflows.sources import inspect_source, log_dataset


def check_dataset(
    data: PathLike,
    config: ConfigSource = None,
    *,
    drop_unusable: bool = False,
    max_rows: int | None = 50,
    tables_only: bool = False,
) -> Inspection:
    """Validate a dataset, and raise one InputError that lists every problem by file, row and column.

    Args:
        data: A dataset's directory, or the name of a built-in dataset.
        config: The configuration whose data options, parameters and model options apply.
        drop_unusable: Whether to drop the places that the model cannot use, even if `config` does not.
        max_rows: The maximum number of rows listed for each problem, or None to list all.
        tables_only: Whether to skip the trial calibration.

    Returns:
        The inspection, with the `dataset` and the `dropped` places.
    """
    config = read_config(config)
    options = config.data.model_copy(update={"drop_unusable": True}) if drop_unusable else config.data
    inspection = inspect_source(data, options)
    if inspection.dataset is None:
        log_notes(inspection.notes)
        problems = [
            error.describe(len(error.rows) if max_rows is None else max_rows) for error in inspection.errors
        ]
        raise InputError("\n- ".join([f"{data} has {format_count(len(problems), 'problem')}.", *problems]))
    log_dataset(inspection.dataset)
    if not tables_only:
        _check_calibration(inspection.dataset, config)
    return inspection


def _check_calibration(dataset: Dataset, config: Config) -> None:
    """Calibrate without estimating, to detect errors such as school taxes that exceed spending on housing."""
    from spatial_ge.calibration.calibrate import Calibrator
    from spatial_ge.calibration.options import ESTIMATED_BY

    estimated_names = [name for step in config.calibration.estimate for name in ESTIMATED_BY[step]]
    calibrator = Calibrator.from_dataset(dataset, config.model, [*config.parameters, *estimated_names])
    economy = calibrator.build_economy(config.parameters)
    log_notes(economy.places.notes[len(dataset.provenance.notes) :])


def write_demo_dataset(
    output_directory: PathLike,
    seed: int = 0,
    *,
    markets: int = 741,
    neighborhoods: int = 3100,
    panel: bool = False,
) -> Dataset:
    """Write the synthetic dataset of `demo_dataset` and, if `panel` is true, the tables of `demo_panel`."""
    with write_output_directory(output_directory, kind="dataset") as staging_directory:
        dataset = sg.demo_dataset(seed, markets=markets, neighborhoods=neighborhoods)
        write_dataset_files(dataset, staging_directory)
        if panel:
            from spatial_ge.calibration.demo_panel import write_demo_panel

            write_demo_panel(dataset, staging_directory, seed)
    log_dataset(dataset)
    return dataset


def write_us_dataset(
    output_directory: PathLike,
    raw: Path | None = None,
    *,
    complete_zones: bool = False,
    school_year: int = 2020,
    level: str = "county",
) -> Dataset:
    """Build and write the US dataset. The arguments after `output_directory` are those of `us_dataset`."""
    with write_output_directory(output_directory, [raw], kind="dataset") as staging_directory:
        dataset = sg.us_dataset(raw, complete_zones, school_year=school_year, level=level)
        write_dataset_files(dataset, staging_directory)
    log_dataset(dataset)
    return dataset
