"""OLS and two-stage least squares on arrays, with absorbed fixed effects.

These functions add no constant term and emit no warnings.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import Covariance, Inference
from spatial_ge.estimators.fixed_effects import FixedEffects, Projection
from spatial_ge.estimators.linear_algebra import (
    ColumnNorms,
    compact_columns,
    compute_triangular_factor,
    solve_least_squares,
)
from spatial_ge.formatting import format_count, format_names

_UNIDENTIFIED = "The model is not identified"


class FactoredColumns:
    """Columns that are demeaned and factorised once, so that any of them can be regressed on any others.

    Attributes:
        names: the names of the leading columns. An outcome, which comes last, has none.
        matrix: the demeaned columns, of shape (N, C).
        factor: the triangular factor (C, C) of `matrix` under `weights`.
        norms: the norms of the columns before demeaning.
    """

    def __init__(
        self,
        blocks: list[np.ndarray],
        names: Sequence[str],
        absorb: Sequence[ArrayLike],
        weights: np.ndarray | None,
    ) -> None:
        if not len(blocks[0]):
            raise InputError("A regression needs at least one row; got 0.")
        self.names = list(names)
        self.weights = np.ones(len(blocks[0])) if weights is None else np.asarray(weights, dtype=float)
        self.effects = FixedEffects(absorb)
        self.matrix = Projection(self.effects, self.weights).demean_columns(*blocks)
        self.factor = compute_triangular_factor(self.matrix, self.weights)
        self.norms = ColumnNorms(self.weights, *blocks)

    def find_independent_columns(self, candidates: Sequence[int]) -> list[int]:
        """Find the `candidates` that are not collinear with the fixed effects and earlier candidates."""
        return self.norms.find_independent_columns(self.factor, candidates)


class LinearFit:
    """The regression of the last of `columns` on the K columns whose indices are `regressors`.

    `factor` is `columns.factor` in OLS, and its projection on the instruments in 2SLS.

    Attributes:
        names: the names of the K regressors.
        collinear: the names of the columns that were dropped.
        design: the demeaned, unweighted regressors, of shape (N, K).
        bread: the inverse of design' W design.
        r_squared: the share of the outcome's variance that the regressors and the fixed effects explain.
        within_r_squared: the share of the demeaned outcome's variance that the regressors explain.
    """

    def __init__(self, columns: FactoredColumns, regressors: list[int], factor: np.ndarray) -> None:
        self.columns, self.weights, self.effects = columns, columns.weights, columns.effects
        self.regressors, self.names = regressors, [columns.names[index] for index in regressors]
        self.collinear = [name for index, name in enumerate(columns.names) if index not in regressors]
        self.coef, self.bread = solve_least_squares(factor[:, regressors], columns.factor[:, -1])
        combination = np.zeros(len(factor))
        combination[-1], combination[regressors] = 1, -self.coef
        self.residuals = columns.matrix @ combination
        self.residual_sum_of_squares = residual_sum = float(self.weights @ self.residuals**2)
        total_sum, within_sum = columns.norms.centred_norms[-1] ** 2, np.sum(columns.factor[:, -1] ** 2)
        rounding_sum = columns.norms.rounding_norms[-1] ** 2
        self.r_squared = float(1 - residual_sum / total_sum) if total_sum > rounding_sum else np.nan
        self.within_r_squared = float(1 - residual_sum / within_sum) if within_sum > rounding_sum else np.nan
        self.design = self._build_design()

    def _build_design(self) -> np.ndarray:
        """Select the regressors without copying them, which overwrites `columns.matrix`."""
        return compact_columns(self.columns.matrix, self.regressors)

    @property
    def parameter_count(self) -> int:
        """The number of slopes and absorbed effects."""
        return len(self.coef) + self.effects.rank

    def describe_few_clusters(self, inference: Inference, names: Sequence[str]) -> list[str]:
        """Write a note if the clustered errors of the terms `names` depend on too few clusters."""
        bread = self.bread[:, [self.names.index(name) for name in names]]
        return inference.describe_few_clusters(names, self.design, self.weights, bread)

    def compute_covariance(self, inference: Inference) -> Covariance:
        """Compute the covariance of `coef` under the standard errors that `inference` specifies."""
        return inference.compute_covariance(
            self.design, self.residuals, self.weights, self.bread, self.effects
        )


def fit_least_squares(
    outcome: np.ndarray,
    regressors: np.ndarray,
    names: Sequence[str],
    *,
    absorb: Sequence[ArrayLike] = (),
    weights: np.ndarray | None = None,
) -> LinearFit:
    """Regress `outcome` (N,) on `regressors` (N, K), absorbing the factors in `absorb`, each of shape (N,).

    Values must be finite and `weights` positive. The last column of a collinear set is dropped. The regressors are
    copied once, which is fastest if they are in column-major order.
    """
    columns = FactoredColumns([regressors, outcome], names, absorb, weights)
    return LinearFit(columns, columns.find_independent_columns(range(len(names))), columns.factor)


class TwoStageFit(LinearFit):
    """A 2SLS fit. `exogenous`, `endogenous` and `instruments` are indices of `columns`.

    Attributes:
        first_stage_regressors: the exogenous columns, followed by the excluded instruments.
        basis, triangle: the QR factorisation of those columns of `columns.factor`.
    """

    def __init__(
        self, columns: FactoredColumns, exogenous: list[int], endogenous: list[int], instruments: list[int]
    ) -> None:
        self.exogenous, self.endogenous, self.instruments = exogenous, endogenous, instruments
        regressors, self.first_stage_regressors = exogenous + endogenous, exogenous + instruments
        self.basis, self.triangle = np.linalg.qr(columns.factor[:, self.first_stage_regressors])
        projected = self.basis @ (self.basis.T @ columns.factor)
        identified = columns.norms.find_independent_columns(projected, regressors)
        if unidentified := [columns.names[index] for index in regressors if index not in identified]:
            raise InputError(
                f"{_UNIDENTIFIED}: the instruments explain no variation in {format_names(unidentified)} that is "
                "independent of the other regressors."
            )
        super().__init__(columns, regressors, projected)
        self.collinear = [
            name for index, name in enumerate(columns.names) if index not in regressors + instruments
        ]

    def _build_design(self) -> np.ndarray:
        """Compute the exogenous columns and the first-stage fitted values of the endogenous ones."""
        factor, instrumented = self.columns.factor, slice(len(self.exogenous), None)
        transform = np.eye(len(factor))[:, self.regressors]
        transform[:, instrumented] = 0
        transform[self.first_stage_regressors, instrumented] = solve_least_squares(
            factor[:, self.first_stage_regressors], factor[:, self.endogenous]
        )[0]
        return (transform.T @ self.columns.matrix.T).T


def fit_two_stage_least_squares(
    outcome: np.ndarray,
    exogenous: np.ndarray,
    endogenous: np.ndarray,
    instruments: np.ndarray,
    names: Sequence[str],
    *,
    absorb: Sequence[ArrayLike] = (),
    weights: np.ndarray | None = None,
) -> TwoStageFit:
    """Estimate 2SLS, with the same conventions as OLS above.

    `names` labels the columns of `exogenous`, `endogenous` and `instruments`, in that order. `InputError` is raised
    if the model is not identified after collinear columns are dropped.
    """
    columns = FactoredColumns([exogenous, endogenous, instruments, outcome], names, absorb, weights)
    exogenous_count = exogenous.shape[1]
    regressor_count = exogenous_count + endogenous.shape[1]
    regressors = columns.find_independent_columns(range(regressor_count))
    controls = [index for index in regressors if index < exogenous_count]
    instrumented = [index for index in regressors if index >= exogenous_count]
    candidates = range(regressor_count, len(names))
    excluded = columns.find_independent_columns([*controls, *candidates])[len(controls) :]
    if not instrumented:
        raise InputError(
            f"{_UNIDENTIFIED}: {format_names(names[exogenous_count:regressor_count])} is collinear with the fixed "
            "effects or the exogenous columns."
        )
    if len(excluded) < len(instrumented):
        collinear = [names[index] for index in candidates if index not in excluded]
        reason = (
            f" Collinear with the fixed effects or other columns: {format_names(collinear)}."
            if collinear
            else ""
        )
        raise InputError(
            f"{_UNIDENTIFIED}: it has {format_count(len(instrumented), 'endogenous column')} and "
            f"{format_count(len(excluded), 'usable instrument')}.{reason}"
        )
    return TwoStageFit(columns, controls, instrumented, excluded)
