"""Grants to schools in addition to all other funding: an amount per pupil, a total budget, or a funding floor."""

from typing import Literal, Self

import numpy as np
from pydantic import StrictFloat, model_validator

from spatial_ge.arguments import require_choice
from spatial_ge.array_types import Array
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_list, format_money, format_percent
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.feasibility import check_wage_taxes
from spatial_ge.model.fields import PAYERS
from spatial_ge.model.places import describe_flagged_places
from spatial_ge.policies.baseline_variables import sum_by_state
from spatial_ge.policies.boundary import define_policy, is_constant
from spatial_ge.policies.funding_check import check_funding_at_baseline
from spatial_ge.policies.place_values import PlaceValues, describe_source, is_scalar, resolve_place_values
from spatial_ge.policies.setting_types import FloatByPlace, NonNegativeByPlace, WhereSetting
from spatial_ge.policies.spec import Spec
from spatial_ge.policies.tax_relief import compute_tax_relief_fields
from spatial_ge.policies.validation import check_number, coerce_bounded_number
from spatial_ge.policies.where import Share, WhereLike, resolve_where
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced


@define_policy
def grant(
    economy: Economy,
    baseline: Equilibrium,
    amount: PlaceValues | None = None,
    *,
    budget: Array | None = None,
    weights: PlaceValues | None = None,
    floor: PlaceValues | None = None,
    where: WhereLike = None,
    paid_by: str = "nation",
    pass_through: Array = 1.0,
) -> Economy:
    """Add funding per pupil in the selected neighborhoods, financed by a wage tax.

    Exactly one of `amount`, `budget` and `floor` is required. Money is in the dataset's units, per year. Numbers by
    neighborhood may be an array in the order of the dataset, a Series, a mapping by id, a file, the name of a column
    of the dataset, or a formula such as `{"formula": "4000 * child_poverty"}`. A neighborhood that is not listed
    gets 0.

    A formula has at most 2,000 characters and 150 levels of nesting, and its numbers have no thousands separators. In a
    comparison or a subtraction, numbers that agree to 13 digits are equal, so `pupils >= 500` holds where the data have
    exactly 500. Under the default baseline, `pupils` equals the dataset's students in every place.

    A `floor` counts any other grant, and requires `pass_through` to be 1. The tax relief of a lower `pass_through` is
    computed at the baseline's pupils and rents. If aid is cut, the property tax rises in the same way.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        amount: The money per pupil: one number, or one for each neighborhood. A negative amount is a cut, which lowers
            the tax.
        budget: The total cost at the baseline's pupils.
        weights: With `budget`, the money per pupil is proportional to these numbers, one for each neighborhood.
        floor: The minimum funding per pupil in the new equilibrium: one number, or one for each neighborhood.
        where: The neighborhoods: a mapping of the keywords of `select`, ids or names, a mask, a file or a column.
            The default is all of them.
        paid_by: "nation" adds the cost to the federal wage tax, and "state" to that of each neighborhood's state.
        pass_through: The share of the grant that adds to school funding. The rest lowers the neighborhood's property
            tax, but not below 0. At 0, the grant replaces the property tax by a wage tax.

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> least_funded = sg.policies.select(baseline, bottom="funding")
        >>> reform = sg.solve(sg.policies.grant(economy, baseline, 1000, where=least_funded), baseline)
        >>> bool(sg.compare(baseline, reform)["college_rate_low_pp"] > 0)
        True
    """
    pass_through = coerce_bounded_number("pass_through", pass_through, 0, 1)
    _check_argument_combination(amount, budget, floor, weights, pass_through)
    require_choice("paid_by", paid_by, PAYERS)
    is_payer = (np.array(PAYERS) == paid_by)[:, None]
    mask = resolve_where(baseline, where)
    if floor is not None:
        floors = resolve_place_values(baseline, floor, "floor", minimum=0, mask=mask)
        return _apply_floor(economy, baseline, is_payer * (floors / economy.money_unit))
    if budget is not None:
        amount = _allocate_budget(economy, baseline, budget, 1.0 if weights is None else weights, mask)
    grants = is_payer * resolve_place_values(baseline, amount, "amount", mask=mask) / economy.money_unit
    fields = {"pupil_grant": economy.pupil_grant + grants}
    if not is_constant(pass_through, 1):
        fields |= compute_tax_relief_fields(economy, baseline, (1 - pass_through) * grants.sum(0))
    reform = economy.replace(**fields)
    check_funding_at_baseline(reform, baseline)
    return reform


def _check_argument_combination(
    amount: PlaceValues | None,
    budget: Array | None,
    floor: PlaceValues | None,
    weights: PlaceValues | None,
    pass_through: Array,
) -> None:
    """Raise `InputError` unless the arguments that are set define exactly one form of grant."""
    sizes = {"amount": amount, "budget": budget, "floor": floor}
    names = [name for name, value in sizes.items() if value is not None]
    if len(names) != 1:
        raise InputError(
            f"grant requires exactly one of amount, budget and floor; got {format_list(names) or 'none'}."
        )
    if floor is not None and not is_constant(pass_through, 1):
        raise InputError(
            f"pass_through must be 1 with floor, since a tax cut would only raise the top-up; got {pass_through!r}."
        )
    if weights is not None and budget is None:
        raise InputError(f"weights applies only to a grant with budget; got {names[0]}.")


def _allocate_budget(
    economy: Economy, baseline: Equilibrium, budget: Array, weights: PlaceValues, mask: Array
) -> Array:
    """Compute amounts per pupil, (N,), that are proportional to `weights` within `mask` and cost `budget` in total."""
    check_number("budget", budget)
    weight_array = resolve_place_values(baseline, weights, "weights", minimum=0, mask=mask)
    weighted_pupils = (weight_array * baseline.pupils).sum() * economy.pupil_unit
    _check_weighted_pupils(weighted_pupils)
    return weight_array * budget / weighted_pupils


@skip_if_traced
def _check_weighted_pupils(weighted_pupils: Array) -> None:
    if weighted_pupils == 0:
        raise InputError("budget requires weights > 0 in at least 1 neighborhood of where; got none.")


def _apply_floor(economy: Economy, baseline: Equilibrium, floors: Array) -> Economy:
    """Raise the funding floors of `economy` to at least `floors`, (2, N) by payer, in the model's units."""
    _check_floor_affordable(baseline, floors)
    _warn_of_overridden_floor(economy, baseline, floors)
    xp = get_array_namespace(economy.funding_floor, floors)
    return economy.replace(funding_floor=xp.maximum(economy.funding_floor, floors))


@skip_if_traced
def _check_floor_affordable(baseline: Equilibrium, floors: Array) -> None:
    """Raise `InputError` if `floors`, (2, N), require a wage tax of 100% at the baseline's population and wages."""
    federal_cost, state_cost = np.maximum(floors - baseline.funding, 0.0) * baseline.pupils.sum(0)
    state_wages = sum_by_state(baseline, baseline.wage_bill)
    check_wage_taxes(
        federal_cost.sum() / state_wages.sum(),
        sum_by_state(baseline, state_cost) / state_wages,
        baseline.economy.places,
    )


@skip_if_traced
def _warn_of_overridden_floor(economy: Economy, baseline: Equilibrium, floors: Array) -> None:
    """Warn where an earlier policy set a floor that is at most the same payer's entry in `floors`."""
    earlier_floors = economy.funding_floor
    if (
        is_overridden := (earlier_floors > baseline.economy.funding_floor) & (earlier_floors <= floors)
    ).any():
        location = describe_flagged_places(economy.places, "neighborhood", is_overridden)
        emit_warning(f"This floor cancels an earlier one that is no higher, {location}.")


class Grant(Spec):
    """The specification of `grant`."""

    function = grant
    scaled_arguments = ("amount", "budget", "floor")

    kind: Literal["grant"] = "grant"
    amount: FloatByPlace | None = None
    budget: StrictFloat | None = None
    weights: NonNegativeByPlace | None = None
    floor: NonNegativeByPlace | None = None
    where: WhereSetting | None = None
    paid_by: Literal["nation", "state"] = "nation"
    pass_through: Share = 1.0

    @model_validator(mode="after")
    def _validate_argument_combination(self) -> Self:
        _check_argument_combination(self.amount, self.budget, self.floor, self.weights, self.pass_through)
        return self

    def replace_pass_through(self, share: float) -> Spec:
        return self if self.floor is not None else self.model_copy(update={"pass_through": share})

    def _describe_change(self, baseline: Equilibrium) -> str:
        text = self._describe_payment(baseline)
        if self.pass_through == 1:
            return text
        noun = baseline.economy.places.provenance.word("neighborhood")
        offset = "All" if self.pass_through == 0 else format_percent(1 - self.pass_through)
        return (
            f"{text} {offset} of it is offset by each {noun}'s own property tax, which cannot fall below 0."
        )

    def _describe_payment(self, baseline: Equilibrium) -> str:
        """Describe the size, the recipients and the financing of the grant in one sentence."""
        provenance, places = baseline.economy.places.provenance, self._describe_places(baseline)
        state_tax = f"each {provenance.word('state')}'s own wage tax"
        tax = "the federal wage tax" if self.paid_by == "nation" else state_tax
        size = next(value for value in (self.amount, self.budget, self.floor) if value is not None)
        if not is_scalar(size):
            action = (
                "Tops funding per pupil up to the floors"
                if self.amount is None
                else "Adds the amounts per pupil"
            )
            location = "" if self.where is None else f", in {places}"
            return f"{action} {describe_source(size)}{location}, paid for by {tax}."
        money = format_money(abs(size), provenance.currency)
        if self.floor is not None:
            return f"Tops funding up to {money} a pupil in {places}, paid for by {tax}."
        basis = self._describe_basis()
        if size < 0:
            return f"Cuts school funding by {money} {basis} in {places}, and lowers {tax} by what that saves."
        return f"Adds {money} {basis} in {places}, paid for by {tax}."

    def _describe_basis(self) -> str:
        """Describe what a scalar `amount` or `budget` is paid for, in a phrase that follows the sum of money."""
        if self.budget is None:
            return "a pupil"
        if self.weights is None or isinstance(self.weights, float):
            allocation = "equally per pupil"
        else:
            allocation = f"per pupil in proportion to the weights {describe_source(self.weights)}"
        return f"a year at the baseline's pupils, {allocation},"
