"""A study's tables do not depend on the unit of money or on the order of rows."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.analysis.measures import MEASURES, Unit
from spatial_ge.data.dataset import FUNDING, WAGES

pytestmark = pytest.mark.filterwarnings("ignore:The tax base is imputed")
STATE = {"states": ["03"]}
MONEY_COLUMNS = {name for name, measure in MEASURES.items() if measure.unit is Unit.MONEY}
FOUNDATION = "state_mean(local_per_pupil) * max(0, 1 - tax_base_per_pupil / state_mean(tax_base_per_pupil))"


@pytest.fixture(scope="module")
def data(small_directory):
    """Poverty is rounded, so that rankings and groups have many ties."""
    data = sg.read_dataset(small_directory.with_name("small-with-income"))
    neighborhoods = data.neighborhoods.assign(child_poverty=data.neighborhoods["child_poverty"].round(1))
    return dataclasses.replace(data, neighborhoods=neighborhoods)


def compute_tables(data, scale=1.0):
    """Return a study's tables by name, with money divided by `scale` and rows sorted by their labels."""
    policies = {
        "grant": {"kind": "grant", "amount": 900 * scale, "where": {"top": "child_poverty", "share": 0.3}},
        "budget": {"kind": "grant", "budget": 1e8 * scale, "weights": "child_poverty", "pass_through": 0.7},
        "floor": {"kind": "grant", "floor": 14000 * scale, "paid_by": "state"},
        "foundation": {"kind": "grant", "amount": {"formula": FOUNDATION}, "where": STATE},
        "housing": {"kind": "housing", "unit_cost": 0.7},
    }
    study = sg.study(sg.calibrate(data), policies, tol=1e-12)
    tables = {
        "outcomes": study.outcomes().T,
        "for_places": study.for_places(STATE),
        "by_neighborhood": study.by_neighborhood().set_index(["scenario", "neighborhood"]),
        "by_market": study.by_market().set_index(["scenario", "market"]),
        "by_state": study.by_state().set_index(["scenario", "state"]),
        "by_group": study.by_group("child_poverty"),
        "for_pupils": study.for_pupils("child_poverty"),
        "fairness": study.fairness(STATE),
        "explain": study.explain(STATE),
        "first_years": study.first_years(),
        "assumptions": study.assumptions(STATE),
    }
    for name, table in tables.items():
        numbers = table.select_dtypes(["number", "bool"]).astype(float).sort_index()
        tables[name] = numbers / [scale if column in MONEY_COLUMNS else 1.0 for column in numbers]
    return tables


def assert_tables_close(actual, expected):
    for name, table in expected.items():
        column_scale = table.abs().max().clip(lower=1e-2)
        pd.testing.assert_frame_equal(
            actual[name] / column_scale, table / column_scale, rtol=0, atol=1e-6, obj=name
        )


@pytest.fixture(scope="module")
def expected_tables(data):
    return compute_tables(data)


@pytest.mark.parametrize("seed", range(2))
def test_tables_and_evidence_are_invariant_to_currency_unit(data, expected_tables, seed):
    scale = 10 ** ((-1) ** seed * np.random.default_rng(seed).uniform(2, 4))
    neighborhoods, markets = data.neighborhoods.copy(), data.markets.copy()
    neighborhoods[[*FUNDING, "rent", "household_income"]] *= scale
    markets[list(WAGES)] *= scale
    scaled = dataclasses.replace(data, neighborhoods=neighborhoods, markets=markets)
    assert_tables_close(compute_tables(scaled, scale), expected_tables)
    actual, expected = (sg.evidence(sg.calibrate(dataset))["model"] for dataset in (scaled, data))
    pd.testing.assert_series_equal(actual, expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_tables_are_invariant_to_row_order(data, expected_tables, seed):
    shuffled = {
        name: getattr(data, name).sample(frac=1, random_state=seed).reset_index(drop=True)
        for name in ("neighborhoods", "markets", "flows")
    }
    assert_tables_close(compute_tables(dataclasses.replace(data, **shuffled)), expected_tables)
