import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatial_ge.errors import InputError
from spatial_ge.io.text import decode_text

WINDOWS_1252_SYMBOLS = "éñüßÃÂ©€£†‡–’“”…\u00a0"


@settings(derandomize=True, database=None, deadline=None)
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\ufeff"), max_size=30))
def test_unicode_text_round_trips_whatever_its_characters(cell):
    text = f"id,name\n1,{cell}\n"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32"):
        assert decode_text(text.encode(encoding), "a.csv") == (text, False)


@settings(derandomize=True, database=None, deadline=None)
@given(st.text(f"{WINDOWS_1252_SYMBOLS}ab1,\n", max_size=30))
def test_windows_1252_is_assumed_for_non_unicode_text(cell):
    text = f"id,name\n1,é {cell}\n"
    assert decode_text(text.encode("cp1252"), "a.csv") == (text, True)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Łódź", "cp1250"),
        ("Łódź", "ISO-8859-2"),
        ("Zürich", "latin-1"),
        ("Zürich", "mac-roman"),
        ("Москва", "windows-1251"),
        ("東京", "shift_jis"),
        ("北京", "gbk"),
        ("서울", "cp949"),
        ("กรุงเทพ", "cp874"),
        ("Zürich", "utf-8"),
        ("Zürich", "utf-16-le"),
    ],
)
def test_encoding_option_applies_only_to_non_unicode_text(name, encoding):
    text = f"id,name\n1,{name}\n"
    for content in (text.encode(encoding), text.encode(), text.encode("utf-16")):
        assert decode_text(content, "a.csv", encoding) == (text, False)


def test_undecodable_text_error_names_file_and_encoding():
    with pytest.raises(InputError, match=r"a\.csv.*shift_jis"):
        decode_text(b"id\n\x81\n", "a.csv", "shift_jis")
