"""Reproduction of published estimates on their authors' data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spatial_ge as sg


def test_ppml_reproduces_yotov_gravity(shared):
    trade = pd.read_stata(shared("data/estimators/yotov_2006.dta.gz"))
    model = (trade, "trade", ["ln_DIST", "CNTG", "INTL_BRDR"])
    uncorrected = sg.ppml(*model, absorb=["exporter", "importer"])
    stata = sg.ppml(*model, absorb=["exporter", "importer"], small_sample="n-1")
    assert uncorrected.rows_used == 4761
    assert uncorrected.coef.to_numpy() == approx([-0.79128791, 0.67364557, -2.47445046], abs=1e-7)
    assert uncorrected.se.to_numpy() == approx([0.05014417, 0.10736059, 0.11936909], abs=1e-7)
    assert stata.se.to_numpy() == approx([0.0501494, 0.1073719, 0.1193816], abs=1e-7)
    assert "no small-sample factor" in repr(uncorrected) and "N/(N-1)" in repr(stata)


def test_iv_reproduces_card_returns_to_schooling(shared):
    men = pd.read_csv(shared("data/estimators/card.csv.bz2"))
    controls = ["exper", "expersq", "black", "smsa", "south", "smsa66", *(f"reg66{k}" for k in range(2, 10))]

    def fit_model(**options):
        return sg.iv(men, "lwage", controls, ["educ"], ["nearc4"], **options)

    assert (fit_model().rows_used, len(fit_model().coef)) == (3010, 16)
    assert fit_model().coef["educ"] == approx(0.1315038, abs=1e-7)
    assert fit_model().se["educ"] == approx(0.053999521, abs=1e-8)
    assert fit_model(small_sample="n-k").se["educ"] == approx(0.0541436, abs=1e-7)
    assert fit_model(errors="homoskedastic").se["educ"] == approx(0.054817390, abs=1e-8)
    assert fit_model(errors="homoskedastic", small_sample="n-k").se["educ"] == approx(0.054963668, abs=1e-8)


@pytest.fixture
def fit_china_shock(shared):
    zones = pd.read_stata(shared("data/estimators/adh.dta"))
    controls = ["t2", "l_shind_manuf_cbp", "l_sh_popedu_c", "l_sh_popfborn", "l_sh_empl_f"]
    controls += ["l_sh_routine33", "l_task_outsource"]
    return lambda **options: sg.iv(
        zones, "d_sh_empl_mfg", controls, "shock", "IV", absorb="division", **options
    )


@pytest.mark.parametrize(
    ("options", "coef", "se"),
    [
        ({"weights": "weights", "cluster": "statefip"}, -0.5963601, 0.098773877),
        ({"weights": "weights"}, -0.5963601, 0.095215853),
        ({"weights": "weights", "errors": "homoskedastic"}, -0.5963601, 0.053969004),
        ({"weights": "weights", "cluster": "statefip", "small_sample": "n-k"}, -0.5963601, 0.100377176),
        ({"cluster": "statefip"}, -0.3028266, 0.100470868),
    ],
)
def test_iv_reproduces_china_shock(fit_china_shock, options, coef, se):
    fit = fit_china_shock(**options)
    assert fit.coef["shock"] == approx(coef, abs=1e-7)
    assert fit.se["shock"] == approx(se, abs=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_shift_share_se_reproduces_china_shock(fit_china_shock, shared):
    import rdata

    fit = fit_china_shock(weights="weights")
    shares = np.asarray(rdata.read_rda(shared("data/estimators/ADH.rda"))["ADH"]["W"])
    assert fit.first_stage["shock"].coef["IV"] == approx(0.6310409, abs=1e-7)
    assert fit.shift_share_se(shares) == approx(0.109507836, abs=1e-8)
    with pytest.raises(sg.InputError, match=r"shares.*1,444.*1443"):
        fit.shift_share_se(shares[1:])
    with pytest.raises(sg.InputError, match=r"shares.*rank 2.* 3 "):
        fit.shift_share_se(shares[:, [0, 1, 1]])


@pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
@pytest.mark.parametrize("number", range(1, 10))
def test_separation_matches_ppmlhdfe_datasets(shared, number):
    table = pd.read_csv(shared(f"data/estimators/separation/0{number}.csv"))
    fit = sg.ppml(table, "y", table.filter(regex="^x").columns, absorb=table.filter(regex="^id").columns)
    assert list(fit.dropped) == list(table.index[table["separated"] == 1])
    assert np.isfinite(fit.coef).all()


def test_ppml_handles_sparse_german_commuting(shared):
    def read_cells(name):
        path = shared(f"data/estimators/germany/{name}.csv.gz")
        return pd.read_csv(path, sep=None, engine="python").iloc[:, -401:].to_numpy(dtype=float).ravel()

    work, home = np.indices((401, 401)).reshape(2, -1)
    table = pd.DataFrame({"work": work, "home": home, "commuters": read_cells("commuting_wide")})
    table["log_distance"] = np.log(read_cells("distance_matrix"))
    table["empty_route"] = (table["commuters"] == 0) & (table["log_distance"] > 13)
    fit = sg.ppml(table, "commuters", "log_distance", absorb=["work", "home"])
    assert fit.rows_used == 160_801
    assert (fit.coef.item(), fit.se.item()) == approx((-1.7570906, 0.0078604), abs=1e-7)
    with pytest.warns(sg.SpatialWarning, match=r"separated.*'empty_route'"):
        fit = sg.ppml(table, "commuters", ["log_distance", "empty_route"], absorb=["work", "home"])
    assert fit.dropped.equals(table.index[table["empty_route"]])


@pytest.fixture(scope="module")
def eu_trade(shared):
    import rdata

    with warnings.catch_warnings(action="ignore"):
        trade = rdata.read_rda(shared("data/estimators/trade.RData"))["trade"]
    return trade.rename(columns=str).assign(log_distance=np.log(trade["dist_km"]))


@pytest.mark.parametrize(
    ("cluster", "se"), [("Origin", 0.115678), (["Origin", "Destination"], 0.130734), ("Product", 0.098294)]
)
def test_ppml_reproduces_fixest_eu_trade(eu_trade, cluster, se):
    absorb = ["Origin", "Destination", "Product", "Year"]
    fit = sg.ppml(eu_trade, "Euros", "log_distance", absorb=absorb, cluster=cluster, small_sample="n-k")
    assert (fit.coef.item(), fit.se.item()) == (approx(-1.52787, abs=5e-6), approx(se, abs=1e-6))


def test_ppml_with_categorical_regressors_reproduces_fixest(eu_trade):
    fit = sg.ppml(eu_trade, "Euros", ["log_distance", "Origin", "Destination"], absorb=["Product", "Year"])
    assert fit.coef["log_distance"] == approx(-1.52787, abs=5e-6) and len(fit.coef) == 1 + 14 + 14
    farther = fit.predict(eu_trade.eval("log_distance = log_distance + 0.1"))
    np.testing.assert_allclose(farther, fit.fitted * np.exp(-0.152787), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_three_way_gravity_matches_pyfixest(eu_trade):
    import pyfixest

    trade = eu_trade.query("Product <= 5").eval("late_distance = log_distance * (Year > 2011)")
    pair = ("Origin", "Destination")
    absorb = [("Origin", "Year"), ("Destination", "Year"), pair]
    with pytest.warns(sg.SpatialWarning, match=r"collinear.*: 'log_distance'"):
        actual = sg.ppml(trade, "Euros", ["log_distance", "late_distance"], absorb=absorb, cluster=[pair])
    expected = pyfixest.fepois(
        "Euros ~ late_distance | Origin^Year + Destination^Year + Origin^Destination",
        trade.assign(pair=trade.groupby(list(pair), observed=True).ngroup()),
        vcov={"CRV1": "pair"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        iwls_tol=1e-12,
    )
    assert (actual.coef.item(), actual.se.item()) == approx(
        (expected.coef().item(), expected.se().item()), rel=1e-5
    )
    np.testing.assert_allclose(actual.predict(trade), actual.fitted, rtol=1e-8)
