"""A synthetic panel with a known σN, for trying and testing the estimation of that parameter."""

import numbers
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from spatial_ge.arguments import create_generator
from spatial_ge.calibration.gravity import COVARIATES, build_moving_covariates, compute_five_year_flows
from spatial_ge.calibration.options import PANEL_DIRECTORY
from spatial_ge.data.dataset import EDUCATIONS, FLOWS_BY_TYPE, POPULATIONS, WAGES, Dataset
from spatial_ge.errors import InputError
from spatial_ge.io.output import write_csv
from spatial_ge.model.parameters import coerce_parameter, create_parameters
from spatial_ge.model.places import Places
from spatial_ge.progress import log_progress

DEMO_SIGMA_N = 0.2
_PERIODS = (1990, 2000, 2010)
_INDUSTRY_COUNT = 12
_NONPARENT_COLUMNS = POPULATIONS[0::2]
_DISTANCE_COST_DECLINE = 0.02  # the fall per period in the cost of a log kilometer

# Standard deviations of the shocks in each period, in logs.
_INDUSTRY_GROWTH_SD = 0.15
_LOCAL_GROWTH_SD = 0.04
_RENT_SHOCK_SD = 0.03
_AMENITY_SHOCK_SD = 0.01
_FLOW_ERROR_SD = 0.05


def demo_panel(
    data: Dataset, sigma_n: float = DEMO_SIGMA_N, seed: int = 0, *, noise: float = 1.0
) -> dict[str, pd.DataFrame]:
    """Simulate three cross-sections that end at a dataset, with tables of industries and housing regulation.

    A market's wages follow its industry mix and a local shock. Amenities fall where that shock is positive, which
    biases OLS.

    Args:
        data: The dataset of the last period.
        sigma_n: The true dispersion of tastes for places.
        seed: The random seed of the shocks.
        noise: A factor on the changes in amenities and on the errors in the flows. At 0 there are none.

    Returns:
        A dict of DataFrames, for the argument `panel` of `estimate`.

    Example:
        >>> import spatial_ge as sg
        >>> list(sg.demo_panel(sg.demo_dataset(markets=12, neighborhoods=40)))
        ['neighborhoods', 'markets', 'flows', 'industries', 'regulation']
    """
    if not isinstance(data, Dataset):
        raise InputError(f"data must be a Dataset; got {type(data).__name__}.")
    if not (isinstance(noise, numbers.Real) and 0 <= noise <= 10):
        raise InputError(f"noise must be a number from 0 to 10; got {noise!r}.")
    sigma_n, rng = float(coerce_parameter("sigma_n", sigma_n)), create_generator(seed)
    market = Places(data.neighborhoods, data.markets, data.provenance).market
    market_count, neighborhood_count = len(data.markets), len(market)

    def draw_random_walk(standard_deviation: float, *shape: int) -> np.ndarray:
        """Draw random walks, with the periods on the first axis, that end at zero."""
        path = rng.normal(0, standard_deviation, (len(_PERIODS), *shape)).cumsum(axis=0)
        return path - path[-1]

    # All logs are relative to the last period.
    industry_shares = rng.dirichlet(np.full(_INDUSTRY_COUNT, 0.4), (2, market_count))
    national_shock = draw_random_walk(_INDUSTRY_GROWTH_SD, 2, 1, _INDUSTRY_COUNT)
    local_shock = draw_random_walk(_LOCAL_GROWTH_SD, 1, market_count)
    log_wage = (industry_shares * national_shock).sum(-1) + local_shock
    regulation = rng.uniform(0, 2, neighborhood_count).round(2)
    rent_shock = draw_random_walk(_RENT_SHOCK_SD, neighborhood_count)
    log_rent = (0.3 + 0.4 * regulation) * log_wage.mean(1)[:, market] + rent_shock
    amenity = noise * (draw_random_walk(_AMENITY_SHOCK_SD, 2, neighborhood_count) - local_shock[:, :, market])
    alpha = create_parameters().alpha[0::2, None]
    attraction = np.exp((log_wage[:, :, market] - alpha * log_rent[:, None] + amenity) / sigma_n)

    adults = data.neighborhoods[list(_NONPARENT_COLUMNS)].to_numpy().T * attraction
    market_adults = np.apply_along_axis(lambda row: np.bincount(market, row), -1, adults)
    final_wage = data.markets[list(WAGES)].to_numpy().T
    neighborhood_ids, market_ids = data.neighborhoods["neighborhood"], data.markets["market"]
    industries = [f"Made-up industry {index + 1}" for index in range(_INDUSTRY_COUNT)]
    return {
        "neighborhoods": _build_long_table(
            {"period": _PERIODS, "neighborhood": neighborhood_ids},
            **dict(zip(_NONPARENT_COLUMNS, adults.swapaxes(0, 1), strict=True)),
            rent=data.neighborhoods["rent"].to_numpy() * np.exp(log_rent),
        ),
        "markets": _build_long_table(
            {"period": _PERIODS, "market": market_ids},
            **dict(zip(WAGES, (final_wage * np.exp(log_wage)).swapaxes(0, 1), strict=True)),
        ),
        "flows": _simulate_flows(data, market_adults / market_adults[-1], noise * _FLOW_ERROR_SD, rng),
        "industries": _build_long_table(
            {"period": _PERIODS, "education": EDUCATIONS, "market": market_ids, "industry": industries},
            employment=market_adults[..., None] * industry_shares,
            wage=final_wage[..., None] * np.exp(national_shock + local_shock[..., None]),
        ),
        "regulation": _build_long_table({"neighborhood": neighborhood_ids}, regulation=regulation),
    }


def write_demo_panel(data: Dataset, dataset_directory: Path, seed: int) -> None:
    """Write a synthetic panel to the subdirectory of `dataset_directory` that `spatial-ge calibrate` reads."""
    log_progress(f"Simulating cross-sections and industries, with sigma_n = {DEMO_SIGMA_N}")
    for name, table in demo_panel(data, seed=seed).items():
        write_csv(dataset_directory / PANEL_DIRECTORY / f"{name}.csv", table)


def _build_long_table(axes: Mapping[str, Collection[object]], **columns: np.ndarray) -> pd.DataFrame:
    """Build a table with a row for each combination of the labels in `axes`, from arrays with those axes."""
    table = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    return table.assign(**{name: values.ravel() for name, values in columns.items()})


def _simulate_flows(
    data: Dataset, attraction: np.ndarray, error_sd: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Scale the dataset's flows by the destinations' `attraction`, (T, 2, M), past distance costs and random errors."""
    final_flows = compute_five_year_flows(data)[0::2]
    origin, destination = np.nonzero(final_flows.any(axis=0))
    log_distance = build_moving_covariates(data.markets)[COVARIATES.index("log_distance")][
        origin, destination
    ]
    lag = np.arange(len(_PERIODS))[::-1, None, None]
    distance_factor = np.exp(-_DISTANCE_COST_DECLINE * lag * log_distance)
    flows = final_flows[:, origin, destination] * attraction[:, :, destination] * distance_factor
    flows *= rng.lognormal(0, error_sd, flows.shape)
    market_ids = data.markets["market"].array
    return pd.DataFrame(
        {
            "period": np.repeat(_PERIODS, len(origin)),
            "origin": market_ids.take(np.tile(origin, len(_PERIODS))),
            "destination": market_ids.take(np.tile(destination, len(_PERIODS))),
            **{name: flows[:, index].ravel() for index, name in enumerate(FLOWS_BY_TYPE[0::2])},
            "years": 5,
        }
    )
