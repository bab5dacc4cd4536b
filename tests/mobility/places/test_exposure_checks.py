"""Each check recovers the true effect when its assumption holds, and detects the bias that it is designed for."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from spatial_ge import InputError, SpatialWarning, mobility
from spatial_ge.mobility.places import checks

NOISELESS_OPTIONS = {"noise": 0, "movers": 5000}


@pytest.fixture
def median_outflow_only(monkeypatch):
    monkeypatch.setattr(checks, "OUTFLOW_PERCENTILES", [50])


def test_family_effects_remove_family_selection_bias():
    places = mobility.simulate_places(0, 60, 4, cohort_sd=2.5)
    tables = mobility.simulate_movers(
        0, places, movers=40_000, noise=1.5, resident_noise=0, siblings=True, family_bias=0.02
    )
    result = mobility.exposure_check("family", *tables)
    assert result.coef.to_dict() == approx(
        {"baseline": 0.058, "family": 0.042, "family_sex": 0.042}, abs=0.003
    )
    assert result.table.loc["family_sex", "movers"] == approx(20_000, rel=0.02)


def test_instruments_remove_destination_choice_bias():
    tables = mobility.simulate_movers(0, movers=60_000, noise=1, resident_noise=0, choice_bias=0.04)
    result = mobility.exposure_check("displacement", *tables)
    ols, *instrumented = ((result.coef - 0.042) / result.se).to_numpy().reshape(3, 10)
    assert ols.min() > 3 > np.abs(instrumented).max()


def test_leave_out_instrument_removes_small_group_bias(median_outflow_only, monkeypatch):
    monkeypatch.setattr(checks, "MIN_LEAVER_COUNT", 1)
    places = mobility.simulate_places(0, 400)
    tables = mobility.simulate_movers(0, places, movers=100_000, noise=0, choice_bias=0.04)
    ols, iv, leave_out = mobility.exposure_check("displacement", *tables).coef
    assert ols > iv > 0.045 and leave_out == approx(0.042, abs=0.0015)


def test_outflow_equals_leavers_over_postcode_mean(median_outflow_only):
    residents, movers = mobility.simulate_movers(0, movers=80_000, noise=0, siblings=True)
    leavers = movers.groupby(["origin_postcode", "move_year"])["family"].nunique().unstack(fill_value=0)
    ratio = leavers.div(leavers.mean(axis=1), axis=0).where(leavers >= 10).stack().rename("ratio")
    ratio = movers.join(ratio, on=["origin_postcode", "move_year"])["ratio"].dropna().round(12)
    result = mobility.exposure_check("displacement", residents, movers.drop(columns="move_year"))
    assert (result.rows_used, result.table["movers"].iloc[0]) == (len(ratio), (ratio > ratio.median()).sum())
    assert result.coef.tolist() == approx([0.042] * 3)


def test_cohort_placebo_loads_only_on_own_cohort():
    tables = mobility.simulate_movers(0, movers=20_000, resident_noise=0)
    result = mobility.exposure_check("cohort", *tables)
    together = result.tidy().filter(like="together", axis=0)
    assert (np.abs(together["coef"] - [0, 0, 0.042, 0, 0]) < 3 * together["se"]).all()
    assert result.coef.filter(like="alone").min() > 0.03
    assert result.statistics["p of own cohort"] < 1e-6 and result.statistics["p of other cohorts"] > 0.01
    exact = mobility.exposure_check("cohort", *mobility.simulate_movers(0, **NOISELESS_OPTIONS)).coef
    assert exact.filter(like="together").tolist() == approx([0, 0, 0.042, 0, 0], abs=1e-8)


def test_positive_lag_selects_later_cohort():
    residents, movers = mobility.simulate_movers(0, **NOISELESS_OPTIONS)
    earlier = mobility.simulate_movers(1, **NOISELESS_OPTIONS)[0].query("cohort == 1978").assign(cohort=1977)
    result = mobility.exposure_check(
        "cohort", pd.concat([earlier, residents]), movers.eval("cohort = cohort - 1")
    )
    assert result.coef[["alone +1", "together +1", "together +0"]].tolist() == approx(
        [0.042, 0.042, 0], abs=1e-8
    )


def test_sex_placebo_loads_only_on_own_sex():
    tables = mobility.simulate_movers(0, mobility.simulate_places(0, sex_sd=2), **NOISELESS_OPTIONS)
    coef = mobility.exposure_check("sex", *tables).coef
    assert coef[["own sex, alone", "own sex, together", "other sex, together"]].tolist() == approx(
        [0.042, 0.042, 0], abs=1e-8
    )
    assert 0.025 < coef["other sex, alone"] < 0.04


@pytest.mark.parametrize(("check", "placebo"), [("sex", "other sex, together"), ("cohort", "together +1")])
def test_noisy_gaps_bias_placebo_and_trigger_warning(check, placebo):
    tables = mobility.simulate_movers(0, movers=40_000, residents_per_cell=50, noise=0, resident_noise=5)
    with pytest.warns(SpatialWarning, match=r"\d+%.*placebo"):
        assert mobility.exposure_check(check, *tables).coef[placebo] > 0.003


def test_distribution_placebo_loads_only_on_own_prediction():
    places = mobility.simulate_places(1, spread_sd=0.15)
    tables = mobility.simulate_movers(0, places, movers=120_000, residents_per_cell=3000, noise=25)
    result = mobility.exposure_check("distribution", *tables)
    assert (np.abs(result.coef - [0.042, 0, 0.042, 0]) < 2.5 * result.se).all()
    assert result.se.max() < 0.011


def test_sensitivity_variants_recover_true_effect():
    residents, movers = mobility.simulate_movers(0, movers=60_000, residents_per_cell=400, noise=2)
    result = mobility.exposure_check(
        "sensitivity", residents.eval("y_26 = y"), movers.eval("y_26 = y"), later_outcomes={"y_26": 26}
    )
    assert result.coef[:5].tolist() == approx([0.042] * 5, abs=0.002)
    assert result.table["movers"][:4].tolist() == approx([60_000, 45_000, 30_000, 15_000], abs=1)
    assert result.coef["y_26 at 26"] == mobility.exposure(residents, movers, outcome_age=26).coef["late"]


def test_general_effects_se_matches_dispersion():
    places = mobility.simulate_places(0, 12, 1)
    samples = (
        mobility.simulate_movers(seed, places, movers=4000, residents_per_cell=100) for seed in range(25)
    )
    fits = [mobility.exposure(*tables, effects="general") for tables in samples]
    coef, se = (np.array([getattr(fit, name) for fit in fits]) for name in ("coef", "se"))
    assert coef[:, 1].mean() == approx(0.042, abs=3 * se[:, 1].mean() / 25**0.5)
    assert ((coef - coef.mean(axis=0)) / se).std() == approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [({"kink": 10}, "kink at 10"), ({"kink": 14}, "kink at 14"), ({"early": 0.042}, "linear")],
)
def test_information_criteria_select_true_kink(parameters, expected):
    table = mobility.exposure_check(
        "kink", *mobility.simulate_movers(0, noise=1, resident_noise=0, **parameters)
    ).table
    assert table["bic"].idxmin() == expected
    assert expected == "linear" or table["aic"].idxmin() == table["r_squared"].idxmax() == expected


def test_failed_variant_is_omitted_with_warning():
    with pytest.warns(SpatialWarning, match="family.*movers.*5,000"):
        result = mobility.exposure_check("family", *mobility.simulate_movers(0, **NOISELESS_OPTIONS))
    assert list(result.coef.index) == ["baseline"]


@pytest.mark.parametrize(
    ("name", "columns", "options", "pattern"),
    [
        ("weather", {}, {}, "name.*'family'.*'weather'"),
        ("kink", {}, {"knik": 3}, "options.*'knik'"),
        ("kink", {}, {"form": "by_age"}, "form.*got 'by_age'"),
        ("sex", {"sex": "m"}, {}, "'sex'.*got m"),
        ("cohort", {"cohort": 1978}, {}, "cohort.*1978"),
        ("cohort", {"cohort": "all"}, {}, "cohort.*got 'all'"),
        ("distribution", {"y": 1.0}, {}, "'y'.*decile"),
        ("displacement", {"origin_postcode": lambda table: table.index}, {}, r"movers.*postcode.*\b10\b"),
        ("displacement", {}, {"correction": "published"}, "correction='published'.*displacement"),
        ("kink", {}, {"later_outcomes": {"y": 26}}, "later_outcomes.*name='kink'"),
    ],
)
def test_exposure_check_rejects_invalid_input(name, columns, options, pattern):
    tables = (table.assign(**columns) for table in mobility.simulate_movers(0, **NOISELESS_OPTIONS))
    with pytest.raises(InputError, match=pattern):
        mobility.exposure_check(name, *tables, **options)
