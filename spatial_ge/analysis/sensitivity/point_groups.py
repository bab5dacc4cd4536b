"""Grouping of points that differ only in numbers that JAX can trace, so that each group can be solved as a batch."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spatial_ge.analysis.sensitivity.options import PARAMETER_LABELS
from spatial_ge.analysis.sensitivity.point_config import PointConfig
from spatial_ge.policies.spec import Spec

_TRACEABLE_MODEL_OPTIONS = ("local_ownership", "school_effect")
# These policy arguments are traceable, as are those that a schedule scales. Others, such as `share`, select places.
_TRACEABLE_POLICY_ARGUMENTS = ("pass_through", "unit_cost")


class PointGroup(NamedTuple):
    """Points that equal `config`, except for `values`.

    Attributes:
        config: The first point.
        indices: The index of each point.
        values: For each label that varies within the group, its value at each point.
    """

    config: PointConfig
    indices: list[int]
    values: dict[str, np.ndarray]

    def split(self, max_size: int) -> list["PointGroup"]:
        """Split the group into groups of at most `max_size` points."""
        spans = [slice(start, start + max_size) for start in range(0, len(self.indices), max_size)]
        return [
            PointGroup(
                self.config, self.indices[span], {label: row[span] for label, row in self.values.items()}
            )
            for span in spans
        ]


def group_points(configs: Mapping[int, PointConfig]) -> list[PointGroup]:
    """Group the points that can be solved in a batch.

    A point with a policy function is omitted, since the function may not be traceable. So is a point with peer
    effects, since the stability of its baseline must be checked on the host.
    """
    members: dict[str, dict[int, dict[str, float]]] = collections.defaultdict(dict)
    for index, config in configs.items():
        has_peer_effects = config.model.peer_effects != "none" or np.any(config.parameters.get("zeta", 0))
        if config.is_thread_safe and not has_peer_effects:
            values = _get_traceable_values(config)
            members[_describe_structure(config, values)][index] = values

    groups = []
    for values_by_index in members.values():
        indices, rows = list(values_by_index), list(values_by_index.values())
        columns = {label: np.array([row[label] for row in rows]) for label in rows[0]}
        if varied := {label: column for label, column in columns.items() if (column != column[0]).any()}:
            groups.append(PointGroup(configs[indices[0]], indices, varied))
    return groups


def _get_traceable_values(config: PointConfig) -> dict[str, float]:
    """Return, by label, each number in `config` that JAX can trace."""
    values = {
        label: config.get_value(label)
        for label, (name, _) in PARAMETER_LABELS.items()
        if name in config.parameters
    }
    settings = {name: getattr(config.model, name) for name in _TRACEABLE_MODEL_OPTIONS}
    for name, policy in config.policies.items():
        arguments = (*getattr(policy, "scaled_arguments", ()), *_TRACEABLE_POLICY_ARGUMENTS)
        settings |= {f"{name}.{argument}": getattr(policy, argument, None) for argument in arguments}
    return values | {label: value for label, value in settings.items() if isinstance(value, float)}


def _describe_structure(config: PointConfig, traceable_values: Mapping[str, float]) -> str:
    """Describe everything in `config` but `traceable_values`. Points with equal descriptions share a program."""
    template = config.replace_values(dict.fromkeys(traceable_values, 0.0))
    policies = {name: vars(policy) for name, policy in template.policies.items() if isinstance(policy, Spec)}
    return repr((sorted(traceable_values), vars(template.model), policies))
