"""Validation and formatting of the uncertainty intervals in a report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from spatial_ge.analysis.measures import MEASURES
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_names
from spatial_ge.report.labels import describe_setting
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.report.tables.layout import TEXT_FORMAT
from spatial_ge.report.text.place_names import NATION_NAME
from spatial_ge.report.text.values import format_intervals_table, format_measure

if TYPE_CHECKING:
    from spatial_ge.analysis.sensitivity.uncertainty_results import UncertaintyResults

_METHOD_DESCRIPTIONS = {
    "derivatives": "Those by derivatives take each result to change in proportion to these.",
    "draws": "Those by draws solve the model again at random values of these.",
}


class IntervalTables:
    """The intervals of `policies`, by region.

    Args:
        intervals: The result of `uncertainty`, or a DataFrame in the format of its attribute `intervals`.
        policies: The names of the policies to keep.
        currency: The symbol or code for amounts of money.
    """

    def __init__(
        self,
        intervals: "pd.DataFrame | UncertaintyResults",
        policies: Sequence[str],
        currency: str | None = None,
    ) -> None:
        _validate_intervals(getattr(intervals, "intervals", intervals), policies)
        if isinstance(intervals, pd.DataFrame):  # the coverage level and the varied parameters are unknown
            tables = {NATION_NAME: intervals if intervals.index.nlevels == 3 else pd.concat({"": intervals})}
            self._label, self._parameters = "Interval", []
        else:
            # Imported here because it loads the sensitivity code, which a run without intervals does not need.
            from spatial_ge.report.text.uncertainty import group_intervals_by_region

            tables = group_intervals_by_region(intervals)
            self._label = f"{100 * intervals.level:g}% interval"
            self._parameters = list(intervals.covariance.index)
        # Each table is indexed by (method, policy, measure).
        self._tables = {region: table[table.index.isin(policies, 1)] for region, table in tables.items()}
        self._currency = currency

    def describe_scope(self) -> str:
        """Return the note that states which sources of uncertainty the intervals include, and by which methods."""
        methods = self._tables[NATION_NAME].index.unique(0)
        method_notes = "".join(
            f" {_METHOD_DESCRIPTIONS[name]}" for name in methods if name in _METHOD_DESCRIPTIONS
        )
        parameters = "; ".join(
            dict.fromkeys(describe_setting(name).partition(". ")[0] for name in self._parameters)
        )
        return (
            f"The intervals reflect only the uncertainty in {parameters or 'the parameters'}. They leave out errors "
            f"in the data and in the model itself.{method_notes}"
        )

    def format_table(self) -> CaptionedTable:
        """Return all intervals as text, with one column for each method."""
        frame = format_intervals_table(self._tables, self._currency)
        return CaptionedTable(frame, f"{self._label}s on the changes", TEXT_FORMAT)

    def format_card_intervals(self, policy: str) -> dict[tuple[str, str], str]:
        """Return the intervals of `policy` by (card heading, measure), each from the first method that has one."""
        texts: dict[tuple[str, str], str] = {}
        for region, table in self._tables.items():
            for (_, row_policy, measure), row in table.dropna(subset=["lower", "upper"]).iterrows():
                if row_policy == policy and measure in MEASURES:
                    heading = "Cost" if (region, measure) == (NATION_NAME, "outlay") else f"In {region}"
                    lower, upper = (
                        format_measure(measure, row[key], self._currency) for key in ("lower", "upper")
                    )
                    texts.setdefault((heading, measure), f"{self._label}: {lower} to {upper}")
        return texts


def _validate_intervals(table: object, policies: Sequence[str]) -> None:
    """Raise InputError unless `table` has the index and columns of an interval table and a row for some policy."""
    requirement = "intervals must be a DataFrame indexed by (policy, outcome) or (method, policy, outcome)"
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{requirement}, or the result of uncertainty; got {type(table).__name__}.")
    if table.index.nlevels not in (2, 3):
        raise InputError(f"{requirement}; got an index with nlevels={table.index.nlevels}.")
    for column in ("estimate", "se", "lower", "upper"):
        if column not in table or table[column].dtype.kind not in "fiu":
            actual = f"dtype {table[column].dtype}" if column in table else f"columns {list(table.columns)}"
            raise InputError(f"intervals must have a numeric column {column!r}; got {actual}.")
    if not table.index.isin(policies, -2).any():
        raise InputError(
            f"intervals must have a row for one of the study's policies, {format_names(policies)}; "
            f"got policies {list(table.index.unique(table.index.nlevels - 2))}."
        )
