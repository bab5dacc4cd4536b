"""Spherical geometry. Points are unit vectors, so the antimeridian needs no special case."""

import numpy as np

from spatial_ge.model.places import Places

COORDINATE_COLUMNS = ["longitude", "latitude"]


def convert_to_unit_vectors(degrees: np.ndarray) -> np.ndarray:
    """Convert (n, 2) longitudes and latitudes to (n, 3) unit vectors."""
    longitude, latitude = np.radians(degrees).T
    radius = np.cos(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], 1)


def get_coordinates(places: Places) -> np.ndarray:
    """Return the (N, 2) longitudes and latitudes of the neighborhoods, with NaN where they are missing."""
    return places.neighborhoods.reindex(columns=COORDINATE_COLUMNS).to_numpy(float)


def compute_positions(places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Return the neighborhoods' (N, 3) unit vectors, and an (N,) mask of those that fall back to their market's."""
    coordinates = get_coordinates(places)
    is_missing = np.isnan(coordinates).any(1)
    market_coordinates = places.markets[COORDINATE_COLUMNS].to_numpy(float)[places.market]
    return convert_to_unit_vectors(np.where(is_missing[:, None], market_coordinates, coordinates)), is_missing


def compute_centre(points: np.ndarray) -> np.ndarray:
    """Return the unit vector toward the centre of the bounding box of (n, 3) `points`."""
    centre = (points.min(0) + points.max(0)) / 2
    norm = np.linalg.norm(centre)
    return centre / norm if norm > 1e-9 else points[0]


def project_points(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Project (n, 3) `points` to (n, 2) by the Lambert azimuthal equal-area projection, north up at `centre`."""
    longitude = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    scale_factor = np.sqrt(2 / np.maximum(1 + points @ centre, 1e-9))
    return scale_factor[:, None] * (points @ np.stack([east, np.cross(centre, east)], 1))
