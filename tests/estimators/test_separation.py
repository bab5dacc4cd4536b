"""Comparison of separation detection with its definition, a linear programme over all the dummies."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import spatial_ge as sg
from spatial_ge.estimators.separation import find_separated_rows

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")


def find_separated_rows_by_definition(y, design):
    is_zero, (row_count, column_count) = y == 0, design.shape
    slack = np.eye(row_count)[:, is_zero]
    system = np.hstack([design, slack])
    result = linprog(
        np.r_[np.zeros(column_count), -np.ones(is_zero.sum())],
        A_ub=system[is_zero],
        b_ub=np.zeros(is_zero.sum()),
        A_eq=system[~is_zero],
        b_eq=np.zeros((~is_zero).sum()),
        bounds=[(None, None)] * column_count + [(0, 1)] * is_zero.sum(),
    )
    return slack @ result.x[column_count:] > 0.5


def simulate_sparse_counts(seed):
    rng = np.random.default_rng(seed)
    row_count, column_count, factor_count = rng.integers(8, 50), rng.integers(0, 5), rng.integers(0, 5)
    y = rng.integers(1, 9, row_count) * (rng.random(row_count) < rng.uniform(0.1, 0.7))
    y[0] = 3
    x = rng.integers(-1, 3, (row_count, column_count)) * (
        rng.random((row_count, column_count)) < rng.uniform(0.1, 1)
    )
    factors = [pd.factorize(rng.integers(rng.integers(2, 9), size=row_count))[0] for _ in range(factor_count)]
    design = np.hstack([np.ones((row_count, 1)), x, *(np.eye(f.max() + 1)[f] for f in factors)])
    return rng, y, x, factors, design


@pytest.mark.parametrize("batch", range(2))
def test_separated_rows_match_linear_programme_on_random_tables(batch):
    separated_count = 0
    for seed in range(50 * batch, 50 * batch + 50):
        rng, y, x, factors, design = simulate_sparse_counts(seed)
        column_count = x.shape[1]
        # Mixing, shifting and rescaling the regressors preserves their span, and therefore the result.
        mixed = (
            x @ np.linalg.qr(rng.normal(size=(column_count, column_count)))[0] + 3
        ) * 10.0 ** rng.integers(-9, 9, column_count)
        table = pd.DataFrame(mixed).add_prefix("x")
        ids = {f"id{k}": codes for k, codes in enumerate(factors)}
        fit = sg.ppml(table.assign(y=y, **ids), "y", table.columns, absorb=list(ids))
        expected = find_separated_rows_by_definition(y, design)
        assert list(fit.dropped) == list(np.flatnonzero(expected)), seed
        np.testing.assert_allclose(design[~expected].T @ (y[~expected] - fit.fitted), 0, atol=1e-8)
        separated_count += expected.any()
    assert 10 < separated_count < 50


def test_one_opposite_row_prevents_separation():
    rng = np.random.default_rng(0)
    y = np.r_[np.ones(50), np.zeros(20_000)]
    x = np.vstack(
        [np.zeros((50, 2)), rng.uniform(0.1, 1, (20_000, 2)) @ [[1, 1], [1, -1]] @ [[1, 1], [1, -1.5]]]
    )
    x = x @ [[1, -1], [-1, 2]]
    assert find_separated_rows(y, x, []).sum() == 20_000
    x[-1] = -x[50:-1].mean(axis=0)
    assert not find_separated_rows(y, x, []).any()


def test_chain_of_zero_rows_is_separated_unless_cyclic():
    groups = np.arange(3000)
    first, second = np.r_[groups, groups[:-1]], np.r_[groups, groups[1:]]
    y = (first == second).astype(float)
    assert (find_separated_rows(y, np.zeros((len(y), 0)), [first, second]) == (y == 0)).all()
    cyclic_factors = [np.r_[first, 2999], np.r_[second, 0]]
    assert not find_separated_rows(np.r_[y, 0], np.zeros((len(y) + 1, 0)), cyclic_factors).any()
