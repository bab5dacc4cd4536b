"""Utilities, values and the law of motion of the population [8, 9, 10, 12]."""

import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core.population import compute_type_shares, repeat_by_type, sum_by_education
from spatial_ge.model.core.pytrees import EconomyArrays, Parameters
from spatial_ge.model.core.scope import DerivativeScope
from spatial_ge.spatial.kernel import replace_derivative
from spatial_ge.spatial.logit import LocationChoice, compute_log_arrivals
from spatial_ge.spatial.segments import sum_rows


def compute_utility(
    parameters: Parameters, amenity: Array, log_real_income: Array, opportunity: Array
) -> Array:
    """Compute log x, (4, N), from the children's `opportunity`, (2, N), which only parents value."""
    return (amenity + log_real_income + compute_altruism(parameters, opportunity)) / parameters.sigma_n


def compute_altruism(parameters: Parameters, opportunity: Array) -> Array:
    """Compute p β O, (4, N)."""
    is_parent = jnp.array([0.0, 1.0])[:, None]
    return (opportunity[:, None] * is_parent * parameters.beta).reshape(4, -1)


def compute_values(parameters: Parameters, choice: LocationChoice) -> tuple[Array, Array]:
    """Compute V by type, (4, M), and its expectation over parent status, V̄, by education, (2, M)."""
    by_type = parameters.sigma_n * choice.log_access
    return by_type, sum_by_education(compute_type_shares(parameters.phi) * by_type)


def compute_young_adults(economy: EconomyArrays, children: Array, college_rate: Array) -> Array:
    """Compute each market's children by their own education and parent status, (4, M) [10]."""
    by_education = jnp.stack([sum_rows((1 - college_rate) * children), sum_rows(college_rate * children)])
    by_market = economy.geography.markets.sum(by_education)
    return compute_type_shares(economy.parameters.phi) * repeat_by_type(by_market)


def compute_next_log_population(
    young: Array, choice: LocationChoice, economy: EconomyArrays, scope: DerivativeScope
) -> Array:
    """Compute log L, (4, N), after the `young` adults, (4, M), have moved, rescaled to sum to 1 [10]."""
    choice = choice._replace(access=scope.mask_market_gradient(choice.access))
    total = replace_derivative(young.sum(), sum_rows(young)) if scope.is_local else young.sum()
    movers = scope.mask_market_gradient(young / total)
    return compute_log_arrivals(
        choice, movers, economy.moving_kernel, economy.geography.markets, scope.is_local
    )
