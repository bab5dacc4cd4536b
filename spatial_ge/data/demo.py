"""The demo dataset: a synthetic country whose moments resemble those of the United States."""

import math

import numpy as np
import pandas as pd

from spatial_ge.arguments import is_integer, require_count
from spatial_ge.data.dataset import (
    COLLEGE_RATES,
    FUNDING,
    MAX_MARKETS,
    MAX_NEIGHBORHOODS,
    POPULATIONS,
    SCHEMAS,
    WAGES,
    Dataset,
    Provenance,
    check_size,
)
from spatial_ge.data.demo_flows import draw_flows
from spatial_ge.data.demo_geography import build_outlines, convert_to_degrees, draw_geography

# Means and standard deviations across places. The first four are close to those of Eckert and Kleineberg.
_COLLEGE_RATE_MOMENTS = ((0.39, 0.08), (0.73, 0.05))
_WAGE_MOMENTS = ((0.72, 0.07), (1.25, 0.22))
_RENT_MOMENTS = (1.0, 0.31)
_FUNDING_PER_STUDENT_MOMENTS = (1.0, 0.29)
_HOUSING_ELASTICITY_MOMENTS = (2.5, 1.2)
_HOUSEHOLD_INCOME_MOMENTS = (50_000, 13_000)

_MEDIAN_CHILD_POVERTY = 0.15
_CHILD_POVERTY_LOG_ODDS_DEVIATION = 0.55
_FUNDING_SOURCE_SHARES = np.array([0.12, 0.44, 0.44])
_FUNDING_SHARE_OF_WAGES = 0.06
_MONEY_PER_WAGE_UNIT = 140_000  # Funding per pupil is then about 13,000, so grants have realistic sizes.
_PARENT_SHARE = np.array([0.56, 0.63])
_ADULTS_PER_MARKET = 55_000
_GENERIC_CURRENCY = "¤"
_MAX_OUTLINES = 100_000  # With more neighborhoods, an outline covers about one pixel, so maps use dots.

_NOTE = "Every number in these data is made up. They resemble the United States, and say nothing about any real place."


def demo_dataset(seed: int = 0, *, markets: int = 741, neighborhoods: int = 3100) -> Dataset:
    """Generate a synthetic dataset that resembles the United States.

    Across places, the unweighted means and standard deviations (in parentheses) are as follows. College rates are 39%
    (8 points) with low-education parents and 73% (5 points) with high-education parents. Wages are 0.72 (0.07) and 1.25
    (0.22), rent is 1 (0.31), and funding per student relative to its mean is 1 (0.29). `child_poverty` is 16% (8
    points), and `household_income` is 50,000 (13,000). Money is in no particular currency (¤).

    Funding is 12% federal, 44% state and 44% local, and it is higher where the college premium is high. Child poverty
    is higher, and incomes are lower, where rents, local funding and college rates are low. Between 81% and 88% of each
    type stay in their market. The flows follow a gravity equation and agree with the populations, so the model's steady
    state is near the data. With up to 100,000 neighborhoods, the dataset has made-up outlines, so its maps are filled.

    Args:
        seed: The random seed. The same seed and size give the same data.
        markets: The number of labor markets.
        neighborhoods: The number of neighborhoods, which must be at least `markets`.

    Returns:
        The dataset, marked as made up, with outlines and the columns `child_poverty` and `household_income`. Wages
        and rents are indices near 1, and funding per pupil is about 13,000.

    Example:
        >>> import spatial_ge as sg
        >>> sg.demo_dataset(markets=12, neighborhoods=40)
        <Dataset 'Made-up demo economy (seed 0)' (made up): 40 neighborhoods, 12 markets, 144 flows>
    """
    _validate_arguments(seed, markets, neighborhoods)
    # The data depend on the order of all draws from `rng`.
    rng = np.random.default_rng(seed)
    geography = draw_geography(rng, markets, neighborhoods)
    market = geography.market

    def draw_noise(count: int = neighborhoods) -> np.ndarray:
        return rng.standard_normal(count)

    def draw_market_factor() -> np.ndarray:
        """Draw a standardized (M,) factor: a smooth random field of unit variance plus independent noise."""
        wave_count = 12
        phases = geography.position @ rng.normal(0, 4, (2, wave_count)) + rng.uniform(
            0, 2 * np.pi, wave_count
        )
        smooth_field = np.cos(phases[:markets]).sum(axis=1) * math.sqrt(2 / wave_count)
        return _standardize(smooth_field + draw_noise(markets))

    # Latent factors and wages of the markets.
    urbanization, skill, schooling = draw_market_factor(), draw_market_factor(), draw_market_factor()
    size = np.exp(
        0.9 * urbanization[market] + 0.7 * draw_noise() + 0.8 * (np.arange(neighborhoods) < markets)
    )
    size = 100 + size * _ADULTS_PER_MARKET * markets / size.sum()
    low_wage = _transform_to_lognormal(draw_market_factor() + 0.5 * skill, *_WAGE_MOMENTS[0])
    high_wage = _transform_to_lognormal(skill + 0.2 * urbanization, *_WAGE_MOMENTS[1])
    wages = np.stack([low_wage, high_wage], 1)
    premium = _standardize(np.log(wages[:, 1] / wages[:, 0]))[market]

    # Latent factors, rents and college rates of the neighborhoods.
    affluence = draw_noise()
    rent_score = 0.7 * skill[market] + 0.15 * urbanization[market] + 0.5 * affluence + 0.3 * draw_noise()
    state_count = geography.state.max() + 1
    state_effect = draw_noise(state_count)[geography.state]
    funding_score = 0.5 * premium + 0.5 * state_effect + 0.4 * affluence + 0.5 * draw_noise()
    college_score = 0.5 * _standardize(funding_score) + 0.6 * schooling[market] + 0.4 * draw_noise()
    college_rates = np.stack(
        [
            _transform_to_rate(college_score + 0.4 * draw_noise(), *moments)
            for moments in _COLLEGE_RATE_MOMENTS
        ],
        1,
    )

    # Populations and school funding.
    adults = _compute_adults(
        size, college_rates, college_shift=0.12 * premium + 0.1 * affluence, parent_shift=0.05 * draw_noise()
    )
    children = adults[:, 1::2] / _PARENT_SHARE
    students = np.ceil(0.7 * children.sum(axis=1))
    spending = students * _transform_to_lognormal(funding_score, *_FUNDING_PER_STUDENT_MOMENTS)
    wage_bill = (adults * wages[market].repeat(2, axis=1)).sum()
    funding = _split_funding_by_source(
        spending * _FUNDING_SHARE_OF_WAGES * wage_bill / spending.sum(), affluence + 0.5 * draw_noise()
    )

    table = pd.DataFrame({"market": _format_ids("M", market), "state": _format_ids("S", geography.state)})
    table["division"] = _format_ids("D", geography.division)
    table[["longitude", "latitude"]] = convert_to_degrees(geography.position)
    market_table = table[:markets].assign(
        name=_format_names("market", markets), urban=(urbanization > 0.2).astype(float)
    )
    market_table[list(WAGES)] = wages
    table[[*POPULATIONS, *FUNDING, *COLLEGE_RATES]] = np.hstack([adults, funding, college_rates])
    table["rent"] = _transform_to_lognormal(rent_score, *_RENT_MOMENTS)
    table["students"] = students
    elasticity = _transform_to_lognormal(draw_noise(markets) - urbanization, *_HOUSING_ELASTICITY_MOMENTS)
    table["housing_elasticity"] = elasticity[market]
    income_score = 0.7 * affluence + 0.5 * college_score + 0.4 * skill[market]
    table["child_poverty"] = _draw_child_poverty(seed, income_score)
    table["household_income"] = _draw_household_incomes(seed, income_score)
    table = table.sort_values("market", kind="stable", ignore_index=True)
    ids = _format_ids("N", np.arange(neighborhoods))
    table = table.assign(neighborhood=ids, name=_format_names("place", neighborhoods))

    graduates = (children * college_rates).sum(axis=1)
    young = _split_by_parenthood(np.stack([children.sum(axis=1) - graduates, graduates], 1), _PARENT_SHARE)
    market_totals = (pd.DataFrame(people).groupby(market).sum().to_numpy() for people in (young, adults))
    state_ids = _format_ids("S", np.arange(state_count))
    return Dataset(
        neighborhoods=table[[*SCHEMAS["neighborhoods"].columns, "child_poverty", "household_income"]],
        markets=market_table[list(SCHEMAS["markets"].columns)],
        flows=draw_flows(rng, market_table, *market_totals),
        provenance=Provenance(
            f"Made-up demo economy (seed {seed})", made_up=True, notes=(_NOTE,), currency=_GENERIC_CURRENCY
        ),
        states=pd.DataFrame({"state": state_ids, "name": _format_names("state", state_count)}),
        outlines=build_outlines(geography, ids) if neighborhoods <= _MAX_OUTLINES else None,
    )


def _validate_arguments(seed: int, markets: int, neighborhoods: int) -> None:
    if is_integer(markets) and is_integer(neighborhoods):
        argument = "markets" if markets > MAX_MARKETS else "neighborhoods"
        check_size(neighborhoods, markets, f"{argument} must be smaller. The dataset")
    require_count("seed", seed, 0, 2**63 - 1)
    require_count("markets", markets, 1, MAX_MARKETS)
    require_count(
        "neighborhoods", neighborhoods, markets, MAX_NEIGHBORHOODS, "Each market needs at least one."
    )


def _standardize(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def _transform_to_lognormal(score: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    """Map `score` monotonically to positive, right-skewed values with this `mean` and standard `deviation`."""
    skewed = np.exp(deviation / mean * _standardize(score).clip(-3, 3.5))
    return np.maximum(mean + deviation * _standardize(skewed), mean / 10).round(4)


def _transform_to_rate(score: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    """Map `score` linearly to this `mean` and standard `deviation`, clipped at 3.5 standard deviations."""
    return (mean + deviation * _standardize(score).clip(-3.5, 3.5)).round(4)


def _draw_child_poverty(seed: int, income_score: np.ndarray) -> np.ndarray:
    """Draw child poverty rates from a separate random stream, so that no other column depends on them."""
    noise = np.random.default_rng([seed, 1]).standard_normal(len(income_score))
    median_odds = _MEDIAN_CHILD_POVERTY / (1 - _MEDIAN_CHILD_POVERTY)
    odds = median_odds * np.exp(_CHILD_POVERTY_LOG_ODDS_DEVIATION * _standardize(0.6 * noise - income_score))
    return (odds / (1 + odds)).round(4)


def _draw_household_incomes(seed: int, income_score: np.ndarray) -> np.ndarray:
    """Draw median household incomes from a separate random stream, so that no other column depends on them."""
    noise = np.random.default_rng([seed, 2]).standard_normal(len(income_score))
    return _transform_to_lognormal(income_score + 0.4 * noise, *_HOUSEHOLD_INCOME_MOMENTS).round()


def _shift_log_odds(
    shares: np.ndarray | np.floating, shift: np.ndarray, weights: np.ndarray, target_mean: float
) -> np.ndarray:
    """Add `shift` to the log-odds of `shares`, plus a constant that makes their weighted mean `target_mean`."""
    odds = shares / (1 - shares) * np.exp(shift)
    for _ in range(8):
        mean = np.average(odds / (1 + odds), weights=weights)
        odds = odds * target_mean / (1 - target_mean) * (1 - mean) / mean
    return odds / (1 + odds)


def _compute_adults(
    size: np.ndarray, college_rates: np.ndarray, college_shift: np.ndarray, parent_shift: np.ndarray
) -> np.ndarray:
    """Compute the (N, 4) adults by type, with a college share near the stationary one of the (N, 2) `college_rates`."""
    stationary_share = college_rates[:, 0] / (1 - college_rates[:, 1] + college_rates[:, 0])
    national_share = np.average(stationary_share, weights=size)
    college_share = _shift_log_odds(stationary_share, college_shift, size, national_share)
    adults = size[:, None] * np.stack([1 - college_share, college_share], 1)
    parent_shares = [
        _shift_log_odds(share, parent_shift, weights, share)
        for share, weights in zip(_PARENT_SHARE, adults.T, strict=True)
    ]
    return np.ceil(_split_by_parenthood(adults, np.stack(parent_shares, 1)))


def _split_by_parenthood(people: np.ndarray, parent_share: np.ndarray) -> np.ndarray:
    """Split the (N, 2) `people` by education into the (N, 4) types."""
    return np.stack([people * (1 - parent_share), people * parent_share], 2).reshape(-1, 4)


def _split_funding_by_source(spending: np.ndarray, affluence: np.ndarray) -> np.ndarray:
    """Split `spending` into (N, 3) federal, state and local money. The local share rises with `affluence`."""
    weights = np.exp(np.outer(affluence, [-0.25, -0.1, 0.2]))
    for _ in range(20):
        funding = spending[:, None] * weights / weights.sum(axis=1, keepdims=True)
        weights *= _FUNDING_SOURCE_SHARES * spending.sum() / funding.sum(axis=0)
    return _MONEY_PER_WAGE_UNIT * funding.round(4)


def _format_ids(prefix: str, indices: np.ndarray) -> list[str]:
    """Format zero-based `indices` as one-based ids of equal width, such as "M01"."""
    width = len(str(indices.max() + 1))
    return [f"{prefix}{index + 1:0{width}}" for index in indices.tolist()]


def _format_names(kind: str, count: int) -> list[str]:
    return [f"Made-up {kind} {number}" for number in range(1, count + 1)]
