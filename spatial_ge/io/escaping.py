"""Escaping of CSV cells that a spreadsheet would evaluate as formulas.

Such text is written with a leading apostrophe. Text that could be mistaken for an escaped cell gets one more
apostrophe, so that `unescape_formula` is the exact inverse of `escape_formula`.
"""

import re

_NEEDS_ESCAPE = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])|'+\d+\Z")
_ESCAPED = re.compile(r"'+(?:\s*[=+\-@]|[\t\r]|\d+\Z)")
_STRING_FORMULA = re.compile(r'="([^"]*)"')  # Exports preserve leading zeros as ="01001".


def escape_formula(cell: object) -> object:
    """Prefix `cell` with an apostrophe if it is a string that a spreadsheet would evaluate."""
    return "'" + cell if isinstance(cell, str) and _NEEDS_ESCAPE.match(cell) else cell


def unescape_formula(cell: str) -> str:
    """Remove the escaping apostrophe from `cell`, or unwrap a string formula such as ="01001"."""
    if _ESCAPED.match(cell):
        return cell[1:]
    match = _STRING_FORMULA.fullmatch(cell)
    return match[1] if match else cell
