"""Each measure has one differentiable formula for any set of places."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import expit, logit

import spatial_ge as sg
from spatial_ge.analysis.area import Area
from spatial_ge.analysis.measures import MEASURES, PLACE_MEASURES, Comparison, Measure, Unit
from spatial_ge.model.core.generation import Generation

MASK = np.random.default_rng(0).random(40) < 0.4


@pytest.fixture(scope="module")
def study(small_economy):
    policies = {
        "grant": {"kind": "grant", "amount": 1000, "where": {"bottom": "funding"}},
        "gamma": lambda economy, _: economy.replace(gamma=1.2 * economy.parameters.gamma),
    }
    return sg.study(small_economy, policies)


def compute_expected_levels(equilibrium):
    """Compute levels over `MASK` directly from the arrays of `equilibrium`."""
    population, children, pupils, college_rate = (
        getattr(equilibrium, name)[:, MASK] for name in ("population", "children", "pupils", "college_rate")
    )
    workers = population.reshape(2, 2, -1).sum(1)
    wage = equilibrium.wage[:, equilibrium.economy.market[MASK]]
    return {
        "population": population.sum(),
        "wage_bill": (wage * workers).sum(),
        "funding": np.average(equilibrium.funding[MASK], weights=pupils.sum(0)),
        "funding_low": np.average(equilibrium.funding[MASK], weights=pupils[0]),
        "rent": np.average(equilibrium.rent[MASK], weights=population.sum(0)),
        "wage_high": np.average(wage[1], weights=workers[1]),
        "college_share": workers[1].sum() / workers.sum(),
        "college_rate_low": np.average(college_rate[0], weights=children[0]),
        "college_rate_high": np.average(college_rate[1], weights=children[1]),
        "college_rate_children": np.average(college_rate, weights=children),
        "net_import_of_graduates": workers[1].sum() - (college_rate * children).sum(),
    }


def test_measures_match_direct_calculation(study):
    before, after = compute_expected_levels(study.baseline), compute_expected_levels(study["grant"])
    shares = ("college_share", "college_rate_low", "college_rate_high", "college_rate_children")
    percents = {name: f"{name}_pct" for name in ("population", "funding", "funding_low", "rent", "wage_high")}
    percents["wage_bill"] = "output_pct"
    expected = {
        **after,
        **{f"{name}_pp": 100 * (after[name] - before[name]) for name in shares},
        **{measure: 100 * (after[level] / before[level] - 1) for level, measure in percents.items()},
    }
    actual = Comparison(study.baseline, study["grant"], Area(MASK)).compute_measures(expected)
    assert actual == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("mask", "area", "index"),
    [
        (MASK, Area(group_index=1 - MASK, group_count=1), 0),
        (MASK, Area(group_index=MASK.astype(int), group_count=2), 1),
        (np.arange(40) == 7, Area.from_each_neighborhood(), 7),
    ],
)
def test_measures_agree_across_representations_of_area(study, mask, area, index):
    expected = Comparison(study.baseline, study["grant"], Area(mask)).compute_measures(MEASURES)
    by_group = Comparison(study.baseline, study["grant"], area).compute_measures(MEASURES)
    assert {name: values[index] for name, values in by_group.items()} == pytest.approx(expected, rel=1e-7)


def test_change_flag_marks_exactly_the_measures_that_are_zero_at_baseline(study):
    comparison = Comparison(study.baseline, study["grant"], Area(MASK))
    changes = [name for name, measure in MEASURES.items() if measure.change]
    assert [name for name in MEASURES if comparison.at_baseline[name] == 0] == changes
    assert [name for name in changes if abs(comparison[name]) < 1e-6] == []


def test_measure_derivatives_match_central_differences(study, x64):
    baseline, reform = study.baseline, study["grant"]
    field_names = [field.name for field in dataclasses.fields(Generation)]
    old, new = ({name: getattr(solution, name) for name in field_names} for solution in (baseline, reform))

    def compute_measures(step):
        """Move every array from the baseline towards the reform, and the weights of the area with them."""
        arrays = jax.tree.map(lambda before, after: before + step * (after - before), old, new)
        area = Area(np.linspace(0.2, 1, 40) + 0.01 * step * np.linspace(-1, 1, 40))
        return Comparison(baseline, dataclasses.replace(reform, **arrays), area).compute_measures(MEASURES)

    actual = jax.jit(jax.jacfwd(compute_measures))(0.5)
    upper, lower = compute_measures(0.501), compute_measures(0.499)
    for name in MEASURES:
        expected = (upper[name] - lower[name]) / 0.002
        assert expected != 0, name
        assert float(actual[name]) == pytest.approx(expected, rel=1e-5), name


def test_registered_measure_appears_in_every_place_table(study, monkeypatch):
    measure = Measure(
        "Parents", Unit.MODEL, lambda comparison: comparison.compute_sum(comparison.reform.population[1])
    )
    monkeypatch.setitem(MEASURES, "parents", measure)
    monkeypatch.setitem(PLACE_MEASURES, "parents", measure)
    parents = study["grant"].population[1]
    tables = {
        "neighborhood": (study.by_neighborhood(), parents),
        "market": (study.by_market(), np.bincount(study.baseline.economy.market, parents)),
        "state": (study.by_state(), np.bincount(study.baseline.economy.state, parents)),
        "selection": (study.for_places(MASK).reset_index(), [parents[MASK].sum()]),
    }
    for level, (table, expected) in tables.items():
        np.testing.assert_allclose(table.query("scenario == 'grant'")["parents"], expected, err_msg=level)


def test_changed_parameter_enters_description_and_direct_effect(study):
    scenario, baseline = study.scenarios["gamma"], study.baseline
    parameters = baseline.economy.parameters
    assert "which changes gamma. Any cost" in scenario.description
    log_funding_change = 1.2 * np.log(study["gamma"].funding) - np.log(baseline.funding)
    log_odds = (
        logit(baseline.college_rate) + parameters.gamma[:, None] * log_funding_change / parameters.sigma_e
    )
    np.testing.assert_allclose(scenario.direct.college_rate, expit(log_odds))
