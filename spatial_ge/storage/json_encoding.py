"""Exact JSON encodings of small numeric tables and of regression results."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatial_ge.estimators.results import Estimates

# The fields of `Estimates` that are already JSON values.
_PLAIN_FIELDS = ("title", "rows_used", "rows_dropped", "errors", "degrees_of_freedom")


def _encode_float(value: float) -> float | str:
    """Encode NaN and infinities as strings, since JSON has no such numbers."""
    return float(value) if math.isfinite(value) else repr(float(value))


def encode_frame(frame: pd.DataFrame) -> dict[str, object] | None:
    """Encode the labels and the values of a numeric `frame`. A frame without rows and columns becomes None."""
    if frame.shape == (0, 0):
        return None
    return {
        "index": frame.index.tolist(),
        "columns": frame.columns.tolist(),
        "names": [frame.index.name, frame.columns.name],
        "values": [_encode_float(value) for value in frame.to_numpy(float).ravel()],
    }


def decode_frame(encoded: Mapping[str, Any] | None) -> pd.DataFrame:
    """Invert `encode_frame`."""
    if encoded is None:
        return pd.DataFrame()
    index = pd.Index(encoded["index"], name=encoded["names"][0])
    columns = pd.Index(encoded["columns"], name=encoded["names"][1])
    return pd.DataFrame(np.array(encoded["values"], float).reshape(len(index), len(columns)), index, columns)


def encode_estimates(estimates: Estimates) -> dict[str, object]:
    """Encode the coefficients, the covariance, the statistics and the description of a regression."""
    return {
        **{name: getattr(estimates, name) for name in _PLAIN_FIELDS},
        "terms": estimates.coef.index.tolist(),
        "coef": [_encode_float(value) for value in estimates.coef],
        "vcov": [_encode_float(value) for value in estimates.vcov.to_numpy().ravel()],
        "statistics": {name: _encode_float(value) for name, value in estimates.statistics.items()},
        "notes": estimates.notes,
    }


def decode_estimates(encoded: Mapping[str, Any]) -> Estimates:
    """Invert `encode_estimates`."""
    terms = encoded["terms"]
    return Estimates.from_arrays(
        terms,
        np.array(encoded["coef"], float),
        np.array(encoded["vcov"], float).reshape(len(terms), len(terms)),
        statistics={name: float(value) for name, value in encoded["statistics"].items()},
        notes=tuple(encoded["notes"]),
        **{name: encoded[name] for name in _PLAIN_FIELDS},
    )
