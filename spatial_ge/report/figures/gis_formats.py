"""Reading of shapefiles, GeoPackage and GeoParquet through pyogrio and GeoPandas, from the extra `maps`."""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import pandas as pd

from spatial_ge.errors import InputError, emit_warning, import_extra
from spatial_ge.io.text import decode_text
from spatial_ge.report.figures.geojson import Feature, parse_features

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SHAPEFILE_SIGNATURE = b"\x00\x00\x27\x0a"
_SEPARATOR = "\x1f"  # the ASCII unit separator, which joins texts that are decoded together


def convert_frame(name: str, frame: "GeoDataFrame | GeoSeries") -> list[Feature]:
    """Return the polygonal features of `frame`, in longitude and latitude if it has a projected CRS.

    A named index is a property, and an unnamed one is the property "id" unless it has a numeric dtype: row
    numbers could match neighborhood ids by chance.
    """
    try:
        geometries = frame.geometry
    except AttributeError:
        raise InputError(f"{name} has no active geometry column. Select one with set_geometry.") from None
    if geometries.crs is not None and geometries.crs.is_projected:
        geometries = geometries.to_crs("EPSG:4326")
    table = pd.DataFrame(frame)
    if any(frame.index.names):
        table = table.reset_index(allow_duplicates=True)
    elif not pd.api.types.is_numeric_dtype(frame.index):
        table = table.reset_index(allow_duplicates=True, names=["id"] * frame.index.nlevels)
    column_names = list(map(str, table.columns))
    items = (
        {
            "geometry": None if geometry is None else geometry.__geo_interface__,
            "properties": dict(zip(column_names, row, strict=True)),
        }
        for geometry, row in zip(geometries, table.itertuples(index=False), strict=True)
    )
    return parse_features(name, items)


def read_geopackage(name: str, content: bytes) -> list[list[Feature]]:
    """Return the layers of a GeoPackage that have a geometry column."""
    pyogrio = _import_pyogrio()
    with _create_temporary_files({".gpkg": content}) as stem, _translate_errors(name, "GeoPackage"):
        path = stem.with_suffix(".gpkg")
        frames = [
            pyogrio.read_dataframe(path, layer=layer, force_2d=True)
            for layer, geometry_type in pyogrio.list_layers(path)
            if geometry_type
        ]
    return [convert_frame(name, frame) for frame in frames]


def read_geoparquet(name: str, content: bytes) -> list[Feature]:
    """Return the features of a GeoParquet file."""
    import_extra("pyarrow", "maps")
    geopandas = import_extra("geopandas", "maps")
    with _translate_errors(name, "GeoParquet file"):
        frame = geopandas.read_parquet(io.BytesIO(content))
    return convert_frame(name, frame)


def read_shapefile(name: str, components: Mapping[str, bytes]) -> list[Feature]:
    """Return the features of a shapefile, from the contents of its component files, keyed by suffix."""
    for suffix, role in [(".shp", "geometries"), (".dbf", "ids")]:
        if suffix not in components:
            raise InputError(f"{name}: the shapefile's {suffix} file, which contains its {role}, is missing.")
    # GDAL selects a driver by content, and some other drivers open the URLs that a file names.
    if not components[".shp"].startswith(_SHAPEFILE_SIGNATURE):
        raise InputError(f"{name} is not a valid shapefile: the .shp file has the wrong signature.")
    pyogrio = _import_pyogrio()
    restore_index = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": True})  # the .shx index file is optional
    try:
        with _create_temporary_files(components) as stem, _translate_errors(name, "shapefile"):
            frame = pyogrio.read_dataframe(stem.with_suffix(".shp"), encoding="ISO-8859-1", force_2d=True)
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": restore_index})
    if len(frame.columns) == 1:  # GDAL ignores a .dbf file whose header it cannot read
        raise InputError(f"{name} is not a valid shapefile: the .dbf file is corrupt or has no fields.")
    return _decode_properties(name, convert_frame(name, frame), components.get(".cpg", b""))


def _decode_properties(name: str, features: list[Feature], code_page: bytes) -> list[Feature]:
    """Decode text that was read as Latin-1, which preserves every byte, by the .cpg file's `code_page`.

    GDAL's own decoding misreads UTF-8 without a .cpg file, and the code pages "65001", "ANSI 1250" and "OEM 850".
    """
    items = (item for feature in features for pair in feature.properties.items() for item in pair)
    texts = list(dict.fromkeys(item for item in items if isinstance(item, str) and not item.isascii()))
    if not texts:
        return features
    contents = [text.encode("latin-1") for text in texts]
    if encoding := _parse_code_page(name, code_page):
        decoded_texts = [
            content.decode(encoding, "replace") for content in contents
        ]  # a field may be truncated
    else:
        decoded_texts = decode_text(_SEPARATOR.encode().join(contents), name).text.split(_SEPARATOR)
    decoded: dict[object, str] = dict(zip(texts, decoded_texts, strict=True))
    return [
        Feature(
            rings, {decoded.get(key, key): decoded.get(value, value) for key, value in properties.items()}
        )
        for rings, properties in features
    ]


def _parse_code_page(name: str, code_page: bytes) -> str | None:
    """Return the codec that a .cpg file names, as in "UTF-8", "ANSI 1252" or "88591", or None if it names none."""
    label = re.sub(r"^(ANSI|OEM|SYSTEM)\s*", "", code_page.decode("ascii", "ignore").strip().upper())
    if not label:
        return None
    encoding = re.sub(r"^(?:ISO\W?)?8859\W?", "ISO8859-", label)
    encoding = f"CP{encoding}" if encoding.isdigit() else encoding
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError):
        emit_warning(
            f"{name}: the .cpg file names the unknown encoding {label!r}, so accents may be decoded wrongly."
        )
        return None
    return encoding


def _import_pyogrio() -> ModuleType:
    """Import pyogrio, which needs GeoPandas to return a frame."""
    import_extra("geopandas", "maps")
    return import_extra("pyogrio", "maps")


@contextlib.contextmanager
def _create_temporary_files(contents_by_suffix: Mapping[str, bytes]) -> Iterator[Path]:
    """Write files that share a stem to a temporary directory, and yield their path without a suffix."""
    with tempfile.TemporaryDirectory() as directory:
        stem = Path(directory, "outlines")
        for suffix, content in contents_by_suffix.items():
            stem.with_suffix(suffix).write_bytes(content)
        yield stem


@contextlib.contextmanager
def _translate_errors(name: str, format_name: str) -> Iterator[None]:
    """Convert the errors of pyogrio (RuntimeError), pyarrow and GeoPandas to `InputError`."""
    try:
        yield
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{name} is not a valid {format_name}: {error}") from None
