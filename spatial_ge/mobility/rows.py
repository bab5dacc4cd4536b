"""Row filtering for estimation samples, with a count of the dropped rows by reason."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.estimators.results import Estimates
from spatial_ge.estimators.sample import select_sample
from spatial_ge.formatting import format_count


@dataclass(frozen=True, eq=False)
class FilteredRows:
    """An immutable estimation sample that records which rows were dropped from it.

    Attributes:
        label: The plural noun for the rows in messages, such as "movers".
        table: The remaining rows, with their original index.
        dropped: The number of dropped rows, by reason.
        notes: Warnings for the user. Rows that the estimator drops by design are counted without a warning.
    """

    label: str
    table: pd.DataFrame
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def from_complete_rows(
        cls, label: str, table: pd.DataFrame, numeric_columns: Sequence[str], id_columns: Sequence[str] = ()
    ) -> "FilteredRows":
        """Select `numeric_columns` and `id_columns` from the rows of `table` with no missing value in them."""
        try:
            sample = select_sample(table, numeric_columns, id_columns)
        except InputError as error:
            raise InputError(f"In the {label}: {error}") from None
        columns = {name: sample.table[name].array[sample.used] for name in id_columns}
        columns |= {name: sample.extract_column(name) for name in numeric_columns}
        dropped_count = int((~sample.used).sum())
        return cls(
            label,
            pd.DataFrame(columns, index=table.index[sample.used], copy=False),
            {"missing values": dropped_count} if dropped_count else {},
            tuple(f"In the {label}: {note}" for note in sample.notes),
        )

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.table[column].to_numpy()

    def compute_group_codes(self, *columns: str) -> np.ndarray:
        """Return each row's zero-based group code for the distinct combinations of `columns`."""
        return self.table.groupby(list(columns), sort=False, observed=True).ngroup().to_numpy()

    def assign_columns(self, **columns: np.ndarray) -> "FilteredRows":
        """Return a copy with `columns` added to the table."""
        return replace(self, table=self.table.assign(**columns))

    def filter_rows(self, mask: np.ndarray, reason: str, *, warn: bool = False) -> "FilteredRows":
        """Keep the rows where `mask` is true, and count the others under `reason`.

        With `warn`, the dropped rows are also reported in `notes`. Raises `InputError` if no row remains.
        """
        dropped_count = int((~mask).sum())
        if not dropped_count:
            return self
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + dropped_count}
        if dropped_count == len(self):
            raise InputError(f"None of the {self.label} can be used. Dropped: {format_drop_counts(dropped)}.")
        new_notes = (
            [f"In the {self.label}: dropped {format_count(dropped_count, 'row')} ({reason})."] if warn else []
        )
        return FilteredRows(self.label, self.table[mask], dropped, (*self.notes, *new_notes))

    def drop_singletons(self, *columns: str, reason: str = "") -> "FilteredRows":
        """Drop rows that are the only member of their group, which a fixed effect would fit exactly."""
        codes = self.compute_group_codes(*columns)
        reason = reason or f"being alone in their {' × '.join(columns)}"
        return self.filter_rows(np.bincount(codes)[codes] > 1, reason)

    def get_count_fields(self) -> dict[str, Any]:
        """Return the `rows_used`, `rows_dropped` and `dropped` fields of a `CountedEstimates`."""
        return {"rows_used": len(self), "rows_dropped": sum(self.dropped.values()), "dropped": self.dropped}


def format_drop_counts(dropped: Mapping[str, int]) -> str:
    """Format counts of dropped rows, as in "2 for missing values; 1 for a weight of zero"."""
    return "; ".join(f"{count:,} for {reason}" for reason, count in dropped.items())


def format_row_counts(label: str, used_count: int, dropped: Mapping[str, int]) -> str:
    """Format the line of a printed result that gives the numbers of used and dropped rows."""
    reasons = f" ({format_drop_counts(dropped)})" if dropped else ""
    return f"{label}: {used_count:,} used, {sum(dropped.values()):,} dropped{reasons}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountedEstimates(Estimates):
    """Estimates whose `dropped` field holds the number of dropped rows by reason."""

    dropped: Mapping[str, int] = field(default_factory=dict)
    _row_label = "Rows"

    def _format_sample_line(self) -> str:
        return format_row_counts(self._row_label, self.rows_used, self.dropped)
