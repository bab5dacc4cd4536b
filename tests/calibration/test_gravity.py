"""The gravity regression, against reference values and against `sg.ppml`."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.calibration.gravity import (
    COVARIATES,
    build_moving_covariates,
    compute_five_year_flows,
    estimate_gravity,
)
from spatial_ge.data.dataset import TYPES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def replace_flows(dataset, matrix, **changes):
    """Return the first markets of `dataset`, with `matrix` as their one flow column and its zeros unlisted."""
    markets = dataset.markets[: len(matrix)].assign(**changes)
    ids, (origin, destination) = markets["market"].to_numpy(), np.nonzero(matrix)
    flows = pd.DataFrame({"origin": ids[origin], "destination": ids[destination], "flow": matrix[matrix > 0]})
    return replace(dataset, markets=markets, flows=flows)


def fit_general_ppml(flows, markets, terms):
    """Fit the gravity regression with `sg.ppml`, on a long table."""
    origin, destination = np.indices(flows.shape).reshape(2, -1)
    table = pd.DataFrame(build_moving_covariates(markets).reshape(5, -1).T, columns=COVARIATES)
    return sg.ppml(
        table.assign(flow=flows.ravel(), o=origin, d=destination), "flow", terms, absorb=["o", "d"]
    )


def assert_costs_match(gravity, reference):
    expected = pd.DataFrame(json.loads(reference.read_text())["calibration"]["moving_costs"]).T
    np.testing.assert_allclose(gravity.costs, expected.loc[list(TYPES), list(COVARIATES)], rtol=2e-7)


@pytest.mark.quick
def test_small_costs_match_reference(small_data, small_directory):
    gravity = estimate_gravity(small_data)
    assert not gravity.notes
    assert_costs_match(gravity, small_directory.with_suffix(".json"))
    assert gravity.kernel.shape == gravity.flows.shape == (4, 12, 12)
    assert gravity.tidy().loc[("high_parent", "move"), "coef"] == -gravity.costs.loc["high_parent", "move"]


def test_us_costs_match_reference_and_first_order_conditions(shared, us_data):
    gravity = estimate_gravity(us_data)
    assert_costs_match(gravity, shared("reference/us.json"))
    (flows,), (kernel,), (effects,) = gravity.flows, gravity.kernel, gravity.destination_effects
    fitted = kernel * np.exp(effects)
    fitted *= (flows.sum(axis=1) / fitted.sum(axis=1))[:, None]
    np.testing.assert_allclose(fitted.sum(axis=0), flows.sum(axis=0), rtol=1e-11)
    covariates = build_moving_covariates(us_data.markets)
    np.testing.assert_allclose(np.tensordot(covariates, fitted), np.tensordot(covariates, flows), rtol=1e-11)


def test_kernel_is_exactly_symmetric(us_economy):
    np.testing.assert_array_equal(us_economy.moving_kernel, us_economy.moving_kernel.swapaxes(1, 2))


def test_estimates_match_general_ppml(small_data):
    gravity = estimate_gravity(small_data)
    for name, flows, effects in zip(TYPES, gravity.flows, gravity.destination_effects, strict=True):
        general = fit_general_ppml(flows, small_data.markets, COVARIATES)
        pd.testing.assert_frame_equal(gravity.estimates[name].tidy(), general.tidy(), rtol=1e-7)
        np.testing.assert_allclose(effects, general.fixed_effects["d"], atol=1e-10)


@pytest.mark.parametrize("move", [-3, 2, 12])
def test_costs_are_recovered_from_exact_flows(small_data, move):
    rng, costs = np.random.default_rng(0), np.array([move, 1.1, 0.7, 0.3, 0.2])
    kernel = np.exp(-np.tensordot(costs, build_moving_covariates(small_data.markets), axes=1))
    origins, destinations = rng.normal(0, 2, (2, 12))
    gravity = estimate_gravity(replace_flows(small_data, kernel * np.exp(origins[:, None] + destinations)))
    np.testing.assert_allclose(gravity.costs, [costs] * 4, atol=1e-8)
    np.testing.assert_allclose(gravity.kernel, [kernel], rtol=1e-8)
    np.testing.assert_allclose(
        fit_general_ppml(gravity.flows[0], small_data.markets, COVARIATES).coef, -costs
    )
    np.testing.assert_allclose(gravity.destination_effects[0], destinations - destinations.mean(), atol=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_estimates_are_invariant_to_row_order_and_units(small_data, unit):
    order = np.random.default_rng(0).permutation(12)
    flows = small_data.flows.sample(frac=1, random_state=0)
    flows[[f"flow_{name}" for name in TYPES]] *= unit
    before, after = (
        estimate_gravity(small_data),
        estimate_gravity(replace(small_data, markets=small_data.markets.iloc[order], flows=flows)),
    )
    pd.testing.assert_frame_equal(after.tidy(), before.tidy(), rtol=1e-9)
    np.testing.assert_allclose(after.kernel, before.kernel[:, order][:, :, order], rtol=1e-10)
    np.testing.assert_allclose(after.destination_effects, before.destination_effects[:, order], atol=1e-10)


def test_one_year_flows_are_chained_five_times(small_data):
    yearly = replace(replace_flows(small_data, np.array([[90.0, 10], [10, 40]])), flow_years=1)
    exit_share = (1 - 0.7**5) * np.array([1, 2]) / 3  # a two-state chain that leaves at rates 0.1 and 0.2
    expected = [
        [100 * (1 - exit_share[0]), 100 * exit_share[0]],
        [50 * exit_share[1], 50 * (1 - exit_share[1])],
    ]
    np.testing.assert_allclose(compute_five_year_flows(yearly), [expected])


def test_single_market_has_no_moving_costs(small_data):
    with pytest.warns(sg.SpatialWarning, match="one market"):
        gravity = estimate_gravity(replace_flows(small_data, np.array([[5.0]])))
    assert (gravity.kernel.tolist(), gravity.destination_effects.tolist()) == ([[[1]]], [[0]])
    assert gravity.costs.shape == (4, 0)
    assert gravity.tidy().empty
    assert gravity.notes[0] in " ".join(repr(gravity).split())


def test_two_markets_identify_only_fixed_moving_cost(small_data):
    with pytest.warns(sg.SpatialWarning):
        gravity = estimate_gravity(replace_flows(small_data, np.array([[90.0, 10], [5, 40]])))
    assert list(gravity.costs.columns) == ["move"]
    np.testing.assert_allclose(gravity.costs, np.log(90 * 40 / 50) / 2)
    assert all(name in " ".join(gravity.notes) for name in COVARIATES[1:])


@pytest.mark.parametrize(
    ("division", "reason"), [("1", "no two markets differ"), (lambda markets: markets["state"], "collinear")]
)
def test_redundant_covariate_is_dropped(small_data, division, reason):
    dataset = replace_flows(small_data, compute_five_year_flows(small_data)[0], division=division)
    with pytest.warns(sg.SpatialWarning, match=f"'other_division': {reason}"):
        gravity = estimate_gravity(dataset)
    assert list(gravity.costs.columns) == [name for name in COVARIATES if name != "other_division"]


def test_separating_covariate_is_dropped_and_kernel_stays_positive(small_data):
    division = small_data.markets.set_index("market")["division"]
    crosses_border = small_data.flows["origin"].map(division) != small_data.flows["destination"].map(division)
    flows = small_data.flows.assign(
        flow_low_parent=small_data.flows["flow_low_parent"].mask(crosses_border, 0)
    )
    with pytest.warns(sg.SpatialWarning, match="'flow_low_parent'.*'other_division'"):
        gravity = estimate_gravity(replace(small_data, flows=flows))
    assert (gravity.costs["other_division"] == 0).tolist() == [False, True, False, False]
    fit = gravity.estimates["low_parent"]
    pd.testing.assert_frame_equal(
        fit.tidy(), fit_general_ppml(gravity.flows[1], small_data.markets, fit.coef.index).tidy()
    )
    assert gravity.kernel.min() > 0


@pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
def test_sparse_flows_match_general_ppml_or_raise_input_error(small_data):
    fit_count = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        size = rng.integers(3, 9)
        flows = rng.poisson(0.4, (size, size)) + np.diag(rng.integers(1, 200, size)) * 1.0
        flows[0] *= seed % 5 > 0
        dataset = replace_flows(small_data, flows)
        try:
            fit = estimate_gravity(dataset).estimates[TYPES[0]]
        except sg.InputError:
            has_empty_destination = not flows.any(axis=0).all()
            assert (
                has_empty_destination
                or "move" in fit_general_ppml(flows, dataset.markets, ["move"]).collinear
            )
            continue
        general = fit_general_ppml(flows, dataset.markets, fit.coef.index)
        assert general.rows_used == fit.rows_used
        np.testing.assert_allclose(fit.coef, general.coef, rtol=1e-7, atol=1e-8)
        fit_count += 1
    assert fit_count > 20


@pytest.mark.parametrize(
    ("matrix", "pattern"),
    [
        (np.eye(4), "'flow'.*'move'"),
        (1 - np.eye(4), "'flow'.*'move'"),
        (np.ones((4, 4)) * [1, 0, 1, 1], "'flow'.*destination '00200'"),
    ],
)
def test_unidentified_flows_raise_input_error(small_data, matrix, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        estimate_gravity(replace_flows(small_data, matrix))


def test_gravity_imports_neither_scipy_nor_jax(small_directory):
    script = (
        "import sys, spatial_ge as sg; from spatial_ge.calibration.gravity import estimate_gravity;"
        "repr(estimate_gravity(sg.read_dataset(sys.argv[1]))); print({'scipy', 'jax'} & set(sys.modules))"
    )
    process = subprocess.run(
        [sys.executable, "-c", script, small_directory], capture_output=True, text=True, check=True
    )
    assert process.stdout.strip() == "set()"
