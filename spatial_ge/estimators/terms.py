"""Expansion of a table's columns into the terms of a design matrix, with dummies for categorical columns."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from spatial_ge.alignment import convert_to_pandas, find_indices
from spatial_ge.errors import InputError
from spatial_ge.estimators.sample import CONSTANT, Sample, flag_missing_ids
from spatial_ge.formatting import format_names

MAX_CATEGORIES = 2000  # The dummies are stored as a dense matrix.


def is_categorical(column: pd.Series) -> bool:
    """Return whether `column` has a categorical dtype."""
    return isinstance(column.dtype, pd.CategoricalDtype)


class Terms:
    """The regressors that `columns` expand to. A categorical column has a dummy for each category after the first.

    Attributes:
        names: the name of each term: the constant, a column's name, or `column[category]`.
        categories: for each categorical column, the categories that occur in the sample.
    """

    def __init__(self, sample: Sample, columns: Sequence[str], has_constant: bool = False) -> None:
        self.columns, self.has_constant = list(columns), has_constant
        self.names: list[str] = [CONSTANT] if has_constant else []
        self.categories: dict[str, list[Hashable]] = {}
        for name in columns:
            if not is_categorical(column := sample.table[name]):
                self.names.append(name)
                continue
            observed = column[sample.used & ~flag_missing_ids(column)].cat.remove_unused_categories()
            categories = self.categories[name] = observed.cat.categories.tolist()
            if len(categories) > MAX_CATEGORIES:
                raise InputError(
                    f"Column {name!r} can have at most {MAX_CATEGORIES:,} categories as a regressor; "
                    f"got {len(categories):,}. Pass it in absorb, or convert it to numbers."
                )
            self.names += [f"{name}[{categories[code]}]" for code in self._get_dummy_codes(name)]

    def _get_dummy_codes(self, name: str) -> range:
        """Return the codes of the categories of column `name` that have a dummy.

        A single category keeps its dummy, so that the column is reported as collinear rather than omitted silently.
        """
        count = len(self.categories[name])
        return range(1, count) if count > 1 else range(count)

    def encode_categories(self, sample: Sample, name: str) -> np.ndarray:
        """Find each sample row's index in `categories[name]`, or -1 if its value is missing or not among them."""
        codes, labels = pd.factorize(sample.table[name])
        return np.append(find_indices(labels, self.categories[name]), -1)[codes[sample.used]]

    def build_matrix(self, sample: Sample) -> np.ndarray:
        """Build the design matrix (rows, terms) in column-major order. An unknown category has NaN dummies."""
        matrix = np.ones((int(sample.used.sum()), len(self.names)), order="F")
        offset = int(self.has_constant)
        for name in self.columns:
            if name in self.categories:
                codes = self.encode_categories(sample, name)[:, None]
                block = np.where(codes < 0, np.nan, codes == np.array(self._get_dummy_codes(name)))
            else:
                block = sample.extract_column(name)[:, None]
            matrix[:, offset : offset + block.shape[1]] = block
            offset += block.shape[1]
        return matrix

    def describe_singletons(self, sample: Sample) -> list[str]:
        """Write a note for each column that has a category with a single row.

        That row's dummy fits it exactly, so a robust standard error omits its variance.
        """
        notes = []
        for name, categories in self.categories.items():
            counts = np.bincount(self.encode_categories(sample, name), minlength=len(categories))
            if singletons := [
                category for category, count in zip(categories, counts, strict=True) if count == 1
            ]:
                suffix = " and others" if len(singletons) > 5 else ""
                notes.append(
                    f"Column {name!r} has one row only for {format_names(singletons[:5])}{suffix}, "
                    "so the standard error of a comparison with such a category is too small."
                )
        return notes


def append_dummies(table: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Append the dummies of the categorical `columns` to a copy of `table`.

    Returns that table, and `columns` with each categorical one replaced by the names of its dummies.
    """
    table = convert_to_pandas(table)
    full_sample, names = Sample(table, np.ones(len(table), dtype=bool)), []
    for name in columns:
        if list(table.columns).count(name) != 1 or not is_categorical(table[name]):
            names.append(name)
            continue
        terms = Terms(full_sample, [name])
        dummies = pd.DataFrame(terms.build_matrix(full_sample), table.index, terms.names)
        table = pd.concat([table, dummies], axis=1)
        names += list(dummies.columns) or [name]
    return table, names
