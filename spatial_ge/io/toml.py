"""TOML reader, whose syntax errors name the line and its likely cause."""

import re
import tomllib
from typing import Any

from spatial_ge.errors import InputError, emit_warning
from spatial_ge.io.disk import PathLike, require_readable_file
from spatial_ge.io.text import DEFAULT_ENCODING, decode_text

MAX_TOML_BYTES = 16 * 2**20

# The first pattern that matches the invalid line selects the hint.
_SYNTAX_HINTS = (
    ("[“”„‘’]", 'Replace the curly quotes by straight quotes (").'),
    ("[\u00a0\u2007\u202f\u200b\ufeff]", "It has an invisible or non-breaking space; type the line again."),
    (r"[=\[,]\s*[−–—]", "Use an ASCII hyphen (-) as the minus sign."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator, such as 0.25."),
    (r"=\s*-?[\d.]+\s*%", "Write a share, such as 0.25, instead of a percentage."),
    (r"=\s*-?\.\d", "Write a zero before the decimal point, such as 0.25."),
    (r"(?i)=\s*(true|false|yes|no)\b", "Write true or false, in lower case."),
    (r'=\s*"[^"]*\\', "Put a string that contains backslashes in single quotes."),
    (r"^\s*\w+\s*:", "Put = between a key and its value."),
    (r"^\s*(;|//)", "Comments start with #."),
    (r"=\s*[^\W\d]", "Put strings in quotes."),
)
# TOMLDecodeError has no `lineno` attribute before Python 3.14.
_ERROR_LOCATION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse the TOML file at `path`, in any encoding that `decode_text` accepts and with any line endings."""
    file = require_readable_file(path)
    if file.stat().st_size > MAX_TOML_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_TOML_BYTES // 2**20} MB, the limit for a configuration."
        )
    text, is_encoding_assumed = decode_text(file.read_bytes(), str(path))
    text = re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_describe_syntax_error(path, text, error)) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is not valid TOML: a value is too long or too deeply nested.") from None
    if is_encoding_assumed:
        emit_warning(f"{path} is not UTF-8, and was read as {DEFAULT_ENCODING}.")
    return values


def _describe_syntax_error(path: PathLike, text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return a message with the line of `text` at which `error` occurred, and a hint."""
    lines = text.rstrip("\n").split("\n")
    location = _ERROR_LOCATION.search(str(error))
    line_number = min(int(location[1]), len(lines)) if location and location[1] else len(lines)
    line = lines[line_number - 1]
    if _is_valid_toml(line) and _is_valid_toml("\n".join(lines[: line_number - 1])):
        hint = "This key or section appears twice; keep one."
    else:
        hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
        hint = next(hints, f"{_ERROR_LOCATION.sub('', str(error))}.")
    return f"{path}, line {line_number}, is not valid TOML: {line.strip()[:80]!r}. {hint}"


def _is_valid_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True
