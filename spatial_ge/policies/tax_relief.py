"""The cut in the property tax that is financed by the part of a grant that does not reach schools."""

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.policies.baseline_variables import compute_net_rents
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced

_RATE_TOLERANCE = 1e-14  # a tax rate this close to 0 is a rounding error


def compute_tax_relief_fields(economy: Economy, baseline: Equilibrium, relief: Array) -> dict[str, Array]:
    """Compute the fields after the property tax is cut to raise `relief`, (N,), less per pupil, but not below 0.

    Relief is valued at the baseline's pupils and housing spending. It applies to what remains of the baseline's rate,
    and not to a rate that `taxes` added, so the two policies commute. Relief in excess of the tax is carried in
    `unused_tax_relief`, so the result depends only on the sum over grants.
    """
    housing_spending = compute_net_rents(baseline) * (1 + baseline.economy_in_effect.rent_tax)
    spending_per_pupil = housing_spending / baseline.pupils.sum(0)
    xp = get_array_namespace(economy, baseline, spending_per_pupil, relief)
    replaced_rate = economy.replaced_rent_tax - baseline.economy.replaced_rent_tax
    remaining_rate = baseline.economy.rent_tax - replaced_rate
    requested_cut = (relief + economy.unused_tax_relief) / spending_per_pupil * (1 + remaining_rate)
    cut = xp.minimum(requested_cut, remaining_rate)
    _check_tax_increase(cut, economy.places)
    rate_change = (remaining_rate - cut) / (1 + cut) - remaining_rate
    rent_tax = economy.rent_tax + rate_change
    rent_tax = xp.where((rate_change != 0) & (abs(rent_tax) < _RATE_TOLERANCE), 0.0, rent_tax)
    _check_rent_tax(rent_tax, economy.places)
    return {
        "rent_tax": rent_tax,
        "replaced_rent_tax": economy.replaced_rent_tax - rate_change,  # keeps the outlay at the whole grant
        "unused_tax_relief": (requested_cut - cut) * spending_per_pupil / (1 + remaining_rate),
    }


@skip_if_traced
def _check_tax_increase(cut: Array, places: Places) -> None:
    """Raise `InputError` where a negative grant would require an infinite property tax, at a `cut` of −1 or less."""
    if (is_invalid := np.asarray(cut) <= -1).any():
        raise InputError(
            "With pass_through < 1, the property tax that offsets the negative grant would take all spending on "
            f"housing {describe_flagged_places(places, 'neighborhood', is_invalid)}."
        )


@skip_if_traced
def _check_rent_tax(rent_tax: Array, places: Places) -> None:
    if (is_negative := np.asarray(rent_tax) < 0).any():
        raise InputError(
            f"rent_tax must be at least 0; got {rent_tax[is_negative][0]:.4g} "
            f"{describe_flagged_places(places, 'neighborhood', is_negative)}. The tax relief from pass_through < 1 "
            "and an earlier tax cut together exceed the property tax."
        )
