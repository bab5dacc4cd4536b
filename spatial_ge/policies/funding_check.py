"""Rejection of a policy whose cuts leave a school with no funding at the baseline's population.

`solve` checks only the steady state, in which enough families may have moved away for funding to be positive again.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np

from spatial_ge.model.core.government import allocate_federal_funding, compute_local_funding
from spatial_ge.model.core.housing import compute_housing_spending
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.feasibility import check_funding
from spatial_ge.policies.baseline_variables import sum_by_state
from spatial_ge.policies.boundary import convert_concrete_leaves
from spatial_ge.solvers.tracing import skip_if_traced

_is_deferred = contextvars.ContextVar("is_funding_check_deferred", default=False)


@contextlib.contextmanager
def defer_funding_check() -> Iterator[None]:
    """Skip the check while the parts of a combination are applied, since a later part may offset a cut."""
    token = _is_deferred.set(True)
    try:
        yield
    finally:
        _is_deferred.reset(token)


@skip_if_traced
def check_funding_at_baseline(economy: Economy, baseline: Equilibrium) -> None:
    """Raise `InputError` if the rules of `economy` leave a school with no funding at the population of `baseline`."""
    has_cut = (np.asarray(economy.pupil_grant).sum(0) < 0).any()  # No other field can make funding negative.
    if has_cut and not _is_deferred.get():
        funding = compute_funding_at_baseline(*convert_concrete_leaves((baseline, economy)))
        check_funding(funding, economy.places)


def compute_funding_at_baseline(baseline: Equilibrium, economy: Economy) -> np.ndarray:
    """Compute funding per pupil, (N,), under the rules of `economy`, at the pupils and tax bases of `baseline`.

    Every floor is met. Unlike in an equilibrium, a state tax that finances a grant does not reduce the federal base.
    """
    pupils = baseline.pupils.sum(0)
    housing_spending = compute_housing_spending(
        baseline.economy_in_effect.parameters.alpha, baseline.population, baseline.income
    )
    state_base = sum_by_state(baseline, baseline.wage_bill)
    revenue_per_weight = (
        economy.state_tax * state_base / sum_by_state(baseline, economy.state_weight * pupils)
    )
    funding = (
        compute_local_funding(economy.rent_tax, housing_spending, pupils)
        + economy.state_weight * revenue_per_weight[economy.state]
        + economy.state_grant[economy.state]
        + sum(allocate_federal_funding(economy, (1 - baseline.state_tax) @ state_base, pupils))
        + economy.pupil_grant.sum(0)
    )
    return np.maximum(funding, economy.funding_floor.max(0))
