"""Location choice and arrivals match a dense multinomial logit, and validate their market indices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import spatial_ge as sg

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("kernel_batch_shape", [(), (1,), (3,)])
def test_choice_matches_dense_logit(kernel_batch_shape):
    rng = np.random.default_rng(1)
    market, movers = np.array([2, 0, 1, 1, 3, 0, 2]), rng.random((3, 4))
    utility, kernel = 5000 + rng.normal(size=(3, 7)), rng.random((*kernel_batch_shape, 4, 4))
    scores = utility[:, None, :] + np.log(kernel[..., market])
    choice = sg.choose_location(utility, kernel, market)
    assert_allclose(choice.log_access, logsumexp(scores, axis=2))
    expected = np.einsum("tm,tmn->tn", movers, softmax(scores, axis=2))
    assert_allclose(np.exp(sg.log_arrivals(choice, movers, kernel, market)), expected)


def test_local_jacobian_is_diagonal_of_full_jacobian():
    rng = np.random.default_rng(2)
    utility, kernel = rng.normal(size=4), rng.random((4, 4))

    def compute_log_access(utility, local):
        return sg.choose_location(utility[None], kernel, local=local).log_access[0]

    full, local = (jax.jacfwd(compute_log_access)(utility, flag) for flag in (False, True))
    assert_allclose(local, np.diag(np.diag(full)))
    assert_allclose(compute_log_access(utility, True), compute_log_access(utility, False))


def test_symmetric_kernel_path_preserves_derivatives():
    utility, kernel = np.array([[0.0, 1.0, 2.0]]), np.full((3, 3), 0.1) + np.eye(3)

    def compute_log_access(kernel, symmetric):
        return sg.choose_location(utility, kernel, symmetric=symmetric).log_access[0, 0]

    for derivative in (jax.grad(compute_log_access), jax.hessian(compute_log_access)):
        assert_allclose(derivative(kernel, jnp.array(True)), derivative(kernel, None))


@pytest.mark.parametrize("market", [[1, 1, 2, 2], [-1, 0, 1, 1], [0, 1, 1], [0.0, 0.0, 1.0, 1.0]])
def test_invalid_market_indices_raise(market):
    utility, kernel = np.zeros(4), np.array([[1.0, 0.5], [0.5, 1.0]])
    choice = sg.choose_location(utility, kernel, np.array([0, 0, 1, 1]))
    with pytest.raises(sg.InputError, match="market"):
        sg.choose_location(utility, kernel, market)
    with pytest.raises(sg.InputError, match="market"):
        sg.log_arrivals(choice, np.array([5.0, 7.0]), kernel, market)


def test_traced_market_indices_out_of_range_give_nan():
    kernel = np.array([[1.0, 0.5], [0.5, 1.0]])

    @jax.jit
    def compute_arrivals(market):
        choice = sg.choose_location(np.zeros(4), kernel, market)
        return jnp.exp(sg.log_arrivals(choice, np.array([5.0, 7.0]), kernel, market))

    assert compute_arrivals(np.array([0, 0, 1, 1])).sum() == pytest.approx(12)
    assert np.isnan(compute_arrivals(np.array([1, 1, 2, 2]))).all()
