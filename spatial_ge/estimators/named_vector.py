"""Parameter and moment vectors that are indexed by position or by name, and the arguments aligned with them."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.alignment import match_labels
from spatial_ge.arguments import extract_axis_labels
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_names

if TYPE_CHECKING:
    import jax

type VectorLike = ArrayLike | Mapping[Hashable, ArrayLike] | pd.Series
type MatrixLike = VectorLike | Mapping[Hashable, VectorLike] | pd.DataFrame
type Limit = VectorLike | Sequence[float | None] | None
type Bounds = Mapping[Hashable, Sequence[float | None]] | Sequence[Limit] | pd.Series | None


def convert_to_floats(values: object, argument: str) -> np.ndarray:
    """Copy `values` to a float64 array. `argument` is the parameter's name in error messages."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must contain one number for each name or position: {error}") from error


def _flatten_labelled[T](values: T) -> T | pd.Series:
    """Flatten a DataFrame or a fully labelled DataArray to a Series. Other values are returned unchanged."""
    axes = extract_axis_labels(values)
    if isinstance(values, pd.Series) or not axes or None in axes:
        return values
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    return pd.Series(np.asarray(values).ravel(), index)


def _require_unique_names(names: Sequence[Hashable], argument: str) -> None:
    """Raise `InputError` if a name occurs more than once."""
    if len(set(names)) < len(names):
        raise InputError(f"{argument} must have unique names; got {format_names(names)}.")


class NamedVector:
    """An array, dict or Series argument, flattened to a finite float64 vector.

    Attributes:
        original: the argument, whose container type and shape `restore_container` reproduces.
        is_named: whether the argument has labels.
        names: the labels, or 0, 1, 2, ... if there are none.
        values: the entries, of shape (len(names),).
    """

    def __init__(self, values: MatrixLike, argument: str) -> None:
        self.original = _flatten_labelled(values)
        self.is_named = isinstance(self.original, Mapping | pd.Series)
        # An unnamed vector requires all the Series aligned with it to have the labels of the first one.
        self._reference: tuple[str, list[Hashable]] | None = None
        self.names: list[Hashable]
        if isinstance(self.original, Mapping | pd.Series):
            self.names = list(self.original.keys())
            _require_unique_names(self.names, argument)
            self.values = convert_to_floats([value for _, value in self.original.items()], argument)
        else:
            self.values = convert_to_floats(self.original, argument).ravel()
            self.names = list(range(len(self.values)))
        if self.values.ndim != 1 or not len(self.values):
            raise InputError(
                f"{argument} must contain at least one number, and one for each name; "
                f"got shape {self.values.shape}."
            )
        if non_finite := list(compress(self.names, ~np.isfinite(self.values))):
            raise InputError(f"{argument} must be finite; got NaN or infinity at {format_names(non_finite)}.")

    def restore_container(self, values: "np.ndarray | jax.Array") -> "VectorLike | jax.Array":
        """Put `values` in a container like the original. A Series cannot hold JAX tracers, so those get a dict."""
        if not self.is_named:
            return values.reshape(np.asarray(self.original).shape)
        if isinstance(self.original, pd.Series) and isinstance(values, np.ndarray):
            return pd.Series(values, self.original.index)
        return dict(zip(self.names, values, strict=True))

    def align_vector(self, values: object, argument: str) -> object:
        """List the entries of a labelled container in the order of `names`, ignoring any others.

        Values without labels are returned unchanged.
        """
        if self.is_named and hasattr(values, "_asdict"):
            values = values._asdict()
        values = _flatten_labelled(values)
        if not isinstance(values, Mapping | pd.Series):
            return values
        labels, entries = list(values.keys()), [entry for _, entry in values.items()]
        _require_unique_names(labels, argument)
        match = match_labels(labels, self.names)
        if not match.missing:
            return [entries[index] for index in match.indices]
        if self.is_named or not isinstance(values, pd.Series):
            raise InputError(
                f"{argument} has no entry for {format_names(match.missing)}; got {format_names(labels)}."
            )
        reference_argument, reference_labels = self._reference = self._reference or (argument, labels)
        if labels != reference_labels:
            raise InputError(
                f"{argument} has the labels {format_names(labels)}, but {reference_argument} has "
                f"{format_names(reference_labels)}. Pass targets and start as dicts or Series to match by name."
            )
        return values.to_numpy()

    def align_matrix(self, values: object, argument: str, columns: "NamedVector") -> np.ndarray:
        """Convert `values` to an array with rows in the order of `names` and columns in that of `columns`."""
        if len(axes := extract_axis_labels(values)) == 2:
            values = pd.Series([pd.Series(row, axes[1]) for row in np.asarray(values)], axes[0], dtype=object)
        rows = self.align_vector(values, argument)
        if isinstance(rows, list | tuple | np.ndarray) and np.iterable(rows):
            rows = [columns.align_vector(row, argument) for row in rows]
        return convert_to_floats(rows, argument)

    def align_semidefinite_matrix(self, values: MatrixLike, argument: str) -> np.ndarray:
        """Convert a matrix over `names`, or its diagonal, to a symmetric positive semidefinite array."""
        matrix, size = np.atleast_1d(self.align_matrix(values, argument, self)), len(self.names)
        if matrix.shape not in ((size,), (size, size)):
            raise InputError(f"{argument} must have shape ({size},) or ({size}, {size}); got {matrix.shape}.")
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        if not np.isfinite(matrix).all():
            raise InputError(f"{argument} must be finite; got {matrix[~np.isfinite(matrix)][0]}.")
        if not matrix.any():
            raise InputError(f"{argument} must have a nonzero entry; got only zeros.")
        scale = np.sqrt(np.where(matrix.diagonal() != 0, np.abs(matrix.diagonal()), 1))
        scaled = matrix / scale / scale[:, None]
        if (asymmetry := np.abs(scaled - scaled.T).max()) > 1e-7:
            raise InputError(f"{argument} must be symmetric; got a relative asymmetry of {asymmetry:.2g}.")
        if (eigenvalue := np.linalg.eigvalsh(scaled)[0]) < -1e-10:
            raise InputError(
                f"{argument} must be positive semidefinite; got an eigenvalue of {eigenvalue:.2g} "
                "after scaling to a unit diagonal."
            )
        return (matrix + matrix.T) / 2

    def align_bounds(self, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        """Convert `bounds` to arrays of lower and upper limits, and check that `values` lies within them.

        `bounds` is a mapping from names to (lower, upper) pairs, a list of such pairs, or one tuple (lower, upper)
        of scalars or vectors. None stands for no limit.
        """
        size = len(self.names)
        sequence = self._convert_bounds_to_sequence(bounds)
        try:
            pairs = self._split_into_pairs(sequence)
            lower = np.array([-np.inf if limit is None else limit for limit, _ in pairs], dtype=float)
            upper = np.array([np.inf if limit is None else limit for _, limit in pairs], dtype=float)
            lower, upper = lower.reshape(size), upper.reshape(size)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"bounds must be a dict of name: (lower, upper), a list of {size} such pairs, or one tuple "
                f"(lower, upper) of numbers or arrays; got {bounds!r}."
            ) from error
        for name, minimum, value, maximum in zip(self.names, lower, self.values, upper, strict=True):
            if not minimum <= value <= maximum:
                raise InputError(
                    f"start[{name!r}] must lie within bounds ({minimum:g}, {maximum:g}); got {value:g}."
                )
        return lower, upper

    def _convert_bounds_to_sequence(self, bounds: Bounds) -> Sequence:
        """Resolve the labels of `bounds`, leaving a sequence of pairs or a tuple (lower, upper)."""
        if isinstance(bounds, pd.DataFrame):
            raise InputError(
                "bounds cannot be a DataFrame. Pass a tuple (lower, upper) of two of its columns."
            )
        if isinstance(bounds, pd.Series):
            if set(bounds.index) == {"lower", "upper"}:
                return bounds["lower"], bounds["upper"]
            return list(self.align_vector(bounds, "bounds"))  # type: ignore[call-overload]
        if isinstance(bounds, Mapping):
            if unknown := match_labels(list(bounds), self.names).unknown:
                raise InputError(
                    f"bounds must name only the parameters {format_names(self.names)}; got {format_names(unknown)}."
                )
            return [bounds.get(name, (None, None)) for name in self.names]
        return (None, None) if bounds is None else bounds

    def _split_into_pairs(self, bounds: Sequence) -> list[Sequence[float | None]]:
        """List one (lower, upper) pair for each parameter."""
        has_only_scalars = all(np.ndim(item) == 0 for item in bounds)
        # With two parameters, only the container types distinguish the forms: pairs are tuples, or items of a list.
        is_tuple_of_limits = isinstance(bounds, tuple) and not all(isinstance(item, tuple) for item in bounds)
        if len(bounds) == 2 and (has_only_scalars or is_tuple_of_limits or len(self.names) != 2):
            limits = [np.array(self.align_vector(limit, "bounds"), dtype=object) for limit in bounds]
            return list(zip(*(np.broadcast_to(limit, len(self.names)) for limit in limits), strict=True))
        return list(bounds)
