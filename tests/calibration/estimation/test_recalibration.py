"""`estimate` applied to an earlier calibration, with new settings."""

import numpy as np
import pytest

import spatial_ge as sg


@pytest.fixture(scope="module")
def earlier(small_data):
    return sg.estimate(
        small_data, "rho", {"beta": 0.3}, target_errors={"rho": 0.1}, elastic_housing=True, baseline="paper"
    )


def test_identical_request_returns_same_object(earlier):
    assert sg.estimate(earlier) is earlier
    assert (
        sg.estimate(earlier, "rho", {"beta": 0.3}, target_errors={"rho": 0.1}, elastic_housing=True)
        is earlier
    )


def test_new_target_repeats_estimation(earlier):
    assert (
        sg.estimate(earlier, "rho", targets={"rho": 1.6}).overrides["rho"] > earlier.overrides["rho"] + 0.05
    )


def test_new_settings_apply_and_other_settings_persist(small_data, earlier):
    with pytest.warns(sg.SpatialWarning, match="estimates of rho"):
        revised = sg.estimate(earlier, parameters={"sigma_n": 0.3}, peer_effects="low")
    expected = sg.calibrate(
        small_data, earlier.overrides, baseline="paper", sigma_n=0.3, elastic_housing=True, peer_effects="low"
    )
    for name in ("education_productivity", "housing", "productivity"):
        np.testing.assert_array_equal(getattr(revised.economy, name), getattr(expected, name))
    assert revised.moments.empty

    reestimated = sg.estimate(revised, "rho")
    assert reestimated.notes == ()
    assert reestimated.covariance.empty
    assert reestimated.moments.loc["aggregate_elasticity", "fitted"] == pytest.approx(1.5)


def test_override_replaces_estimate(earlier):
    revised = sg.estimate(earlier, parameters={"rho": 1.43})
    assert revised.parameters.loc["rho", ["value", "source", "remark"]].tolist() == [1.43, "set", ""]
    assert revised.covariance.empty


@pytest.mark.filterwarnings("error")
def test_later_step_preserves_earlier_estimate(earlier):
    revised = sg.estimate(earlier, "amenity_level")
    assert revised.estimated == ("rho", "amenity_level")
    assert revised.parameters.loc["rho"].equals(earlier.parameters.loc["rho"])
    assert len(revised.moments) == 2
