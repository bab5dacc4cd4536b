"""The outlay of a policy, and the changes to an economy that no budget finances."""

import functools

import numpy as np

from spatial_ge.analysis.area import Area
from spatial_ge.array_types import Array
from spatial_ge.model.core.population import repeat_by_type
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.fields import CALIBRATION_ONLY_PARAMETERS, Role, list_fields
from spatial_ge.policies.overrides import flag_changed_neighborhoods
from spatial_ge.solvers.tracing import get_array_namespace


def compute_outlay_by_place(baseline: Equilibrium, reform: Equilibrium) -> Array:
    """Compute the policy's own spending, (N,), in model units, by the neighborhood in which it is spent.

    It is the sum of grants, wage subsidies, building costs and the revenue of any added tax rate.
    """
    xp = get_array_namespace(baseline, reform)
    before, after = baseline.economy_in_effect, reform.economy_in_effect
    pupils, population = xp.asarray(reform.pupils).sum(0), xp.asarray(reform.population)

    def compute_increase(field: str) -> Array:
        return xp.asarray(getattr(after, field)) - xp.asarray(getattr(before, field))

    def compute_added_rate(tax: str) -> Array:
        return compute_increase(tax) + compute_increase(f"replaced_{tax}")

    def sum_within_state(values: Array) -> Array:
        return Area.from_level("state", after).compute_sum(values)[after.state]

    wage_bill = reform.wage_bill
    earnings_by_type = repeat_by_type(xp.asarray(reform.wage))[:, after.market] * population
    federal_claims, state_claims = after.federal_weight * pupils, after.state_weight * pupils
    federal_base = ((1 - xp.asarray(reform.state_tax))[after.state] * wage_bill).sum()
    state_revenue = compute_added_rate("state_tax")[after.state] * sum_within_state(wage_bill)
    net_rents = reform.rent ** (1 + after.housing_elasticity) * after.housing / (1 + after.rent_tax)
    return (
        (reform.grant_funding - baseline.grant_funding) * pupils
        + (compute_increase("subsidy") * earnings_by_type).sum(0)
        + compute_increase("building_cost")
        + compute_added_rate("federal_tax") * federal_base * federal_claims / federal_claims.sum()
        + state_revenue * state_claims / sum_within_state(state_claims)
        + compute_added_rate("rent_tax") * net_rents
    )


def flag_unfinanced_changes(before: Economy, after: Economy) -> dict[str, Array]:
    """Flag, by field and under the key "parameters", the changes that no budget finances. Arrays may be traced.

    Added housing is financed where all of it has a building cost.
    """
    xp = get_array_namespace(before, after)

    def flag_changes(old: Array, new: Array) -> Array:
        if old is new or (xp is np and np.array_equal(old, new)):
            return False
        return ~xp.isclose(old, new, rtol=1e-13, atol=0)

    flags = {
        name: flag_changes(getattr(before, name), getattr(after, name)) for name in list_fields(Role.UNPAID)
    }
    added, priced = after.housing - before.housing, after.priced_housing - before.priced_housing
    is_close = functools.partial(xp.isclose, rtol=1e-9, atol=1e-13 * before.housing)
    # Where priced_housing is unchanged, building_cost was set directly and covers all of the added housing.
    is_fully_priced = (priced == 0) | is_close(priced, added)
    is_financed = is_fully_priced & flag_changes(before.building_cost, after.building_cost)
    flags["housing"] = (flags["housing"] | ~is_close(priced, 0)) & ~is_financed

    old, new = vars(before.parameters), vars(after.parameters)
    names = [name for name in old if name not in CALIBRATION_ONLY_PARAMETERS]
    parameter_flags = [xp.any(flag_changes(old[name], new[name])) for name in names]
    return flags | {"parameters": xp.any(xp.asarray(parameter_flags))}


def flag_unfinanced_places(before: Economy, after: Economy) -> np.ndarray:
    """Flag the neighborhoods, (N,), that are affected by a change that no budget finances."""
    changes = {name: flags for name, flags in flag_unfinanced_changes(before, after).items() if np.any(flags)}
    has_changed_parameters = bool(changes.pop("parameters", False))
    return flag_changed_neighborhoods(changes, before.places) | has_changed_parameters


def is_cost_known(before: Economy, after: Economy) -> bool:
    """Return whether a budget finances every difference between the economies `before` and `after`."""
    return not flag_unfinanced_places(before, after).any()
