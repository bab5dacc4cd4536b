"""The workflow of `spatial-ge sweep`: solve the policies over a grid or draws of settings, and write the results."""

from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

import spatial_ge as sg
from spatial_ge.analysis.sensitivity.sweep_results import tabulate_sweep
from spatial_ge.config import ConfigSource, read_config
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike
from spatial_ge.model.economy import Economy
from spatial_ge.report.pages.sweep import add_sweep, format_ranges_table
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.workflows.job import open_job


class SweepOutput(NamedTuple):
    """The calibrated economy, the dataset that `sweep` returns, and the range of each outcome over the points."""

    economy: Economy
    results: xr.Dataset
    outcome_ranges: CaptionedTable


def run_sweep(
    data: PathLike,
    output_directory: PathLike,
    config: ConfigSource,
    *,
    scheduler: str | None = None,
    report: bool = True,
) -> SweepOutput:
    """Solve the policies at each point of the `[sweep]` section of `config`, and write the results.

    Points that an earlier run saved in `output_directory` are reused. `scheduler` is the address of a Dask scheduler,
    as in `sweep`.
    """
    design = read_config(config).sweep
    if design is None:
        label = config if isinstance(config, str | Path) else "config"
        raise InputError(
            f"{label} has no [sweep] section. Add one, such as:\n[sweep.grid]\nsigma_n = [0.15, 0.25]"
        )
    varied_labels = [*design.grid, *design.uniform, *design.normal]
    with open_job(data, output_directory, config, varied_labels=varied_labels) as job:
        # The points bypass the staging directory, so that they survive a run that is killed.
        options: dict[str, Any] = dict(design, folder=Path(output_directory) / "points", scheduler=scheduler)
        options["where"] = job.config.report.where
        results = sg.sweep(job.calibration, policies=job.config.policies, **options, **job.solver_options)

        table, outcome_ranges = tabulate_sweep(results), format_ranges_table(results)
        counts = {name: results.attrs[name] for name in ("points", "resumed")}
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        job.write_summary({**counts, "failed": int(table["failed"].sum()), "results": rows})
        job.write_table("sweep", table, outcome_ranges)
        job.write_netcdf(results, "sweep")
        if report:
            with job.write_report() as page:
                add_sweep(page, results)
    return SweepOutput(job.economy, results, outcome_ranges)
