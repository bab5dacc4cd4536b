"""netCDF files that carry a kind, a format version, JSON metadata and a checksum."""

import hashlib
import io
import json
import re
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.io.atomic import write_atomically
from spatial_ge.io.disk import PathLike, require_readable_file
from spatial_ge.io.output import serialize_json
from spatial_ge.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 4
_HEADER_ATTRIBUTES = ("spatial_ge_kind", "spatial_ge_format", "spatial_ge_version", "spatial_ge_metadata")
_ORIGINALS_ATTRIBUTE = "spatial_ge_originals"  # Present only if a name or a string had to be escaped.
_INVALID_IN_STRING = re.compile("[\0\ud800-\udfff]")
_INVALID_IN_NAME = re.compile(rf"/|\A\.?\Z|_nc4_non_coord_|{_INVALID_IN_STRING.pattern}")
# The names of non-dimension coordinates are stored as one space-separated list.
_INVALID_IN_COORDINATE_NAME = re.compile(rf"\s|{_INVALID_IN_NAME.pattern}")
_RESERVED_ATTRIBUTE = re.compile(
    r"CLASS|NAME|(?:DIMENSION|REFERENCE)_L[A-Z]+|_[Nn].*|coordinates|", re.DOTALL
)
# The netCDF C library limits names to 256 bytes of UTF-8, and mishandles a name of exactly that length.
_MAX_NAME_BYTES = 255
_TRUNCATED_NAME_BYTES = 200
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

# A file ends in a trailer: this prefix and the SHA-256 digest of all preceding bytes. netCDF readers ignore it.
# It is verified before parsing, because the HDF5 library can hang or crash on a corrupt file.
_TRAILER_PREFIX = b"\nspatial-ge sha256 "
_TRAILER_LENGTH = len(_TRAILER_PREFIX) + 64


def save_netcdf(dataset: "xr.Dataset", path: PathLike, kind: str, metadata: Mapping[str, object]) -> None:
    """Write `dataset` to `path` atomically, with `metadata` as JSON. `kind` is its type, such as "economy"."""
    header = dict(
        zip(_HEADER_ATTRIBUTES, (kind, FORMAT_VERSION, __version__, serialize_json(metadata)), strict=True)
    )
    stored = dataset.drop_encoding().assign_attrs(header)
    for name, variable in dataset.variables.items():
        if not isinstance(variable.dtype, np.dtype):  # pandas extension dtypes: strings and categoricals.
            stored[name] = (variable.dims, np.asarray(variable.values, dtype=object), variable.attrs)
    # The file is serialized in memory, because HDF5 does not recover from a full disk.
    content = bytes(_escape_dataset(stored).to_netcdf(engine="h5netcdf"))
    with write_atomically(path) as temporary_path, temporary_path.open("wb") as file:
        file.write(content)
        file.write(_compute_trailer(content))


def load_netcdf(
    path: PathLike, migrate: Callable[[int, str, "xr.Dataset", dict[str, Any]], None] | None = None
) -> tuple[str, "xr.Dataset", dict[str, Any]]:
    """Return the kind, the dataset and the metadata that `save_netcdf` wrote to `path`.

    `migrate` receives the file's format version and those three, and upgrades them in place.
    """
    import xarray as xr

    dataset = xr.load_dataset(
        io.BytesIO(_read_verified_bytes(path)), engine="h5netcdf", decode_timedelta=False
    )
    if not all(name in dataset.attrs for name in _HEADER_ATTRIBUTES):
        raise InputError(f"{path} was not saved by spatial-ge.")
    kind, format_version, package_version, metadata = (dataset.attrs.pop(name) for name in _HEADER_ATTRIBUTES)
    if format_version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {format_version}, from the newer spatial-ge {package_version}. "
            f"Version {__version__} reads format {FORMAT_VERSION}; upgrade it."
        )
    contents = str(kind), _unescape_dataset(dataset), json.loads(metadata)
    if migrate is not None:
        migrate(int(format_version), *contents)
    return contents


def _escape_dataset(dataset: "xr.Dataset") -> "xr.Dataset":
    """Replace the names, strings and attributes that netCDF cannot store, and record the originals as JSON."""
    original_strings = {}
    for name, variable in list(dataset.variables.items()):
        cells = variable.values.ravel().tolist() if variable.dtype.kind in "OU" else []
        if all(isinstance(cell, str) for cell in cells) and _INVALID_IN_STRING.search("".join(cells)):
            original_strings[name] = cells
            dataset = _assign_strings(
                dataset, name, [_INVALID_IN_STRING.sub("\ufffd", cell) for cell in cells]
            )
    original_names = _escape_names(dataset)
    original_attributes = {
        name: value
        for name, value in dataset.attrs.items()
        if _RESERVED_ATTRIBUTE.fullmatch(str(name))
        or _is_too_long(str(name))
        or _INVALID_IN_STRING.search(f"{name}{value}")
    }
    if not (original_strings or original_names or original_attributes):
        return dataset
    dataset = dataset.rename({name: escaped_name for escaped_name, name in original_names.items()})
    dataset.attrs = {name: value for name, value in dataset.attrs.items() if name not in original_attributes}
    originals = serialize_json([original_names, original_strings, original_attributes])
    return dataset.assign_attrs({_ORIGINALS_ATTRIBUTE: originals})


def _escape_names(dataset: "xr.Dataset") -> dict[str, str]:
    """Return {escaped name: original name} for the variables and dimensions whose names netCDF rejects."""
    original_names: dict[str, str] = {}
    for name in dict.fromkeys([*dataset.variables, *dataset.dims]):
        if not isinstance(name, str):
            continue
        is_auxiliary_coordinate = name in dataset.coords and name not in dataset.dims
        pattern = _INVALID_IN_COORDINATE_NAME if is_auxiliary_coordinate else _INVALID_IN_NAME
        if pattern.search(name) or _is_too_long(name):
            escaped_name = pattern.sub("_", name)
            while _is_too_long(escaped_name) or escaped_name in {
                *dataset.variables,
                *dataset.dims,
                *original_names,
            }:
                escaped_name = (
                    _truncate_name(escaped_name) if _is_too_long(escaped_name) else f"{escaped_name}_"
                )
            original_names[escaped_name] = name
    return original_names


def _is_too_long(name: str) -> bool:
    return len(name.encode(errors="replace")) > _MAX_NAME_BYTES


def _truncate_name(name: str) -> str:
    """Return a prefix of `name` followed by a hash, which distinguishes names with the same prefix."""
    prefix = name.encode()[:_TRUNCATED_NAME_BYTES].decode(errors="ignore")
    return f"{prefix}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _unescape_dataset(dataset: "xr.Dataset") -> "xr.Dataset":
    """Invert `_escape_dataset`."""
    if _ORIGINALS_ATTRIBUTE not in dataset.attrs:
        return dataset
    names, strings, attributes = json.loads(dataset.attrs.pop(_ORIGINALS_ATTRIBUTE))
    dataset = dataset.rename(names).assign_attrs(attributes)
    for name, cells in strings.items():
        dataset = _assign_strings(dataset, name, cells)
    return dataset


def _assign_strings(dataset: "xr.Dataset", name: Hashable, cells: list[str]) -> "xr.Dataset":
    """Return `dataset` with the values of the variable `name` replaced by the flat list `cells`."""
    variable = dataset.variables[name]
    update = {name: (variable.dims, np.array(cells, object).reshape(variable.shape), variable.attrs)}
    return dataset.assign_coords(update) if name in dataset.coords else dataset.assign(update)


def _compute_trailer(content: bytes) -> bytes:
    return _TRAILER_PREFIX + hashlib.sha256(content).hexdigest().encode()


def _read_verified_bytes(path: PathLike) -> bytes:
    """Return the bytes of `path` without the trailer, after verifying the signature and the checksum."""
    with require_readable_file(path).open("rb") as file:
        signature = file.read(len(_HDF5_SIGNATURE))
        if signature != _HDF5_SIGNATURE:
            raise InputError(
                f"{path} has no netCDF-4 signature: it is damaged, or was not saved by spatial-ge."
            )
        file_bytes = signature + file.read()
    content, trailer = file_bytes[:-_TRAILER_LENGTH], file_bytes[-_TRAILER_LENGTH:]
    if trailer != _compute_trailer(content):
        raise InputError(
            f"{path} is damaged, truncated or not saved by spatial-ge: its checksum is wrong or missing. "
            "Copy it again from its source, or recompute it."
        )
    return content
