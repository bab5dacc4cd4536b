"""A solve uses the current value of every constant in a user's map, whatever was compiled or cached before."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir

import spatial_ge as sg

pytestmark = pytest.mark.usefixtures("x64")
# JAX embeds constants of up to 1 KB in the lowered program, and passes larger ones as arguments.
SMALL_SIZE, LARGE_SIZE = 2, 4000


def test_custom_primitive_is_lowered_at_every_call():
    offset, primitive = [1.0], Primitive("shift")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: x + offset[0], multiple_results=False))
    for offset[0] in (1.0, 3.0):
        result = sg.fixed_point(lambda x, _: primitive.bind(x / 2), 0.0, method="damped")
        assert result.value == pytest.approx(2 * offset[0])


# Each function wraps an elementwise function f in one of JAX's constructs, which closes over the constant c.


def wrap_in_jit(f, c):
    return jax.jit(lambda x: f(x) * c)


def wrap_in_scan(f, c):
    return lambda x: jax.lax.scan(lambda y, _: (f(y) * c, None), x, length=2)[0]


def wrap_in_cond(f, c):
    return lambda x: jax.lax.cond(x[0] > -9, lambda y: f(y) * c, lambda y: y, x)


def wrap_in_checkpoint(f, c):
    return jax.checkpoint(lambda x: f(x) * c)


def wrap_in_custom_jvp(f, c):
    """Here and below, only the derivative rule depends on c, and the primal is one of JAX's own functions."""
    identity = jax.custom_jvp(jnp.positive)
    identity.defjvp(lambda x, tangent: (identity(*x), tangent[0] * c))
    return lambda x: identity(f(x))


def wrap_in_custom_vjp(f, c):
    identity = jax.custom_vjp(jnp.positive)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent * c,))
    return lambda x: identity(f(x))


def wrap_in_custom_gradient(f, c):
    identity = jax.custom_gradient(lambda x: (x, lambda cotangent: cotangent * c))
    return lambda x: identity(f(x))


CUSTOM_RULES = [wrap_in_custom_jvp, wrap_in_custom_vjp, wrap_in_custom_gradient]
CONSTRUCTS = [wrap_in_jit, wrap_in_scan, wrap_in_cond, wrap_in_checkpoint, *CUSTOM_RULES]

FORMS = [
    lambda value, size: float(value),
    lambda value, size: jnp.array(value),
    lambda value, size: value * np.linspace(0.9, 1, size),
    lambda value, size: value * jnp.linspace(0.9, 1, size),
]


def wrap_in_numpy(construct, f, c):
    """Return the NumPy equivalent of `construct(f, c)`, on pairs of a value and its elementwise derivative."""
    if construct in CUSTOM_RULES:
        return lambda pair: f(pair) * np.stack(np.broadcast_arrays(1.0, np.atleast_1d(c)))
    if construct is wrap_in_scan:
        return lambda pair: f(f(pair) * c) * c
    return lambda pair: f(pair) * c


def solve_in_numpy(layers, parameter, is_reverse_only):
    """Return the mean solution and the solution's elementwise derivative by plain iteration, without JAX."""

    def f(pair):
        return np.stack([np.tanh(pair[0]), pair[1] / np.cosh(pair[0]) ** 2])

    for construct, constant in layers:
        f = wrap_in_numpy(construct, f, np.asarray(constant))
    pair, forcing = np.zeros((2, len(parameter))), f(np.stack([parameter, np.ones_like(parameter)]))
    for _ in range(50):
        cosine = np.stack([np.cos(pair[0]), -np.sin(pair[0]) * pair[1]])
        pair = forcing + (cosine / 4 if is_reverse_only else f(pair) / 2)
    return pair[0].mean(), pair[1]


def solve_with_changing_constants(seed, size, scale=1.0):
    """Return the largest difference from NumPy, and the solutions, as one constant after another changes."""
    rng = np.random.default_rng(seed)
    constructs = [CONSTRUCTS[seed], *rng.choice(CONSTRUCTS[:5], 1), *rng.choice(CONSTRUCTS[:4], 1)]
    forms = rng.choice(FORMS if size == SMALL_SIZE else FORMS[2:], 3)
    constants, parameter = scale * rng.uniform(0.5, 0.9, 3), np.linspace(0.5, 1, size)
    is_reverse_only = constructs[0] in (wrap_in_custom_vjp, wrap_in_custom_gradient)

    def build_layers():
        triples = zip(constructs, forms, constants, strict=True)
        return [(construct, form(constant, size)) for construct, form, constant in triples]

    def solve(p):
        f = jnp.tanh
        for construct, constant in build_layers():
            f = construct(f, constant)

        def step(x, p):
            return f(p) + (jnp.cos(x) / 4 if is_reverse_only else f(x) / 2)

        return sg.fixed_point(step, np.zeros(size), p, method="damped").value.mean()

    errors, solutions = [], []
    for index in (0, 0, rng.integers(1, 3)):
        constants[index] *= 0.8
        value, derivative = solve_in_numpy(build_layers(), parameter, is_reverse_only)
        solutions.append(float(solve(parameter)))
        gradient = np.asarray(jax.grad(solve)(parameter))
        errors += [abs(solutions[-1] - value), np.abs(size * gradient - derivative).max()]
    return float(np.max(errors)), solutions


@pytest.mark.parametrize("size", [SMALL_SIZE, LARGE_SIZE])
@pytest.mark.parametrize("seed", range(len(CONSTRUCTS)))
def test_nested_constructs_with_changing_constants_match_numpy(seed, size):
    error, _ = solve_with_changing_constants(seed, size)
    assert error < 1e-8


SECOND_PROCESS = """
import json, jax
from tests.solvers.test_changing_constants import LARGE_SIZE, solve_with_changing_constants

jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
error, solutions = solve_with_changing_constants(0, LARGE_SIZE, scale=0.7)
print(json.dumps([error, solutions, events.count("/jax/compilation_cache/cache_hits")]))
"""


def test_second_process_with_shared_cache_uses_its_own_constants():
    _, first_solutions = solve_with_changing_constants(0, LARGE_SIZE)
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == jax.config.jax_compilation_cache_dir
    output = subprocess.check_output([sys.executable, "-c", SECOND_PROCESS], cwd=Path(__file__).parents[2])
    error, solutions, cache_hit_count = json.loads(output)
    assert error < 1e-8
    assert cache_hit_count > 0
    assert not np.isclose(solutions, first_solutions).any()


def test_nested_custom_jvp_is_traced_at_every_call():
    def compute_second_derivative(curvature):
        slope, square = jax.custom_jvp(lambda x: 2 * x), jax.custom_jvp(jnp.square)
        slope.defjvp(lambda x, tangent: (slope(*x), curvature * tangent[0]))
        square.defjvp(lambda x, tangent: (square(*x), slope(*x) * tangent[0]))

        def solve(p):
            return sg.fixed_point(lambda x, p: x / 2 + square(p), 0.0, p, method="damped").value

        return jax.jacfwd(jax.jacfwd(solve))(1.0)

    assert [compute_second_derivative(2.0), compute_second_derivative(3.0)] == pytest.approx([4, 6])


def test_feedback_with_large_array_in_inner_jit_is_traced_at_every_call():
    economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=200), baseline="paper")

    def solve(strength):
        slopes = strength * np.linspace(0, 1, 200)
        compute_factor = jax.jit(lambda adults: jnp.exp(slopes * adults / adults.mean()))

        def apply_feedback(economy, population):
            return economy.replace(housing=economy.housing * compute_factor(population.sum(0)))

        return sg.solve(economy, feedback=apply_feedback).output

    assert [solve(0.01), solve(0.1)] == pytest.approx([0.992049, 0.986288], abs=1e-6)
