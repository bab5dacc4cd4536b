import pytest

from spatial_ge.errors import InputError, SpatialWarning
from spatial_ge.io.toml import read_toml

TEXT = 'name = "Zürich"\n\n[parameters]\nsigma_n = 0.14\n'
VALUES = {"name": "Zürich", "parameters": {"sigma_n": 0.14}}


@pytest.mark.parametrize("line_ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_read_toml_accepts_unicode_encodings_and_line_endings(tmp_path, encoding, line_ending):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", line_ending).encode(encoding))
    assert read_toml(tmp_path / "a.toml") == VALUES


def test_read_toml_warns_of_assumed_encoding(tmp_path):
    (tmp_path / "a.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(SpatialWarning, match="Windows-1252"):
        assert read_toml(tmp_path / "a.toml") == VALUES


@pytest.mark.parametrize(
    ("line", "expected_hint"),
    [
        ("kind = “subsidy”", "curly quotes"),
        ("kind = subsidy", "in quotes"),
        ("rate = 0,25", "decimal point"),
        ("rate = 25%", "share"),
        ("rate = .25", "zero before"),
        ("rate = −1", "hyphen"),
        ("rate\u00a0= 1", "non-breaking"),
        ("elastic = True", "lower case"),
        ("rate: 1", "Put ="),
        ('folder = "C:\\Users\\me"', "single quotes"),
        ("sigma_n = 1", "twice"),
        ("[parameters]", "twice"),
    ],
)
def test_syntax_error_names_line_and_cause(tmp_path, line, expected_hint):
    (tmp_path / "a.toml").write_text(f"{TEXT}{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"a.toml, line 5.*{expected_hint}"):
        read_toml(tmp_path / "a.toml")
