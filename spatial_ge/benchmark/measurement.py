"""Measurement of one benchmark case: the solve, its compilation and memory, a batch, a gradient and the peers."""

import concurrent.futures
import multiprocessing
import tempfile
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from spatial_ge.benchmark.case import BenchmarkCase
from spatial_ge.benchmark.first_answer import time_first_answer
from spatial_ge.benchmark.machine import find_device, get_peak_memory_mb
from spatial_ge.benchmark.peers import PEERS, Peer, select_peer
from spatial_ge.benchmark.throughput import measure_throughput
from spatial_ge.benchmark.timing import time_call, time_fastest_call, time_interleaved
from spatial_ge.calibration.calibrate import calibrate
from spatial_ge.data.dataset import Dataset
from spatial_ge.data.demo import demo_dataset
from spatial_ge.data.reading import read_dataset
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.steady_state import solve
from spatial_ge.progress import log_progress
from spatial_ge.solvers.compilation_cache import MIN_COMPILE_SECONDS

_ROUND_COUNT = 7


def measure_case(case: BenchmarkCase) -> dict[str, Any]:
    """Measure `case`, and return its entry in bench.json.

    It runs in a new process, so that the compilation time and the peak memory are those of this case alone.
    """
    label = (
        case.dataset_directory or f"{case.neighborhoods:,} made-up neighborhoods in {case.markets:,} markets"
    )
    log_progress(f"Timing {label}")
    with (
        tempfile.TemporaryDirectory() as cache_directory,
        concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        try:
            return pool.submit(_measure_in_process, case, cache_directory).result()
        except concurrent.futures.BrokenExecutor:
            raise InputError(
                f"The process that timed {label} terminated, probably because it ran out of memory. "
                "Pass a smaller --size."
            ) from None


def _measure_in_process(case: BenchmarkCase, cache_directory: str) -> dict[str, Any]:
    """Measure `case` in the current process, whose global JAX configuration is changed."""
    _configure_jax(case.device, cache_directory)
    device = find_device(case.device)
    if case.dataset_directory:
        dataset = read_dataset(case.dataset_directory)
    else:
        dataset = demo_dataset(markets=case.markets, neighborhoods=case.neighborhoods)
    first_answer_times = time_first_answer(case, dataset) if case.first_answer else {}

    first_call_seconds, baseline = time_call(lambda: _solve_paper_baseline(dataset))
    peak_memory_mb = get_peak_memory_mb(device)
    second_call_seconds, _ = time_call(lambda: _solve_paper_baseline(dataset))

    economy = jax.device_put(baseline.economy)
    peers = {name: select_peer(name, economy, case.tune_peers) for name in (PEERS if case.peers else ())}
    functions: dict[str, Callable[[], object]] = {"solve": lambda: solve(economy)}
    functions |= {name: peer.solve for name, peer in peers.items() if peer.solve}
    if case.gradient:
        functions["gradient"] = _compile_gradient(economy)
    times = time_interleaved(functions, _ROUND_COUNT)

    measurements = {
        "dataset": economy.places.provenance.name,
        "made_up": economy.places.provenance.made_up,
        "neighborhoods": len(economy.market),
        "markets": len(economy.productivity),
        **first_answer_times,
        "kernels": len(economy.moving_kernel),
        "compile_seconds": first_call_seconds - second_call_seconds,
        "solve_seconds": times["solve"],
        "sweeps": int(baseline.sweeps),
        "residual": float(baseline.residual),
        "peak_memory_mb": peak_memory_mb,
        "times_kernel_floor": times["solve"] / (int(baseline.sweeps) * _time_kernel_read(economy)),
    }
    if case.batch_size:
        measurements |= measure_throughput(baseline, case.batch_size, case.peers, tune=False)
    if case.gradient:
        measurements["gradient_in_solves"] = times["gradient"] / times["solve"]
    return measurements | {"peers": _summarize_peers(peers, times)}


def _configure_jax(platform_name: str, cache_directory: str) -> None:
    """Enable float64 and give JAX an empty compilation cache. For "cpu", hide any GPU, as on a machine without one."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache_directory)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", MIN_COMPILE_SECONDS)
    if platform_name == "cpu":
        jax.config.update("jax_platforms", "cpu")


def _solve_paper_baseline(dataset: Dataset) -> Equilibrium:
    """Calibrate and solve the paper's baseline.

    The data baseline is already a steady state and needs no iteration, and the NumPy peer has no local ownership.
    """
    return solve(calibrate(dataset, baseline="paper", local_ownership=0))


def _summarize_peers(peers: Mapping[str, Peer], times: Mapping[str, float]) -> dict[str, dict[str, object]]:
    """Return each peer's settings, time and steps, and the ratio of its time to that of the package's solver."""
    return {
        name: {
            "settings": peer.settings,
            "seconds": times.get(name),
            "steps": peer.steps,
            "speedup": times[name] / times["solve"] if peer.solve else None,
        }
        for name, peer in peers.items()
    }


def _time_kernel_read(economy: Economy, repeat_count: int = 20) -> float:
    """Time one vector-matrix product with each moving kernel, the least work that reads every entry."""

    @jax.jit
    def multiply_repeatedly(kernels: list[jax.Array]) -> list[jax.Array]:
        def multiply_rows(_: int, rows: list[jax.Array]) -> list[jax.Array]:
            return [jnp.minimum(row @ kernel, 1) for row, kernel in zip(rows, kernels, strict=True)]

        return jax.lax.fori_loop(0, repeat_count, multiply_rows, [kernel[0] for kernel in kernels])

    kernels = list(economy.moving_kernel)
    return time_fastest_call(lambda: multiply_repeatedly(kernels), 0.3) / repeat_count


def _compile_gradient(economy: Economy) -> Callable[[], jax.Array]:
    """Return a compiled function that solves `economy` and differentiates output with respect to housing."""
    gradient = jax.jit(jax.grad(lambda housing, economy: solve(economy.replace(housing=housing)).output))
    if not jnp.isfinite(gradient(economy.housing, economy)).all():
        raise ConvergenceError("The timed gradient of output with respect to housing is not finite.")
    return lambda: gradient(economy.housing, economy)
