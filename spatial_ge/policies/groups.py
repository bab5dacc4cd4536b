"""Extension of a mask of neighborhoods to whole markets or states, for fields that have one entry for each."""

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import emit_warning
from spatial_ge.formatting import format_count
from spatial_ge.model.places import Places
from spatial_ge.policies.baseline_variables import sum_by_group
from spatial_ge.solvers.tracing import skip_if_traced


def _get_group_index(places: Places, kind: str) -> np.ndarray:
    return places.market if kind == "market" else places.state


def _flag_groups(places: Places, kind: str, mask: Array) -> Array:
    """Flag the places of `kind` "market" or "state" that contain a neighborhood in `mask`."""
    group_count = len(places.markets if kind == "market" else places.states)
    return sum_by_group(mask * 1.0, _get_group_index(places, kind), group_count) > 0


def extend_to_groups(places: Places, kind: str, mask: Array) -> Array:
    """Extend `mask`, (N,), to every neighborhood that shares a "market" or "state" with one in it."""
    return _flag_groups(places, kind, mask)[_get_group_index(places, kind)]


def select_groups(places: Places, kind: str, mask: Array, field_label: str) -> Array:
    """Flag the markets, (M,), or states, (S,), that contain a neighborhood in `mask`.

    It warns if they also contain other neighborhoods. `field_label` is the subject of that warning.
    """
    _warn_if_partial_groups(places, kind, mask, field_label)
    return _flag_groups(places, kind, mask)


@skip_if_traced
def _warn_if_partial_groups(places: Places, kind: str, mask: Array, field_label: str) -> None:
    selected_count, affected_count = int(mask.sum()), int(extend_to_groups(places, kind, mask).sum())
    if affected_count > selected_count:
        emit_warning(
            f"{field_label} is set for a whole {places.provenance.word(kind)}, so the change reaches "
            f"{format_count(affected_count, places.provenance.word('neighborhood'))}, "
            f"though where names {selected_count:,}."
        )
