"""Extraction of polygon features from parsed GeoJSON and TopoJSON documents."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spatial_ge.errors import InputError

type JsonObject = Mapping[str, Any]
type Ring = np.ndarray  # (n, 2) longitudes and latitudes

# The exceptions that indexing and converting a document of the wrong structure can raise.
_STRUCTURE_ERRORS = (AttributeError, LookupError, OverflowError, TypeError, ValueError)
_MAX_DEGREES = np.array([360, 90])
_TOLERANCE_DEGREES = 1e-6  # reprojection can round a coordinate just beyond its limit


class Feature(NamedTuple):
    """A polygonal feature. Exterior rings are anticlockwise, and interior rings are clockwise."""

    rings: list[Ring]
    properties: dict[str, str | int | float]


def parse_document(name: str, document: object) -> list[list[Feature]]:
    """Return the layers of a GeoJSON or TopoJSON `document`. `name` identifies it in error messages."""
    document_type = None
    if isinstance(document, Mapping):
        document_type = document.get("type")
        if document_type == "Topology":
            return _parse_topology(name, document)
        items = [document] if document_type == "Feature" else document.get("features")
        if document_type and isinstance(items, list | tuple):
            return [parse_features(name, items)]
    raise InputError(
        f"{name} must be a GeoJSON Feature, a FeatureCollection with features, or a TopoJSON Topology; "
        f"got type={document_type!r}."
    )


def _extract_geojson_rings(item: JsonObject) -> list[Ring]:
    return _extract_rings(item.get("geometry"), "coordinates", np.array)


def parse_features(
    name: str,
    items: Iterable[JsonObject],
    extract_rings: Callable[[JsonObject], list[Ring]] = _extract_geojson_rings,
) -> list[Feature]:
    """Return the polygonal `items`, with their text and numeric properties. A feature's id is the property "id"."""
    features = []
    for number, item in enumerate(items, start=1):
        try:
            rings = extract_rings(item)
            properties = {"id": item.get("id"), **(item.get("properties") or {})}
        except InputError as error:
            raise InputError(f"{name}, feature {number}: {error}") from None
        except _STRUCTURE_ERRORS:
            raise InputError(
                f"{name}, feature {number}: the geometry or the properties are malformed."
            ) from None
        if rings:
            features.append(
                Feature(rings, {key: value for key, value in properties.items() if _is_id_type(value)})
            )
    return features


def _is_id_type(value: object) -> bool:
    """Return whether `value` is text or a number, and so could be an id or a name."""
    return isinstance(value, str | int | float | np.number) and not isinstance(value, bool)


def _parse_topology(name: str, document: JsonObject) -> list[list[Feature]]:
    """Decode the arcs of a TopoJSON document, and return one layer for each of its objects."""
    try:
        arcs = [np.array(arc, float)[:, :2] for arc in document["arcs"]]
        if transform := document.get("transform"):
            arcs = [arc.cumsum(0) * transform["scale"] + transform["translate"] for arc in arcs]
        layers = [list(item.get("geometries", [item])) for item in document["objects"].values()]
    except _STRUCTURE_ERRORS:
        raise InputError(
            f"{name} is invalid TopoJSON: 'arcs' or 'objects' is missing or malformed."
        ) from None

    def join_arcs(indices: Sequence[int]) -> np.ndarray:
        points = np.concatenate([arcs[index] if index >= 0 else arcs[~index][::-1] for index in indices])
        return np.concatenate([points, points[:1], points[:1]])  # quantization can reduce a ring to one point

    extract_rings = functools.partial(_extract_rings, key="arcs", decode_ring=join_arcs)
    return [parse_features(name, items, extract_rings) for items in layers]


def _extract_rings(
    geometry: JsonObject | None, key: str, decode_ring: Callable[[Sequence[Any]], np.ndarray]
) -> list[Ring]:
    """Return the oriented rings of the polygons in `geometry[key]`, each converted to points by `decode_ring`."""
    if geometry is None or geometry["type"] not in ("Polygon", "MultiPolygon", "GeometryCollection"):
        return []
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _extract_rings(part, key, decode_ring)]
    rings = []
    for polygon in [geometry[key]] if geometry["type"] == "Polygon" else geometry[key]:
        for index, encoded_ring in enumerate(polygon):
            points = decode_ring(encoded_ring) if len(encoded_ring) else np.empty((0, 2))
            ring = _validate_ring(points)
            if len(ring) >= 3:
                rings.append(_orient_ring(ring, is_interior=index > 0))
            elif index == 0:
                break  # a polygon with a degenerate exterior has no area
    return rings


def _validate_ring(points: np.ndarray) -> Ring:
    """Return the first two coordinates of `points`, which must be longitudes and latitudes."""
    ring = points.astype(float)[:, :2]
    if ring.shape[1:] != (2,):
        raise InputError(
            f"a ring must be a list of [longitude, latitude] positions; got shape {points.shape}."
        )
    is_valid = np.abs(ring) <= _MAX_DEGREES + _TOLERANCE_DEGREES
    if not is_valid.all():
        raise InputError(
            "coordinates must be longitude, then latitude, in degrees (WGS 84); "
            f"got {ring[~is_valid.all(1)][0].tolist()}. `ogr2ogr -t_srs EPSG:4326` converts a projected file."
        )
    return ring


def _orient_ring(ring: Ring, is_interior: bool) -> Ring:
    """Return `ring` clockwise if `is_interior`, and otherwise anticlockwise."""
    x, y = (ring[:, 0] - ring[0, 0] + 180) % 360 - 180, ring[:, 1] - ring[0, 1]
    is_clockwise = x[:-1] @ y[1:] < x[1:] @ y[:-1]
    return ring if is_clockwise == is_interior else ring[::-1]
