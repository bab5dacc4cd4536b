"""The policies that replace the rules for raising and allocating school funding: `equalization` and `funding`."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_count, format_list, format_percent
from spatial_ge.model.core.government import allocate_federal_funding
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium, average_over_children
from spatial_ge.model.fields import Role, find_changed_fields, flag_affected_neighborhoods
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.policies.boundary import define_policy, is_constant
from spatial_ge.policies.place_names import format_place_names
from spatial_ge.policies.place_values import PlaceValues, align_place_values, describe_source
from spatial_ge.policies.selection import PlaceLabels, select
from spatial_ge.policies.setting_types import PositiveByPlace
from spatial_ge.policies.spec import Spec
from spatial_ge.policies.validation import coerce_bounded_number
from spatial_ge.policies.where import LabelList, Share, Where
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced

_TAX_FIELDS = ("federal_tax", "state_tax", "rent_tax")
_GRANT_FIELDS = ("pupil_grant", "funding_floor", "unused_tax_relief")


@define_policy
def equalization(
    economy: Economy, baseline: Equilibrium, strength: Array = 1.0, states: PlaceLabels | None = None
) -> Economy:
    """Give every student the baseline's mean funding, financed by the federal wage tax alone.

    The policy overrides earlier changes to school taxes, weights and grants, and warns if there are any.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        strength: The weight, from 0 to 1, of equal funding against the existing rules.
        states: The ids, names or abbreviations of states. If it is given, each of these states gives its students its
            own mean funding, financed by its wage tax, and the other states keep their rules.

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.solve(sg.policies.equalization(economy, baseline), baseline)
        >>> round(float(reform.funding.max() / reform.funding.min()), 6)
        1.0
    """
    strength = coerce_bounded_number("strength", strength, 0, 1)
    if states is None:
        return _replace_national_rules(economy, baseline, np.ones(len(economy.market)), strength)
    return _equalize_within_states(economy, baseline, strength * select(baseline, states=states))


@define_policy
def funding(economy: Economy, baseline: Equilibrium, weights: PlaceValues, strength: Array = 1.0) -> Economy:
    """Make funding per student proportional to `weights`, at the baseline's mean, financed by the federal wage tax.

    Like `equalization`, it replaces the rules of the whole nation. To add money in a few neighborhoods, use `grant`.

    Args:
        economy: The economy to change.
        baseline: The steady state without the policy.
        weights: A positive number for each neighborhood, in any form that `grant` accepts. A neighborhood that is not
            listed gets 1.
        strength: The weight, from 0 to 1, of the new rule against the existing rules.

    Returns:
        The economy with the policy.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.solve(sg.policies.funding(economy, baseline, [2] * 10 + [1] * 30), baseline)
        >>> round(float(reform.funding[0] / reform.funding[-1]), 6)
        2.0
    """
    strength = coerce_bounded_number("strength", strength, 0, 1)
    weight_array, listed_count = align_place_values(baseline, weights, "weights", fill_value=1.0)
    _check_weights(weight_array, economy.places)
    if listed_count < len(weight_array) / 2:
        total = format_count(len(weight_array), economy.places.provenance.word("neighborhood"))
        emit_warning(
            f"weights lists {listed_count:,} of {total}. The others get 1, so this equalizes funding across the "
            "whole nation. To add money in a few places, use a grant."
        )
    return _replace_national_rules(economy, baseline, weight_array, strength)


def _replace_national_rules(
    economy: Economy, baseline: Equilibrium, weights: Array, strength: Array
) -> Economy:
    """Replace the share `strength` of all school funding by a federal grant in proportion to `weights`, (N,)."""
    _warn_of_overridden_fields(economy, baseline, strength)
    pupils = baseline.pupils.sum(0)
    federal_grant = _interpolate_values(
        economy.federal_grant, average_over_children(baseline.funding, pupils), strength
    )
    # The part of an earlier federal grant that remains keeps its own weights.
    divisor = get_array_namespace(federal_grant).where(federal_grant > 0, federal_grant, 1.0)
    earlier_share = (1 - strength) * economy.federal_grant / divisor
    new_weights, earlier_weights = (
        values / average_over_children(values, pupils) for values in (weights, economy.grant_weight)
    )
    return economy.replace(
        **_remove_taxes_and_grants(economy, baseline, dict.fromkeys(_TAX_FIELDS, strength)),
        **_scale_fields(economy, ["state_grant"], 1 - strength),
        federal_grant=federal_grant,
        grant_weight=_interpolate_values(new_weights, earlier_weights, earlier_share),
    )


def _equalize_within_states(economy: Economy, baseline: Equilibrium, strength: Array) -> Economy:
    """Replace the share `strength`, (N,), of state and local funding by a uniform grant from each state.

    `strength` is constant within a state.
    """
    _warn_of_overridden_fields(economy, baseline, strength, preserved_fields=("federal_tax", "federal_grant"))
    xp = get_array_namespace(economy, baseline, strength)
    is_in_state = economy.state == np.arange(len(economy.state_tax))[:, None]
    pupils_by_state = is_in_state * baseline.pupils.sum(0)
    state_strength = xp.max(is_in_state * strength, axis=1)

    def equalize_weights(weights: Array) -> Array:
        state_means = average_over_children(weights, pupils_by_state)
        return _interpolate_values(weights, state_means[economy.state], strength)

    # Federal grants to single neighborhoods are removed too, so the state grant includes them.
    federal_funding = sum(_allocate_federal_funding_at_baseline(baseline.economy, baseline))
    state_grant = average_over_children(baseline.funding - federal_funding, pupils_by_state)
    state_grant = state_grant - _compute_federal_offset(economy, baseline, pupils_by_state)
    _warn_of_negative_state_grant(state_grant, state_strength, economy.places)
    return economy.replace(
        **_remove_taxes_and_grants(economy, baseline, {"state_tax": state_strength, "rent_tax": strength}),
        state_grant=_interpolate_values(economy.state_grant, xp.maximum(state_grant, 0.0), state_strength),
        federal_weight=equalize_weights(economy.federal_weight),
        grant_weight=equalize_weights(economy.grant_weight),
    )


def _interpolate_values(old: Array, new: Array, weight: Array) -> Array:
    return (1 - weight) * old + weight * new


def _scale_fields(economy: Economy, names: Sequence[str], factor: Array) -> dict[str, Array]:
    """Multiply the fields `names` by `factor`, and omit those that are 0 everywhere."""
    fields = {name: getattr(economy, name) for name in names}
    return {name: factor * value for name, value in fields.items() if not is_constant(value, 0)}


def _remove_taxes_and_grants(
    economy: Economy, baseline: Equilibrium, removed_shares: Mapping[str, Array]
) -> dict[str, Array]:
    """Compute the fields after `removed_shares` of each tax are removed. Grants shrink like the tax on rents."""
    fields = _scale_fields(economy, _GRANT_FIELDS, 1 - removed_shares["rent_tax"])
    for tax, share in removed_shares.items():
        replaced_tax = f"replaced_{tax}"
        full_rate = getattr(baseline.economy, replaced_tax) + getattr(baseline.economy, tax)
        fields[tax] = (1 - share) * getattr(economy, tax)
        fields[replaced_tax] = _interpolate_values(getattr(economy, replaced_tax), full_rate, share)
    return fields


def _allocate_federal_funding_at_baseline(economy: Economy, baseline: Equilibrium) -> tuple[Array, Array]:
    """Compute funding per pupil from the federal tax and the federal grant of `economy`, each (N,), at `baseline`."""
    tax_base = (1 - baseline.state_tax)[economy.state] @ baseline.wage_bill
    return allocate_federal_funding(economy, tax_base, baseline.pupils.sum(0))


def _compute_federal_offset(economy: Economy, baseline: Equilibrium, pupils_by_state: Array) -> Array:
    """Compute the funding per pupil, (S,), that an earlier federal grant already provides in place of each state's."""
    (revenue, grant), (baseline_revenue, baseline_grant) = (
        [
            average_over_children(component, pupils_by_state)
            for component in _allocate_federal_funding_at_baseline(rules, baseline)
        ]
        for rules in (economy, baseline.economy)
    )
    has_earlier_grant = economy.federal_grant != baseline.economy.federal_grant
    return has_earlier_grant * (revenue + grant - baseline_revenue - baseline_grant)


@skip_if_traced
def _check_weights(weights: Array, places: Places) -> None:
    if (is_invalid := ~(np.isfinite(weights) & (weights > 0))).any():
        location = describe_flagged_places(places, "neighborhood", is_invalid)
        raise InputError(f"weights must be finite and > 0; got {weights[is_invalid][0]:g} {location}.")


@skip_if_traced
def _warn_of_negative_state_grant(state_grant: Array, state_strength: Array, places: Places) -> None:
    if (is_negative := (state_grant < 0) & (state_strength > 0)).any():
        emit_warning(
            "An earlier federal grant already gives more than the baseline's mean funding "
            f"{describe_flagged_places(places, 'state', is_negative)}. "
            "Students there keep it, and the state adds nothing."
        )


@skip_if_traced
def _warn_of_overridden_fields(
    economy: Economy, baseline: Equilibrium, strength: Array, preserved_fields: Sequence[str] = ()
) -> None:
    """Warn if `economy` has changed a school funding field, other than `preserved_fields`, where `strength` > 0."""
    changes = find_changed_fields(baseline.economy, economy, Role.SCHOOL_MONEY)
    is_covered = np.asarray(strength) > 0
    overridden_fields = [
        name.replace("_", " ")
        for name, is_changed in changes.items()
        if name not in preserved_fields
        and (flag_affected_neighborhoods(name, is_changed, economy.places) & is_covered).any()
    ]
    if overridden_fields:
        extent = "wholly" if np.min(strength) == 1 else "in part"
        emit_warning(
            f"This funding rule cancels, {extent}, the earlier change to the {format_list(overridden_fields)}. "
            "To keep a tax or a grant on top of it, put that after it."
        )


class Equalization(Spec):
    """The specification of `equalization`."""

    function = equalization
    scaled_arguments = ("strength",)

    kind: Literal["equalization"] = "equalization"
    strength: Share = 1.0
    states: LabelList | None = None

    def get_where(self) -> Where | None:
        return None if self.states is None else Where(states=self.states)

    def _describe_change(self, baseline: Equilibrium) -> str:
        if self.states is None:
            return _describe_rule("the same school funding, paid for by a federal wage tax", self.strength)
        places = baseline.economy.places
        rule = f"the {places.provenance.word('state')}'s mean school funding, paid for by its wage tax"
        return _describe_rule(rule, self.strength, f" in {format_place_names(places, 'state', self.states)}")


class Funding(Spec):
    """The specification of `funding`."""

    function = funding
    scaled_arguments = ("strength",)

    kind: Literal["funding"] = "funding"
    weights: PositiveByPlace
    strength: Share = 1.0

    def _describe_change(self, baseline: Equilibrium) -> str:
        rule = (
            f"school funding in proportion to the weights {describe_source(self.weights)}, for the same mean"
        )
        return _describe_rule(f"{rule}, paid for by a federal wage tax", self.strength)


def _describe_rule(rule: str, strength: float, location: str = "") -> str:
    """Describe a policy that gives every student in `location` the funding `rule`, at this `strength`."""
    if strength == 1:
        return f"Gives every student{location} {rule}."
    return f"Goes {format_percent(strength)} of the way to giving every student{location} {rule}."
