"""The preconditioner of a path, from the Jacobian blocks of one generation at the path's end.

The neighborhoods' blocks are those of a steady state. A market's block has three parts: its own generation, the
previous one, which sends it young adults, and the next one, which sends it values. Each market is therefore a
block-tridiagonal system in time, which one forward and one backward pass solve exactly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core.equilibrium_map import advance_generation, evaluate_generation
from spatial_ge.model.core.path import PathInputs
from spatial_ge.model.core.preconditioner import create_neighborhood_blocks
from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.model.core.scope import DerivativeScope
from spatial_ge.solvers.blocks import (
    ApproximateInverse,
    apply_blocks,
    compute_jacobian_blocks,
    invert_identity_minus_blocks,
)


def build_path_preconditioner(path: Unknowns, path_inputs: PathInputs) -> ApproximateInverse:
    """Build an approximate inverse of I − J for a path of the length of `path`."""
    point, inputs = path_inputs.terminal_state, path_inputs.terminal_inputs
    young, markets = evaluate_generation(point, inputs).young, inputs.economy.geography.markets
    type_count = len(point.log_population)
    size = type_count + len(point.value)  # of a market's block

    def update_population(log_population: Array) -> Array:
        state = point._replace(log_population=log_population)
        return advance_generation(state, young, inputs, DerivativeScope.NEIGHBORHOOD)[0].log_population

    _, neighborhood_jvp = jax.linearize(update_population, point.log_population)
    neighborhood = create_neighborhood_blocks(neighborhood_jvp, point, markets)
    _, jvp = jax.linearize(
        lambda state, young: advance_generation(state, young, inputs, DerivativeScope.MARKET), point, young
    )

    def compute_market_jvp(tangent: Array) -> Array:
        """The rows of both vectors are the log totals, the values and the young adults."""
        state = jax.tree.map(jnp.zeros_like, point)._replace(
            log_population=markets.gather(tangent[:type_count]), value=tangent[type_count:size]
        )
        updated, next_young = jvp(state, tangent[size:])
        log_totals = neighborhood.average_by_market(updated.log_population, markets)
        return jnp.concatenate([log_totals, updated.value, next_young])

    blocks = compute_jacobian_blocks(compute_market_jvp, jnp.zeros((size + len(young), markets.count)))
    is_population_row = (jnp.arange(size) < type_count)[:, None, None]
    lower = is_population_row * _multiply_blocks(blocks[:size, size:], blocks[size:, :size])
    diagonal, upper = is_population_row * blocks[:size, :size], ~is_population_row * blocks[:size, :size]
    solve_markets = factorize_tridiagonal(lower, diagonal, upper, len(path.value))

    def apply_inverse(residual: Unknowns) -> Unknowns:
        market_residual = jax.lax.map(
            lambda row: neighborhood.average_by_market(row, markets), residual.log_population
        )
        market_step = solve_markets(jnp.concatenate([market_residual, residual.value], axis=1))
        rows = residual.log_population, market_residual, market_step[:, :type_count]
        population_step = jax.lax.map(lambda row: neighborhood.compute_population_step(markets, *row), rows)
        return residual._replace(log_population=population_step, value=market_step[:, type_count:])

    return ApproximateInverse(apply_inverse, sweeps=1)  # The blocks cost about one sweep of a typical path.


def factorize_tridiagonal(
    lower: Array, diagonal: Array, upper: Array, length: int
) -> Callable[[Array], Array]:
    """Return a solver of z_t = lower z_(t−1) + diagonal z_t + upper z_(t+1) + b_t.

    The blocks are (K, K, M), and b and z are (length, K, M).
    """

    def eliminate_row(schur_term: Array, _: None) -> tuple[Array, Array]:
        pivot = invert_identity_minus_blocks(diagonal + schur_term)
        return _multiply_blocks(lower, _multiply_blocks(pivot, upper)), pivot

    _, pivots = jax.lax.scan(eliminate_row, jnp.zeros_like(diagonal), length=length)

    def substitute_forward(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, b = row
        partial_solution = apply_blocks(pivot, b + apply_blocks(lower, previous))
        return partial_solution, partial_solution

    def substitute_backward(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, partial_solution = row
        solution = partial_solution + apply_blocks(pivot, apply_blocks(upper, following))
        return solution, solution

    def solve_system(b: Array) -> Array:
        zeros = jnp.zeros_like(b[0])
        _, partial_solutions = jax.lax.scan(substitute_forward, zeros, (pivots, b))
        return jax.lax.scan(substitute_backward, zeros, (pivots, partial_solutions), reverse=True)[1]

    return solve_system


def _multiply_blocks(left: Array, right: Array) -> Array:
    """Multiply each market's blocks, (I, K, M) by (K, J, M), to (I, J, M)."""
    return (left[:, :, None] * right).sum(1)
