"""The TOML configuration that every command shares."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from spatial_ge.analysis.sensitivity.options import SweepOptions, UncertaintyOptions
from spatial_ge.analysis.transition import DISCOUNT_RATE, GENERATION_YEARS
from spatial_ge.arguments import require_choice
from spatial_ge.calibration.options import CalibrationOptions, ModelOptions
from spatial_ge.data.options import DataOptions
from spatial_ge.io.disk import PathLike
from spatial_ge.io.settings import InputFile, Settings, validate_settings
from spatial_ge.io.toml import read_toml
from spatial_ge.model.parameters import coerce_parameter
from spatial_ge.policies.kinds import PolicySpec, create_paper_policies
from spatial_ge.policies.setting_types import WhereSetting


class SolverOptions(Settings):
    """The `[solver]` section: the tolerance and the iteration limit of every solve."""

    tol: float = Field(default=1e-10, gt=0, le=1e-3, strict=True)
    max_sweeps: int = Field(default=5000, gt=0, le=10_000_000, strict=True)


class TransitionOptions(Settings):
    """The `[transition]` section: the length of a generation in years, and the annual discount rate."""

    generation_years: float = Field(default=GENERATION_YEARS, gt=0, strict=True)
    discount_rate: float = Field(default=DISCOUNT_RATE, gt=0, strict=True)


class ReportOptions(Settings):
    """The `[report]` section.

    Attributes:
        geojson: A GeoJSON, TopoJSON or shapefile that replaces the dataset's outlines.
        geojson_id: The feature property that holds a neighborhood's id or name.
        where: The places whose results are reported first.
        assumptions: Whether to solve each policy again under alternative assumptions.
    """

    geojson: InputFile | None = None
    geojson_id: str | None = None
    where: WhereSetting | None = None
    assumptions: bool = False


class Config(Settings):
    """A validated configuration, with one field for each section of the TOML file."""

    data: DataOptions = DataOptions()
    parameters: dict[str, Any] = Field(default_factory=dict)
    model: ModelOptions = Field(default_factory=ModelOptions)
    calibration: CalibrationOptions = Field(default_factory=CalibrationOptions)
    solver: SolverOptions = Field(default_factory=SolverOptions)
    policy: list[PolicySpec] = Field(
        default_factory=lambda: [*create_paper_policies().values()], min_length=1
    )
    transition: TransitionOptions = Field(default_factory=TransitionOptions)
    report: ReportOptions = Field(default_factory=ReportOptions)
    uncertainty: UncertaintyOptions | None = None
    sweep: SweepOptions | None = None

    @field_validator("parameters")
    @classmethod
    def _coerce_parameters(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        return {name: coerce_parameter(name, value).tolist() for name, value in parameters.items()}

    @model_validator(mode="after")
    def _require_unique_policy_names(self) -> Self:
        labels = ["baseline", *(spec.label for spec in self.policy)]
        for label in labels:
            if labels.count(label) > 1:
                raise ValueError(
                    f"each [[policy]] must have a unique name other than 'baseline'; the name {label!r} is taken."
                )
        return self

    @property
    def policies(self) -> dict[str, PolicySpec]:
        """The `[[policy]]` entries by name."""
        return {spec.label: spec for spec in self.policy}

    def get_policy(self, name: str) -> PolicySpec:
        """Return the policy `name` of this configuration, or else the paper's policy of that name."""
        policies = create_paper_policies() | self.policies
        require_choice("policy", name, policies)
        return policies[name]

    def list_input_paths(self) -> list[Path]:
        """List every file and directory that the configuration names."""
        return list(_iterate_paths(self.model_dump()))

    def to_dict(self) -> dict[str, Any]:
        """Convert to JSON-compatible values, defaults included, from which `read_config` restores this object."""
        return self.model_dump(mode="json", exclude_none=True)


type ConfigSource = PathLike | Mapping[str, Any] | Config | None


def read_config(source: ConfigSource) -> Config:
    """Read and validate a TOML file, or a mapping with the same structure. None gives the defaults.

    Relative paths in a file are resolved against its directory.
    """
    if isinstance(source, Config):
        return source
    if source is None or isinstance(source, Mapping):
        return validate_settings(Config, source or {}, "The configuration")
    return validate_settings(Config, read_toml(source), str(source), base_directory=Path(source).parent)


def _iterate_paths(value: object) -> Iterator[Path]:
    """Yield each `Path` in `value`, which may nest dicts, lists and tuples."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _iterate_paths(item)
