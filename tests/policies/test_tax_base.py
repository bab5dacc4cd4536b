"""`tax_base_per_pupil` comes from the dataset, or is imputed from household incomes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.policies.formula import evaluate_formula
from spatial_ge.policies.kinds import coerce_policy

VARIABLE = "tax_base_per_pupil"
VALUES = np.random.default_rng(0).uniform(3e4, 9e4, 40)


@pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning")
def test_tax_base_column_takes_precedence_over_income(solve_with_columns, small_data):
    students = small_data.neighborhoods["students"].to_numpy()
    for columns in ({"tax_base": VALUES * students}, {VARIABLE: VALUES}):
        baseline = solve_with_columns(household_income=VALUES[::-1], **columns)
        assert_allclose(evaluate_formula(VARIABLE, baseline), VALUES)
        assert sg.policies.select(baseline, top=VARIABLE, share=0.01).argmax() == VALUES.argmax()
        assert "imputed" not in coerce_policy({"kind": "grant", "amount": {"formula": VARIABLE}}).describe(
            baseline
        )


def test_imputation_allocates_state_net_rents_by_income(solve_with_columns):
    baseline = solve_with_columns(household_income=np.where(np.arange(40) % 7 == 0, np.nan, VALUES))
    economy, table = baseline.economy, baseline.economy.places.neighborhoods
    table = table.assign(
        adults=table.filter(like="pop_").sum(axis=1),
        net_rents=table["funding_local"] / economy.rent_tax,  # the revenue is the rate times the base
    )
    with pytest.warns(sg.SpatialWarning, match="tax base is imputed"):
        actual = evaluate_formula(VARIABLE, baseline)
    for _, state in table.groupby("state"):
        observed = state.dropna(subset="household_income")
        mean_income = np.average(observed["household_income"], weights=observed["adults"])
        weights = state["household_income"].fillna(mean_income) * state["adults"]
        expected = state["net_rents"].sum() * weights / weights.sum() / state["students"]
        assert_allclose(actual[state.index], expected, rtol=1e-8)
    policy = {"kind": "grant", "amount": {"formula": f"{VARIABLE} / 100"}}
    combination = coerce_policy({"kind": "combination", "parts": [policy, {"kind": "housing"}]})
    assert combination.describe(baseline).count("The tax base is imputed") == 1


@pytest.mark.filterwarnings("ignore:The tax base is imputed")
def test_state_without_incomes_raises_only_where_policy_applies(solve_with_columns, small_data):
    in_state = small_data.neighborhoods["state"] == "01"
    baseline = solve_with_columns(household_income=np.where(in_state, np.nan, VALUES))
    amount = {"formula": f"{VARIABLE} / 100"}
    assert sg.policies.grant(baseline.economy, baseline, amount, where={"states": ["02"]}).pupil_grant.any()
    with pytest.raises(sg.InputError, match=r"amount.*'01002'"):
        sg.policies.grant(baseline.economy, baseline, amount)


@pytest.mark.parametrize(
    ("columns", "pattern"),
    [
        ({}, "tax_base .*household_income"),
        ({"tax_base": "unknown"}, "column tax_base;"),
        ({"household_income": [-666_666_666, *VALUES[1:]]}, "household_income.*-6.66667e.08.*'01001'"),
    ],
)
def test_missing_or_invalid_column_raises_input_error(solve_with_columns, columns, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.policies.select(solve_with_columns(**columns), bottom=VARIABLE)


@pytest.mark.filterwarnings("ignore:The tax base is imputed")
def test_imputed_tax_base_matches_reference_for_illinois_districts(shared):
    data = sg.read_dataset(shared("data/0.4/us_districts"))
    tax_base = dict(
        zip(data.neighborhoods["name"], evaluate_formula(VARIABLE, sg.solve(sg.calibrate(data))), strict=True)
    )
    assert tax_base["Winnetka School District 36, IL"] == pytest.approx(272_000, abs=500)
    assert tax_base["East St. Louis School District 189, IL"] == pytest.approx(52_000, abs=500)
