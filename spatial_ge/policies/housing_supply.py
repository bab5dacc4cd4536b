"""A change in the supply of housing in the targeted neighborhoods, with an optional building cost."""

from typing import Literal

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.formatting import format_percent, get_change_verb
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.boundary import define_policy, is_constant
from spatial_ge.policies.place_values import (
    PlaceValues,
    align_place_values,
    check_place_values,
    describe_source,
    is_scalar,
    resolve_place_values,
)
from spatial_ge.policies.setting_types import IncreaseByPlace, NonNegativeByPlace
from spatial_ge.policies.spec import TargetedSpec
from spatial_ge.policies.validation import coerce_bounded_number
from spatial_ge.policies.where import WhereLike, resolve_targets
from spatial_ge.solvers.tracing import get_array_namespace


@define_policy
def housing(
    economy: Economy,
    baseline: Equilibrium,
    increase: PlaceValues = 0.25,
    share: float | None = None,
    *,
    where: WhereLike = None,
    unit_cost: PlaceValues = 0.0,
) -> Economy:
    """Multiply the housing supply of the targeted neighborhoods by 1 + `increase`.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        increase: One number, or one for each neighborhood in any form that `grant` accepts. Numbers by neighborhood
            apply everywhere, unless `share` or `where` is given.
        share: The share of neighborhoods to target, from the highest college rate of low-education parents'
            children. The default is 0.2.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            It overrides `share`.
        unit_cost: The yearly cost of each added unit, as a share of the mean rent in the data: one number, or one for
            each neighborhood whose supply changes. The housing fund pays it. At 0, the gain in welfare is gross of
            any cost.

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.policies.housing(economy, baseline, increase=0.1, unit_cost=0.7)
        >>> round(float((reform.housing / economy.housing).max()), 6)
        1.1
    """
    mask = True if _is_nationwide(increase, share, where) else resolve_targets(baseline, share, where)
    increase = resolve_place_values(baseline, increase, "increase", minimum=-1, mask=mask)
    unit_cost = _resolve_unit_cost(baseline, unit_cost, increase != 0)
    fields = {"housing": economy.housing * (1 + increase)}
    if not is_constant(unit_cost, 0):
        added_housing = economy.housing * increase
        added_cost = unit_cost * added_housing * baseline.rent**economy.housing_elasticity
        fields["building_cost"] = economy.building_cost + added_cost
        fields["priced_housing"] = economy.priced_housing + added_housing * (unit_cost > 0)
    return economy.replace(**fields)


def _is_nationwide(increase: PlaceValues, share: float | None, where: WhereLike) -> bool:
    """Return whether `increase` varies by neighborhood and neither `share` nor `where` restricts it."""
    return not is_scalar(increase) and share is None and where is None


def _resolve_unit_cost(baseline: Equilibrium, unit_cost: PlaceValues, is_changed: Array) -> Array:
    """Convert `unit_cost` to shape (N,). It must be finite and non-negative in the mask `is_changed`.

    A finite cost is kept outside that mask, since it enters the derivative with respect to an increase of 0. If the
    mask is traced, a missing cost within it cannot be reported and stays NaN, so that the solve does not converge.
    """
    if is_scalar(unit_cost):
        unit_cost = coerce_bounded_number("unit_cost", unit_cost, 0)
    costs = align_place_values(baseline, unit_cost, "unit_cost", fill_value=np.nan).values
    check_place_values(costs, is_changed, "unit_cost", baseline.economy.places, 0)
    if is_constant(costs, 0):
        return costs
    xp = get_array_namespace(costs, is_changed)
    return xp.where(is_changed | xp.isfinite(costs), costs, 0.0)


class Housing(TargetedSpec):
    """The specification of `housing`."""

    function = housing
    scaled_arguments = ("increase",)

    kind: Literal["housing"] = "housing"
    increase: IncreaseByPlace = 0.25
    unit_cost: NonNegativeByPlace = 0.0

    def get_where(self) -> WhereLike:
        return None if _is_nationwide(self.increase, self.share, self.where) else super().get_where()

    def _describe_change(self, baseline: Equilibrium) -> str:
        places = self._describe_places(baseline)
        if isinstance(self.increase, float):
            verb, size = get_change_verb(self.increase), format_percent(self.increase)
            text = f"{verb} the supply of housing by {size} in {places}."
        else:
            location = "" if self.get_where() is None else f", in {places}"
            text = f"Changes the supply of housing by the shares {describe_source(self.increase)}{location}."
        return text if self.unit_cost == 0 else f"{text} {self._describe_cost()}"

    def _describe_cost(self) -> str:
        if isinstance(self.unit_cost, float):
            cost = format_percent(self.unit_cost)
        else:
            cost = f"the share {describe_source(self.unit_cost)}"
        is_removal = isinstance(self.increase, float) and self.increase < 0
        effect = "removed saves" if is_removal else "added costs"
        return f"Each unit {effect} the housing fund {cost} of the mean rent a year."
