"""`sg.stability` recovers known eigenvalues and free normalisations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spatial_ge as sg

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.quick
@pytest.mark.parametrize("exp", [jnp.exp, np.exp])
def test_unstable_equilibrium_is_distinguished_from_stable(exp):
    def step(x, _):
        return 1 / (1 + exp(-6 * (x - 0.5)))

    middle, upper = sg.stability(step, 0.5), sg.stability(step, 0.9292798)
    assert (middle.stable, upper.stable) == (False, True)
    assert middle.eigenvalues == pytest.approx([1.5])
    assert upper.eigenvalues == pytest.approx([6 * 0.9292798 * 0.0707202], rel=1e-5)
    assert "UNSTABLE" in repr(middle)
    with pytest.warns(sg.SpatialWarning, match=r"\bx\b.*residual"):
        sg.stability(step, 0.7)


@pytest.mark.parametrize("level", [4e-15, 7e13])
def test_eigenvalues_are_scale_invariant(level):
    assert sg.stability(lambda x, a: np.sqrt(a * x), level, level).eigenvalues == pytest.approx([0.5])


@pytest.mark.parametrize("size", [20, 450], ids=["dense", "arnoldi"])
def test_overreaction_and_free_directions_match_known_matrix(size):
    rng = np.random.default_rng(0)
    vectors = np.eye(size) + rng.normal(size=(size, size)) / size

    def compute_stability(*leading):
        values = np.append(leading, rng.uniform(-0.3, 0.3, size - len(leading)))
        matrix = vectors * values @ np.linalg.inv(vectors)
        return sg.stability(lambda x, m: m @ x, np.zeros(size), matrix, eigenvalues=2), matrix

    result, matrix = compute_stability(1, 1, -3, 0.8)
    np.testing.assert_allclose(result.eigenvalues, [-3, 1])
    assert (result.stable, result.overreacts, result.rightmost) == (True, True, pytest.approx(0.8))
    free_directions = np.array(result.free_directions)
    assert np.linalg.matrix_rank(free_directions) == len(free_directions) == 2
    np.testing.assert_allclose(free_directions @ matrix.T, free_directions, atol=1e-6)

    result, _ = compute_stability(1, 1.2, 1.1, -3)
    assert (result.stable, len(result.free_directions)) == (False, 1)
    result, _ = compute_stability(1, 0.5)
    assert (result.stable, result.overreacts) == (True, False)


def update_wages(wage, productivity):
    kernel = jnp.exp(-jnp.abs(jnp.arange(8)[:, None] - jnp.arange(8)))
    shares = kernel * (wage / productivity) ** -4
    sales = wage @ (shares / shares.sum(1, keepdims=True))
    return wage * (sales / wage) ** 0.2


def test_trade_model_without_numeraire_has_one_free_direction():
    productivity = np.linspace(1, 3, 8)

    def solve_relative_wage(productivity, **options):
        wage = sg.fixed_point(update_wages, np.ones(8), productivity, **options).value
        return wage[-1] / wage[0]

    result = sg.fixed_point(update_wages, np.ones(8), productivity)
    (direction,) = sg.stability(update_wages, result, productivity).free_directions
    np.testing.assert_allclose(direction, result.value / result.value.max(), atol=1e-8)
    assert (
        abs(solve_relative_wage(productivity, method="newton_krylov") - solve_relative_wage(productivity))
        < 1e-8
    )
    perturbation = np.eye(8)[2] * 1e-4
    difference = solve_relative_wage(productivity + perturbation) - solve_relative_wage(
        productivity - perturbation
    )
    assert jax.grad(solve_relative_wage)(productivity)[2] == pytest.approx(float(difference) / 2e-4, rel=1e-4)
