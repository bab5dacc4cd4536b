"""The `[uncertainty]` and `[sweep]` sections of a configuration, and the labels by which they name parameters."""

import math
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictFloat, field_validator, model_validator

from spatial_ge.calibration.result import get_parameter_labels
from spatial_ge.formatting import format_suggestion
from spatial_ge.io.settings import Settings, convert_to_builtin_types
from spatial_ge.model.parameters import PUBLISHED_PARAMETERS
from spatial_ge.policies.setting_types import WhereSetting

# Maps the label of each scalar, such as "gamma_high", to its parameter and its index there: ("gamma", 1).
PARAMETER_LABELS = {
    label: (name, index)
    for name in PUBLISHED_PARAMETERS
    for index, label in enumerate(get_parameter_labels(name))
}
# The labels that can have a standard error, apart from policy parameters.
_STANDARD_ERROR_LABELS = (*PARAMETER_LABELS, "local_ownership", "school_effect")
MAX_POINTS = 100_000


def format_label_hint(label: str, valid_labels: Collection[str]) -> str:
    """Format a hint for an unknown `label`: the elements of a vector parameter, or else the closest valid label."""
    if label in PUBLISHED_PARAMETERS:
        return f"Name one of its elements: {', '.join(get_parameter_labels(label))}."
    return format_suggestion(label, valid_labels, 1).strip() or f"Choose from {', '.join(valid_labels)}."


def _flatten_keys(table: object) -> object:
    """Flatten nested mappings to dotted keys. TOML parses an unquoted key such as subsidy.rate as nested tables."""
    if not isinstance(table, Mapping):
        return table
    flattened: dict[str, object] = {}
    for key, value in table.items():
        if isinstance(nested := _flatten_keys(value), Mapping):
            entries = {f"{key}.{nested_key}": nested_value for nested_key, nested_value in nested.items()}
        else:
            entries = {key: convert_to_builtin_types(value)}
        _require_new_keys(entries, flattened)
        flattened |= entries
    return flattened


def _require_new_keys(keys: Collection[str], existing_keys: Collection[str]) -> None:
    """Raise ValueError if one of `keys` is among `existing_keys`."""
    for key in keys:
        if key in existing_keys:
            raise ValueError(f"the key {key!r} is specified twice.")


Integer = Annotated[int, Field(strict=True), BeforeValidator(convert_to_builtin_types)]
DistributionTable = Annotated[dict[str, tuple[StrictFloat, StrictFloat]], BeforeValidator(_flatten_keys)]


class UncertaintyOptions(Settings):
    """The `[uncertainty]` section. Its keys are documented as the arguments of `sg.uncertainty`."""

    standard_errors: dict[str, Annotated[StrictFloat, Field(ge=0)]] = Field(default_factory=dict)
    method: Literal["derivatives", "draws", "both"] = "both"
    level: StrictFloat = Field(default=0.95, gt=0, lt=1)
    draws: Integer = Field(default=256, ge=8, le=MAX_POINTS)
    seed: Integer = Field(default=0, ge=0)
    where: WhereSetting | None = None

    @field_validator("standard_errors", mode="before")
    @classmethod
    def _expand_vector_parameters(cls, standard_errors: object) -> object:
        """Expand the list of a vector parameter to one entry for each label, and reject unknown labels."""
        if not hasattr(standard_errors, "items"):
            return standard_errors
        flattened = _flatten_keys(dict(standard_errors.items()))
        assert isinstance(flattened, dict)
        errors_by_label: dict[str, object] = {}
        for name, value in flattened.items():
            is_vector = name in PUBLISHED_PARAMETERS and isinstance(value, list)
            labels = get_parameter_labels(name) if is_vector else [name]
            values = value if len(labels) > 1 else [value]
            if not (labels[0] in _STANDARD_ERROR_LABELS or "." in str(name)):
                hint = format_label_hint(str(name), _STANDARD_ERROR_LABELS)
                raise ValueError(f"{name!r} is not the label of a scalar parameter. {hint}")
            if len(values) != len(labels):
                raise ValueError(f"{name} needs one value for each of {', '.join(labels)}; got {value!r}.")
            _require_new_keys(labels, errors_by_label)
            errors_by_label |= zip(labels, values, strict=True)
        return errors_by_label


class SweepOptions(Settings):
    """The `[sweep]` section. Its keys are documented as the arguments of `sg.sweep`."""

    grid: Annotated[dict[str, Any], BeforeValidator(_flatten_keys)] = Field(default_factory=dict)
    uniform: DistributionTable = Field(default_factory=dict)  # lower and upper bound
    normal: DistributionTable = Field(default_factory=dict)  # mean and standard deviation
    draws: Integer = Field(default=64, ge=1)  # at each grid point
    seed: Integer = Field(default=0, ge=0)

    @property
    def labels(self) -> list[str]:
        """The labels of everything that the sweep varies."""
        return [*self.grid, *self.uniform, *self.normal]

    @field_validator("grid")
    @classmethod
    def _validate_grid(cls, grid: dict[str, object]) -> dict[str, object]:
        """Require each axis to be a non-empty list of distinct values of one type."""
        for label, values in grid.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"{label} must be a non-empty list, such as [0.1, 0.2]; got {values!r}.")
            types = {float if type(value) is int else type(value) for value in values}
            if types not in ({float}, {str}, {bool}) or (types == {float} and not np.isfinite(values).all()):
                is_vector = label in PUBLISHED_PARAMETERS and label not in PARAMETER_LABELS
                hint = f" {format_label_hint(label, PARAMETER_LABELS)}" if is_vector else ""
                raise ValueError(
                    f"{label} must list only finite numbers, only strings or only booleans; got {values!r}.{hint}"
                )
            if len(set(values)) < len(values):
                raise ValueError(f"{label} must list distinct values; got {values!r}.")
        return grid

    @model_validator(mode="after")
    def _validate_design(self) -> Self:
        """Require distinct labels, valid distributions, and between 1 and MAX_POINTS points."""
        if not (labels := self.labels):
            raise ValueError("grid, uniform and normal are all empty; specify at least one.")
        for label in labels:
            if labels.count(label) > 1:
                raise ValueError(f"{label} appears in more than one of grid, uniform and normal.")
        for label, (lower, upper) in self.uniform.items():
            if not lower < upper:
                raise ValueError(
                    f"uniform.{label} must be [lower, upper] with lower < upper; got {[lower, upper]}."
                )
        for label, (mean, deviation) in self.normal.items():
            if not deviation > 0:
                raise ValueError(
                    f"normal.{label} must be [mean, standard deviation] with standard deviation > 0; "
                    f"got {[mean, deviation]}."
                )
        draw_count = self.draws if self.uniform or self.normal else 1
        point_count = math.prod(map(len, self.grid.values())) * draw_count
        if point_count > MAX_POINTS:
            raise ValueError(
                f"grid and draws must define at most {MAX_POINTS:,} points; got {point_count:,}."
            )
        return self
