"""The estimation of rho, gamma and the amenity level by simulated moments."""

import dataclasses

import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.calibration.estimation import simulated_moments as moments


@pytest.mark.parametrize("name", ["small", "us"])
def test_aggregate_elasticity_matches_reference(request, name):
    economy, reference = (request.getfixturevalue(f"{name}_{part}") for part in ("economy", "reference"))
    solver = moments.WarmStartSolver()
    elasticity = moments.compute_aggregate_elasticity(solver.solve_baseline("baseline", economy), solver)
    assert elasticity == pytest.approx(reference["calibration"]["aggregate_elasticity"], abs=2e-6)


def test_us_estimates_match_reference(us_data):
    first_step = sg.estimate(us_data, "amenity_level")
    assert first_step.overrides["amenity_level"] == pytest.approx(0.461, abs=5e-4)
    calibration = sg.estimate(first_step, ["rho", "gamma", "amenity_level"])
    assert calibration.overrides["rho"] == pytest.approx(1.417, abs=5e-4)
    assert calibration.overrides["gamma"] == pytest.approx([0.76, 0.56], abs=5e-3)


def measure_funding_effects(economy, field, seed=0):
    """Compute the moments of gamma as the manual defines them, from two cold solves."""
    factors = np.exp(0.01 * np.random.default_rng(seed).standard_normal(len(economy.market)))
    shocked = economy.replace(**{field: getattr(economy, field) * factors})
    before, after = (sg.solve(version, tol=1e-12) for version in (economy, shocked))
    change = np.asarray(after.college_rate - before.college_rate)
    return 10 * np.polyfit(np.log(after.funding / before.funding), change.T, 1)[0]


def test_gamma_reproduces_target_funding_effects(small_data):
    calibration = sg.estimate(small_data, "gamma", targets={"gamma": (3.0, 1.0)}, seed=3)
    np.testing.assert_allclose(
        measure_funding_effects(calibration.economy, "federal_weight", 3), [3.0, 1.0], rtol=2e-4
    )
    # Apart from equilibrium effects, which are small, a neighborhood's slope is γ π (1 − π) / σE.
    rate = sg.solve(calibration.economy).college_rate
    direct = 10 * np.array(calibration.overrides["gamma"]) * (rate * (1 - rate)).mean(axis=1) / 0.32
    np.testing.assert_allclose(direct, [3.0, 1.0], rtol=0.15)
    assert calibration.estimated == ("gamma",)
    assert calibration.economy.parameters.rho == 1.43


def test_amenity_level_equalizes_wages_and_changes_no_choice(small_data, small_baseline):
    economy = sg.estimate(small_data, "amenity_level").economy
    without_schooling = sg.solve(economy.replace(education_productivity=0, gamma=[0, 0]))
    workers = without_schooling.population.reshape(2, 2, -1).sum(1)
    low, high = (without_schooling.wage[:, economy.market] * workers).sum(1) / workers.sum(1)
    assert low == pytest.approx(high, rel=1e-6)
    np.testing.assert_allclose(sg.solve(economy).college_rate, small_baseline.college_rate, atol=1e-8)


@pytest.fixture(scope="module")
def default_calibration(small_data):
    """rho and gamma, estimated from the published starting values and the default targets."""
    return sg.estimate(small_data, ["rho", "gamma"])


def test_estimates_have_no_errors_without_target_errors(default_calibration):
    assert default_calibration.covariance.empty
    assert default_calibration.parameters["se"].isna().all()
    assert "no error, as its target has none" in default_calibration.parameters.loc["rho", "remark"]


def test_standard_error_equals_response_to_target(small_data, default_calibration):
    calibration = sg.estimate(small_data, ["rho", "gamma"], target_errors={"rho": 0.02})
    shifted = sg.estimate(small_data, ["rho", "gamma"], targets={"rho": 1.52})
    assert list(calibration.covariance) == ["rho"]
    assert calibration.parameters.loc["rho", "se"] == pytest.approx(
        shifted.overrides["rho"] - default_calibration.overrides["rho"], rel=0.02
    )


def test_gamma_covariance_includes_error_of_sigma_e(full_calibration):
    """The moments approximately identify γ/σE, so the estimate of γ is proportional to σE."""
    covariance, values = full_calibration.covariance, full_calibration.parameters["value"]
    slope = covariance.loc["gamma_low", "sigma_e"] / covariance.loc["sigma_e", "sigma_e"]
    assert slope == pytest.approx(values["gamma_low"] / values["sigma_e"], rel=0.15)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert list(covariance) == ["sigma_n", "theta", "beta", "sigma_e", "rho", "gamma_low", "gamma_high"]


@pytest.mark.parametrize("start", [{"rho": 0.6, "gamma": [0, 0]}, {"rho": 5, "gamma": [1.5, -0.2]}])
def test_estimates_are_independent_of_start(small_data, default_calibration, start):
    table = sg.estimate(small_data, ["rho", "gamma"], start).parameters
    np.testing.assert_allclose(table["value"], default_calibration.parameters["value"], atol=2e-5)
    assert "in place of the value set" in table.loc["rho", "remark"]


@pytest.mark.parametrize(
    ("zero_columns", "field"),
    [(["funding_federal"], "state_weight"), (["funding_federal", "funding_state"], "rent_tax")],
)
def test_gamma_uses_other_shocks_without_federal_funding(small_data, zero_columns, field):
    table = small_data.neighborhoods.assign(**dict.fromkeys(zero_columns, 0.0))
    with pytest.warns(sg.SpatialWarning, match=field):
        calibration = sg.estimate(dataclasses.replace(small_data, neighborhoods=table), "gamma")
    np.testing.assert_allclose(measure_funding_effects(calibration.economy, field), [4.6, 3.2], rtol=2e-4)


def test_infeasible_target_raises_convergence_error(small_data):
    with pytest.raises(sg.ConvergenceError, match=r"aggregate_elasticity.*500"):
        sg.estimate(small_data, "rho", targets={"rho": 500})


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({"estimate": ["beta"]}, "'parents'.*'beta'"),
        ({"estimate": ["roh"]}, "'rho'"),
        ({"estimate": "rho", "targets": {"gamma": (1, 1)}}, "gamma.*estimate"),
        ({"estimate": "rho", "target_errors": {"rho": -1}}, "target_errors.*rho"),
        ({"parameters": {"beta": 2}}, "beta.*2"),
        ({"sigma_n": 0.2}, "sigma_n.*parameters"),
        ({"rents": 3}, "rents.*int"),
        ({"elastic": True}, "elastic_housing"),
    ],
)
def test_invalid_argument_raises_input_error(small_data, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.estimate(small_data, **arguments)
