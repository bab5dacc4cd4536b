"""Tests of the `spatial-ge mobility` commands."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spatial_ge as sg
from spatial_ge import __version__, mobility
from spatial_ge.mobility.kin.simulate import DEFAULT_PARAMETERS
from spatial_ge.report import mobility_figures

PLACE_HEADER = "place,share_low,share_high,college_rate_low,college_rate_high\n"

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.errors.SpatialWarning", "error::RuntimeWarning")


@pytest.fixture
def run_command(cli, tmp_path, monkeypatch):
    """A function that runs a mobility command, asserts that it succeeds, and returns its result and its
    summary.
    """
    monkeypatch.chdir(tmp_path)

    def run_successfully(*arguments, out="out"):
        result = cli("mobility", *arguments, "--out", out)
        assert result.status == 0, result.err
        return result, json.loads((tmp_path / out / "summary.json").read_text())

    return run_successfully


def test_simulated_children_file_reproduces_estimates(run_command, tmp_path):
    result, simulated = run_command("elasticity", "--simulate", out="first")
    assert simulated["made_up"] in result.err and "rescaled" in result.out
    assert simulated["elasticity"]["coef"]["pooled"] == approx(0.5, abs=0.06)
    _, from_file = run_command("elasticity", "first/simulated_children.csv")
    assert from_file["elasticity"]["coef"] == approx(simulated["elasticity"]["coef"])
    digest = hashlib.sha256((tmp_path / "first/simulated_children.csv").read_bytes()).hexdigest()
    assert (from_file["format"], from_file["version"], list(from_file["inputs"].values())) == (
        1,
        __version__,
        [digest],
    )
    assert "made_up" not in from_file and (tmp_path / "out/elasticity.png").read_bytes().startswith(
        b"\x89PNG"
    )


def test_rank_weights_option_matches_library(run_command):
    table = mobility.simulate_incomes(0, 200, years=2).assign(w=np.arange(1, 201))
    table.to_csv("t.csv")
    expected = mobility.rank_mobility(table, "y", ["x_1", "x_2"], weights="w").coef.to_dict()
    assert run_command("elasticity", "t.csv", "--rank-weights", "w")[1]["ranks"]["coef"] == approx(expected)


def test_undefined_estimates_are_null_and_warnings_are_recorded(run_command):
    table = mobility.simulate_incomes(0, 200, years=2)
    table.assign(x_2=-table["x_2"]).set_axis([r"$\oops$", "=a", "b"], axis=1).to_csv(
        "t.csv", sep=";", decimal=","
    )
    result, summary = run_command("elasticity", "t.csv", "--outcome", r"$\oops$", "--incomes", "=a,b")
    assert summary["elasticity"]["coef"]["rescaled"] is None
    assert summary["warnings"][0] in result.err
    assert pd.read_csv("out/variances.csv")["year"][0] == "'=a"


def test_check_all_skips_checks_without_required_columns(run_command):
    residents, movers = mobility.simulate_movers(0, movers=4000, residents_per_cell=200, siblings=True)
    residents.drop(columns="sex").rename(columns={"place": "county"}).to_csv("r.csv", index=False)
    movers.drop(columns="origin_postcode").to_csv("m.csv", index=False)
    _, summary = run_command("exposure", "r.csv", "m.csv", "--column", "place=county", "--check", "all")
    assert summary["exposure"]["se"] == approx(mobility.exposure(residents, movers).se.to_dict())
    assert set(summary["skipped_checks"]) == {"sex", "displacement"}
    assert list(summary["check_family"]["coef"]) == ["baseline", "family", "family_sex"]
    assert pd.read_csv("out/profile.csv")["age"].tolist() == list(range(2, 35))


@pytest.mark.parametrize(
    ("command", "term", "expected"), [("exposure", "late", 0.042), ("peers", "peers", 0.03)]
)
def test_simulate_option_recovers_true_effect(cli, command, term, expected):
    lines = cli("mobility", command, "--simulate").out.splitlines()
    assert float(next(line for line in lines if line.startswith(term)).split()[1]) == approx(
        expected, abs=0.008
    )


def test_exposure_succeeds_without_age_profile(run_command):
    residents, movers = mobility.simulate_movers(0, movers=1000)
    residents.to_csv("r.csv")
    movers.groupby("age_at_move").head(3).to_csv("m.csv")
    result, summary = run_command("exposure", "r.csv", "m.csv")
    assert "profile" in result.err and not Path("out/profile.csv").exists()
    assert summary["exposure"]["rows_used"] == 99


def test_kinship_fits_correlation_table(run_command):
    mobility.implied_correlations(DEFAULT_PARAMETERS).rename("height").to_csv("c.csv")
    arguments = ["--column", "corr=height", "--fix", "rho_yy=0.5", "--hold-out", "UUBDD", "--predict", "UUU"]
    _, summary = run_command("kinship", "c.csv", "--starts", 8, *arguments)
    assert summary["kinship"]["coef"] == approx(DEFAULT_PARAMETERS) and summary["kinship"]["identified"]
    assert summary["predicted"] == approx(mobility.implied_correlations(DEFAULT_PARAMETERS, "UUU").to_dict())


def test_two_factor_fit_reports_unidentified_h(run_command):
    pd.DataFrame({"path": ["S", "U", "B"], "corr": [0.5, 0.38, 0.41]}).to_csv("c.csv")
    result, summary = run_command("kinship", "c.csv", "--model", "two_factor", "--starts", 3)
    low, high = summary["kinship"]["h_range"]
    assert high - low > 0.5 and not summary["kinship"]["identified"]
    assert f"{low:.2f} to {high:.2f}" in result.err
    stored_shares = pd.read_csv("out/shares.csv", index_col="path").loc["B"].to_dict()
    assert stored_shares == approx(summary["kinship"]["shares"]["B"])


def test_kinship_fits_pedigree(run_command):
    pedigree = mobility.simulate_pedigree(
        0, {"q": 0.6, "rho_zz": 0.4}, model="additive_genetic", couples=3000
    )
    pedigree.to_csv("p.csv", index=False)
    _, summary = run_command("kinship", "p.csv", "--model", "additive_genetic", "--paths", "S,U,B,UBD")
    assert [summary["kinship"]["coef"][name] for name in ("q", "rho_zz")] == approx([0.6, 0.4], abs=0.06)
    assert summary["pedigree"]["rows_used"] == 18_000


def test_persistence_aligns_tables_by_place_id(run_command, tmp_path):
    (tmp_path / "a.csv").write_text(PLACE_HEADER + "01,75,25,.15,.45\n02,25,75,.35,.65\n")
    (tmp_path / "b.csv").write_text(PLACE_HEADER + "2,25,75,.35,.65\n1,75,25,.25,.55\n")
    _, summary = run_command("persistence", "a.csv", "--after", "b.csv")
    assert summary["effects"]["exact"]["parent"] == approx(
        {"before": 0.4, "after": 0.35, "change": -0.05, "before_se": 0, "change_se": 0}
    )
    assert run_command("persistence", "a.csv", "--stay", 0.5)[1]["persistence"]["cousin"] == approx(
        0.057728, abs=1e-6
    )


def test_persistence_of_dataset_matches_library(run_command, small_directory, small_data):
    Path("config.toml").write_text('[model]\nbaseline = "paper"\n')
    _, summary = run_command(
        "persistence", small_directory, "--policy", "equalization", "--config", "config.toml"
    )
    baseline = sg.solve(sg.calibrate(small_data, baseline="paper"))
    assert summary["persistence"] == approx(mobility.persistence(baseline).to_dict())
    assert summary["effects"]["exact"]["persistence"]["change"] != 0
    assert "neighborhoods.csv" in summary["inputs"]


@pytest.mark.parametrize(
    ("arguments", "content", "pattern"),
    [
        (["elasticity"], "", "children.*--simulate"),
        (["elasticity", "t.csv", "--simulate"], "", "--simulate.*both"),
        (["elasticity", "absent.csv"], "", "absent.csv"),
        (["elasticity", "t.csv"], "y,a,b\n1,2,3\n", r"--incomes.*t\.csv.*'a', 'b'"),
        (["elasticity", "--simulate", "--read", "decimal=,"], "", "--read.*decimal"),
        (
            ["elasticity", "t.csv"],
            "y,x_1,x_2\n1,2,3\n1,two,3\n",
            r"(?=.*t\.csv)(?=.*row 3)(?=.*'two')(?=.*'x_1')",
        ),
        (["elasticity", "t.csv"], "y,x_1,x_2\n1,2,3\n", "10.*got 1"),
        (["exposure", "t.csv"], "", "residents.*movers"),
        (["exposure", "t.csv", "t.csv"], "place,cohort,y\n1,2,3\n", "'parent_rank'"),
        (["exposure", "--simulate", "--check", "weather"], "", "--check.*'weather'"),
        (["kinship", "t.csv"], "path,corr\nU,0.3\nUD,0.2\n", r"t\.csv.*row 3.*UD"),
        (["kinship", "t.csv"], "path,corr\nU,1.3\n", r"t\.csv.*'corr'.*1\.3"),
        (["kinship", "t.csv", "--paths", "U"], "path,corr\nU,0.3\n", "--paths.*--hold-out"),
        (["kinship", "t.csv", "--fix", "beta"], "", "--fix.*'beta'"),
        (["kinship", "t.csv", "--column", "cor=r"], "path,corr,r\nU,0.3,0.1\n", "--column.*'cor'"),
        (["persistence", "t.csv"], PLACE_HEADER + "a,1,1,15,45\n", r"t\.csv.*'college_rate_low'.*row 2.*15"),
        (["persistence", "t.csv", "--policy", "housing"], "", r"--policy.*t\.csv"),
        (["persistence", "demo", "--stay", "0.5"], "", "--stay.*demo"),
        (["persistence", "t.csv", "--replications", "2"], "", "--replications 2"),
        (["persistence", "--simulate", "--after", "t.csv"], "", "--after.*--simulate"),
        (["persistence", "demo", "--policy", "prayer"], "", "policy.*'prayer'"),
    ],
)
def test_invalid_input_exits_with_status_2_and_writes_nothing(
    cli, tmp_path, monkeypatch, arguments, content, pattern
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(content)
    result = cli("mobility", *arguments, "--out", "out")
    assert (result.status, result.out) == (2, "")
    assert re.search(pattern, result.err, re.DOTALL), result.err
    assert not (tmp_path / "out").exists()


def test_figures_plot_estimated_values():
    tables = mobility.simulate_movers(0, movers=3000)
    by_age, smooth = mobility.exposure(*tables, form="by_age"), mobility.exposure(*tables)
    plotted_values = [
        list(line.get_ydata()) for line in mobility_figures.exposure_figure(by_age, smooth).axes[0].lines
    ]
    assert (
        by_age.coef.tolist() in plotted_values
        and smooth.profile["effect"].loc[:24].tolist() in plotted_values
    )
    fit = mobility.fit_kinship(
        mobility.implied_correlations(DEFAULT_PARAMETERS).reset_index(), model="additive_genetic"
    )
    observed, fitted = mobility_figures.kinship_figure(fit).axes[0].lines
    assert np.sum((observed.get_xdata() - fitted.get_xdata()) ** 2) == approx(fit.objective)
