"""The education choice [2, 6, 7, C.1]."""

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.solvers.tracing import get_array_namespace


def compute_school_and_peer_effect(parameters: Parameters, funding: Array, college_share: Array) -> Array:
    """Compute E − Q = γ log f + ζ log(college share), (2, N)."""
    return parameters.gamma[:, None] * jnp.log(funding) + parameters.zeta[:, None] * jnp.log(college_share)


def compute_college_log_odds(sigma_e: Array, education_index: Array, value: Array) -> Array:
    """Compute z, (2, N), from E and from V̄ in each neighborhood's market, both (2, N)."""
    return (education_index + value[1] - value[0]) / sigma_e


def choose_education(sigma_e: Array, log_odds: Array, value: Array) -> tuple[Array, Array]:
    """Compute the college rate π and the child opportunity value O, both (2, N), by parents' education."""
    college_rate, softplus = _compute_logistic_and_softplus(log_odds)
    return college_rate, value[0] + sigma_e * softplus


@jax.custom_jvp
def _compute_logistic_and_softplus(z: Array) -> tuple[Array, Array]:
    """Compute both from one exponential that cannot overflow."""
    exponential = jnp.exp(-jnp.abs(z))
    return jnp.where(z > 0, 1.0, exponential) / (1 + exponential), jnp.maximum(z, 0) + jnp.log(
        1 + exponential
    )


@_compute_logistic_and_softplus.defjvp
def _compute_logistic_and_softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Differentiating `abs` and `maximum` would give a wrong derivative at z = 0."""
    rate, softplus = _compute_logistic_and_softplus(*primals)
    return (rate, softplus), (rate * (1 - rate) * tangents[0], rate * tangents[0])


def compute_exposed_college_rate(
    parameters: Parameters, college_rate: Array, funding_ratio: Array, exposure: Array
) -> Array:
    """Compute π, (2, N), for pupils who had the fraction `exposure` of their schooling at `funding_ratio` times f.

    Populations and prices are fixed. That the effect is proportional to the years is an assumption not in the paper.
    """
    xp = get_array_namespace(parameters, college_rate, funding_ratio, exposure)
    gamma, sigma_e = xp.asarray(parameters.gamma), xp.asarray(parameters.sigma_e)
    log_odds_change = exposure * gamma[:, None] * xp.log(funding_ratio) / sigma_e
    return college_rate / (college_rate + (1 - college_rate) * xp.exp(-log_odds_change))
