"""Readers for sources with typed columns: DataFrames, and Stata and Parquet files."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatial_ge.errors import import_extra
from spatial_ge.io.headers import clean_header_cell, normalize_column_name
from spatial_ge.io.rows import SAMPLE_ROW_COUNT, describe_subheader_rows
from spatial_ge.io.sheets import RawColumns, ReadRequest, Sheet, convert_parser_errors


def open_frame(frame: pd.DataFrame, request: ReadRequest) -> Sheet:
    """Open a DataFrame. Named index levels become columns, and the index labels identify the rows."""
    request.check_row_count(len(frame))
    row_labels = frame.index.to_numpy()
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    body = frame.reset_index(levels) if levels else frame
    notes = []
    # A first row with a value in a numeric column cannot be a row of labels.
    if not body.head(1).select_dtypes("number").notna().any(axis=None):
        descriptions = describe_subheader_rows(body.head(SAMPLE_ROW_COUNT).to_numpy(object).tolist())
        notes = [
            f"{description} was left out (row {row_labels[index]})"
            for index, description in enumerate(descriptions)
            if description
        ]
        if notes:
            body, row_labels = body.iloc[len(descriptions) :], row_labels[len(descriptions) :]

    def read_columns(column_indices: Sequence[int]) -> RawColumns:
        return RawColumns(
            {index: _convert_to_array(body.iloc[:, index]) for index in column_indices}, row_labels
        )

    return Sheet([clean_header_cell(name) for name in body.columns], read_columns, notes=notes)


def _convert_to_array(column: pd.Series) -> np.ndarray:
    """Convert `column` to a NumPy array with a numeric or object dtype."""
    if column.dtype == np.float32:  # The shortest decimal representation recovers the value that was entered.
        return column.to_numpy().astype(str).astype(np.float64)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    return column.to_numpy(dtype=object)


def open_stata(content: bytes, request: ReadRequest) -> Sheet:
    """Open a Stata file. An encoded text column is read as its value labels, since codes differ between files."""

    def read_frame(columns: list[str] | None, convert_categoricals: bool) -> pd.DataFrame:
        with pd.read_stata(
            io.BytesIO(content),
            iterator=True,
            convert_dates=False,
            columns=columns,
            convert_categoricals=convert_categoricals,
        ) as reader:
            try:
                return reader.read(request.max_rows + 1)
            except StopIteration:
                return pd.DataFrame()

    notes = []
    text_columns = {normalize_column_name(name) for name in request.text_columns}
    with convert_parser_errors(request.label, "a Stata file"), warnings.catch_warnings(action="ignore"):
        frame = read_frame(None, convert_categoricals=False)
        for name in [
            name for name in frame.select_dtypes("number") if normalize_column_name(name) in text_columns
        ]:
            try:
                frame[name] = read_frame([name], convert_categoricals=True)[name]
            except ValueError:  # Two codes share a label, as counties in different states may.
                if normalize_column_name(name) == normalize_column_name(request.place_name_column or ""):
                    frame[name] = _apply_value_labels(content, frame[name])
                else:
                    notes.append(f"column {name!r} was read as its codes, since some of them share a label")
    sheet = open_frame(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), request)
    return replace(sheet, notes=[*sheet.notes, *notes])


def _apply_value_labels(content: bytes, codes: pd.Series) -> pd.Series:
    """Map `codes` through the Stata label set of the same name, or else the set that covers the most codes."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        label_sets = reader.value_labels()
    labels = label_sets.get(codes.name) or max(
        label_sets.values(), key=lambda label_set: codes.isin(list(label_set)).sum()
    )
    return codes.map(lambda code: labels.get(code, code))


def open_parquet(content: bytes, request: ReadRequest) -> Sheet:
    """Open a Parquet file. The size limits are checked against its metadata, before any column is read."""
    parquet = import_extra("pyarrow.parquet", "formats")
    with convert_parser_errors(request.label, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        header, metadata = file.schema_arrow.names, file.metadata
        # pandas stores a RangeIndex in the metadata instead of a column.
        range_indexes = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] is not None and str(index["name"]) not in header
        }
        header += [name for name, ids in range_indexes.items() if len(ids) == metadata.num_rows]
    request.check_row_count(metadata.num_rows)
    request.check_byte_count(
        sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))
    )

    def read_columns(column_indices: Sequence[int]) -> RawColumns:
        names = {index: header[index] for index in column_indices}
        with convert_parser_errors(request.label, "a Parquet file"):
            table = file.read(
                [name for name in names.values() if name not in range_indexes], use_threads=False
            )
            columns = {
                index: np.array(range_indexes[name])
                if name in range_indexes
                else _convert_to_array(table[name].to_pandas(integer_object_nulls=True))
                for index, name in names.items()
            }
        return RawColumns(columns, np.arange(1, metadata.num_rows + 1))

    return Sheet([clean_header_cell(name) for name in header], read_columns)
