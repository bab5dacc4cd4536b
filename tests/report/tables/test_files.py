"""Tests of the CSV and LaTeX files of a study's tables."""

import re
import shutil
import subprocess

import pandas as pd
import pytest

from spatial_ge.report.tables.formatter import format_place_names
from spatial_ge.report.tables.latex import escape_latex, write_latex
from spatial_ge.report.tables.study import TABLE_NAMES

# The tables that have rows or columns for both policies of `special_names_output`.
POLICY_TABLE_NAMES = [name for name in TABLE_NAMES if name not in ("evidence", "for_pupils", "taxes")]


def test_csv_files_escape_formulas(special_names_output):
    for name in POLICY_TABLE_NAMES:
        cells = pd.read_csv(special_names_output / f"{name}.csv", header=None, dtype=str).stack().dropna()
        assert cells.str.startswith("'=1+1").any() and not cells.str.startswith("=").any(), name


def test_latex_files_escape_names_and_label_synthetic_data(special_names_output):
    for name in POLICY_TABLE_NAMES:
        latex = (special_names_output / f"{name}.tex").read_text()
        assert r"\textless{}b\textgreater{}x\textless{}/b\textgreater{}" in latex and "Made-up data}" in latex
        assert not re.search(r"\\input|(?<!\\)[_#^<>~]|(?<!\\)%(?! Needs)", latex), name
    assert r"50\% \& up\_ (01003)" in (special_names_output / "by_neighborhood.tex").read_text()


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="there is no pdflatex on PATH")
def test_latex_files_compile_with_pdflatex(special_names_output, tmp_path):
    for file in special_names_output.glob("*.tex"):
        shutil.copy(file, tmp_path)
    inputs = "".join(rf"\input{{{name}}}\clearpage " for name in TABLE_NAMES)
    code_points = [*range(0x80, 0x250), *range(0x2B0, 0x2C0), *range(0x1E00, 0x1F00), *range(0x2000, 0x2030)]
    names = [
        "Dąbrowa",
        "Garðabær",
        "Hà Nội",
        "Hawaiʻi",
        "Iași",
        "東京",
        "Київ",
        "Αθήνα",
        "q\u0301",
        *map(chr, code_points),
    ]
    write_latex(tmp_path / "names.tex", pd.DataFrame({"Garðabær": 1}, names), "Hà Nội and Dąbrowa")
    inputs += r"\input{names}"
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}"
    (tmp_path / "all.tex").write_text(rf"{preamble}\begin{{document}}{inputs}\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert result.returncode == 0, result.stdout[-2000:]


def test_write_latex_wraps_first_column_only_if_table_is_too_wide(tmp_path):
    for columns, expected in [(1, "{lr}"), (6, "em}rrrrrr}")]:
        write_latex(tmp_path / "a.tex", pd.DataFrame(1000.5, ["word " * 10], range(columns)), "Caption")
        assert expected in (tmp_path / "a.tex").read_text()


def test_format_place_names_falls_back_to_id():
    table = pd.DataFrame({"market": ["01", "02", "03"], "name": ["North", "02", None]})
    assert format_place_names(table, "market").tolist() == ["North (01)", "02", "03"]
    assert format_place_names(table[["market"]], "market").tolist() == ["01", "02", "03"]


def test_escape_latex_substitutes_characters_only_for_pdflatex():
    assert escape_latex("Doña Ana, Łódź") == r"Doña Ana, Łód{\ifdefined\Umathcode{ź}\else{\'{z}}\fi}"
    assert r"{ộ}\else{\d{\^{o}}}" in escape_latex("Hà Nội") and "U+6771" in escape_latex("東")


def test_place_tables_include_amounts_and_drift_flags(special_names_output):
    for name in ("largest_changes", "by_neighborhood", "by_market", "by_state"):
        table, latex = (
            pd.read_csv(special_names_output / f"{name}.csv"),
            (special_names_output / f"{name}.tex").read_text(),
        )
        assert {"funding_per_pupil_change", "college_entrants_change"} <= set(table) and "entrants" in latex
        drifted_count = table.query("scenario != 'baseline'")["drifted"].sum()
        assert latex.count("{*} &") == drifted_count and ("far from the data" in latex) == bool(drifted_count)
        assert drifted_count or name != "by_neighborhood"


def test_unknown_outlay_is_distinct_from_zero(special_names_output):
    assert r"Outlay & none & unknown" in (special_names_output / "amounts.tex").read_text()
    assert pd.read_csv(special_names_output / "amounts.csv", index_col=0).loc["cost_known"].tolist() == [1, 0]
    states = (special_names_output / "by_state.tex").read_text()
    outlays = pd.read_csv(special_names_output / "by_state.csv").query("scenario != 'baseline'")["outlay"]
    assert states.count("& unknown &") == outlays.isna().sum() > 0
    assert states.count("& none &") == outlays.notna().sum() > 0
