"""Replacement of a dataset's numeric columns by those of another table, matched by id."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import ID_COLUMNS, POPULATIONS, SCHEMAS
from spatial_ge.data.imputation import NOTE_PREFIXES, OUTPUT_COLUMNS
from spatial_ge.data.normalization import convert_rates_to_shares, drop_empty_optional_columns
from spatial_ge.data.options import DatasetSettings, ReplaceOptions
from spatial_ge.data.scanning import scan_dataset_table
from spatial_ge.data.us import metadata as us_metadata
from spatial_ge.data.validation import PlaceTable, validate_places
from spatial_ge.formatting import format_count, format_list
from spatial_ge.io.disk import compute_checksum
from spatial_ge.io.headers import normalize_column_name
from spatial_ge.io.ids import match_ids
from spatial_ge.io.reader import COMPOSITE_ID_HINT, describe_unused_options
from spatial_ge.io.tables import Table

_PARTIAL_REPLACEMENT_PREFIX = "Except where replaced: "


class Replacement:
    """A table whose numeric columns replace those of the neighborhoods or the markets.

    Attributes:
        table: The replacement table, which receives the errors and notes.
        checksums: Maps a label for the table to its SHA-256 checksum.
    """

    def __init__(self, name: str, options: ReplaceOptions, settings: DatasetSettings) -> None:
        """Read the table that `options` has for `name`, which is "neighborhoods" or "markets"."""
        self._name, self._id_column = name, ID_COLUMNS[name]
        self._options, self._settings = options, settings
        source, schema = getattr(options, name), SCHEMAS[name]
        label = f"the table that replaces {name}"
        table = scan_dataset_table(
            name, source, options, label, text=[self._id_column], optional=schema.numbers
        )
        table.notes += describe_unused_options(options, [table])
        text_names = set(map(normalize_column_name, schema.text))
        table.extra_columns = table.extra_columns[
            [column for column in table.extra_columns if normalize_column_name(column) not in text_names]
        ]
        self.table = table
        if isinstance(source, Path):
            self.checksums = (
                {} if table.errors else {f"{source.name} (replaces {name})": compute_checksum(source)}
            )
        else:
            text = table.frame.join(table.extra_columns).to_csv(index=False, lineterminator="\n")
            self.checksums = {label: hashlib.sha256(text.encode()).hexdigest()}

    @property
    def columns(self) -> list[str]:
        """The standard columns that the table replaces."""
        return [column for column in self.table.frame if column != self._id_column]

    def apply_to(self, target: Table) -> dict[str, bool]:
        """Validate the replacement and copy its values into `target`.

        Returns:
            For each replaced standard column, whether it was replaced in every row. The mapping is empty, and
            `target` is unchanged, if the replacement has errors.
        """
        table, id_column = self.table, self._id_column
        if table.errors or id_column not in target.frame or not self._align_ids(target.frame[id_column]):
            return {}
        drop_empty_optional_columns(self._name, table)
        convert_rates_to_shares(table, self._options.rates_in_percent)
        validate_places(PlaceTable(self._name, table, self._settings.drop_unusable))
        source_rows = match_ids(target.frame[id_column], table.frame[id_column])
        is_matched = source_rows >= 0
        self._validate_columns(covers_all_rows=bool(is_matched.all()))
        if table.errors:
            return {}

        added_columns = [column for column in table.extra_columns if column not in target.extra_columns]
        target.extra_columns = target.extra_columns.reindex(target.frame.index)
        for destination, source in (
            (target.frame, table.frame[self.columns]),
            (target.extra_columns, table.extra_columns),
        ):
            for column, values in source.items():
                previous_values = destination.get(column, np.nan)
                destination[column] = np.where(is_matched, values.to_numpy()[source_rows], previous_values)
        target.headers = {column: column for column in self.columns} | target.headers
        self._add_summary_notes(added_columns, is_matched)
        return dict.fromkeys(self.columns, bool(is_matched.all()))

    def _align_ids(self, dataset_ids: pd.Series) -> bool:
        """Drop the rows whose id is not in `dataset_ids`, respell the others, and return whether any remain."""
        table, id_column = self.table, self._id_column
        table.drop_empty_rows()
        table.pad_ids(id_column, dataset_ids)
        ids = table.frame[id_column]
        has_county_ids = id_column == "neighborhood" and us_metadata.is_county_dataset(self._settings.name)
        indices = (us_metadata.match_counties if has_county_ids else match_ids)(ids, dataset_ids)
        if not (indices >= 0).any():
            example = f"The dataset's ids look like {dataset_ids.iloc[0]!r}." if len(dataset_ids) else ""
            message = f"no id is one of the dataset's {self._name}"
            table.add_error(message, f"{example} {COMPOSITE_ID_HINT}", table.headers[id_column])
            return False
        table.frame[id_column] = ids.mask(indices >= 0, dataset_ids.to_numpy()[indices])
        if (is_unknown := (indices < 0) & ids.notna().to_numpy()).any():
            table.add_note(
                f"rows whose id is not in the dataset were left out ({format_list(ids[is_unknown])})"
            )
            table.filter_rows(~is_unknown)
        return True

    def _validate_columns(self, covers_all_rows: bool) -> None:
        """Require at least one numeric column, and reject a partial replacement of imputed parents."""
        if not self.columns and not len(self.table.extra_columns.columns):
            hint = f"Use the dataset's column names: {', '.join(SCHEMAS[self._name].numbers)}."
            self.table.add_error("it has no numeric column", hint)
        # The calibration imputes the parents again from phi, which would overwrite a partial replacement.
        is_replaced = [column in self.columns for column in POPULATIONS]
        if (
            "parents" in self._settings.imputed
            and any(is_replaced)
            and not (covers_all_rows and all(is_replaced))
        ):
            self.table.add_error(
                "the dataset's parents are imputed, so they cannot be replaced in part",
                f"Provide {format_list(POPULATIONS)} for every neighborhood.",
            )

    def _add_summary_notes(self, added_columns: list[str], is_matched: np.ndarray) -> None:
        """Add notes that list the replaced, added and ignored columns."""
        table = self.table
        row_count = format_count(len(is_matched), self._id_column)
        extent = f"all {row_count}" if is_matched.all() else f"{is_matched.sum():,} of {row_count}"
        if replaced := [
            *self.columns,
            *(column for column in table.extra_columns if column not in added_columns),
        ]:
            table.add_note(f"it replaces {format_list(map(repr, replaced), 20)} in {extent}")
        if added_columns:
            table.add_note(f"it adds {format_list(map(repr, added_columns))} in {extent}")
        if ignored := [column for column in table.unused_columns if column not in table.extra_columns]:
            table.add_note(
                f"it replaces numbers only, and nothing was taken from {format_list(map(repr, ignored))}"
            )


def update_notes(notes: Iterable[str], replaced_columns: Mapping[str, bool], made_up: bool) -> list[str]:
    """Update a dataset's existing `notes` after a replacement.

    A note is removed if all its columns were replaced in every row, and qualified if they were replaced in part.
    `replaced_columns` maps each replaced column to whether it was replaced in every row.
    """
    columns_by_prefix = us_metadata.COLUMNS_BY_NOTE_PREFIX | {
        NOTE_PREFIXES[imputation]: columns for imputation, columns in OUTPUT_COLUMNS.items()
    }
    fully_replaced_columns = [column for column, is_complete in replaced_columns.items() if is_complete]
    updated_notes = []
    for note in notes:
        text = note.removeprefix(_PARTIAL_REPLACEMENT_PREFIX)
        columns = next(
            (columns for prefix, columns in columns_by_prefix.items() if text.startswith(prefix)), ()
        )
        if columns and set(columns) <= set(fully_replaced_columns):
            continue
        is_overview = text.startswith(us_metadata.OVERVIEW_NOTE_PREFIX)
        if is_overview:
            text = us_metadata.remove_resolved_limitations(text, fully_replaced_columns)
        covers_all_columns = is_overview or (made_up and "made up" in text)
        is_affected = set(columns) & set(replaced_columns) or (replaced_columns and covers_all_columns)
        updated_notes.append(_PARTIAL_REPLACEMENT_PREFIX + text if is_affected else note)
    return updated_notes
