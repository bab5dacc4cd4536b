"""The limit on local school funding when the data are the baseline.

The model taxes homes alone, whereas real districts also tax businesses. Local funding above the limit is therefore
counted as state funding. No place's total funding changes.
"""

import dataclasses

from spatial_ge.array_types import Array
from spatial_ge.calibration.observed import Observed
from spatial_ge.model.core.population import compute_children, repeat_by_type
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.model.places import LOCAL_FUNDING_LIMIT
from spatial_ge.solvers.tracing import get_array_namespace, is_traced


def limit_local_funding(
    observed: Observed, parameters: Parameters, pupils_per_child: Array
) -> tuple[Observed, tuple[str, ...]]:
    """Return the data with excess local funding moved to the state, and the sorted ids of the places affected.

    The ids are empty when the limit depends on traced values.
    """
    alpha, phi, funding_share = parameters.alpha, parameters.phi, parameters.funding_share
    xp = get_array_namespace(alpha, phi, funding_share, observed.population)
    earnings = repeat_by_type(observed.wage[:, observed.places.market]) * observed.population
    housing_share_of_wages = (alpha[:, None] * earnings).sum(0) / earnings.sum()
    pupils = pupils_per_child * compute_children(observed.population, phi).sum(0)
    wage_bill = (observed.funding * pupils).sum() / funding_share  # in the unit of the funding

    federal, state, local = observed.funding
    excess = xp.maximum(local - LOCAL_FUNDING_LIMIT * housing_share_of_wages * wage_bill / pupils, 0.0)
    limited_ids = () if is_traced(excess) else tuple(sorted(observed.places.index[excess > 0]))
    funding = xp.stack([federal, state + excess, local - excess])
    return dataclasses.replace(observed, funding=funding), limited_ids
