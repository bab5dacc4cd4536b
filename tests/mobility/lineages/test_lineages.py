"""Tests of `FamilyChain`, its exact measures, and the samples simulated from it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spatial_ge as sg
from spatial_ge import InputError, SpatialWarning, mobility
from spatial_ge.mobility.lineages.tables import simulate_place_tables

LOCATION, RATE = np.array([[0.75, 0.25], [0.25, 0.75]]), np.array([[0.15, 0.35], [0.45, 0.65]])
CASES = [
    (RATE, 0, [0.333333, 0.4, 0.16, 0.19375, 0.031]),
    (RATE + np.array([0.1, 0]), 0, [0.423077, 0.35, 0.1225, 0.130182, 0.015947]),
    (RATE, 0.5, [0.333333, 0.384559, 0.176875, 0.184485, 0.057728]),
]
MEASURES = ["college_share", "parent", "grandparent", "sibling", "cousin"]


def build_random_chain(seed, place_count=12, market_count=4):
    rng = np.random.default_rng(seed)
    market = rng.permutation(place_count) % market_count
    location = rng.random((2, place_count)) * (np.arange(place_count) > 0)  # Place 0 has no residents.
    location /= np.stack([np.bincount(market, row)[market] for row in location])
    migration = rng.dirichlet(np.ones(market_count), (2, market_count))
    rate, wage = np.sort(rng.random((2, place_count)), axis=0), rng.lognormal(size=(2, place_count))
    return mobility.FamilyChain(location, rate, stay=0.3, market=market, migration=migration, wage=wage)


@pytest.mark.parametrize(("rate", "stay", "expected"), CASES)
def test_two_place_measures_match_reference(rate, stay, expected):
    result = mobility.persistence(mobility.FamilyChain(LOCATION, rate, stay=stay)).to_dict()
    assert [result[name] for name in MEASURES] == approx(expected, abs=1e-6)


def test_persistence_decomposes_into_within_place_and_sorting():
    result = mobility.persistence(mobility.FamilyChain(LOCATION, RATE))
    assert (result.persistence, result.within_places, result.sorting) == approx((0.4, 0.3, 0.1))
    assert [result.correlation("UUUU"), result.correlation("DD")] == approx([0.4**4, 0.4**2])


@pytest.mark.parametrize(("rate", "stay", "expected"), CASES)
def test_simulated_dynasties_match_exact_measures(rate, stay, expected):
    founder, child, grandchild = mobility.simulate_dynasties(
        0, mobility.FamilyChain(LOCATION, rate, stay=stay), 300_000
    ).college
    pairs = [(founder, child[::2]), (founder, grandchild[::4]), (child[::2], child[1::2])]
    pairs.append((grandchild[::4], grandchild[2::4]))
    assert [grandchild.mean(), *(np.corrcoef(a, b)[0, 1] for a, b in pairs)] == approx(expected, abs=0.005)


@pytest.mark.parametrize("seed", range(5))
def test_factored_chain_matches_dense_transition_matrix(seed):
    chain = build_random_chain(seed)
    market, rate = chain.market, chain.college_rate
    location_transition = (
        chain.stay * np.eye(12)
        + (1 - chain.stay) * chain.migration[:, market][:, :, market] * chain.location[:, None]
    )
    transition = np.einsum("fen,fnm->enfm", np.stack([1 - rate, rate]), location_transition).reshape(24, 24)
    stationary = np.linalg.matrix_power(transition, 2000)[0]
    assert chain.families.ravel() == approx(stationary)
    college = np.repeat([0.0, 1.0], 12)
    descendant = [np.linalg.matrix_power(transition, k) @ (college - stationary @ college) for k in range(4)]
    result = mobility.persistence(chain)
    for path, (a, b) in {"U": (0, 1), "UUU": (0, 3), "B": (1, 1), "UB": (2, 1), "UUBD": (3, 2)}.items():
        assert result.correlation(path) == approx(
            stationary @ (descendant[a] * descendant[b]) / (stationary @ descendant[0] ** 2)
        )
    assert result.within_places + result.sorting == approx(result.parent)


def test_estimators_on_dynasties_recover_exact_measures():
    chain = build_random_chain(0)
    exact, families = mobility.persistence(chain), mobility.simulate_dynasties(1, chain, 60_000)
    correlations = mobility.kin_correlations(
        families.pedigree(), ["U", "UU", "B", "UB", "UBD"], bootstrap=30
    ).table
    assert correlations["corr"].tolist() == approx(
        [exact.correlation(path) for path in correlations["path"]], abs=0.012
    )
    incomes = families.incomes(2, transitory_variance=0.3)
    slopes = mobility.elasticity(incomes, "y", ["x_1", "x_2", "x_3", "x_4"], family="family", bootstrap=0)
    assert slopes.coef["pooled"] == approx(exact.wage_elasticity, abs=3 * slopes.se["pooled"])


def test_founder_sampling_handles_empty_education_level():
    families = mobility.simulate_dynasties(0, mobility.FamilyChain(LOCATION, np.ones((2, 2))), 20_000)
    assert families.place[0].mean() == approx(0.75, abs=0.01)


def test_model_movers_recover_yearly_weights():
    chain = mobility.FamilyChain.from_table(simulate_place_tables(0)[0])
    tables = mobility.simulate_model_movers(
        0, chain, 300_000, residents_per_place=20_000, early=0.02, late=0.06
    )
    result = mobility.exposure(*tables, errors="robust")
    errors = result.coef - pd.Series({"early": 0.02, "late": 0.06, "post": 0, "selection": 0, "step": 0})
    assert (errors.abs() < 3 * result.se).all() and result.se["late"] < 0.003


def test_equilibrium_equals_steady_state_of_its_chain(small_baseline):
    chain = mobility.FamilyChain.from_equilibrium(small_baseline)
    solved = mobility.FamilyChain(
        chain.location, chain.college_rate, market=chain.market, migration=chain.migration
    )
    assert solved.families == approx(np.asarray(small_baseline.children), rel=1e-6)
    result = mobility.persistence(small_baseline)
    assert result.college_share == approx(np.asarray(small_baseline.population)[2:].sum())
    assert result.parent == approx(result.persistence) and result.grandparent > result.persistence**2


def test_persistence_scales_to_200000_places():
    result = mobility.persistence(build_random_chain(0, place_count=200_000, market_count=50))
    assert result.within_places + result.sorting == approx(result.parent)
    assert result.college_share == approx(result.chain.families[1].sum())


def test_persistence_imports_only_numpy():
    code = (
        "import sys, spatial_ge as sg; m = sg.mobility;"
        "m.persistence(m.FamilyChain([[1], [1]], [[0.2], [0.6]])).to_dict();"
        "print([name for name in ('jax', 'pandas', 'scipy') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_simulated_policy_effects_match_exact_changes():
    before, after = (mobility.FamilyChain.from_table(table) for table in simulate_place_tables(0))
    with pytest.warns(SpatialWarning, match="kinship.*('q'|kappa)"):
        table = mobility.policy_effects(before, after, replications=2, dynasties=4000, movers=5000).table
    assert list(table.index.unique("part")) == ["exact", "elasticity", "kinship", "exposure"]
    change = table["change"]
    assert change["kinship", "sibling"] == approx(change["exact", "sibling"], abs=0.005)
    assert change["elasticity", "pooled"] == approx(change["exact", "wage_elasticity"], abs=0.01)


def test_identical_chains_give_zero_change_and_deduplicated_warning():
    chain = mobility.FamilyChain.from_table(simulate_place_tables(0)[0])
    with pytest.warns(SpatialWarning) as caught:
        result = mobility.policy_effects(chain, chain, replications=2, dynasties=100, movers=1000)
    assert not result.table[["change", "change_se"]].to_numpy().any()
    (note,) = result.notes
    assert [str(warning.message) for warning in caught] == [note]
    assert "kinship" in note and "bound" in note


def test_places_with_one_education_level_are_dropped_and_counted():
    table = pd.DataFrame(
        {"place": list("aaaab"), "parent_college": [0, 0, 1, 1, 1], "college": [0, 1, 1, 0, 1]}
    )
    with pytest.warns(SpatialWarning, match=r"children.*\b1 row"):
        assert mobility.FamilyChain.from_table(table).college_rate.tolist() == [[0.5], [0.5]]


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda: mobility.FamilyChain(LOCATION * 2 / 3, RATE), r"location.*0\.6666667"),
        (lambda: mobility.FamilyChain(LOCATION, RATE * 100), "college_rate.*15 to 65"),
        (lambda: mobility.FamilyChain(LOCATION, RATE * np.nan), "college_rate.*nan"),
        (lambda: mobility.FamilyChain(LOCATION, RATE[0]), r"college_rate.*\(2, 2\); got \(2,\)"),
        (lambda: mobility.FamilyChain(LOCATION, RATE, stay=1), "stay.*got 1"),
        (lambda: mobility.FamilyChain(LOCATION, RATE, market=[0, 0]), "migration=None"),
        (lambda: mobility.FamilyChain(LOCATION, RATE, wage=np.zeros((2, 2))), "wage.* 0"),
        (
            lambda: mobility.FamilyChain(LOCATION, RATE, families=[[1, 1], [0, 0]]),
            r"families.*\[2\.0, 0\.0\]",
        ),
        (
            lambda: mobility.FamilyChain(LOCATION, RATE, market=[0, 3], migration=np.ones((2, 1, 1))),
            "market.*0 to 3",
        ),
        (lambda: mobility.persistence(LOCATION), "FamilyChain; got ndarray"),
        (
            lambda: mobility.persistence(mobility.FamilyChain(LOCATION, RATE * 0)),
            r"education.*\[1\.0, 0\.0\]",
        ),
        (
            lambda: mobility.persistence(mobility.FamilyChain(LOCATION, RATE)).correlation("BS"),
            "path.*got 'BS'",
        ),
        (
            lambda: (
                mobility.FamilyChain(np.ones((2, 2)), RATE, market=[0, 1], migration=[np.eye(2)] * 2).families
            ),
            "migration.*families",
        ),
        (
            lambda: mobility.simulate_dynasties(0, mobility.FamilyChain(LOCATION, RATE), generations=30),
            "generations=30",
        ),
        (
            lambda: mobility.simulate_dynasties(0, mobility.FamilyChain(LOCATION, RATE), 9).incomes(0),
            "wage=None",
        ),
    ],
)
def test_chain_functions_reject_invalid_input(call, pattern):
    with pytest.raises(InputError, match=pattern):
        call()


def test_public_names_resolve_to_callables():
    assert all(callable(getattr(sg.mobility, name)) for name in sg.mobility.__all__)
