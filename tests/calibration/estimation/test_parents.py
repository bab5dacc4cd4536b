"""The estimation of theta, beta and sigma_e from the parents' regression."""

import dataclasses
import re

import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.calibration.estimation import parents
from spatial_ge.estimators.results import Estimates

PARENTS, PUBLISHED = ["theta", "beta", "sigma_e"], [0.9, 0.23, 0.32]


def assert_unidentified(data, reason, **options):
    """Assert that the step warns with `reason` and keeps the published values, and return the calibration."""
    with pytest.warns(sg.SpatialWarning, match=f"theta, beta and sigma_e.*{reason}"):
        calibration = sg.estimate(data, "parents", **options)
    table = calibration.parameters.loc[PARENTS]
    assert table["value"].tolist() == PUBLISHED
    assert (table["source"] == "published").all()
    assert calibration.covariance.empty
    assert "cannot identify" in repr(calibration)
    return calibration


def test_us_data_keep_published_values(us_data):
    calibration = assert_unidentified(us_data, "flows are not by parent status")
    assert calibration.regressions["parents"].coef["value_without_college"] == pytest.approx(0.02, abs=0.005)


def test_parents_proportional_to_nonparents_keep_published_values(exact_data):
    flows, table = exact_data.flows, exact_data.neighborhoods
    copies = {f"flow_{level}_parent": 1.3 * flows[f"flow_{level}_nonparent"] for level in ("low", "high")}
    assert_unidentified(
        dataclasses.replace(exact_data, flows=flows.assign(**copies)), "flows are not by parent status"
    )
    copies = {f"pop_{level}_parent": 1.3 * table[f"pop_{level}_nonparent"] for level in ("low", "high")}
    assert_unidentified(dataclasses.replace(exact_data, neighborhoods=table.assign(**copies)), "look imputed")


def test_imputed_columns_keep_published_values(exact_data):
    provenance = dataclasses.replace(exact_data.provenance, imputed=("college_rates",))
    assert_unidentified(dataclasses.replace(exact_data, provenance=provenance), "college rates are imputed")
    without_flows = sg.dataset_from_tables(exact_data.neighborhoods, exact_data.markets, impute=["flows"])
    assert_unidentified(without_flows, "flows are imputed", baseline="data")


def test_negative_sigma_e_is_rejected(exact_data):
    rates = {name: 1 - exact_data.neighborhoods[name] for name in ("college_rate_low", "college_rate_high")}
    complemented = dataclasses.replace(exact_data, neighborhoods=exact_data.neighborhoods.assign(**rates))
    assert_unidentified(complemented, "not clearly above zero")


@pytest.mark.parametrize(
    ("beta", "slope", "pattern"),
    [
        (0.1, -0.5, r"beta is 0\.1 .*0\.1"),
        (1.25, -0.5, r"beta is 1\.25"),
        (0.5, -0.3, r"-0\.3 .*0\.2.*sigma_e"),
    ],
)
def test_invalid_coefficient_is_reported_with_its_value(beta, slope, pattern):
    fit = Estimates.from_arrays(parents.TERMS, [0.9, beta, slope], [1, 0.01, 0.04], title="", rows_used=9)
    assert re.search(pattern, parents.describe_invalid_coefficients(fit))


def test_constant_college_rate_keeps_published_values(exact_data):
    table = exact_data.neighborhoods.assign(college_rate_low=0.4, college_rate_high=0.7)
    with pytest.warns(sg.SpatialWarning, match="collinear"):
        assert_unidentified(dataclasses.replace(exact_data, neighborhoods=table), "log_share_without_college")


def test_control_removes_omitted_variable_bias(true_baseline, truth, known_share):
    """Parents' amenities include parks, which are correlated with college rates."""
    economy = true_baseline.economy
    parks = 5 * true_baseline.college_rate[0] + np.random.default_rng(0).normal(0, 0.2, len(economy.market))
    baseline = sg.solve(economy.replace(amenity=economy.amenity + np.outer([0, 0.05, 0, 0.05], parks)))
    data, overrides = sg.simulate_dataset(baseline), {"sigma_n": truth["sigma_n"], **known_share(baseline)}
    controls = data.neighborhoods[["neighborhood", "name"]].assign(parks=parks)[::-1]

    calibration = sg.estimate(data, "parents", overrides, controls=controls)
    np.testing.assert_allclose(
        calibration.parameters.loc[PARENTS, "value"], [truth[name] for name in PARENTS], atol=1e-6
    )
    assert calibration.regressions["parents"].coef["parks"] == pytest.approx(
        0.05 / truth["sigma_n"], abs=1e-6
    )
    assert abs(sg.estimate(data, "parents", overrides).overrides["sigma_e"] - truth["sigma_e"]) > 0.05


def test_standard_errors_include_uncertainty_of_sigma_n(exact_data, true_baseline, known_share):
    """These data have no noise, so all the error of the parents' parameters comes from sigma_n."""
    overrides = known_share(true_baseline)
    calibration = sg.estimate(
        exact_data, ["sigma_n", "parents"], overrides, panel=sg.demo_panel(exact_data, noise=0.2)
    )
    estimate, variance = calibration.overrides["sigma_n"], calibration.covariance.loc["sigma_n", "sigma_n"]
    above, below = (
        sg.estimate(exact_data, "parents", overrides | {"sigma_n": estimate + step}).parameters.loc[
            PARENTS, "value"
        ]
        for step in (1e-4, -1e-4)
    )
    derivatives = (above - below) / 2e-4
    np.testing.assert_allclose(
        calibration.covariance.loc[PARENTS, "sigma_n"], derivatives * variance, rtol=0.01
    )
    assert (calibration.parameters.loc[PARENTS, "se"] >= 0.99 * derivatives.abs() * np.sqrt(variance)).all()
