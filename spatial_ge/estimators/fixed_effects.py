"""Absorption of fixed effects without forming their dummy variables.

The factor with the most levels is eliminated by group means. The effects of the other factors solve the Schur
complement system, by Cholesky factorisation if it is small and by conjugate gradients otherwise.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.errors import ConvergenceError

MAX_DENSE_LEVELS = 1500  # The largest Schur complement that is factorised as a dense matrix.


def interact_factors(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Compute an integer code from 0 for each combination of the codes in `factors`."""
    codes = factors[0]
    for other in factors[1:]:
        codes = pd.factorize(codes * (other.max() + 1) + other)[0]
    return codes


def find_connected_components(first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Find the components of the bipartite graph in which each row joins a level of `first` and one of `second`.

    Returns the number of components, and the component of each level of `first` and of `second`.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    offset = first.max() + 1
    node_count = offset + second.max() + 1
    edges = coo_array((np.ones(len(first)), (first, offset + second)), shape=(node_count, node_count))
    component_count, components = connected_components(edges, directed=False)
    return component_count, components[:offset], components[offset:]


class FixedEffects:
    """The factors to absorb, each of which has one label for each row.

    Attributes:
        codes: each factor as integer codes from 0, with levels numbered in order of first appearance.
        level_counts: the number of levels of each factor.
        order: the indices of the factors, by decreasing number of levels.
        schur_size: the total number of levels of all factors but the largest.
    """

    def __init__(self, factors: Sequence[ArrayLike]) -> None:
        self.codes = [pd.factorize(np.asarray(factor))[0] for factor in factors]
        self.level_counts = [int(codes.max()) + 1 for codes in self.codes]
        self.order = sorted(range(len(self.codes)), key=lambda factor: -self.level_counts[factor])
        self.schur_size = sum(self.level_counts[factor] for factor in self.order[1:])

    @cached_property
    def free_levels(self) -> np.ndarray:
        """The indices of a maximal independent set of levels in the Schur complement, by pivoted Cholesky."""
        from scipy.linalg.lapack import dpstrf

        system = _SchurComplement(self, np.ones(len(self.codes[0])))
        scale = system.level_weights**-0.5
        matrix = system.to_dense() * scale * scale[:, None]
        if matrix.diagonal().max() < 1e-10:  # LAPACK accepts the first pivot whatever its size.
            return np.zeros(0, dtype=int)
        _, pivots, rank, _ = dpstrf(matrix, tol=1e-10)
        return np.sort(pivots[:rank] - 1)

    @cached_property
    def rank(self) -> int:
        """The number of absorbed parameters. With three or more very large factors it is an upper bound."""
        if len(self.codes) < 2:
            return sum(self.level_counts)
        if self.schur_size <= MAX_DENSE_LEVELS:
            return max(self.level_counts) + len(self.free_levels)
        redundant_count = sum(
            max(find_connected_components(earlier, codes)[0] for earlier in self.codes[:index])
            for index, codes in enumerate(self.codes[1:], start=1)
        )
        return sum(self.level_counts) - redundant_count

    def sum_by_row(self, effects: Sequence[np.ndarray]) -> np.ndarray:
        """Sum the effects that apply to each row. `effects` has one array of values by level for each factor."""
        return sum((values[codes] for values, codes in zip(effects, self.codes, strict=True)), np.zeros(1))


class _SchurComplement:
    """The normal equations of the smaller factors after the largest factor is eliminated.

    The matrix is `gram - cross_product @ group_means`, and all three are sparse.
    """

    def __init__(self, effects: FixedEffects, weights: np.ndarray) -> None:
        from scipy import sparse

        rows, sqrt_weights = np.arange(len(weights)), np.sqrt(weights)
        largest, *others = (
            sparse.csr_array((sqrt_weights, (rows, effects.codes[factor]))) for factor in effects.order
        )
        dummies = sparse.hstack(others, format="csr")
        self.gram = (dummies.T @ dummies).tocsr()
        self.cross_product = (dummies.T @ largest).tocsr()
        group_weights = np.bincount(effects.codes[effects.order[0]], weights)
        self.group_means = (sparse.diags_array(1 / group_weights) @ self.cross_product.T).tocsr()
        self.level_weights = self.gram.diagonal()

    def to_dense(self) -> np.ndarray:
        """Form the matrix, by a dense product if more than a tenth of `cross_product` is nonzero."""
        if self.cross_product.nnz > 0.1 * np.prod(self.cross_product.shape):
            return self.gram.toarray() - self.cross_product.toarray() @ self.group_means.toarray()
        return (self.gram - self.cross_product @ self.group_means).toarray()

    def solve_iteratively(self, right_side: np.ndarray, atol: float) -> np.ndarray:
        """Solve by conjugate gradients, until the weighted norm of the residual group means is below `atol`."""
        from scipy.sparse.linalg import LinearOperator, cg

        scale = self.level_weights**-0.5

        def apply_matrix(vector: np.ndarray) -> np.ndarray:
            effects = scale * vector
            return scale * (self.gram @ effects - self.cross_product @ (self.group_means @ effects))

        operator = LinearOperator(self.gram.shape, apply_matrix, dtype=float)
        max_iterations = 20 * len(right_side) + 1000
        solution, status = cg(operator, scale * right_side, rtol=1e-13, atol=atol, maxiter=max_iterations)
        if status:
            raise ConvergenceError(
                f"Conjugate gradients did not absorb the fixed effects in {max_iterations:,} iterations: their "
                "levels are weakly connected, or the weights are extremely uneven. Pass fewer factors in absorb."
            )
        return scale * solution


class Projection:
    """Weighted least squares on the fixed effects alone, factorised once and applied to many columns."""

    def __init__(self, effects: FixedEffects, weights: np.ndarray) -> None:
        self.effects, self.weights = effects, weights
        self.level_weights = [np.bincount(codes, weights) for codes in effects.codes]
        self.schur = _SchurComplement(effects, weights) if effects.schur_size else None
        self.cholesky = None
        if self.schur is not None and effects.schur_size <= MAX_DENSE_LEVELS:
            from scipy.linalg import cho_factor

            free = effects.free_levels
            # The ridge term only dominates rounding errors, and the refinement in `fit_effects` removes its bias.
            matrix = self.schur.to_dense() + np.diag(1e-13 * self.schur.level_weights)
            self.cholesky = cho_factor(matrix[np.ix_(free, free)])

    def solve_normal_equations(self, weighted_column: np.ndarray) -> list[np.ndarray]:
        """Compute each factor's effects for a column (N,) that is already multiplied by the weights."""
        effects = self.effects
        if not effects.codes:
            return []
        level_sums = [np.bincount(codes, weighted_column) for codes in effects.codes]
        largest, *others = effects.order
        solutions = {largest: level_sums[largest] / self.level_weights[largest]}
        if self.schur is not None:
            right_side = np.concatenate([level_sums[factor] for factor in others])
            right_side -= self.schur.cross_product @ solutions[largest]
            if self.cholesky is None:
                absolute_sums = np.bincount(effects.codes[largest], np.abs(weighted_column))
                atol = 1e-14 * float(absolute_sums**2 @ (1 / self.level_weights[largest])) ** 0.5
                stacked = self.schur.solve_iteratively(right_side, atol)
            else:
                from scipy.linalg import cho_solve

                stacked, free = np.zeros(len(right_side)), effects.free_levels
                stacked[free] = cho_solve(self.cholesky, right_side[free], check_finite=False)
            solutions[largest] -= self.schur.group_means @ stacked
            offsets = np.cumsum([effects.level_counts[factor] for factor in others])
            solutions.update(zip(others, np.split(stacked, offsets[:-1]), strict=True))
        return [solutions[factor] for factor in range(len(level_sums))]

    def fit_effects(self, column: np.ndarray) -> list[np.ndarray]:
        """Compute each factor's effects for `column` (N,), with one step of iterative refinement."""
        estimates = self.solve_normal_equations(self.weights * column)
        corrections = self.solve_normal_equations(
            self.weights * (column - self.effects.sum_by_row(estimates))
        )
        return [estimate + correction for estimate, correction in zip(estimates, corrections, strict=True)]

    def demean_columns(self, *blocks: np.ndarray) -> np.ndarray:
        """Stack the vectors and matrices in `blocks` as columns, and subtract each column's fitted effects."""
        columns = [column for block in blocks for column in np.atleast_2d(block.T)]
        result = np.empty((len(self.weights), len(columns)), order="F")
        for column, demeaned in zip(columns, result.T, strict=True):
            demeaned[:] = column
            if self.effects.codes:
                demeaned -= self.effects.sum_by_row(self.fit_effects(demeaned))
        return result
