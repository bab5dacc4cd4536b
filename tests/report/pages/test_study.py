"""Tests of the HTML reports that need no browser."""

import dataclasses
import html
import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.analysis.sensitivity.options import PARAMETER_LABELS
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.model.places import Places
from spatial_ge.report.caveats import list_caveats
from spatial_ge.report.labels import describe_setting
from spatial_ge.report.tables.intervals import IntervalTables
from spatial_ge.report.tables.study import TABLE_NAMES
from tests.browser import format_signed

IMPORT_CHECK_SCRIPT = """
import sys
from spatial_ge.cli.main import entry_point
assert entry_point() == 0
modules = ["report.pages", "report.figures", "explorer", "analysis.sensitivity.uncertainty"]
assert not {"matplotlib", "uvicorn", *("spatial_ge." + name for name in modules)} & set(sys.modules)
assert "jinja2" not in sys.modules or "dask.widgets" in sys.modules  # xarray imports Dask, and Dask Jinja2
import spatial_ge.report.pages.study
assert "matplotlib" not in sys.modules
"""


def test_run_without_report_writes_tables_and_imports_no_rendering_modules(small_directory, tmp_path):
    arguments = ["run", small_directory, "--out", tmp_path, "--no-report"]
    result = subprocess.run(
        [sys.executable, "-c", IMPORT_CHECK_SCRIPT, *arguments], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    files = {file.name for file in tmp_path.iterdir()}
    assert {f"{name}.{kind}" for name in TABLE_NAMES for kind in ("csv", "tex")} <= files
    assert "report.html" not in files

    # In a steady state, persistence is the gap in college rates, which the outcomes determine independently.
    summary = json.loads((tmp_path / "summary.json").read_text())
    gap = 100 * (summary["baseline"]["college_rate_high"] - summary["baseline"]["college_rate_low"])
    outcomes = pd.DataFrame(summary["policies"])
    after = gap + outcomes.loc["college_rate_high_pp"] - outcomes.loc["college_rate_low_pp"]
    mobility = pd.read_csv(tmp_path / "mobility.csv", index_col="measure")
    assert (100 * mobility.loc["persistence"]).tolist() == pytest.approx([gap, *after], abs=1e-6)
    printed = pd.read_csv(io.StringIO(result.stdout.split("(points)\n")[-1]), sep=r"\s+")
    assert printed.loc["Before"].tolist() == pytest.approx([gap] * 3, abs=0.005)
    assert printed.loc["After"].tolist() == pytest.approx(after.tolist(), abs=0.005)


@pytest.mark.parametrize(
    ("content", "message", "absent_message"),
    [("{not json", "GeoJSON", "Data:"), (None, "neighborhood", "Solving")],
)
def test_invalid_outlines_fail_before_solving(
    cli, small_directory, geojson, tmp_path, content, message, absent_message
):
    path = geojson(["x", "y"])
    if content:
        path.write_text(content)
    (tmp_path / "config.toml").write_text(f'[report]\ngeojson = "{path.name}"')
    result = cli("run", small_directory, "--out", tmp_path / "out", "--config", tmp_path / "config.toml")
    assert (
        result.status == 2
        and message in result.err
        and path.name in result.err
        and absent_message not in result.err
    )
    assert not (tmp_path / "out").exists()


def test_report_uses_configured_outlines_intervals_and_assumptions(
    cli, small_directory, small_data, geojson, tmp_path
):
    path = geojson(small_data.neighborhoods["neighborhood"])
    (tmp_path / "config.toml").write_text(
        f'[report]\ngeojson = "{path.name}"\ngeojson_id = "GEOID"\nassumptions = true\n[[policy]]\nkind = "housing"\n'
        '[uncertainty]\nstandard_errors = { rho = 0.05 }\nmethod = "draws"\ndraws = 8\nlevel = 0.8\n'
        'where = { states = ["02"] }'
    )
    result = cli("run", small_directory, "--out", tmp_path / "out", "--config", tmp_path / "config.toml")
    assert result.status == 0 and "80% intervals" in result.out, result.err
    page = (tmp_path / "out" / "report.html").read_text()
    row = pd.read_csv(tmp_path / "out" / "intervals.csv").set_index("outcome").loc["welfare_pct"]
    assert f"{format_signed(row.lower)} to {format_signed(row.upper)}" in page and "80% interval: +" in page
    assert (
        "only the uncertainty in how easily college and non-college workers replace each other. They leave"
        in page
    )
    local_row = (
        pd.read_csv(tmp_path / "out" / "intervals_for_places.csv").set_index("outcome").loc["home_value_pct"]
    )
    assert (
        f"80% interval: {format_signed(local_row.lower)} to {format_signed(local_row.upper)}"
        in page.split("In all of state 02</h3>")[1]
    )
    assert "housing, in all of state 02" in result.out and "Changes in all of state 02, under other" in page
    assert (tmp_path / "out" / "assumptions.tex").exists() and "Dots are grouped" not in page
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["uncertainty"]["level"] == 0.8


def test_interval_tables_validate_and_format_data_frames():
    index = pd.MultiIndex.from_tuples([("a", "output_pct"), ("other", "output_pct")])
    table = pd.DataFrame({"estimate": 1.0, "se": 0.5, "lower": -0.25, "upper": 2.0}, index)
    for source, heading in [(table, "Interval"), (pd.concat({"draws": table}), "By draws")]:
        intervals = IntervalTables(source, ["a"])
        assert intervals.format_card_intervals("a") == {
            ("In the whole country", "output_pct"): "Interval: -0.25 to +2.00"
        }
        assert intervals.format_table().frame[heading].to_dict() == {
            ("a, in the whole country", "Output (%)"): "-0.25 to +2.00"
        }
    for invalid_table, message in [
        (table.reset_index(), "intervals.*nlevels=1"),
        ([1], "intervals.*list"),
        (table[["se"]], "'estimate'"),
        (table[1:], "intervals.*'a'.*'other'"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            IntervalTables(invalid_table, ["a"])


def test_write_report_rejects_non_study(small_baseline, tmp_path):
    with pytest.raises(sg.InputError, match=r"study.*Equilibrium"):
        sg.write_report(small_baseline, tmp_path / "report.html")


def test_report_caveats_state_drift_and_unknown_cost(small_study, small_report):
    caveats = html.unescape(small_report.read_text().split('class="caveats"')[1].split("</aside>")[0])
    assert f"in {small_study.drift()['drifted'].sum()} of 40 neighborhoods" in caveats
    assert 'baseline = "data"' in caveats and "The full cost of “housing” is unknown" in caveats


def test_us_report_caveats_state_imputations_and_baseline_shift(illinois_output, us_data):
    page = html.unescape((illinois_output / "report.html").read_text())
    caveats = page.split('class="caveats"')[1].split("</aside>")[0]
    assert "starts up to 4.5 points lower" in caveats and "-0.181 is added" in page and "drift to" not in page
    state = pd.read_csv(illinois_output / "by_state.csv").iloc[0]
    assert f"output is {state.output / state.adults / state.mean_wage:.1f} times their wages" in caveats
    assert "log-odds" not in caveats and "sigma" not in caveats
    provenance = dataclasses.replace(
        us_data.provenance, notes=("Rents are medians.", "Flows are imputed: by a rule.")
    )
    assert list_caveats(Places.from_dataset(dataclasses.replace(us_data, provenance=provenance)))[
        -1
    ].startswith("Flows are imputed. “")


def test_sweep_report_describes_settings_and_unknown_cost(cli, small_directory, tmp_path):
    (tmp_path / "config.toml").write_text(
        'policy = [{ kind = "housing" }, { kind = "housing", name = "paid", unit_cost = 0.5 }]\n'
        "[sweep.grid]\nsigma_n = [0.2, 0.25]"
    )
    assert (
        cli("sweep", small_directory, "--out", tmp_path / "out", "--config", tmp_path / "config.toml").status
        == 0
    )
    page = (tmp_path / "out" / "report.html").read_text()
    assert "The full cost of “housing” is unknown" in page and "sigma_n is how much tastes for places" in page
    assert all(
        describe_setting(name) for name in [*PARAMETER_LABELS, *ModelOptions.model_fields, "housing.increase"]
    )


def test_calibration_report_uses_configured_outlines(cli, small_directory, small_data, geojson, tmp_path):
    path = geojson(small_data.neighborhoods["neighborhood"])
    (tmp_path / "config.toml").write_text(f'[report]\ngeojson = "{path.name}"')
    assert (
        cli(
            "calibrate", small_directory, "--out", tmp_path / "out", "--config", tmp_path / "config.toml"
        ).status
        == 0
    )
    assert '"paths":["M' in (tmp_path / "out" / "report.html").read_text()


def test_evidence_report_shows_ratios_of_csv_values(cli, small_directory, tmp_path):
    assert cli("evidence", small_directory, "--out", tmp_path).status == 0
    table, page = pd.read_csv(tmp_path / "evidence.csv"), (tmp_path / "report.html").read_text()
    assert all(f">{ratio:.2f} ×<".replace("-", "−") in page for ratio in table["model"] / table["published"])
    assert len(table) == 9 and "Jackson and Mackevicius" in (tmp_path / "evidence.tex").read_text()
