"""Screen coordinates of each neighborhood's outline or dot, for any country.

The map is `WIDTH` units wide, and y increases downward. There are N neighborhoods and V vertices, which are
stored ring after ring.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.model.places import Places
from spatial_ge.report.figures.outlines import Outlines, read_outlines
from spatial_ge.report.figures.panels import assign_panels
from spatial_ge.report.figures.sphere import (
    compute_centre,
    compute_positions,
    convert_to_unit_vectors,
    project_points,
)

WIDTH = 10_000
_MIN_HEIGHT = 3_000
_MAX_HEIGHT = 7_000
_MARGIN = 120
_INSET_MARGIN = 40
_MIN_INSET_SIZE = 800
_MAX_INSET_SIZE = np.array([2_300, 1_450])
_INSET_LABEL_HEIGHT = 260
_MAX_REGION_SHARE = 0.3  # of the map's area, for a region to which the map zooms
_MIN_DOT_DIAMETER = 2
_CELL_SIZE = 8  # the resolution of overlap and adjacency tests
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class Box(NamedTuple):
    """An axis-aligned rectangle in map units."""

    left: float
    top: float
    width: float
    height: float

    def is_near(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the (n, 2) `points` inside the box, padded by a tenth of its size on each side."""
        return (np.abs(points - self[:2] - np.divide(self[2:], 2)) < np.multiply(self[2:], 0.6)).all(1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MapLayout:
    """The geometry of a map, which does not depend on the values that it shows."""

    places: Places
    extent: Box
    centres: np.ndarray  # (N, 2)
    diameters: np.ndarray  # (N,) dot diameters; 0 for a neighborhood that has an outline
    sizes: np.ndarray  # (N,) the dot's diameter, or the square root of the outline's area
    z_order: np.ndarray  # (N,) higher than that of every larger neighborhood that it overlaps
    vertices: np.ndarray  # (V, 2)
    is_ring_start: np.ndarray  # (V,)
    vertex_neighborhood: np.ndarray  # (V,) neighborhood indices; -1 for an outline without data
    borders: np.ndarray  # (B, 2, 2) the edges between two states
    insets: list[tuple[Box, str]]  # frames and labels
    uses_market_positions: bool  # whether any dot is positioned by its market's coordinates

    def find_region(self, reached: np.ndarray | None) -> Box | None:
        """Return a padded box around the neighborhoods in the mask `reached`, or None if it is empty or too large."""
        if reached is None or not reached.any():
            return None
        reached_vertices = self.vertices[np.append(reached, False)[self.vertex_neighborhood]]
        points = np.concatenate([self.centres[reached], reached_vertices])
        lower, upper = points.min(0), points.max(0)
        spacing = np.sqrt(self.extent.width * self.extent.height / len(reached))
        size = np.maximum(1.12 * (upper - lower) + 2 * self.diameters.max(), 5 * spacing)
        map_size = np.array(self.extent[2:])
        if size.prod() > _MAX_REGION_SHARE * map_size.prod() or (size > 0.9 * map_size).any():
            return None
        size = map_size * (size / map_size).max()
        corner = np.clip((lower + upper - size) / 2, 0, map_size - size)
        return Box(*corner.round().tolist(), *size.round().tolist())


class _Rings(NamedTuple):
    """The concatenated vertices of all outlines, before projection."""

    vectors: np.ndarray  # (V, 3) unit vectors
    is_start: np.ndarray  # (V,) true at the first vertex of each ring
    neighborhood: np.ndarray  # (V,) indices, or -1
    state: np.ndarray  # (V,) indices
    point_id: np.ndarray  # (V,) equal for vertices whose coordinates agree to six decimals

    @classmethod
    def from_outlines(cls, outlines: Outlines) -> "_Rings":
        lengths = [len(ring) for ring in outlines.rings]
        degrees = np.concatenate([np.empty((0, 2)), *outlines.rings])
        is_start = np.zeros(len(degrees), bool)
        is_start[np.cumsum([0, *lengths])[:-1]] = True
        return cls(
            vectors=convert_to_unit_vectors(degrees),
            is_start=is_start,
            neighborhood=np.repeat(outlines.neighborhood, lengths),
            state=np.repeat(outlines.state, lengths),
            point_id=np.unique(np.round(degrees, 6) @ [1, 1j], return_inverse=True)[1],
        )

    def find_first_indices(self) -> np.ndarray:
        """Return the (V,) index of the first vertex in each vertex's ring."""
        return np.flatnonzero(self.is_start)[self.is_start.cumsum() - 1]

    def find_next_indices(self) -> np.ndarray:
        """Return the (V,) index of each vertex's cyclic successor in its ring."""
        is_end = np.roll(self.is_start, -1)
        return np.where(is_end, self.find_first_indices(), np.arange(len(self.is_start)) + 1)


@functools.lru_cache(maxsize=2)
def compute_map_layout(places: Places, outlines: Outlines | None = None) -> MapLayout:
    """Project and scale each panel of the map of `places`. `outlines` defaults to those of the dataset."""
    rings = _Rings.from_outlines(
        outlines or read_outlines(None, places) or Outlines([], np.empty(0, int), np.empty(0, int))
    )
    points, uses_market_position = compute_positions(places)
    has_outline = np.isin(np.arange(len(points)), rings.neighborhood)
    points[has_outline] = _compute_centroids(rings, len(points))[has_outline]
    position_ids = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    point_panels, vertex_panels = _assign_point_and_vertex_panels(points, rings)

    centres, vertices = np.zeros((len(points), 2)), np.zeros((len(rings.vectors), 2))
    diameters = np.zeros(len(points))
    main_diameter = float(np.clip(5_600 / np.sqrt(len(points)), 25, 320))
    insets: list[tuple[Box, str]] = []
    for panel in np.unique(point_panels):
        is_main = panel == 0
        point_mask, vertex_mask = point_panels == panel, vertex_panels == panel
        point_count = point_mask.sum()
        vectors = np.concatenate([points[point_mask], rings.vectors[vertex_mask]])
        panel_centre = compute_centre(vectors)
        projected = project_points(vectors, panel_centre) * [1, -1]
        diameter = main_diameter if is_main else min(main_diameter, 600 / np.sqrt(point_count))
        diameters[point_mask & ~has_outline] = diameter
        unit_offsets = _compute_spiral_offsets(position_ids[point_mask], ~has_outline[point_mask])
        offsets = diameters[point_mask, None] * unit_offsets
        margin = (
            np.abs(offsets).max() + diameters[point_mask].max() / 2 + (_MARGIN if is_main else _INSET_MARGIN)
        )
        if is_main:
            scale = _fit_scale(projected, np.array([WIDTH, _MAX_HEIGHT]) - 2 * margin)
            box = Box(0, 0, WIDTH, max(scale * np.ptp(projected[:, 1]) + 2 * margin, _MIN_HEIGHT))
            main_scale, main_height = scale, box.height
        else:
            preferred_scale = max(main_scale, _fit_scale(projected, _MIN_INSET_SIZE / 2))
            scale = min(_fit_scale(projected, _MAX_INSET_SIZE - 2 * margin), preferred_scale)
            size = np.maximum(scale * np.ptp(projected, axis=0) + 2 * margin, _MIN_INSET_SIZE)
            occupied_points = np.concatenate(
                [centres[point_panels == 0] + [0, main_diameter], vertices[vertex_panels == 0]]
            )
            left = sum(inset.width + _MARGIN for inset, _ in insets) + _MARGIN
            box = _position_inset(size, left, occupied_points, main_height)
            insets.append((box, _format_inset_label(places, point_mask, panel_centre)))
        box_centre = np.add(box[:2], np.divide(box[2:], 2))
        projected = (projected - (projected.min(0) + projected.max(0)) / 2) * scale + box_centre
        centres[point_mask] = projected[:point_count] + offsets
        vertices[vertex_mask] = projected[point_count:]

    height = max([main_height, *(box.top + box.height + _INSET_LABEL_HEIGHT for box, _ in insets)])
    diameters = _limit_diameters(centres, diameters)
    sizes = diameters + np.sqrt(_compute_areas(vertices, rings, len(points)))
    return MapLayout(
        places=places,
        extent=Box(0, 0, WIDTH, round(height)),
        centres=centres,
        diameters=diameters,
        sizes=sizes,
        z_order=_compute_z_order(centres, diameters, sizes, vertices, rings.neighborhood),
        vertices=vertices,
        is_ring_start=rings.is_start,
        vertex_neighborhood=rings.neighborhood,
        borders=_find_state_borders(vertices, rings),
        insets=insets,
        uses_market_positions=bool((uses_market_position & ~has_outline).any()),
    )


def _limit_diameters(centres: np.ndarray, diameters: np.ndarray) -> np.ndarray:
    """Limit each dot's diameter to the distance to the nearest other centre, so that it hides no neighborhood."""
    if not diameters.any():
        return diameters
    from scipy.spatial import KDTree

    nearest_distances = KDTree(centres).query(centres, 2)[0][:, 1]
    return np.minimum(diameters, np.maximum(nearest_distances, _MIN_DOT_DIAMETER))


def _compute_areas(vertices: np.ndarray, rings: _Rings, neighborhood_count: int) -> np.ndarray:
    """Return the (N,) areas of the projected outlines, by the shoelace formula."""
    next_vertices = vertices[rings.find_next_indices()]
    cross_products = vertices[:, 0] * next_vertices[:, 1] - vertices[:, 1] * next_vertices[:, 0]
    return np.abs(np.bincount(rings.neighborhood + 1, cross_products, neighborhood_count + 1)[1:]) / 2


def _compute_z_order(
    centres: np.ndarray,
    diameters: np.ndarray,
    sizes: np.ndarray,
    vertices: np.ndarray,
    vertex_neighborhood: np.ndarray,
) -> np.ndarray:
    """Return the (N,) z-order, by rasterizing bounding boxes into a depth buffer in order of decreasing size."""
    z_order = np.zeros(len(centres), int)
    is_matched = vertex_neighborhood >= 0
    if not is_matched.any():
        return z_order
    lower, upper = centres - diameters[:, None] / 2, centres + diameters[:, None] / 2
    np.minimum.at(lower, vertex_neighborhood[is_matched], vertices[is_matched])
    np.maximum.at(upper, vertex_neighborhood[is_matched], vertices[is_matched])
    boxes = (np.hstack([lower, upper + _CELL_SIZE]).clip(0) // _CELL_SIZE).astype(int)
    depth_buffer = np.zeros(boxes[:, 2:].max(0), np.int32)
    for index in np.argsort(-sizes, kind="stable"):
        left, top, right, bottom = boxes[index].tolist()
        z_order[index] = depth_buffer[left:right, top:bottom].max(initial=0) + 1
        depth_buffer[left:right, top:bottom] = z_order[index]
    return z_order


def _compute_centroids(rings: _Rings, neighborhood_count: int) -> np.ndarray:
    """Return the (N, 3) centroids of the outlines, from a fan triangulation of each ring."""
    first_vectors = rings.vectors[rings.find_first_indices()]
    next_vectors = rings.vectors[rings.find_next_indices()]
    bins = rings.neighborhood + 1
    areas = (np.cross(rings.vectors - first_vectors, next_vectors - first_vectors) * first_vectors).sum(1)
    areas = areas * np.sign(np.bincount(bins, areas))[bins] + 1e-24  # a ring may have zero area
    moments = areas[:, None] * (first_vectors + rings.vectors + next_vectors)
    sums = np.stack([np.bincount(bins, component, neighborhood_count + 1)[1:] for component in moments.T], 1)
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)


def _assign_point_and_vertex_panels(points: np.ndarray, rings: _Rings) -> tuple[np.ndarray, np.ndarray]:
    """Return the panel indices of the N neighborhoods and of the V vertices.

    A ring without data takes the panel of the nearest neighborhood. An inset that shares a vertex with the main
    panel is merged into it.
    """
    point_panels = assign_panels(points)
    vertex_panels = point_panels[rings.neighborhood]
    is_unmatched = rings.neighborhood < 0
    nearest = [np.argmax(points @ vector) for vector in rings.vectors[rings.is_start & is_unmatched]]
    ring_panels = point_panels[np.array(nearest, int)]
    vertex_panels[is_unmatched] = ring_panels[rings.is_start[is_unmatched].cumsum() - 1]
    adjacent_panels = np.unique(vertex_panels[np.isin(rings.point_id, rings.point_id[vertex_panels == 0])])
    point_panels[np.isin(point_panels, adjacent_panels)] = 0
    vertex_panels[np.isin(vertex_panels, adjacent_panels)] = 0
    return point_panels, vertex_panels


def _compute_spiral_offsets(position_ids: np.ndarray, is_dot: np.ndarray) -> np.ndarray:
    """Return (n, 2) offsets, in diameters, that arrange dots with equal `position_ids` on a Fermat spiral."""
    indices = np.flatnonzero(is_dot)
    indices = indices[np.argsort(position_ids[indices], kind="stable")]
    sorted_ids = position_ids[indices]
    ranks = np.arange(len(indices)) - np.searchsorted(sorted_ids, sorted_ids)
    is_shared = np.bincount(sorted_ids, minlength=1)[sorted_ids] > 1
    offsets = np.zeros(len(position_ids), complex)
    offsets[indices] = is_shared * 0.62 * np.sqrt(ranks + 0.5) * np.exp(1j * _GOLDEN_ANGLE * ranks)
    return np.stack([offsets.real, offsets.imag], 1)


def _fit_scale(points: np.ndarray, max_size: np.ndarray | float) -> float:
    """Return the largest scale at which the bounding box of (n, 2) `points` fits in `max_size`."""
    return float((np.maximum(max_size, 0) / np.maximum(np.ptp(points, axis=0), 1e-9)).min())


def _position_inset(size: np.ndarray, left: float, occupied_points: np.ndarray, main_height: float) -> Box:
    """Align an inset with the bottom of the main panel, or move it down until it is below `occupied_points`."""
    x, y = occupied_points.T
    y_above = y[(x > left - _MARGIN) & (x < left + size[0] + _MARGIN)]
    top = max(y_above.max(initial=0) + _MARGIN, main_height - size[1] - _INSET_LABEL_HEIGHT)
    return Box(left, top, *size)


def _format_inset_label(places: Places, mask: np.ndarray, centre: np.ndarray) -> str:
    """Return the state's name if `mask` selects exactly one named state, and otherwise `centre` in degrees."""
    states = np.unique(places.state[mask])
    name = places.get_labels("state").iloc[states[0]]["name"]
    if len(states) == 1 and mask[places.state == states[0]].all() and not name.isdigit():
        return name
    latitude = np.degrees(np.arcsin(np.clip(centre[2], -1, 1)))
    longitude = np.degrees(np.arctan2(centre[1], centre[0]))
    return f"{abs(latitude):.0f}°{'S' if latitude < 0 else 'N'} {abs(longitude):.0f}°{'W' if longitude < 0 else 'E'}"


def _find_state_borders(vertices: np.ndarray, rings: _Rings) -> np.ndarray:
    """Return the (B, 2, 2) edges between two states, in ring order.

    A border is an edge that two states share. States that were digitized separately share almost no vertices, and
    then proximity is used instead.
    """
    start_indices = np.flatnonzero(~rings.is_start[1:] & (np.diff(rings.point_id) != 0))
    endpoint_ids = np.sort(rings.point_id[np.stack([start_indices, start_indices + 1])], axis=0)
    edge_ids = endpoint_ids[0] * len(rings.point_id) + endpoint_ids[1]
    edges = pd.DataFrame({"edge": edge_ids, "state": rings.state[start_indices]})
    is_exterior = ~edges.duplicated(keep=False).to_numpy()
    is_shared = is_exterior & edges["edge"].duplicated(keep=False).to_numpy()
    is_border = is_shared & edges["edge"].duplicated().to_numpy()
    if len(np.unique(rings.state)) > 1 and is_shared.sum() < is_exterior.sum() / 10:
        indices = start_indices[is_exterior]
        is_border[is_exterior] = _find_adjacent_edges(
            vertices[indices], vertices[indices + 1], rings.state[indices]
        )
    return vertices[start_indices[is_border][:, None] + [0, 1]]


def _find_adjacent_edges(starts: np.ndarray, ends: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return a mask of the edges that are within `_CELL_SIZE` of another state for most of their length.

    Only the side with the lower state index is selected, so that each border is drawn once.
    """
    from scipy.spatial import KDTree

    sample_counts = (np.hypot(*(ends - starts).T) // (_CELL_SIZE / 2) + 1).astype(int)
    sample_edges = np.repeat(np.arange(len(starts)), sample_counts)
    ranks = np.arange(len(sample_edges)) - (sample_counts.cumsum() - sample_counts)[sample_edges]
    fractions = (ranks + 0.5) / sample_counts[sample_edges]
    samples = starts[sample_edges] + fractions[:, None] * (ends - starts)[sample_edges]
    pairs = KDTree(samples).query_pairs(_CELL_SIZE, output_type="ndarray")
    pair_states = states[sample_edges[pairs]]
    adjacent_samples = np.unique(pairs[pair_states < pair_states[:, ::-1]])
    return np.bincount(sample_edges[adjacent_samples], minlength=len(starts)) > sample_counts / 2
