"""The moving subsidy: a share of the wage, paid to the adults who live in the targeted neighborhoods."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field, StrictFloat

from spatial_ge.array_types import Array
from spatial_ge.data.dataset import TYPES
from spatial_ge.formatting import describe_adult_types, format_percent
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.boundary import define_policy
from spatial_ge.policies.setting_types import AdultTypes
from spatial_ge.policies.spec import TargetedSpec
from spatial_ge.policies.validation import build_category_mask, check_number
from spatial_ge.policies.where import WhereLike, resolve_targets


@define_policy
def subsidy(
    economy: Economy,
    baseline: Equilibrium,
    rate: Array = 0.25,
    share: float | None = None,
    *,
    where: WhereLike = None,
    types: Sequence[str] = ("low_parent",),
) -> Economy:
    """Subsidize the wages of low-education parents in the targeted neighborhoods, from a lump-sum tax on all adults.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        rate: The subsidy as a share of the wage. A negative rate is a tax.
        share: The share of neighborhoods to target, from the highest college rate of low-education parents'
            children. The default is 0.2.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            It overrides `share`.
        types: The adults who are paid, from "low_nonparent", "low_parent", "high_nonparent" and "high_parent".

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> float(sg.policies.subsidy(economy, baseline, rate=0.1).subsidy.max())
        0.1
    """
    check_number("rate", rate)
    is_eligible = build_category_mask(types, TYPES, "types") & resolve_targets(baseline, share, where)
    return economy.replace(subsidy=economy.subsidy + rate * is_eligible)


class Subsidy(TargetedSpec):
    """The specification of `subsidy`."""

    function = subsidy
    scaled_arguments = ("rate",)

    kind: Literal["subsidy"] = "subsidy"
    rate: StrictFloat = 0.25
    types: AdultTypes = Field(default=["low_parent"], min_length=1)

    def _describe_change(self, baseline: Equilibrium) -> str:
        wages = f"the wages of {describe_adult_types(self.types)} in {self._describe_places(baseline)}"
        if self.rate < 0:
            return f"Taxes {format_percent(self.rate)} of {wages}. All adults share the revenue."
        return f"Adds {format_percent(self.rate)} to {wages}. All adults share the cost."
