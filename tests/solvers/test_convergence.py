"""A result solves the map with its current values, and anything that is not a solution is reported."""

import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spatial_ge as sg

pytestmark = pytest.mark.usefixtures("x64")
LEVEL = 2.0


@pytest.mark.quick
def test_map_is_traced_at_every_call(monkeypatch):
    namespace, array = types.SimpleNamespace(level=2.0), np.array(2.0)
    steps = [
        lambda x, _: jnp.sqrt(LEVEL + x),
        lambda x, _: jnp.sqrt(namespace.level + x),
        lambda x, _: jnp.sqrt(array + x),
    ]
    assert [sg.fixed_point(step, 1.0).value for step in steps] == pytest.approx([2, 2, 2])
    monkeypatch.setitem(globals(), "LEVEL", 6.0)
    namespace.level, array[()] = 12.0, 20.0
    assert [sg.fixed_point(step, 1.0).value for step in steps] == pytest.approx([3, 4, 5])
    for integer in range(2, 6):
        result = sg.fixed_point(lambda x, p: jnp.sqrt(p + x), 1.0, integer)
        assert float(result.value) == pytest.approx(0.5 + math.sqrt(0.25 + integer))


def test_new_values_in_args_hit_persistent_cache():
    def solve(level):
        return sg.fixed_point(lambda x, p: jnp.sqrt(p + x), 1.0, level).value

    def record_event(event, **_):
        events.append(event.rpartition("/")[2])

    events = []
    solve(2.0)
    jax.monitoring.register_event_listener(record_event)
    try:
        assert solve(6.0) == pytest.approx(3)
    finally:
        jax.monitoring.unregister_event_listener(record_event)
    assert "cache_hits" in events
    assert "cache_misses" not in events


def test_tracer_in_closure_of_numpy_map_raises():
    with pytest.raises(sg.InputError, match=r"step.*NumPy.*jax.grad"):
        jax.grad(lambda p: sg.fixed_point(lambda x, _: np.sqrt(x + p), 1.0).value)(2.0)
    with pytest.raises(sg.InputError, match=r"step.*NumPy.*jax.grad"):
        jax.grad(lambda p: sg.fixed_point(lambda x, _: np.sqrt(x) + p, 1.0).value)(2.0)
    with pytest.raises(sg.InputError, match="stability"):
        jax.grad(lambda p: sg.stability(lambda x, _: x * p, 0.0).rightmost.real)(0.5)


def test_constants_in_loops_and_custom_derivatives_are_current():
    levels, scale = np.array([1.0, 2.0]), [1.0]

    def solve(p):
        @jax.custom_jvp
        def multiply(v):
            return v * levels

        multiply.defjvp(lambda v, dv: (multiply(*v), dv[0] * levels))

        def step(x, p):
            inner = jax.lax.fori_loop(0, 1, lambda _, v: v * scale[0], x / 4)
            return inner + multiply(p)

        return sg.fixed_point(step, np.zeros(2), p, method="damped").value

    def assert_solution():
        value, slope = jax.jvp(solve, (np.ones(2),), (np.ones(2),))
        np.testing.assert_allclose([value, slope], [levels / (1 - scale[0] / 4)] * 2, atol=1e-8)

    assert_solution()
    levels = np.array([3.0, 5.0])
    assert_solution()
    scale[0] = 2.0
    np.testing.assert_allclose(solve(np.ones(2)), 2 * levels, atol=1e-8)


def apply_drift(x, mixing):
    """Add 1 to the first leaf at every sweep, so that there is no fixed point."""
    return (1 - mixing) * x[0] + mixing * x[0].mean() + 1, x[1] / 2 + 1e9


@pytest.mark.parametrize("rtol", [None, 1e-10, 1e-3])
def test_drifting_map_diverges_at_any_magnitude(rtol):
    for mixing in (0.0, 0.5):
        for start in [1.0, 0.0] + [1e17, -6e29] * (rtol is None):
            with pytest.raises(sg.ConvergenceError, match=r"diverged.* x\[0\]\[\d\]"):
                sg.fixed_point(apply_drift, (np.full(3, start), np.ones(3)), mixing, rtol=rtol)


def test_large_solution_is_distinguished_from_drift_under_jit():
    @jax.jit
    @jax.vmap
    def solve(slope):
        return sg.fixed_point(lambda x, a: a * x + 1, 1e17, slope, method="damped", damping=1.0, throw=False)

    assert solve(jnp.array([0.5, 1.0])).converged.tolist() == [True, False]
    assert sg.fixed_point(lambda x, _: x / 2 + 1e9, 0.0).value == 2e9


def compute_geometric_mean(x, target):
    return jax.tree.map(lambda x, a: jnp.sqrt(a * x), x, target)


@pytest.mark.parametrize("method", ["anderson", "newton_krylov"])
def test_rtol_solves_entries_of_mixed_scale(method):
    target = {"small": 4e-15, "mixed": np.array([3.0, 7e13])}
    start = jax.tree.map(lambda a: a / 2, target)
    result = sg.fixed_point(compute_geometric_mean, start, target, rtol=1e-12, method=method)
    for name, level in target.items():
        np.testing.assert_allclose(result.value[name], level, rtol=1e-11)
    assert result.sweeps < 40


def test_x0_smaller_than_tol_warns():
    with pytest.warns(sg.SpatialWarning, match="rtol"):
        sg.fixed_point(compute_geometric_mean, 1e-15, 4e-15)
    with pytest.warns(sg.SpatialWarning, match="rtol"):
        jax.vmap(lambda a: sg.fixed_point(compute_geometric_mean, 1e-15, a).value)(jnp.array([4e-15]))


@pytest.mark.filterwarnings("error")
def test_small_exact_solution_does_not_warn():
    assert sg.fixed_point(compute_geometric_mean, 4e-15, 4e-15).sweeps == 1
    assert sg.fixed_point(compute_geometric_mean, 0.0, 4e-15).sweeps == 1
    assert sg.fixed_point(compute_geometric_mean, 1e-15, 4e-15, rtol=0).sweeps == 1


def apply_failing_map(x, case):
    """Diverge, cycle, converge slowly or return NaN in one entry, for `case` 0 to 3."""
    v = x["wage"][1]
    updates = [v**2 + 1, jnp.where(v > 0, -1.0, 1.0), v + 0.01 + 1e-5 * (1e5 - v), jnp.log(v - 1)]
    return {"rent": x["rent"] / 2, "wage": jnp.array([1.0, jnp.array(updates)[case]])}


@pytest.mark.parametrize(
    ("method", "case", "reason"),
    [
        ("anderson", 0, "diverged"),
        ("anderson", 1, "cycled"),
        ("damped", 0, "diverged"),
        ("damped", 1, "cycled"),
        ("damped", 2, "max_sweeps"),
        ("damped", 3, "not finite"),
        ("newton_krylov", 0, "stalled"),
    ],
)
def test_failure_names_termination_reason_and_worst_entry(method, case, reason):
    with pytest.raises(sg.ConvergenceError, match=rf"{reason}.* x\['wage'\]\[1\]") as exc_info:
        sg.fixed_point(
            apply_failing_map, {"rent": 0.0, "wage": np.array([1, 0.3])}, np.int32(case), method=method
        )
    assert len(str(exc_info.value)) < 300


def test_unrepresentable_state_raises():
    with pytest.raises(sg.ConvergenceError, match=r"rounding.*float32"):
        sg.fixed_point(lambda x, level: x / 2 + level, np.float32(1), np.float64(1e6 + 0.01))
    with pytest.raises(sg.InputError, match="complex"):
        sg.fixed_point(lambda x, _: x / 2 + 1j, 0.0)
    for start in (np.float16(1), np.longdouble(1), 1j, "1"):
        with pytest.raises(sg.InputError, match=r"x0.*float32"):
            sg.fixed_point(lambda x, _: x / 2, start)
    with jax.enable_x64(False):
        integer_result = sg.fixed_point(lambda x, p: jnp.sqrt(p + x), np.array(1), 3)
    assert integer_result.value == pytest.approx(0.5 + math.sqrt(3.25), abs=1e-9)


def test_each_leaf_is_solved_to_its_dtype_tolerance():
    start = np.float32(1), np.float64(1)
    single, double = sg.fixed_point(
        lambda x, _: (jnp.cos(x[0]), jnp.cos(x[1]) + x[0] / 9), start, method="damped"
    ).value
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert float(single) == pytest.approx(math.cos(single), abs=1e-5)
    assert float(double) == pytest.approx(math.cos(double) + float(single / 9), abs=1e-8)


def test_zero_solution_requires_tol_with_rtol():
    with pytest.raises(sg.ConvergenceError, match=r"rtol.*\btol"):
        sg.fixed_point(lambda x, _: x / 2, 1.0, rtol=1e-8, method="damped", max_sweeps=200)
    assert (
        sg.fixed_point(lambda x, _: x / 2, 1.0, tol=1e-9, rtol=1e-8, method="damped", max_sweeps=200).value
        < 1e-8
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_only_float32_products_request_highest_precision(dtype, x64):
    def solve(kernel):
        def step(x, kernel):
            choice = sg.choose_location(x, kernel)
            return sg.log_arrivals(choice, x @ kernel[0], kernel)

        return sg.fixed_point(step, jnp.zeros((2, 3), dtype), kernel, method="damped", throw=False).value

    def compute_arrivals(kernel):
        return sg.log_arrivals(sg.choose_location(kernel[0, :2], kernel), kernel[0, :2], kernel)

    for function, type_count in ((solve, 1), (compute_arrivals, 1), (compute_arrivals, 2)):
        text = jax.jit(function).lower(np.ones((type_count, 3, 3), dtype)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products
        assert {"HIGHEST" in line for line in products} == {dtype == "float32"}


def test_numpy_map_solves_with_aux_and_progress(capfd):
    def step(x, level):
        x[0] = math.sqrt(level + x[0]) if x[0] > 0 else 1.0
        return x, {"note": "text", "double": 2 * x[0]}

    with jax.enable_x64(False):
        result = sg.fixed_point(step, np.ones(1), 2.0, has_aux=True, progress=True)
    assert result.value == pytest.approx([2], abs=1e-9)
    assert result.aux == {"note": "text", "double": pytest.approx(4)}
    lines = capfd.readouterr().err.splitlines()
    assert lines[0] == f"Sweep 1: residual {math.sqrt(3) - 1:.2e}"
    assert lines[-1] == f"Sweep {result.sweeps}: residual {result.residual:.2e}"

    def raise_key_error(x, _):
        return np.asarray(x) / 2 if x[0] == 1 else {}["missing_key"]

    with pytest.raises(KeyError, match="missing_key"):
        sg.fixed_point(raise_key_error, np.ones(1), progress=True)
    with pytest.raises(sg.InputError, match=r"step.*NumPy.*jax.grad"):
        jax.grad(lambda p: sg.fixed_point(lambda x, p: np.sqrt(x + p), 1.0, p).value)(2.0)
    with pytest.raises(sg.InputError, match="newton_krylov"):
        sg.fixed_point(lambda x, _: np.cos(x), 1.0, method="newton_krylov")


def test_newton_krylov_accepts_numpy_preconditioner():
    def build_inverse(x, _):
        return lambda residual: np.divide(residual, 1 + np.sin(x))

    result = sg.fixed_point(
        lambda x, _: jnp.cos(x), np.ones(2), method="newton_krylov", preconditioner=build_inverse
    )
    np.testing.assert_allclose(result.value, 0.7390851332151607)


def test_exact_numpy_preconditioner_converges_in_two_sweeps():
    matrix = np.array([[-5.0, 2.0], [1.0, -9.0]])
    result = sg.fixed_point(
        lambda x, _: np.dot(matrix, x) + 1,
        np.zeros(2),
        method="damped",
        damping=1.0,
        preconditioner=lambda x, _: lambda residual: np.linalg.solve(np.eye(2) - matrix, residual),
    )
    np.testing.assert_allclose(result.value, np.linalg.solve(np.eye(2) - matrix, np.ones(2)))
    assert result.sweeps == 2


@pytest.mark.parametrize("method", ["anderson", "damped", "newton_krylov", "jaxopt"])
@pytest.mark.parametrize("max_sweeps", [3, 9])
def test_max_sweeps_bounds_every_method(method, max_sweeps):
    def step(x, _):
        return 0.99 * jnp.roll(x, 1, -1) + np.eye(4, 25)

    preconditioner = sg.block_preconditioner(lambda x, _: x / 2)  # Building it costs 5 sweeps.
    options = {"method": method, "preconditioner": preconditioner}
    result = sg.fixed_point(step, np.zeros((4, 25)), max_sweeps=max_sweeps, throw=False, **options)
    assert result.sweeps == max_sweeps
    assert np.isfinite(result.residual)
