"""Control flow that runs on tracers in compiled code and on NumPy arrays in a Python loop.

Each solver method is written once with these functions, and so runs in both settings.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.solvers.sharding import find_explicit_mesh, replicate_explicit_axes, unify_varying_axes
from spatial_ge.solvers.tracing import is_traced


def select(condition: Array, on_true: PyTree, on_false: PyTree) -> PyTree:
    """Choose between two pytrees by a scalar `condition`, which may be traced."""
    if isinstance(condition, bool | np.bool_):
        return on_true if condition else on_false
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), on_true, on_false)


def set_item(array: Array, index: Array | tuple[slice, Array], value: Array) -> Array:
    """Return `array` with `array[index]` set to `value`. A NumPy array is modified in place."""
    if isinstance(array, np.ndarray):
        array[index] = value
        return array
    return array.at[index].set(value, mode="drop")


def while_loop[T](condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Run `jax.lax.while_loop` if `carry` is traced, and a Python loop otherwise."""
    if is_traced(carry):
        carry = replicate_explicit_axes(unify_varying_axes(carry), find_explicit_mesh(carry))
        return jax.lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def run_if[T](condition: Array, function: Callable[[PyTree], T], operand: PyTree, default: T) -> T:
    """Return `function(operand)` if `condition` is true, and otherwise `default`.

    This is a loop of at most one iteration. Under `vmap`, `jax.lax.cond` would copy everything that `function` closes
    over for each member, and would run it even if no member needs it.
    """

    def run_once(carry: tuple[Array, PyTree, T]) -> tuple[Array, PyTree, T]:
        # The operand is overwritten, so that XLA cannot hoist the call out of the loop.
        outputs = jnp.logical_not(carry[0]), jax.tree.map(jnp.negative, carry[1]), function(carry[1])
        return unify_varying_axes(outputs)

    return while_loop(lambda carry: carry[0], run_once, (condition, operand, default))[2]
