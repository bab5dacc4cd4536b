"""Detection of separated rows, which must be dropped before a Poisson regression has a finite estimate.

A row with a zero outcome is separated if some linear combination of the regressors and fixed effects is negative in
that row, zero in all rows with a positive outcome, and positive in no row (Correia, Guimarães and Zylkin 2021).
Linear algebra first finds the combinations that vanish on the positive rows. There are usually none, and a linear
programme searches only their span.

pyfixest is not a reference for separation. With its checks `fe` and `ir`, version 0.60.0 raises an error on ppmlhdfe's
test files 02, 03 and 04, and misses the separated row in 05 and 06.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spatial_ge.errors import ConvergenceError
from spatial_ge.estimators.fixed_effects import FixedEffects, Projection, find_connected_components
from spatial_ge.estimators.linear_algebra import ColumnNorms, compute_triangular_factor, solve_least_squares

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEASIBILITY_TOLERANCE = 1e-9
ZERO_TOLERANCE = 1e-7  # A smaller entry of a direction of order one is treated as zero.


class _Extrapolation:
    """Fixed effects that are fitted on the first `fitted_count` rows and extrapolated to the remaining rows."""

    def __init__(self, factors: Sequence[np.ndarray], fitted_count: int) -> None:
        self.effects, self.fitted_count = FixedEffects(factors), fitted_count
        fitted_effects = FixedEffects([codes[:fitted_count] for codes in self.effects.codes])
        self.projection = Projection(fitted_effects, np.ones(fitted_count))

    def compute_residuals(self, column: np.ndarray) -> np.ndarray:
        """Subtract from all rows of `column` the effects that fit its first `fitted_count` rows."""
        return column - self.effects.sum_by_row(self.projection.fit_effects(column[: self.fitted_count]))

    def draw_null_directions(self, rng: np.random.Generator, draw_count: int) -> np.ndarray:
        """Draw random sums of effects that vanish on the fitted rows, as an array (draw_count, remaining rows)."""
        draws = ([rng.standard_normal(size) for size in self.effects.level_counts] for _ in range(draw_count))
        return np.array(
            [self.compute_residuals(self.effects.sum_by_row(draw))[self.fitted_count :] for draw in draws]
        )


def find_separated_rows(
    outcome: np.ndarray, regressors: np.ndarray, factors: Sequence[np.ndarray]
) -> np.ndarray:
    """Compute the mask (N,) of separated rows, for `outcome` (N,) and `regressors` (N, K).

    `factors` holds arrays of integer codes from 0. If it is empty, the model has a constant.
    """
    is_positive = outcome > 0
    factors = list(factors) or [np.zeros(len(outcome), dtype=int)]
    is_separated = np.any([np.bincount(codes, is_positive)[codes] == 0 for codes in factors], axis=0)
    zero_rows = np.flatnonzero(~is_positive & ~is_separated)
    if not len(zero_rows):
        return is_separated

    # Positive rows come first, so that levels have the same codes with and without the zero rows.
    rows = np.concatenate([np.flatnonzero(is_positive), zero_rows])
    extrapolation = _Extrapolation([codes[rows] for codes in factors], len(rows) - len(zero_rows))
    regressor_directions = _compute_regressor_directions(regressors[rows], extrapolation)
    is_zero_separated = np.zeros(len(zero_rows), dtype=bool)
    directions = [regressor_directions]
    if len(factors) == 2:
        is_zero_separated, effect_directions = _compute_two_way_directions(extrapolation)
        if regressor_directions.shape[1]:
            directions.append(effect_directions)
    elif len(factors) > 2:
        directions.append(_compute_multi_way_directions(extrapolation))
    if any(block.shape[1] for block in directions):
        from scipy import sparse

        matrix = sparse.hstack([sparse.csr_array(block) for block in directions], format="csr")
        is_zero_separated[~is_zero_separated] = _find_strictly_negative_rows(matrix[~is_zero_separated])
    is_separated[zero_rows[is_zero_separated]] = True
    return is_separated


def find_undetermined_rows(
    regressors: np.ndarray, factors: Sequence[np.ndarray], fitted_count: int
) -> np.ndarray:
    """Compute the mask of the rows after the first `fitted_count` that are outside the span of those rows.

    The linear predictor of such a row is not identified. Every level of `factors` must occur in the fitted rows.
    """
    extrapolation = _Extrapolation(list(factors) or [np.zeros(len(regressors), dtype=int)], fitted_count)
    effect_directions = extrapolation.draw_null_directions(np.random.default_rng(0), 2)
    regressor_directions = _compute_regressor_directions(regressors, extrapolation)
    return (np.abs(effect_directions) > ZERO_TOLERANCE).any(axis=0) | regressor_directions.any(axis=1)


def _compute_regressor_directions(regressors: np.ndarray, extrapolation: _Extrapolation) -> np.ndarray:
    """Compute, in the remaining rows, the residuals of each regressor that is collinear in the fitted rows.

    Entries within rounding error of zero are set to zero, and columns of zeros are omitted.
    """
    weights, fitted_count = extrapolation.projection.weights, extrapolation.fitted_count
    column_count = regressors.shape[1]
    norms = ColumnNorms(weights, regressors[:fitted_count])
    residuals = np.empty(regressors.shape, order="F")
    for index, column in enumerate(regressors.T):
        residuals[:, index] = extrapolation.compute_residuals(column - column[0])
    factor = compute_triangular_factor(residuals[:fitted_count], weights)
    basic_columns = norms.find_independent_columns(factor, range(column_count))
    collinear_columns = [column for column in range(column_count) if column not in basic_columns]
    transform = np.eye(column_count)[:, collinear_columns]
    transform[basic_columns] = -solve_least_squares(factor[:, basic_columns], factor[:, collinear_columns])[0]
    directions = residuals @ transform
    errors = (FEASIBILITY_TOLERANCE * norms.centred_norms + 10 * norms.rounding_norms) / np.sqrt(fitted_count)
    threshold = errors @ np.abs(transform) + 10 * np.abs(directions[:fitted_count]).max(axis=0)
    directions = np.where(np.abs(directions[fitted_count:]) > threshold, directions[fitted_count:], 0)
    return directions[:, directions.any(axis=0)]


def _compute_two_way_directions(extrapolation: _Extrapolation) -> tuple[np.ndarray, "csr_array"]:
    """Compute the mask of the zero rows that two factors separate alone, and the factors' null directions.

    In each component that the positive rows connect, one factor can increase by the amount that the other decreases.
    A zero row is an inequality between the shifts of two components, and binds only if it lies on a directed cycle.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    (first, second), fitted_count = extrapolation.effects.codes, extrapolation.fitted_count
    component_count, first_components, second_components = find_connected_components(
        first[:fitted_count], second[:fitted_count]
    )
    tails, heads = first_components[first[fitted_count:]], second_components[second[fitted_count:]]
    graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), (component_count, component_count))
    _, strong_components = connected_components(graph, connection="strong")
    identity = sparse.eye_array(component_count, format="csr")
    return strong_components[tails] != strong_components[heads], identity[tails] - identity[heads]


def _compute_multi_way_directions(extrapolation: _Extrapolation) -> np.ndarray:
    """Compute, in the zero rows, a basis of the sums of effects that vanish on the positive rows.

    The number of random draws from that space is doubled until the draws are linearly dependent.
    """
    from scipy.linalg import qr, solve_triangular

    rng = np.random.default_rng(0)
    initial_draws = extrapolation.draw_null_directions(rng, 2)
    in_support = np.abs(initial_draws).max(axis=0) > ZERO_TOLERANCE
    if not in_support.any():
        return np.zeros((len(in_support), 0))
    draws = initial_draws[:, in_support]
    while True:
        draws = np.vstack(
            [draws, *(extrapolation.draw_null_directions(rng, 1)[:, in_support] for _ in draws)]
        )
        triangle, pivots = qr(draws, mode="r", pivoting=True)
        rank = int((np.abs(triangle.diagonal()) > ZERO_TOLERANCE).sum())
        if rank < len(draws) - 1:
            break
    # The reduced echelon form of the basis is sparse, and does not depend on the values drawn.
    basis = np.zeros((len(in_support), rank))
    basis[np.flatnonzero(in_support)[pivots]] = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return np.where(np.abs(basis) > ZERO_TOLERANCE, basis, 0)


def _find_strictly_negative_rows(matrix: "csr_array") -> np.ndarray:
    """Compute the mask of the rows of A = `matrix` in which A t < 0 for some t that satisfies A t ≤ 0.

    A row that is flagged no longer constrains the others, since adding a large multiple of its t keeps it negative.
    """
    mask = np.zeros(matrix.shape[0], dtype=bool)
    while len(rows := np.flatnonzero(~mask & (abs(matrix).sum(axis=1) > 0))):
        block = matrix[rows]
        has_one_sign = ((block > 0).sum(axis=0) == 0) | ((block < 0).sum(axis=0) == 0)
        is_negative = abs(block) @ has_one_sign.astype(float) > 0
        if not is_negative.any():
            is_negative = _solve_separation_programme(block[:, ~has_one_sign]) < -ZERO_TOLERANCE
        if not is_negative.any():
            break
        mask[rows[is_negative]] = True
    return mask


def _solve_separation_programme(matrix: "csr_array") -> np.ndarray:
    """Minimise the sum of A t subject to A t ≤ 0 and −1 ≤ t ≤ 1, and return A t. A is `matrix`, equilibrated."""
    from scipy import sparse
    from scipy.optimize import linprog

    for axis in (0, 1):
        scale = sparse.diags_array(1 / abs(matrix).max(axis=axis).toarray().ravel())
        matrix = (scale @ matrix if axis else matrix @ scale).tocsr()
    cost, options = matrix.sum(axis=0), {"primal_feasibility_tolerance": FEASIBILITY_TOLERANCE}
    # Few constraints bind, so each is added only after a solution violates it.
    batch_size = max(500, 4 * matrix.shape[1])
    is_active = np.arange(matrix.shape[0]) < batch_size
    while True:
        result = linprog(cost, matrix[is_active], np.zeros(is_active.sum()), bounds=(-1, 1), options=options)
        if not result.success:
            raise ConvergenceError(
                f"The linear programme that detects separation failed with status {result.status}: {result.message}"
            )
        values = matrix @ result.x
        violated = np.flatnonzero(~is_active & (values > FEASIBILITY_TOLERANCE))
        if not len(violated):
            return values
        is_active[violated[np.argsort(-values[violated])[:batch_size]]] = True
