"""Wages as the marginal products of a CES technology [1]."""

import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.solvers.labels import strip_consistent_labels
from spatial_ge.spatial.segments import sum_rows

_COBB_DOUGLAS_THRESHOLD = 1e-3  # For a smaller |k|, the aggregate is computed by a series.


def ces_wages(labor: Array, productivity: Array, skill_share: Array, rho: Array) -> Array:
    """Compute the wages of E kinds of labor in M markets, whose output is Z (Σ S L^k)^(1/k), k = (ρ−1)/ρ.

    Args:
        labor: L, (E, M).
        productivity: Z, (M,).
        skill_share: S, (E, M), summing to 1 over kinds.
        rho: The elasticity of substitution. The result is smooth through 1, which is Cobb-Douglas.

    Returns:
        (E, M) the marginal products.

    Example:
        >>> import numpy as np
        >>> import spatial_ge as sg
        >>> print(np.round(sg.ces_wages(np.array([[1.0], [4.0]]), 1.0, np.full((2, 1), 0.5), 1.0).ravel(), 2))
        [1.   0.25]
    """
    labor, productivity, skill_share = strip_consistent_labels(
        labor=(labor, "em"), productivity=(productivity, "m"), skill_share=(skill_share, "em")
    )
    return compute_marginal_products(labor, productivity, skill_share, rho)


def compute_marginal_products(labor: Array, productivity: Array, skill_share: Array, rho: Array) -> Array:
    """Compute `ces_wages` on unlabelled arrays."""
    log_labor = jnp.log(labor)
    log_aggregate = compute_log_ces(log_labor, skill_share, rho)
    return productivity * skill_share * jnp.exp((log_aggregate - log_labor) / rho)


def compute_log_ces(log_labor: Array, skill_share: Array, rho: Array) -> Array:
    """Compute log (Σ S L^k)^(1/k), (M,), whose value and derivatives are smooth through k = 0."""
    k = (rho - 1) / rho
    mean = sum_rows(skill_share * log_labor)
    deviation = log_labor - mean
    is_near_zero = jnp.abs(k) < _COBB_DOUGLAS_THRESHOLD
    safe_k = jnp.where(is_near_zero, 1.0, k)
    exact = jnp.log(sum_rows(skill_share * jnp.exp(safe_k * deviation))) / safe_k
    # This is a cumulant generating function divided by k, so its series in k has the central moments.
    second, third, fourth = (sum_rows(skill_share * deviation**power) for power in (2, 3, 4))
    series = k * (second / 2 + k * (third / 6 + k * (fourth - 3 * second**2) / 24))
    return mean + jnp.where(is_near_zero, series, exact)
