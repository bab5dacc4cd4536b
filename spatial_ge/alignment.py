"""Alignment of labelled inputs with the order that a computation expects, and conversion of data frames to pandas.

pandas and narwhals are imported only when a function needs them.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spatial_ge.arguments import extract_axis_labels, is_integer
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list

if TYPE_CHECKING:
    import pandas as pd

type IndexFinder = Callable[[Sequence[Hashable], Sequence[Hashable]], np.ndarray]

MAX_SUFFIX_LABELS = 4  # Only the first labels of an axis, the educations or types, are matched as suffixes.


class LabelMatch(NamedTuple):
    """The correspondence between the labels received and the labels expected.

    Attributes:
        indices: for each expected label, the index of its first occurrence among those received, or -1.
        missing: the expected labels that were not received.
        unknown: the received labels that match no expected label.
        repeated: the received labels that match the same expected label as an earlier one.
    """

    indices: np.ndarray
    missing: list[Hashable]
    unknown: list[Hashable]
    repeated: list[Hashable]

    @property
    def is_permutation(self) -> bool:
        """Whether each expected label was received exactly once, and no other label was."""
        return not (self.missing or self.unknown or self.repeated)


def find_indices(labels: Iterable[Hashable], known: Iterable[Hashable]) -> np.ndarray:
    """Find the index in `known` of each of `labels`, or -1. Labels are compared by value, whatever their dtype."""
    lookup = {label: index for index, label in enumerate(known)}
    return np.array([lookup.get(label, -1) for label in labels], dtype=int)


def match_labels(
    labels: Sequence[Hashable], expected: Sequence[Hashable], index_finder: IndexFinder = find_indices
) -> LabelMatch:
    """Match `labels` with `expected`. The caller decides which kinds of mismatch are errors.

    `index_finder(labels, expected)` defines when two labels are equal. It has the contract of `find_indices`.
    """
    expected_indices = index_finder(labels, expected)
    is_unknown = expected_indices < 0
    matched, first_occurrences = np.unique(expected_indices, return_index=True)
    indices = np.full(len(expected), -1)
    indices[matched[matched >= 0]] = first_occurrences[matched >= 0]
    is_repeated = ~is_unknown
    is_repeated[first_occurrences] = False
    return LabelMatch(
        indices,
        missing=[expected[index] for index in np.flatnonzero(indices < 0).tolist()],
        unknown=[labels[index] for index in np.flatnonzero(is_unknown).tolist()],
        repeated=[labels[index] for index in np.flatnonzero(is_repeated).tolist()],
    )


def _find_axis_order(labels: Sequence[Hashable], expected: Sequence[str], argument: str) -> np.ndarray:
    """Find the indices that put `labels` in the order of `expected`, reading them as ids or as 0, 1, 2, ...

    A label such as "wage_low" or "gamma_high" stands for the education or type in its suffix.
    """
    from spatial_ge.io.ids import match_ids

    suffixes = expected[:MAX_SUFFIX_LABELS]
    ids = [
        next((suffix for suffix in suffixes if str(label).endswith(f"_{suffix}")), label) for label in labels
    ]
    matches = [match_labels(ids, expected, match_ids)]
    if all(map(is_integer, labels)):
        matches.append(match_labels(labels, range(len(expected))))
    orders = {tuple(match.indices) for match in matches if match.is_permutation}
    if len(orders) == 1:
        return np.array(orders.pop())
    problem = (
        "are ambiguous: they are valid both as ids and as integer indices"
        if orders
        else f"must contain each of {format_list(map(repr, expected))} exactly once"
    )
    raise InputError(
        f"The labels of {argument} {problem}; got {format_list(map(repr, labels))}. "
        "Pass an unlabelled array to match by position."
    )


def align_to_labels[T](
    values: T, argument: str, axes: Sequence[Sequence[str]]
) -> T | np.ndarray | list[object]:
    """Reorder a Series, DataFrame or DataArray, or a list of them, to the labels in `axes`.

    As in broadcasting, the trailing axes are matched. Values without labels are returned unchanged. `argument` is
    the parameter's name in error messages.
    """
    if isinstance(values, list | tuple) and any(map(extract_axis_labels, values)):
        return [align_to_labels(row, argument, axes) for row in values]
    label_pairs = list(zip(extract_axis_labels(values)[::-1], axes[::-1], strict=False))
    if not label_pairs:
        return values
    array = np.asarray(values)
    for axis, (labels, expected) in enumerate(label_pairs, start=1):
        if labels is not None and labels != [0]:  # An axis with the single default label is broadcast.
            array = array.take(_find_axis_order(labels, expected, argument), -axis)
    return array


def _convert_dictionary_columns(table: "pd.DataFrame") -> "pd.DataFrame":
    """Convert the Arrow dictionary columns of `table` to pandas categoricals, in a copy if there are any."""
    import pandas as pd

    for index, dtype in enumerate(table.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            import pyarrow

            if pyarrow.types.is_dictionary(dtype.pyarrow_dtype):
                categorical = pyarrow.array(table.iloc[:, index].array).to_pandas().array
                table = table.copy(deep=False)
                table.isetitem(index, categorical)
    return table


def convert_to_pandas(table: object, argument: str = "table") -> "pd.DataFrame":
    """Convert any data frame that narwhals supports to pandas, collecting it first if it is lazy.

    Categorical columns of any library get the pandas dtype `category`, and a pandas DataFrame is otherwise returned
    unchanged. `argument` is the parameter's name in error messages.
    """
    import pandas as pd

    if isinstance(table, pd.DataFrame):
        return _convert_dictionary_columns(table)

    import narwhals

    frame: object = narwhals.from_native(table, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            f"{argument} must be a data frame, such as a pandas or polars DataFrame or a pyarrow Table; "
            f"got {type(table).__name__}."
        )
    return frame.to_pandas()
