"""Recovery of known parameters from simulated data."""

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.estimation import simulated_moments as moments
from spatial_ge.calibration.estimation.panel import Panel
from spatial_ge.calibration.estimation.parents import estimate_parent_parameters
from spatial_ge.calibration.estimation.sigma_n import estimate_sigma_n
from spatial_ge.calibration.gravity import estimate_gravity
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.model.parameters import create_parameters
from spatial_ge.model.places import Places

PARENTS = ["theta", "beta", "sigma_e"]


def test_all_parameters_are_recovered_without_noise(
    small_data, exact_data, true_baseline, truth, known_share
):
    solver = moments.WarmStartSolver()
    targets = {
        "rho": moments.compute_aggregate_elasticity(true_baseline, solver),
        "gamma": moments.compute_funding_effects(true_baseline, solver, seed=0).tolist(),
    }
    calibration = sg.estimate(
        exact_data,
        ["gamma", "rho", "parents", "sigma_n"],
        known_share(true_baseline),
        panel=sg.demo_panel(exact_data, truth["sigma_n"], noise=0),
        targets=targets,
    )
    for name, value in truth.items():
        np.testing.assert_allclose(
            getattr(calibration.economy.parameters, name), value, atol=1e-5, err_msg=name
        )
    np.testing.assert_allclose(
        calibration.moving_costs["coef"], estimate_gravity(small_data).tidy()["coef"], atol=1e-6
    )
    equilibrium = sg.solve(calibration.economy)
    np.testing.assert_allclose(equilibrium.college_rate, true_baseline.college_rate, atol=1e-5)
    np.testing.assert_allclose(equilibrium.log_population, true_baseline.log_population, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_random_parent_parameters_are_recovered(small_data, known_share, seed):
    theta, beta, sigma_e, sigma_n = np.random.default_rng(seed).uniform(
        [0.5, 0.1, 0.2, 0.2], [1.2, 0.5, 0.6, 0.4]
    )
    overrides = {"sigma_n": sigma_n, "alpha": [0.25, 0.3, 0.2, 0.28], "phi": [0.5, 0.7]}
    baseline = sg.solve(sg.calibrate(small_data, overrides, theta=theta, beta=beta, sigma_e=sigma_e))
    calibration = sg.estimate(sg.simulate_dataset(baseline), "parents", overrides | known_share(baseline))
    np.testing.assert_allclose(
        calibration.parameters.loc[PARENTS, "value"], [theta, beta, sigma_e], atol=1e-6
    )


def test_confidence_intervals_have_nominal_coverage(medium_data, truth, known_share):
    baseline = sg.solve(sg.calibrate(medium_data, truth))
    overrides = {"sigma_n": truth["sigma_n"], **known_share(baseline)}
    true_costs = estimate_gravity(medium_data).tidy()["coef"]
    parent_scores, cost_scores = [], []
    for seed in range(30):
        calibrator = Calibrator.from_dataset(
            sg.simulate_dataset(baseline, 1e9, seed), ModelOptions(baseline="paper")
        )
        step = estimate_parent_parameters(calibrator, overrides, None, [])
        parent_scores.append(
            [(step.values[name] - truth[name]) / np.sqrt(step.covariance.loc[name, name]) for name in PARENTS]
        )
        table = calibrator.gravity.tidy()
        cost_scores.append((table["coef"] - true_costs) / table["se"])
    for scores in (np.array(parent_scores), np.array(cost_scores)):
        assert (np.abs(scores) < 1.96).mean() >= 0.9
        assert 0.85 < scores.std() < 1.2
        assert np.abs(scores.mean(axis=0)).max() < 0.6
        assert 0.6 < scores.std(axis=0).min() <= scores.std(axis=0).max() < 1.5


def test_sigma_n_is_biased_under_ols_and_unbiased_under_iv(medium_data):
    places = Places(medium_data.neighborhoods, medium_data.markets, medium_data.provenance)
    rows = []
    for seed in range(12):
        panel = Panel.from_sources(sg.demo_panel(medium_data, sigma_n=0.16, seed=seed), places, 5)
        step = estimate_sigma_n(panel, create_parameters().alpha)
        ols = step.regressions["sigma_n_ols"].tidy().iloc[0]
        rows.append(
            (step.values["sigma_n"], np.sqrt(step.covariance.iloc[0, 0]), 1 / ols["coef"], ols["upper"])
        )
    runs = pd.DataFrame(rows, columns=["iv", "se", "ols", "ols_upper_slope"])
    assert runs["iv"].mean() == pytest.approx(0.16, rel=0.05)
    assert 0.6 < np.sqrt((((runs["iv"] - 0.16) / runs["se"]) ** 2).mean()) < 1.5
    assert runs["ols"].mean() > 1.3 * 0.16
    assert (runs["ols_upper_slope"] < 1 / 0.16).all()


def test_simulation_rejects_invalid_arguments(true_baseline, small_data):
    with pytest.raises(sg.InputError, match="adults = 100"):
        sg.simulate_dataset(true_baseline, 100)
    with pytest.raises(sg.InputError, match=r"equilibrium.*Economy"):
        sg.simulate_dataset(true_baseline.economy)
    with pytest.raises(sg.InputError, match="seed"):
        sg.demo_panel(small_data, seed=-1)
    with pytest.raises(sg.InputError, match=r"noise.*11"):
        sg.demo_panel(small_data, noise=11)
