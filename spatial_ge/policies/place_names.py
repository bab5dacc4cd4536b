"""Lookup of neighborhoods, markets and states by id or name, and their names in descriptions."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list, format_suggestion, pluralize_noun
from spatial_ge.io.ids import match_ids
from spatial_ge.model.places import Places


class PlaceLookupError(InputError):
    """A label matches no place, or several. `label_index` is its index among the labels that were looked up."""

    def __init__(self, message: str, label_index: int = 0) -> None:
        super().__init__(message)
        self.label_index = label_index


def normalize_name(name: object) -> str:
    """Return `name` case-folded, without diacritics and with single spaces."""
    characters = unicodedata.normalize("NFKD", str(name).casefold())
    return " ".join("".join(char for char in characters if not unicodedata.combining(char)).split())


def find_place_indices(
    places: Places, kind: str, labels: Iterable[object], candidates: np.ndarray | None = None
) -> np.ndarray:
    """Find the index of each of `labels` among the places of one `kind`: "neighborhood", "market" or "state".

    A label is matched with the ids first, then with the full names, and then with the part of each name before its
    comma. A name must be unique, or unique among the places that the mask `candidates` selects.

    Raises:
        PlaceLookupError: A label is unknown or ambiguous.
    """
    label_list = [labels] if np.isscalar(labels) else list(labels)
    label_table = places.get_labels(kind)
    indices = np.array(match_ids(label_list, label_table[kind]))
    if (indices >= 0).all():
        return indices
    by_full_name, by_short_name = _build_name_indices(label_table.drop(columns=kind))
    for label_index in np.flatnonzero(indices < 0).tolist():
        name = normalize_name(label_list[label_index])
        matches = sorted(by_full_name[name] or by_short_name[name])
        if candidates is not None and candidates[matches].any():
            matches = [index for index in matches if candidates[index]]
        if len(matches) > 1:
            rows = label_table[[kind, "name"]].to_numpy()[matches]
            options = format_list(f"{place_name} ({place_id})" for place_id, place_name in rows)
            raise PlaceLookupError(
                f"The name {label_list[label_index]!r} matches more than one {kind}: {options}. Use the id.",
                label_index,
            )
        indices[label_index] = matches[0] if matches else -1
    if unknown_indices := np.flatnonzero(indices < 0).tolist():
        unknown_labels = [str(label_list[index]) for index in unknown_indices]
        raise PlaceLookupError(_describe_unknown_labels(places, kind, unknown_labels), unknown_indices[0])
    return indices


def _build_name_indices(names: pd.DataFrame) -> tuple[dict[str, set[int]], dict[str, set[int]]]:
    """Map each normalized name in any column of `names`, and its part before a comma, to the indices of its rows."""
    by_full_name, by_short_name = defaultdict(set), defaultdict(set)
    for column in names:
        for index, name in names[column].reset_index(drop=True).dropna().items():
            by_full_name[normalize_name(name)].add(index)
            by_short_name[normalize_name(str(name).partition(",")[0])].add(index)
    return by_full_name, by_short_name


def _describe_unknown_labels(places: Places, kind: str, labels: Sequence[str]) -> str:
    """Build the error message for `labels`, which match no place of `kind`, with a hint for the first one."""
    label_table = places.get_labels(kind)
    hint = format_suggestion(labels[0], label_table.unstack().dropna())
    if kind == "state" and not hint:
        hint = f" Its states are {format_list(label_table['name'])}."
    state_names = map(normalize_name, places.get_labels("state").stack())
    if kind == "neighborhood" and normalize_name(labels[0]) in state_names:
        hint = f" To select the state, use {{ states = [{labels[0]!r}] }}."
    return f"The dataset has no {kind} {format_list(map(repr, labels))}.{hint}"


def format_place_names(
    places: Places, kind: str, labels: Iterable[object], candidates: np.ndarray | None = None
) -> str:
    """Format the places with these `labels` as in "Illinois and Ohio", or "states 17 and 39" if they have no names."""
    unique_indices = list(dict.fromkeys(find_place_indices(places, kind, labels, candidates)))
    label_table = places.get_labels(kind).iloc[unique_indices]
    noun = places.provenance.word(kind)
    noun = pluralize_noun(noun) if len(label_table) > 1 else noun
    if (label_table["name"] == label_table[kind]).all():
        return f"{noun} {format_list(label_table[kind])}"
    names = label_table["name"].tolist()
    if len(names) > 1:  # A comma within a name would read as a separator of the list.
        parts = (name.partition(",") for name in names)
        names = [f"{prefix} ({suffix.strip()})" if suffix else prefix for prefix, _, suffix in parts]
    return f"the {noun} of {format_list(names)}" if kind == "market" else format_list(names)
