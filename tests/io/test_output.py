import csv
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatial_ge.io.escaping import escape_formula, unescape_formula
from spatial_ge.io.output import write_csv, write_json
from tests.io.helpers import read_frame

FORMULA_PREFIXES = tuple("=+-@")


def test_write_json_converts_arrays_and_rejects_nan(tmp_path):
    path = tmp_path / "a.json"
    write_json(path, {"a": np.arange(2), "b": np.float32(0.5), "c": (np.bool_(True), "é")})
    with pytest.raises(ValueError, match=r"\['a'\]\[1\].*nan"):
        write_json(path, {"a": np.array([1, np.nan])})
    assert json.loads(path.read_text()) == {"a": [0, 1], "b": 0.5, "c": [True, "é"]}


def test_formula_text_is_escaped_and_round_trips(tmp_path):
    texts = ["=1+1", "+A1", "-2", "@SUM(A1)", "'=x", '="01"', "'01", "'s-Hertogenbosch", "a\r=b", 'a "b", c']
    frame = pd.DataFrame({"=name": texts, "kind": pd.Categorical(texts), "value": -1.5}, index=texts)
    write_csv(tmp_path / "a.csv", frame.rename_axis("id\r=x"), index=True)
    with (tmp_path / "a.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert not any(cell.startswith(FORMULA_PREFIXES) for row in rows for cell in row[:3])
    assert [row[3] for row in rows[1:]] == ["-1.5"] * len(texts)
    loaded = read_frame(tmp_path / "a.csv", text=["id\r=x", "=name", "kind"])
    assert [loaded[column].tolist() for column in loaded] == [texts] * 3


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("'=+-@\t\r 01a\"", max_size=6))
def test_unescape_formula_inverts_escape_formula(text):
    assert unescape_formula(escape_formula(text)) == text
    assert not escape_formula(text).lstrip().startswith(FORMULA_PREFIXES)


def test_write_csv_matches_pandas(tmp_path):
    rng = np.random.default_rng(0)
    edge_cases = [0.0, -0.0, np.nan, np.inf, -np.inf, 1e-4, 1e15, 1e16, 5e-324, 3.0]
    numbers = np.append(rng.normal(size=4990) * 10.0 ** rng.integers(-20, 20, 4990), edge_cases)
    table = pd.DataFrame(
        {
            "float64": numbers,
            "float32": rng.normal(size=5000).astype("float32"),
            "integer": pd.array(rng.choice([-1, 7, None], 5000), "Int64"),
            "boolean": numbers > 0,
            "a, b": rng.choice(["text", 'say "a, b"', "two\nlines", "", " ", "Doña", None], 5000),
            "date": pd.Timestamp("2020-01-02"),
        }
    )
    for frame in (table, table[["float64"]], table[["a, b"]], table[:0]):
        write_csv(tmp_path / "table.csv", frame)
        assert (tmp_path / "table.csv").read_bytes() == frame.to_csv(
            index=False, lineterminator="\n"
        ).encode()
