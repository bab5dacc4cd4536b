"""The effect of new funding rules on college entrants before migration and prices respond."""

import dataclasses

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.model.core.education import compute_exposed_college_rate
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import describe_flagged_places
from spatial_ge.model.units import Units
from spatial_ge.policies.funding_check import compute_funding_at_baseline

YEARS = range(1, 14)
_FUNDING_RTOL = 1e-12  # A smaller relative change in funding is rounding error, as after a tax swap.


def compute_first_year_entrants(
    baseline: Equilibrium, economy: Economy, mask: np.ndarray
) -> dict[int, float]:
    """Compute, for each of `YEARS`, the additional entrants in `mask` that the funding rules of `economy` cause.

    `economy` is the policy's economy in generation 1. The cohort that finishes in year y receives the share
    y / `school_years` of the full effect on its log-odds of college.
    """
    before = baseline.economy_in_effect
    after = dataclasses.replace(baseline, economy=economy).economy_in_effect
    funding_ratio = compute_funding_at_baseline(baseline, after) / compute_funding_at_baseline(
        baseline, before
    )
    if (is_unfunded := funding_ratio <= 0).any():
        location = describe_flagged_places(baseline.economy.places, "neighborhood", is_unfunded)
        raise InputError(
            "The policy is impossible: funding per pupil must be > 0 in its first generation, "
            f"but schools have no funding {location}."
        )
    is_changed = mask & (np.abs(funding_ratio - 1) > _FUNDING_RTOL)
    college_rate = baseline.college_rate[:, is_changed]
    cohort_size = Units(before).entrants * baseline.pupils[:, is_changed]

    def compute_added_entrants(year: int) -> float:
        exposure = min(year / before.school_years, 1.0)
        new_rate = compute_exposed_college_rate(
            before.parameters, college_rate, funding_ratio[is_changed], exposure
        )
        return (cohort_size * (new_rate - college_rate)).sum()

    return {year: compute_added_entrants(year) for year in YEARS}
