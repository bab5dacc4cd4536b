"""The formatting of measures in their units, individually and as tables of strings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_ge.analysis.area import NATION
from spatial_ge.analysis.measures import MEASURES, Unit
from spatial_ge.analysis.noise import remove_solver_noise
from spatial_ge.analysis.outcomes import AMOUNT_MEASURES, compute_amounts_with_yield
from spatial_ge.analysis.outlay import is_cost_known
from spatial_ge.analysis.place_tables import tabulate_measures
from spatial_ge.formatting import format_headcount, format_money, format_number, suppress_noise
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.units import Units


def format_signed_changes(table: pd.DataFrame) -> pd.DataFrame:
    """Format each cell of `table`, a change in percent or points, with its sign."""
    return table.map(lambda value: format_number(suppress_noise(value), signed=True))


def format_measure(name: str, value: float, currency: str | None, unit: bool = False) -> str:
    """Format `value` of the measure `name`. If `unit` is true, "%" or " points" follows a relative value."""
    measure = MEASURES[name]
    if np.isnan(value):
        return "unknown"
    if measure.change and not value:
        return "none" if name == "outlay" else "about 0"
    if measure.unit is Unit.MONEY:
        return format_money(value, currency, measure.change and name != "outlay")
    if measure.unit is Unit.COUNT:
        return format_headcount(value, measure.change)
    suffix = " points" if measure.unit is Unit.POINTS else "%"
    return format_number(suppress_noise(value), measure.change) + (suffix if unit else "")


def format_outlay(outlay: float, cost_known: bool, currency: str | None) -> str:
    """Format the financed `outlay`, and mark any further cost as unknown unless `cost_known` is true."""
    if not outlay:
        return "none" if cost_known else "unknown"
    return format_money(outlay, currency) + ("" if cost_known else " + unknown")


def is_output_in_billions(baseline: Equilibrium) -> bool:
    """Return whether yearly output exceeds 10 billion. In a smaller economy, entrants per billion are not shown."""
    return float(baseline.output * Units(baseline.economy).flow) > 1e10


def format_amounts_table(baseline: Equilibrium, reforms: Mapping[str, Equilibrium]) -> pd.DataFrame:
    """Format the nation's yearly amounts and children's welfare, with one column for each of `reforms`."""
    return pd.DataFrame({name: _format_amounts(baseline, reform) for name, reform in reforms.items()})


def _format_amounts(baseline: Equilibrium, reform: Equilibrium) -> dict[str, str]:
    """Format one column of `format_amounts_table`, by row label."""
    currency = baseline.economy.places.provenance.currency
    amounts = compute_amounts_with_yield(baseline, reform)
    measures = remove_solver_noise(tabulate_measures(baseline, reform, NATION)).iloc[0]
    cells = {
        MEASURES[name].title: format_measure(name, measures[name], currency)
        for name in (*AMOUNT_MEASURES.values(), "child_welfare_pct")
    }
    cells["Outlay"] = format_outlay(
        amounts["outlay"], is_cost_known(baseline.economy, reform.economy), currency
    )
    if is_output_in_billions(baseline):
        entrants = amounts["entrants_per_billion"]
        is_defined = measures["college_entrants_change"] and not np.isnan(entrants)
        label = f"Entrants per {format_money(1e9, currency)} of outlay"
        cells[label] = format_headcount(entrants, signed=True) if is_defined else "-"
    return cells


def format_intervals_table(tables: Mapping[str, pd.DataFrame], currency: str | None) -> pd.DataFrame:
    """Format estimates and intervals. `tables` maps a region's name to a table by (method, policy, measure)."""
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for region, table in tables.items():
        for (method, policy, name), row in table.dropna(subset=["lower", "upper"]).iterrows():
            estimate, lower, upper = (
                format_measure(name, value, currency)
                if name in MEASURES
                else format_number(value, signed=True)
                for value in (row["estimate"], row["lower"], row["upper"])
            )
            row_label = (f"{policy}, in {region}", MEASURES[name].title if name in MEASURES else name)
            cells = rows.setdefault(row_label, {"Estimate": estimate})
            cells[f"By {method}" if method else "Interval"] = f"{lower} to {upper}"
    return pd.DataFrame.from_dict(rows, orient="index").fillna("")
