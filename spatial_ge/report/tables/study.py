"""The named tables of a study, which are computed on demand and written as CSV and LaTeX.

This module imports neither matplotlib nor Jinja2, so a run without a report does not load them.
"""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from spatial_ge.analysis.study import StudyResults
from spatial_ge.errors import ConvergenceError, InputError, SpatialWarning, emit_warning
from spatial_ge.formatting import NOISE_THRESHOLD, format_number, suppress_noise
from spatial_ge.mobility.lineages.measures import persistence
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.report.labels import MOBILITY_LABELS
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.report.tables.formatter import (
    WELFARE_COLUMNS,
    TableFormatter,
    format_amounts,
    get_drift_footnote,
)
from spatial_ge.report.text.assumptions import build_assumptions_table, describe_assumption_ranges
from spatial_ge.report.text.evidence import build_evidence_table
from spatial_ge.report.text.place_names import NATION_NAME
from spatial_ge.report.text.study import create_answers

_NATIONAL_TABLES = ("outcomes", "by_parents", "across_markets", "distribution")
_PLACE_TABLES = ("by_neighborhood", "by_market", "by_state")
_ANSWER_TABLES = ("taxes", "for_places", "by_group", "for_pupils", "fairness", "explain", "first_years")
TABLE_NAMES = (
    *_NATIONAL_TABLES,
    *_PLACE_TABLES,
    "amounts",
    "mobility",
    "largest_changes",
    *_ANSWER_TABLES,
    "evidence",
)
_EXTREME_ROW_COUNT = 5  # rows of `largest_changes` for each policy and direction


class StudyTables:
    """A cache of a study's numeric tables, in which `tables[name]` is the content of the file `name`.csv.

    Args:
        study: The solved study.
        where: The places that each answer reports first, selected as for a policy.
        assumptions: Whether to solve each policy under alternative assumptions, for the table "assumptions".
        **solver_options: Overrides of the study's solver options, for the tables that need further solves.
    """

    def __init__(
        self, study: StudyResults, where: object = None, assumptions: bool = False, **solver_options: Any
    ) -> None:
        self.study = study
        self.policies = list(study.scenarios)
        self.answers = create_answers(study, where)
        self.provenance = study.baseline.economy.places.provenance
        self.names = list(TABLE_NAMES)
        self._solver_options = {**study.solver_options, **solver_options}
        self._cache: dict[str, pd.DataFrame] = {}
        if assumptions:
            self._add_assumptions()

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._cache:
            self._cache[name] = self._compute_table(name)
        return self._cache[name]

    def select_scenario(self, name: str, scenario: str) -> pd.DataFrame:
        """Return the rows of the table `name` whose column "scenario" equals `scenario`, reindexed from 0."""
        return self[name][self[name]["scenario"] == scenario].reset_index(drop=True)

    def format_table(self, name: str) -> CaptionedTable:
        """Return the table `name` with display labels, a caption and number formats."""
        if name == "amounts":
            return format_amounts(
                self.study.baseline, {policy: self.study[policy] for policy in self.policies}
            )
        formatter = TableFormatter(self.provenance)
        if name in _PLACE_TABLES:
            return formatter.format_by_place(self[name], name.removeprefix("by_"))
        return getattr(formatter, f"format_{name}")(self[name])

    def format_persistence(self) -> str:
        """Return a plain-text table of the persistence of education, in points, before and after each policy."""
        after = 100 * self["mobility"].loc["persistence"]
        before = after.pop("baseline")
        table = pd.DataFrame({"Before": before, "After": after, "Change": after - before}).T
        text = table.to_string(
            float_format=lambda value: format_number(suppress_noise(value)), na_rep="undefined"
        )
        return f"Persistence of education: the gap in college rates by parents' education (points)\n{text}"

    def write(self, output_directory: Path) -> None:
        """Write every table to `output_directory` as a CSV file and a LaTeX file."""
        for name in self.names:
            table = self.format_table(name)
            footnote = get_drift_footnote(self[name]) if "scenario" in self[name] else ""
            table = table._replace(caption=f"{table.caption}. {footnote}".rstrip(". "))
            table.write(output_directory / name, self[name], self.provenance.caveat)

    def _add_assumptions(self) -> None:
        """Compute the table "assumptions", and add the range of its results to each answer.

        The table covers the comparison region if all answers have the same one, and otherwise the nation.
        """
        regions = {
            answer.comparison_region: answer.regions[answer.comparison_region]
            for answer in self.answers.values()
        }
        region_name, mask = regions.popitem() if len(regions) == 1 else (NATION_NAME, None)
        study = dataclasses.replace(self.study, solver_options=self._solver_options)
        table = build_assumptions_table(study, mask)
        for policy, sentence in describe_assumption_ranges(table, region_name).items():
            self.answers[policy] = dataclasses.replace(self.answers[policy], assumption_range=sentence)
        self._cache["assumptions"] = table.assign(places=region_name)
        self.names.append("assumptions")

    def _compute_table(self, name: str) -> pd.DataFrame:
        """Compute the numeric table `name`, which is one of `TABLE_NAMES`."""
        study = self.study
        if name in _ANSWER_TABLES:
            tables = {policy: getattr(answer, name) for policy, answer in self.answers.items()}
            non_empty_tables = {policy: table for policy, table in tables.items() if len(table)}
            return pd.concat(non_empty_tables or tables, names=["policy"])
        if name == "amounts":
            table = study.amounts()
            table.loc["cost_known"] = [float(scenario.cost_known) for scenario in study.scenarios.values()]
            return table
        if name == "mobility":
            equilibria = {"baseline": study.baseline, **{policy: study[policy] for policy in self.policies}}
            columns = {
                label: _compute_mobility(label, equilibrium) for label, equilibrium in equilibria.items()
            }
            return pd.DataFrame(columns, pd.Index(MOBILITY_LABELS, name="measure"), dtype=float)
        if name == "largest_changes":
            return _select_largest_changes(self["by_neighborhood"])
        if name == "evidence":
            return compute_supplementary_evidence(study.baseline, **self._solver_options)
        return getattr(study, name)()


def compute_supplementary_evidence(baseline: Equilibrium, **solver_options: Any) -> pd.DataFrame:
    """Return the evidence table at `baseline`, as a supplement to other results.

    Warnings are suppressed. If an experiment does not converge, the table is empty and `attrs["notes"]` holds the
    error message, so that the other results are still reported.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=SpatialWarning):
            return build_evidence_table(baseline, feedback=baseline.feedback, **solver_options)
    except ConvergenceError as error:
        columns = ["model", "published", "low", "high", "source"]
        table = pd.DataFrame(columns=columns, dtype=float).rename_axis("experiment")
        table.attrs["notes"] = [f"The experiments were not solved. {error}"]
        return table


def _compute_mobility(scenario: str, equilibrium: Equilibrium) -> dict[str, float]:
    """Return the persistence measures of `equilibrium`, or warn and return none if they are undefined."""
    try:
        return persistence(equilibrium).to_dict()
    except InputError as error:
        emit_warning(f"The mobility table has no values for scenario {scenario!r}. {error}")
        return {}


def _select_largest_changes(by_neighborhood: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with the largest increases and decreases in `college_rate_low_pp` under each policy."""
    outcome, row_labels = "college_rate_low_pp", []
    for _, changes in by_neighborhood.groupby("scenario", sort=False)[outcome]:
        row_labels += [*changes[changes >= NOISE_THRESHOLD].nlargest(_EXTREME_ROW_COUNT).index]
        row_labels += [*changes[changes <= -NOISE_THRESHOLD].nsmallest(_EXTREME_ROW_COUNT).index[::-1]]
    columns = [
        *(column for column in ("scenario", "neighborhood", "name") if column in by_neighborhood),
        *(outcome, "college_rate_high_pp", "funding_pct", "rent_pct", "population_pct"),
        *("funding_per_pupil_change", "college_entrants_change", "adults_change", "pupils", "drifted"),
        *WELFARE_COLUMNS,
    ]
    return by_neighborhood.loc[row_labels, columns].reset_index(drop=True)
