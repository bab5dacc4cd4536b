"""Conversion between a solver's state as a pytree and as a `Vector`."""

import dataclasses
import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError
from spatial_ge.solvers.tracing import get_array_namespace
from spatial_ge.solvers.vector import Vector


@dataclasses.dataclass(frozen=True)
class Layout:
    """The tree structure, shapes and dtypes of a state.

    Attributes:
        working_dtype: The dtype of the iteration, at least as wide as that of every leaf.
        concatenated: Whether the vector is a single NumPy array, which needs fewer calls in a Python loop.
    """

    structure: PyTree
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    working_dtype: np.dtype
    concatenated: bool = False

    @classmethod
    def from_state(cls, x: PyTree, minimum_dtype: DTypeLike = np.float32) -> "Layout":
        leaves, structure = jax.tree.flatten(x)
        dtypes = tuple(jnp.result_type(leaf) for leaf in leaves)
        return cls(structure, tuple(map(np.shape, leaves)), dtypes, np.result_type(minimum_dtype, *dtypes))

    @functools.cached_property
    def has_mixed_precision(self) -> bool:
        """Whether some leaf is narrower than `working_dtype`."""
        return set(self.dtypes) != {self.working_dtype}

    @property
    def eps(self) -> float:
        """The machine epsilon of the narrowest leaf."""
        return max(float(np.finfo(dtype).eps) for dtype in self.dtypes)

    def to_vector(self, tree: PyTree) -> Vector:
        leaves = jax.tree.leaves(tree)
        if self.concatenated:
            return Vector((np.concatenate(leaves, axis=None, dtype=self.working_dtype),))
        xp = get_array_namespace(leaves)
        return Vector(tuple(xp.asarray(leaf).astype(self.working_dtype) for leaf in leaves))

    def to_tree(self, vector: Vector) -> PyTree:
        parts: Iterable[Array] = vector.parts
        if self.concatenated:
            parts = (vector.parts[0][span].reshape(shape) for span, shape in self._slices_and_shapes)
        leaves = [part.astype(dtype) for part, dtype in zip(parts, self.dtypes, strict=True)]
        return self.structure.unflatten(leaves)

    @functools.cached_property
    def _slices_and_shapes(self) -> list[tuple[slice, tuple[int, ...]]]:
        offsets = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(zip(map(slice, offsets, offsets[1:]), self.shapes, strict=True))

    def require_compatible(self, tree: PyTree, function_name: str) -> None:
        """Raise `InputError` unless the state can hold `tree`, the output of `function_name`, without loss."""
        leaves, structure = jax.tree.flatten(tree)
        if structure != self.structure or tuple(map(np.shape, leaves)) != self.shapes:
            expected, actual = self.structure.unflatten(self.shapes), jax.tree.map(np.shape, tree)
            is_pair = function_name == "step" and isinstance(tree, tuple) and len(tree) == 2
            hint = " If the second output is not part of the state, pass has_aux=True." if is_pair else ""
            raise InputError(f"{function_name} must return the shapes of x0, {expected}; got {actual}.{hint}")
        for path, leaf in jax.tree.leaves_with_path(tree):
            if (dtype := get_dtype(leaf)).kind not in "biuf" or dtype.itemsize > 8:
                raise InputError(
                    f"{function_name} must return real numbers of at most 64 bits; got {dtype} for "
                    f"x{jax.tree_util.keystr(path)}. Store real and imaginary parts as two arrays."
                )


def get_dtype(leaf: Array) -> np.dtype:
    return leaf.dtype if isinstance(getattr(leaf, "dtype", None), np.dtype) else np.asarray(leaf).dtype


def coerce_state(x: PyTree, argument: str) -> PyTree:
    """Convert the leaves of `x` to floating arrays that are not weakly typed. `argument` names `x` in errors."""

    def coerce_leaf(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        if hasattr(leaf, "data_vars"):
            raise InputError(f"{argument} cannot be an xarray Dataset. Pass dict({argument}) instead.")
        dtype = get_dtype(leaf)
        if dtype.kind not in "biu" and dtype not in (np.float32, np.float64):
            raise InputError(
                f"{argument}{jax.tree_util.keystr(path)} must be real numbers in float32 or float64; got {dtype}."
            )
        target_dtype = jax.dtypes.canonicalize_dtype(dtype if dtype.kind == "f" else float)
        return (
            jnp.asarray(leaf, target_dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, target_dtype)
        )

    state = jax.tree.map_with_path(coerce_leaf, x)
    if not sum(leaf.size for leaf in jax.tree.leaves(state)):
        raise InputError(f"{argument} must contain at least one number; got an empty pytree.")
    return state


def requires_float64(x: PyTree) -> bool:
    """Return whether `x` is a float64 state. Python numbers and integers count as float64 unless a leaf is float32."""
    dtypes = {get_dtype(leaf) for leaf in jax.tree.leaves(x) if hasattr(leaf, "dtype")}
    return np.dtype(np.float64) in dtypes or np.dtype(np.float32) not in dtypes
