"""The directory of a sweep's finished points, from which an interrupted or extended sweep resumes."""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd

from spatial_ge.analysis.sensitivity.point_config import PointConfig
from spatial_ge.analysis.sensitivity.point_solver import PointRecords
from spatial_ge.calibration.observed import Observed
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike, compute_checksum
from spatial_ge.io.netcdf import FORMAT_VERSION
from spatial_ge.io.output import write_json
from spatial_ge.policies.spec import Spec
from spatial_ge.version import __version__

_PACKAGE_DIRECTORY = Path(__file__).parents[2]


class PointStore:
    """One JSON file for each point, named by the digest of all inputs that determine its results.

    The inputs are the data, the point's configuration, the files that its policies name, the solver's options,
    and the package's source code. Files are written atomically. Each also holds a checksum of its results,
    because a digit that is corrupted later leaves valid JSON.

    Args:
        directory: The directory of the files, which is created if it does not exist.
        observed: The data to which the points are calibrated.
        tol: The tolerance of each solve.
        max_sweeps: The iteration limit of each solve.
        mask: The neighborhoods, (N,), that are measured as well as the nation, if any.
    """

    def __init__(
        self, directory: PathLike, observed: Observed, tol: float, max_sweeps: int, mask: np.ndarray | None
    ) -> None:
        self._directory = Path(directory).expanduser()
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot create the directory {directory} for the sweep's points: {error.strerror}."
            ) from None
        self._shared_inputs = {
            "format": FORMAT_VERSION,
            "version": __version__,
            "code": _compute_source_digest(),
            "data": _compute_data_digest(observed),
            "solver": {"tol": tol, "max_sweeps": max_sweeps},
            "places": None if mask is None else _compute_digest(np.flatnonzero(mask).tolist()),
        }
        self._compute_file_checksum = functools.cache(compute_checksum)

    def load_records(self, config: PointConfig) -> PointRecords | None:
        """Load the records of `config`, or return None if its file is missing or corrupt."""
        inputs = self._collect_inputs(config)
        try:
            content = json.loads(self._get_path(inputs).read_text(encoding="utf-8"))
            is_intact = content["checksum"] == _compute_digest([inputs, content["results"]])
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return content["results"] if is_intact else None

    def save_records(self, config: PointConfig, records: PointRecords) -> None:
        """Write the inputs and the records of `config` atomically."""
        inputs = self._collect_inputs(config)
        checksum = _compute_digest([inputs, records])
        write_json(self._get_path(inputs), {**inputs, "results": records, "checksum": checksum})

    def _get_path(self, inputs: dict[str, object]) -> Path:
        return self._directory / f"{_compute_digest(inputs)[:32]}.json"

    def _collect_inputs(self, config: PointConfig) -> dict[str, object]:
        """Collect all inputs of `config` as JSON values, with each file's checksum in place of its path."""
        mappings = {}
        for name, policy in config.policies.items():
            if not isinstance(policy, Spec):
                raise InputError(
                    f"folder cannot be used with the policy {name!r}: it is a function, and a change to its code "
                    "would not invalidate saved points. Pass it as a mapping, like a [[policy]] table, or omit folder."
                )
            mappings[name] = policy.to_mapping()
        return {
            **self._shared_inputs,
            "parameters": config.parameters,
            "model": dict(config.model),
            "policies": json.loads(json.dumps(mappings, default=self._compute_file_checksum)),
        }


def _compute_digest(value: object) -> str:
    """Compute the SHA-256 digest of `value` as JSON with sorted keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _compute_source_digest() -> str:
    """Compute a digest of the package's Python files, which can change without a change of version."""
    return _compute_digest([compute_checksum(path) for path in sorted(_PACKAGE_DIRECTORY.rglob("*.py"))])


def _compute_data_digest(observed: Observed) -> str:
    """Compute a digest of the tables of neighborhoods and markets, and of the values estimated from the flows."""
    tables = [observed.places.neighborhoods, observed.places.markets]
    row_hashes = b"".join(
        pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes() for table in tables
    )
    # The last digits of the estimates vary between machines, so rounded weighted sums represent them.
    estimates = [*observed.moving_kernel, *np.square(observed.mean_utility)]
    weighted_sums = [
        f"{(array.ravel() * (2 + np.sin(np.arange(array.size)))).sum():.9e}" for array in estimates
    ]
    column_names = [list(table.columns) for table in tables]
    return _compute_digest([hashlib.sha256(row_hashes).hexdigest(), column_names, weighted_sums])
