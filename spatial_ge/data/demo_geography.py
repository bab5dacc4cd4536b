"""The synthetic map of the demo dataset: positions, administrative units and outlines."""

import json
import math
from dataclasses import dataclass

import numpy as np

from spatial_ge.data.dataset import OutlineFile

_MAX_STATES = 48
_MAX_DIVISIONS = 9
_PLASTIC_NUMBER = (
    1.324717957244746  # Its inverse powers generate a low-discrepancy sequence in the unit square.
)
_ASPECT_RATIO = 0.58  # The country's height relative to its width.


@dataclass(frozen=True)
class Geography:
    """The map of N neighborhoods, of which the first M are the centres of the M markets.

    Attributes:
        position: The (N, 2) eastings and northings, within about [-1, 1].
        market: The (N,) market indices.
        state: The (N,) state indices.
        division: The (N,) division indices.
        offshore_points: Points outside the coast, with the same density as the neighborhoods.
    """

    position: np.ndarray
    market: np.ndarray
    state: np.ndarray
    division: np.ndarray
    offshore_points: np.ndarray


def draw_geography(rng: np.random.Generator, market_count: int, neighborhood_count: int) -> Geography:
    """Draw a map. Each neighborhood joins the nearest market and state centres, so markets can cross state lines."""
    from scipy.spatial import KDTree

    position, offshore_points = _draw_points(rng, neighborhood_count)

    def find_nearest_centre(centre_count: int) -> np.ndarray:
        return KDTree(position[:centre_count]).query(position)[1]

    state_count = min(_MAX_STATES, math.ceil(market_count / 3))
    state = find_nearest_centre(state_count)
    division = find_nearest_centre(min(_MAX_DIVISIONS, math.ceil(state_count / 2)))[state]
    return Geography(position, find_nearest_centre(market_count), state, division, offshore_points)


def _draw_points(rng: np.random.Generator, land_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw `land_count` points inside a random coastline by rejection, and also return the rejected points."""
    candidate_count = 4 * land_count + 20
    sequence = np.outer(np.arange(candidate_count), _PLASTIC_NUMBER ** -np.array([1.0, 2.0]))
    unit_points = (rng.random(2) + sequence) % 1
    points = 2.6 * unit_points - 1.3 + rng.normal(0, 0.4 / math.sqrt(candidate_count), (candidate_count, 2))
    angle = np.arctan2(points[:, 1], points[:, 0])
    coast_radius = np.ones(candidate_count)
    for frequency in range(3, 20):
        coast_radius += 0.3 / frequency**1.15 * np.cos(frequency * angle + rng.uniform(0, 2 * np.pi))
    is_land = np.hypot(*points.T) < coast_radius
    is_drawn = np.cumsum(is_land) <= land_count
    points = points * [1, _ASPECT_RATIO]
    return points[is_drawn & is_land], points[is_drawn & ~is_land]


def convert_to_degrees(position: np.ndarray) -> np.ndarray:
    """Map (..., 2) positions to longitudes and latitudes in about the extent of the contiguous United States."""
    return (position * [24, 19] + [-96, 38]).round(4)


def build_outlines(geography: Geography, ids: list[str]) -> OutlineFile:
    """Build GeoJSON with the Voronoi cell of each neighborhood. `ids` is ordered by market."""
    from scipy.spatial import Delaunay

    # A ring of distant points makes every neighborhood's cell finite.
    angles = np.arange(16) * np.pi / 8
    boundary_points = np.stack([2 * np.cos(angles), 2 * _ASPECT_RATIO * np.sin(angles)], 1)
    land_points = geography.position[np.argsort(geography.market, kind="stable")]
    points = np.concatenate([land_points, geography.offshore_points, boundary_points])

    # The vertices of a point's cell are the circumcentres of its Delaunay triangles.
    triangles = Delaunay(points).simplices
    apexes = points[triangles[:, 0]]
    edges = points[triangles[:, 1:]] - apexes[:, None]
    circumcentres = apexes + (np.linalg.pinv(edges) @ (edges**2).sum(2, keepdims=True))[..., 0] / 2
    cell_index, vertices = triangles.ravel(), circumcentres.repeat(3, axis=0)
    anticlockwise_order = np.lexsort((np.arctan2(*(vertices - points[cell_index]).T[::-1]), cell_index))
    coordinates = convert_to_degrees(vertices[anticlockwise_order]).round(3)
    rings = map(np.ndarray.tolist, np.split(coordinates, np.cumsum(np.bincount(cell_index))))
    features = [
        {
            "type": "Feature",
            "id": id_,
            "properties": {},
            "geometry": {"type": "Polygon", "coordinates": [ring + ring[:1]]},
        }
        for id_, ring in zip(ids, rings, strict=False)
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))
    return OutlineFile("outlines.geojson", text.encode())
