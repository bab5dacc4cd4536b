"""Compilation with `jax.jit`, for the package's functions and for functions that users supply.

`jax.jit` identifies a function by its identity, so it misses a change in what the function closes over. A user's
function is therefore traced at every call, into a `TracedFunction` that equals no earlier one. Only JAX's persistent
cache, which is keyed by the lowered program, can then reuse compiled code.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from spatial_ge.array_types import PyTree
from spatial_ge.solvers.compilation_cache import enable_compilation_cache
from spatial_ge.solvers.matmul import choose_matmul_precision
from spatial_ge.solvers.sharding import (
    find_explicit_mesh,
    has_sharded_type,
    replicate_explicit_axes,
    unify_varying_axes,
)
from spatial_ge.solvers.tracing import restrict_to_leaves


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A snapshot of a user's function. Its constants are pytree leaves, so they can be differentiated and batched."""

    constants: PyTree
    function: Callable[..., PyTree] = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*self.constants, *arguments)


def trace_function(
    function: Callable[..., PyTree], bound: PyTree, *examples: PyTree
) -> tuple[TracedFunction, PyTree]:
    """Trace `function(bound, *arguments)` for arguments shaped like `examples`.

    `bound` may hold any Python objects. Its arrays and floats become constants of the result, so a change in their
    values does not change the lowered program.

    Returns:
        The function of `arguments`, and the shapes and dtypes of its output.
    """
    indices = [index for index, leaf in enumerate(jax.tree.leaves(bound)) if _is_numeric(leaf)]
    restricted, numeric_leaves = restrict_to_leaves(function, bound, indices)

    def call_at_full_precision(*arguments: PyTree) -> PyTree:
        precision = jax.config.values["jax_default_matmul_precision"]
        with jax.default_matmul_precision(
            precision or choose_matmul_precision(*jax.tree.leaves(arguments[1:]))
        ):
            output = restricted(*arguments)
        return replicate_explicit_axes(output, find_explicit_mesh(output))

    examples = _conform_types(examples, numeric_leaves)
    traced = jax.jit(call_at_full_precision).trace(numeric_leaves, *examples)
    closed_over, closed_function = traced.closure_convert()
    if has_sharded_type(
        closed_over
    ):  # Only tracing reveals these values, whose sharding the arguments must share.
        traced = jax.jit(call_at_full_precision).trace(numeric_leaves, *_conform_types(examples, closed_over))
        closed_over, closed_function = traced.closure_convert()
    return TracedFunction((closed_over, numeric_leaves), closed_function), traced.out_info


def _conform_types(examples: PyTree, others: PyTree) -> PyTree:
    """Give `examples` the sharding types that a solver's state has beside `others`."""
    return replicate_explicit_axes(
        unify_varying_axes(examples, others), find_explicit_mesh((examples, others))
    )


def _is_numeric(leaf: object) -> bool:
    """Python's integers and booleans are excluded, since a function may use them for shapes and branches."""
    if isinstance(leaf, np.ndarray | np.number):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


def jit[**P, T](function: Callable[P, T], static_argnums: int | tuple[int, ...] = ()) -> Callable[P, T]:
    """`jax.jit`, with the persistent cache turned on at the first call.

    A call with a `TracedFunction` among its arguments can never be repeated, so it uses a temporary `jax.jit`, whose
    executable is freed afterwards.
    """
    static_indices = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def call_on_replicated_arrays(*args: PyTree, **kwargs: PyTree) -> T:
        """The package's operations have no sharding rules, so they run on arrays replicated over explicit axes."""
        mesh = find_explicit_mesh((args, kwargs))
        if mesh is None:
            return function(*args, **kwargs)

        def replicate_node(node: PyTree) -> PyTree:
            return node if _is_traced_function(node) else replicate_explicit_axes(node, mesh)

        replicated = [
            argument
            if index in static_indices
            else jax.tree.map(replicate_node, argument, is_leaf=_is_traced_function)
            for index, argument in enumerate(args)
        ]
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*replicated, **kwargs)

    jitted = jax.jit(call_on_replicated_arrays, static_argnums=static_argnums)

    @functools.wraps(function)
    def call_compiled(*args: P.args, **kwargs: P.kwargs) -> T:
        enable_compilation_cache()
        is_temporary = any(map(_is_traced_function, jax.tree.leaves(args, is_leaf=_is_traced_function)))
        compiled = create_temporary_jit(call_on_replicated_arrays, static_argnums) if is_temporary else jitted
        with allow_implicit_promotion():
            return compiled(*args, **kwargs)

    return call_compiled


@contextlib.contextmanager
def allow_implicit_promotion() -> Iterator[None]:
    """Restore JAX's default rank and dtype promotion. A user's stricter settings are meant for their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _is_traced_function(node: object) -> bool:
    return isinstance(node, TracedFunction)


def create_temporary_jit[**P, T](
    function: Callable[P, T], static_argnums: int | tuple[int, ...] = ()
) -> Callable[P, T]:
    """`jax.jit` of a new function object. JAX frees what it compiled for it when the result is garbage collected."""
    enable_compilation_cache()
    return jax.jit(functools.partial(function), static_argnums=static_argnums)
