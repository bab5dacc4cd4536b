"""The changes in tax rates between two equilibria."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from spatial_ge.analysis.measures import Comparison
from spatial_ge.array_types import Array
from spatial_ge.model.equilibrium import Equilibrium

TAX_RATE_ATOL = 1e-14

type TaxName = Literal["federal", "state", "lump_sum", "property"]


class TaxChange(NamedTuple):
    """The change in one tax, over the neighborhoods in which its rate changes.

    Attributes:
        mask: (N,) those neighborhoods.
        before: The baseline's mean rate, in percent, weighted by the tax base.
        after: The reform's mean rate, with the same weights.
        base: "wages" or "rents".
        revenue: The yearly revenue of the change, at the baseline's wages or spending on housing.
        varies_by_place: Whether either rate differs among those neighborhoods.
    """

    mask: np.ndarray
    before: float
    after: float
    base: str
    revenue: float
    varies_by_place: bool


def compute_tax_changes(baseline: Equilibrium, reform: Equilibrium) -> dict[TaxName, TaxChange]:
    """Compute the change in each tax whose rate differs between `baseline` and `reform`."""
    levels, state = Comparison(baseline, baseline), baseline.economy.places.state
    federal_base = levels.earnings * (1 - baseline.state_tax[state])
    taxes: dict[TaxName, tuple[str, Array, Callable[[Equilibrium], Array]]] = {
        "federal": ("wages", federal_base, lambda solution: solution.federal_tax),
        "state": ("wages", levels.earnings, lambda solution: solution.state_tax[state]),
        "lump_sum": ("wages", levels.earnings, lambda solution: solution.lump_sum_tax / solution.output),
        "property": ("rents", levels.tax_base, lambda solution: solution.economy_in_effect.rent_tax),
    }
    changes = {}
    for name, (base_name, base, get_rate) in taxes.items():
        rates = np.stack([np.broadcast_to(get_rate(solution), base.shape) for solution in (baseline, reform)])
        old_rate, new_rate = rates
        is_changed = np.abs(new_rate - old_rate) > TAX_RATE_ATOL
        if not is_changed.any():
            continue
        # Spending on housing includes the property tax, so a higher rate reduces the base.
        new_base = base if base_name == "wages" else base / (1 + new_rate)
        revenue = levels.units.flow * (new_rate - old_rate) @ new_base
        before, after = 100 * np.average(rates, axis=1, weights=base * is_changed)
        varies_by_place = np.ptp(rates[:, is_changed], axis=1).max() > TAX_RATE_ATOL
        changes[name] = TaxChange(is_changed, before, after, base_name, revenue, varies_by_place)
    return changes
