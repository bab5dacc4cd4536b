"""pandas and xarray objects among a user's arrays. Their labels are matched, or the call is rejected."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.tree_util import KeyPath, keystr

from spatial_ge.alignment import match_labels
from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def is_labelled(array: object) -> bool:
    return hasattr(array, "reindex_like")


def _get_axes(array: Array) -> "list[pd.Index | None]":
    """Return the index of each axis of a labelled array, or None for a dimension without coordinates."""
    return [array.indexes.get(dim) for dim in array.dims] if hasattr(array, "dims") else list(array.axes)


def attach_labels(tree: PyTree, template: PyTree | None) -> PyTree:
    """Give each leaf of `tree` the labels of the corresponding leaf of `template`, if there is a template."""

    def label_leaf(values: Array, like: Array) -> Array:
        if hasattr(like, "dims"):
            return like.copy(data=np.asarray(values))
        return type(like)(np.asarray(values), *like.axes) if is_labelled(like) else values

    return tree if template is None else jax.tree.map(label_leaf, tree, template)


def align_to_template(template: PyTree | None, tree: PyTree, function_name: str) -> PyTree:
    """Reorder each labelled leaf of `tree`, the output of `function_name`, like `template`, and drop its labels."""

    def align_leaf(path: KeyPath, like: Array, array: Array) -> Array:
        if not (is_labelled(array) and is_labelled(like)) or array.ndim != like.ndim:
            return array
        message = f"{function_name} must return the labels of x{keystr(path)}, each exactly once."
        has_dims = hasattr(array, "dims")
        if has_dims != hasattr(like, "dims") or (has_dims and set(array.dims) != set(like.dims)):
            raise InputError(message)
        array = array.transpose(*like.dims) if has_dims else array
        values = np.asarray(array)
        for axis, (actual, expected) in enumerate(zip(_get_axes(array), _get_axes(like), strict=True)):
            if actual is None or expected is None or actual.equals(expected):
                continue
            match = match_labels(actual.tolist(), expected.tolist())
            if not match.is_permutation:
                raise InputError(message)
            values = values.take(match.indices, axis)
        return values

    structures: list[object] = [jax.tree.structure(tree), jax.tree.structure(template)]
    if template is None or structures[0] != structures[1]:
        return tree
    return jax.tree.map_with_path(align_leaf, template, tree)


def has_consistent_order(state: PyTree, args: PyTree) -> bool:
    """Return whether each labelled axis in `args` that is as long as an axis of `state` equals one of them."""

    def collect_axes(tree: PyTree) -> "list[pd.Index]":
        labelled_leaves = filter(is_labelled, jax.tree.leaves(tree))
        return [axis for leaf in labelled_leaves for axis in _get_axes(leaf) if axis is not None]

    state_axes = collect_axes(state)
    comparable_axes = (axis for axis in collect_axes(args) if len(axis) in map(len, state_axes))
    return all(any(map(axis.equals, state_axes)) for axis in comparable_axes)


def strip_consistent_labels(**arguments: tuple[Array, str]) -> list[Array]:
    """Return the arguments as unlabelled arrays, after checking that their labels agree.

    Each argument is paired with one letter for each of its trailing axes. Axes with the same letter must have the
    same labels in the same order, and a named dimension must keep one letter.
    """
    axis_by_letter: dict[str, tuple[str, pd.Index]] = {}
    letter_by_dimension: dict[str, tuple[str, str]] = {}
    for name, (array, letters) in arguments.items():
        if not is_labelled(array):
            continue
        dims = getattr(array, "dims", [None] * array.ndim)
        for letter, axis, dim in zip(letters[::-1], _get_axes(array)[::-1], dims[::-1], strict=False):
            if dim is not None:
                first_name, first_letter = letter_by_dimension.setdefault(dim, (name, letter))
                if first_letter != letter:
                    raise InputError(
                        f"{name} has the dimension {dim!r} on another axis than {first_name} does. Transpose it."
                    )
            if axis is not None:
                first_name, first_axis = axis_by_letter.setdefault(letter, (name, axis))
                if not first_axis.equals(axis):
                    subject = f"The two axes of {name}" if first_name == name else f"{first_name} and {name}"
                    raise InputError(
                        f"{subject} are matched by position, but have different labels or a different order. "
                        "Align them with reindex."
                    )
    return [np.asarray(array) if is_labelled(array) else array for array, _ in arguments.values()]
