"""`sg.fixed_point` finds known solutions with every method, on any pytree, and validates its arguments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spatial_ge as sg

METHODS = ["anderson", "damped", "newton_krylov", "jaxopt"]
pytestmark = pytest.mark.usefixtures("x64")


def apply_affine_map(x, args):
    return args[0] @ x + args[1]


def draw_affine_problem(seed, radius=0.9, size=12):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size))
    return matrix * radius / np.abs(np.linalg.eigvals(matrix)).max(), rng.normal(size=size)


def apply_quadratic_map(x, c):
    return x**2 + c


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_affine_map_matches_linear_solve(method, dtype):
    for seed in range(10):
        matrix, shift = (part.astype(dtype) for part in draw_affine_problem(seed, radius=0.7))
        result = sg.fixed_point(apply_affine_map, np.zeros(12, dtype), (matrix, shift), method=method)
        tol = 1e-10 if dtype == np.float64 else 1e-5
        assert result.value.dtype == dtype
        assert result.residual <= tol
        assert np.abs(apply_affine_map(result.value, (matrix, shift)) - result.value).max() <= 1.2 * tol
        np.testing.assert_allclose(result.value, np.linalg.solve(np.eye(12) - matrix, shift), atol=100 * tol)
        assert len(result.history) == result.sweeps
        assert np.nanmin(result.history) == result.residual


def test_state_and_args_accept_any_pytree():
    class Pair(NamedTuple):
        number: float
        table: np.ndarray

    def step(x, args):
        assert args["label"] == "text"
        table = args["function"](x["pair"].table) / args["count"]
        return {
            "pair": Pair(x["pair"].number / 2 + x["rest"][0].sum(), table),
            "rest": [jnp.ones(args["count"]), None],
        }

    start = {"pair": Pair(0, np.zeros((2, 3))), "rest": [np.zeros(2, np.float32), None]}
    args = {"label": "text", "function": jnp.cos, "count": 2}
    value = sg.fixed_point(step, start, args, tol=1e-6).value
    assert value["pair"].number == pytest.approx(4, abs=1e-4)
    np.testing.assert_allclose(value["pair"].table, np.cos(value["pair"].table) / 2, atol=1e-6)
    assert value["rest"][0].dtype == np.float32


def test_args_may_be_unhashable():
    assert sg.fixed_point(lambda x, keys: x / 2 + len(keys), 0.0, {"a", "b"}).value == pytest.approx(4)


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_maps_converge_or_raise(method):
    def solve(start, slope, shift):
        return sg.fixed_point(lambda x, p: p[0] * x + p[1], np.full(3, start), (slope, shift), method=method)

    np.testing.assert_allclose(solve(5.0, 0.0, 0.0).value, 0, atol=1e-10)
    np.testing.assert_allclose(solve(0.0, 0.5, 1.0).value, 2, atol=1e-9)
    from_solution = solve(2.0, 0.5, 1.0)
    assert from_solution.sweeps == 1
    assert (from_solution.value == 2).all()
    with pytest.raises(sg.ConvergenceError, match=r"residual\D* 1 .*x\[\d\]"):
        solve(0.0, 1.0, 1.0)
    with pytest.raises(sg.ConvergenceError, match=r"step\(x0, args\).*x\[0\]"):
        solve(0.0, 1.0, np.nan)


def test_single_nan_entry_raises_with_its_index():
    with pytest.raises(sg.ConvergenceError, match=r"step.*x\[2500\]"):
        sg.fixed_point(lambda x, _: x.at[2500].set(jnp.nan), np.zeros(5000), method="damped")


@pytest.mark.parametrize("method", METHODS)
def test_failed_batch_member_does_not_affect_others(method):
    def solve(c):
        return sg.fixed_point(apply_quadratic_map, 0.0, c, method=method, throw=False)

    batch = jax.jit(jax.vmap(solve))(jnp.array([0.16, 1, 0.09]))
    assert batch.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(batch.value[::2], [0.2, 0.1], atol=1e-9)
    if method == METHODS[0]:
        np.testing.assert_allclose(batch.value[::2], [solve(0.16).value, solve(0.09).value], atol=1e-15)


@pytest.mark.parametrize(
    ("transform", "error"), [(jax.vmap, sg.ConvergenceError), (lambda f: jax.jit(jax.vmap(f)), Exception)]
)
def test_failure_raises_by_default_under_transformations(transform, error):
    solve = transform(lambda c: sg.fixed_point(apply_quadratic_map, 0.0, c, method="damped").value)
    np.testing.assert_allclose(solve(jnp.array([0.16, 0.09])), [0.2, 0.1], atol=1e-9)
    with pytest.raises(error, match=r"Member 1\b.*fixed_point.*diverged"):
        solve(jnp.array([0.16, 1])).block_until_ready()


def test_damped_fallback_escapes_local_residual_minimum():
    def step(x, _):  # The residual has a small local minimum at x = 0, and its only root at x = 5.
        return x + jnp.tanh((x**2 + 0.01) * (5 - x))

    assert not sg.fixed_point(step, -0.5, method="newton_krylov", throw=False).converged
    assert sg.fixed_point(step, -0.5).value == pytest.approx(5)


def test_anderson_backtracks_from_step_outside_domain():
    def step(x, _):
        return x - 30 * jnp.log(x)

    assert not sg.fixed_point(step, 3.0, method="damped", throw=False).converged
    assert sg.fixed_point(step, 3.0).value == pytest.approx(1)


def test_float64_is_preserved_when_x64_is_off():
    with jax.enable_x64(False):
        result = sg.fixed_point(lambda x, _: jnp.cos(x), np.ones(2))
        float32_result = sg.fixed_point(lambda x, _: jnp.cos(x), jnp.ones(2))
        scalar_result = sg.fixed_point(lambda x, _: jnp.cos(x), 1.0, tol=1e-14)
        with pytest.warns(sg.SpatialWarning, match=r"x0.*float32"):
            slope = jax.grad(lambda p: sg.fixed_point(lambda x, _: x / 2 + p, np.zeros(())).value)(1.0)
    assert (scalar_result.value, slope) == (pytest.approx(0.7390851332151607, abs=1e-13), pytest.approx(2))
    np.testing.assert_allclose(result.value, 0.7390851332151607, atol=1e-10)
    assert (result.value.dtype, float32_result.value.dtype) == (np.float64, np.float32)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"method": "newton"}, "method.*'newton'"),
        ({"damping": 0}, "damping"),
        ({"memory": 0}, "memory"),
        ({"method": "damped", "memory": 3}, "memory"),
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"rtol": 1}, "rtol"),
        ({"rtol": "small"}, "rtol"),
        ({"has_aux": True}, "has_aux.*step"),
        ({"step": lambda x, _: (x, 1.0)}, "has_aux"),
        ({"step": None}, "step.*NoneType"),
        ({"max_sweeps": 0}, "max_sweeps"),
        ({"x0": np.zeros(3)}, r"x0.*\(3,\).*\(2,\)"),
        ({"x0": {}}, "x0"),
    ],
)
def test_invalid_argument_error_names_the_argument(options, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.fixed_point(**{"step": lambda x, _: jnp.zeros(2), "x0": np.ones(2), **options})


def draw_block_problem(place_count=50):
    """Return a problem whose unknowns are coupled strongly within a place, and weakly between places."""
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(3, 3, place_count)) - 5 * np.eye(3)[:, :, None]
    return blocks, rng.normal(size=(3, place_count))


def apply_block_map(x, args, transform_mean=lambda mean: mean):
    rows = jnp.concatenate([x["pair"], x["single"][None]])
    rows = jnp.einsum("ijn,jn->in", args[0], rows) + args[1] + 0.5 * transform_mean(rows.mean())
    return {"pair": rows[:2], "single": rows[2]}


@pytest.mark.parametrize("method", METHODS)
def test_block_preconditioner_converges_despite_local_overshoot(method):
    args, start = draw_block_problem(), {"pair": np.zeros((2, 50)), "single": np.zeros(50)}
    blocks = sg.block_preconditioner(lambda x, args: apply_block_map(x, args, jax.lax.stop_gradient))
    result = sg.fixed_point(apply_block_map, start, args, method=method, preconditioner=blocks, damping=1.0)
    assert result.sweeps < 35
    np.testing.assert_allclose(apply_block_map(result.value, args)["pair"], result.value["pair"], atol=1e-10)


def test_block_preconditioner_inverts_blocks_and_skips_singular_one():
    blocks, residual = draw_block_problem()
    blocks[:, :, 7] = np.eye(3)
    inverse = sg.block_preconditioner(lambda x, _: jnp.einsum("ijn,jn->in", blocks, x))(
        jnp.zeros((3, 50)), None
    )
    blocks[:, :, 7] = 0
    expected = np.linalg.solve(np.eye(3) - blocks.transpose(2, 0, 1), residual.T[:, :, None])[:, :, 0].T
    np.testing.assert_allclose(inverse(residual), expected, atol=1e-12)


@pytest.mark.parametrize("method", METHODS[:3])
def test_python_loop_matches_compiled_loop(method, monkeypatch):
    def solve():
        return sg.fixed_point(
            apply_affine_map, np.zeros(12), draw_affine_problem(0, radius=0.7), method=method
        )

    python_result = solve()
    monkeypatch.setattr("spatial_ge.solvers.fixed_point._prefers_python_loop", lambda _: False)
    compiled_result = solve()
    np.testing.assert_allclose(python_result.history[:15], compiled_result.history[:15], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(python_result.value, compiled_result.value, atol=1e-9)
    assert [*map(type, jax.tree.leaves(python_result))] == [*map(type, jax.tree.leaves(compiled_result))]
