"""The roles of a table's columns in a regression: outcome, regressors, fixed effects, clusters and weights."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import TypedDict

import numpy as np
import pandas as pd

from spatial_ge.alignment import find_indices
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import Errors, Inference, SmallSample
from spatial_ge.estimators.fixed_effects import interact_factors
from spatial_ge.estimators.results import describe_options
from spatial_ge.estimators.sample import (
    CONSTANT,
    Sample,
    convert_to_names,
    require_columns,
    require_distinct_names,
    select_sample,
)
from spatial_ge.estimators.terms import Terms, is_categorical
from spatial_ge.formatting import format_names

Ids = str | Iterable[str | Sequence[str]] | None


class Factor(tuple):
    """The names of one or more id columns. Each combination of their values is one level of the factor."""

    def __str__(self) -> str:
        return " × ".join(map(str, self))

    @property
    def key(self) -> Hashable:
        """The factor's key in `fixed_effects`: the column's name, or the tuple of names."""
        return tuple(self) if len(self) > 1 else self[0]

    def encode_rows(self, sample: Sample) -> np.ndarray:
        """Compute each sample row's level, as an integer code in order of first appearance."""
        return interact_factors([pd.factorize(sample.table[name][sample.used])[0] for name in self])

    def get_level_labels(self, sample: Sample, codes: np.ndarray) -> pd.Index:
        """Return the ids of each level, given the `codes` from `encode_rows`."""
        first_rows = np.flatnonzero(sample.used)[np.diff(np.maximum.accumulate(codes), prepend=-1) > 0]
        ids = [pd.Index(sample.table[name].iloc[first_rows]) for name in self]
        return pd.MultiIndex.from_arrays(ids) if len(ids) > 1 else ids[0]

    def match_levels(self, known_levels: pd.Index, sample: Sample) -> np.ndarray:
        """Find each sample row's index in `known_levels`, the levels of another table, or -1."""
        codes = self.encode_rows(sample)
        return find_indices(self.get_level_labels(sample, codes), known_levels)[codes]


def _parse_factors(table: pd.DataFrame, ids: Ids, argument: str) -> list[Factor]:
    """Convert the value of `absorb` or `cluster` to factors. A nested tuple or list is an interaction of columns."""
    factors = []
    for item in convert_to_names(ids):  # type: ignore[arg-type]
        is_interaction = isinstance(item, list) or (
            isinstance(item, tuple) and item not in list(table.columns)
        )
        factors.append(Factor(item if is_interaction else [item]))
        if not factors[-1]:
            raise InputError(f"Each item of {argument} must name at least one column; got {item!r}.")
        require_columns(table, factors[-1])
    return factors


class SampleFields(TypedDict):
    """The fields of a regression's result that depend on its specification and sample."""

    title: str
    rows_used: int
    rows_dropped: int
    missing: pd.Index
    fitted: pd.Series


class Specification:
    """A regression's validated columns and its estimation sample.

    Attributes:
        sample: the rows to fit. PPML replaces it after it drops separated rows.
        missing: the index labels of the rows with a missing value or a zero weight.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        outcome: str,
        regressors: Sequence[str],
        absorb: Ids,
        cluster: Ids,
        weights: str | None,
        offset: str | None = None,
    ) -> None:
        require_columns(table, [outcome, *regressors])
        self.outcome, self.weights, self.offset = outcome, weights, offset
        self.absorb = _parse_factors(table, absorb, "absorb")
        self.cluster = _parse_factors(table, cluster, "cluster")
        require_distinct_names([outcome, *([] if self.absorb else [CONSTANT]), *regressors])
        require_distinct_names([factor.key for factor in self.absorb])
        categorical_columns = [name for name in regressors if is_categorical(table[name])]
        numeric_columns = [outcome, *(name for name in regressors if name not in categorical_columns)]
        numeric_columns += [] if offset is None else [offset]
        id_columns = [*categorical_columns, *chain(*self.absorb, *self.cluster)]
        self.sample = select_sample(table, numeric_columns, id_columns, weights)
        self.missing = table.index[~self.sample.used]

    def extract_vectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Extract the outcome, the weights (1 by default) and the offset (0 by default) in the sample's rows."""
        outcome = self.sample.extract_column(self.outcome)
        weights = np.ones(len(outcome)) if self.weights is None else self.sample.extract_column(self.weights)
        offset = np.zeros(len(outcome)) if self.offset is None else self.sample.extract_column(self.offset)
        return outcome, weights, offset

    def build_terms(self, columns: Sequence[str]) -> Terms:
        """Expand `columns` to terms, with a constant unless fixed effects are absorbed."""
        return Terms(self.sample, columns, has_constant=not self.absorb)

    def encode_absorbed_factors(self) -> list[np.ndarray]:
        """Compute the integer codes of each factor in `absorb`."""
        return [factor.encode_rows(self.sample) for factor in self.absorb]

    def build_inference(self, errors: Errors, small_sample: SmallSample) -> Inference:
        """Combine the options for standard errors with the codes of each factor in `cluster`."""
        clusters = [factor.encode_rows(self.sample) for factor in self.cluster]
        return Inference(errors, clusters, small_sample, self.cluster)

    def describe_collinear_terms(self, names: Sequence[Hashable]) -> list[str]:
        """Write a note that the terms `names` were dropped, if there are any."""
        others = "the fixed effects or earlier columns" if self.absorb else "earlier columns"
        return [f"Dropped as collinear with {others}: {format_names(names)}."] if names else []

    def build_result_fields(self, method: str, fitted: np.ndarray) -> SampleFields:
        """Build the title, the row counts and the labelled `fitted` values of a regression by `method`."""
        return {
            "title": f"{method} of {self.outcome}{describe_options(self.absorb, self.weights)}",
            "rows_used": len(fitted),
            "rows_dropped": len(self.sample.table) - len(fitted),
            "missing": self.missing,
            "fitted": pd.Series(fitted, self.sample.table.index[self.sample.used], name="fitted"),
        }
