"""The context that the workflows on an economy share: a configuration, a calibration and a staged output directory."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import tomli_w

from spatial_ge.calibration.result import Calibration
from spatial_ge.config import Config, ConfigSource, read_config
from spatial_ge.io.atomic import write_output_directory
from spatial_ge.io.disk import PathLike, compute_checksum
from spatial_ge.io.netcdf import FORMAT_VERSION, save_netcdf
from spatial_ge.io.output import write_csv, write_json
from spatial_ge.model.economy import Economy
from spatial_ge.progress import log_progress, logger
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.version import __version__
from spatial_ge.workflows.calibration_sources import open_calibration, resolve_model_options
from spatial_ge.workflows.sources import is_built_in

if TYPE_CHECKING:
    import xarray as xr

    from spatial_ge.report.figures.outlines import Outlines
    from spatial_ge.report.pages.builder import Page


@dataclasses.dataclass(frozen=True)
class Job:
    """The inputs of a running workflow, and the methods that write its output files.

    Attributes:
        config: The configuration, with the model options that the calibration resolved.
        calibration: The calibrated economy and its estimates.
        staging_directory: The directory whose files are moved to the output directory if the job succeeds.
        record: The package version, dataset, parameters, configuration and input checksums.
        outlines: The outlines for the report's maps, if there are any.
    """

    config: Config
    calibration: Calibration
    staging_directory: Path
    record: Mapping[str, Any]
    outlines: "Outlines | None"

    @property
    def economy(self) -> Economy:
        return self.calibration.economy

    @property
    def solver_options(self) -> dict[str, Any]:
        """The `[solver]` section, as keyword arguments."""
        return dict(self.config.solver)

    def write_table(self, name: str, table: pd.DataFrame, captioned: CaptionedTable) -> None:
        """Write `table` at full precision and `captioned` for display, to files with the stem `name`."""
        captioned.write(self.staging_directory / name, table, self.economy.places.provenance.caveat)

    def write_csv(self, *, index: bool = False, **tables: pd.DataFrame | None) -> None:
        """Write each of `tables` that is not None to a CSV file named after its keyword."""
        for name, table in tables.items():
            if table is not None:
                write_csv(self.staging_directory / f"{name}.csv", table, index=index)

    def write_netcdf(
        self, results: "xr.Dataset", kind: str, name: str = "results", **metadata: object
    ) -> None:
        """Write `results` to `name`.nc, with `metadata` and the job's record."""
        save_netcdf(results, self.staging_directory / f"{name}.nc", kind, {**metadata, **self.record})

    def write_summary(self, results: Mapping[str, object]) -> None:
        """Write summary.json, with the format version, `results` and the job's record."""
        write_json(
            self.staging_directory / "summary.json", {"format": FORMAT_VERSION, **results, **self.record}
        )

    @contextlib.contextmanager
    def write_report(self) -> Iterator["Page"]:
        """Yield an empty page, and write it to report.html when the block exits."""
        from spatial_ge.report.pages.builder import Page

        log_progress("Writing the report")
        page = Page(self.economy.places, self.record, self.outlines)
        yield page
        page.write(self.staging_directory / "report.html")


@contextlib.contextmanager
def open_job(
    data: PathLike,
    output_directory: PathLike,
    config: ConfigSource,
    *,
    needs_outlines: bool = False,
    varied_labels: Iterable[str] = (),
) -> Iterator[Job]:
    """Lock `output_directory`, calibrate, and yield a `Job` whose files are published if the block succeeds.

    Args:
        data: A dataset's directory, a saved economy, or the name of a built-in dataset.
        output_directory: The directory for the results.
        config: The configuration. If it is a file, it is protected from replacement and its checksum is recorded.
        needs_outlines: Whether to load outlines for maps. An invalid file is then rejected before the calibration,
            and one that does not match the places before any solve.
        varied_labels: The settings that the job will vary, as in `open_calibration`.
    """
    config_paths = [Path(config)] if isinstance(config, str | os.PathLike) else []
    config = read_config(config)
    load_outlines = None
    if needs_outlines:
        from spatial_ge.workflows.outlines import create_outline_loader

        load_outlines = create_outline_loader(config.report)
    input_paths = [*config.list_input_paths(), *config_paths]
    input_files = _list_files(input_paths)
    protected_paths = [*input_paths, None if is_built_in(data) else data]
    with write_output_directory(
        output_directory, protected_paths, declared_outputs=["summary.json", "config.toml"]
    ) as staging_directory:
        calibration = open_calibration(data, config, varied_labels)
        config = resolve_model_options(config, calibration)
        record = _build_record(calibration.economy, config, input_files)
        (staging_directory / "config.toml").write_text(tomli_w.dumps(config.to_dict()), encoding="utf-8")
        outlines = load_outlines(calibration.economy.places) if load_outlines else None
        yield Job(config, calibration, staging_directory, record, outlines)
    logger.info("Results are in %s", output_directory)


def _list_files(paths: Iterable[Path]) -> list[Path]:
    """List the files among `paths`, and the files directly inside the directories among them."""
    return [file for path in paths for file in (path, *sorted(path.glob("*"))) if file.is_file()]


def _build_record(economy: Economy, config: Config, input_files: Iterable[Path]) -> dict[str, Any]:
    """Build the metadata from which a job's results can be reproduced."""
    provenance = economy.places.provenance
    return {
        "version": __version__,
        "dataset": {key: value for key, value in vars(provenance).items() if key != "checksums"},
        "parameters": economy.parameters.to_dict(),
        "config": config.to_dict(),
        "inputs": {**provenance.checksums, **{str(path): compute_checksum(path) for path in input_files}},
    }
