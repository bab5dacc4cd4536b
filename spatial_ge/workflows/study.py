"""The workflow of `spatial-ge run`: solve the baseline and each policy, and write their comparison."""

from typing import TYPE_CHECKING, NamedTuple

import spatial_ge as sg
from spatial_ge.config import ConfigSource, read_config
from spatial_ge.io.disk import PathLike
from spatial_ge.report.tables.intervals import IntervalTables
from spatial_ge.report.tables.study import StudyTables
from spatial_ge.workflows.job import Job, open_job

if TYPE_CHECKING:
    from spatial_ge.api.uncertainty import Uncertainty


class StudyOutput(NamedTuple):
    """The study, its report tables, and its intervals if the configuration has an `[uncertainty]` section."""

    study: sg.Study
    tables: StudyTables
    uncertainty: "Uncertainty | None"


def run_study(
    data: PathLike, output_directory: PathLike, config: ConfigSource = None, *, report: bool = True
) -> StudyOutput:
    """Calibrate `data`, solve the baseline and each policy of `config`, and write the results.

    In the CSV tables `for_places`, `by_group`, `for_pupils`, `fairness`, `explain` and `first_years`, a change below
    the solver's error is written as 0. The table `assumptions` covers the states that all policies share, or else the
    nation. The LaTeX tables by place have only the main changes.
    """
    uncertainty_options = read_config(config).uncertainty
    varied_labels = uncertainty_options.standard_errors if uncertainty_options else ()
    with open_job(data, output_directory, config, needs_outlines=report, varied_labels=varied_labels) as job:
        policies, where = job.config.policies, job.config.report.where
        if where is None and uncertainty_options is not None:
            where = uncertainty_options.where
        study = sg.study(job.economy, policies, **job.solver_options)
        tables = StudyTables(study, where, job.config.report.assumptions, **job.solver_options)
        mobility = {name: measures.dropna().to_dict() for name, measures in tables["mobility"].items()}
        summary = {**study.summary(), "mobility": mobility}

        uncertainty, intervals = None, None
        if uncertainty_options is not None:
            uncertainty = sg.uncertainty(
                job.calibration, policies=policies, **dict(uncertainty_options), **job.solver_options
            )
            summary["uncertainty"] = uncertainty.summary()
            intervals = IntervalTables(uncertainty, tables.policies, tables.provenance.currency)
            _write_uncertainty(job, uncertainty, intervals)

        job.write_summary(summary)
        tables.write(job.staging_directory)
        job.write_netcdf(study.to_xarray(), "results")
        if report:
            from spatial_ge.report.pages.study import add_study

            with job.write_report() as page:
                add_study(page, tables, intervals)
    return StudyOutput(study, tables, uncertainty)


def _write_uncertainty(job: Job, uncertainty: "Uncertainty", intervals: IntervalTables) -> None:
    """Write uncertainty.nc and the tables of intervals."""
    job.write_netcdf(uncertainty.to_xarray(), "uncertainty", "uncertainty")
    job.write_table("intervals", uncertainty.intervals, intervals.format_table())
    job.write_csv(
        intervals_amounts=uncertainty.amounts, intervals_for_places=uncertainty.for_places, index=True
    )
