"""`sg.ces_wages` matches the derivatives of the CES production function."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("rho", [0.5, 0.9995, 1.0, 1.0005, 1.002, 1.43, 4.0])
def test_wages_equal_marginal_products(rho):
    rng = np.random.default_rng(0)
    labor, productivity, shares = (
        rng.lognormal(size=(3, 5)),
        rng.lognormal(size=5),
        rng.dirichlet([2] * 3, 5).T,
    )
    k = (rho - 1) / rho

    def compute_output(labor):
        return (
            productivity * ((shares * labor**k).sum(0) ** (1 / k) if k else (labor**shares).prod(0))
        ).sum()

    assert_allclose(
        sg.ces_wages(labor, productivity, shares, rho), jax.grad(compute_output)(labor), rtol=1e-11
    )


def test_wages_are_smooth_at_rho_one():
    def compute_wage(rho):
        return sg.ces_wages(np.array([[1.0], [5.0]]), np.ones(1), np.array([[0.3], [0.7]]), rho)[0, 0]

    step = 2e-3
    down, level, up = (float(compute_wage(1 + k * step)) for k in (-1, 0, 1))
    assert jax.jit(jax.grad(compute_wage))(1.0) == pytest.approx((up - down) / (2 * step), rel=1e-4)
    assert jax.jit(jax.hessian(compute_wage))(1.0) == pytest.approx(
        (up - 2 * level + down) / step**2, rel=1e-4
    )
