"""Population accounting: adults by type, their children, and workers by education."""

import functools

import jax.numpy as jnp
from jax.lax import stop_gradient

from spatial_ge.array_types import Array
from spatial_ge.solvers.tracing import get_array_namespace
from spatial_ge.spatial.segments import sum_rows


def sum_by_education(by_type: Array) -> Array:
    """Add parents and non-parents: (4, ...) to (2, ...)."""
    return by_type[0::2] + by_type[1::2]


def repeat_by_type(by_education: Array) -> Array:
    """Give parents and non-parents the same value: (2, ...) to (4, ...)."""
    return by_education.repeat(2, axis=0)


def factor_population(log_population: Array) -> tuple[Array, Array]:
    """Factor adults into a log scale, (N,), and relative counts, (4, N), the largest of which is 1.

    Ratios within a neighborhood then stay accurate even if its population underflows.
    """
    log_scale = stop_gradient(functools.reduce(jnp.maximum, log_population))
    return log_scale, jnp.exp(log_population - log_scale)


def compute_children(adults: Array, phi: Array) -> Array:
    """Compute C^e = L^e1 / φ^e, (2, N): each education group has one child per adult."""
    return adults[1::2] / phi[:, None]


def compute_college_share(adults: Array) -> Array:
    """Compute the share of adults with any college, (N,)."""
    return (adults[2] + adults[3]) / sum_rows(adults)


def compute_type_shares(phi: Array) -> Array:
    """Compute φ^ep, (4, 1): the probability of each parent status, given education."""
    return get_array_namespace(phi).stack([1 - phi, phi], axis=1).reshape(4, 1)
