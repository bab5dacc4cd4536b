"""Running the model in float64 without changing JAX's global x64 setting."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import PyTree
from spatial_ge.errors import InputError
from spatial_ge.model.core.pytrees import convert_to_numpy
from spatial_ge.solvers.compilation import allow_implicit_promotion
from spatial_ge.solvers.tracing import get_array_namespace, is_compiling, is_traced, is_x64_enabled


def compute_in_float64[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Decorate `function` to compute in float64, whatever the caller's setting and the arguments' dtypes.

    With x64 off the result holds NumPy arrays, since JAX would round its own at the caller's next operation.
    """

    @functools.wraps(function)
    def call_with_x64(*args: P.args, **kwargs: P.kwargs) -> T:
        def call_promoted() -> T:
            promoted_kwargs = {name: _promote_floats(value) for name, value in kwargs.items()}
            with allow_implicit_promotion():
                return function(*map(_promote_floats, args), **promoted_kwargs)

        if is_x64_enabled():
            return call_promoted()
        if is_traced((args, kwargs)) or is_compiling():
            raise InputError(
                "The model computes in float64, so jax.grad, jax.jit and jax.vmap require x64. "
                'Call jax.config.update("jax_enable_x64", True) first.'
            )
        with jax.enable_x64(True):
            return convert_to_numpy(call_promoted())

    return call_with_x64


def _promote_floats(argument: PyTree) -> PyTree:
    """Cast narrower floating arrays to float64. `jax.device_put` creates float32 arrays when x64 is off."""

    def is_narrow_float(leaf: object) -> bool:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return False
        return leaf.dtype in (np.float32, np.float16, jnp.bfloat16)

    def promote_leaf(leaf: object) -> object:
        return get_array_namespace(leaf).asarray(leaf).astype(np.float64) if is_narrow_float(leaf) else leaf

    try:
        leaves = jax.tree.leaves(argument)
    except (TypeError, ValueError):  # a dictionary whose keys cannot be sorted
        return argument
    return jax.tree.map(promote_leaf, argument) if any(map(is_narrow_float, leaves)) else argument
