"""Matching of polygon features to a dataset's neighborhoods, by id, name or location."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_count, format_list
from spatial_ge.io.ids import format_id, match_ids
from spatial_ge.model.places import Places
from spatial_ge.policies.place_names import normalize_name
from spatial_ge.progress import log_progress
from spatial_ge.report.figures.geojson import Feature
from spatial_ge.report.figures.outline_sources import OutlineSource, read_layers
from spatial_ge.report.figures.sphere import compute_positions, convert_to_unit_vectors, get_coordinates

# Unmatched features and neighborhoods are reconciled only up to this share; more indicates another geography.
_MAX_UNMATCHED_SHARE = 0.25
# Official files omit a few places, so missing outlines cause a warning only above this share.
_MISSING_WARNING_SHARE = 0.05


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outlines:
    """R rings of (longitude, latitude). Exterior rings are anticlockwise, and interior rings are clockwise."""

    rings: list[np.ndarray]
    neighborhood: np.ndarray  # (R,) neighborhood indices; -1 for an outline without data
    state: np.ndarray  # (R,) state indices


class _LayerMatch(NamedTuple):
    """The property that matches the most neighborhoods in one layer."""

    feature_slice: slice
    property_name: str
    neighborhoods: np.ndarray  # a neighborhood index, or -1, for each feature in the layer


class OutlineMatcher:
    """The validated polygon features of a source, before they are matched to a dataset.

    Args:
        source: The outlines, in any form that `read_layers` accepts.
        id_property: The property that holds ids or names. By default every property is a candidate.
    """

    def __init__(self, source: OutlineSource, id_property: str | None = None) -> None:
        self._name, layers = read_layers(source)
        self._features = [feature for layer in layers for feature in layer]
        offsets = np.cumsum([0, *map(len, layers)])
        self._layer_slices = list(itertools.starmap(slice, itertools.pairwise(offsets)))
        if not self._features:
            raise InputError(f"{self._name} has no Polygon or MultiPolygon features.")
        property_names = list(
            dict.fromkeys(name for feature in self._features for name in feature.properties)
        )
        if not property_names:
            raise InputError(
                f"{self._name}: the features have no id or property to match with neighborhoods."
            )
        if id_property is not None and id_property not in property_names:
            raise InputError(
                f"{self._name}: geojson_id must name a property of the features "
                f"({_format_names(property_names, 20)}); got {id_property!r}."
            )
        self._property_names = property_names if id_property is None else [id_property]

    def match_places(self, places: Places) -> Outlines:
        """Match each layer by its best property, and merge the layers that add neighborhoods."""
        neighborhood_ids = places.neighborhoods["neighborhood"]
        property_values = {
            name: [format_id(feature.properties.get(name)) for feature in self._features]
            for name in self._property_names
        }
        matches = self._match_layers(property_values, places)
        features: list[Feature] = []
        feature_ids: list[str | None] = []
        neighborhoods = np.empty(0, int)
        for match in matches:
            additions = np.where(np.isin(match.neighborhoods, neighborhoods), -1, match.neighborhoods)
            # A layer of other units, such as states, can share a few ids with the neighborhoods by chance.
            if _count_matched(additions) > _count_matched(match.neighborhoods) / 2:
                features += self._features[match.feature_slice]
                feature_ids += property_values[match.property_name][match.feature_slice]
                neighborhoods = np.append(neighborhoods, additions)
        if not features:
            raise InputError(
                f"{self._name}: no feature has a neighborhood's id or name, such as {neighborhood_ids.iloc[0]!r}, "
                f"in {_format_names(self._property_names)}. Set geojson_id to the property that holds the ids."
            )
        neighborhoods = _match_by_location(features, neighborhoods, places)
        missing_ids = neighborhood_ids[~np.isin(np.arange(len(neighborhood_ids)), neighborhoods)]
        if len(missing_ids):
            log = (
                emit_warning
                if len(missing_ids) > _MISSING_WARNING_SHARE * len(neighborhood_ids)
                else log_progress
            )
            log(
                f"{self._name} has no outline for {len(missing_ids):,} of "
                f"{format_count(len(neighborhood_ids), places.provenance.word('neighborhood'))} "
                f"({_format_names(missing_ids)}), matching by the property {matches[0].property_name!r}. "
                "They are drawn as dots."
            )
        states = _assign_states(feature_ids, neighborhoods, places)
        indices = np.flatnonzero(states >= 0)
        ring_counts = [len(features[index].rings) for index in indices]
        return Outlines(
            rings=[ring for index in indices for ring in features[index].rings],
            neighborhood=np.repeat(neighborhoods[indices], ring_counts),
            state=np.repeat(states[indices], ring_counts),
        )

    def _match_layers(
        self, property_values: dict[str, list[str | None]], places: Places
    ) -> list[_LayerMatch]:
        """Return each layer's best match, in decreasing order of the number of neighborhoods matched."""
        neighborhood_ids = places.neighborhoods["neighborhood"]
        candidates = [(name, match_ids(values, neighborhood_ids)) for name, values in property_values.items()]
        if max(_count_matched(indices) for _, indices in candidates) < len(neighborhood_ids):
            candidates += [
                (name, _match_by_name(self._features, values, places))
                for name, values in property_values.items()
            ]

        def count_neighborhoods(match: _LayerMatch) -> int:
            return _count_matched(match.neighborhoods)

        matches = [
            max(
                (_LayerMatch(layer, name, indices[layer]) for name, indices in candidates),
                key=count_neighborhoods,
            )
            for layer in self._layer_slices
        ]
        return sorted(matches, key=count_neighborhoods, reverse=True)


def read_outlines(
    source: OutlineSource | None, places: Places, id_property: str | None = None
) -> Outlines | None:
    """Return the outlines of `places` from `source`, or else from the dataset, or None if neither has any."""
    if source is not None:
        return OutlineMatcher(source, id_property).match_places(places)
    if places.outlines is None and id_property is not None:
        raise InputError(f"geojson_id={id_property!r} requires geojson, because the dataset has no outlines.")
    return _read_dataset_outlines(places, id_property)


@functools.lru_cache(maxsize=2)
def _read_dataset_outlines(places: Places, id_property: str | None) -> Outlines | None:
    return OutlineMatcher(places.outlines, id_property).match_places(places) if places.outlines else None


def _count_matched(neighborhoods: np.ndarray) -> int:
    """Count the distinct non-negative indices in `neighborhoods`."""
    return len(np.unique(neighborhoods[neighborhoods >= 0]))


def _match_by_name(features: list[Feature], names: list[str | None], places: Places) -> np.ndarray:
    """Return the index of the nearest neighborhood that has each feature's name, or -1.

    A neighborhood's name matches with or without its part after a comma.
    """
    labels = places.get_labels("neighborhood")["name"].reset_index(drop=True)
    aliases = (
        pd.concat([labels, labels.str.partition(",")[0]]).map(normalize_name).rename("name").reset_index()
    )
    feature_names = pd.Series(names, name="name").dropna().map(normalize_name).reset_index()
    pairs = feature_names.merge(aliases.drop_duplicates(), on="name")[["index_x", "index_y"]].to_numpy(int)
    neighborhoods = np.full(len(features), -1)
    if not len(pairs):
        return neighborhoods
    feature_indices, neighborhood_indices = pairs.T
    rings = {index: max(features[index].rings, key=len) for index in set(feature_indices)}
    bounds = np.concatenate([(rings[index].min(0), rings[index].max(0)) for index in feature_indices])
    corners = convert_to_unit_vectors(bounds).reshape(-1, 2, 3)
    positions, _ = compute_positions(places)
    distances = np.linalg.norm(corners - positions[neighborhood_indices, None], axis=2).mean(1)
    diagonals = np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1)
    min_distances = pd.Series(distances).groupby(neighborhood_indices).transform("min").to_numpy()
    # A feature far beyond the median distance is a different place with the same name.
    candidates = np.flatnonzero(
        distances - diagonals <= np.minimum(min_distances, 10 * np.median(min_distances))
    )
    for feature_index, neighborhood_index in pairs[candidates[np.argsort(-distances[candidates])]]:
        neighborhoods[feature_index] = neighborhood_index
    return neighborhoods


def _match_by_location(features: list[Feature], neighborhoods: np.ndarray, places: Places) -> np.ndarray:
    """Match each unmatched feature that contains exactly one neighborhood, if that has no outline yet.

    This recovers places whose id changed between the years of the data and of the outlines.
    """
    points = get_coordinates(places)
    is_missing = ~np.isin(np.arange(len(points)), neighborhoods)
    if not 0 < is_missing.sum() <= _MAX_UNMATCHED_SHARE * len(points):
        return neighborhoods
    neighborhoods = neighborhoods.copy()
    for feature_index in np.flatnonzero(neighborhoods < 0):
        contained = np.flatnonzero(_is_inside(points, features[feature_index].rings))
        if len(contained) == 1 and is_missing[contained[0]]:
            neighborhoods[feature_index] = contained[0]
            is_missing[contained[0]] = False
    return neighborhoods


def _is_inside(points: np.ndarray, rings: list[np.ndarray]) -> np.ndarray:
    """Return a mask of the (n, 2) `points` inside `rings`, by the even-odd rule.

    shapely is optional and matplotlib is slow to import, so a report from GeoJSON uses neither. Rings that cross
    the antimeridian are ignored.
    """
    mask = np.zeros(len(points), bool)
    for ring in rings:
        if np.ptp(ring[:, 0]) >= 180:
            continue
        candidates = np.flatnonzero(((points >= ring.min(0)) & (points <= ring.max(0))).all(1))
        (x, y), (x0, y0), (x1, y1) = points[candidates].T[:, :, None], ring.T, np.roll(ring, -1, 0).T
        crossings = ((y0 > y) != (y1 > y)) & (((x - x0) * (y1 - y0) < (x1 - x0) * (y - y0)) == (y1 > y0))
        mask[candidates] ^= crossings.sum(1) % 2 == 1
    return mask


def _assign_states(feature_ids: list[str | None], neighborhoods: np.ndarray, places: Places) -> np.ndarray:
    """Return each feature's state index, or -1 to omit the feature.

    If a prefix of the ids identifies the state, unmatched features get a state too, so that states are complete.
    """
    is_matched = neighborhoods >= 0
    states = np.where(is_matched, places.state[neighborhoods], -1)
    if is_matched.all():
        return states
    ids = pd.Series(feature_ids, dtype=object).fillna("")
    for prefix_length in range(1, min(max(map(len, ids)), 20)):
        prefixes = ids.str[:prefix_length]
        pairs = set(zip(prefixes[is_matched], states[is_matched].tolist(), strict=True))
        state_by_prefix = dict(pairs)
        if len(pairs) == len(state_by_prefix) == len(set(states[is_matched])):
            inferred_states = np.where(
                is_matched, states, prefixes.map(state_by_prefix).fillna(-1).to_numpy(int)
            )
            if (inferred_states != states).sum() <= _MAX_UNMATCHED_SHARE * is_matched.sum():
                return inferred_states
    return states


def _format_names(names: Iterable[str], max_count: int = 6) -> str:
    return format_list(map(repr, names), max_count)
