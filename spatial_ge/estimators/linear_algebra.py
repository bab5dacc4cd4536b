"""Linear algebra for regressions: triangular factors, and collinearity detection that is invariant to units."""

from collections.abc import Iterable, Iterator

import numpy as np

from spatial_ge.errors import InputError

# A column is collinear if less than this share of its centred norm remains after partialling out.
COLLINEARITY_TOLERANCE = 1e-7
FLOAT64_ROUNDING_ERROR, FLOAT32_ROUNDING_ERROR = 1e-14, 1e-7


def iterate_row_blocks(row_count: int, block_size: int = 4096) -> Iterator[slice]:
    """Iterate over slices of `block_size` rows, which bounds the size of temporary arrays."""
    return (slice(start, start + block_size) for start in range(0, row_count, block_size))


def compute_triangular_factor(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute the upper triangular R (K, K) with R'R = X'WX, for X = `matrix` (N, K) and W = diag(`weights`).

    Cholesky factorisation is used if X'WX is well conditioned, and the slower QR factorisation otherwise.
    """
    row_count, column_count = matrix.shape
    sqrt_weights = np.sqrt(weights)[:, None]
    gram = np.zeros((column_count, column_count))
    with np.errstate(over="ignore", invalid="ignore"):
        for block in iterate_row_blocks(row_count):
            weighted = matrix[block] * sqrt_weights[block]
            gram += weighted.T @ weighted
    if not np.isfinite(gram).all():
        raise InputError(
            "The regression's columns are not finite, or too large to square in float64; got a maximum absolute "
            f"value of {np.abs(matrix).max():.3g}. Rescale them."
        )
    norms = np.sqrt(gram.diagonal())
    if column_count and norms.all() and np.linalg.eigvalsh(gram / norms / norms[:, None])[0] > 1e-5:
        return np.linalg.cholesky(gram).T
    factor = np.zeros((column_count, column_count))
    for block in iterate_row_blocks(row_count):
        factor = np.asarray(np.linalg.qr(np.vstack([matrix[block] * sqrt_weights[block], factor]), mode="r"))
    return factor


def _estimate_rounding_error(column: np.ndarray) -> float:
    """Estimate the relative rounding error of `column` from a subsample.

    Fractions that are all representable in float32 are assumed to have been stored as float32, Stata's default.
    """
    subsample = column[:: max(1, len(column) // 2000)]
    with np.errstate(over="ignore"):
        is_float32 = (subsample.astype(np.float32) == subsample).all() and (subsample * 64 % 1).any()
    return FLOAT32_ROUNDING_ERROR if is_float32 else FLOAT64_ROUNDING_ERROR


class ColumnNorms:
    """Weighted norms of columns before fixed effects are absorbed, which set the scale of collinearity tests.

    Attributes:
        centred_norms: each column's norm around its mean.
        rounding_norms: the norm of each column's rounding errors.
    """

    def __init__(self, weights: np.ndarray, *blocks: np.ndarray) -> None:
        centred_norms, rounding_norms, total_weight = [], [], weights.sum()
        for strided in (column for block in blocks for column in np.atleast_2d(block.T)):
            column = np.ascontiguousarray(strided, dtype=float)
            mean = weights @ column / total_weight
            centred_norms.append(np.sqrt(weights @ (column - mean) ** 2))
            norm = np.hypot(centred_norms[-1], mean * np.sqrt(total_weight))
            rounding_norms.append(_estimate_rounding_error(column) * norm)
        self.centred_norms = np.array(centred_norms)
        self.rounding_norms = np.array(rounding_norms)

    def find_independent_columns(self, factor: np.ndarray, candidates: Iterable[int]) -> list[int]:
        """Find the `candidates` columns of the triangular `factor` that are not collinear with earlier candidates.

        The method is Gram–Schmidt with one reorthogonalisation.
        """
        independent_columns: list[int] = []
        basis = np.zeros((len(factor), factor.shape[1]))
        transform = np.zeros((factor.shape[1], factor.shape[1]))  # basis = factor @ transform
        for candidate in candidates:
            rank = len(independent_columns)
            span = basis[:, :rank]
            loadings = span.T @ factor[:, candidate]
            residual = factor[:, candidate] - span @ loadings
            residual -= span @ (span.T @ residual)
            combination = -transform[:, :rank] @ loadings
            combination[candidate] += 1
            norm = np.linalg.norm(residual)
            # A difference of large columns inherits their rounding errors, however small it is itself.
            rounding_norm = np.abs(combination) @ self.rounding_norms
            if norm > max(COLLINEARITY_TOLERANCE * self.centred_norms[candidate], rounding_norm):
                basis[:, rank], transform[:, rank] = residual / norm, combination / norm
                independent_columns.append(candidate)
        return independent_columns


def solve_least_squares(regressors: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress `outcomes` on `regressors`, both columns of one triangular factor.

    Returns the coefficients and (X'WX)⁻¹, the bread of the sandwich estimator.
    """
    basis, triangle = np.linalg.qr(regressors)
    inverse = np.linalg.inv(triangle)
    return inverse @ (basis.T @ outcomes), inverse @ inverse.T


def compact_columns(matrix: np.ndarray, columns: list[int]) -> np.ndarray:
    """Move `columns`, which are in increasing order, to the front of `matrix` in place, and return a view of them."""
    for destination, source in enumerate(columns):
        if destination != source:
            matrix[:, destination] = matrix[:, source]
    return matrix[:, : len(columns)]
