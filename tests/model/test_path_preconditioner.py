"""The block-tridiagonal solve in the preconditioner of a transition."""

import jax
import numpy as np

from spatial_ge.model.core.path_preconditioner import factorize_tridiagonal


def test_tridiagonal_solve_matches_dense_solve(x64):
    rng = np.random.default_rng(0)
    blocks = rng.normal(0, 0.25, (3, 3, 3, 1))  # the lower, diagonal and upper blocks of one market
    right_hand_side = rng.normal(size=(5, 3, 1))
    matrix = sum(np.kron(np.eye(5, k=offset), blocks[offset + 1, ..., 0]) for offset in (-1, 0, 1))
    actual = jax.jit(lambda vector: factorize_tridiagonal(*blocks, 5)(vector))(right_hand_side)
    expected = np.linalg.solve(np.eye(15) - matrix, right_hand_side.ravel())
    np.testing.assert_allclose(np.ravel(actual), expected, atol=1e-12)
