"""Reading of outlines from files, directories, zip archives and in-memory objects."""

import io
import json
import os
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import pandas as pd

from spatial_ge.data.dataset import OutlineFile
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike, require_readable_file
from spatial_ge.io.text import decode_text
from spatial_ge.report.figures import gis_formats
from spatial_ge.report.figures.geojson import Feature, JsonObject, parse_document

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

type OutlineSource = PathLike | OutlineFile | JsonObject | GeoDataFrame

_JSON_SUFFIXES = (".json", ".geojson", ".topojson")
_BINARY_SUFFIXES = (".gpkg", ".parquet", ".geoparquet")
_MAX_MEMBER_BYTES = 2**30  # the uncompressed size of a file in a zip archive


def read_layers(source: OutlineSource) -> tuple[str, list[list[Feature]]]:
    """Return a name that identifies `source` in messages, and its layers.

    A layer is one set of features, such as the counties or the states of a TopoJSON file.
    """
    if isinstance(source, OutlineFile):
        return source.name, _parse_content(source.name, source.content)
    if isinstance(source, str | os.PathLike):
        return str(source), _read_path(source)
    if isinstance(source, pd.DataFrame | pd.Series) and hasattr(type(source), "crs"):
        return "geojson", [gis_formats.convert_frame("geojson", source)]
    document = getattr(source, "__geo_interface__", source)
    if isinstance(document, Mapping):
        return "geojson", parse_document("geojson", document)
    raise InputError(
        f"geojson must be a path, a GeoDataFrame or a GeoJSON mapping; got {type(source).__name__}."
    )


def _read_path(path: PathLike) -> list[list[Feature]]:
    """Read a file, all outline files in a directory, or the shapefile to which a component file belongs."""
    if (directory := Path(path).expanduser()).is_dir():
        suffixes = (*_JSON_SUFFIXES, *_BINARY_SUFFIXES, ".shp", ".zip")
        files = [file for file in directory.glob("[!.]*") if file.suffix.lower() in suffixes]
        return [layer for file in sorted(files) for layer in _read_path(file)]
    file = require_readable_file(path)
    if file.suffix.lower() not in gis_formats.SHAPEFILE_SUFFIXES:
        return _parse_content(str(path), file.read_bytes())
    components = {
        sibling.suffix.lower(): require_readable_file(sibling).read_bytes()
        for sibling in file.parent.iterdir()
        if sibling.stem == file.stem and sibling.suffix.lower() in gis_formats.SHAPEFILE_SUFFIXES
    }
    return [gis_formats.read_shapefile(str(path), components)]


def _parse_content(name: str, content: bytes) -> list[list[Feature]]:
    """Parse the bytes of one file. Its signature identifies a binary format, and anything else must be JSON."""
    if content.startswith(b"PK"):
        return _parse_archive(name, content)
    if content.startswith(b"SQLite format 3"):
        return gis_formats.read_geopackage(name, content)
    if content.startswith(b"PAR1"):
        return [gis_formats.read_geoparquet(name, content)]
    try:
        document = json.loads(decode_text(content, name).text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{name} is not GeoJSON, TopoJSON, a shapefile, a GeoPackage or GeoParquet: {error}."
        ) from None
    return parse_document(name, document)


def _parse_archive(name: str, content: bytes) -> list[list[Feature]]:
    """Parse every outline file in a zip archive."""
    members = _extract_members(name, content)
    components_by_stem: dict[PurePosixPath, dict[str, bytes]] = defaultdict(dict)
    for path, member in members.items():
        components_by_stem[path.with_suffix("")][path.suffix.lower()] = member
    layers = [
        gis_formats.read_shapefile(f"{name}: {stem}.shp", components)
        for stem, components in components_by_stem.items()
        if ".shp" in components
    ]
    for path, member in members.items():
        if path.suffix.lower() in _BINARY_SUFFIXES:
            layers += _parse_content(f"{name}: {path}", member)
    has_gis_layers = bool(layers)  # if so, a JSON file may be metadata
    for path, member in members.items():
        if path.suffix.lower() in _JSON_SUFFIXES and (not has_gis_layers or b"Polygon" in member):
            layers += _parse_content(f"{name}: {path}", member)
    if not layers:
        raise InputError(f"{name} contains no GeoJSON, TopoJSON, shapefile, GeoPackage or GeoParquet.")
    return layers


def _extract_members(name: str, content: bytes) -> dict[PurePosixPath, bytes]:
    """Return the contents of the archive's members that have a supported suffix."""
    suffixes = (*_JSON_SUFFIXES, *_BINARY_SUFFIXES, *gis_formats.SHAPEFILE_SUFFIXES)
    members = {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.infolist():
                path = PurePosixPath(member.filename)
                # macOS adds a metadata file with the prefix "._" for each member.
                if path.suffix.lower() not in suffixes or path.name.startswith("."):
                    continue
                if member.file_size > _MAX_MEMBER_BYTES:
                    raise InputError(
                        f"{name}: {path} has {member.file_size:,} bytes uncompressed, and the limit is "
                        f"{_MAX_MEMBER_BYTES:,}. Use outlines with a lower resolution."
                    )
                members[path] = archive.read(member)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{name} is an invalid zip archive: {error}.") from None
    return members
