"""The example models against published results, NumPy references and finite differences."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from benchmarks import example_peers as peers
from examples import agglomeration, city, gravity, migration_path, trade_agreement
from examples import commuting_and_trade as commuting


@pytest.fixture(params=["synthetic", "germany"])
def data(request, shared):
    return (
        commuting.read_german_data(shared("data/estimators/germany"))
        if request.param == "germany"
        else commuting.simulate_data()
    )


def test_commuting_model_reproduces_data_and_first_order_gain(x64, data):
    model, target = commuting.invert_fundamentals(data), commuting.compute_observed_state(data)
    baseline = commuting.solve_equilibrium(
        model, jax.tree.map(lambda logs: np.full_like(logs, logs.mean()), target)
    )
    for name, logs in target.items():
        assert_allclose(baseline.value[name], logs, atol=1e-7)

    after = commuting.solve_equilibrium(commuting.reduce_commuting_costs(model, 0.1), target).value
    workers, wage = np.exp(after["workers"]), np.exp(after["wage"])
    assert_allclose([workers.sum(), np.exp(after["residents"]).sum(), workers @ wage], 1)
    gain = commuting.compute_log_welfare(0.1, model, target) - commuting.compute_log_welfare(
        0.0, model, target
    )
    # To first order, the gain is the cost reduction times the share of workers who commute.
    assert gain == pytest.approx(0.1 * (1 - np.trace(data.commuters)), rel=0.25)


def test_commuting_gradients_match_finite_differences(x64):
    data = commuting.simulate_data(6)
    start = commuting.compute_observed_state(data)
    assert_gradients_match(
        lambda *inputs: commuting.compute_log_welfare(*inputs, start),
        (0.1, commuting.invert_fundamentals(data)),
    )


def test_agglomeration_increases_housing_effect(small_economy, small_reference):
    baseline_effects = agglomeration.compute_housing_effects(small_economy, 0.0)
    assert baseline_effects == pytest.approx(small_reference["policies"]["housing"], abs=1e-6)
    assert (
        agglomeration.compute_housing_effects(small_economy, 0.1)["output_pct"]
        > baseline_effects["output_pct"] + 0.01
    )


def test_examples_use_only_public_names():
    assert len(Path(agglomeration.__file__).read_text().splitlines()) < 40
    for module in (agglomeration, commuting, gravity, trade_agreement, city, migration_path):
        source = Path(module.__file__).read_text()
        assert set(re.findall(r"\bsg\.(\w+)", source)) <= set(sg.__all__)
        assert "from spatial_ge" not in source


def assert_gradients_match(function, inputs):
    """Compare the gradient of `function` with central differences, in a random direction for each leaf of `inputs`."""
    rng = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda leaf: np.asarray(leaf, float), inputs))
    evaluate_with_gradient = jax.jit(
        jax.value_and_grad(lambda leaves: function(*structure.unflatten(leaves))),
        compiler_options={"xla_backend_optimization_level": 0},  # Compilation dominates the run time.
    )
    for index, gradient in enumerate(evaluate_with_gradient(leaves)[1]):
        direction = leaves[index] * rng.uniform(0.2, 1, gradient.shape)
        forward, backward = (
            evaluate_with_gradient([*leaves[:index], leaves[index] + h * direction, *leaves[index + 1 :]])[0]
            for h in (1e-3, -1e-3)
        )
        assert_allclose(
            np.vdot(gradient, direction),
            (forward - backward) / 2e-3,
            rtol=1e-3,
            atol=1e-6,
            err_msg=f"leaf {index}",
        )


def test_gravity_reproduces_published_resistances(x64, shared, capsys):
    path, reference_prefix = (
        shared("data/estimators/yotov_2006.dta.gz"),
        "data/models/yotov_borders/1_TradeWithoutBorder_FULL",
    )
    countries, world, _ = gravity.estimate_trade_costs(pd.read_stata(path))
    actual = pd.DataFrame(jax.device_get(gravity.compute_effects(world)), countries).rename({"ZZZ": "DEU"})
    for name, file, column in [("outward", "PROD", "change_OMR_CDL"), ("inward", "CONS", "change_IMR_CDL")]:
        expected = pd.read_stata(shared(f"{reference_prefix}_{file}.dta")).set_index("country")[column]
        assert_allclose(actual[f"{name} resistance"], expected[actual.index], atol=1e-5, rtol=0)
    assert_allclose(actual["real GDP"], peers.solve_gravity(world)[0], atol=1e-6)
    gravity.main(str(path))
    assert re.search(r"(?s)^69 countries.*ARG +-11.46 +-25.12 +49.06\n", capsys.readouterr().out)


def test_gravity_gradients_match_finite_differences(x64):
    _, world, _ = gravity.estimate_trade_costs(gravity.simulate_table(12))
    assert_gradients_match(lambda *inputs: sum(gravity.compute_effects(*inputs).values())[0], (world, 0.3))


def test_trade_agreement_reproduces_published_nafta_effects(x64, shared):
    regions, world, before, after = trade_agreement.read_nafta_data(shared("data/models/cp2015_nafta.rda"))
    members = pd.DataFrame(trade_agreement.compute_effects(world, before, after), regions).loc[
        ["Mexico", "USA", "Canada"]
    ]
    assert_allclose(members["welfare"], [1.31211, 0.08475, -0.06382], atol=1e-5)
    assert_allclose(members["real wage"], [1.71532, 0.11244, 0.32283], atol=1e-5)


def test_trade_agreement_gradients_match_finite_differences(x64):
    _, world, _, after = trade_agreement.simulate_data(4, 2)

    def compute_outcome(world, tariff):
        solution = trade_agreement.solve_equilibrium(world, tariff)
        return solution.aux["log_real_wage"][0] + solution.aux["imports"][0, 1, 0]

    # Perturbed shares would not sum to one, so the inputs are the values from which they are computed.
    rng = np.random.default_rng(0)
    values = [rng.uniform(1, 2, shape) for shape in [(4, 4, 2), (4, 2, 2), (4, 2), (4, 2)]]
    inputs = values[0], world.tariff, *values[1:], world.theta
    assert_gradients_match(
        lambda inputs, after: compute_outcome(trade_agreement.build_world(*inputs), after), (inputs, after)
    )


def test_city_reproduces_data_and_matches_reference(x64, shared):
    data, position = city.load_blocks(shared("data/models/igcities_Chars.csv"))
    minutes = city.compute_travel_minutes(position)
    model, observed = city.invert_fundamentals(data, city.Parameters(), minutes)
    noise = np.random.default_rng(0).normal(0, 0.1, 921)
    solution = city.solve_equilibrium(model, minutes, jax.tree.map(lambda logs: logs + noise, observed))
    assert_allclose(np.exp(solution.value["price"]), data.price, rtol=1e-7)
    for name in ("residents", "workers"):
        assert_allclose(solution.aux[name], getattr(data, name) / getattr(data, name).sum(), rtol=1e-7)
    with_line = city.compute_travel_minutes(position, 60.0)
    after = city.solve_equilibrium(model, with_line, jax.tree.map(lambda logs: logs + 0 * noise, observed))
    assert_allclose(after.value["price"], peers.solve_city(model, with_line, observed)[0], atol=1e-7)
    assert after.aux["log_welfare"] > solution.aux["log_welfare"]


def test_city_gradients_match_finite_differences(x64):
    def compute_outcome(data, parameters, position, speed):
        model, observed = city.invert_fundamentals(data, parameters, city.compute_travel_minutes(position))
        after = city.solve_equilibrium(model, city.compute_travel_minutes(position, speed), observed).aux
        return 100 * (after["log_welfare"] + after["workers"][0])

    data, position = city.load_blocks(count=8)
    assert_gradients_match(compute_outcome, (data, city.Parameters(), position * [0.5, 0.05], 60.0))


def test_us_migration_path_matches_reference(x64, us_data):
    model = migration_path.calibrate_model(us_data)
    shock = migration_path.build_productivity_shock(model)
    solution = migration_path.solve_path(model, shock)
    assert shock.shape == (200, 706)
    assert solution.sweeps < 491 / 3
    assert_allclose(
        solution.aux["people"],
        peers.solve_migration_path(model, shock, np.round(solution.value, 10))[0],
        rtol=1e-7,
    )
    assert_allclose(solution.aux["people"].sum(1), model.people.sum())


def test_migration_path_gradients_match_finite_differences(x64, small_data):
    model = migration_path.calibrate_model(small_data)
    shock = migration_path.build_productivity_shock(model, 15) + 0.01

    def compute_outcome(model, shock):
        path = migration_path.solve_path(model, shock)
        return 100 * (
            migration_path.compute_log_welfare(model, path) + path.aux["people"][-1, 0] / model.people[0]
        )

    assert_gradients_match(compute_outcome, (model, shock))


def test_implied_utility_rejects_zero_totals_and_wrong_shapes():
    with pytest.raises(sg.InputError, match="arrivals"):
        sg.implied_utility([1.0, 0.0], [1.0, 1.0], np.ones((2, 2)))
    with pytest.raises(sg.InputError, match="shape"):
        sg.implied_utility([1.0, 2.0], [1.0, 1.0], np.ones((3, 3)))
