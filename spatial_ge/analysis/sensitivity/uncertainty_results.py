"""The measures that get confidence intervals, and the result that holds those intervals."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatial_ge.analysis.measures import PLACE_MEASURES, Area, Comparison
from spatial_ge.analysis.outcomes import AMOUNT_MEASURES, OUTCOMES
from spatial_ge.array_types import Array
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places
from spatial_ge.model.xarray_export import get_source_attributes

if TYPE_CHECKING:
    import xarray as xr

# Scalars by (table, outcome), where the table is the name of a field of `UncertaintyResults`.
type IntervalMeasures = dict[tuple[str, str], Array]


def compute_interval_measures(
    baseline: Equilibrium, reform: Equilibrium, mask: Array | None
) -> IntervalMeasures:
    """Compute the outcomes of `compare`, the national amounts, and the measures of the neighborhoods in `mask`, (N,).

    The outlay counts only what budgets pay for, so it is finite and differentiable even where the cost is unknown.
    """
    nation = Comparison(baseline, reform)
    measures = {("intervals", name): nation[name] for name in OUTCOMES}
    measures |= {("amounts", name): nation[measure] for name, measure in AMOUNT_MEASURES.items()}
    if mask is not None:
        region = Comparison(baseline, reform, Area(mask))
        measures |= {("for_places", name): region[name] for name in PLACE_MEASURES}
    return measures


def stack_interval_measures(measures_by_policy: Mapping[str, IntervalMeasures]) -> pd.Series:
    """Stack each policy's measures, or their derivatives, into a series indexed by (table, policy, outcome)."""
    values = {
        (table, policy, outcome): float(value)
        for policy, measures in measures_by_policy.items()
        for (table, outcome), value in measures.items()
    }
    return pd.Series(values).rename_axis(["table", "policy", "outcome"])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class UncertaintyResults:
    """Confidence intervals from the parameters' standard errors. Errors in the data and the model are excluded.

    Attributes:
        intervals: The columns `estimate`, `se`, `lower` and `upper`, indexed by (method, policy, outcome).
        level: The confidence level.
        covariance: The covariance of the parameters, by label.
        sensitivity: The derivative of each outcome in each parameter, or None if the method is "draws".
        draws: The parameters, outcomes and `error` by (draw, policy), or None if the method is "derivatives".
        places: The places of the economy.
        amounts: Intervals on the nation's yearly amounts, in the layout of `intervals`.
        for_places: Intervals on the columns of `Study.for_places` in `where`, or None without `where`.
        selected: The mask, (N,), of the neighborhoods in `where`, or None without `where`.
    """

    intervals: pd.DataFrame
    level: float
    covariance: pd.DataFrame
    sensitivity: pd.DataFrame | None
    draws: pd.DataFrame | None
    places: Places
    amounts: pd.DataFrame
    for_places: pd.DataFrame | None
    selected: np.ndarray | None

    def summary(self) -> dict[str, Any]:
        """Return the standard errors, the intervals by method, policy and outcome, and the draw counts, for JSON."""
        standard_errors = np.sqrt(np.diagonal(self.covariance)).tolist()
        summary: dict[str, Any] = {
            "level": self.level,
            "standard_errors": dict(zip(self.covariance.index, standard_errors, strict=True)),
        }
        for name, table in {"intervals": self.intervals, **self._get_additional_tables()}.items():
            for (method, policy, outcome), row in table.dropna(subset="estimate").to_dict("index").items():
                summary.setdefault(name, {}).setdefault(method, {}).setdefault(policy, {})[outcome] = row
        if self.draws is not None:
            failures = (self.draws["error"] != "").groupby("policy", sort=False)
            summary |= {"draws": int(failures.size().iloc[0]), "failed_draws": failures.sum().to_dict()}
        return summary

    def to_xarray(self) -> "xr.Dataset":
        """Convert the intervals, and the derivatives and draws if there are any, to a labelled dataset."""
        dataset = self.intervals.to_xarray()
        for name, table in self._get_additional_tables().items():
            dataset.update(table.rename_axis(index={"outcome": name}).add_prefix(f"{name}_").to_xarray())
        if self.sensitivity is not None:
            dataset["sensitivity"] = self.sensitivity.stack().to_xarray()
        if self.draws is not None:
            parameters = self.draws[self.covariance.index].groupby("draw").first()
            dataset["drawn_parameter"] = parameters.rename_axis(columns="parameter").stack().to_xarray()
            outcomes = self.draws[list(OUTCOMES)].rename_axis(columns="outcome")
            dataset["drawn_outcome"] = outcomes.stack().to_xarray()
        return dataset.assign_attrs(get_source_attributes(self.places), level=self.level)

    def _get_additional_tables(self) -> dict[str, pd.DataFrame]:
        """Return `amounts`, and `for_places` if it is not None, by name."""
        tables = {"amounts": self.amounts, "for_places": self.for_places}
        return {name: table for name, table in tables.items() if table is not None}
