"""Solves per second for a batch of housing policies: by `solve_batch`, one at a time, and by the peers.

Every solver starts from the baseline and stops at the same residual, and each peer's answers are checked.
"""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.analysis.batch import solve_batch
from spatial_ge.analysis.outcomes import compare
from spatial_ge.array_types import Array
from spatial_ge.benchmark.numpy_peer import NumpyState
from spatial_ge.benchmark.numpy_pool import time_numpy_batch
from spatial_ge.benchmark.peers import JAX_PEERS, TOLERANCE, JaxSolve
from spatial_ge.benchmark.timing import time_fastest_call
from spatial_ge.errors import ConvergenceError
from spatial_ge.model.core.equilibrium_map import MapInputs
from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.steady_state import solve
from spatial_ge.policies import housing
from spatial_ge.solvers.devices import get_default_platform
from spatial_ge.solvers.lockstep import HISTORY_DTYPE, MEMORY
from spatial_ge.solvers.threads import count_available_cores

# The slower solvers are timed on evenly spaced samples of the batch, of at most these sizes.
_SEQUENTIAL_SAMPLE_SIZE = 32
_NUMPY_SAMPLE_SIZE_PER_CORE = 4
_JAX_PEER_SAMPLE_SIZES = {"cpu": 8, "gpu": 1024}
_BANDWIDTH_TEST_BYTES = 2**28

type EconomyBuilder = Callable[[Array], Economy]


def measure_throughput(
    baseline: Equilibrium, member_count: int, with_peers: bool, tune: bool
) -> dict[str, Any]:
    """Measure a batch of `member_count` increases in housing, from 1% to 50%, in the paper's targeted places."""
    build_economy = functools.partial(housing, baseline.economy, baseline)
    increases = np.linspace(0.01, 0.5, member_count)
    result = solve_batch(build_economy, increases, baseline, tol=TOLERANCE)
    if not result.converged.all():
        raise ConvergenceError(
            f"{(~result.converged).sum()} of the {member_count} timed solves did not converge."
        )
    rate = member_count / time_fastest_call(
        lambda: solve_batch(build_economy, increases, baseline, tol=TOLERANCE)
    )
    bandwidth = measure_memory_bandwidth()
    peer_rates: dict[str, float | None] = {}
    if with_peers:
        peer_rates["numpy_anderson"] = _measure_numpy_rate(build_economy, increases, baseline)
        for name in filter(importlib.util.find_spec, JAX_PEERS):
            peer_rates[name] = _measure_jax_peer_rate(name, build_economy, increases, baseline, tune)
    return {
        "batch": member_count,
        "batch_sweeps": float(result.sweeps.mean()),
        "batched_solves_per_second": rate,
        "sequential_solves_per_second": _measure_sequential_rate(build_economy, increases, baseline),
        "peer_solves_per_second": peer_rates,
        "memory_bandwidth_gb_per_second": bandwidth / 1e9,
        "bandwidth_share": rate
        * float(result.sweeps.mean())
        * _count_minimum_sweep_bytes(baseline)
        / bandwidth,
    }


def measure_memory_bandwidth() -> float:
    """Measure the bytes per second that the default device reads and writes in an update of a large array."""
    repeat_count = 8

    @jax.jit
    def update_repeatedly(array: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, repeat_count, lambda _, array: array * 0.5 + 1, array)

    array = jax.random.uniform(jax.random.key(0), (_BANDWIDTH_TEST_BYTES // 8,), np.float64)
    # The loop starts from a copy of its argument, which is one more pass.
    return (
        2
        * _BANDWIDTH_TEST_BYTES
        * (repeat_count + 1)
        / time_fastest_call(lambda: update_repeatedly(array), 0.3)
    )


def _count_minimum_sweep_bytes(baseline: Equilibrium) -> int:
    """Count the bytes that one member's sweep must move, even if the whole map were one fused kernel.

    The point, the last correction and the last target are each read and written. Both histories are read, and one row
    of each is written.
    """
    unknown_count = sum(map(np.size, baseline.unknowns))
    return unknown_count * (3 * 2 * 8 + 2 * (MEMORY + 1) * np.dtype(HISTORY_DTYPE).itemsize)


def _sample_evenly(increases: np.ndarray, size: int) -> np.ndarray:
    return np.linspace(increases[0], increases[-1], min(size, len(increases)))


def _measure_sequential_rate(
    build_economy: EconomyBuilder, increases: np.ndarray, baseline: Equilibrium
) -> float:
    sample = _sample_evenly(increases, _SEQUENTIAL_SAMPLE_SIZE)

    def solve_in_turn() -> list[dict[str, jax.Array]]:
        return [
            compare(baseline, solve(build_economy(increase), baseline, tol=TOLERANCE)) for increase in sample
        ]

    return len(sample) / time_fastest_call(solve_in_turn)


def _measure_numpy_rate(build_economy: EconomyBuilder, increases: np.ndarray, baseline: Equilibrium) -> float:
    sample = _sample_evenly(increases, _NUMPY_SAMPLE_SIZE_PER_CORE * count_available_cores())
    economy = jax.device_get(baseline.economy)
    # Plain namespaces keep JAX from being imported when the workers unpickle them.
    fields = economy.get_array_fields() | {
        "parameters": SimpleNamespace(**vars(economy.parameters)),
        "start": None,
    }
    rate, log_populations = time_numpy_batch(
        SimpleNamespace(**fields, market=economy.market, state=economy.state),
        NumpyState(*jax.device_get(baseline.state)),
        np.array([build_economy(increase).housing for increase in sample]),
        TOLERANCE,
        min(count_available_cores(), len(sample)),
    )
    if not _matches_solve(log_populations[-1], build_economy(sample[-1]), baseline):
        raise ConvergenceError("The NumPy peer's solution differs from that of solve.")
    return rate


def _measure_jax_peer_rate(
    name: str, build_economy: EconomyBuilder, increases: np.ndarray, baseline: Equilibrium, tune: bool
) -> float | None:
    """Return the best rate of the peer `name` under `jax.vmap`, or None if none of its settings converges."""
    sample = _sample_evenly(increases, _JAX_PEER_SAMPLE_SIZES.get(get_default_platform(), 8))
    arguments = jax.device_put(
        (MapInputs(baseline.economy.to_arrays()), baseline.unknowns, jax.vmap(build_economy)(sample).housing)
    )
    rates = []
    for _, solve_one in JAX_PEERS[name](tune):
        solve_sample = functools.partial(jax.jit(functools.partial(_solve_under_vmap, solve_one)), *arguments)
        if _matches_solve(solve_sample()[-1], build_economy(sample[-1]), baseline):
            rates.append(len(sample) / time_fastest_call(solve_sample, 0))
    return max(rates, default=None)


def _solve_under_vmap(
    solve_one: JaxSolve, inputs: MapInputs, start: Unknowns, housing: jax.Array
) -> jax.Array:
    def solve_member(row: jax.Array) -> jax.Array:
        return solve_one(MapInputs(dataclasses.replace(inputs.economy, housing=row)), start)[0].log_population

    return jax.vmap(solve_member)(housing)


def _matches_solve(log_population: jax.Array | np.ndarray, economy: Economy, baseline: Equilibrium) -> bool:
    return bool(jnp.abs(log_population - solve(economy, baseline).log_population).max() < 1e-6)
