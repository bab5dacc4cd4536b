"""Parsing of one cell as a number, in notations such as 1,234.5, 1.234,5, $12 and 39%."""

import enum
import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.io.escaping import unescape_formula

# Eurostat's observation flags, such as p for provisional. The letters k and m would be multipliers.
_FLAG_LETTERS = "[bcdefnprsuz]{1,3}"
_BOUND_VALUE = r"[$€£]? ?\d[\d.,' ]*%?"

# An empty cell, or a marker for a value that is suppressed or undefined.
_MISSING_MARKER = re.compile(
    r"(?i)|[-–—.…*†‡:?/#^~]+|\.[a-z]|\(?(?:n/?[adr]|n\.[ad]\.|[dmnsx]|[dp]s|rv|tfs|msk)\)?|\([a-z]\)|\[[a-z]{1,3}\]"
    r"|nan|<na>|null|none|missing|supp(?:\.|ressed)?|privacy ?suppressed|masked|redacted|withheld|no data"
    rf"|not (?:available|applicable|reported)|: ?{_FLAG_LETTERS}|#(?:n/a|nv|div/0!|value!|num!|null!|ref!|name\?)"
)
# A censored value. The Census Bureau's 100- means "100 or less", and education departments report small groups
# as n<10, GE95 or 80-84.
_CENSORED_VALUE = re.compile(
    rf"(?i)(?:n ?)?(?:[<>]=?|[≤≥]|[gl][et]|fewer than|under|over|less than|more than) ?{_BOUND_VALUE}"
    rf"|{_BOUND_VALUE}(?:[-−–+]|(?:or|and) (?:more|less|fewer|over|under|above|below))|\d{{1,3}}%? ?- ?\d{{1,3}}%?"
)
# An annotation that follows a valid number.
_FLAG_SUFFIX = re.compile(
    rf"(?<=[\d%])(?: {_FLAG_LETTERS}| ?\([A-Za-z]{{1,2}}\)| ?\[[A-Za-z]{{1,3}}\]| ?[*†‡!ᵉᵖʳ]+)$"
)
_CURRENCY = re.compile(
    r"(?:US|[ACR])?[$¢£¤¥₠-⃀]|USD|EUR|GBP|CHF|CAD|AUD|JPY|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč"
)


def _compile_number_pattern(decimal_mark: str, group_mark: str) -> re.Pattern[str]:
    """Compile the pattern of a number with `decimal_mark`, and optional Western or Indian digit grouping."""
    grouped_digits = (
        rf"[1-9]\d{{0,2}}(?P<separator>[{group_mark} '’])(?:\d{{3}}(?P=separator))*\d{{3}}"
        r"|[1-9]\d?,(?:\d\d,)+\d{3}"
    )
    mantissa = rf"(?:\d+|{grouped_digits})(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eE][-+]?\d{{1,3}})?", re.ASCII)


_POINT_NUMBER, _COMMA_NUMBER = _compile_number_pattern(".", ","), _compile_number_pattern(",", ".")
_POINT_TRANSLATION, _COMMA_TRANSLATION = str.maketrans("", "", ", '’"), str.maketrans(",", ".", ". '’")


class Notation(enum.Enum):
    """A notation whose interpretation is reported to the user. Each value is the text of the note."""

    CENSORED = "a code that stands for a range or a withheld value counts as empty"
    FLAGGED = "a number was read without its flag"
    PARENTHESIZED = "a number in brackets was read as negative"


class ParsedCell(NamedTuple):
    """The value of a cell under each decimal mark, which is NaN if the cell is invalid under that mark."""

    point_value: float = math.nan
    comma_value: float = math.nan
    is_missing: bool = False
    unit: str = ""
    notation: Notation | None = None

    @property
    def is_numeric(self) -> bool:
        """Whether the cell is a number under either decimal mark, or a censored number."""
        is_invalid = math.isnan(self.point_value) and math.isnan(self.comma_value)
        return not is_invalid or self.notation is Notation.CENSORED


def parse_cell(cell: object) -> ParsedCell:
    """Parse `cell` with a decimal point and with a decimal comma. A percentage is divided by 100."""
    if isinstance(cell, numbers.Real | Decimal | np.bool_):
        return ParsedCell(float(cell), float(cell), math.isnan(cell))
    if not isinstance(cell, str):
        return ParsedCell(is_missing=pd.isna(cell) is True)
    text = unescape_formula(cell.strip())
    if not text.isascii():
        text = "".join(map(_normalize_character, text)).strip()
    if _MISSING_MARKER.fullmatch(text):
        return ParsedCell(is_missing=True)
    if text.lower() in ("true", "false"):
        return parse_cell(text.lower() == "true")
    notation = None
    if not text[-1].isdigit() and (flag := _FLAG_SUFFIX.search(text)):
        text, notation = text[: flag.start()], Notation.FLAGGED
    if _CENSORED_VALUE.fullmatch(text):
        return ParsedCell(is_missing=True, notation=Notation.CENSORED)
    text, unit = _split_unit(text)
    if text.startswith("(") and text.endswith(")"):  # A negative number in accounting format.
        text, notation = "-" + text[1:-1].strip(), Notation.PARENTHESIZED
    point_value = comma_value = math.nan
    if _POINT_NUMBER.fullmatch(text):
        point_value = _parse_float(text.translate(_POINT_TRANSLATION), unit)
    if _COMMA_NUMBER.fullmatch(text):
        comma_value = _parse_float(text.translate(_COMMA_TRANSLATION), unit)
    return ParsedCell(point_value, comma_value, unit=unit, notation=notation)


def _split_unit(text: str) -> tuple[str, str]:
    """Return `text` without its currency symbol or percent sign, and that unit or ""."""
    if currency := _CURRENCY.search(text):
        prefix, suffix = text[: currency.start()].strip(), text[currency.end() :].strip()
        if prefix in ("", "-", "+", "(") or suffix in ("", ")"):
            text = prefix + suffix
        is_accounting_zero = text.rstrip("? ") in ("-", "—")
        return "0" if is_accounting_zero else text, currency[0]
    if text.endswith(("%", "%)")):
        return text.replace("%", "", 1).rstrip(), "%"
    return text, ""


def _normalize_character(character: str) -> str:
    """Map a Unicode minus sign, space, digit or full-width form to ASCII, and a zero-width character to ""."""
    if character in "−–":
        return "-"
    if "！" <= character <= "～":
        return unicodedata.normalize("NFKC", character)
    if character in "\u200b\u200e\u200f\ufeff":
        return ""
    return " " if character.isspace() else str(unicodedata.decimal(character, character))


def _parse_float(literal: str, unit: str) -> float:
    """Convert a float `literal`, dividing by 100 if `unit` is "%". Return NaN if it is invalid."""
    try:
        # Decimal scaling is exact, so that 32.88% and 0.3288 give the same float.
        return float(Decimal(literal).scaleb(-2)) if unit == "%" else float(literal)
    except (ValueError, ArithmeticError):
        return math.nan
