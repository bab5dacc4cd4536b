"""Conversion of a dataset's outlines to the bytes of one file. They are parsed only when a map is drawn."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from spatial_ge.data.dataset import OutlineFile
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike, require_readable_file
from spatial_ge.io.sheets import ReadRequest

_SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def read_outline_file(path: PathLike) -> OutlineFile:
    """Read the file at `path`. The parts of a shapefile, or the files of a directory, become one zip archive."""
    file = Path(path).expanduser()
    if file.is_dir():
        parts = [part for part in file.iterdir() if part.is_file()]
    else:
        ReadRequest(str(file)).check_byte_count(require_readable_file(file).stat().st_size)
        if file.suffix.lower() != ".shp":
            return OutlineFile(file.name, file.read_bytes())
        parts = [
            part
            for part in file.parent.iterdir()
            if part.stem == file.stem and part.suffix.lower() in _SHAPEFILE_SUFFIXES
        ]
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for part in sorted(parts):
            # ZipInfo has a fixed default date, so the same parts always give the same checksum.
            archive.writestr(zipfile.ZipInfo(part.name), require_readable_file(part).read_bytes())
    return OutlineFile(f"{file.stem}.zip", buffer.getvalue())


def serialize_outlines(outlines: object) -> OutlineFile:
    """Serialize a GeoDataFrame, a GeoSeries, or a GeoJSON or TopoJSON mapping as JSON.

    A frame that has a CRS is reprojected to WGS 84. Its index becomes the feature ids if it is named or not numeric.
    """
    if isinstance(outlines, pd.DataFrame | pd.Series) and hasattr(type(outlines), "crs"):
        has_id_index = outlines.index.name is not None or not pd.api.types.is_numeric_dtype(outlines.index)
        text = outlines.to_json(to_wgs84=outlines.crs is not None, drop_id=not has_id_index, default=str)
        return OutlineFile("outlines.geojson", text.encode())
    document = getattr(outlines, "__geo_interface__", outlines)
    if not isinstance(document, Mapping):
        raise InputError(
            f"outlines must be a path, a GeoDataFrame or a GeoJSON mapping; got {type(outlines).__name__}."
        )
    suffix = ".topojson" if document.get("type") == "Topology" else ".geojson"
    return OutlineFile(f"outlines{suffix}", json.dumps(document, default=_convert_to_json_type).encode())


def _convert_to_json_type(value: object) -> object:
    """Convert a mapping to a dict, a NumPy value to built-in types, and anything else, such as a date, to text."""
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)
