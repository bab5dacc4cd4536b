"""Moving costs for a dataset without flows, chosen so that a given share of young adults stays in its market."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from spatial_ge.calibration.gravity import COVARIATES, build_moving_covariates
from spatial_ge.calibration.observed import Observed, build_observed
from spatial_ge.calibration.stationary import compute_log_odds, compute_stationary_data, sum_by_market
from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.progress import log_progress

_BRACKET_WIDTH = 2.0  # in units of σN
_MAX_BRACKET_STEPS = 30


def build_observed_without_flows(data: Dataset) -> Observed:
    """Convert `data` to arrays, with the kernel at which `stay_share` holds when the data are the baseline.

    The fixed cost of moving is solved for. The costs of the other covariates are the dataset's assumptions.
    """
    log_progress("Imputing moving costs")
    assumptions, market_count = data.assumed_moves, len(data.markets)
    assert assumptions is not None
    costless_kernel, zero_effects = np.ones((1, market_count, market_count)), np.zeros((1, market_count))
    if market_count == 1:
        note = "There is one market, so everyone stays in it, whatever stay_share and moving_costs say."
        return build_observed(data, costless_kernel, zero_effects, [note])

    observed, stay_share = build_observed(data, costless_kernel, zero_effects), assumptions.stay_share
    young, places = observed.stationary.young, observed.places
    max_stay_share = np.minimum(young, sum_by_market(places, observed.population)).sum()
    if stay_share >= max_stay_share:
        raise InputError(
            f"stay_share = {stay_share:g} is too high for these data. The children who grow up in a market "
            "differ from its adults in number or in education, so at most "
            f"{np.floor(1000 * max_stay_share) / 10:g}% can stay. Set a lower stay_share under [data]."
        )

    is_move, *covariates = build_moving_covariates(data.markets)
    assumed_cost = sum(
        assumptions.costs[name] * covariate
        for name, covariate in zip(COVARIATES[1:], covariates, strict=True)
    )

    def build_kernel(move_cost: float) -> np.ndarray:
        return np.exp(-assumed_cost - move_cost * is_move)

    @functools.cache
    def compute_mean_utility(move_cost: float) -> np.ndarray:
        kernel = build_kernel(move_cost)[None]
        return compute_stationary_data(
            places, observed.population, observed.college_rate, kernel
        ).mean_utility

    def compute_excess_log_odds(move_cost: float) -> float:
        """Compute the log-odds of staying at `move_cost`, minus those of `stay_share`."""
        attraction = sum_by_market(places, np.exp(compute_mean_utility(move_cost)))
        stayers = (young * attraction / (attraction @ build_kernel(move_cost).T)).sum()
        return compute_log_odds(stayers) - compute_log_odds(stay_share)

    # At this cost, `stay_share` holds in the median market if all markets are equally attractive.
    initial_cost = compute_log_odds(stay_share) + np.median(np.log((np.exp(-assumed_cost) * is_move).sum(1)))
    move_cost = None
    with contextlib.suppress(ConvergenceError):
        move_cost = _find_root(compute_excess_log_odds, initial_cost)
    if move_cost is None:
        raise InputError(
            f"No cost of moving was found at which stay_share = {stay_share:g} of the young stay in their market. "
            "Try a stay_share nearer to 0.8, or smaller moving_costs."
        )
    return dataclasses.replace(
        observed, moving_kernel=build_kernel(move_cost)[None], mean_utility=compute_mean_utility(move_cost)
    )


def _find_root(function: Callable[[float], float], start: float) -> float | None:
    """Find the root of an increasing `function`, or return None if stepping from `start` does not bracket one."""
    from scipy.optimize import brentq

    step = -_BRACKET_WIDTH if function(start) > 0 else _BRACKET_WIDTH
    for _ in range(_MAX_BRACKET_STEPS):
        if function(start) * function(start + step) <= 0:
            return brentq(function, start, start + step, xtol=1e-11)
        start += step
    return None
