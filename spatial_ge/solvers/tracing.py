"""Inspection of the JAX transformations that are being applied to the calling code."""

import functools
from collections.abc import Callable, Iterable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from spatial_ge.array_types import Array, PyTree
from spatial_ge.solvers.sharding import unify_varying_axes


def _is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf of `tree` is being differentiated, batched or compiled."""
    try:
        return any(map(_is_tracer, jax.tree.leaves(tree)))
    except (
        TypeError,
        ValueError,
    ):  # JAX sorts dictionary keys, and a user's keys may mix numbers and strings.
        nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
        return any(is_traced([*node.values()] if isinstance(node, dict) else node) for node in nodes)


def is_compiling() -> bool:
    """Return whether operations are being staged for `jit` or a loop, including operations on constants."""
    return _is_tracer(jax.device_put(np.int32(0)))


def is_x64_enabled() -> bool:
    return bool(jax.config.values["jax_enable_x64"])


def get_array_namespace(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy, which has nothing to compile."""
    return jnp if is_traced(trees) else np


def skip_if_traced[**P](validator: Callable[P, None]) -> Callable[P, None]:
    """Decorate a function that validates values, so that it is skipped when an argument has no concrete value."""

    @functools.wraps(validator)
    def validate(*args: P.args, **kwargs: P.kwargs) -> None:
        if not is_traced((args, kwargs)):
            validator(*args, **kwargs)

    return validate


def stop_gradient(tree: PyTree) -> PyTree:
    """Apply `jax.lax.stop_gradient` to the traced leaves of `tree`. Concrete leaves are not copied to the device."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if _is_tracer(leaf) else leaf, tree)


def get_concrete_values(tree: PyTree) -> PyTree | None:
    """Return the primal values of `tree`, or None under `jit` or `vmap`, where a leaf has no single value."""
    values = stop_gradient(tree)
    return None if is_compiling() or is_traced(values) else values


def precompute_linear_map(linear_map: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """Return `linear_map` with every computation that does not depend on its argument already evaluated."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return jax.linearize(linear_map, unify_varying_axes(zeros, like))[1]


def restrict_to_leaves[T](
    function: Callable[..., T], tree: PyTree, indices: Iterable[int]
) -> tuple[Callable[..., T], dict[int, Array]]:
    """Bind the first argument of `function` to `tree`, except for the leaves at `indices`.

    Returns:
        A function whose first argument is a dictionary of those leaves by index, and that dictionary for `tree`.
    """
    leaves, structure = jax.tree.flatten(tree)

    def call_with_leaves(free_leaves: dict[int, Array], *other_arguments: PyTree) -> T:
        merged = [free_leaves.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged), *other_arguments)

    return call_with_leaves, {index: leaves[index] for index in indices}


def select_nonzero_tangents(tangents: PyTree) -> dict[int, Array]:
    """Return, by leaf index, the tangents of a custom JVP rule that are not symbolically zero."""
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0
    }
