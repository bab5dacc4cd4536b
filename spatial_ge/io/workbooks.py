"""Reader for Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Mapping, Sequence

from spatial_ge.errors import InputError, import_extra
from spatial_ge.formatting import format_list
from spatial_ge.io.headers import HeaderMatch, clean_header_cell, find_header
from spatial_ge.io.rows import Row, collect_columns
from spatial_ge.io.sheets import MAX_TITLE_ROWS, RawColumns, ReadRequest, Sheet, convert_parser_errors
from spatial_ge.io.tables import OptionHint

_PERCENT_FORMAT = re.compile(rb'<xf [^>]*numFmtId="(?:9|10)"|formatCode="[^"]*%|value-type="percentage"')


def open_workbook(content: bytes, request: ReadRequest) -> Sheet:
    """Open the worksheet `request.sheet`, or else the one whose header matches `request` best."""
    calamine = import_extra("python_calamine", "formats")
    has_percent_format = False
    with convert_parser_errors(request.label, "a workbook"):
        if content.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            _validate_archive(archive, request)
            has_percent_format = _has_percent_format(archive)
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def read_rows(sheet_name: str, max_rows: int | None = None) -> list[Row]:
        with convert_parser_errors(request.label, "a workbook"):
            worksheet = workbook.get_sheet_by_name(sheet_name, load_merged_cells=False)
            return worksheet.to_python(skip_empty_area=False, nrows=max_rows)

    sheet_names = [name for name in workbook.sheet_names if request.sheet in (None, name)]
    if not sheet_names:
        available_names = format_list(map(repr, workbook.sheet_names))
        raise InputError(f"{request.label} has no sheet {request.sheet!r}, only {available_names}.")
    samples = {name: read_rows(name, MAX_TITLE_ROWS) for name in sheet_names}
    matches = {name: find_header(sample, request.column_names) for name, sample in samples.items() if sample}
    sheet_name = _select_worksheet(matches, request)
    header_index = matches[sheet_name].row_index

    def read_columns(column_indices: Sequence[int]) -> RawColumns:
        rows = read_rows(sheet_name)
        body = (range(header_index + 2, len(rows) + 1), rows[header_index + 1 :])
        return collect_columns([body], rows[header_index], column_indices, request, object)

    return Sheet(
        [clean_header_cell(cell) for cell in samples[sheet_name][header_index]],
        read_columns,
        notes=[f"the sheet {sheet_name!r} was read"] if len(matches) > 1 else [],
        is_workbook=True,
        has_percent_format=has_percent_format,
    )


def _select_worksheet(matches: Mapping[str, HeaderMatch], request: ReadRequest) -> str:
    """Return the name of the worksheet with the most requested columns, or the largest if none is requested."""
    if not matches:
        raise InputError(f"{request.label} is empty.")
    if not request.column_names:
        return max(matches, key=lambda name: matches[name].consistent_cell_count)
    max_count = max(match.match_count for match in matches.values())
    best_names = [name for name, match in matches.items() if match.match_count == max_count]
    if max_count and len(best_names) > 1:
        raise InputError(
            OptionHint(
                f"{request.label}: the sheets {' and '.join(map(repr, best_names))} have the same columns. "
                f'Keep one, or set sheet = "{best_names[0]}".'
            )
        )
    return best_names[0]


def _validate_archive(archive: zipfile.ZipFile, request: ReadRequest) -> None:
    """Raise InputError if `archive` exceeds the size limit when extracted, or is not a workbook."""
    request.check_byte_count(sum(member.file_size for member in archive.infolist()))
    if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError(f"{request.label} is a zip archive. Extract the table from it first.")


def _has_percent_format(archive: zipfile.ZipFile) -> bool:
    """Return whether the workbook defines a percentage format. python-calamine does not expose cell formats."""
    members = [name for name in ("xl/styles.xml", "content.xml") if name in archive.namelist()]
    return any(_PERCENT_FORMAT.search(archive.read(name)) for name in members)
