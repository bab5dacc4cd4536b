"""The `[model]` and `[calibration]` sections of a configuration."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from spatial_ge.alignment import align_to_labels
from spatial_ge.data.dataset import EDUCATIONS, Provenance
from spatial_ge.errors import emit_warning
from spatial_ge.io.settings import ColumnNames, InputFile, Settings, TableOptions, validate_settings
from spatial_ge.model.fields import SCHOOL_YEARS

# Parameter values by name: numbers, sequences, labelled or unlabelled arrays, or tracers.
type ParameterOverrides = Mapping[str, Any]
StepName = Literal["sigma_n", "parents", "rho", "gamma", "amenity_level"]
Positive = Annotated[float, Field(gt=0, strict=True)]
Number = Annotated[float, Field(strict=True)]
_ByEducation = BeforeValidator(lambda pair: align_to_labels(pair, "gamma", [EDUCATIONS]))

# The parameters that each step estimates, in the order in which the steps run.
ESTIMATED_BY = {
    "sigma_n": ("sigma_n",),
    "parents": ("theta", "beta", "sigma_e"),
    "rho": ("rho",),
    "gamma": ("gamma",),
    "amenity_level": ("amenity_level",),
}
DATA_BASELINE_OPTIONS = ("local_ownership", "school_effect")  # These require baseline = "data".
PAPER_ONLY_SETTINGS = ("theta", "parent_amenities", "amenity_level", "phi")
DEFAULT_LOCAL_OWNERSHIP = {"data": 0.65, "paper": 0.0}  # by baseline
PANEL_DIRECTORY = "panel"  # the subdirectory of a dataset that holds its panel


class ModelOptions(Settings):
    """The `[model]` section. Options that default to None, except `school_effect`, are set by `resolve_defaults`."""

    elastic_housing: bool = False
    peer_effects: Literal["none", "low", "medium", "high"] = "none"
    parent_amenities: Literal["scaled", "exact"] | None = None
    baseline: Literal["paper", "data"] | None = None
    school_years: Positive = SCHOOL_YEARS
    local_ownership: Annotated[float, Field(ge=0, le=1, strict=True)] | None = None
    school_effect: Positive | None = None

    def get_overrides(self) -> dict[str, Any]:
        """Return the options that were set. None means unset, except for `school_effect`, which it turns off."""
        values = self.model_dump(exclude_unset=True)
        return {name: value for name, value in values.items() if value is not None or name == "school_effect"}

    def resolve_defaults(
        self, provenance: Provenance, parameter_names: Iterable[str] = ()
    ) -> tuple["ModelOptions", tuple[str, ...]]:
        """Fill in the dataset's defaults, then the package's.

        Args:
            provenance: The dataset's provenance, with its `[model]` table.
            parameter_names: The parameters that are set, estimated or varied.

        Returns:
            The complete options, and the names of the settings that selected the paper's baseline. There are
            none if the baseline is the data, or was set explicitly.
        """
        dataset_options = validate_settings(
            ModelOptions, provenance.model, "The [model] table of dataset.toml"
        )
        defaults, explicit = dataset_options.get_overrides(), self.get_overrides()
        names = {*defaults, *explicit, *parameter_names}
        if "parents" in provenance.imputed:  # phi then splits the adults under either baseline
            names.discard("phi")
        baseline = (defaults | explicit).get("baseline")
        paper_settings = () if baseline else tuple(name for name in PAPER_ONLY_SETTINGS if name in names)
        baseline = baseline or ("paper" if paper_settings else "data")
        if baseline == "paper" and defaults.get("baseline") != "paper":
            for name in DATA_BASELINE_OPTIONS:
                if (value := defaults.pop(name, None)) and name not in explicit:
                    emit_warning(
                        f'The dataset\'s default of {name} = {value:g} does not apply with baseline = "paper".'
                    )
        package_defaults: dict[str, Any] = {
            "baseline": baseline,
            "parent_amenities": "scaled",
            "local_ownership": DEFAULT_LOCAL_OWNERSHIP[baseline],
        }
        return ModelOptions(**package_defaults | defaults | explicit), paper_settings

    def apply_overrides(self, overrides: Mapping[str, object]) -> "ModelOptions":
        """Return these resolved options with validated `overrides`.

        A change of `baseline` resets `local_ownership` to that baseline's default, unless it is overridden too.
        """
        explicit = validate_settings(ModelOptions, overrides, "model").get_overrides()
        if explicit.get("baseline", self.baseline) != self.baseline:
            explicit.setdefault("local_ownership", DEFAULT_LOCAL_OWNERSHIP[explicit["baseline"]])
        return self.model_copy(update=explicit)


class Targets(Settings):
    """The target moments, each named after the parameter that it identifies."""

    rho: Positive = 1.5  # the aggregate elasticity of substitution
    # Percentage points of college rate per ten log points of funding, by parents' education.
    gamma: Annotated[tuple[Number, Number], _ByEducation] = (4.6, 3.2)


class TargetErrors(Settings):
    """The standard errors of the targets, which are treated as independent. None means unknown."""

    rho: Positive | None = None
    gamma: Annotated[tuple[Positive, Positive], _ByEducation] | None = None


class ColumnSelection(TableOptions):
    """A table file and the columns to use, by default all but the ids. A mapping also renames the columns."""

    file: InputFile
    columns: tuple[str, ...] | ColumnNames = ()

    @model_validator(mode="before")
    @classmethod
    def _expand_bare_path(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str | os.PathLike) else value


def _resolve_directory(name: str, info: ValidationInfo) -> str:
    """Resolve `name` relative to the directory of the configuration file, and require that it is a directory."""
    path = (Path((info.context or {}).get("base_directory", ".")) / Path(name).expanduser()).resolve()
    if not path.is_dir():
        raise ValueError(f"there is no directory {path}.")
    return str(path)


class CalibrationOptions(Settings):
    """The `[calibration]` section: the estimation steps to run, and their inputs."""

    estimate: tuple[StepName, ...] = ()
    panel: Annotated[str, AfterValidator(_resolve_directory)] | None = None
    controls: ColumnSelection | None = None  # additional regressors of the parents' regression
    rents: ColumnSelection | None = None  # small areas, for the hedonic regression
    proxies: ColumnSelection | None = None  # regressors of the amenity regression
    targets: Targets = Field(default_factory=Targets)
    target_errors: TargetErrors = Field(default_factory=TargetErrors)
    seed: int = Field(default=0, ge=0, strict=True)  # for the funding shocks that identify gamma

    @field_validator("estimate", mode="before")
    @classmethod
    def _normalize_steps(cls, steps: object) -> object:
        """Wrap a single name in a list, and reject a parameter of the step "parents" that is listed as a step."""
        steps = [steps] if isinstance(steps, str) else steps
        for step in steps if isinstance(steps, list | tuple) else ():
            if step in ESTIMATED_BY["parents"]:
                raise ValueError(
                    f"theta, beta and sigma_e are estimated jointly: write 'parents', not {step!r}."
                )
        return steps

    @model_validator(mode="after")
    def _reject_unused_settings(self) -> Self:
        defaults, errors = Targets(), self.target_errors
        for step, setting, is_set in [
            ("sigma_n", "panel", self.panel is not None),
            ("parents", "controls", self.controls is not None),
            ("rho", "a target for rho", self.targets.rho != defaults.rho or errors.rho),
            ("gamma", "a target for gamma", self.targets.gamma != defaults.gamma or errors.gamma),
        ]:
            if is_set and step not in self.estimate:
                raise ValueError(f"{setting} has no effect unless estimate lists {step!r}.")
        return self
