"""The result type that `iv` and `ppml` share, with labelled fixed effects and predictions for new rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from spatial_ge.alignment import convert_to_pandas
from spatial_ge.estimators.fixed_effects import FixedEffects, Projection, find_connected_components
from spatial_ge.estimators.results import Estimates, emit_warnings
from spatial_ge.estimators.sample import select_sample
from spatial_ge.estimators.separation import find_undetermined_rows
from spatial_ge.estimators.specification import Factor, Specification
from spatial_ge.estimators.terms import Terms
from spatial_ge.formatting import format_count, format_names


def _decompose_effects(effects: FixedEffects, row_totals: np.ndarray) -> list[np.ndarray]:
    """Decompose `row_totals` (N,), each row's sum of fixed effects, into the values of each factor's levels.

    The first factor includes the intercept. Each later factor has mean zero within every connected component that
    it forms with the first.
    """
    by_factor = Projection(effects, np.ones(len(row_totals))).fit_effects(row_totals)
    for values, codes in zip(by_factor[1:], effects.codes[1:], strict=True):
        _, first_components, components = find_connected_components(effects.codes[0], codes)
        means = np.bincount(components, values) / np.bincount(components)
        values -= means[components]
        by_factor[0][:] += means[first_components]
    return by_factor


class LinearPredictor:
    """The function terms · slopes + fixed effects + offset, and the data to test where a fit determines it.

    `coef` maps the estimated terms to their slopes, and omits dropped terms. `fitted_values` (N,) is the predictor
    in the sample's rows, without the offset.
    """

    def __init__(
        self,
        specification: Specification,
        terms: Terms,
        coef: dict[str, float],
        effects: FixedEffects,
        fitted_values: np.ndarray,
    ) -> None:
        self.terms, self.offset, self.sample_codes = terms, specification.offset, effects.codes
        self.slopes = np.array([coef.get(name, 0.0) for name in terms.names])
        matrix = terms.build_matrix(specification.sample)
        # The design matrix can leave a prediction undetermined only if a term was dropped.
        self.sample_matrix = matrix if len(coef) < len(self.slopes) else np.empty((len(fitted_values), 0))
        by_factor = _decompose_effects(effects, fitted_values - matrix @ self.slopes)
        self.effects = {
            factor: pd.Series(values, factor.get_level_labels(specification.sample, codes), name="effect")
            for factor, values, codes in zip(specification.absorb, by_factor, effects.codes, strict=True)
        }

    def evaluate_rows(self, table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """Evaluate the predictor in each row of `table`. Returns the values, and notes that explain each NaN."""
        numeric_columns = [name for name in self.terms.columns if name not in self.terms.categories]
        numeric_columns += [] if self.offset is None else [self.offset]
        sample = select_sample(table, numeric_columns, [*self.terms.categories, *chain(*self.effects)])
        table, rows = sample.table, np.flatnonzero(sample.used)
        notes = [*sample.id_notes, *(f"No prediction for {excluded}." for excluded in sample.exclusions)]

        effect_codes = [factor.match_levels(values.index, sample) for factor, values in self.effects.items()]
        categories = [
            (Factor([name]), self.terms.encode_categories(sample, name)) for name in self.terms.categories
        ]
        is_known = np.ones(len(rows), dtype=bool)
        for factor, codes in [*categories, *zip(self.effects, effect_codes, strict=True)]:
            if (is_new := is_known & (codes < 0)).any():
                example = [table[name].iloc[rows[is_new][:1]].tolist()[0] for name in factor]
                notes.append(
                    f"No prediction for {format_count(int(is_new.sum()), 'row')} whose {factor} is not among "
                    f"the rows fitted, such as {format_names(example)}."
                )
                is_known &= ~is_new

        matrix, rows = self.terms.build_matrix(sample)[is_known], rows[is_known]
        effect_codes = [codes[is_known] for codes in effect_codes]
        predictor = np.full(len(table), np.nan)
        offset = 0 if self.offset is None else sample.extract_column(self.offset)[is_known]
        predictor[rows] = matrix @ self.slopes + offset
        for values, codes in zip(self.effects.values(), effect_codes, strict=True):
            predictor[rows] += values.to_numpy()[codes]

        is_undetermined = find_undetermined_rows(
            np.vstack([self.sample_matrix, matrix[:, : self.sample_matrix.shape[1]]]),
            [np.concatenate(pair) for pair in zip(self.sample_codes, effect_codes, strict=True)],
            len(self.sample_matrix),
        )
        if is_undetermined.any():
            predictor[rows[is_undetermined]] = np.nan
            notes.append(
                f"No prediction for {format_count(int(is_undetermined.sum()), 'row')}, such as row "
                f"{format_names(table.index[rows[is_undetermined][:1]].tolist())}: it would need the coefficient of a "
                "column that was dropped, or effects of groups that no fitted rows link."
            )
        return predictor, notes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionEstimates(Estimates):
    """The estimates of a regression on a table.

    Attributes:
        fitted: the fitted values of the rows used, with the table's index.
        missing: the index labels of the rows dropped for a missing value or a zero weight.
        collinear: the terms that have no estimate.
    """

    fitted: pd.Series
    missing: pd.Index
    collinear: tuple[str, ...]
    _predictor: LinearPredictor

    @property
    def fixed_effects(self) -> dict[Hashable, pd.Series]:
        """The absorbed effects as Series by id, keyed by the column's name or by the tuple of names."""
        return {factor.key: values for factor, values in self._predictor.effects.items()}

    @property
    def base_categories(self) -> dict[str, Hashable]:
        """For each categorical regressor, the category that has no dummy."""
        categories = self._predictor.terms.categories
        return {name: levels[0] for name, levels in categories.items() if len(levels) > 1}

    def predict(self, table: pd.DataFrame | None = None) -> pd.Series:
        """Compute the expected outcome in each row of a table.

        The prediction is also NaN in a row that combines groups that no fitted rows connect, or that PPML dropped as
        separated.

        Args:
            table: a data frame with the regressors, the absorbed ids and any offset. The default is the rows fitted.

        Returns:
            A Series with the table's index. It is NaN, with a warning, in rows that the fit does not determine: those
            with a missing value, a new id or category, or a change in a column that was dropped.

        Example:
            >>> import pandas as pd
            >>> import spatial_ge as sg
            >>> fit = sg.ppml(pd.DataFrame({"y": [1, 3, 3, 5], "x": [0, 0, 1, 1]}), "y", "x")
            >>> fit.predict(pd.DataFrame({"x": [0, 1, 2]})).round(6).tolist()
            [2.0, 4.0, 8.0]
        """
        if table is None:
            return self.fitted.rename("predicted")
        table = convert_to_pandas(table)
        predictor, notes = self._predictor.evaluate_rows(table)
        with np.errstate(over="ignore"):
            mean = self._apply_inverse_link(predictor)
        if (overflows := np.isinf(mean)).any():
            notes.append(f"No prediction for {format_count(int(overflows.sum()), 'row')} where it overflows.")
        emit_warnings(notes)
        return pd.Series(np.where(overflows, np.nan, mean), table.index, name="predicted")

    def _apply_inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        """Map the linear predictor to the expected outcome. The default link is the identity."""
        return predictor

    def _format_details(self) -> list[str]:
        """Format the base category of each categorical regressor."""
        bases = ", ".join(f"{name} = {category}" for name, category in self.base_categories.items())
        return [f"Base categories: {bases}"] if bases else []
