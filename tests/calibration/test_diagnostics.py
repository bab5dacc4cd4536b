"""The tables of `Calibration.diagnostics`."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import entropy

import spatial_ge as sg
from spatial_ge.calibration.diagnostics import compute_diagnostics


def test_fit_is_perfect_for_steady_state_data(exact_data, true_baseline, truth, known_share):
    diagnostics = sg.estimate(exact_data, parameters=truth | known_share(true_baseline)).diagnostics()
    np.testing.assert_allclose(diagnostics.fit["correlation"], 1, atol=1e-9)
    np.testing.assert_allclose(diagnostics.stayers["data"], diagnostics.stayers["steady_state"], atol=1e-8)


def test_fit_of_us_college_rates_matches_reference(us_baseline):
    fit = compute_diagnostics(us_baseline).fit["correlation"]
    assert fit[["college_rate_low", "college_rate_high"]].tolist() == pytest.approx([0.81, 0.77], abs=0.005)


def test_variance_shares_sum_to_one_and_equal_regression_slopes(small_data):
    calibration = sg.estimate(small_data, baseline="paper", peer_effects="high")
    baseline = sg.solve(calibration.economy)
    variance = calibration.diagnostics(baseline).variance
    np.testing.assert_allclose(variance.groupby("variance of").sum(), 1)
    rate, returns = baseline.college_rate[1], np.diff(baseline.value, axis=0)[0, baseline.economy.market]
    slope = np.polyfit(np.log(rate / (1 - rate)), returns / 0.32, 1, w=np.sqrt(baseline.children[1]))[0]
    assert variance.loc[("college log-odds", "return to education"), "high"] == pytest.approx(slope)
    assert calibration.parameters.loc["zeta_low", "source"] == "set"


def test_theil_index_matches_entropy_definition(small_data, small_baseline):
    counts = small_data.neighborhoods.set_index("market")[["pop_low_parent", "pop_high_parent"]]

    def compute_theil_index(table):
        return 1 - np.average(entropy(table, axis=1), weights=table.sum(axis=1)) / entropy(table.sum())

    within = sum(
        compute_theil_index(market) * market.sum().sum() * entropy(market.sum())
        for _, market in counts.groupby("market")
    )
    within /= counts.sum().sum() * entropy(counts.sum())
    row = compute_diagnostics(small_baseline).segregation.loc["parents"]
    assert row[["total", "between", "within"]].tolist() == pytest.approx(
        [compute_theil_index(counts), compute_theil_index(counts.groupby("market").sum()), within]
    )


def test_stayer_shares_and_statistics_match_data(small_data, small_baseline):
    diagnostics, flows = sg.estimate(small_data).diagnostics(small_baseline), small_data.flows
    stayer_share = (
        flows.query("origin == destination")["flow_high_parent"].sum() / flows["flow_high_parent"].sum()
    )
    assert diagnostics.stayers.loc["high_parent", "data"] == pytest.approx(stayer_share)
    assert diagnostics.statistics.loc["rent", "p50"] == small_data.neighborhoods["rent"].median()


@pytest.mark.filterwarnings("error")
def test_correlation_is_nan_for_constant_outcome(small_data):
    constant_rents = dataclasses.replace(small_data, neighborhoods=small_data.neighborhoods.assign(rent=1.0))
    diagnostics = sg.estimate(constant_rents).diagnostics()
    assert np.isnan(diagnostics.fit.loc["rent", "correlation"])
    assert "nan" not in repr(diagnostics).lower()


def test_diagnostics_reject_baseline_of_wrong_type(small_economy):
    with pytest.raises(sg.InputError, match=r"baseline.*Economy"):
        compute_diagnostics(small_economy)
