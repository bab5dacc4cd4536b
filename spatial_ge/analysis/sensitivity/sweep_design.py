"""The design of a sweep: its points, and the configuration at each of them."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Mapping

import pandas as pd

from spatial_ge.analysis.sensitivity.options import PARAMETER_LABELS, SweepOptions, format_label_hint
from spatial_ge.analysis.sensitivity.point_config import PointConfig
from spatial_ge.analysis.sensitivity.sampling import draw_independent_values
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.errors import InputError
from spatial_ge.model.parameters import coerce_parameter
from spatial_ge.policies.kinds import coerce_policy
from spatial_ge.policies.spec import PolicyFunction, Spec

type PointValue = float | str | bool
_FIXED_POLICY_KEYS = ("kind", "name", "weights", "schedule")


@dataclasses.dataclass(frozen=True, eq=False)
class SweepDesign:
    """The Cartesian product of a grid and a set of draws.

    Attributes:
        grid: The values along each axis, by label.
        draws: A row for each draw and a column for each drawn label. It is empty if nothing is drawn.
    """

    grid: Mapping[str, list[PointValue]]
    draws: pd.DataFrame

    @classmethod
    def from_options(cls, options: SweepOptions, base_config: PointConfig) -> "SweepDesign":
        """Validate the labels and values of `options` against `base_config`, and draw the random values."""
        _validate_specified_values(options, base_config)
        draws = draw_independent_values(options.uniform, options.normal, options.draws, options.seed)
        return cls(options.grid, draws)

    def list_points(self) -> list[dict[str, PointValue]]:
        """List each point's values by label, in row-major order of the grid's axes and then the draws."""
        grid_points = [
            dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values())
        ]
        draws = self.draws.to_dict("records") or [{}]
        return [grid_point | draw for grid_point, draw in itertools.product(grid_points, draws)]


def build_point_config(base_config: PointConfig, values: Mapping[str, PointValue]) -> PointConfig:
    """Apply `values` by label to `base_config`. Raise InputError for an unknown label or an inadmissible value."""
    parameter_values, model_values = {}, {}
    policy_values: dict[str, dict[str, PointValue]] = {}
    for label, value in values.items():
        if label in PARAMETER_LABELS:
            parameter_values[label] = value
        elif label in ModelOptions.model_fields:
            model_values[label] = value
        else:
            name = _find_policy_name(label, base_config)
            policy_values.setdefault(name, {})[label.removeprefix(f"{name}.")] = value

    parameters, model, policies = base_config.replace_values(parameter_values)
    return PointConfig(
        {name: coerce_parameter(name, value).tolist() for name, value in parameters.items()},
        model.apply_overrides(model_values),
        {
            name: _override_policy(name, policy, policy_values[name]) if name in policy_values else policy
            for name, policy in policies.items()
        },
    )


def _validate_specified_values(options: SweepOptions, base_config: PointConfig) -> None:
    """Raise InputError if a label is unknown, or if a grid value or a distribution's mean is inadmissible.

    An inadmissible draw is not an input error: it fails only its own point.
    """
    specified = [(label, value) for label, values in options.grid.items() for value in values]
    specified += [(label, (lower + upper) / 2) for label, (lower, upper) in options.uniform.items()]
    specified += [(label, mean) for label, (mean, _) in options.normal.items()]
    for label, value in specified:
        try:
            build_point_config(base_config, {label: value})
        except InputError as error:
            raise InputError(f"The sweep cannot set {label} to {value!r}. {error}") from None


def _find_policy_name(label: str, base_config: PointConfig) -> str:
    """Return the longest policy name that is a dotted prefix of `label`. Policy names may contain dots."""
    if names := [name for name in base_config.policies if label.startswith(f"{name}.")]:
        return max(names, key=len)
    valid_labels = [*PARAMETER_LABELS, *ModelOptions.model_fields]
    for name, policy in base_config.policies.items():
        if isinstance(policy, Spec):
            valid_labels += [f"{name}.{key}" for key, value in policy if isinstance(value, float)]
    hint = format_label_hint(label, valid_labels)
    raise InputError(f"{label!r} is not a scalar parameter, a model option or a key of a policy. {hint}")


def _override_policy(
    name: str, policy: Spec | PolicyFunction, values: Mapping[str, PointValue]
) -> Spec | PolicyFunction:
    """Return `policy` with `values` applied: by dotted key path to a specification, or as keywords to a function."""
    if not isinstance(policy, Spec):
        try:
            inspect.signature(policy).bind_partial(None, None, **values)
        except TypeError as error:
            raise InputError(f"The function of the policy {name!r} {error}.") from None
        return functools.partial(policy, **values)
    mapping = policy.to_mapping()
    for key_path, value in values.items():
        *parent_keys, key = key_path.split(".")
        parent: object = mapping
        for parent_key in parent_keys:
            parent = _get_child(parent, parent_key)
        if not isinstance(parent, dict) or key in _FIXED_POLICY_KEYS:
            raise InputError(f"The policy {name!r} has no key {key_path!r} that a sweep can vary.")
        parent[key] = value
    return coerce_policy(mapping, f"The policy {name!r}")


def _get_child(node: object, key: str) -> object:
    """Return a list's item at the 1-based index `key`, a dictionary's entry (created if absent), or else None."""
    if isinstance(node, list):
        return {str(number): item for number, item in enumerate(node, 1)}.get(key)
    return node.setdefault(key, {}) if isinstance(node, dict) else None
