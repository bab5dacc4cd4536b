"""`shift_share_se` against its formula, and its check that the shares generate the instrument."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse
from scipy.linalg import block_diag

import spatial_ge as sg

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.errors.SpatialWarning")
MARKET_COUNT, PERIOD_COUNT, INDUSTRY_COUNT = 200, 4, 30


@pytest.fixture
def shares():
    """Block-diagonal shares with one block for each period. The blocks are equal, and their rows sum to less than 1."""
    block = np.random.default_rng(0).dirichlet(np.full(INDUSTRY_COUNT + 1, 0.3), MARKET_COUNT)[:, 1:]
    return block_diag(*[block] * PERIOD_COUNT)


@pytest.fixture
def table(shares):
    rng = np.random.default_rng(1)
    period, market = np.indices((PERIOD_COUNT, MARKET_COUNT)).reshape(2, -1)
    table = pd.DataFrame(rng.normal(size=(len(shares), 2)), columns=["u", "control"])
    table = table.assign(period=period, market=market, z=shares @ rng.normal(size=shares.shape[1]))
    return table.eval("x = 9 * z + u").eval("y = x + u")


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame, sparse.csr_array, sparse.coo_matrix])
def test_standard_error_matches_formula_for_dense_and_sparse_shares(table, shares, convert):
    fit = sg.iv(table, "y", (), "x", "z")
    instrument = table["z"] - table["z"].mean()
    shocks = np.linalg.lstsq(shares, instrument)[0]
    expected = np.linalg.norm(shocks * (shares.T @ fit.residuals)) / abs(instrument @ table["x"])
    assert fit.shift_share_se(convert(shares)) == approx(expected)


@pytest.mark.parametrize("absorb", [[], ["period"], ["market", "period"]])
@pytest.mark.parametrize(
    "corrupt",
    [
        lambda shares: np.tile(shares[:MARKET_COUNT, :INDUSTRY_COUNT], (PERIOD_COUNT, 1)),
        lambda shares: np.random.default_rng(2).permutation(shares),
        lambda shares: shares[:, ::2],
        lambda shares: np.random.default_rng(2).random((len(shares), 500)),
    ],
    ids=["stacked by period", "permuted rows", "missing industries", "many unrelated columns"],
)
def test_shares_that_do_not_generate_instrument_are_rejected(table, shares, corrupt, absorb):
    fit = sg.iv(table, "y", (), "x", "z", absorb=absorb)
    with pytest.raises(sg.InputError, match=r"shares.*instrument.* \d+%"):
        fit.shift_share_se(corrupt(shares))


@pytest.mark.parametrize("absorb", [[], ["market", "period"]])
def test_transformed_instrument_and_rounded_shares_are_accepted(table, shares, absorb):
    original, transformed = (
        sg.iv(rows, "y", "control", "x", "z", absorb=absorb)
        for rows in (table, table.eval("z = 100 * z + 7 + 30 * control"))
    )
    assert transformed.shift_share_se(shares.round(3)) == approx(original.shift_share_se(shares), rel=0.01)


def test_approximate_shares_warn(table, shares):
    table["z"] += 0.2 * table["z"].std() * table["control"]
    with pytest.warns(sg.SpatialWarning, match=r"shares.* [34]\.\d%"):
        sg.iv(table, "y", (), "x", "z").shift_share_se(shares)


def test_leave_one_out_instrument_is_accepted(table, shares):
    market, industry, period = np.indices((MARKET_COUNT, INDUSTRY_COUNT, PERIOD_COUNT + 1)).reshape(3, -1)
    rng = np.random.default_rng(3)
    log_wage = rng.normal(size=(INDUSTRY_COUNT, PERIOD_COUNT + 1))[industry, period] + rng.normal(
        size=len(market)
    )
    jobs = pd.DataFrame({"market": market, "industry": industry, "period": period})
    instrument = sg.shift_share(jobs.assign(employment=shares[market, industry], wage=np.exp(log_wage / 10)))
    table["z"] = instrument.sort_values(["period", "market"])["shift_share"].to_numpy()
    fit = sg.iv(table.eval("x = 90 * z + u").eval("y = x + u"), "y", (), "x", "z")
    assert fit.shift_share_se(shares / shares.sum(axis=1, keepdims=True)) == approx(fit.se["x"], rel=0.4)
