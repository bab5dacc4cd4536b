"""`select` finds neighborhoods by id, name and rank."""

import dataclasses
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spatial_ge as sg
from spatial_ge.analysis.measures import Area, Comparison
from spatial_ge.formatting import format_suggestion
from spatial_ge.policies import select
from spatial_ge.policies.baseline_variables import compute_baseline_variable
from spatial_ge.policies.formula import FORMULA_VARIABLES
from spatial_ge.policies.rankings import RANKINGS


@pytest.fixture(scope="module")
def baseline(small_data):
    """The small dataset with named states, two neighborhoods named Clay, and a descending `poverty` column."""
    table = small_data.neighborhoods.assign(poverty=np.linspace(0.4, 0.01, 40))
    table.loc[[0, 1], "name"] = "Clay"
    states = pd.DataFrame(
        {"state": ["01", "02"], "name": ["Illinois", "Indiana"], "abbreviation": ["IL", "IN"]}
    )
    return sg.solve(sg.calibrate(dataclasses.replace(small_data, neighborhoods=table, states=states)))


def select_indices(baseline, **conditions):
    return np.flatnonzero(select(baseline, **conditions)).tolist()


@pytest.mark.parametrize("label", ["Illinois", "IL", "illinois", 1])
def test_state_is_found_by_name_abbreviation_or_id(baseline, label):
    assert_array_equal(select(baseline, states=[label]), baseline.economy.state == 0)


def test_neighborhood_name_must_be_unique_among_candidates(baseline):
    assert select_indices(baseline, neighborhoods=["Place 7"]) == [6]
    assert select_indices(baseline, neighborhoods=["Clay"], states=["IL"]) == [1]
    with pytest.raises(sg.InputError, match=r"'Clay'.*01001.*01002"):
        select(baseline, neighborhoods=["Clay"])


def test_unknown_name_error_suggests_similar_name(baseline):
    with pytest.raises(sg.InputError, match=r"'Ilinois'.*'Illinois'"):
        select(baseline, states=["Ilinois"])


def test_suggestion_prefers_names_that_share_rare_words():
    names = ["Chicago Public School District 299, IL", "Chicago Ridge School District 127-5, IL"]
    names += [f"{town} Public Schools, OK" for town in ("Chickasha", "Cache", "Chisholm", "Caddo", "Ada")]
    names += [f"{number} School District" for number in range(50)]
    names.append("Dade School District")
    for query, expected in [
        ("Chicago Public Schools", names[0]),
        ("Chikasha Public Schools, OK", names[2]),
        ("Miami-Dade Public Schools", names[-1]),
    ]:
        assert format_suggestion(query, names).split("'")[1] == expected


def test_rankings_match_dataset_order(baseline):
    table, markets = baseline.economy.places.neighborhoods, baseline.economy.places.markets
    wages = table[["market"]].merge(markets, how="left")
    adults = table.filter(like="pop_").sum(axis=1)
    values_by_ranking = {
        "college_rate_low": table["college_rate_low"],
        "funding": table.filter(like="funding_").sum(axis=1) / table["students"],
        "rent": table["rent"],
        "population": adults,
        "college_share": table.filter(like="pop_high").sum(axis=1) / adults,
        "wage_low": wages["wage_low"],
        "wage_premium": wages["wage_high"] / wages["wage_low"],
        "mean_income": pd.Series(np.average(baseline.income, axis=0, weights=baseline.population)),
        "local_per_pupil": table["funding_local"] / table["students"],
        "poverty": table["poverty"],
    }
    for name, values in values_by_ranking.items():
        for keyword, ascending in [("top", False), ("bottom", True)]:
            expected = values.rank(method="first", ascending=ascending) <= 10
            assert_array_equal(select(baseline, **{keyword: name}, share=0.25), expected, err_msg=name)


def test_baseline_variables_match_measures_by_neighborhood(baseline):
    measures = Comparison(baseline, baseline, Area.from_each_neighborhood())
    names = {*FORMULA_VARIABLES, *(ranking.variable for ranking in RANKINGS.values())} - {
        "tax_base_per_pupil"
    }
    for name in names:
        assert_allclose(compute_baseline_variable(baseline, name), measures[name], rtol=1e-14, err_msg=name)


@pytest.mark.parametrize(
    ("share", "expected_count"), [(0, 0), (0.01, 1), (0.175, 7), (0.21, 9), (Fraction(1, 4), 10), (1, 40)]
)
def test_selected_count_is_rounded_up(baseline, share, expected_count):
    assert select(baseline, top="rent", share=share).sum() == expected_count


def test_share_applies_to_neighborhoods_that_meet_other_conditions(baseline):
    state = baseline.economy.places.neighborhoods["state"]
    mask = select(baseline, top="rent", share=0.5, states=[2])
    assert set(state[mask]) == {"02"}
    assert mask.sum() == np.ceil((state == "02").sum() / 2)


def test_ties_are_broken_by_id_despite_solver_error(baseline):
    tied_indices = np.flatnonzero(baseline.economy.market == baseline.wage[0].argmax())
    assert len(tied_indices) > 1
    assert select_indices(baseline, top="wage_low", share=0.01) == [tied_indices[0]]
    perturbed = dataclasses.replace(baseline, funding=1 + 1e-11 * np.random.default_rng(0).normal(size=40))
    assert select_indices(perturbed, bottom="funding", share=0.1) == [0, 1, 2, 3]


def test_ranking_excludes_missing_values(small_data, solve_with_columns):
    score = np.where(small_data.neighborhoods["state"] == "01", np.nan, np.arange(40))
    baseline = solve_with_columns(score=score)
    with pytest.warns(sg.SpatialWarning, match="'score'.*'01002'"):
        mask = select(baseline, bottom="score", share=1)
    assert_array_equal(mask, np.isfinite(score))
    with pytest.raises(sg.InputError, match=r"'score'.*'01002'"):
        select(baseline, bottom="score", states=["01"])
