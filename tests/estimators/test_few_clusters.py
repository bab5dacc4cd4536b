"""Every clustered standard error warns if the actual or effective number of clusters is too small."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge import mobility

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.errors.SpatialWarning")
FEW_CLUSTERS_PATTERN = r"\b4 clusters|\(\d\.\d\).*\b41\b"


def simulate_state_panel(treated_count, state_count=20, seed=1):
    """Simulate six years of noise, with a treatment from year 3 in the first `treated_count` of the state ids."""
    state, year = np.indices((state_count, 6)).reshape(2, -1)
    y = np.random.default_rng(seed).normal(size=len(state))
    return pd.DataFrame(
        {"state": state, "year": year, "y": y, "d": 1.0 * (state < treated_count) * (year >= 3)}
    )


def fit_two_way(table, estimator=sg.iv, **options):
    return estimator(table, "y", "d", **{"absorb": ["state", "year"], "cluster": "state", **options})


def test_single_treated_cluster_warns_and_keeps_standard_error():
    with pytest.warns(sg.SpatialWarning, match=r"'d' \(1.1\).* 20"):
        fit = fit_two_way(simulate_state_panel(1))
    assert fit.se["d"] == pytest.approx(0.169, abs=5e-4)
    assert "'d' (1.1)" in fit.notes[0] and "(1.1)" in repr(fit)


@pytest.mark.parametrize("treated_count", [2, 3, 17, 19])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_effective_cluster_count_matches_closed_form_in_any_units(treated_count, unit):
    share = treated_count / 20
    expected = 1 / ((1 - share) ** 2 / treated_count + share**2 / (20 - treated_count))
    with pytest.warns(sg.SpatialWarning, match=re.escape(f"'d' ({expected:.1f})")):
        fit_two_way(simulate_state_panel(treated_count).eval(f"d = d * {unit}"))


@pytest.mark.parametrize(
    ("treated_count", "expects_warning", "size_range"),
    [(1, True, (0.5, 1)), (3, True, (0.12, 0.5)), (10, False, (0, 0.12))],
)
def test_warning_coincides_with_test_size_distortion(treated_count, expects_warning, size_range):
    with warnings.catch_warnings(action="ignore"):
        fits = [fit_two_way(simulate_state_panel(treated_count, seed=seed)) for seed in range(100)]
    assert {bool(fit.notes) for fit in fits} == {expects_warning}
    assert size_range[0] < np.mean([abs(fit.coef["d"]) > 1.96 * fit.se["d"] for fit in fits]) < size_range[1]


def test_each_cause_of_few_clusters_warns():
    table = (
        simulate_state_panel(10)
        .eval("count = exp(y)")
        .assign(noise=np.random.default_rng(0).normal(size=120))
    )
    assert fit_two_way(table).notes == fit_two_way(simulate_state_panel(1), cluster=None).notes == ()
    estimators = {
        "8 clusters": lambda: fit_two_way(simulate_state_panel(4, state_count=8)),
        "6 clusters": lambda: sg.iv(table, "y", "noise", cluster=["state", "year"]),
        "'d'": lambda: fit_two_way(simulate_state_panel(1).eval("y = exp(y)"), sg.ppml),
        r"'d' \(\d\.\d\)": lambda: fit_two_way(
            table.assign(w=np.where(table["state"] % 10, 1, 100)), weights="w"
        ),
        "'x'": lambda: sg.iv(
            simulate_state_panel(1).assign(x=lambda t: 9 * t["d"] + table["noise"]),
            "y",
            (),
            "x",
            "d",
            absorb="year",
            cluster="state",
        ),
    }
    for pattern, estimate in estimators.items():
        with pytest.warns(sg.SpatialWarning, match=pattern):
            estimate()


def test_shift_share_se_warns_of_dominant_industry():
    rng = np.random.default_rng(0)
    shares, shocks = rng.dirichlet(np.full(60, 0.2), 400), rng.normal(size=60)

    def compute_standard_error(shocks):
        table = pd.DataFrame({"z": shares @ shocks, "u": rng.normal(size=400)})
        return sg.iv(table.eval("x = 9 * z + u").eval("y = x + u"), "y", (), "x", "z").shift_share_se(shares)

    assert compute_standard_error(shocks) > 0
    with pytest.warns(sg.SpatialWarning, match=r"industries.*\(1\.\d\).* 60"):
        compute_standard_error(np.append(50, shocks[1:]))


@pytest.mark.parametrize("estimator", [mobility.elasticity, mobility.rank_mobility])
def test_income_estimators_warn_of_few_families(estimator):
    children, row = mobility.simulate_incomes(0, 600, years=2), np.arange(600)
    assert estimator(children.assign(clan=row // 2), "y", ["x_1", "x_2"], family="clan").notes == ()
    for clan in (row % 4, np.minimum(row, 40)):
        with pytest.warns(sg.SpatialWarning, match=FEW_CLUSTERS_PATTERN):
            assert estimator(children.assign(clan=clan), "y", ["x_1", "x_2"], family="clan").notes


def test_place_estimators_warn_of_few_clusters():
    residents, movers = mobility.simulate_movers(0, movers=1500, noise=1)
    assert mobility.exposure(residents, movers, cluster="origin_postcode").notes == ()
    movers["region"] = movers["origin"] % 4
    with pytest.warns(sg.SpatialWarning, match="4 clusters"):
        mobility.exposure(residents, movers, cluster="region")
    with pytest.warns(sg.SpatialWarning, match="4 clusters") as caught:
        mobility.exposure_check("kink", residents, movers, cluster="region")
    assert len(caught) == 1
    with pytest.warns(sg.SpatialWarning, match="6 clusters"):
        mobility.peer_effects(mobility.simulate_peers(0, postcodes=6))


def test_kin_correlations_warn_of_dominant_family():
    father = np.append(np.arange(200), np.full(30, 200)) + 1000
    people = pd.DataFrame(
        {"id": range(230), "father": father, "y": np.random.default_rng(0).normal(size=230)}
    )
    with pytest.warns(sg.SpatialWarning, match=r"families.* 'B' \(1.0\)"):
        mobility.kin_correlations(people, "B")


def test_amenity_regression_warns_of_single_market_proxy(small_data, small_economy):
    proxies = small_data.markets[["market"]].assign(coast=np.arange(12) == 0).astype({"coast": float})
    with pytest.warns(sg.SpatialWarning, match=r"clusters.* 'coast'"):
        sg.amenity_regression(small_economy, proxies)
