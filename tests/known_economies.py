"""Fixtures of synthetic economies whose true parameters are known."""

import json

import pytest

import spatial_ge as sg

TRUTH = {"sigma_n": 0.2, "theta": 0.8, "beta": 0.3, "sigma_e": 0.4, "rho": 1.7, "gamma": [0.6, 0.7]}


@pytest.fixture(scope="session")
def truth():
    """The true parameters, all of which differ from the published defaults."""
    return TRUTH


@pytest.fixture(scope="session")
def true_baseline(small_data):
    return sg.solve(sg.calibrate(small_data, TRUTH, baseline="paper"), tol=1e-12)


@pytest.fixture(scope="session")
def known_share():
    """A function that returns a steady state's `funding_share`, which the estimation takes as given."""
    return lambda baseline: {
        "funding_share": float(baseline.funding @ baseline.children.sum(0) / baseline.output)
    }


@pytest.fixture(scope="session")
def exact_data(true_baseline):
    return sg.simulate_dataset(true_baseline)


@pytest.fixture(scope="session")
def medium_data():
    """A dataset with enough markets for clustered standard errors."""
    return sg.demo_dataset(markets=60, neighborhoods=240)


@pytest.fixture(scope="session")
def full_calibration(true_baseline, exact_data, known_share):
    """The result of every estimation step, with standard errors."""
    return sg.estimate(
        sg.simulate_dataset(true_baseline, 1e8),
        ["sigma_n", "parents", "rho", "gamma", "amenity_level"],
        known_share(true_baseline),
        panel=sg.demo_panel(exact_data, noise=0.3),
        target_errors={"rho": 0.1, "gamma": (0.5, 0.4)},
        baseline="paper",
        elastic_housing=True,
    )


@pytest.fixture(scope="session")
def places_baseline(small_data):
    """The small case, with its data as the baseline and national ownership, as in places-small.json."""
    return sg.solve(sg.calibrate(small_data, local_ownership=0))


@pytest.fixture(scope="session")
def places_reference(small_directory):
    return json.loads(small_directory.with_name("places-small.json").read_text())
