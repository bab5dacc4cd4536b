"""Changes to productivity, skill shares, amenities, school quality and moving costs. No budget finances them."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictFloat

from spatial_ge.array_types import Array
from spatial_ge.data.dataset import EDUCATIONS, TYPES
from spatial_ge.formatting import (
    HIGH_PARENT_LABEL,
    LOW_PARENT_LABEL,
    describe_adult_types,
    format_percent,
    format_points,
    get_change_verb,
)
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.boundary import define_policy
from spatial_ge.policies.groups import select_groups
from spatial_ge.policies.setting_types import AdultTypes, Increase, WhereSetting
from spatial_ge.policies.spec import Spec
from spatial_ge.policies.validation import build_category_mask, check_number, coerce_bounded_number
from spatial_ge.policies.where import WhereLike, resolve_where
from spatial_ge.solvers.tracing import get_array_namespace


def _select_markets(baseline: Equilibrium, where: WhereLike, field_label: str) -> Array:
    """Flag the markets, (M,), that contain a neighborhood in `where`."""
    return select_groups(baseline.economy.places, "market", resolve_where(baseline, where), field_label)


@define_policy
def productivity(
    economy: Economy, baseline: Equilibrium, increase: Array, *, where: WhereLike = None
) -> Economy:
    """Multiply productivity, Z, by 1 + `increase`.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        increase: The relative change, such as 0.02 for 2%.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            The default is all of them. The change applies to every market that contains one.

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.solve(sg.policies.productivity(economy, baseline, 0.02), baseline)
        >>> bool(sg.compare(baseline, reform)["output_pct"] > 2)
        True
    """
    increase = coerce_bounded_number("increase", increase, -1)
    market_mask = _select_markets(baseline, where, "Productivity")
    return economy.replace(productivity=economy.productivity * (1 + increase * market_mask))


class Productivity(Spec):
    """The specification of `productivity`."""

    function = productivity
    scaled_arguments = ("increase",)
    resolution = "market"

    kind: Literal["productivity"] = "productivity"
    increase: Increase
    where: WhereSetting | None = None

    def _describe_change(self, baseline: Equilibrium) -> str:
        verb, size = get_change_verb(self.increase), format_percent(self.increase)
        return f"{verb} productivity by {size} in {self._describe_places(baseline)}."


@define_policy
def skill_share(
    economy: Economy, baseline: Equilibrium, change: Array, *, where: WhereLike = None
) -> Economy:
    """Shift weight in the production function from low-education to high-education labor.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        change: The weight to shift, such as 0.01. The two weights sum to 1.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            The default is all of them. The change applies to every market that contains one.

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.policies.skill_share(economy, baseline, 0.01)
        >>> round(float((reform.skill_share - economy.skill_share)[1, 0]), 6)
        0.01
    """
    change = coerce_bounded_number("change", change, -1, 1)
    market_mask = _select_markets(baseline, where, "The weight of college labor")
    sign_by_education = np.array([[-1.0], [1.0]])
    return economy.replace(skill_share=economy.skill_share + change * sign_by_education * market_mask)


class SkillShare(Spec):
    """The specification of `skill_share`."""

    function = skill_share
    scaled_arguments = ("change",)
    resolution = "market"

    kind: Literal["skill_share"] = "skill_share"
    change: StrictFloat
    where: WhereSetting | None = None

    def _describe_change(self, baseline: Equilibrium) -> str:
        verb, size = get_change_verb(self.change), format_points(self.change)
        return f"{verb} the weight of college labor in production by {size} in {self._describe_places(baseline)}."


@define_policy
def amenity(
    economy: Economy,
    baseline: Equilibrium,
    change: Array,
    *,
    where: WhereLike = None,
    types: Sequence[str] = TYPES,
) -> Economy:
    """Add `change` to the amenities, A, of the selected neighborhoods.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        change: The addition in units of utility. 0.01 is equivalent to about 1% more income.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            The default is all of them.
        types: The adults affected, from "low_nonparent", "low_parent", "high_nonparent" and "high_parent".

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.solve(sg.policies.amenity(economy, baseline, 0.01), baseline)
        >>> round(float(sg.compare(baseline, reform)["welfare_pct"]))
        1
    """
    check_number("change", change)
    mask = build_category_mask(types, TYPES, "types") & resolve_where(baseline, where)
    return economy.replace(amenity=economy.amenity + change * mask)


class Amenity(Spec):
    """The specification of `amenity`."""

    function = amenity
    scaled_arguments = ("change",)

    kind: Literal["amenity"] = "amenity"
    change: StrictFloat
    where: WhereSetting | None = None
    types: AdultTypes | None = None

    def _describe_change(self, baseline: Equilibrium) -> str:
        return (
            f"{get_change_verb(self.change)} amenities for {describe_adult_types(self.types)} in "
            f"{self._describe_places(baseline)}, by the worth of about {format_percent(self.change)} of income."
        )


@define_policy
def education_productivity(
    economy: Economy,
    baseline: Equilibrium,
    change: Array,
    *,
    where: WhereLike = None,
    parents: Sequence[str] = EDUCATIONS,
) -> Economy:
    """Add `change` to the productivity of education, Q, at unchanged funding.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        change: The addition to Q. It adds `change` / σE to the log-odds of college.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            The default is all of them.
        parents: The education of the parents whose children are affected, from "low" and "high".

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.policies.education_productivity(economy, baseline, 0.1, parents=["low"])
        >>> bool(sg.compare(baseline, sg.solve(reform, baseline))["college_rate_low_pp"] > 0)
        True
    """
    check_number("change", change)
    mask = build_category_mask(parents, EDUCATIONS, "parents") & resolve_where(baseline, where)
    return economy.replace(education_productivity=economy.education_productivity + change * mask)


class EducationProductivity(Spec):
    """The specification of `education_productivity`."""

    function = education_productivity
    scaled_arguments = ("change",)

    kind: Literal["education_productivity"] = "education_productivity"
    change: StrictFloat
    where: WhereSetting | None = None
    parents: list[Literal["low", "high"]] | None = None

    def _describe_change(self, baseline: Equilibrium) -> str:
        children = "all children"
        if len(educations := set(self.parents or ())) == 1:
            children = f"children of {LOW_PARENT_LABEL if 'low' in educations else HIGH_PARENT_LABEL}"
        return (
            f"{get_change_verb(self.change)} the productivity of education by {abs(self.change):g} for "
            f"{children} in {self._describe_places(baseline)}."
        )


@define_policy
def moving_costs(
    economy: Economy,
    baseline: Equilibrium,
    increase: Array,
    *,
    where: WhereLike = None,
    types: Sequence[str] = TYPES,
) -> Economy:
    """Multiply the cost of moving into the selected markets by 1 + `increase`.

    If all types share one moving kernel, a change for only some of them expands it to four, and the solver compiles
    once more.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        increase: The relative change, such as -0.5 for half the cost. At -1, moving is free.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            The default is all of them. The change applies to every market that contains one.
        types: The adults affected, from "low_nonparent", "low_parent", "high_nonparent" and "high_parent".

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> float(sg.policies.moving_costs(economy, baseline, -1).moving_kernel.min())
        1.0
    """
    increase = coerce_bounded_number("increase", increase, -1)
    type_mask = build_category_mask(types, TYPES, "types")
    kernel_mask = type_mask[:1] if type_mask.all() else type_mask
    mask = kernel_mask & _select_markets(baseline, where, "The cost of moving in")
    kernel, exponent = economy.moving_kernel, 1 + increase * mask[:, None, :]
    xp = get_array_namespace(kernel, exponent)
    # An entry of 0 is an infinite cost. It stays 0, and the placeholder 1 keeps its derivative finite.
    is_reachable = kernel > 0
    new_kernel = xp.where(is_reachable, xp.where(is_reachable, kernel, 1.0) ** exponent, 0.0)
    return economy.replace(moving_kernel=new_kernel)


class MovingCosts(Spec):
    """The specification of `moving_costs`."""

    function = moving_costs
    scaled_arguments = ("increase",)
    resolution = "market"

    kind: Literal["moving_costs"] = "moving_costs"
    increase: Annotated[StrictFloat, Field(ge=-1)]
    where: WhereSetting | None = None
    types: AdultTypes | None = None

    def _describe_change(self, baseline: Equilibrium) -> str:
        return (
            f"{get_change_verb(self.increase)} by {format_percent(self.increase)} the cost to "
            f"{describe_adult_types(self.types)} of moving into {self._describe_places(baseline)}."
        )
