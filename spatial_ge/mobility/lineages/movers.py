"""Simulation of residents and movers from a `FamilyChain`, for the exposure design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_count, require_non_negative
from spatial_ge.errors import InputError
from spatial_ge.mobility.lineages.chain import ChainSource, FamilyChain, coerce_chain
from spatial_ge.mobility.lineages.sampling import CategoricalSampler
from spatial_ge.mobility.places.options import PUBLISHED_EFFECTS, compute_gap_share
from spatial_ge.mobility.places.simulate import MOVE_AGE_RANGE


def select_largest_places(chain: FamilyChain, count: int = 100) -> np.ndarray:
    """Return the sorted indices of the `count` places with the most children.

    A sample spread over all places would have too few observations in each.
    """
    # Single precision keeps rounding error from breaking ties between places of equal size.
    sizes = chain.families.sum(axis=0).astype(np.float32)
    return np.sort(np.argsort(-sizes, kind="stable")[:count])


def simulate_model_movers(
    rng: Seed,
    source: ChainSource,
    movers: int = 100_000,
    *,
    residents_per_place: int = 5_000,
    places: Sequence[int] | np.ndarray | None = None,
    early: float = PUBLISHED_EFFECTS["early"],
    late: float = PUBLISHED_EFFECTS["late"],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate residents and movers of the model's places, for `exposure`.

    A mover's college probability is the mean of those of the origin and the destination, weighted by the
    years spent in each. The model has no age at move, so the yearly weights are an assumption.

    Args:
        rng: A NumPy generator or an integer seed.
        source: A solved equilibrium or a `FamilyChain`.
        movers: The number of children who move.
        residents_per_place: The number of children in each place who never move.
        places: The indices of the places to sample. The default is the 100 largest.
        early: The weight of each year before age 11.
        late: The weight of each year from age 11 to 24.

    Returns:
        The DataFrames of residents and of movers. `y` is 100 for college and 0 otherwise, and `parent_rank`
        is the parent's education, 0 or 1.

    Example:
        >>> import spatial_ge as sg
        >>> chain = sg.mobility.FamilyChain([[0.75, 0.25], [0.25, 0.75]], [[0.15, 0.35], [0.45, 0.65]])
        >>> residents, movers = sg.mobility.simulate_model_movers(0, chain, 100, residents_per_place=50)
        >>> len(residents), len(movers)
        (100, 100)
    """
    rng, chain = create_generator(rng), coerce_chain(source)
    require_count("movers", movers, 1)
    require_count("residents_per_place", residents_per_place, 3)
    require_non_negative(early=early, late=late)
    if compute_gap_share(np.array(MOVE_AGE_RANGE[:1]), early=early, late=late) > 1:
        raise InputError(
            f"The yearly weights must sum to at most 1 over childhood; got early={early}, late={late}."
        )
    place_indices = select_largest_places(chain) if places is None else np.unique(places)
    if (
        len(place_indices) < 2
        or place_indices.dtype == bool
        or not np.isin(place_indices, np.arange(len(chain.market))).all()
    ):
        raise InputError(
            f"places must contain at least 2 distinct integer positions from 0 to {len(chain.market) - 1}; "
            f"got {place_indices}."
        )
    families, rate = chain.families[:, place_indices], chain.college_rate[:, place_indices]
    if families.sum(axis=1).min() == 0:
        raise InputError(
            "places must include parents of both education levels; got total shares "
            f"{families.sum(axis=1).tolist()}."
        )

    def draw_children(
        parent_college: np.ndarray, college_probability: np.ndarray, **columns: np.ndarray
    ) -> pd.DataFrame:
        y = 100.0 * (rng.random(len(college_probability)) < college_probability)
        return pd.DataFrame({**columns, "cohort": 0, "parent_rank": parent_college, "y": y})

    resident_place = np.arange(len(place_indices)).repeat(residents_per_place)
    parent_college = np.arange(len(resident_place)) % 2
    residents = draw_children(
        parent_college, rate[parent_college, resident_place], place=place_indices[resident_place]
    )

    parent_college = (rng.random(movers) < families[1].sum() / families.sum()).astype(int)
    origin = CategoricalSampler.from_rows(families).draw_items(rng, parent_college) % len(place_indices)
    destination = (origin + rng.integers(1, len(place_indices), movers)) % len(place_indices)
    age = rng.integers(MOVE_AGE_RANGE[0], MOVE_AGE_RANGE[1] + 1, movers)
    destination_weight = compute_gap_share(age, early=early, late=late)
    college_probability = (1 - destination_weight) * rate[parent_college, origin] + destination_weight * rate[
        parent_college, destination
    ]
    mover_table = draw_children(
        parent_college,
        college_probability,
        origin=place_indices[origin],
        destination=place_indices[destination],
        age_at_move=age,
    )
    return residents, mover_table
