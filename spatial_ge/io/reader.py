"""Entry points for reading a table from a file or a DataFrame."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list
from spatial_ge.io.extra_columns import read_extra_columns
from spatial_ge.io.formats import open_file
from spatial_ge.io.frames import open_frame
from spatial_ge.io.headers import list_unused_columns, locate_columns
from spatial_ge.io.id_columns import join_composite_id, parse_text_column, validate_id_column
from spatial_ge.io.missing_values import MissingOption
from spatial_ge.io.numbers import parse_numeric_columns
from spatial_ge.io.settings import TableFile, TableOptions
from spatial_ge.io.sheets import MAX_ROWS, ReadRequest, Sheet
from spatial_ge.io.tables import OptionHint, Source, Table, raise_table_errors
from spatial_ge.io.totals import drop_total_rows

COMPOSITE_ID_HINT = OptionHint(
    "For an id that is split over several columns, give the list of their names under columns."
)


def read_column_names(
    source: Source, *, expected: Iterable[str] = (), options: TableOptions | None = None
) -> list[str]:
    """Return the non-empty column names of `source`. The `expected` names distinguish the header from titles."""
    options = options or (source if isinstance(source, TableOptions) else TableOptions())
    request = ReadRequest(_get_label(source), list(expected), encoding=options.encoding, sheet=options.sheet)
    return [name for name in _open_source(source, request).header if name]


def read_table(
    source: Source,
    option_syntax: str,
    *,
    text: Collection[str] = (),
    numbers: Collection[str] = (),
    optional: Collection[str] = (),
    label: str | None = None,
    allows_missing: bool = True,
) -> Table:
    """Read a table as `scan_table` does, validate its ids, and raise InputError if it has any errors.

    If `source` is a `TableFile`, its options are applied. `option_syntax` is a sentence that explains how the
    caller accepts such options; it is appended to each error or note that recommends one.
    """
    options = {}
    if isinstance(source, TableFile):
        names = [*text, *numbers, *optional]
        if unknown_names := [name for name in source.columns if name not in names]:
            raise InputError(
                f"{source.file}: each key of columns, on the left, must be one of {format_list(names, 20)}; "
                f"got {unknown_names[0]!r}."
            )
        options = {"rename": source.columns, **source.to_keywords()}
    try:
        table = scan_table(
            source,
            text=text,
            numbers=numbers,
            optional=optional,
            label=label,
            allows_missing=allows_missing,
            **options,
        )
        for name in dict.fromkeys(text):
            if name in table.frame:
                validate_id_column(table, name)
        raise_table_errors(table.errors)
    except InputError as error:
        raise InputError(append_option_syntax(str(error), option_syntax)) from None
    if isinstance(source, TableFile):
        table.notes += describe_unused_options(source, [table])
    table.notes = [append_option_syntax(note, option_syntax) for note in table.notes]
    return table


def append_option_syntax(message: str, option_syntax: str) -> str:
    """Append `option_syntax` to `message` if it is an `OptionHint`."""
    return f"{message} {option_syntax}" if isinstance(message, OptionHint) else message


def describe_unused_options(options: TableOptions, tables: Sequence[Table]) -> list[str]:
    """Return a note for each of `options` that applies to none of `tables`, unless a table has errors."""
    if any(table.errors for table in tables):
        return []
    notes = []
    if options.sheet is not None and not any(table.is_workbook for table in tables):
        notes.append(f"sheet has no effect: {tables[0].name} is no workbook.")
    names = {
        name for table in tables for name in [*table.headers, *table.headers.values(), *table.unused_columns]
    }
    names_with_codes = options.missing if isinstance(options.missing, dict) else ()
    if unknown_names := format_list(repr(name) for name in names_with_codes if name not in names):
        notes.append(f"missing has no effect for {unknown_names}: {tables[0].name} has no such column.")
    return notes


def scan_table(
    source: Source,
    *,
    text: Iterable[str] = (),
    numbers: Iterable[str] = (),
    optional: Iterable[str] = (),
    rename: Mapping[str, str | list[str]] | None = None,
    label: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: MissingOption = None,
    max_rows: int = MAX_ROWS,
    reference_table: Table | None = None,
    include_extra_columns: bool = False,
    reserved_columns: Collection[str] = (),
    allows_missing: bool = True,
) -> Table:
    """Read a table, and collect its validation errors in `Table.errors` instead of raising them.

    Args:
        source: A DataFrame or the path of a file.
        text: The text columns. The first is the id, by which total rows are detected.
        numbers: The numeric columns.
        optional: The columns that may be absent. Those that are not in `text` are numeric.
        rename: Maps a canonical name to its name in the source, or to the names of the parts of a composite id.
        label: The name of the table in messages. The default is its path.
        decimal: The decimal mark, if the cells do not determine it.
        encoding: The encoding of a text file that is not Unicode.
        sheet: The name of the worksheet.
        missing: The missing-value codes, for all columns or by column. By default they are inferred.
        max_rows: The maximum number of data rows.
        reference_table: A table of the same dataset. Its decimal mark is the default if it has the same separator.
        include_extra_columns: Whether to read the other numeric columns, and the other keys of `rename`, into
            `Table.extra_columns`.
        reserved_columns: Columns that the caller validates. No codes are inferred in them, and `rename` cannot
            give their names to extra columns.
        allows_missing: False if the caller rejects missing values, so that no hint suggests an empty cell.

    Raises:
        InputError: The source cannot be opened, or exceeds a size limit.
    """
    text, numbers, optional = list(dict.fromkeys(text)), list(numbers), list(optional)
    label, rename = _get_label(source, label), rename or {}
    renamed_extras = [
        name
        for name in rename
        if include_extra_columns and name not in [*text, *numbers, *optional, *reserved_columns]
    ]
    source_names, id_parts = _map_column_names(text, [*numbers, *optional, *renamed_extras], rename, label)
    text_columns = [part for name in text for part in id_parts.get(name, [name])]
    request = ReadRequest(
        label,
        column_names=list(source_names.values()),
        text_columns=[source_names[name] for name in text_columns],
        encoding=encoding,
        max_rows=max_rows,
        place_name_column=source_names.get("name"),
        sheet=sheet,
    )
    open_sheet = _open_source(source, request)
    table = Table(
        label,
        separator=open_sheet.separator,
        is_workbook=open_sheet.is_workbook,
        allows_missing=allows_missing,
    )
    id_column = text[0] if text else None
    column_indices = _resolve_columns(table, open_sheet.header, source_names, optional, rename, id_column)

    body = open_sheet.read_columns(sorted(set(column_indices.values())))
    table.row_labels = body.row_numbers
    table.errors += body.errors
    for note in [*open_sheet.notes, *body.notes]:
        table.add_note(note)
    if not len(table.row_labels) and not table.errors:
        table.add_error("it has a header and no rows", "Add the data.")

    if reference_table is not None and reference_table.separator == open_sheet.separator:
        decimal = decimal or reference_table.decimal
    raw_columns = {name: body.columns[index] for name, index in column_indices.items()}
    strings = {
        name: parse_text_column(raw_columns.pop(name), table, name, is_primary_id=name == text_columns[0])
        for name in text_columns
        if name in raw_columns
    }
    values = parse_numeric_columns(raw_columns, table, decimal, missing, literal_columns=reserved_columns)
    table.frame = pd.DataFrame(strings | values, index=pd.RangeIndex(len(table.row_labels)))
    if open_sheet.has_percent_format:
        table.percentage_columns |= {name for name in values if not (np.abs(values[name]) > 1).any()}

    if include_extra_columns and not table.errors:
        excluded_names = [*source_names, *id_parts, *table.headers.values()]
        extra_columns = read_extra_columns(
            open_sheet, table, excluded_names, table.decimal or decimal, missing
        )
        table.extra_columns = extra_columns.assign(**{name: table.frame.pop(name) for name in renamed_extras})
    if not table.reported_columns.intersection(text_columns):
        for name, part_names in id_parts.items():
            join_composite_id(table, name, part_names)
        if id_column is not None and id_column in table.frame and not body.errors:
            drop_total_rows(table, open_sheet, id_column, [name for name in values if name in table.frame])
    return table


def _map_column_names(
    text: list[str], numbers: list[str], rename: Mapping[str, str | list[str]], label: str
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Return the source's name for each column to read, and the canonical names of each composite id's parts."""
    source_names, id_parts = {}, {}
    for name in [*text, *numbers]:
        if isinstance(source_name := rename.get(name, name), str):
            source_names[name] = source_name
        elif name in text:
            id_parts[name] = [f"{name}, part {index}" for index in range(len(source_name))]
            source_names |= dict(zip(id_parts[name], source_name, strict=True))
        else:
            raise InputError(
                f"{label}: only an id can be joined from several columns; "
                f"got {source_name!r} for the numeric column {name!r}."
            )
    return source_names, id_parts


def _resolve_columns(
    table: Table,
    header: Sequence[str],
    source_names: Mapping[str, str],
    optional: Collection[str],
    renamed: Collection[str],
    id_column: str | None,
) -> dict[str, int]:
    """Return the index in `header` of each column in `source_names`, and record the lookup errors in `table`.

    An `optional` column is required if it is also `renamed`.
    """
    indices, errors = locate_columns(header, source_names, set(optional) - set(renamed), table.label)
    table.headers = {name: header[index] for name, index in indices.items()}
    table.unused_columns, table.reported_columns = list_unused_columns(header, indices), set(errors)
    if errors and not indices and len(source_names) > 1:
        required = ", ".join(
            source_name for name, source_name in source_names.items() if name not in optional
        )
        hint = f"Its header seems to be: {', '.join(header)[:200]!r}. Rename them, or give their names under columns."
        table.add_error(f"it has none of the columns {required}", OptionHint(hint))
    else:
        table.errors += errors.values()
    id_like_names = [name for name in header if "id" in name.lower() or "code" in name.lower()]
    if id_column in errors and len(id_like_names) > 1:
        table.errors[0] = replace(
            table.errors[0], hint=OptionHint(f"{table.errors[0].hint} {COMPOSITE_ID_HINT}")
        )
    return indices


def _get_label(source: Source, label: str | None = None) -> str:
    """Return the name of `source` in messages: `label` if it is given, and otherwise the path."""
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(f"A table must be a DataFrame or the path of a file; got {type(source).__name__}.")
    return label or ("the table" if isinstance(source, pd.DataFrame) else os.fspath(source))


def _open_source(source: Source, request: ReadRequest) -> Sheet:
    """Open a DataFrame or a file, and raise InputError if it has no header."""
    sheet = open_frame(source, request) if isinstance(source, pd.DataFrame) else open_file(source, request)
    if not any(sheet.header):
        raise InputError(f"{request.label} is empty.")
    return sheet
