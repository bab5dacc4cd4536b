"""Estimation of σN from the response of migration to real income, by a shift-share IV regression [A.7 to A.9]."""

import functools
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.calibration.estimation.panel import Panel
from spatial_ge.calibration.estimation.step import StepResult, describe_few_markets, is_significantly_positive
from spatial_ge.calibration.gravity import estimate_gravity
from spatial_ge.data.dataset import EDUCATIONS, Dataset
from spatial_ge.errors import InputError
from spatial_ge.estimators.iv import IVEstimates, iv
from spatial_ge.estimators.results import Estimates, copy_base_estimates, emit_warnings
from spatial_ge.estimators.shift_share import shift_share
from spatial_ge.formatting import format_count
from spatial_ge.progress import log_progress

OUTCOME = "change_in_log_share"
REGRESSOR = "change_in_log_real_income"
_INSTRUMENTS = ["shift_share", "regulation", "shift_share_x_regulation"]
_MAX_DROPPED_PAIR_SHARE = (
    0.1  # A larger share of pairs with a flow in only one of two periods causes a warning.
)
_MIN_MARKET_COUNT = 3


class _Block(NamedTuple):
    """The regression's rows for one education and one pair of consecutive periods."""

    rows: pd.DataFrame
    dropped_pair_count: int  # pairs of markets with a flow in only one of the two periods
    pair_count: int  # pairs of markets with a flow in either period


def estimate_sigma_n(panel: Panel, alpha: np.ndarray) -> StepResult:
    """Estimate σN as the inverse of the IV coefficient, given the housing shares `alpha`, (4,).

    Tax rates are assumed constant, so real income is proportional to wage / rent^α.
    """
    log_progress("Estimating sigma_n, after the moving costs of each period and education")
    shocks = _compute_shift_share_shocks(panel)
    is_complete, notes = _flag_complete_neighborhoods(panel, shocks)
    blocks = list(_iterate_blocks(panel, is_complete, shocks, alpha))
    dropped_share = sum(block.dropped_pair_count for block in blocks) / sum(
        block.pair_count for block in blocks
    )
    if dropped_share > _MAX_DROPPED_PAIR_SHARE:
        notes.append(
            f"{dropped_share:.0%} of the pairs of markets have a flow in only one of two periods, and drop out. Flows "
            "this thin pull the slope towards zero, so sigma_n may be too high."
        )
    if panel.regulation is None:
        notes.append("The panel has no table of regulation, so the shift-share shock is the only instrument.")
    emit_warnings(notes)

    table = pd.concat([block.rows for block in blocks], ignore_index=True)
    # Each pair of an origin and a neighborhood is counted in a between-market row and in a within-market row.
    observation_count = int(table["rows"].sum()) // 2
    fit_regression = functools.partial(
        iv, table, OUTCOME, absorb="origin", cluster="market", weights="rows", small_sample="n-1"
    )
    fit = fit_regression(endogenous=REGRESSOR, instruments=list(table.filter(_INSTRUMENTS)))
    regressions = {
        "sigma_n": _summarize_fit(fit, "2SLS", observation_count),
        "sigma_n_ols": _summarize_fit(fit_regression(REGRESSOR), "OLS", observation_count),
    }
    slope, standard_error = fit.coef[REGRESSOR], fit.se[REGRESSOR]
    if not is_significantly_positive(fit, REGRESSOR):
        warning = (
            f"sigma_n is not estimated, and keeps its value: the slope that should be 1/sigma_n is {slope:.3g} "
            f"with a standard error of {standard_error:.3g}, which is not clearly above zero."
        )
        return StepResult.from_unidentified(["sigma_n"], warning, regressions, notes)
    return StepResult(
        values={"sigma_n": float(1 / slope)},
        remarks={"sigma_n": "shift-share IV"},
        covariance=pd.DataFrame((standard_error / slope**2) ** 2, ["sigma_n"], ["sigma_n"]),
        regressions=regressions,
        notes=(*notes, *fit.notes, *describe_few_markets("sigma_n", table["market"].nunique())),
    )


def _summarize_fit(fit: IVEstimates, method: str, observation_count: int) -> Estimates:
    """Reduce `fit` to its coefficients and test statistics, with the row count of the uncollapsed regression."""
    statistics = {"First-stage F": fit.first_stage_f[REGRESSOR]} if fit.first_stage else {}
    if test := fit.overidentification:
        statistics |= {test.name: test.statistic, f"p of {test.name}": test.p}
    title = f"{method} of the change in non-parents' log migration shares, net of moving costs, with origin effects"
    return copy_base_estimates(fit, title=title, rows_used=observation_count, statistics=statistics)


def _compute_shift_share_shocks(panel: Panel) -> np.ndarray:
    """Compute the wage shocks, (T − 1, 2, M). They are NaN for a market without industries."""
    table, market_count = shift_share(panel.industries, group="education"), len(panel.places.markets)
    table = table[table["market"] < market_count]
    shocks = np.full((len(panel.periods) - 1, 2, market_count), np.nan)
    shocks[table["period"] - 1, table["education"], table["market"]] = table["shift_share"]
    return shocks


def _flag_complete_neighborhoods(panel: Panel, shocks: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return a mask, (N,), of the neighborhoods with every variable in every period, and a note on any others."""
    flows, places = panel.flows, panel.places
    stayers = flows[(flows["origin"] == flows["destination"]) & (flows[list(EDUCATIONS)] > 0).all(axis=1)]
    has_stayers = np.bincount(stayers["origin"], minlength=len(places.markets)) == len(panel.periods)
    masks = {
        "adults": np.isfinite(panel.adults).all((0, 1)),
        "rents": np.isfinite(panel.rent).all(0),
        "wages": np.isfinite(panel.wage).all((0, 1))[places.market],
        "stayers among the flows": has_stayers[places.market],
        "industries": np.isfinite(shocks).all((0, 1))[places.market],
    }
    if panel.regulation is not None:
        masks["regulation"] = np.isfinite(panel.regulation)
    is_complete = np.all(list(masks.values()), axis=0)
    ids = places.neighborhoods["neighborhood"]
    missing = "; ".join(
        f"{name} for {(~mask).sum():,}, such as {ids[~mask].iloc[0]!r}"
        for name, mask in masks.items()
        if not mask.all()
    )
    if (market_count := len(np.unique(places.market[is_complete]))) < _MIN_MARKET_COUNT:
        reason = f" The panel lacks {missing}." if missing else ""
        raise InputError(
            f"Estimating sigma_n requires at least {_MIN_MARKET_COUNT} markets with complete neighborhoods; "
            f"got {market_count}.{reason}"
        )
    dropped = format_count(int((~is_complete).sum()), "neighborhood")
    note = f"The regression for sigma_n leaves out {dropped}. In some period the panel lacks {missing}."
    return is_complete, [note] if missing else []


def _iterate_blocks(
    panel: Panel, is_complete: np.ndarray, shocks: np.ndarray, alpha: np.ndarray
) -> Iterator[_Block]:
    """Yield the rows for each education and pair of consecutive periods, over the complete neighborhoods."""
    # `markets` has the dataset's indices of the sample's markets, and `market` each neighborhood's index in `markets`.
    markets, market = np.unique(panel.places.market[is_complete], return_inverse=True)
    log_rent = np.log(panel.rent[:, is_complete])
    for index, education in enumerate(EDUCATIONS):
        adults = panel.adults[:, index, is_complete]
        log_share_of_market = np.log([row / np.bincount(market, row)[market] for row in adults])
        log_real_income = np.log(panel.wage[:, index, markets[market]]) - alpha[2 * index] * log_rent
        log_flow_shares = (
            _compute_net_log_shares(panel, markets, period, education) for period in range(len(panel.periods))
        )
        for period, (previous, current) in enumerate(pairwise(log_flow_shares), start=1):
            variables = pd.DataFrame(
                {
                    OUTCOME: log_share_of_market[period] - log_share_of_market[period - 1],
                    REGRESSOR: log_real_income[period] - log_real_income[period - 1],
                    "shift_share": shocks[period - 1, index, markets[market]],
                }
            )
            if panel.regulation is not None:
                variables["regulation"] = panel.regulation[is_complete]
                variables["shift_share_x_regulation"] = variables["shift_share"] * variables["regulation"]
            had_flow, has_flow = np.isfinite(previous), np.isfinite(current)
            rows = _collapse_rows(current - previous, variables, market, block_index=2 * period + index)
            yield _Block(rows, int((had_flow != has_flow).sum()), int((had_flow | has_flow).sum()))


def _compute_net_log_shares(panel: Panel, markets: np.ndarray, period: int, education: str) -> np.ndarray:
    """Compute log(migration share) + cost/σN between `markets`, by that period's gravity. Zero flows give NaN."""
    flows, places = panel.flows[panel.flows["period"] == period], panel.places
    flows = flows[flows["origin"].isin(markets) & flows["destination"].isin(markets)]
    ids = places.markets["market"].to_numpy()
    labelled_flows = pd.DataFrame({end: ids[flows[end]] for end in ("origin", "destination")})
    labelled_flows["flow"] = flows[education].to_numpy()
    data = Dataset(places.neighborhoods, places.markets.iloc[markets], labelled_flows, panel.flow_years)
    try:
        gravity = estimate_gravity(data)
    except InputError as error:
        raise InputError(
            f"The panel, period {panel.periods[period]}, {education} education: {error}"
        ) from None
    shares = gravity.flows[0] / gravity.flows[0].sum(axis=1, keepdims=True)
    return np.log(np.where(shares > 0, shares, np.nan) / gravity.kernel[0])


def _collapse_rows(
    share_change: np.ndarray, variables: pd.DataFrame, market: np.ndarray, block_index: int
) -> pd.DataFrame:
    """Build weighted rows with the same cross-products as the rows of all pairs of an origin and a neighborhood.

    Each variable is the sum of a term for the pair of markets and the neighborhood's deviation from its market's
    mean. The two are orthogonal, also within each cluster, so M² + N rows give the estimates and errors of M × N.

    Args:
        share_change: The change in the net log shares between markets, (M, M), or NaN where a flow is zero.
        variables: The within-market part of the outcome, the regressor and the instruments, by neighborhood.
        market: The index of each neighborhood's market.
        block_index: A distinct number for each block, which keeps its origin effects separate.
    """
    origin, destination = np.nonzero(np.isfinite(share_change))
    market_sizes, market_means = np.bincount(market), variables.groupby(market).mean()
    between = market_means.iloc[destination].reset_index(drop=True)
    between[OUTCOME] += share_change[origin, destination]
    between = between.assign(origin=origin, market=destination, rows=market_sizes[destination])
    within = variables - market_means.to_numpy()[market]
    within = within.assign(origin=len(share_change), market=market, rows=np.bincount(destination)[market])
    table = pd.concat([between, within], ignore_index=True)
    return table.assign(origin=table["origin"] + block_index * (len(share_change) + 1))
