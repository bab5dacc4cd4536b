"""Every analysis rejects a baseline that peer effects or a feedback make unstable."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.model import stability

POLICIES = {"grant": {"kind": "grant", "amount": 10}}
UNSTABLE = {"zeta": [3.0, 3.0]}


@pytest.fixture(scope="module")
def unstable_economy(small_data):
    return sg.calibrate(small_data, UNSTABLE)


@pytest.mark.parametrize(
    "run_analysis",
    [
        lambda _, economy: sg.study(economy, POLICIES),
        lambda _, economy: sg.compare(sg.solve(economy), sg.solve(economy)),
        lambda _, economy: sg.amounts(sg.solve(economy), sg.solve(economy)),
        lambda _, economy: sg.transition(economy, sg.solve(economy)),
        lambda _, economy: sg.optimize(economy),
        lambda _, economy: sg.frontier(economy),
        lambda _, economy: sg.marginal_value(economy),
        lambda _, economy: sg.evidence(economy),
        lambda data, _: sg.sweep(data, {"rho": [1.4]}, POLICIES, parameters=UNSTABLE),
        lambda data, _: sg.uncertainty(data, {"rho": 0.1}, POLICIES, parameters=UNSTABLE),
    ],
)
def test_unstable_baseline_raises_input_error(small_data, unstable_economy, run_analysis):
    with pytest.raises(sg.InputError, match=r"unstable.*zeta = \[3.0, 3.0\]"):
        run_analysis(small_data, unstable_economy)


@pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
def test_error_eigenvalue_matches_check_uniqueness(unstable_economy):
    with pytest.raises(sg.InputError) as error:
        sg.study(unstable_economy, POLICIES)
    expected = sg.check_uniqueness(unstable_economy, starts=2).rightmost.real
    assert float(re.search(r"real part ([\d.]+),", str(error.value))[1]) == pytest.approx(expected, rel=1e-5)


def test_sweep_marks_only_unstable_points_as_failed(small_data):
    with pytest.warns(sg.SpatialWarning, match="unstable"):
        result = sg.sweep(small_data, {"zeta_low": [0.1, 8.0]}, POLICIES)
    assert result["failed"].values.ravel().tolist() == [False, True]


def test_unstable_feedback_raises_input_error(places_baseline):
    adults = places_baseline.population.sum(0)

    def add_amenity_spillover(economy, population):
        return economy.replace(amenity=economy.amenity + 2 * jnp.log(population.sum(0) / adults))

    with pytest.raises(sg.InputError, match=r"unstable.*feedback"):
        sg.study(places_baseline.economy, POLICIES, feedback=add_amenity_spillover)


@pytest.mark.parametrize(("zeta", "expected_count"), [(0.0, 0), (0.123, 1)])
def test_eigenvalues_are_computed_once_and_only_with_spillovers(
    small_data, monkeypatch, zeta, expected_count
):
    calls, compute_spectrum = [], stability.compute_spectrum
    monkeypatch.setattr(
        stability,
        "compute_spectrum",
        lambda *args, **options: calls.append(1) or compute_spectrum(*args, **options),
    )
    summary = sg.study(sg.calibrate(small_data, zeta=np.full(2, zeta)), POLICIES).summary()
    assert summary["amounts"]["grant"]["college_entrants"] > 0
    assert len(calls) == expected_count
