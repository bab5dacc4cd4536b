"""The inversion of the fundamentals, and its behaviour under JAX transformations."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.gravity import estimate_gravity
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.model.core.generation import compute_generation


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"rho": 1},
        {"elastic_housing": True, "peer_effects": "medium"},
        {"parent_amenities": "exact", "amenity_level": 0.4},
    ],
)
def test_generation_at_observed_population_reproduces_data(x64, small_data, settings):
    economy = sg.calibrate(small_data, baseline="paper", **settings)
    generation, table = (
        compute_generation(economy.get_unknowns(), economy.to_arrays()),
        small_data.neighborhoods,
    )

    def assert_proportional(model, data):
        ratio = np.asarray(model) / np.asarray(data)
        assert_allclose(ratio, ratio.mean(), rtol=1e-10)

    assert_proportional(generation.wage.T, small_data.markets[["wage_low", "wage_high"]])
    assert_proportional(generation.rent, table["rent"])
    sources = np.stack(
        [generation.federal_funding, generation.state_funding, generation.local_funding], axis=1
    )
    assert_proportional(sources, table.filter(like="funding_").div(table["students"], axis=0))
    assert_allclose(generation.college_rate.T, table[["college_rate_low", "college_rate_high"]], rtol=1e-10)
    assert_allclose(generation.expected_value, economy.start.value, atol=1e-10)
    totals = [
        generation.output,
        generation.rent @ generation.population.sum(0),
        generation.funding @ generation.children.sum(0),
    ]
    assert_allclose(totals, [1, 1, 0.06])

    fitted_types = slice(None) if settings.get("parent_amenities") == "exact" else slice(0, None, 2)
    attraction = np.exp(estimate_gravity(small_data).destination_effects)
    for model, data in zip(
        generation.choice.market_attraction[fitted_types], attraction[fitted_types], strict=True
    ):
        assert_proportional(model, data)


@pytest.mark.quick
def test_amenity_level_changes_no_choice_or_price(small_data, small_baseline):
    shifted = sg.solve(sg.calibrate(small_data, amenity_level=0.5))
    for name in ("population", "rent", "college_rate", "opportunity"):
        assert_allclose(getattr(shifted, name), getattr(small_baseline, name), atol=1e-9)
    assert_allclose(
        shifted.value - small_baseline.value, np.broadcast_to([[0], [0.5]], shifted.value.shape), atol=1e-9
    )


def test_baseline_is_invariant_to_row_order_and_units(small_data, small_baseline):
    rng = np.random.default_rng(0)
    tables = [
        table.sample(frac=1, random_state=rng)
        for table in (small_data.neighborhoods, small_data.markets, small_data.flows)
    ]
    units = {"pop_": 1e3, "students": 1e-2, "funding_": 1e-6, "rent": 12.0, "wage_": 1e5, "flow_": 1e9}
    for table in tables:
        for prefix, unit in units.items():
            table[table.columns[table.columns.str.startswith(prefix)]] *= unit
    actual = sg.study(sg.calibrate(sg.dataset_from_tables(*tables), baseline="paper"))
    expected = sg.study(small_baseline.economy)
    assert_allclose(actual.outcomes(), expected.outcomes(), atol=1e-7)
    assert_allclose(actual.baseline.rent, small_baseline.rent[tables[0].index.to_numpy()], rtol=1e-8)


@pytest.fixture(scope="module")
def calibrator(small_data):
    """A calibrator with every option that derives a parameter from the others."""
    return Calibrator.from_dataset(small_data, ModelOptions(peer_effects="low", school_effect=2.8))


def test_build_economy_under_jit_and_vmap_matches_separate_calls(x64, calibrator):
    def compute_fields(overrides):
        economy = calibrator.build_economy(overrides)
        assert economy.moving_kernel is calibrator.observed.moving_kernel
        return economy.amenity, economy.education_productivity, economy.rent_tax, economy.parameters.gamma

    draws = {
        "sigma_n": np.array([0.2, 0.3]),
        "sigma_e": np.array([0.3, 0.4]),
        "funding_share": np.array([0.05, 0.07]),
    }
    batch = jax.jit(jax.vmap(compute_fields))(draws)
    for index in range(2):
        fields = compute_fields({name: values[index] for name, values in draws.items()})
        for actual, expected in zip(batch, fields, strict=True):
            assert_allclose(actual[index], expected, rtol=1e-9, atol=1e-11)


def test_build_economy_gradient_matches_finite_difference(x64, calibrator):
    def compute_objective(beta):
        return (calibrator.build_economy({"beta": beta}).education_productivity ** 2).sum()

    expected = (compute_objective(0.2501) - compute_objective(0.2499)) / 2e-4
    assert_allclose(jax.jit(jax.grad(compute_objective))(0.25), expected, rtol=1e-5)


def test_local_funding_above_housing_spending_raises_input_error(small_data):
    table = small_data.neighborhoods.copy()
    table.loc[1, "funding_local"] *= 100
    with pytest.raises(sg.InputError, match=r"'01002'.*funding_share"):
        sg.calibrate(dataclasses.replace(small_data, neighborhoods=table), baseline="paper")


def test_elastic_housing_requires_elasticity_column(small_data):
    table = small_data.neighborhoods.drop(columns="housing_elasticity")
    with pytest.raises(sg.InputError, match=r"elastic_housing.*'housing_elasticity'"):
        sg.calibrate(dataclasses.replace(small_data, neighborhoods=table), elastic_housing=True)


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({"sigman": 0.1}, "sigman.*'sigma_n'"),
        ({"zeta": [0.1, 0.1], "peer_effects": "low"}, "zeta.*peer_effects = 'low'"),
        ({"gamma": [0.5, 0.5], "school_effect": 2.8}, "gamma.*school_effect"),
        ({"peer_effects": "huge"}, "peer_effects"),
        ({"school_effect": 99.0}, "school_effect = 99"),
    ],
)
def test_invalid_argument_raises_input_error(small_data, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.calibrate(small_data, **arguments)
