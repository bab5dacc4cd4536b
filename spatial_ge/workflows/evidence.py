"""The workflow of `spatial-ge evidence`: compare the model with published quasi-experiments."""

from typing import NamedTuple

import pandas as pd

import spatial_ge as sg
from spatial_ge.config import ConfigSource, read_config
from spatial_ge.io.disk import PathLike
from spatial_ge.model.economy import Economy
from spatial_ge.report.tables.formatter import TableFormatter
from spatial_ge.workflows.calibration_sources import open_calibration
from spatial_ge.workflows.job import open_job

EVIDENCE_TITLE = "The model beside published evidence"


class EvidenceOutput(NamedTuple):
    """The calibrated economy, and the table that `evidence` returns for it."""

    economy: Economy
    table: pd.DataFrame


def run_evidence(
    data: PathLike,
    output_directory: PathLike | None = None,
    config: ConfigSource = None,
    *,
    report: bool = True,
) -> EvidenceOutput:
    """Simulate the published quasi-experiments in the model. Nothing is written if `output_directory` is None."""
    if output_directory is None:
        config = read_config(config)
        economy = open_calibration(data, config).economy
        return EvidenceOutput(economy, sg.evidence(economy, **dict(config.solver)))

    with open_job(data, output_directory, config) as job:
        table = sg.evidence(job.economy, **job.solver_options)
        job.write_table(
            "evidence", table, TableFormatter(job.economy.places.provenance).format_evidence(table)
        )
        job.write_summary({"evidence": table["model"].to_dict(), "notes": table.attrs["notes"]})
        if report:
            from spatial_ge.report.pages.answers import add_evidence

            with job.write_report() as page:
                page.title = EVIDENCE_TITLE
                add_evidence(page, table, "Where it is close, and where it is off")
    return EvidenceOutput(job.economy, table)
