"""Step 1 of the mover design: regressions for each cell of residents, which predict movers' outcomes."""

from dataclasses import dataclass
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.estimators.sample import require_valid_rows
from spatial_ge.formatting import format_names
from spatial_ge.io.ids import format_id, match_ids
from spatial_ge.mobility.places.group_regression import MIN_GROUP_SIZE, GroupRegressions
from spatial_ge.mobility.places.options import ExposureOptions
from spatial_ge.mobility.ranks import PercentileRanks
from spatial_ge.mobility.rows import FilteredRows

MAX_AGE = 120


def select_residents(table: pd.DataFrame, options: ExposureOptions, *id_columns: str) -> FilteredRows:
    """Select the complete rows of the residents' `table`, including any additional `id_columns`."""
    return FilteredRows.from_complete_rows(
        "residents", table, ["parent_rank", options.outcome], ["place", "cohort", *id_columns]
    )


def select_movers(table: pd.DataFrame, options: ExposureOptions, *extra_id_columns: str) -> FilteredRows:
    """Select and validate the complete rows of the movers' `table`, and add the column "parent decile"."""
    numeric_columns = ["age_at_move", "parent_rank", options.outcome]
    id_columns = ["origin", "destination", "cohort", *options.id_columns, *extra_id_columns]
    rows = FilteredRows.from_complete_rows("movers", table, numeric_columns, id_columns)
    age = rows["age_at_move"]
    is_invalid = (age % 1 != 0) | (age < 0) | (age > MAX_AGE)
    require_valid_rows(rows.table["age_at_move"], is_invalid, f"must contain integers from 0 to {MAX_AGE}")
    decile = PercentileRanks(rows["parent_rank"], rows.compute_group_codes("cohort")).percentiles // 10
    return rows.assign_columns(**{"parent decile": decile})


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each mover's predicted outcome as a resident of the origin and of the destination.

    Attributes:
        cells: The cell indices of the origin and the destination, of shape (2, movers).
        is_available: Whether both cells have a regression. The other arrays are 0 where this is false.
        origin: The prediction ȳo at the origin.
        gap: The difference Δ between the predictions at the destination and the origin.
        gap_variance: The sampling variance of Δ.
        outcome_index: The index of the predicted outcome among those of step 1.
    """

    cells: np.ndarray
    is_available: np.ndarray
    origin: np.ndarray
    gap: np.ndarray
    gap_variance: np.ndarray
    outcome_index: int

    @property
    def reliability(self) -> float:
        """The share of the variance of Δ that is not sampling error."""
        total_variance = self.gap[self.is_available].var()
        error_variance = self.gap_variance[self.is_available].mean()
        return float(1 - error_variance / total_variance) if total_variance else np.nan


class PredictOptions(TypedDict, total=False):
    """The keyword arguments of `FirstStage.predict_movers`."""

    lag: int
    other_sex: bool
    outcome_index: int


class FirstStage:
    """Regressions of residents' outcomes on parent rank in each place × cohort cell, and by sex if `by_sex`.

    The outcomes are the column `outcome`, followed by the arrays `extra_outcomes`.
    """

    def __init__(
        self, residents: FilteredRows, outcome: str, *extra_outcomes: np.ndarray, by_sex: bool = False
    ) -> None:
        self.levels: dict[str, pd.Series] = {}
        key = np.zeros(len(residents), dtype=np.int64)
        for name in ("place", "cohort", "sex") if by_sex else ("place", "cohort"):
            codes, values = pd.factorize(residents.table[name])
            level_codes, levels = pd.factorize(np.array([format_id(value) for value in values], dtype=object))
            self.levels[name] = pd.Series(levels, dtype=object)
            key = key * len(levels) + level_codes[codes]
        cell, keys = pd.factorize(key)
        self._keys = pd.Index(keys)
        rank, y = residents["parent_rank"], np.stack([residents[outcome], *extra_outcomes])
        self.regressions = GroupRegressions(cell, rank, y)
        residuals = y - self.regressions.predict_outcomes(cell, rank)
        cross_products = np.array([[np.bincount(cell, a * b) for a in residuals] for b in residuals])
        # The covariance has shape (outcomes, outcomes, cells).
        self.residual_covariance = cross_products / np.maximum(self.regressions.size - 2, 1)
        reason = f"a cell with under {MIN_GROUP_SIZE} residents or one parent rank"
        self.residents = residents.filter_rows(self.regressions.is_identified[cell], reason)

    def match_movers(self, movers: FilteredRows, max_se: float | None) -> FilteredRows:
        """Match `movers` to the residents' cells, and drop those without a usable prediction.

        The codes of the places, the cohort and the sex are added as the columns "origin code", "cohort code"
        and so on.
        """
        columns = {"origin": "place", "destination": "place"} | {name: name for name in list(self.levels)[1:]}
        for column, level in columns.items():
            codes = match_ids(movers.table[column], self.levels[level])
            unmatched = [format_id(value) for value in movers.table[column][codes < 0].unique()[:3]]
            reason = f"no residents of their {column}, such as {format_names(unmatched)}"
            movers = movers.assign_columns(**{f"{column} code": codes})
            movers = movers.filter_rows(codes >= 0, reason, warn=True)
        has_moved = movers["origin code"] != movers["destination code"]
        movers = movers.filter_rows(has_moved, "the same origin and destination", warn=True)
        return self.filter_predictable(movers, max_se)

    def predict_movers(
        self, movers: FilteredRows, *, lag: int = 0, other_sex: bool = False, outcome_index: int = 0
    ) -> Prediction:
        """Predict each mover's outcome `outcome_index` at the origin and the destination.

        The predictions use the cohort born `lag` years later, and the other sex if `other_sex` is true.
        """
        cohort = self._shift_cohort_codes(lag)[movers["cohort code"]] if lag else movers["cohort code"]
        places = np.stack([movers["origin code"], movers["destination code"]])
        key = places * len(self.levels["cohort"]) + cohort
        if "sex" in self.levels:
            sex = 1 - movers["sex code"] if other_sex else movers["sex code"]
            key = key * len(self.levels["sex"]) + sex
        cells = self._keys.get_indexer(key.ravel()).reshape(key.shape)
        is_available = ((cells >= 0) & self.regressions.is_identified[cells]).all(axis=0) & (cohort >= 0)
        cells, rank = cells * is_available, movers["parent_rank"]
        at_origin, at_destination = (
            self.regressions.predict_outcomes(cell, rank)[outcome_index] * is_available for cell in cells
        )
        residual_variance = self.residual_covariance[outcome_index, outcome_index]
        variances = [
            residual_variance[cell] * (self.regressions.compute_error_loadings(cell, rank) ** 2).sum(axis=0)
            for cell in cells
        ]
        return Prediction(
            cells,
            is_available,
            at_origin,
            at_destination - at_origin,
            sum(variances) * is_available,
            outcome_index,
        )

    def filter_predictable(
        self, movers: FilteredRows, max_se: float | None, **predict_options: Unpack[PredictOptions]
    ) -> FilteredRows:
        """Keep the movers whose Δ is available and has a standard error below `max_se`.

        `predict_options` are passed to `predict_movers`.
        """
        prediction = self.predict_movers(movers, **predict_options)
        reason = f"an origin or destination cell with under {MIN_GROUP_SIZE} residents or one parent rank"
        movers = movers.filter_rows(prediction.is_available, reason, warn=not predict_options.get("lag"))
        if max_se is None:
            return movers
        is_precise = prediction.gap_variance[prediction.is_available] < max_se**2
        return movers.filter_rows(is_precise, f"se(gap) of {max_se:g} or more")

    def _shift_cohort_codes(self, lag: int) -> np.ndarray:
        """Map each cohort code to the code of the cohort born `lag` years later, or to −1 if there is none."""
        years = pd.to_numeric(self.levels["cohort"], errors="coerce").astype(float)
        if years.isna().any():
            example = self.levels["cohort"][years.isna()].iloc[0]
            raise InputError(
                f"The cohort check requires the residents' cohort to be a year of birth; got {example!r}."
            )
        return match_ids(years + lag, years)


def prepare_sample(
    residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions, *id_columns: str
) -> tuple[FirstStage, FilteredRows]:
    """Fit step 1, and return it with the matched movers.

    `id_columns` are additional required columns of `movers`.
    """
    first_stage = FirstStage(select_residents(residents, options), options.outcome)
    return first_stage, first_stage.match_movers(select_movers(movers, options, *id_columns), options.max_se)
