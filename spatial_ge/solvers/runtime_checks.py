"""Raising errors from code that JAX is transforming.

Under `grad` and `vmap` alone the check runs in Python, so its exception keeps its type. Under `jit` it needs a host
callback, and JAX wraps the exception in a `JaxRuntimeError`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.solvers.tracing import is_compiling, is_traced, stop_gradient

# Called with a prefix that names the batch member ("" outside `vmap`) and that member's details, as NumPy arrays.
Reporter = Callable[[str, PyTree], None]


def report_if(condition: Array, report: Reporter, details: PyTree) -> None:
    """Call `report` on the host for the first batch member whose scalar `condition` is true."""
    _report_in_batch(report, is_compiling(), *stop_gradient((condition, details)))


def _report_in_batch(report: Reporter, is_compiled: bool, condition: Array, details: PyTree) -> None:
    """`condition` has one axis for each enclosing `vmap`, and every leaf of `details` starts with the same axes."""
    if not is_traced((condition, details)):
        _report_first_member(report, condition, details)
        return

    @jax.custom_batching.custom_vmap
    def check(condition: jax.Array, details: PyTree) -> None:
        call_host = functools.partial(_call_host, report, condition, details)
        if is_compiled:
            jax.lax.cond(condition.any(), call_host, lambda: None)
        else:
            call_host()

    @check.def_vmap
    def check_batch(batch_size: int, is_batched: list, *arguments: PyTree) -> tuple[None, None]:
        def broadcast_leaf(leaf: jax.Array, has_batch_axis: bool) -> jax.Array:
            return leaf if has_batch_axis else jnp.broadcast_to(leaf, (batch_size, *jnp.shape(leaf)))

        broadcast = jax.tree.map(broadcast_leaf, list(arguments), is_batched)
        _report_in_batch(report, is_compiled, *stop_gradient(broadcast))
        return None, None

    check(condition, details)


def _call_host(report: Reporter, condition: jax.Array, details: PyTree) -> None:
    """Send float64 leaves as pairs of uint32, since JAX rounds them if the callback's thread has x64 off."""
    leaves, structure = jax.tree.flatten(details)
    is_float64 = [jnp.result_type(leaf) == np.float64 for leaf in leaves]

    def decode_and_report(condition: Array, encoded: list) -> None:
        decoded = [
            np.array(leaf).view(np.float64)[..., 0] if was_encoded else leaf
            for leaf, was_encoded in zip(encoded, is_float64, strict=True)
        ]
        _report_first_member(report, condition, jax.tree.unflatten(structure, decoded))

    encoded = [
        jax.lax.bitcast_convert_type(leaf, np.uint32) if needs_encoding else leaf
        for leaf, needs_encoding in zip(leaves, is_float64, strict=True)
    ]
    jax.debug.callback(decode_and_report, condition, encoded)


def _report_first_member(report: Reporter, condition: Array, details: PyTree) -> None:
    condition = np.asarray(condition)
    if condition.any():
        index = np.unravel_index(condition.argmax(), condition.shape)
        prefix = f"Member {', '.join(map(str, index))} of the batch: " if index else ""
        report(prefix, jax.tree.map(lambda leaf: np.asarray(leaf)[index], details))


def check_tangent_is_finite(report: Reporter, tangent: jax.Array, *, in_reverse_mode: bool) -> jax.Array:
    """Return `tangent`, and call `report` with its first non-finite entry if it has one.

    With `in_reverse_mode` the check applies to the cotangent that is propagated back through the result instead. A
    linear solve with the identity matrix is JAX's public way to define a linear map and its transpose separately.
    """
    is_compiled = is_compiling()

    def check(_: object, vector: jax.Array) -> jax.Array:
        is_finite = jnp.isfinite(vector)
        _report_in_batch(report, is_compiled, ~is_finite.all(), vector[is_finite.argmin()])
        return vector

    def skip_check(_: object, vector: jax.Array) -> jax.Array:
        return vector

    solve, transpose_solve = (skip_check, check) if in_reverse_mode else (check, skip_check)
    return jax.lax.custom_linear_solve(lambda vector: vector, tangent, solve, transpose_solve)
