"""Sums and weighted means over sets of neighborhoods."""

from typing import Literal, NamedTuple

from spatial_ge.array_types import Array
from spatial_ge.model.economy import Economy
from spatial_ge.policies.baseline_variables import sum_by_group


class Area(NamedTuple):
    """The neighborhoods over which a measure is aggregated: one set, or several disjoint groups.

    Attributes:
        mask: (N,) the members of a single set. True selects every neighborhood, and None disables aggregation.
        group_index: (N,) each neighborhood's group. Indices of `group_count` or more are excluded.
        group_count: The number of groups.
    """

    mask: Array = True
    group_index: Array = None
    group_count: int = 0

    @classmethod
    def from_each_neighborhood(cls) -> "Area":
        """Create an area that keeps one value for each neighborhood."""
        return cls(None)

    @classmethod
    def from_level(cls, level: Literal["market", "state"], economy: Economy) -> "Area":
        """Create an area with one group for each market or state of `economy`."""
        group_count = len(economy.productivity if level == "market" else economy.state_tax)
        return cls(group_index=getattr(economy, level), group_count=group_count)

    def compute_sum(self, values: Array) -> Array:
        """Sum `values`, (N,), over the set or over each group."""
        if self.group_index is None:
            return values if self.mask is None else (values * self.mask).sum()
        return sum_by_group(values, self.group_index, self.group_count)[: self.group_count]

    def compute_mean(self, values: Array, weights: Array) -> Array:
        """Average `values`, (N,), with `weights`, (N,), over the set or over each group."""
        if self.mask is None:
            return values
        return self.compute_sum(values * weights) / self.compute_sum(weights)


NATION = Area()
