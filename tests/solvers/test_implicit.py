"""Implicit derivatives of a fixed point match closed forms and dense solves, and their failures are reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import spatial_ge as sg

pytestmark = pytest.mark.usefixtures("x64")


def apply_square_root(x, p):
    return jnp.sqrt(p + x)


def solve_square_root(p, **options):
    return sg.fixed_point(apply_square_root, 1.0, p, **options).value


def test_first_and_second_derivatives_match_closed_form():
    first_derivatives = (
        jax.grad(solve_square_root),
        jax.jacfwd(solve_square_root),
        lambda p: jax.jvp(solve_square_root, (p,), (1.0,))[1],
    )
    assert [derivative(2.0) for derivative in first_derivatives] == pytest.approx([1 / 3] * 3, abs=1e-9)
    second_derivatives = jax.hessian(solve_square_root), jax.jit(jax.grad(jax.grad(solve_square_root)))
    assert [derivative(2.0) for derivative in second_derivatives] == pytest.approx([-2 / 27] * 2, abs=1e-9)


def draw_problem(seed):
    """Return a contraction on a random pytree. Some leaves do not depend on the parameters, or on the state."""
    rng = np.random.default_rng(seed)
    shapes = [[(), (2,), (1, 3), (2, 2), (0,)][k] for k in [rng.integers(4), *rng.integers(5, size=3)]]
    a, b, c, d = (np.zeros(shape) for shape in shapes)
    start = [{"a": a, "rest": (b, [c, None, d])}, (d, {"x": c}, b, a), [[b], a, {"y": (c, d)}]][seed % 3]
    flat, unravel = ravel_pytree(start)
    size, leaf_count = len(flat), len(jax.tree.leaves(start))
    depends_on_state, depends_on_parameters = rng.random(leaf_count) < 0.7, rng.permutation(leaf_count) < 2
    matrix, loading = rng.normal(size=(size, size)), rng.normal(size=(size, 3))
    matrix *= 0.7 / np.linalg.norm(matrix, 2)

    def step(x, p):
        state_terms = jax.tree.leaves(unravel(jnp.tanh(matrix @ ravel_pytree(x)[0])))
        parameter_terms = jax.tree.leaves(unravel(jnp.sin(loading @ jnp.append(p["pair"], p["one"]))))
        leaves = [
            state_terms[k] if depends_on_state[k] else np.ones(state_terms[k].shape)
            for k in range(leaf_count)
        ]
        leaves = [
            leaf + parameter_terms[k] if depends_on_parameters[k] else leaf for k, leaf in enumerate(leaves)
        ]
        return jax.tree.structure(start).unflatten(leaves), p["one"] * (ravel_pytree(x)[0] ** 2).sum()

    return step, start, rng.normal(size=4)


@pytest.mark.parametrize("seed", range(3))
def test_derivatives_on_random_pytrees_match_dense_solve(seed):
    step, start, point = draw_problem(seed)
    flat, unravel = ravel_pytree(start)

    def unpack_parameters(p):
        return {"pair": p[:2], "one": p[2], "unused": p[3]}

    def solve(p):
        result = sg.fixed_point(
            step, start, unpack_parameters(p), tol=1e-13, has_aux=True, method="damped", damping=1.0
        )
        return jnp.append(ravel_pytree(result.value)[0], result.aux)

    def compute_residual(x, p):
        return ravel_pytree(step(unravel(x), unpack_parameters(p))[0])[0] - x

    solution = solve(point)[: len(flat)]
    inverse_jacobian = np.linalg.inv(jax.jit(jax.jacfwd(compute_residual))(solution, point))

    def solve_dense(p):
        """Take two chord steps from the solution, which makes the first and second derivatives exact."""
        x = solution
        for _ in range(2):
            x = x - inverse_jacobian @ compute_residual(x, p)
        return jnp.append(x, step(unravel(x), unpack_parameters(p))[1])

    def differentiate(function, mode):
        """Differentiate forward and in `mode`. The two are nested only for seed 0, because that compiles slowly."""
        if seed == 0:
            return jax.jit(jax.jacfwd(lambda p: (mode(function)(p), function(p))))(point)
        return jax.jit(lambda p: (jax.jacfwd(function)(p), mode(function)(p)))(point)

    pairs = zip(differentiate(solve, jax.jacrev), differentiate(solve_dense, jax.jacfwd), strict=True)
    for actual, expected in pairs:
        assert np.abs(expected).max() > 0.01
        np.testing.assert_allclose(actual, expected, atol=1e-8)


def test_gradient_when_parameter_enters_only_one_leaf():
    def solve_second_leaf(p):
        return sg.fixed_point(lambda x, p: (p + x[1] / 2, x[0] / 2), (0.0, 0.0), p, method="damped").value[1]

    assert jax.grad(solve_second_leaf)(1.0) == pytest.approx(2 / 3)


def test_gradient_in_float32_matches_closed_form():
    with jax.enable_x64(False):
        assert jax.grad(solve_square_root)(2.0) == pytest.approx(1 / 3, abs=1e-5)


def test_derivatives_flow_through_closures_of_step_and_preconditioner():
    def solve(p):
        def build_inverse(x, _):
            return lambda residual: residual * p / 2

        return sg.fixed_point(lambda x, _: jnp.sqrt(p + x), p, preconditioner=build_inverse).value

    assert jax.hessian(jax.jit(solve))(2.0) == pytest.approx(-2 / 27, abs=1e-9)


def test_gradient_in_x0_is_zero():
    assert jax.grad(lambda x0: sg.fixed_point(apply_square_root, x0, 2.0).value)(1.0) == 0


def test_gradient_is_scale_invariant_beyond_krylov_dimension():
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(size=(80, 80)) / 11, rng.normal(size=80)

    @jax.jit
    @jax.grad
    def compute_gradient(shift, unit):
        return unit * weights @ sg.fixed_point(lambda x, b: matrix @ x + b, np.zeros(80), shift).value

    for unit in (1.0, 1e-200, 1e200):
        expected = np.linalg.solve(np.eye(80) - matrix.T, weights)
        np.testing.assert_allclose(compute_gradient(np.ones(80), unit) / unit, expected, atol=1e-8)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_singular_jacobian_raises_or_gives_nan(mode):
    def solve_degenerate(p, throw):  # Every x is a solution at p = 0, and none is for any other p.
        return sg.fixed_point(lambda x, p: x + p, 1.0, p, throw=throw).value

    with pytest.raises(sg.ConvergenceError, match="derivative") as exc_info:
        mode(solve_degenerate)(0.0, True)
    assert len(str(exc_info.value)) < 300
    assert np.isnan(mode(solve_degenerate)(0.0, False))


def test_failed_batch_member_has_nan_derivative_without_affecting_others():
    def solve(c):
        return sg.fixed_point(lambda x, c: x**2 + c, 0.0, c, throw=False)

    levels = jnp.array([0.16, 1, 0.09])
    np.testing.assert_allclose(
        jax.vmap(jax.grad(lambda c: solve(c).value))(levels), [1 / 0.6, np.nan, 1 / 0.8]
    )

    def sum_converged(shift):
        batch = jax.vmap(solve)(levels + shift)
        return jnp.where(batch.converged, batch.value, 0).sum()

    assert jax.grad(sum_converged)(0.0) == pytest.approx(1 / 0.6 + 1 / 0.8)


@pytest.mark.parametrize("size", [100, 300])
def test_gradient_of_cyclic_shift_matches_closed_form(size):
    def solve_first_entry(r):
        return sg.fixed_point(lambda x, r: 0.99 * jnp.roll(x, 1) + r, np.zeros(size), r).value[0]

    expected = 0.99 ** (-np.arange(size) % size) / (1 - 0.99**size)
    np.testing.assert_allclose(jax.grad(solve_first_entry)(np.ones(size)), expected, atol=1e-6)


def apply_chain(x, args):
    """Shift `x` cyclically and add `r`. The last entry is scaled by `wrap_weight`, and the others by `growth`."""
    r, growth, wrap_weight = args
    return jnp.append(wrap_weight * x[-1], growth * x[:-1]) + r


def solve_last_entry(r, growth, wrap_weight):
    return sg.fixed_point(apply_chain, np.zeros(300), (r, growth, wrap_weight), max_sweeps=500).value[-1]


def test_gradient_converges_where_gmres_restarts_stall():
    slope = jax.grad(solve_last_entry)(np.zeros(300), 1.03, 0.0)  # every eigenvalue is 0
    np.testing.assert_allclose(slope, 1.03 ** np.arange(300)[::-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("growth", "scale", "cause"), [(0.99999, 1.0, "max_sweeps"), (0.5, np.nan, "finite")]
)
def test_derivative_error_names_its_cause(growth, scale, cause):
    with pytest.raises(sg.ConvergenceError, match=cause):
        jax.grad(lambda r: scale * solve_last_entry(r, growth, growth))(np.zeros(300))


def test_derivative_error_identifies_singular_jacobian():
    def solve_first_entry(r):
        return sg.fixed_point(lambda x, r: x.mean() + r, np.zeros(300), r, max_sweeps=500).value[0]

    with pytest.raises(sg.ConvergenceError, match="singular"):
        jax.grad(solve_first_entry)(np.zeros(300))
