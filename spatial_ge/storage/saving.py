"""The entry points `save` and `load`, which dispatch on the kind of the object or file."""

import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatial_ge.api.study import Study
from spatial_ge.calibration.result import CALIBRATION_FILE, Calibration
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike
from spatial_ge.io.netcdf import load_netcdf, save_netcdf
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.solvers.tracing import is_traced
from spatial_ge.storage.archive import Archive
from spatial_ge.storage.calibration import pack_calibration, unpack_calibration
from spatial_ge.storage.economy import pack_economy, unpack_economy
from spatial_ge.storage.equilibrium import pack_equilibrium, unpack_equilibrium
from spatial_ge.storage.migrations import migrate_contents
from spatial_ge.storage.study import pack_study, unpack_study

_DEFAULT_RESULTS_KIND = "results"
_KIND_ATTRIBUTE = "spatial_ge_kind"


class _Codec[T](NamedTuple):
    """A class that can be saved, with its conversions to and from an archive."""

    cls: type[T]
    pack: Callable[[T], Archive]
    unpack: Callable[[Archive], T]


_CODECS: dict[str, _Codec[Any]] = {
    "economy": _Codec(Economy, pack_economy, unpack_economy),
    "equilibrium": _Codec(Equilibrium, pack_equilibrium, unpack_equilibrium),
    "study": _Codec(Study, pack_study, unpack_study),
    "calibration": _Codec(Calibration, pack_calibration, unpack_calibration),
}


def save(thing: Economy | Equilibrium | Study | Calibration | xr.Dataset, path: PathLike) -> None:
    """Write an object to one netCDF file atomically. `load` restores every value exactly.

    The file is written under a temporary name and then renamed, so it is complete or absent even if the process is
    killed or the disk is full. An economy is saved with its tables and its data's notes, credits and checksums. An
    equilibrium, a study and a calibration include their economies. The attributes of a Dataset may be numbers, text,
    arrays or anything that JSON can represent, and tuples are restored as lists.

    Any name or text can be saved. netCDF cannot store some names, such as `pupils/teacher` or a name of more than 255
    bytes. The file then has a substitute, such as `pupils_teacher`, and the attribute `spatial_ge_originals`, from
    which `load` restores the name.

    Args:
        thing: An economy, an equilibrium, a study, a calibration, or results as an xarray Dataset.
        path: The file to write. An existing file is replaced.

    Returns:
        None.

    Example:
        >>> import spatial_ge as sg
        >>> sg.save(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40)), "economy.nc")
    """
    _require_path(path)
    if isinstance(thing, xr.Dataset):
        _save_results(thing, path)
        return
    for kind, codec in _CODECS.items():
        if isinstance(thing, codec.cls):
            _require_single_concrete_value(thing)
            archive = codec.pack(thing)
            save_netcdf(archive.arrays, path, kind, archive.metadata)
            return
    converter = next((name for name in ("to_dataset", "to_xarray") if hasattr(thing, name)), None)
    hint = f" Save the result of its method {converter}() instead." if converter else ""
    raise InputError(
        "thing, the first argument of save, must be an Economy, an Equilibrium, a Study, a Calibration or an xarray "
        f"Dataset; got {type(thing).__name__}.{hint}"
    )


def load(path: PathLike) -> Any:
    """Read a file that `save` or a command wrote, in the format of any release.

    A file that is corrupt, truncated, modified by another program or in a newer format raises `InputError`. A file in
    an earlier format is migrated as follows:

    - Format 1 has only the paper's baseline, and no grants, floors, building costs or units of money. Those amounts are
      0, and the units are computed from the file's own tables.
    - Format 2 has no local ownership, and does not record which housing had a cost. `local_ownership` is 0, and any
      housing with a building cost counts as paid for.
    - In format 3, with the data as the baseline, pupils per child are clipped to between 0.5 and 2, and local funding
      has no limit. The economy keeps both rules, even if it is saved again.
    - In format 3, `school_effect` is the effect of 1,000 units of money. It is restated as the effect of 6.3% of mean
      funding per pupil, and γ is unchanged.
    - In format 3, a study's policies include the default `share = 0.2`. It is removed, which changes no policy.
    - In format 3, a formula may have a comma between digits, as in `max(0,100)`. A space is added after the comma, so
      that the formula keeps the meaning that it was solved with.
    - In formats 2 and 3, the first-generation economy of a scheduled policy is reconstructed. Its list of places, or a
      grant's amounts, weights or floors, are recovered from the saved arrays where possible, and otherwise from its
      input file. If the schedule ends at 0, an edit to that file cannot be detected.

    Args:
        path: The saved file. The output directory of `spatial-ge calibrate` stands for the calibration in it.

    Returns:
        An object of the class that was saved. Results are an xarray Dataset, with their metadata in `attrs`.

    Example:
        >>> import spatial_ge as sg
        >>> sg.save(sg.study(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))), "study.nc")
        >>> list(sg.load("study.nc").scenarios)
        ['equalization', 'subsidy', 'housing']
    """
    _require_path(path)
    if (calibration_path := Path(path).expanduser() / CALIBRATION_FILE).is_file():
        path = calibration_path
    try:
        kind, arrays, metadata = load_netcdf(path, migrate_contents)
        if kind in _CODECS:
            return _CODECS[kind].unpack(Archive(arrays, metadata))
    except KeyError as error:
        raise InputError(f"{path} is incomplete: the entry {error} is missing. Compute it again.") from None
    return arrays.assign_attrs(metadata | ({} if kind == _DEFAULT_RESULTS_KIND else {_KIND_ATTRIBUTE: kind}))


def _require_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a path-like object; got {type(path).__name__}.")


def _require_single_concrete_value(value: Economy | Equilibrium | Study | Calibration) -> None:
    """Raise InputError if `value` is traced by JAX or has a batch axis."""
    value = value.baseline if isinstance(value, Study) else value
    economy = value if isinstance(value, Economy) else value.economy
    if is_traced(value):
        raise InputError("save must be called outside jax.jit, grad and vmap; got traced arrays.")
    if batch_shape := np.shape(economy.federal_tax) or np.shape(getattr(value, "residual", 0)):
        raise InputError(
            f"save takes one economy or equilibrium at a time; got a batch of shape {batch_shape}."
        )


def _save_results(results: xr.Dataset, path: PathLike) -> None:
    """Save `results`, with the attributes that netCDF cannot represent, such as a configuration, as JSON."""
    attributes = dict(results.attrs)
    kind = attributes.pop(_KIND_ATTRIBUTE, _DEFAULT_RESULTS_KIND)
    metadata = {
        name: value
        for name, value in attributes.items()
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real | np.ndarray)
    }
    arrays = results.copy()
    arrays.attrs = {name: value for name, value in attributes.items() if name not in metadata}
    try:
        save_netcdf(arrays, path, kind, metadata)
    except InputError:
        raise
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"The Dataset cannot be saved to {path} as netCDF with JSON attributes: {error}"
        ) from None
