"""The configuration of one point of a sweep, or of one draw: its parameters, model options and policies."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import numpy as np

from spatial_ge.analysis.sensitivity.options import PARAMETER_LABELS
from spatial_ge.array_types import Array
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.calibration.result import Calibration
from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import InputError
from spatial_ge.io.settings import Settings, validate_settings
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.parameters import PUBLISHED_PARAMETERS, coerce_parameter
from spatial_ge.policies.kinds import Policy, coerce_policy, create_paper_policies
from spatial_ge.policies.place_files import PlaceFileReader, read_place_file
from spatial_ge.policies.spec import PolicyFunction, Spec


class PointConfig(NamedTuple):
    """The inputs that vary between points.

    A scalar in it is identified by a label: that of a parameter ("gamma_low"), of a model option
    ("school_effect"), or of a policy parameter ("aid.pass_through").

    Attributes:
        parameters: The parameters that override the published values.
        model: The model options.
        policies: The specifications or functions, by name.
    """

    parameters: Mapping[str, Array]
    model: ModelOptions
    policies: Mapping[str, Spec | PolicyFunction]

    @property
    def is_thread_safe(self) -> bool:
        """Whether every policy is a specification. A user's function is not assumed to be thread-safe."""
        return all(isinstance(policy, Spec) for policy in self.policies.values())

    def get_value(self, label: str) -> float:
        """Return the scalar that `label` identifies, or raise InputError if it does not identify a float."""
        if label in PARAMETER_LABELS:
            name, index = PARAMETER_LABELS[label]
            return np.ravel(self.parameters.get(name, PUBLISHED_PARAMETERS[name]))[index].item()
        policy_name, _, key = label.rpartition(".")
        settings = self.policies.get(policy_name) if policy_name else self.model
        value = dict(settings).get(key) if isinstance(settings, Settings) else None
        if not isinstance(value, float):
            raise InputError(f"A standard error requires {label} to be set to one number; got {value!r}.")
        return value

    def replace_values(self, values: Mapping[str, Array]) -> "PointConfig":
        """Return a copy with `values` by label. They may be traced, so they are validated only where they are used."""
        parameters, model, policies = dict(self.parameters), self.model, dict(self.policies)
        for label, value in values.items():
            policy_name, _, key = label.rpartition(".")
            if label in PARAMETER_LABELS:
                name, index = PARAMETER_LABELS[label]
                vector = parameters.get(name, PUBLISHED_PARAMETERS[name])
                parameters[name] = value if label == name else [*vector[:index], value, *vector[index + 1 :]]
            elif policy_name:
                policy = policies[policy_name]
                assert isinstance(policy, Spec)  # get_value rejects the labels of a function.
                policies[policy_name] = policy.model_copy(update={key: value})
            else:
                model = model.model_copy(update={key: value})
        return PointConfig(parameters, model, policies)

    def build_economy(self, calibrator: Calibrator) -> Economy:
        """Calibrate an economy to the data of `calibrator`, with these parameters and model options."""
        return dataclasses.replace(calibrator, options=self.model).build_economy(self.parameters)

    def resolve(
        self, read_file: PlaceFileReader, target_baseline: Equilibrium | None = None
    ) -> "ResolvedPoint":
        """Convert each specification to a function, reading the files that it names with `read_file`.

        With `target_baseline`, a specification targets the places that it selects in that baseline. Otherwise it
        selects them in the baseline of each call.
        """
        functions = {
            name: policy.to_function(read_file, target_baseline) if isinstance(policy, Spec) else policy
            for name, policy in self.policies.items()
        }
        return ResolvedPoint(self._replace(policies={}), functions)


class ResolvedPoint(NamedTuple):
    """A point whose policies are functions that read no files, so that a worker on another machine can solve it."""

    baseline_config: PointConfig  # has no policies, so points with equal values share a baseline
    policies: Mapping[str, PolicyFunction]


def create_base_config(
    data: Dataset | Calibration,
    parameters: Mapping[str, Array] | None,
    model: Mapping[str, object] | None,
    policies: Mapping[str, Policy] | None,
    varied_labels: Iterable[str],
) -> tuple[Calibrator, PointConfig]:
    """Validate the arguments that `uncertainty` and `sweep` share, and return the calibrator and the base point.

    For a dataset, a label in `varied_labels` selects the paper's baseline if setting it in `calibrate` would.
    """
    policies = create_paper_policies() if policies is None else policies
    if not (isinstance(policies, Mapping) and policies and all(isinstance(name, str) for name in policies)):
        raise InputError(f"policies must be a non-empty mapping from names to policies; got {policies!r}.")
    coerced_policies = {
        name: coerce_policy(policy, f"The policy {name!r}") for name, policy in policies.items()
    }
    overrides = dict(data.overrides if isinstance(data, Calibration) else {}) | dict(parameters or {})
    overrides = {name: coerce_parameter(name, value).tolist() for name, value in overrides.items()}

    if isinstance(data, Calibration) and data.calibrator is not None:
        options = data.calibrator.options.apply_overrides(dict(model or {}))
        calibrator = Calibrator(data.calibrator.observed, options)
    elif isinstance(data, Dataset):
        options = validate_settings(ModelOptions, dict(model or {}), "model")
        varied_names = [
            PARAMETER_LABELS[label][0] if label in PARAMETER_LABELS else label for label in varied_labels
        ]
        calibrator = Calibrator.from_dataset(data, options, [*overrides, *varied_names])
    else:
        raise InputError(
            "data must be a Dataset, or a Calibration that holds its dataset, because each point is "
            f"recalibrated; got {type(data).__name__}."
        )
    base_config = PointConfig(overrides, calibrator.options, coerced_policies)
    return dataclasses.replace(calibrator, gravity=None), base_config


def create_cached_reader(calibrator: Calibrator) -> PlaceFileReader:
    """Create a reader of the files that policies name, which reads each file once."""
    read_file = functools.cache(functools.partial(read_place_file, calibrator.observed.places))
    return cast(PlaceFileReader, read_file)
