"""Matching of ids across tables, in some of which a spreadsheet has converted "01001" to 1001 or 1001.0."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

_INTEGER = re.compile(r"([0-9]+|[0-9]{1,3}(?:,[0-9]{3})+)(?:[.,]0{1,2})?")
_INTEGRAL_FLOAT = re.compile(r"([0-9]+)[.,]0{1,2}")
_CENSUS_GEOID = re.compile(
    r"[0-9]{3}(?:[0-9A-Z]{2}){1,2}US([0-9]+)"
)  # The summary level, then the FIPS code.


def format_id(value: object) -> str | None:
    """Format an id as a stripped string: 1001.0 becomes "1001", and a missing or blank value None."""
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, bytes):
        return format_id(value.decode(errors="replace"))
    if pd.isna(value) is True:
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def normalize_id(text: str) -> str:
    """Return the normalized form of the id `text`.

    An integer loses its leading zeros, thousands separators, ".0" suffix and Census prefix, such as "0500000US".
    Any other id is normalized to NFC.
    """
    match = _INTEGER.fullmatch(text) or _CENSUS_GEOID.fullmatch(text)
    return (match[1].replace(",", "").lstrip("0") or "0") if match else unicodedata.normalize("NFC", text)


def strip_float_suffixes(ids: list[str | None]) -> list[str | None]:
    """Remove the ".0" suffix from `ids` if all of them have it, as ids exported from a float column do."""
    if not all(_INTEGRAL_FLOAT.fullmatch(text) for text in ids if text):
        return ids
    return [_INTEGRAL_FLOAT.sub(r"\1", text) if text else None for text in ids]


def match_ids(ids: Iterable[object], known: Iterable[object]) -> np.ndarray:
    """Return the index in `known` of each of `ids`, or -1 where there is no match.

    Equal strings always match. Otherwise equal normalized forms match, if only one id in `known` has that form.
    """
    index_by_text: dict[str, int] = {}
    for index, value in enumerate(known.tolist() if isinstance(known, pd.Series) else known):
        if text := format_id(value):
            index_by_text.setdefault(text, index)
    codes, unique_ids = pd.factorize(
        ids if isinstance(ids, pd.Series) else pd.Series(list(ids), dtype=object)
    )
    texts = [format_id(value) or "" for value in unique_ids.tolist()]
    indices = [index_by_text.get(text, -1) for text in texts]
    if -1 in indices:
        index_by_key: dict[str, int] = {}
        for text, index in index_by_text.items():
            key = normalize_id(text)
            index_by_key[key] = -1 if key in index_by_key else index
        indices = [index_by_text.get(text, index_by_key.get(normalize_id(text), -1)) for text in texts]
    return np.array([*indices, -1])[codes]


def map_to_canonical_ids(ids: Iterable[str]) -> dict[str, str]:
    """Map each of `ids` to the id with the same normalized form that has the most leading zeros."""
    keys = {text: normalize_id(text) for text in ids}
    canonical_ids = {keys[text]: text for text in sorted(keys, key=lambda text: (text.isdigit(), len(text)))}
    return {text: canonical_ids[key] for text, key in keys.items()}
