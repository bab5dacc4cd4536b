"""The stopping rule of a fixed-point iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.arguments import require_count
from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError
from spatial_ge.solvers.control_flow import select
from spatial_ge.solvers.tracing import is_traced, skip_if_traced
from spatial_ge.solvers.vector import Vector


class Tolerance(NamedTuple):
    """An entry has converged when its residual is at most `absolute` plus `relative` times its magnitude."""

    absolute: Array  # a scalar, or a tuple with one scalar for each leaf
    relative: Array | None = None

    @classmethod
    def from_arguments(cls, x0: PyTree, tol: float | None, rtol: float | None) -> "Tolerance":
        """Apply the defaults of `fixed_point`, which depend on the dtype of each leaf of `x0`."""
        tol, rtol = (value if value is None or is_traced(value) else float(value) for value in (tol, rtol))
        if is_traced(rtol) or rtol:
            return cls(0.0 if tol is None else tol, rtol)
        if tol is not None:
            return cls(tol)
        defaults = tuple(1e-10 if leaf.dtype == jnp.float64 else 1e-5 for leaf in jax.tree.leaves(x0))
        return cls(defaults if len(set(defaults)) > 1 else defaults[0])

    @property
    def is_uniform(self) -> bool:
        """Whether one absolute threshold applies to every entry."""
        return self.relative is None and not isinstance(self.absolute, tuple)

    def compute_thresholds(self, x: Vector, residual: Vector) -> Vector:
        """Compute the largest residual that each entry of `x` may have."""

        def compute_for_leaf(part: Array, residual: Array, absolute: Array) -> Array:
            if self.relative is None:
                return x.xp.full(part.shape, absolute, part.dtype)
            magnitude = x.xp.maximum(abs(part), abs(part + residual))
            return (absolute + self.relative * magnitude).astype(part.dtype)

        by_leaf = self.absolute if isinstance(self.absolute, tuple) else (self.absolute,) * len(x.parts)
        return x.map(compute_for_leaf, residual, Vector(by_leaf))

    def normalize_residual(self, x: Vector, residual: Vector) -> Vector:
        """Divide each residual by its threshold."""
        thresholds = self.compute_thresholds(x, residual)
        return residual.map(lambda part, threshold: x.xp.where(part == 0, 0, part / threshold), thresholds)

    def compute_scales(self, x: Vector, residual: Vector) -> Vector | None:
        """Compute divisors that keep any entry from dominating a norm. They are None without a relative tolerance."""
        if self.relative is None:
            return None
        thresholds = self.compute_thresholds(x, residual)
        maximum = thresholds.compute_max_norm()
        return thresholds.map(lambda part: x.xp.where(part > 0, part, select(maximum > 0, maximum, 1)))


def check_stopping_rule(tol: float, max_sweeps: int) -> None:
    """Raise `InputError` unless `tol` is a non-negative number and `max_sweeps` a positive integer."""
    check_tolerance("tol", tol)
    require_count("max_sweeps", max_sweeps, 1)


@skip_if_traced
def check_tolerance(argument: str, value: float, upper_bound: float = np.inf) -> None:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 <= value < upper_bound:
        bound = "" if upper_bound == np.inf else f" and < {upper_bound:g}"
        raise InputError(f"{argument} must be a finite number >= 0{bound}; got {value!r}.")
