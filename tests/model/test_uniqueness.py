"""`sg.check_uniqueness` finds the Jacobian's eigenvalues and detects multiple steady states."""

import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import spatial_ge as sg
from spatial_ge.benchmark.numpy_peer import NumpyModel


@pytest.mark.parametrize("max_dense_size", [0, 400])
def test_eigenvalues_match_finite_difference_jacobian(
    x64, small_economy, small_baseline, monkeypatch, max_dense_size
):
    monkeypatch.setattr("spatial_ge.solvers.eigenvalues._MAX_DENSE_SIZE", max_dense_size)
    result = sg.check_uniqueness(small_economy, starts=4)
    assert result.unique
    assert result.stable
    assert "4 of 4" in repr(result)

    point, unravel = ravel_pytree(small_baseline.state)
    model = NumpyModel(small_economy)

    def apply_sweep(x):
        return np.concatenate([np.ravel(part) for part in model.evaluate_sweep(unravel(x))])

    expected = np.linalg.eigvals(
        [(apply_sweep(point + step) - apply_sweep(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    )
    np.testing.assert_allclose(np.abs(result.eigenvalues), np.sort(np.abs(expected))[::-1][:6], rtol=1e-5)
    assert result.rightmost.real == pytest.approx(expected.real.max(), rel=1e-5)


def test_strong_peer_effects_give_multiple_steady_states(small_data):
    economy = sg.calibrate(small_data, baseline="paper", zeta=[2.0, 2.0], beta=0.5)
    with pytest.warns(sg.SpatialWarning, match="steady states"):
        result = sg.check_uniqueness(economy)
    assert not result.unique
    first, second = result.equilibria[:2]
    assert max(first.residual, second.residual) <= 1e-10
    assert np.abs(first.college_rate - second.college_rate).max() > 0.01
