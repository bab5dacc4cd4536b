"""Estimates are invariant to the order of the rows and to rounding error in the inputs."""

import warnings

import numpy as np
import pandas as pd
import pytest

from spatial_ge import SpatialWarning, mobility
from spatial_ge.mobility.lineages.movers import select_largest_places
from spatial_ge.mobility.places import checks


def perturb_table(table):
    """Shuffle the rows, and change each non-integer value by up to two units in the last place."""
    rng, table = np.random.default_rng(1), table.copy()
    for name in table.select_dtypes(float):
        is_fractional = table[name] % 1 > 0
        table[name] *= 1 + is_fractional * rng.integers(-2, 3, len(table)) * np.finfo(float).eps
    return table.sample(frac=1, random_state=rng)


def assert_perturbation_invariant(estimate, *tables):
    with warnings.catch_warnings(action="ignore", category=SpatialWarning):
        expected, actual = estimate(*tables), estimate(*map(perturb_table, tables))
    pd.testing.assert_frame_equal(expected.tidy()[["coef", "se"]], actual.tidy()[["coef", "se"]], rtol=1e-7)


@pytest.mark.parametrize(
    "check", ["family", "displacement", "cohort", "sex", "distribution", "sensitivity", "kink"]
)
def test_exposure_check_with_tied_ranks_is_perturbation_invariant(check, monkeypatch):
    monkeypatch.setattr(checks, "OUTFLOW_PERCENTILES", [50, 75])
    monkeypatch.setattr(checks, "MIN_LEAVER_COUNT", 2)
    places = mobility.simulate_places(0, 5)
    tables = mobility.simulate_movers(0, places, movers=4000, residents_per_cell=100, siblings=True)
    rounded_tables = (
        table.assign(parent_rank=table["parent_rank"] // 25 / 3, y=table["y"].round(1)) for table in tables
    )
    assert_perturbation_invariant(lambda *pair: mobility.exposure_check(check, *pair), *rounded_tables)


def test_income_estimators_with_ties_are_perturbation_invariant():
    table = mobility.simulate_incomes(0, 500, years=2).round(1).assign(age=30 + np.arange(500) % 4)
    assert_perturbation_invariant(
        lambda sample: mobility.elasticity(sample, "y", ["x_1", "x_2"], bootstrap=0), table
    )
    assert_perturbation_invariant(
        lambda sample: mobility.rank_mobility(sample, "y", ["x_1", "x_2"], parent_age="age"), table
    )


def test_peer_effects_are_perturbation_invariant():
    assert_perturbation_invariant(
        lambda sample: mobility.peer_effects(sample, effects="postcode"), mobility.simulate_peers(0, 20)
    )


def test_kinship_fit_is_perturbation_invariant():
    def fit_pedigree(pedigree):
        return mobility.fit_kinship(
            mobility.kin_correlations(pedigree, bootstrap=0), model="pure_latent", starts=4
        )

    assert_perturbation_invariant(fit_pedigree, mobility.simulate_pedigree(0, couples=500))


def test_select_largest_places_breaks_ties_by_index():
    families = np.ones((2, 9)) + np.arange(9) * np.finfo(float).eps
    chain = mobility.FamilyChain(np.full((2, 9), 1 / 9), np.full((2, 9), 0.5), families=families)
    assert select_largest_places(chain, 3).tolist() == [0, 1, 2]
