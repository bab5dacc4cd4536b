"""The estimation sample of children's outcomes and parental incomes."""

from itertools import cycle

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.estimators.least_squares import fit_least_squares
from spatial_ge.estimators.sample import Names, convert_to_names, require_distinct_names, require_valid_rows
from spatial_ge.mobility.rows import FilteredRows

MIN_CHILD_COUNT = 10


class IncomeSample:
    """The complete rows of a table of children, with outcomes and incomes centred and adjusted for age.

    Attributes:
        rows: The rows used, and the counts of those dropped.
        y: The outcome, of shape (n,).
        x: Parental incomes, of shape (n, years).
        weights: Sampling weights scaled to a maximum of 1, or None.
        clusters: A list that holds the family codes, or an empty list if errors are not clustered.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        outcome: str,
        incomes: list[str],
        child_age: str | None,
        parent_age: Names,
        family: str | None,
        instruments: Names = None,
        cohort: str | None = None,
        weights: str | None = None,
    ) -> None:
        require_distinct_names([outcome, *incomes])
        parent_age_columns = convert_to_names(parent_age)
        if len(parent_age_columns) not in (0, 1, len(incomes)):
            raise InputError(
                f"parent_age must name one column, or one for each of the {len(incomes)} incomes; got "
                f"{len(parent_age_columns)} columns."
            )
        numeric_columns = [
            outcome,
            *incomes,
            *convert_to_names(child_age),
            *parent_age_columns,
            *convert_to_names(instruments),
            *convert_to_names(weights),
        ]
        rows = FilteredRows.from_complete_rows(
            "children", table, numeric_columns, [*convert_to_names(family), *convert_to_names(cohort)]
        )
        if weights is not None:
            require_valid_rows(rows.table[weights], rows[weights] < 0, "holds weights and cannot be negative")
            rows = rows.filter_rows(rows[weights] > 0, "a weight of zero", warn=True)
        if len(rows) < MIN_CHILD_COUNT:
            raise InputError(f"table must have at least {MIN_CHILD_COUNT} complete rows; got {len(rows)}.")
        self.rows, self.weights = rows, None if weights is None else rows[weights] / rows[weights].max()
        self.clusters = [] if family is None else [rows.compute_group_codes(family)]
        if self.clusters and self.clusters[0].max() == 0:
            raise InputError(
                f"Column {family!r} (family) must have at least 2 distinct values to cluster on; got 1."
            )
        self.x = np.column_stack(
            list(map(self._residualize_column, incomes, cycle(parent_age_columns or [None])))
        )
        self.y = self._residualize_column(outcome, child_age)

    def _residualize_column(self, column: str, age_column: str | None) -> np.ndarray:
        """Return the residual of `column` on a constant and, unless `age_column` is None, on age and age²."""
        values = self.rows[column]
        if np.ptp(values) == 0:
            raise InputError(f"Column {column!r} must vary across rows; every value is {values[0]:g}.")
        if age_column is None:
            return values - values.mean()
        design = np.vander(self.rows[age_column] - self.rows[age_column].mean(), 3, increasing=True)
        fit = fit_least_squares(values, design, ["constant", "age", "age squared"], weights=self.weights)
        if fit.r_squared > 1 - 1e-12:
            raise InputError(
                f"Column {column!r} has zero residual variance after adjustment for age column "
                f"{age_column!r}."
            )
        return fit.residuals
