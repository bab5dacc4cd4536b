"""Changes to the federal, state and local tax rates that finance schools."""

from typing import Literal

from pydantic import StrictFloat

from spatial_ge.array_types import Array
from spatial_ge.errors import emit_warning
from spatial_ge.formatting import format_points, get_change_verb
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.boundary import define_policy, is_constant
from spatial_ge.policies.funding_check import check_funding_at_baseline
from spatial_ge.policies.groups import extend_to_groups, select_groups
from spatial_ge.policies.setting_types import WhereSetting
from spatial_ge.policies.spec import Spec
from spatial_ge.policies.validation import check_number, coerce_bounded_number
from spatial_ge.policies.where import WhereLike, describe_where, resolve_where
from spatial_ge.solvers.tracing import skip_if_traced


@define_policy
def taxes(
    economy: Economy,
    baseline: Equilibrium,
    *,
    federal: Array = 0.0,
    state: Array = 0.0,
    rent: Array = 0.0,
    where: WhereLike = None,
) -> Economy:
    """Add to tax rates. Each government allocates the revenue to schools by its existing weights.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        federal: The addition to the federal wage tax, which is the same everywhere. 0.01 is one percentage point.
        state: The addition to the wage tax of each state that contains a neighborhood in `where`.
        rent: The addition to the tax on rents of each neighborhood in `where`.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            The default is all of them.

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> round(float(sg.policies.taxes(economy, baseline, federal=0.01).federal_tax - economy.federal_tax), 6)
        0.01
    """
    federal = coerce_bounded_number("federal", federal, -1, 1)
    state = coerce_bounded_number("state", state, -1, 1)
    check_number("rent", rent)
    mask = resolve_where(baseline, where)
    fields = {}
    if not is_constant(federal, 0):
        _warn_if_not_nationwide(mask)
        fields["federal_tax"] = economy.federal_tax + federal
    if not is_constant(state, 0):
        state_mask = select_groups(baseline.economy.places, "state", mask, "The state wage tax")
        fields["state_tax"] = economy.state_tax + state * state_mask
    if not is_constant(rent, 0):
        fields["rent_tax"] = economy.rent_tax + rent * mask
    reform = economy.replace(**fields)
    check_funding_at_baseline(reform, baseline)
    return reform


@skip_if_traced
def _warn_if_not_nationwide(mask: Array) -> None:
    if not mask.all():
        emit_warning(
            "The federal wage tax is the same everywhere, so where does not apply to it: it changes nationwide."
        )


class Taxes(Spec):
    """The specification of `taxes`."""

    function = taxes
    scaled_arguments = ("federal", "state", "rent")

    kind: Literal["taxes"] = "taxes"
    federal: StrictFloat = 0.0
    state: StrictFloat = 0.0
    rent: StrictFloat = 0.0
    where: WhereSetting | None = None

    def compute_targets(self, baseline: Equilibrium) -> Array | None:
        """Compute the mask of `where`, extended to whole states if `state` is set. `federal` has no targets."""
        if self.where is None or not (self.state or self.rent):
            return None
        mask = resolve_where(baseline, self.where)
        return extend_to_groups(baseline.economy.places, "state", mask) if self.state else mask

    def _describe_change(self, baseline: Equilibrium) -> str:
        changes = [
            (self.federal, "the federal wage tax", "" if self.where is None else ", nationwide"),
            (self.state, "the state wage tax", f" in {describe_where(baseline, self.where, 'state')}"),
            (self.rent, "the tax on rents", f" in {self._describe_places(baseline)}"),
        ]
        sentences = [
            f"{get_change_verb(change)} {tax} by {format_points(change)}{location}."
            for change, tax, location in changes
            if change
        ]
        return (
            " ".join([*sentences, "School funding follows the revenue."]) if sentences else "Changes no tax."
        )
