"""Names for sets of neighborhoods, for use in sentences and as row labels."""

import numpy as np

from spatial_ge.formatting import format_count, format_list
from spatial_ge.model.places import Places

NATION_NAME = "the whole country"
MAX_NAMED_STATES = 3


def is_union_of_states(places: Places, mask: np.ndarray) -> bool:
    """Return whether `mask`, (N,), contains every neighborhood of each state that it intersects."""
    return bool((np.isin(places.state, places.state[mask]) == mask).all())


def list_state_names(places: Places, state_indices: np.ndarray) -> list[str]:
    """List the names of the states at `state_indices`. A state that has only an id is named as in "state S1"."""
    labels = places.get_labels("state").iloc[state_indices]
    noun = places.provenance.word("state")
    return labels["name"].where(labels["name"] != labels["state"], f"{noun} " + labels["name"]).tolist()


def format_region_name(places: Places, mask: np.ndarray, participle: str) -> str:
    """Name the neighborhoods in `mask`, as in "all of Illinois", "Cook County, IL" or "the 21 counties reached".

    `participle`, such as "reached", follows a count of places.
    """
    if mask.all():
        return NATION_NAME
    if is_union_of_states(places, mask):
        state_indices = np.unique(places.state[mask])
        if len(state_indices) > MAX_NAMED_STATES:
            return f"the {format_count(len(state_indices), places.provenance.word('state'))} {participle}"
        return f"all of {format_list(list_state_names(places, state_indices))}"
    if mask.sum() == 1 and "name" in places.neighborhoods:
        return places.get_labels("neighborhood")["name"][mask].iloc[0]
    return f"the {format_count(int(mask.sum()), places.provenance.word('neighborhood'))} {participle}"


def shorten_region_name(name: str) -> str:
    """Shorten a name such as "all of Illinois" to "Illinois"."""
    return name.removeprefix("all of ")
