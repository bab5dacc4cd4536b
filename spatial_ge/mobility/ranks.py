"""Weighted percentile ranks within cohorts."""

import numpy as np
import pandas as pd

# Relative tolerance for ties. Mathematically equal means and residuals differ by rounding error from row to
# row.
TIE_RTOL = 1e-13


class PercentileRanks:
    """Weighted percentile ranks of `values` within each cohort.

    Attributes:
        percentiles: For each row, 100 times the share of its cohort's weight with a lower value. Tied rows
            count half.
    """

    def __init__(
        self, values: np.ndarray, cohort: np.ndarray | None, weights: np.ndarray | None = None
    ) -> None:
        cohort = np.zeros(len(values), dtype=int) if cohort is None else cohort
        order = np.argsort(values)
        order = order[np.argsort(cohort[order], kind="stable")]
        sorted_values, cohort = values[order], cohort[order]
        scale = np.maximum(np.abs(sorted_values[1:]), np.median(np.abs(sorted_values)))
        is_first_of_tie = np.r_[True, (np.diff(sorted_values) > TIE_RTOL * scale) | (np.diff(cohort) != 0)]
        tie_group = np.empty(len(values), dtype=int)
        tie_group[order] = np.cumsum(is_first_of_tie) - 1
        tie_weight = np.bincount(tie_group, weights)
        by_cohort = pd.Series(tie_weight).groupby(cohort[is_first_of_tie])
        # Each of the following arrays has one entry per row, and sums weights within the row's cohort.
        self._weight_at_or_below = by_cohort.cumsum().to_numpy()[tie_group]
        self._weight_below = self._weight_at_or_below - tie_weight[tie_group]
        self._cohort_weight = by_cohort.transform("sum").to_numpy()[tie_group]
        self.percentiles = 50 * (self._weight_below + self._weight_at_or_below) / self._cohort_weight

    def compute_quantile_shares(self, group_count: int) -> np.ndarray:
        """Compute the fraction of each row in each quantile group, of shape (rows, group_count).

        Tied rows that span a group boundary are split proportionally between the groups.
        """
        # The lower bound handles a row whose weight is below the rounding error of the cohort's total.
        width = np.maximum((self._weight_at_or_below - self._weight_below) / self._cohort_weight, 1e-15)
        start = np.minimum(self._weight_below / self._cohort_weight, 1 - width)
        cumulative_share = ((np.linspace(0, 1, group_count + 1) - start[:, None]) / width[:, None]).clip(0, 1)
        cumulative_share[:, -1] = 1
        return np.diff(cumulative_share, axis=1)
