"""Decoding of text files."""

import codecs
import math
from typing import NamedTuple

from spatial_ge.errors import InputError

DEFAULT_ENCODING = "Windows-1252"


class DecodedText(NamedTuple):
    """The text of a file, and whether `DEFAULT_ENCODING` was assumed for it, which callers report to the user."""

    text: str
    is_encoding_assumed: bool


def decode_text(content: bytes, label: str, encoding: str | None = None) -> DecodedText:
    """Decode `content` as UTF-8, UTF-16 or UTF-32, and otherwise as `encoding`. A byte-order mark is removed.

    Args:
        content: The bytes of the file.
        label: The name of the file in error messages.
        encoding: The encoding of a file that is not Unicode. The default is Windows-1252.

    Raises:
        InputError: `content` is not valid in any of these encodings.
    """
    from charset_normalizer import from_bytes

    legacy_encoding = codecs.lookup(encoding or DEFAULT_ENCODING).name
    unicode_encodings = ["utf_8", "utf_16", "utf_32"]
    if b"\0" in content:  # Nearly any even number of bytes is valid as UTF-16 without a byte-order mark.
        unicode_encodings += ["utf_16_le", "utf_16_be"]
    # Tables of codes and symbols do not resemble prose, so no candidate is rejected for its characters.
    matches = from_bytes(
        content,
        cp_isolation=[*unicode_encodings, legacy_encoding],
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    if not matches:
        raise InputError(
            f"{label} is not valid as UTF-8, UTF-16 or {encoding or DEFAULT_ENCODING} text. "
            "It is damaged or in another encoding; save it as UTF-8."
        )
    match = min(matches, key=lambda match: match.encoding not in unicode_encodings)
    return DecodedText(str(match), encoding is None and match.encoding not in unicode_encodings)
