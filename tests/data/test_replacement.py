"""Replacement of a dataset's columns by those of another table."""

import hashlib

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import spatial_ge as sg
from spatial_ge.data.dataset import COLLEGE_RATES, POPULATIONS

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")


@pytest.mark.quick
def test_replacement_matches_by_id_and_keeps_other_values(small_data):
    replacement = pd.DataFrame(
        {"fips": [1002, 1001, 99999], "Rent": [20, 10, -1], "state": [9, 9, 9], "poverty": [0.2, 0.1, 0.3]}
    )
    wages = pd.DataFrame({"market": small_data.markets["market"][::-1], "wage_low": range(12, 0, -1)})
    data = sg.replace_columns(
        small_data, replacement, wages, columns={"neighborhoods": {"neighborhood": "fips"}}
    )
    expected = small_data.neighborhoods.assign(poverty=pd.Series([0.1, 0.2]))
    expected.loc[:1, "rent"] = [10, 20]
    pd.testing.assert_frame_equal(data.neighborhoods, expected)
    assert data.markets["wage_low"].tolist() == list(range(1, 13))
    notes = " ".join(data.provenance.notes)
    assert all(
        part in notes for part in ("'rent' in 2 of 40", "(99999)", "from 'state'", "'wage_low' in all 12")
    )
    assert len(data.provenance.checksums) == len(small_data.provenance.checksums) + 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "neighborhood,rent\n01001,5\n01002,-5\n",
            r"replacement\.csv, row 3 \(-5\), column 'rent':",
        ),
        ("neighborhood,rent\n01001,\n01002,5\n", "row 2, column 'rent'"),
        ("neighborhood,rent\n01001,5\n1001,6\n", "rows 2 .*, 3 .*column 'neighborhood'"),
        ("neighborhood,rent\nx,5\n", "column 'neighborhood'.*'01001'"),
        ("neighborhood,name\n01001,a\n", "numeric column.*rent"),
        ("id,rent\n01001,5\n", "no column 'neighborhood'"),
    ],
)
def test_invalid_replacement_is_reported_in_its_own_file(small_data, tmp_path, text, message):
    (tmp_path / "replacement.csv").write_text(text)
    with pytest.raises(sg.InputError, match=message):
        sg.replace_columns(small_data, tmp_path / "replacement.csv")


def test_replacement_supplies_missing_values_and_columns(
    tables, write_tables, small_data, assert_same_tables
):
    replacement = tables["neighborhoods"][["neighborhood", "students", *COLLEGE_RATES]]
    tables["neighborhoods"] = tables["neighborhoods"].drop(columns=list(COLLEGE_RATES)).assign(students=None)
    directory = write_tables()
    replacement.to_csv(directory / "replacement.csv", index=False)
    (directory / "dataset.toml").write_text('replace = "replacement.csv"')
    data = sg.read_dataset(directory)
    assert_same_tables(data, small_data)
    assert (
        hashlib.sha256((directory / "replacement.csv").read_bytes()).hexdigest()
        in data.provenance.checksums.values()
    )


def test_replacement_updates_us_notes(us_data):
    replacement = us_data.neighborhoods[["neighborhood"]].replace({"46113": "46102"})
    replacement = replacement.assign(college_rate_low=30, college_rate_high=70)
    data = sg.replace_columns(us_data, replacement)
    assert (data.neighborhoods["college_rate_low"] == 0.3).all()
    notes = " ".join(data.provenance.notes)
    assert "ollege rates" not in notes
    assert (
        "They lack flows and stocks by parent status, quality-adjusted rents and 2010 school finance."
        in notes
    )
    assert "Except where replaced: College rates are imputed" in " ".join(
        sg.replace_columns(us_data, replacement[:5]).provenance.notes
    )


def test_imputed_parents_require_complete_replacement(small_data):
    table = small_data.neighborhoods.drop(columns=list(POPULATIONS)).assign(pop_low=50, pop_high=60)
    imputed_data = sg.dataset_from_tables(table, small_data.markets, small_data.flows, impute=["parents"])
    replacement = small_data.neighborhoods[["neighborhood", *POPULATIONS]]
    provenance = sg.replace_columns(imputed_data, replacement).provenance
    assert (provenance.imputed, "imputed" in " ".join(provenance.notes)) == ((), False)
    with pytest.raises(sg.InputError, match=r"imputed.*pop_low_parent"):
        sg.replace_columns(imputed_data, replacement[:3])


def test_builtin_dataset_accepts_replacement_and_reports_unused_options(cli, tmp_path):
    (tmp_path / "replacement.csv").write_text("neighborhood,rent\nN0001,0\nN0002,2\n")
    (tmp_path / "c.toml").write_text(
        '[data]\ndecimal = ","\nschool_year = 2010\nreplace.neighborhoods = "replacement.csv"'
    )
    arguments = ("check", "demo", "--tables-only", "--config", tmp_path / "c.toml")
    assert cli(*arguments).status == 2
    result = cli(*arguments, "--drop-unusable")
    assert "decimal and school_year" in result.err
    assert "Except where replaced: Every number" in result.err
    assert "Dropped neighborhood N0001" in result.out


@pytest.mark.parametrize("convert_frame", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "pyarrow"])
def test_replacement_accepts_other_frame_libraries(
    small_data, small_directory, assert_same_tables, convert_frame
):
    rents = pd.DataFrame({"neighborhood": ["01002", "01001"], "rent": [20.0, 10.0]})
    expected = sg.replace_columns(small_data, rents)
    assert expected.neighborhoods["rent"][:2].tolist() == [10, 20]
    assert_same_tables(sg.replace_columns(small_data, convert_frame(rents)), expected)
    assert_same_tables(sg.read_dataset(small_directory, replace=convert_frame(rents)), expected)


def test_replacement_of_invalid_type_names_argument(small_data):
    with pytest.raises(sg.InputError, match=r"markets.*got list"):
        sg.replace_columns(small_data, markets=[1, 2])
