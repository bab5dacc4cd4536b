"""Logit location choice with a moving kernel [8, 9, 10, 12], on validated arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient

from spatial_ge.array_types import Array
from spatial_ge.spatial.kernel import restrict_derivative_to_diagonal, sum_over_destinations, sum_over_origins
from spatial_ge.spatial.segments import Segments


class LocationChoice(NamedTuple):
    """The choice of T types among N places in M markets. Attraction and access share one scale for each type."""

    log_attraction: Array  # (T, N) log x
    market_attraction: Array  # (T, M) x summed over each market
    access: Array  # (T, M) a
    log_scale: Array  # (T, 1) factored out of x to prevent overflow

    @property
    def log_access(self) -> Array:
        """(T, M) the expected utility of starting in each market, in units of the taste spread."""
        return jnp.log(self.access) + self.log_scale


def compute_location_choice(
    utility: Array,
    kernel: Array,
    markets: Segments | None,
    local: bool = False,
    is_symmetric: Array | None = None,
) -> LocationChoice:
    """Compute attraction and access from `utility`, (T, N). With `local`, derivatives stay within each market."""
    log_scale = stop_gradient(utility.max(-1, keepdims=True))
    log_attraction = utility - log_scale
    attraction = jnp.exp(log_attraction)
    if markets is not None:
        attraction = markets.sum(attraction)
    access = sum_over_destinations(attraction, kernel, is_symmetric)
    if local:
        access = restrict_derivative_to_diagonal(access, attraction, kernel)
    return LocationChoice(log_attraction, attraction, access, log_scale)


def compute_log_arrivals(
    choice: LocationChoice, movers: Array, kernel: Array, markets: Segments | None, local: bool = False
) -> Array:
    """Compute the log of the number who arrive in each place, (T, N), from the `movers` of each market, (T, M)."""
    weights = movers / choice.access
    inflow = sum_over_origins(weights, kernel)
    log_inflow = jnp.log(restrict_derivative_to_diagonal(inflow, weights, kernel) if local else inflow)
    return choice.log_attraction + (
        log_inflow if markets is None else markets.gather_materialized(log_inflow)
    )
