"""Great-circle distances between geographic coordinates."""

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS_KM = 6371.0


def compute_great_circle_distances(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Compute the (M, M) distances in kilometres between M points whose coordinates are in degrees.

    The distances are derived from the chords between unit vectors, which is as accurate as the haversine formula
    and needs only one arcsine for each pair.
    """
    elevation, azimuth = np.radians(np.asarray(latitude, float)), np.radians(np.asarray(longitude, float))
    squared = np.zeros((len(elevation), len(elevation)))
    difference = np.empty_like(squared)
    for axis in (np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)):
        np.subtract.outer(axis / 2, axis / 2, out=difference)
        squared += np.square(difference, out=difference)
    half_chord = np.sqrt(np.minimum(squared, 1, out=squared), out=squared)
    return np.multiply(np.arcsin(half_chord, out=squared), 2 * EARTH_RADIUS_KM, out=squared)
