"""Sums over segments, such as the neighborhoods of each market, and the gather that is their transpose."""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array

_TABLE_WIDTH = 8
_MAX_PADDING_FACTOR = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Segments:
    """A partition of N elements into `count` segments.

    Attributes:
        ids: (N,) the segment of each element. It is not bounds-checked.
        reduction_tables: If there are any, sums use them in place of a scatter. See `for_accelerator`.
    """

    ids: Array
    count: int = dataclasses.field(metadata={"static": True})
    reduction_tables: tuple[Array, ...] = ()

    @classmethod
    def for_accelerator(cls, ids: np.ndarray, count: int) -> "Segments":
        """Create segments that sum by gathers and dense reductions.

        On a GPU a scatter uses atomic additions, which are slow under contention and whose order, and so whose
        rounding, changes from run to run. Each column of a table lists elements of one segment, padded with an
        index out of range. Each table reduces the output of the previous one, and the last has one column a segment.
        """
        tables: list[np.ndarray] = []
        level_ids = ids
        while not tables or len(level_ids) > count:
            sizes = np.bincount(level_ids, minlength=count)
            max_size = int(sizes.max())
            is_compact = count * max_size <= _MAX_PADDING_FACTOR * len(level_ids)
            width = max_size if is_compact else min(max_size, _TABLE_WIDTH)
            column_counts = np.maximum(-(-sizes // width), 1)
            order = np.argsort(level_ids, kind="stable")
            rank = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
            first_column = np.repeat(column_counts.cumsum() - column_counts, sizes)
            table = np.full((width, column_counts.sum()), len(order), np.int32)
            table[rank % width, first_column + rank // width] = order
            tables.append(table)
            level_ids = np.repeat(np.arange(count), column_counts)
        return cls(ids, count, tuple(tables))

    def sum(self, values: Array) -> Array:
        """Sum `values`, (..., N), over each segment, to (..., count)."""
        if not self.reduction_tables:
            sums = jnp.zeros((*values.shape[:-1], self.count), values.dtype)
            return sums.at[..., self.ids].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
        values = jnp.asarray(values)
        for table in self.reduction_tables:
            values = values.at[..., table].get(mode="fill", fill_value=0, wrap_negative_indices=False).sum(-2)
        return values

    def gather(self, values: Array) -> Array:
        """Give each element the value of its segment: (..., count) to (..., N)."""
        return (
            jnp.asarray(values).at[..., self.ids].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def gather_materialized(self, values: Array) -> Array:
        """`gather`, for `values` that are costly to compute.

        On a CPU, XLA would fuse their computation into the gather and repeat it for every element. It cannot fuse
        through a scatter, and this one makes a solve about a tenth faster.
        """
        if self.reduction_tables:
            return self.gather(values)
        return self.gather(Segments(jnp.arange(self.count, dtype=jnp.int32), self.count).sum(values))


def sum_rows(rows: Array) -> Array:
    """Compute `rows.sum(0)` for a few rows. Additions fuse with the surrounding operations; a reduction does not."""
    return functools.reduce(operator.add, rows)
