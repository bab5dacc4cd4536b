"""Conversion of the option `peer_effects` to the parameter ζ."""

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.model.core.population import compute_college_share
from spatial_ge.solvers.tracing import get_array_namespace

# The rise in the college rate, in percentage points and by parents' education, when the college share of a
# neighborhood's adults rises by ten points.
_PEER_EFFECTS = {"none": (0.0, 0.0), "low": (1.5, 1.0), "medium": (3.0, 2.0), "high": (4.5, 3.0)}


def compute_zeta(strength: str, population: Array, college_rate: Array, sigma_e: Array) -> Array:
    """Compute ζ, (2,), for a value of `peer_effects`, given the adults, (4, N), and the college rates, (2, N).

    The result is the mean, weighted by parents, of the ζ that gives that effect in each neighborhood.
    """
    xp, college_share = get_array_namespace(population, sigma_e), compute_college_share(population)
    effect = np.array(_PEER_EFFECTS[strength])[:, None]
    zeta_over_sigma_e = effect / 100 / (xp.log1p(0.1 / college_share) * college_rate * (1 - college_rate))
    return xp.asarray(sigma_e) * xp.average(zeta_over_sigma_e, axis=1, weights=population[1::2])
