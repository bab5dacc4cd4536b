"""The synthetic migration flows of the demo dataset, drawn from a gravity equation."""

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import FLOWS_BY_TYPE
from spatial_ge.data.distances import compute_great_circle_distances

_STAY_SHARES = (0.86, 0.875, 0.815, 0.84)  # By type.
_DISTANCE_ELASTICITIES = (1.6, 1.65, 1.3, 1.4)  # By type.
_BORDER_COSTS = {"state": 0.9, "division": 0.2, "urban": 0.15}
_BALANCING_ITERATIONS = 40
_BISECTION_ITERATIONS = 24


def draw_flows(
    rng: np.random.Generator, markets: pd.DataFrame, young: np.ndarray, adults: np.ndarray
) -> pd.DataFrame:
    """Draw five-year flows by type from the (M, 4) `young` to the (M, 4) `adults`. Zero flows are omitted."""
    market_count = len(markets)
    log_distance = np.log(
        np.maximum(compute_great_circle_distances(markets["latitude"], markets["longitude"]), 1),
        dtype=np.float32,
    )
    border_cost = np.zeros((market_count, market_count), np.float32)
    for column, cost in _BORDER_COSTS.items():
        codes = pd.factorize(markets[column])[0]
        border_cost += np.float32(cost) * (codes[:, None] != codes)

    counts = np.empty((len(FLOWS_BY_TYPE), market_count, market_count), np.int32)
    for type_index, flows in enumerate(counts):
        kernel = np.exp(-_DISTANCE_ELASTICITIES[type_index] * log_distance - border_cost)
        np.fill_diagonal(kernel, 0)
        origin_factor, destination_factor, stayers = _balance_margins(
            kernel, young[:, type_index], adults[:, type_index], _STAY_SHARES[type_index]
        )
        for origin, kernel_row in enumerate(kernel):
            flows[origin] = rng.poisson(origin_factor[origin] * kernel_row * destination_factor)
        np.fill_diagonal(flows, np.ceil(stayers))

    origins, destinations = np.nonzero(counts.any(axis=0))
    ids = markets["market"].array
    table = pd.DataFrame({"origin": ids.take(origins), "destination": ids.take(destinations)})
    table[list(FLOWS_BY_TYPE)] = counts[:, origins, destinations].T.astype(float)
    return table


def _balance_margins(
    kernel: np.ndarray, young: np.ndarray, adults: np.ndarray, stay_share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the origin factors, the destination factors and the stayers of a flow matrix with given margins.

    The matrix is `kernel` scaled by both factors, with the stayers on its diagonal. Its row sums are proportional to
    `young`, its column sums are `adults`, and its diagonal is `stay_share` of the total. Alternating row and column
    scaling converges slowly if most people stay, so each iteration instead solves both margins of each market
    exactly, with the other markets held fixed.
    """
    if len(adults) == 1:
        return np.zeros(1), np.zeros(1), adults
    young = young * adults.sum() / young.sum()
    origin_factor = destination_factor = np.sqrt(adults)
    for _ in range(_BALANCING_ITERATIONS):
        outward_access, inward_access = (
            kernel @ factor.astype(kernel.dtype) for factor in (destination_factor, origin_factor)
        )
        access = outward_access.astype(float) * inward_access
        mobility, stayers = _solve_mobility_scale(access, young, adults, stay_share)
        origin_factor = np.sqrt(origin_factor * (young - stayers) / (mobility * outward_access))
        destination_factor = np.sqrt(destination_factor * (adults - stayers) / (mobility * inward_access))
    return mobility * origin_factor, destination_factor, stayers


def _solve_mobility_scale(
    access: np.ndarray, young: np.ndarray, adults: np.ndarray, stay_share: float
) -> tuple[float, np.ndarray]:
    """Find by bisection the scale m of all moves at which `stay_share` of the adults stay, and return the stayers too.

    The stayers s of a market solve (young - s) (adults - s) = s m² access.
    """
    lower, upper = -10.0, 20.0
    for _ in range(_BISECTION_ITERATIONS):
        log_scale = (lower + upper) / 2
        half_sum = (young + adults + np.exp(2 * log_scale) * access) / 2
        stayers = young * adults / (half_sum + np.sqrt(half_sum**2 - young * adults))
        lower, upper = (log_scale, upper) if stayers.sum() > stay_share * adults.sum() else (lower, log_scale)
    return float(np.exp(log_scale)), stayers
