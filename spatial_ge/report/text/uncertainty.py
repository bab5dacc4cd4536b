"""Confidence intervals as text, for the terminal, notebooks and reports."""

import pandas as pd

from spatial_ge.analysis.measures import HEADLINE_MEASURES, MEASURES, Unit
from spatial_ge.analysis.outcomes import AMOUNT_MEASURES
from spatial_ge.analysis.sensitivity.uncertainty_results import UncertaintyResults
from spatial_ge.report.text.blocks import Block
from spatial_ge.report.text.place_names import NATION_NAME, format_region_name
from spatial_ge.report.text.values import format_intervals_table


def group_intervals_by_region(result: UncertaintyResults) -> dict[str, pd.DataFrame]:
    """Return the headline intervals by region name: any selected places, then the nation.

    Each table is indexed by (method, policy, measure).
    """
    tables = {}
    if result.for_places is not None and result.selected is not None:
        is_headline = result.for_places.index.isin(["outlay", *HEADLINE_MEASURES], "outcome")
        tables[format_region_name(result.places, result.selected, "chosen")] = result.for_places[is_headline]
    amounts = result.amounts.rename(index=AMOUNT_MEASURES, level="outcome")
    policy_groups = pd.concat([amounts, result.intervals]).groupby("policy", sort=False)
    return tables | {NATION_NAME: pd.concat([rows for _, rows in policy_groups])}


def build_uncertainty_blocks(result: UncertaintyResults) -> list[Block]:
    """Build the printed form of `result`, with tables for each region and policy."""
    labels = ", ".join(result.covariance.index)
    blocks: list[Block] = [
        repr(result.places),
        f"{100 * result.level:g}% intervals, from the standard errors of {labels}",
    ]
    for region, intervals in group_intervals_by_region(result).items():
        # Amounts and percentages go in separate tables, which keeps each table narrow.
        is_amount = [MEASURES[name].unit in (Unit.MONEY, Unit.COUNT) for _, _, name in intervals.index]
        for _, rows in intervals.assign(is_amount=is_amount).groupby(["policy", "is_amount"], sort=False):
            table = format_intervals_table({region: rows}, result.places.provenance.currency)
            if len(table):
                blocks.append((table.index[0][0], table.droplevel(0)))
    return blocks
