"""The workflow of `spatial-ge calibrate`: estimate parameters, and save the economy with its diagnostics."""

import dataclasses

import spatial_ge as sg
from spatial_ge.calibration.result import CALIBRATION_FILE, Calibration
from spatial_ge.config import ConfigSource
from spatial_ge.io.disk import PathLike
from spatial_ge.progress import log_progress
from spatial_ge.workflows.job import open_job


def run_calibration(
    data: PathLike, output_directory: PathLike, config: ConfigSource = None, *, report: bool = True
) -> Calibration:
    """Estimate the parameters that `config` lists, and write the calibration, which other workflows accept as data."""
    with open_job(data, output_directory, config, needs_outlines=report) as job:
        calibration = dataclasses.replace(job.calibration, record=job.record)
        log_progress("Solving the baseline")
        baseline = sg.solve(job.economy, **job.solver_options)
        diagnostics = calibration.diagnostics(baseline)

        sg.save(calibration, job.staging_directory / CALIBRATION_FILE)
        job.write_csv(**(calibration.tables() | vars(diagnostics)), index=True)
        convergence = {"residual": float(baseline.residual), "sweeps": int(baseline.sweeps)}
        job.write_summary({**calibration.summary(), "baseline": convergence})
        if report:
            from spatial_ge.report.pages.calibration import add_calibration

            with job.write_report() as page:
                add_calibration(page, calibration, baseline, diagnostics, job.staging_directory)
    return calibration
