"""Decompression of a table's file, and dispatch to the reader for its format.

The format is identified by its signature and not by its suffix, because downloads are often misnamed: web exports
save delimited text as .xls, and browsers decompress .gz files without renaming them.
"""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.io.delimited import open_delimited
from spatial_ge.io.disk import PathLike, require_readable_file
from spatial_ge.io.frames import open_parquet, open_stata
from spatial_ge.io.sheets import MAX_TITLE_ROWS, ReadRequest, Sheet
from spatial_ge.io.workbooks import open_workbook

MAX_LINE_BYTES = 2**20
TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".tab",
    ".xlsx",
    ".xlsm",
    ".xlsb",
    ".xls",
    ".ods",
    ".dta",
    ".parquet",
    ".pq",
)

_SIGNATURE_LENGTH = 16
_DECOMPRESSORS: dict[bytes, Callable[[Path], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.GzipFile,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}
_BINARY_READERS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": open_workbook,
    rb"PAR1(?![0-9A-Za-z]*\Z)": open_parquet,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": open_stata,
}


def open_file(source: PathLike, request: ReadRequest) -> Sheet:
    """Open a delimited text, workbook, Stata or Parquet file, optionally compressed with gzip, bzip2 or xz."""
    path = require_readable_file(source)
    request.check_byte_count(path.stat().st_size)
    with path.open("rb") as file:
        decompressor = _match_signature(file, _DECOMPRESSORS)
    try:
        with decompressor(path) if decompressor else path.open("rb") as stream:
            binary_reader = _match_signature(stream, _BINARY_READERS)
            _check_size_limits(stream, request, is_text=binary_reader is None)
            stream.seek(0)
            content = stream.read()
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{request.label} is damaged or truncated ({error}). Copy it again.") from None
    return (binary_reader or open_delimited)(content, request)


def _match_signature[Handler](stream: io.BufferedIOBase, handlers: dict[bytes, Handler]) -> Handler | None:
    """Return the handler whose pattern matches the first bytes of `stream`, or None, and rewind `stream`."""
    signature = stream.read(_SIGNATURE_LENGTH)
    stream.seek(0)
    return next((handler for pattern, handler in handlers.items() if re.match(pattern, signature)), None)


def _check_size_limits(stream: io.BufferedIOBase, request: ReadRequest, is_text: bool) -> None:
    """Scan `stream` in constant memory, and raise InputError if it exceeds the byte, row or line limit."""
    byte_count = line_break_count = nonempty_line_count = 0
    while block := stream.read(MAX_LINE_BYTES):
        byte_count += len(block)
        request.check_byte_count(byte_count)
        if not is_text:
            continue
        characters = np.frombuffer(block.replace(b"\0", b""), np.uint8)  # UTF-16 pads ASCII with NUL bytes.
        is_line_break = (characters == ord("\n")) | (characters == ord("\r"))
        if len(block) == MAX_LINE_BYTES and not is_line_break.any():
            raise InputError(f"{request.label} has a line longer than the limit of 1 MB. Is it a table?")
        line_break_count += int(is_line_break.sum())
        nonempty_line_count += int((is_line_break[1:] & ~is_line_break[:-1]).sum())
        # Spreadsheets export up to 2**20 rows of bare separators below the data.
        nonempty_line_count -= sum(map(block.count, (b",,\r", b",,\n", b";;\r", b";;\n")))
        request.check_row_count(nonempty_line_count, tolerance=request.max_rows // 100 + 10 * MAX_TITLE_ROWS)
        request.check_row_count(line_break_count // 4, tolerance=2**20)
