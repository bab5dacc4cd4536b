"""Partition of the points of a map into a main panel and insets."""

import numpy as np

from spatial_ge.report.figures.sphere import compute_centre, project_points

_MAX_INSETS = 3
_MIN_MAIN_SHARE = 0.8  # of the distinct points, on the main panel
_MIN_INSET_DISTANCE = 500 / 6371  # 500 km, in Earth radii
_MAX_EXTENT_RATIO = 1.15  # by which further clusters may enlarge the main panel


def assign_panels(points: np.ndarray) -> np.ndarray:
    """Return the panel index of each of (n, 3) unit vectors.

    The main panel is 0. Small, distant clusters that would reduce its scale get 1, 2, …, in decreasing size.
    """
    points, inverse = np.unique(points, axis=0, return_inverse=True)
    radius = np.quantile(np.linalg.norm(points - np.median(points, 0), axis=1), 0.75)
    panels = np.zeros(len(points), int)
    if radius == 0:
        return panels[inverse.ravel()]
    link_distance = max(0.3 * radius, _MIN_INSET_DISTANCE, 4 * _estimate_sparse_spacing(points))
    all_indices = np.arange(len(points))
    clusters = sorted(_find_clusters(points, all_indices, link_distance), key=len, reverse=True)
    cumulative_sizes = np.cumsum([len(cluster) for cluster in clusters])
    main_cluster_count = np.searchsorted(cumulative_sizes, _MIN_MAIN_SHARE * len(points)) + 1
    main_indices = np.concatenate(clusters[:main_cluster_count])
    projected = project_points(points, compute_centre(points[main_indices]))

    def compute_extent(indices: np.ndarray) -> float:
        """Return the height of the smallest frame with aspect ratio 1.6 that contains these points."""
        return float((np.ptp(projected[indices], axis=0) / [1.6, 1]).max())

    max_extent = _MAX_EXTENT_RATIO * compute_extent(main_indices)
    link_distance = max(radius, link_distance)
    for cluster in _find_clusters(points, np.setdiff1d(all_indices, main_indices), link_distance):
        if compute_extent(np.append(main_indices, cluster)) <= max_extent:
            main_indices = np.append(main_indices, cluster)
    inset_indices = np.setdiff1d(all_indices, main_indices)
    while len(clusters := _find_clusters(points, inset_indices, link_distance)) > _MAX_INSETS:
        link_distance *= 1.5
    for panel, cluster in enumerate(sorted(clusters, key=len, reverse=True), start=1):
        panels[cluster] = panel
    return panels[inverse.ravel()]


def _estimate_sparse_spacing(points: np.ndarray) -> float:
    """Return the 75th percentile of nearest-neighbour distances in a sample of about 100 points."""
    sample = points[:: len(points) // 100 + 1]
    cosines = -np.partition(-sample @ points.T, 1, axis=1)[:, 1]  # index 0 is the point itself
    return float(np.quantile(np.sqrt(np.maximum(2 - 2 * cosines, 0)), 0.75))


def _find_clusters(points: np.ndarray, indices: np.ndarray, link_distance: float) -> list[np.ndarray]:
    """Partition `indices` into single-linkage clusters. Points are binned on a grid, to limit the pairs tested."""
    cells, inverse = np.unique(np.round(2 * points[indices] / link_distance), axis=0, return_inverse=True)
    labels = np.full(len(cells), -1)
    while (labels < 0).any():
        label, frontier = labels.max() + 1, [int(np.argmin(labels))]
        while frontier:
            is_linked = (labels < 0) & (((cells - cells[frontier.pop()]) ** 2).sum(1) <= 4)
            labels[is_linked] = label
            frontier.extend(np.flatnonzero(is_linked))
    return [indices[labels[inverse.ravel()] == label] for label in np.unique(labels)]
