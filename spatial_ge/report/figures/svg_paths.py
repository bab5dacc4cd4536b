"""SVG path data for outlines, borders and dots. Integer, relative coordinates keep a page small."""

import itertools

import numpy as np

from spatial_ge.report.figures.map_layout import MapLayout


def format_dot_path(points: np.ndarray) -> str:
    """Return a path of zero-length strokes at (n, 2) `points`, which round line caps render as dots."""
    return "".join(f"M{x} {y}h0" for x, y in points.tolist())


def find_distinct_vertices(vertices: np.ndarray, is_ring_start: np.ndarray) -> np.ndarray:
    """Return a mask of the (V, 2) `vertices` that start a ring or differ from their predecessor."""
    return is_ring_start | np.diff(vertices, axis=0, prepend=vertices[:1]).any(1)


def format_outline_paths(
    layout: MapLayout, vertices: np.ndarray, is_visible: np.ndarray | bool = True
) -> list[str]:
    """Return N + 1 paths: one for each neighborhood, and a last one for all outlines without data.

    Args:
        layout: The layout that defines the rings.
        vertices: (V, 2) `layout.vertices`, transformed and rounded to integers.
        is_visible: (V,) a mask that is constant within each ring.
    """
    mask = find_distinct_vertices(vertices, layout.is_ring_start) & is_visible
    paths = [""] * (len(layout.centres) + 1)
    neighborhoods = layout.vertex_neighborhood[mask & layout.is_ring_start].tolist()
    subpaths = _format_subpaths(vertices[mask], layout.is_ring_start[mask])
    for neighborhood, subpath in zip(neighborhoods, subpaths, strict=True):
        paths[neighborhood] += subpath + "z"
    return paths


def format_edge_path(edges: np.ndarray) -> str:
    """Return one path for (B, 2, 2) `edges`, joining consecutive edges that share an endpoint."""
    edges = edges[(edges[:, 0] != edges[:, 1]).any(1)]
    starts_subpath = (edges[:, 0] != np.roll(edges[:, 1], 1, axis=0)).any(1) | (np.arange(len(edges)) == 0)
    mask = np.stack([starts_subpath, np.ones_like(starts_subpath)], 1)
    return "".join(_format_subpaths(edges[mask], (mask & [True, False])[mask]))


def _format_subpaths(points: np.ndarray, is_start: np.ndarray) -> list[str]:
    """Return, for each subpath, an absolute moveto followed by a relative lineto through its other points."""
    deltas = np.where(is_start[:, None], points, np.diff(points, axis=0, prepend=points[:1]))
    tokens = list(map(str, deltas.astype(int).ravel().tolist()))
    return [
        f"M{tokens[start]} {tokens[start + 1]}l{' '.join(tokens[start + 2 : end]) or '0 0'}".replace(
            " -", "-"
        )
        for start, end in itertools.pairwise([*(2 * np.flatnonzero(is_start)).tolist(), len(tokens)])
    ]
