"""The union of all kinds of policy specification, including the combination, which nests that union."""

import functools
import operator
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from spatial_ge.array_types import Array
from spatial_ge.errors import SpatialWarning
from spatial_ge.io.settings import Settings, validate_settings
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.fundamentals import (
    Amenity,
    EducationProductivity,
    MovingCosts,
    Productivity,
    SkillShare,
)
from spatial_ge.policies.grants import Grant
from spatial_ge.policies.housing_supply import Housing
from spatial_ge.policies.overrides import apply_in_sequence, compute_stages, describe_overrides
from spatial_ge.policies.place_files import PlaceFileReader
from spatial_ge.policies.school_funding import Equalization, Funding
from spatial_ge.policies.spec import PolicyFunction, Spec
from spatial_ge.policies.tax_rates import Taxes
from spatial_ge.policies.wage_subsidy import Subsidy

type Policy = PolicyFunction | Mapping[str, Any] | Spec


class Combination(Spec):
    """The specification of several policies, `parts`, that are applied in order."""

    kind: Literal["combination"] = "combination"
    parts: Annotated[list["PolicySpec"], Field(min_length=1)]

    @property
    def scheduled_generations(self) -> int:
        return max(super().scheduled_generations, *(part.scheduled_generations for part in self.parts))

    def to_function(
        self,
        read_file: PlaceFileReader,
        target_baseline: Equilibrium | None = None,
        generation: int | None = None,
        scale: float = 1.0,
    ) -> PolicyFunction:
        scale *= self.get_scale(generation)
        functions = [part.to_function(read_file, target_baseline, generation, scale) for part in self.parts]
        return functools.partial(apply_in_sequence, functions)

    def replace_pass_through(self, share: float) -> Spec:
        parts = [part.replace_pass_through(share) for part in self.parts]
        return self if all(map(operator.is_, parts, self.parts)) else self.model_copy(update={"parts": parts})

    def compute_targets(self, baseline: Equilibrium) -> Array | None:
        """Compute the union of the targets of the parts that have any, or None if no part has."""
        masks = [mask for part in self.parts if (mask := part.compute_targets(baseline)) is not None]
        return np.any(masks, axis=0) if masks else None

    def _describe_change(self, baseline: Equilibrium) -> str:
        """Describe each part, followed by how the other parts override it."""
        sentences = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpatialWarning)  # They were emitted when the policy was applied.
            stages = compute_stages([part.apply for part in self.parts], baseline.economy, baseline)
            for index, part in enumerate(self.parts):
                sentences += [
                    part.describe(baseline),
                    describe_overrides(self.parts, stages, index, baseline),
                ]
        return " ".join(filter(None, sentences))


PolicySpec = Annotated[
    Equalization
    | Funding
    | Grant
    | Subsidy
    | Housing
    | Productivity
    | SkillShare
    | Amenity
    | EducationProductivity
    | MovingCosts
    | Taxes
    | Combination,
    Field(discriminator="kind"),
]


class _PolicyContainer(Settings):
    """A model with one `PolicySpec`, since `validate_settings` takes a model and not a union."""

    policy: PolicySpec


def coerce_policy(policy: Policy, source: str = "The policy", **context: object) -> Spec | PolicyFunction:
    """Validate a mapping to a `Spec`. A `Spec` or a function is returned unchanged.

    `source` names the policy in error messages, and `context` is passed to the validators.
    """
    if isinstance(policy, Spec) or callable(policy):
        return policy
    return validate_settings(_PolicyContainer, {"policy": policy}, source, **context).policy


def create_paper_policies() -> dict[str, PolicySpec]:
    """Create the paper's three policies with their default settings, by name."""
    return {"equalization": Equalization(), "subsidy": Subsidy(), "housing": Housing()}
