"""A block-diagonal preconditioner: the inverse of I − J for each place, without the interactions between places."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError
from spatial_ge.solvers.labels import is_labelled
from spatial_ge.solvers.problem import Preconditioner, Step
from spatial_ge.solvers.sharding import unify_varying_axes


def compute_jacobian_blocks(jvp: Callable[[Array], Array], like: Array) -> Array:
    """Compute the (K, K, N) diagonal blocks of a linear map on (K, N) arrays that does not mix its N places.

    One product gives the same column of every block, so K products give them all.
    """
    basis = jnp.broadcast_to(jnp.eye(len(like), dtype=like.dtype)[:, :, None], (len(like), *like.shape))
    return jax.vmap(jvp, out_axes=1)(unify_varying_axes(basis, like))


def invert_identity_minus_blocks(blocks: Array) -> Array:
    """Compute (I − B)⁻¹ for each of the (K, K, N) blocks B, or I where elimination meets a zero pivot.

    Gauss-Jordan elimination with places on the last axis is far faster than N small LAPACK calls.
    """
    size = len(blocks)
    identity = jnp.eye(size, dtype=blocks.dtype)[:, :, None]
    inverse = identity - blocks
    for k in range(size):
        is_pivot = (np.arange(size) == k)[:, None]
        pivot_row = jnp.where(is_pivot, 1, inverse[k]) / inverse[k, k]
        eliminated = jnp.where(is_pivot, 0, inverse) - inverse[:, k, None] * pivot_row
        inverse = jnp.where(is_pivot[:, None], pivot_row, eliminated)
    # Rounding makes the inverse of a singular block very large rather than infinite.
    is_regular = (jnp.abs(inverse) < 0.01 / jnp.finfo(blocks.dtype).eps).all((0, 1))
    return jnp.where(is_regular, inverse, identity)


def apply_blocks(blocks: Array, vectors: Array) -> Array:
    """Multiply each place's block, (K, K, N), by its vector, (K, N)."""
    return sum((blocks[:, k] * vectors[k] for k in range(1, len(vectors))), blocks[:, 0] * vectors[0])


@dataclasses.dataclass(frozen=True)
class ApproximateInverse:
    """An approximate inverse of I − J, with the number of linearised sweeps that built it."""

    apply: Callable[[PyTree], PyTree]
    sweeps: int

    def __call__(self, residual: PyTree) -> PyTree:
        return self.apply(residual)


@dataclasses.dataclass(frozen=True)
class BlockPreconditioner:
    """The preconditioner that `block_preconditioner` returns."""

    local_step: Step

    def __call__(self, x: PyTree, args: PyTree) -> ApproximateInverse:
        leaves, structure = jax.tree.flatten(x)
        if any(map(is_labelled, jax.tree.leaves((x, args)))):
            raise InputError(
                "block_preconditioner differentiates local_step, so x and args cannot contain pandas or xarray "
                "objects. Put their labels in one order, and pass .to_numpy()."
            )
        shapes = [leaf.shape for leaf in leaves]
        if len({shape[-1:] for shape in shapes}) != 1 or not shapes[0]:
            raise InputError(
                f"block_preconditioner requires places on the last axis of every array in x; got shapes {shapes}."
            )
        place_count = leaves[0].shape[-1]
        split_indices = np.cumsum([leaf.size // place_count for leaf in leaves])[:-1]

        def stack_leaves(tree: PyTree) -> Array:
            return jnp.concatenate([leaf.reshape(-1, place_count) for leaf in jax.tree.leaves(tree)])

        def split_rows(rows: Array) -> PyTree:
            pairs = zip(jnp.split(rows, split_indices), leaves, strict=True)
            return jax.tree.unflatten(
                structure, [part.reshape(like.shape).astype(like.dtype) for part, like in pairs]
            )

        output, jvp = jax.linearize(
            lambda rows: stack_leaves(self.local_step(split_rows(rows), args)), stack_leaves(x)
        )
        inverse = invert_identity_minus_blocks(compute_jacobian_blocks(jvp, output))
        return ApproximateInverse(
            lambda residual: split_rows(apply_blocks(inverse, stack_leaves(residual))), sweeps=1 + len(output)
        )


def block_preconditioner(local_step: Step) -> Preconditioner:
    """Create a preconditioner for `fixed_point`, for a state with places on the last axis of every array.

    With K unknowns in each place, K linearised sweeps give every K × K diagonal block of the Jacobian.

    Args:
        local_step: The map, a function of (x, args), with every term that links one place to another under
            `jax.lax.stop_gradient`.

    Returns:
        The function to pass as `preconditioner`.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import spatial_ge as sg
        >>> def step(x, slope, national=lambda mean: mean):
        ...     return 1 - slope * x + national(x.mean())
        >>> blocks = sg.block_preconditioner(lambda x, slope: step(x, slope, jax.lax.stop_gradient))
        >>> print(sg.fixed_point(step, np.zeros(2), np.array([1.0, 3.0]), preconditioner=blocks).value.round(2))
        [0.8 0.4]
    """
    return BlockPreconditioner(local_step)
