"""The base classes of policy specifications, the `[[policy]]` tables of a configuration.

The subclass for each kind of policy is defined beside that policy's function.
"""

import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from spatial_ge.array_types import Array
from spatial_ge.formatting import format_list, format_percent
from spatial_ge.io.settings import Settings
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.groups import extend_to_groups
from spatial_ge.policies.place_files import PlaceFileReader, get_value_column, read_place_file
from spatial_ge.policies.place_values import align_place_values, is_scalar
from spatial_ge.policies.selection import DEFAULT_RANKING
from spatial_ge.policies.setting_types import NonNegative, WhereSetting
from spatial_ge.policies.tax_base import TAX_BASE_PER_PUPIL, describe_imputation
from spatial_ge.policies.where import Share, Where, WhereLike, describe_where, resolve_where

type PolicyFunction = Callable[[Economy, Equilibrium], Economy]

_MAX_SCHEDULE_LENGTH = 5000
_MAX_LISTED_GENERATIONS = 12


class Spec(Settings):
    """The specification of a policy. The fields that a subclass adds are the keyword arguments of `function`."""

    function: ClassVar[Callable[..., Economy]]
    scaled_arguments: ClassVar[tuple[str, ...]]  # the arguments that a schedule multiplies
    resolution: ClassVar[str] = "neighborhood"  # the smallest kind of place that the policy can change

    kind: str
    name: str | None = None
    schedule: Annotated[list[NonNegative], Field(min_length=1, max_length=_MAX_SCHEDULE_LENGTH)] | None = None

    @property
    def label(self) -> str:
        """The name of the policy in results, which is `kind` unless `name` is set."""
        return self.name or self.kind

    @property
    def scheduled_generations(self) -> int:
        """The generation, counted from 1, from which the policy is constant."""
        return len(self.schedule or [1])

    def get_scale(self, generation: int | None) -> float:
        """Return the schedule's multiplier in `generation`, counted from 1, or in the long run if it is None."""
        schedule = self.schedule or [1.0]
        return schedule[min(generation or len(schedule), len(schedule)) - 1]

    def apply(self, economy: Economy, baseline: Equilibrium, generation: int | None = None) -> Economy:
        """Apply the policy to `economy`, at its size in `generation`, or in the long run if that is None."""
        read_file = functools.partial(read_place_file, economy.places)
        return self.to_function(read_file, generation=generation)(economy, baseline)

    def build_economies(self, baseline: Equilibrium) -> list[Economy]:
        """Build the economy of each generation until the policy is constant, as `transition` takes them."""
        generations = range(1, self.scheduled_generations + 1)
        return [self.apply(baseline.economy, baseline, generation) for generation in generations]

    def to_function(
        self,
        read_file: PlaceFileReader,
        target_baseline: Equilibrium | None = None,
        generation: int | None = None,
        scale: float = 1.0,
    ) -> PolicyFunction:
        """Convert the specification to a function that reads no files.

        Args:
            read_file: Reads each file that the specification names.
            target_baseline: If set, `where` is resolved once in this equilibrium, and not in the baseline of each call.
            generation: The generation of the schedule, counted from 1, or None for the long run.
            scale: A further multiplier, from the schedule of an enclosing combination.
        """
        arguments = self.build_arguments()
        for name, value in arguments.items():
            if isinstance(value, os.PathLike):
                values = read_file(value, get_value_column(name))
                arguments[name] = values.to_dict() if name == "where" else values
        if target_baseline is not None and arguments.get("where") is not None:
            arguments["where"] = resolve_where(target_baseline, arguments["where"])
        return functools.partial(self._call_function, arguments, scale * self.get_scale(generation))

    def _call_function(
        self, arguments: Mapping[str, Any], scale: float, economy: Economy, baseline: Equilibrium
    ) -> Economy:
        """Call `function` with `arguments`, after multiplying those in `scaled_arguments` by `scale`."""
        scaled = {
            name: scale * (value if is_scalar(value) else align_place_values(baseline, value, name).values)
            for name, value in arguments.items()
            if name in self.scaled_arguments and scale != 1
        }
        return type(self).function(economy, baseline, **{**arguments, **scaled})

    def replace_pass_through(self, share: float) -> "Spec":
        """Return a copy in which every grant that takes a `pass_through` has `share`, or `self` if there is none."""
        return self

    def to_mapping(self) -> dict[str, Any]:
        """Convert the specification to a mapping of `kind` and of the keys that were set explicitly."""
        return {"kind": self.kind} | self.model_dump(exclude_unset=True, exclude_none=True)

    def build_arguments(self) -> dict[str, Any]:
        """Build the keyword arguments of `function`."""
        return {name: value for name, value in self if name not in Spec.model_fields and value is not None}

    def get_where(self) -> WhereLike:
        """Return the neighborhoods that the policy selects, in any form of `where`, or None if it selects all."""
        return getattr(self, "where", None)

    def compute_targets(self, baseline: Equilibrium) -> Array | None:
        """Compute the mask, (N,), of `get_where` extended to the policy's `resolution`, or None if it selects all."""
        if (where := self.get_where()) is None:
            return None
        mask = resolve_where(baseline, where)
        if self.resolution == "neighborhood":
            return mask
        return extend_to_groups(baseline.economy.places, self.resolution, mask)

    def describe(self, baseline: Equilibrium) -> str:
        """Describe the policy in complete sentences, with its schedule and any imputation that it relies on."""
        text = self._describe_change(baseline)
        note = describe_imputation(baseline.economy.places)
        if note and note not in text and re.search(rf"\b{TAX_BASE_PER_PUPIL}\b", text):
            text = f"{text} {note}"
        return text if self.schedule is None else f"{text} {_describe_schedule(self.schedule)}"

    def _describe_change(self, baseline: Equilibrium) -> str:
        """Describe the policy at its full size. Every subclass implements this."""
        raise NotImplementedError

    def _describe_places(self, baseline: Equilibrium) -> str:
        """Describe the places that the policy changes, as a noun phrase."""
        return describe_where(baseline, self.get_where(), self.resolution)


class TargetedSpec(Spec):
    """The specification of a policy that applies to the paper's targets unless `where` is set."""

    share: Share | None = None
    where: WhereSetting | None = None

    @model_validator(mode="after")
    def _validate_share_or_where(self) -> Self:
        if self.where is not None and self.share is not None:
            raise ValueError(
                f"give either share or where, not both; got share={self.share!r}. Put share inside where instead."
            )
        return self

    def get_where(self) -> WhereLike:
        return Where(top=DEFAULT_RANKING, share=self.share) if self.where is None else self.where

    def build_arguments(self) -> dict[str, Any]:
        return super().build_arguments() | {"where": self.get_where(), "share": None}


def _describe_schedule(schedule: Sequence[float]) -> str:
    """Describe the multipliers in `schedule`, of which the last is permanent, in one sentence."""
    *earlier, final = map(format_percent, schedule)
    if not earlier:
        return f"Its size is {final} of this for ever."
    noun = "generations" if len(earlier) > 1 else "generation"
    generations = format_list(range(1, len(earlier) + 1), _MAX_LISTED_GENERATIONS)
    sizes = format_list(earlier, _MAX_LISTED_GENERATIONS)
    return f"Its size is {sizes} of this in {noun} {generations}, then {final} for ever."
