"""The block preconditioner of the steady state.

Plain iteration is slow because people rarely leave their market, and unstable because rents and wages overshoot. Both
causes are local, so two kinds of diagonal block of the Jacobian capture them. A neighborhood's block covers its log
populations, with its market fixed. A market's block covers its log totals and its values, with other markets and the
nation fixed. Any other unknown is left unpreconditioned.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.model.core.equilibrium_map import MapInputs, evaluate_map
from spatial_ge.model.core.pytrees import State, Unknowns
from spatial_ge.model.core.scope import DerivativeScope
from spatial_ge.solvers.blocks import (
    ApproximateInverse,
    apply_blocks,
    compute_jacobian_blocks,
    invert_identity_minus_blocks,
)
from spatial_ge.spatial.segments import Segments


class NeighborhoodBlocks(NamedTuple):
    """The neighborhood level of the preconditioner, for T types."""

    market_share: Array  # (T, N) each neighborhood's share of its market's adults of each type
    inverse: Array  # (T, T, N)

    def average_by_market(self, values: Array, markets: Segments) -> Array:
        """Compute the population-weighted mean of `values`, (T, N), in each market."""
        return markets.sum(self.market_share * values)

    def compute_population_step(
        self, markets: Segments, residual: Array, market_residual: Array, market_step: Array
    ) -> Array:
        """Compute the step in log populations, (T, N), such that the markets' log totals move by `market_step`.

        Within a market, each block is applied to the deviation of `residual` from `market_residual`, its mean.
        """
        within_step = apply_blocks(self.inverse, residual - markets.gather(market_residual))
        return within_step + markets.gather_materialized(
            market_step - self.average_by_market(within_step, markets)
        )


class Blocks(NamedTuple):
    """The inverted blocks of I − J, for T types and E education levels."""

    neighborhood: NeighborhoodBlocks
    market_inverse: Array  # (T + E, T + E, M)

    @classmethod
    def identity(cls, like: Unknowns) -> "Blocks":
        """Create blocks that leave a residual unchanged."""
        type_count, neighborhood_count = np.shape(like.log_population)
        education_count, market_count = np.shape(like.value)
        neighborhood = NeighborhoodBlocks(
            np.zeros((type_count, neighborhood_count)),
            np.eye(type_count)[:, :, None].repeat(neighborhood_count, 2),
        )
        return cls(neighborhood, np.eye(type_count + education_count)[:, :, None].repeat(market_count, 2))

    def apply(self, markets: Segments, residual: Unknowns) -> Unknowns:
        """Multiply `residual` by the approximate inverse of I − J."""
        type_count = len(residual.log_population)
        market_residual = _aggregate_to_markets(residual, self.neighborhood, markets)
        market_step = apply_blocks(self.market_inverse, market_residual)
        population_step = self.neighborhood.compute_population_step(
            markets, residual.log_population, market_residual[:type_count], market_step[:type_count]
        )
        return residual._replace(log_population=population_step, value=market_step[type_count:])


def count_build_sweeps(state: Unknowns) -> int:
    """Count the linearised sweeps of `compute_blocks`: one at the point itself, and one for each column of a block."""
    return 1 + 2 * len(state.log_population) + len(state.value)


def create_neighborhood_blocks(
    jvp: Callable[[Array], Array], point: Unknowns, markets: Segments
) -> NeighborhoodBlocks:
    """Create the blocks from `jvp`, the derivative of log populations in the scope of one neighborhood."""
    population = jnp.exp(point.log_population)
    inverse = invert_identity_minus_blocks(compute_jacobian_blocks(jvp, point.log_population))
    return NeighborhoodBlocks(population / markets.gather(markets.sum(population)), inverse)


def compute_blocks(point: Unknowns, inputs: MapInputs) -> Blocks:
    """Compute both levels of the preconditioner at `point`."""
    markets, type_count = inputs.economy.geography.markets, len(point.log_population)

    @jax.jit  # The second call reuses the first one's trace, which shortens every script's start.
    def linearize_map(includes_market: Array) -> Callable[[State], Unknowns]:
        scope = DerivativeScope(is_local=True, includes_market=includes_market)
        return jax.linearize(
            lambda state: evaluate_map(point._replace(**state._asdict()), inputs, scope), point.state
        )[1]

    neighborhood_jvp, jvp = linearize_map(np.False_), linearize_map(np.True_)
    neighborhood = create_neighborhood_blocks(
        lambda tangent: neighborhood_jvp(State(tangent, jnp.zeros_like(point.value))).log_population,
        point,
        markets,
    )

    def compute_market_jvp(tangent: Array) -> Array:
        output = jvp(State(markets.gather(tangent[:type_count]), tangent[type_count:]))
        return _aggregate_to_markets(output, neighborhood, markets)

    blocks = compute_jacobian_blocks(compute_market_jvp, _aggregate_to_markets(point, neighborhood, markets))
    return Blocks(neighborhood, invert_identity_minus_blocks(blocks))


def _aggregate_to_markets(change: Unknowns, neighborhood: NeighborhoodBlocks, markets: Segments) -> Array:
    """Stack the changes in the markets' log totals and in their values, (T + E, M)."""
    return jnp.concatenate([neighborhood.average_by_market(change.log_population, markets), change.value])


def build_preconditioner(state: Unknowns, inputs: MapInputs) -> ApproximateInverse:
    """Build the preconditioner at `state`, in the form that the solvers take."""
    blocks, markets = compute_blocks(state, inputs), inputs.economy.geography.markets
    return ApproximateInverse(functools.partial(blocks.apply, markets), count_build_sweeps(state))
