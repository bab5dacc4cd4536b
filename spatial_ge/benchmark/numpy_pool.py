"""The NumPy peer for a batch: one process for each core, each with one BLAS thread. It does not import JAX."""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace
from unittest import mock

import numpy as np

from spatial_ge.benchmark.numpy_peer import ANDERSON_DAMPING, ANDERSON_MEMORY, NumpyModel, NumpyState

_SINGLE_THREAD_ENVIRONMENT = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


def time_numpy_batch(
    economy: SimpleNamespace, start: NumpyState, housing: np.ndarray, tol: float, process_count: int
) -> tuple[float, np.ndarray]:
    """Solve `economy` for each row of `housing`. Return the solves per second and the log populations.

    The time is that of the slowest process, without its start-up.
    """
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, _SINGLE_THREAD_ENVIRONMENT),
        context.Manager() as manager,
        ProcessPoolExecutor(process_count, context) as pool,
    ):
        barrier = manager.Barrier(process_count)
        parts = np.array_split(housing, process_count)
        futures = [pool.submit(_solve_rows, economy, start, rows, tol, barrier.wait) for rows in parts]
        seconds, solutions = zip(*(future.result() for future in futures), strict=True)
    return len(housing) / max(seconds), np.concatenate(solutions)


def _solve_rows(
    economy: SimpleNamespace,
    start: NumpyState,
    housing: np.ndarray,
    tol: float,
    wait_for_others: Callable[[], object],
) -> tuple[float, np.ndarray]:
    wait_for_others()
    start_time, solutions = time.perf_counter(), []
    for row in housing:
        model = NumpyModel(SimpleNamespace(**vars(economy) | {"housing": row}))
        solutions.append(model.solve(tol, ANDERSON_DAMPING, ANDERSON_MEMORY, start)[0].log_population)
    return time.perf_counter() - start_time, np.array(solutions)
