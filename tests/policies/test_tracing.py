"""Policies give the same economy under `jit`, `vmap` and `grad`, and keep the arrays that they do not change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.model.fields import FIELDS

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
STATE = {"states": ["S1"]}
WEIGHTS = np.linspace(0.5, 2, 40)
SCALES = np.array([0.43, 0.87])
LOCAL_TAX_FIELDS = {"rent_tax", "replaced_rent_tax"}
STATE_TAX_FIELDS = {"state_tax", "replaced_state_tax"}
NATIONAL_RULE_FIELDS = {
    *LOCAL_TAX_FIELDS,
    *STATE_TAX_FIELDS,
    *("federal_tax", "replaced_federal_tax", "federal_grant", "grant_weight"),
}
# Each case is the name of a policy, its arguments as a function of a scale, and the fields that it replaces.
CASES = {
    "equalization": ("equalization", lambda scale: {"strength": scale}, NATIONAL_RULE_FIELDS),
    "state equalization": (
        "equalization",
        lambda scale: {"strength": scale, **STATE},
        {*LOCAL_TAX_FIELDS, *STATE_TAX_FIELDS, "state_grant", "federal_weight", "grant_weight"},
    ),
    "funding": (
        "funding",
        lambda scale: {"weights": WEIGHTS + scale, "strength": scale},
        NATIONAL_RULE_FIELDS,
    ),
    "amount": ("grant", lambda scale: {"amount": 500 * scale, "where": {"top": "rent"}}, {"pupil_grant"}),
    "budget": ("grant", lambda scale: {"budget": 1e7 * scale, "weights": WEIGHTS + scale}, {"pupil_grant"}),
    "floor": ("grant", lambda scale: {"floor": 9000 * scale, "paid_by": "state"}, {"funding_floor"}),
    "pass-through": (
        "grant",
        lambda scale: {"amount": {"formula": "local_per_pupil / 2"}, "pass_through": scale},
        {*LOCAL_TAX_FIELDS, "pupil_grant", "unused_tax_relief"},
    ),
    "subsidy": ("subsidy", lambda scale: {"rate": scale / 4, "share": scale / 2}, {"subsidy"}),
    "free housing": ("housing", lambda scale: {"increase": scale / 4, "share": scale / 2}, {"housing"}),
    "priced housing": (
        "housing",
        lambda scale: {"increase": scale * WEIGHTS / 4, "unit_cost": scale},
        {"housing", "building_cost", "priced_housing"},
    ),
    "productivity": (
        "productivity",
        lambda scale: {"increase": scale / 10, "where": 2 * scale > WEIGHTS},
        {"productivity"},
    ),
    "skill share": ("skill_share", lambda scale: {"change": scale / 50}, {"skill_share"}),
    "amenity": ("amenity", lambda scale: {"change": scale / 10, "where": STATE}, {"amenity"}),
    "school quality": (
        "education_productivity",
        lambda scale: {"change": scale / 10},
        {"education_productivity"},
    ),
    "moving costs": ("moving_costs", lambda scale: {"increase": -scale / 5}, {"moving_kernel"}),
    "rent tax": ("taxes", lambda scale: {"rent": scale / 50, "where": STATE}, {"rent_tax"}),
    "wage taxes": (
        "taxes",
        lambda scale: {"federal": scale / 100, "state": scale / 100},
        {"federal_tax", "state_tax"},
    ),
}


@pytest.fixture
def baseline(synthetic_baseline, x64):
    """A baseline of JAX arrays. Arithmetic on these is traced under `jit`, even though they are constants."""
    return jax.device_put(synthetic_baseline)


def apply_case(case, baseline, scale):
    """Apply a case's policy, assert that it keeps every other array object, and return the fields that it replaces."""
    policy, build_arguments, expected_fields = CASES[case]
    economy = baseline.economy
    reform = getattr(sg.policies, policy)(economy, baseline, **build_arguments(scale))
    assert {name for name in FIELDS if getattr(reform, name) is not getattr(economy, name)} == expected_fields
    assert all(getattr(reform.parameters, name) is value for name, value in vars(economy.parameters).items())
    return {name: getattr(reform, name) for name in expected_fields}


def test_cases_cover_every_policy():
    assert {policy for policy, *_ in CASES.values()} == set(sg.policies.__all__) - {"select"}


def test_unchanged_fields_keep_array_objects_without_x64(synthetic_baseline):
    for case in CASES:
        assert apply_case(case, synthetic_baseline, 0.5)


def test_batched_values_and_derivatives_match_concrete_calls(baseline):
    def apply_cases(scale):
        return {case: apply_case(case, baseline, scale) for case in CASES}

    def compute_values_and_derivatives(scale):
        return jax.jvp(apply_cases, (scale,), (1.0,))

    values, derivatives = jax.device_get(jax.jit(jax.vmap(compute_values_and_derivatives))(SCALES))
    step = 1e-6
    for index, scale in enumerate(SCALES):
        expected, lower, upper = (apply_cases(scale + offset) for offset in (0, -step, step))
        for case, (*_, fields) in CASES.items():
            for name in fields:
                label, difference = f"{case}: {name}", (upper[case][name] - lower[case][name]) / (2 * step)
                assert_allclose(values[case][name][index], expected[case][name], 1e-12, 1e-15, err_msg=label)
                assert_allclose(derivatives[case][name][index], difference, 1e-6, 1e-8, err_msg=label)


def test_constant_arguments_are_validated_under_jit(baseline):
    cut = jnp.asarray(-30_000.0)

    def apply_constant_policies(rate):
        for case in CASES:
            apply_case(case, baseline, 0.5)
        return sg.policies.subsidy(sg.policies.grant(baseline.economy, baseline, cut), baseline, rate)

    with pytest.raises(sg.InputError, match="no funding"):
        jax.jit(apply_constant_policies)(0.1)


def test_missing_unit_cost_raises_or_propagates_nan(baseline):
    first_id = baseline.economy.places.index[0]

    def compute_building_cost(increase):
        return sg.policies.housing(
            baseline.economy, baseline, increase, unit_cost={first_id: 0.7}
        ).building_cost

    increase = np.array([0.1, 0.1, *[0] * 38])
    with pytest.raises(sg.InputError, match=f"unit_cost.*{baseline.economy.places.index[1]!r}"):
        compute_building_cost(increase)
    assert np.flatnonzero(np.isnan(jax.jit(compute_building_cost)(increase))).tolist() == [1]


def test_building_cost_derivative_at_zero_increase_includes_unit_cost(baseline):
    def compute_total_cost(increase):
        return sg.policies.housing(baseline.economy, baseline, increase, unit_cost=0.7).building_cost.sum()

    assert jax.jit(jax.grad(compute_total_cost))(0.0) == pytest.approx(compute_total_cost(1.0))
