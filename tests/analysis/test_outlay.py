"""The outlay is a number only if a budget finances every change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg

FREE_HOUSING = {"kind": "housing"}
PRICED_HOUSING = {"kind": "housing", "unit_cost": 0.7}
GRANT = {"kind": "grant", "amount": 1000, "where": {"bottom": "funding"}}
FINANCED_POLICIES = ["grant", "priced"]


@pytest.fixture(scope="module")
def study(small_economy):
    def build_partly_priced_housing(economy, baseline):
        return sg.policies.housing(sg.policies.housing(economy, baseline), baseline, 0.01, unit_cost=0.7)

    policies = {
        "grant": GRANT,
        "priced": PRICED_HOUSING,
        "free": FREE_HOUSING,
        "free and grant": {"kind": "combination", "parts": [FREE_HOUSING, GRANT]},
        "partly priced": build_partly_priced_housing,
        "priced, then free": {"kind": "combination", "parts": [PRICED_HOUSING, FREE_HOUSING]},
        "gamma": lambda economy, _: economy.replace(gamma=1.2 * economy.parameters.gamma),
    }
    return sg.study(small_economy, policies)


def test_cost_is_known_only_for_fully_financed_policies(study):
    assert [name for name, scenario in study.scenarios.items() if scenario.cost_known] == FINANCED_POLICIES
    summary, table = study.summary()["amounts"], study.amounts()
    assert [name for name, amounts in summary.items() if amounts["cost_known"]] == FINANCED_POLICIES
    for amount in ("outlay", "entrants_per_billion"):
        assert list(table.loc[amount].dropna().index) == FINANCED_POLICIES
        assert [name for name, amounts in summary.items() if amounts[amount] is not None] == FINANCED_POLICIES
    assert list(study.for_places()["outlay"].dropna().index) == ["baseline", *FINANCED_POLICIES]
    assert "+ unknown" in str(study)


def test_outlay_is_nan_only_in_places_with_unfinanced_change(study):
    outlay = study.by_neighborhood().query("scenario == 'partly priced'")["outlay"]
    assert outlay.isna().tolist() == study.scenarios["partly priced"].reached.tolist()


def test_amounts_match_study_with_and_without_jit(study, x64):
    expected, compiled_amounts = study.for_places()["outlay"], jax.jit(sg.amounts)
    for name in study.scenarios:
        for compute_amounts in (sg.amounts, compiled_amounts):
            assert_allclose(
                compute_amounts(study.baseline, study[name])["outlay"], expected[name], err_msg=name
            )


def test_priced_removal_of_free_housing_has_unknown_cost(small_economy):
    parts = [FREE_HOUSING | {"increase": 0.25}, PRICED_HOUSING | {"increase": -0.2}]
    with pytest.warns(sg.SpatialWarning, match="cancel"):
        study = sg.study(small_economy, {"reverted": {"kind": "combination", "parts": parts}})
    assert not study.scenarios["reverted"].cost_known


@pytest.mark.parametrize(
    ("central_cost", "unit_costs", "expected"),
    [(0.7, [0.0, 0.7], [False, True]), (0.0, [0.5, 0.7], [True, True])],
)
def test_sweep_evaluates_cost_known_at_each_point(small_data, central_cost, unit_costs, expected):
    policy = {"kind": "combination", "parts": [{"kind": "housing", "unit_cost": central_cost}]}
    result = sg.sweep(small_data, {"build.parts.1.unit_cost": unit_costs}, {"build": policy})
    assert result["cost_known"].values.ravel().tolist() == expected


def test_outlay_of_added_tax_equals_its_revenue(places_baseline):
    economy = sg.policies.taxes(places_baseline.economy, places_baseline, state=0.01)
    reform = sg.solve(economy, places_baseline)
    expected = 0.01 * reform.output * economy.money_unit * economy.pupil_unit
    assert sg.amounts(places_baseline, reform)["outlay"] == pytest.approx(expected)


def add_agglomeration(economy, population):
    adults_by_market = jnp.bincount(economy.market, population.sum(0), length=12)
    return economy.replace(productivity=economy.productivity * (12 * adults_by_market) ** 0.02)


def test_amounts_agree_for_feedback_manual_change_and_saved_copy(places_baseline, tmp_path):
    with_feedback = sg.solve(places_baseline.economy, places_baseline, feedback=add_agglomeration)
    sg.save(with_feedback, tmp_path / "reform.nc")
    actual = sg.amounts(places_baseline, with_feedback)
    assert np.isnan(actual["outlay"])
    for reform in (
        sg.solve(with_feedback.economy_in_effect, places_baseline),
        sg.load(tmp_path / "reform.nc"),
    ):
        assert actual == pytest.approx(sg.amounts(places_baseline, reform), rel=1e-4, abs=100, nan_ok=True)


def test_study_with_feedback_has_known_outlay_also_after_loading(places_baseline, tmp_path):
    study = sg.study(
        places_baseline.economy, {"a": {"kind": "grant", "budget": 1e6}}, feedback=add_agglomeration
    )
    assert study.amounts().loc["outlay", "a"] == pytest.approx(1e6, rel=1e-3)
    sg.save(study, tmp_path / "study.nc")
    loaded = sg.load(tmp_path / "study.nc")
    assert loaded.amounts().equals(study.amounts())
