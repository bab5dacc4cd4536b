"""Leading eigenvalues and free directions of a Jacobian that is known only through its products with vectors."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from spatial_ge.errors import ConvergenceError, InputError

_MAX_DENSE_SIZE = 400  # Up to this many unknowns, the whole Jacobian is formed.
_MAX_FREE_DIRECTIONS = 64  # The limit on the search in a larger model.

type MatrixVectorProduct = Callable[[np.ndarray], np.ndarray]


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray  # the leading ones, by decreasing modulus
    rightmost: complex  # the one with the largest real part, excluding those of free directions
    free_directions: list[np.ndarray]  # eigenvectors for an eigenvalue of 1


def format_eigenvalues(eigenvalues: np.ndarray) -> str:
    return ", ".join(f"{value:z.3f}" if value.imag else f"{value.real:z.3f}" for value in eigenvalues)


def compute_spectrum(product: MatrixVectorProduct, size: int, count: int, unit_tolerance: float) -> Spectrum:
    """Compute `count` leading eigenvalues of a `size` × `size` matrix.

    An eigenvalue within `unit_tolerance` of 1 is treated as a free normalisation.
    """

    def compute_finite_product(vector: np.ndarray) -> np.ndarray:
        if not np.isfinite(result := product(vector)).all():
            raise InputError("step has no finite derivative at x.")
        return result

    if size <= max(_MAX_DENSE_SIZE, 2 * count):
        matrix = np.array([compute_finite_product(column) for column in np.eye(size)]).T
        leading = np.linalg.eigvals(matrix)
        is_unit = np.abs(leading - 1) < unit_tolerance
        others, free_directions = leading[~is_unit], []
        if is_unit.any():
            _, singular_values, rows = np.linalg.svd(matrix - np.eye(size))
            # The geometric multiplicity of an eigenvalue may be lower than its algebraic one.
            nullity = max(
                1, int(np.count_nonzero(singular_values[-int(is_unit.sum()) :] < 10 * unit_tolerance))
            )
            free_directions = list(rows[-nullity:])
    else:
        leading = _run_arnoldi(compute_finite_product, size, count, "LM")[0]
        others, free_directions = _deflate_free_directions(compute_finite_product, size, unit_tolerance)
    rightmost = complex(others[np.argmax(others.real)]) if len(others) else complex(-np.inf)
    leading = leading[np.lexsort((-leading.imag, -leading.real, -np.abs(leading).round(10)))][:count]
    return Spectrum(leading, rightmost, _reduce_basis(free_directions))


def _deflate_free_directions(
    product: MatrixVectorProduct, size: int, unit_tolerance: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the rightmost eigenvalues other than 1, and the free directions.

    Arnoldi iteration finds one direction of a repeated eigenvalue at a time, so each is projected out in turn.
    """
    basis, others = np.zeros((0, size)), np.zeros(0, complex)

    def project_out(vector: np.ndarray) -> np.ndarray:
        return vector - basis.T @ (basis @ vector)

    count = 1
    while len(basis) < _MAX_FREE_DIRECTIONS and count <= _MAX_FREE_DIRECTIONS:
        values, vectors = _run_arnoldi(lambda v: project_out(product(project_out(v))), size, count, "LR")
        is_unit = np.abs(values - 1) < unit_tolerance
        others = np.append(others, values[~is_unit])
        if is_unit.any():
            vector = vectors[:, is_unit.argmax()]
            vector = project_out((vector / vector[np.abs(vector).argmax()]).real)
            basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        elif values.real.min() < 1 or not unit_tolerance:
            break
        else:
            count *= 4  # An eigenvalue of 1 may lie to the left of the unstable ones.
    return others, list(basis)


def _run_arnoldi(
    product: MatrixVectorProduct, size: int, count: int, which: Literal["LM", "LR"]
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import linalg

    start = np.random.default_rng(0).normal(size=size)
    if np.abs(product(start)).max() < 1e-14:  # ARPACK fails on a zero matrix.
        return np.zeros(count, complex), np.zeros((size, count))
    operator = linalg.LinearOperator((size, size), lambda v: product(v.ravel()), dtype=float)
    basis_size = min(size, 2 * count + 58)
    try:
        return linalg.eigs(operator, count, which=which, v0=start, ncv=basis_size, tol=1e-8, maxiter=300)
    except linalg.ArpackError:
        raise ConvergenceError(
            f"Arnoldi iteration did not converge for eigenvalues={count}: they are tightly clustered. Request fewer."
        ) from None


def _reduce_basis(directions: list[np.ndarray]) -> list[np.ndarray]:
    """Return a basis of the same space in which each vector has one entry that is zero in all the others."""
    if len(directions) < 2:
        return directions
    from scipy.linalg import qr

    basis = np.array(directions)
    pivots = np.sort(qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    return list(np.linalg.solve(basis[:, pivots], basis))
