"""Linear algebra on a pytree's arrays, treated as one vector.

The arrays are not concatenated: XLA would fuse the concatenation with the map and then vectorise neither. They are
JAX arrays in compiled code and NumPy arrays in a Python loop.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from spatial_ge.array_types import Array
from spatial_ge.solvers.control_flow import set_item
from spatial_ge.solvers.matmul import multiply_matrices

_FIBONACCI_HASH_MULTIPLIER = 2654435769  # 2³² divided by the golden ratio


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vector:
    """A tuple of arrays of one dtype, with elementwise arithmetic."""

    parts: tuple[Array, ...]

    @property
    def xp(self) -> ModuleType:
        """The array namespace of the parts."""
        return np if isinstance(self.parts[0], np.ndarray | np.generic) else jnp

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def map(self, function: Callable[..., Array], *others: "Vector") -> "Vector":
        """Apply `function` to the corresponding parts of this vector and `others`."""
        return Vector(tuple(map(function, self.parts, *[other.parts for other in others])))

    def __add__(self, other: "Vector") -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: "Vector | Array | None") -> "Vector":
        return self._apply_scale(operator.mul, other)

    def __truediv__(self, other: "Vector | Array | None") -> "Vector":
        return self._apply_scale(operator.truediv, other)

    def _apply_scale(
        self, operation: Callable[[Array, Array], Array], scale: "Vector | Array | None"
    ) -> "Vector":
        """Multiply or divide by `scale`: a vector, a scalar, or None for no scaling."""
        if isinstance(scale, Vector):
            return self.map(operation, scale)
        return self if scale is None else self.map(lambda part: operation(part, scale))

    def astype(self, dtype: DTypeLike) -> "Vector":
        return self if dtype == self.dtype else self.map(lambda part: part.astype(dtype))

    def zeros_like(self) -> "Vector":
        return self.map(lambda part: self.xp.zeros(part.shape, part.dtype))

    def compute_max_norm(self) -> Array:
        """Compute the largest absolute entry. It is infinite if any entry is NaN, which XLA's maximum may skip."""
        maxima = [self.xp.where(part == part, abs(part), np.inf).max(initial=0) for part in self.parts]
        return functools.reduce(self.xp.maximum, maxima)

    def compute_norm(self) -> Array:
        """Compute the Euclidean norm."""
        return self.xp.sqrt((self * self).sum())

    def sum(self) -> Array:
        return functools.reduce(operator.add, (part.sum() for part in self.parts))

    def create_quasirandom_weights(self) -> "Vector":
        """Create deterministic weights in [0, 1), shaped like this vector, by hashing each entry's index."""
        parts, offset = [], 1
        for part in self.parts:
            hashes = (self.xp.arange(part.size, dtype=np.uint32) + offset) * np.uint32(
                _FIBONACCI_HASH_MULTIPLIER
            )
            parts.append((hashes.astype(part.dtype) / 2.0**32).reshape(part.shape))
            offset += part.size
        return Vector(tuple(parts))


type LinearOperator = Callable[[Vector], Vector]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VectorStack:
    """A stack of vectors. Each part is stored as a matrix, or XLA would copy all of it to update one row."""

    parts: tuple[Array, ...]
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def zeros(cls, row_count: int, like: Vector, dtype: DTypeLike | None = None) -> "VectorStack":
        parts = tuple(like.xp.zeros((row_count, part.size), dtype or part.dtype) for part in like.parts)
        return cls(parts, tuple(part.shape for part in like.parts))

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    def dot(self, vector: Vector) -> Array:
        """Compute each row's inner product with `vector`."""
        products = (_matmul(rows, part.ravel()) for rows, part in zip(self.parts, vector.parts, strict=True))
        return functools.reduce(operator.add, products)

    def combine_rows(self, weights: Array) -> Vector:
        """Compute the linear combination of the rows with coefficients `weights`."""
        return self._reshape_to_vector(_matmul(weights, rows) for rows in self.parts)

    def get_row(self, index: Array) -> Vector:
        return self._reshape_to_vector(rows[index] for rows in self.parts)

    def set_row(self, index: Array, vector: Vector) -> "VectorStack":
        """Return the stack with row `index` replaced. NumPy parts are modified in place."""
        pairs = zip(self.parts, vector.parts, strict=True)
        if vector.xp is np:
            return VectorStack(
                tuple(set_item(rows, index, part.ravel()) for rows, part in pairs), self.shapes
            )
        parts = (jax.lax.dynamic_update_index_in_dim(rows, part.ravel(), index, 0) for rows, part in pairs)
        return VectorStack(tuple(parts), self.shapes)

    def _reshape_to_vector(self, flat_parts: Iterable[Array]) -> Vector:
        return Vector(tuple(part.reshape(shape) for part, shape in zip(flat_parts, self.shapes, strict=True)))


def solve_without_pivoting(matrix: Array, right_hand_side: Array, column_count: Array | None = None) -> Array:
    """Solve a small linear system that needs no pivoting. Compiled code avoids LAPACK, which is slow to load and call.

    If `column_count` is given, the later columns of `matrix` must equal those of the identity.
    """
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.solve(matrix, right_hand_side)
        except np.linalg.LinAlgError:
            return right_hand_side * np.nan

    def eliminate_column(column: Array, rows: Array) -> Array:
        pivot_row = rows[column] / rows[column, column]
        is_pivot = (jnp.arange(len(rows)) == column)[:, None]
        return jnp.where(is_pivot, pivot_row, rows - rows[:, column, None] * pivot_row)

    augmented = jnp.column_stack([matrix, right_hand_side])
    column_count = len(matrix) if column_count is None else column_count
    return jax.lax.fori_loop(0, column_count, eliminate_column, augmented)[:, -1]


def _matmul(left: Array, right: Array) -> Array:
    return left @ right if isinstance(left, np.ndarray) else multiply_matrices(left, right)
