"""Confidence intervals by the delta method and by draws."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.config import read_config
from spatial_ge.policies.selection import select_default_targets

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning")
HOUSING = {"housing": {"kind": "housing"}}


@pytest.fixture(scope="module")
def small_error_result(calibration):
    """Both methods, with standard errors small enough that the outcomes are almost linear."""
    return sg.uncertainty(calibration, {"sigma_n": 0.002, "rho": 0.01, "gamma": [0.01, 0.01]})


def test_delta_method_matches_draws_for_small_errors(small_error_result, small_reference):
    delta, draws = (small_error_result.intervals.loc[method] for method in ("derivatives", "draws"))
    assert len(delta) == 18
    np.testing.assert_allclose(draws["se"], delta["se"], rtol=0.05)
    for bound in ("lower", "upper"):
        assert ((draws[bound] - delta[bound]).abs() < 0.35 * delta["se"]).all()
    np.testing.assert_allclose(delta["upper"] - delta["estimate"], 1.959964 * delta["se"], rtol=1e-6)
    for policy, expected in small_reference["policies"].items():
        assert delta.loc[policy, "estimate"].to_dict() == pytest.approx(expected, abs=1e-6)


def test_sensitivity_matches_finite_differences_of_recalibration(small_error_result, small_data):
    upper, lower = (
        sg.study(sg.calibrate(small_data, baseline="paper", gamma=[0.8 + step, 0.49])).outcomes()
        for step in (1e-4, -1e-4)
    )
    expected = ((upper - lower) / 2e-4).unstack()
    np.testing.assert_allclose(small_error_result.sensitivity["gamma_low"], expected, atol=2e-4)


def test_measure_derivatives_are_not_recompiled_for_other_labels(
    small_error_result, small_data, compilations
):
    renamed_data = dataclasses.replace(
        small_data, neighborhoods=small_data.neighborhoods.assign(name="Renamed")
    )
    result = sg.uncertainty(
        renamed_data, {"rho": 0.01}, HOUSING, model={"baseline": "paper"}, method="derivatives"
    )
    assert not [name for name in compilations if "_tangent" in name]
    expected = small_error_result.sensitivity.loc["housing", "rho"]
    np.testing.assert_allclose(result.sensitivity.loc["housing", "rho"], expected, atol=1e-8)


def test_draw_is_recalibrated_with_fixed_targets(calibration, small_data, small_baseline):
    result = sg.uncertainty(calibration, {"theta": 0.1, "beta": 0.05}, HOUSING, method="draws", draws=8)
    targets, reranked_count = select_default_targets(small_baseline), 0
    for _, draw in result.draws.iterrows():
        economy = sg.calibrate(small_data, theta=draw["theta"], beta=draw["beta"])
        baseline = sg.solve(economy)
        reform = sg.solve(sg.policies.housing(economy, baseline, where=targets), baseline)
        assert draw["welfare_pct"] == pytest.approx(sg.compare(baseline, reform)["welfare_pct"], abs=1e-6)
        reranked_count += (select_default_targets(baseline) != targets).any()
    assert reranked_count > 0, "Some draw must change the ranking, or fixed targets are not tested."


def test_draws_are_determined_by_seed(calibration):
    first, repeated, reseeded = (
        sg.uncertainty(calibration, {"rho": 0.1}, HOUSING, method="draws", draws=8, seed=seed).draws
        for seed in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first, repeated, check_exact=True)
    assert not np.isin(reseeded["rho"], first["rho"]).any()


def test_both_methods_use_covariance_of_calibration(calibration, small_error_result):
    labels = ["gamma_high", "gamma_low"]
    covariance = pd.DataFrame([[4e-4, -1.8e-4], [-1.8e-4, 1e-4]], labels, labels)
    estimated = dataclasses.replace(calibration, covariance=covariance)
    se = sg.uncertainty(estimated, policies=HOUSING, draws=64).intervals["se"].unstack("method")
    jacobian = small_error_result.sensitivity.loc[se.index, labels].to_numpy()
    np.testing.assert_allclose(
        se["derivatives"], np.sqrt(np.diag(jacobian @ covariance.to_numpy() @ jacobian.T))
    )
    np.testing.assert_allclose(se["draws"], se["derivatives"], rtol=0.1)

    overridden = sg.uncertainty(estimated, {"gamma_low": 0.5}, HOUSING, method="derivatives").covariance
    np.testing.assert_allclose(overridden, [[0.25, 0], [0, 4e-4]])


def test_inadmissible_draws_are_counted_and_not_clipped(calibration):
    with pytest.warns(sg.SpatialWarning, match="4 of 16 .*'housing'.*beta"):
        result = sg.uncertainty(
            calibration, {"beta": 0.1}, HOUSING, parameters={"beta": 0.067449}, method="draws", draws=16
        )
    assert (result.draws["output_pct"].isna() == (result.draws["beta"] < 0)).all()
    assert result.summary()["failed_draws"] == {"housing": 4}
    assert np.isfinite(result.intervals.to_numpy()).all()


def test_uncertainty_raises_if_most_draws_fail(calibration):
    with pytest.raises(sg.InputError, match=r"of 8 .*'housing'.*standard_errors.*phi"):
        sg.uncertainty(calibration, {"phi": [5, 5]}, HOUSING, method="draws", draws=8)


def test_delta_method_rejects_numpy_policy(calibration):
    def expand_housing(economy, baseline):
        return economy.replace(housing=economy.housing * np.sqrt(baseline.rent))

    with pytest.raises(sg.InputError, match=r"'expand'.*jax\.numpy"):
        sg.uncertainty(
            calibration, {"alpha_low_parent": 0.01}, {"expand": expand_housing}, method="derivatives"
        )


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({}, r"standard_errors=\{\}"),
        ({"standard_errors": {"rho": 0}}, r"standard_errors=\{'rho': 0"),
        ({"standard_errors": {"rho": -0.1}}, r"rho.*-0\.1"),
        ({"standard_errors": {"sigma": 0.1}}, "'sigma'.*'sigma_"),
        ({"standard_errors": {"gamma": 0.1}}, "gamma_low, gamma_high"),
        ({"standard_errors": {"gamma": [0.1]}}, r"gamma_low, gamma_high.*\[0\.1\]"),
        ({"standard_errors": {"gamma": [0.1, 0.1], "gamma_low": 0.2}}, "'gamma_low'"),
        ({"standard_errors": {"rho": 0.1}, "draws": 1}, r"draws.*\b8\b"),
        ({"standard_errors": {"rho": 0.1}, "seed": -1}, r"seed.*\b0\b"),
        ({"standard_errors": {"rho": 0.1}, "level": 95}, "level.*95"),
        ({"standard_errors": {"rho": 0.1}, "method": "bootstrap"}, "method.*bootstrap"),
        (
            {"standard_errors": {"zeta_low": 0.1}, "model": {"peer_effects": "low"}},
            "zeta.*peer_effects='low'",
        ),
    ],
)
def test_invalid_uncertainty_argument_raises_with_name_and_value(calibration, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.uncertainty(calibration, **arguments)


def test_uncertainty_rejects_economy_as_data(small_economy):
    with pytest.raises(sg.InputError, match=r"data.*Dataset.*Economy"):
        sg.uncertainty(small_economy, {"rho": 0.1})


def test_run_command_writes_intervals(cli, small_directory, small_error_result, tmp_path):
    config, output_directory = tmp_path / "errors.toml", tmp_path / "out"
    config.write_text(
        "model.baseline = 'paper'\n"
        "[uncertainty]\ndraws = 8\nstandard_errors = { sigma_n = 0.002, rho = 0.01, gamma = [0.01, 0.01] }\n"
    )
    process = cli("run", small_directory, "--config", config, "--out", output_directory, "--no-report")
    assert process.status == 0, process.err
    table = pd.read_csv(output_directory / "intervals.csv", index_col=["method", "policy", "outcome"])
    np.testing.assert_allclose(
        table.loc["derivatives"], small_error_result.intervals.loc["derivatives"], atol=1e-8
    )
    summary = json.loads((output_directory / "summary.json").read_text())["uncertainty"]
    assert summary["failed_draws"] == {"equalization": 0, "subsidy": 0, "housing": 0}
    assert read_config(output_directory / "config.toml").uncertainty == read_config(config).uncertainty
