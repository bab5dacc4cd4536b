"""The table of published experiments and its notes."""

import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.analysis.evidence import FINDINGS


@pytest.fixture(scope="module")
def table(small_data):
    return sg.evidence(sg.calibrate(small_data, school_effect=2.8))


def test_school_experiment_recovers_calibrated_effect(table):
    assert table.loc["four_years_of_1000", "model"] == pytest.approx(2.8)


def test_notes_name_exactly_the_discrepant_experiments(table):
    notes = " ".join(table.attrs["notes"])
    ratio = (table["model"] / table["published"]).drop("stayers_pct")
    expected = list(ratio.index[(ratio > 1.25) | (ratio < 0.8)])
    assert expected
    assert [name for name in table.index if FINDINGS[name].label in notes] == expected


def test_command_prints_notes_and_writes_table(table, cli, small_directory, tmp_path):
    result = cli("evidence", small_directory, "--out", tmp_path / "out", "--no-report")
    assert result.status == 0, result.err
    assert "read in summaries" in " ".join(result.out.split())
    assert list(pd.read_csv(tmp_path / "out" / "evidence.csv")) == ["experiment", *table]
