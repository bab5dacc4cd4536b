"""Simulation of places, their residents, and families who move between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_count, require_non_negative
from spatial_ge.mobility.places.options import (
    DEFAULT_KINK,
    DEFAULT_OUTCOME_AGE,
    PUBLISHED_EFFECTS,
    compute_gap_share,
)

MOVE_AGE_RANGE = (2, 34)
SEX_CATEGORIES = pd.Categorical.from_codes([0, 1], ["m", "f"])
FIRST_COHORT = 1978
POSTCODES_PER_PLACE = 4
SHOCK_PROBABILITY, SHOCK_MULTIPLIER = 0.1, 4


@dataclass(frozen=True, eq=False)
class Places:
    """The true parameters of simulated places.

    A resident's outcome is intercept + slope × parent rank + noise.

    Attributes:
        intercept: The intercepts, of shape (places, cohorts, sexes).
        slope: The slopes on parent rank, of shape (places,).
        spread: Each place's multiplier of the noise's standard deviation, of shape (places,).
    """

    intercept: np.ndarray
    slope: np.ndarray
    spread: np.ndarray

    def expected(
        self, place: np.ndarray, cohort: np.ndarray, sex: np.ndarray, rank: np.ndarray
    ) -> np.ndarray:
        """Compute the expected outcome of residents with these indices and parent `rank`."""
        return self.intercept[place, cohort, sex] + self.slope[place] * rank


def simulate_places(
    rng: Seed,
    places: int = 30,
    cohorts: int = 3,
    *,
    cohort_sd: float = 1.5,
    sex_sd: float = 0.0,
    spread_sd: float = 0.0,
) -> Places:
    """Simulate places whose outcomes differ in intercept and slope, and vary by cohort.

    Args:
        rng: A NumPy generator or an integer seed.
        places: The number of places.
        cohorts: The number of birth cohorts.
        cohort_sd: The standard deviation of a place's intercept across cohorts, in rank points.
        sex_sd: The standard deviation of a place's intercept across the sexes, in rank points.
        spread_sd: The standard deviation, across places, of the log of the within-place noise multiplier.

    Returns:
        The true parameters of each place, for `simulate_movers`.

    Example:
        >>> import spatial_ge as sg
        >>> places = sg.mobility.simulate_places(0, places=5)
        >>> residents, movers = sg.mobility.simulate_movers(1, places, movers=100)
        >>> residents["place"].nunique()
        5
    """
    rng = create_generator(rng)
    require_count("places", places, 2)
    require_count("cohorts", cohorts, 1)
    require_non_negative(cohort_sd=cohort_sd, sex_sd=sex_sd, spread_sd=spread_sd)
    intercept = rng.normal(43, 5, (places, 1, 1)) + rng.normal(0, cohort_sd, (places, cohorts, 1))
    slope = rng.normal(0.15, 0.03, places)
    intercept = intercept + rng.normal(0, sex_sd, (places, 1, 2))
    return Places(intercept, slope, rng.lognormal(0, spread_sd, places))


def simulate_movers(
    rng: Seed,
    places: Places | None = None,
    *,
    movers: int = 10_000,
    residents_per_cell: int = 25,
    noise: float = 5.0,
    resident_noise: float | None = None,
    early: float = PUBLISHED_EFFECTS["early"],
    late: float = PUBLISHED_EFFECTS["late"],
    post: float = 0.0,
    selection: float = 0.3,
    kink: int = DEFAULT_KINK,
    siblings: bool = False,
    family_bias: float = 0.0,
    choice_bias: float = 0.0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate residents and movers. A mover's outcome is ȳo + b(m)Δ − 0.05m + noise.

    `family_bias` and `choice_bias` violate the identifying assumption by making selection depend on the age
    at move. Each adds bias × (24 − the eldest child's age at move) × a difference in mean outcomes.

    Args:
        rng: A NumPy generator or an integer seed.
        places: A result of `simulate_places`, which holds the true parameters fixed. By default they are
            drawn from `rng`.
        movers: The number of children who move.
        residents_per_cell: The number of residents in each place and cohort.
        noise: The standard deviation of a child's outcome around its expected value.
        resident_noise: The same standard deviation for residents. The default is `noise`.
        early: The yearly effect before the kink.
        late: The yearly effect from the kink to age 24.
        post: The yearly effect after age 24.
        selection: The coefficient on the gap Δ for a move at age 24.
        kink: The age at which the yearly effect changes.
        siblings: Whether each family has two children, born one to three years apart.
        family_bias: The bias on the difference between the destination and the origin.
        choice_bias: The bias on the difference between the destination and the mean destination of the origin
            postcode.

    Returns:
        The DataFrames of residents and of movers for `exposure`, with every optional column.

    Example:
        >>> import spatial_ge as sg
        >>> residents, movers = sg.mobility.simulate_movers(0, movers=100)
        >>> len(residents), len(movers)
        (2250, 100)
    """
    rng = create_generator(rng)
    places = simulate_places(rng) if places is None else places
    resident_noise = noise if resident_noise is None else resident_noise
    require_count("movers", movers, 2)
    require_count("residents_per_cell", residents_per_cell, 1)
    require_non_negative(noise=noise, resident_noise=resident_noise)

    place, cohort, child = np.indices((*places.intercept.shape[:2], residents_per_cell)).reshape(3, -1)
    sex, rank = child % 2, rng.uniform(0, 100, len(child))
    shock = resident_noise * places.spread[place] * rng.standard_normal(len(child))
    columns = {
        "place": place,
        "cohort": FIRST_COHORT + cohort,
        "sex": SEX_CATEGORIES[sex],
        "parent_rank": rank,
    }
    residents = pd.DataFrame({**columns, "y": places.expected(place, cohort, sex, rank) + shock})

    moves = _draw_moves(rng, places, movers // 2 if siblings else movers, siblings)
    origin, destination, cohort, age = moves[["origin", "destination", "cohort", "age_at_move"]].to_numpy().T
    sex, rank = rng.integers(2, size=len(moves)), moves["parent_rank"].to_numpy()
    share = compute_gap_share(age, kink, early=early, late=late, post=post, selection=selection)
    at_origin, at_destination = (places.expected(place, cohort, sex, rank) for place in (origin, destination))
    noise_scale = (1 - share) * places.spread[origin] + share * places.spread[destination]

    level = places.intercept.mean(axis=(1, 2))
    postcode_mean_level = (
        pd.Series(level[destination]).groupby(moves["origin_postcode"]).transform("mean").to_numpy()
    )
    exposure_years = DEFAULT_OUTCOME_AGE - moves.groupby("family")["age_at_move"].transform("max").to_numpy()
    bias = family_bias * (level[destination] - level[origin]) + choice_bias * (
        level[destination] - postcode_mean_level
    )
    y = at_origin + share * (at_destination - at_origin) - 0.05 * age + exposure_years * bias
    return residents, moves.assign(
        cohort=FIRST_COHORT + cohort,
        move_year=FIRST_COHORT + cohort + age,
        sex=SEX_CATEGORIES[sex],
        y=y + noise * noise_scale * rng.standard_normal(len(y)),
    )


def _draw_moves(rng: np.random.Generator, places: Places, family_count: int, siblings: bool) -> pd.DataFrame:
    """Draw each mover's family, cohort, age at move, origin and destination.

    Each postcode has a preferred destination, and random years with large outflows.
    """
    place_count, cohort_count = places.intercept.shape[:2]
    postcode_count = place_count * POSTCODES_PER_PLACE
    birth_spacing = (
        rng.integers(1, 4, family_count).clip(max=cohort_count - 1)
        if siblings
        else np.zeros(family_count, dtype=int)
    )
    cohort = rng.integers(0, cohort_count - birth_spacing)
    age = rng.integers(MOVE_AGE_RANGE[0] + birth_spacing, MOVE_AGE_RANGE[1] + 1)

    outflow = np.where(
        rng.random((cohort_count + MOVE_AGE_RANGE[1], postcode_count)) < SHOCK_PROBABILITY,
        SHOCK_MULTIPLIER,
        1,
    )
    postcode = np.empty(family_count, dtype=int)
    for year, weight in enumerate(outflow):
        moves_this_year = cohort + age == year
        postcode[moves_this_year] = rng.choice(postcode_count, moves_this_year.sum(), p=weight / weight.sum())
    preferred_offset = rng.integers(1, place_count, postcode_count)
    random_offset = rng.integers(1, place_count, family_count)
    origin = postcode // POSTCODES_PER_PLACE
    offset = np.where(rng.random(family_count) < 0.5, preferred_offset[postcode], random_offset)
    elder = pd.DataFrame({"family": np.arange(family_count), "origin": origin, "origin_postcode": postcode})
    destination, rank = (origin + offset) % place_count, rng.uniform(0, 100, family_count)
    elder = elder.assign(destination=destination, cohort=cohort, age_at_move=age, parent_rank=rank)
    if not siblings:
        return elder
    return pd.concat(
        [elder, elder.assign(cohort=cohort + birth_spacing, age_at_move=age - birth_spacing)],
        ignore_index=True,
    )


def simulate_peers(
    rng: Seed, postcodes: int = 1500, cohorts: int = 14, children: int = 20, *, effect: float = 0.03
) -> pd.DataFrame:
    """Simulate children in postcodes whose mean parent rank also affects outcomes directly.

    The outcome is y = 0.13 × parent rank + `effect` × the peers' mean parent rank + 0.5 × the postcode's
    level + noise.

    Args:
        rng: A NumPy generator or an integer seed.
        postcodes: The number of postcodes.
        cohorts: The number of birth cohorts.
        children: The number of children in each postcode and cohort.
        effect: The coefficient on the mean parent rank of the other children.

    Returns:
        A DataFrame with the columns `postcode, cohort, family, parent_rank, y`. `family` pairs children of
        adjacent cohorts, who share only their postcode.

    Example:
        >>> import spatial_ge as sg
        >>> sg.mobility.simulate_peers(0, postcodes=10, cohorts=3, children=4).shape
        (120, 5)
    """
    rng = create_generator(rng)
    require_count("postcodes", postcodes, 1)
    require_count("cohorts", cohorts, 1)
    require_count("children", children, 2)
    postcode, cohort, child = np.indices((postcodes, cohorts, children))
    trend = rng.normal(0, 0.5, postcodes)[postcode] * (cohort - (cohorts - 1) / 2)
    level = rng.normal(50, 8, postcodes)[postcode] + trend
    rank = rng.normal(level, 25)
    peer_mean = (rank.sum(axis=2, keepdims=True) - rank) / (children - 1)
    columns = {
        "postcode": postcode,
        "cohort": FIRST_COHORT + cohort,
        "family": (postcode * children + child) * cohorts + (cohort + child % 2) // 2,
        "parent_rank": rank,
        "y": rng.normal(0.13 * rank + effect * peer_mean + 0.5 * level, 5),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
