"""Execution of a sweep's points on a Dask cluster. Workers only compute; the calling process saves the results."""

import contextlib
import functools
import logging
import os
import pickle
import queue
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from spatial_ge.errors import InputError, import_extra
from spatial_ge.formatting import format_count, format_list
from spatial_ge.progress import log_progress
from spatial_ge.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_TIMEOUT_SECONDS = 10
_STATUS_INTERVAL_SECONDS = 30  # The cluster's status is logged after this time without a result.
# Source code runs on any version of Python, unlike a pickled function. Dask's own version report is not used,
# because it reads the installation's metadata, which can be stale.
_VERSIONS_EXPRESSION = """(
    "%d.%d" % __import__("sys").version_info[:2],
    __import__("importlib.util").util.find_spec("spatial_ge")
    and getattr(__import__("spatial_ge"), "__version__", None),
)"""
# A worker unpickles the function that all points share only once.
_load_cached_function = functools.lru_cache(maxsize=1)(pickle.loads)


@contextlib.contextmanager
def connect_to_scheduler(scheduler: "str | Client") -> Iterator["Client"]:
    """Yield a client for `scheduler`. A client that the caller passed stays open, and a new one is closed on exit."""
    distributed = import_extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(
            f"scheduler must be an address, such as tcp://127.0.0.1:8786, or a Client; got {scheduler!r}."
        )
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot connect to the Dask scheduler at {scheduler}: {error}") from None
    try:
        yield client
    finally:
        # A client that has lost its scheduler logs a traceback when it closes.
        with distributed.utils.silence_logging_cmgr(logging.CRITICAL):
            client.close()


def map_on_cluster[Point, Result](
    client: "Client", function: Callable[[Point], Result], points: Mapping[int, Point]
) -> Iterator[tuple[int, Result | None]]:
    """Yield the index and `function(point)` of each of `points`, in order of completion.

    The result is None for a point that kills every worker that runs it.
    """
    import cloudpickle

    if _validate_cluster_versions(client) == 0:
        log_progress("Waiting for a worker to join the cluster")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Unlike scattered data, the result of a task is recomputed if the worker that holds it is lost.
        function_future = client.submit(bytes, cloudpickle.dumps(function), pure=False)
    pickled_points = {index: cloudpickle.dumps(point) for index, point in points.items()}
    retry_indices = []
    for index, result in _run_tasks(client, function_future, pickled_points):
        if result is None:
            retry_indices.append(index)
        else:
            yield index, result
    # Dask fails every task of a killed worker, so each such point is retried in isolation.
    for index in retry_indices:
        yield from _run_tasks(client, function_future, {index: pickled_points[index]})


def _validate_cluster_versions(client: "Client") -> int:
    """Require the scheduler and workers to have this version of Python and spatial-ge. Return the worker count."""
    with _convert_cluster_errors():
        scheduler_versions = client.run_on_scheduler(eval, _VERSIONS_EXPRESSION)
        # A worker that is shutting down is ignored. Each task validates its own worker again.
        worker_versions = client.run(eval, _VERSIONS_EXPRESSION, on_error="ignore")
    node_versions = {"the scheduler": scheduler_versions}
    node_versions |= {f"the worker at {address}": versions for address, versions in worker_versions.items()}

    local_python = f"{sys.version_info.major}.{sys.version_info.minor}"
    mismatches = []
    for node, (python_version, package_version) in node_versions.items():
        if package_version != __version__:
            package = f"spatial-ge {package_version}" if package_version else "no spatial-ge"
            mismatches.append(f"{node} has {package}")
        elif python_version != local_python:
            mismatches.append(f"{node} has Python {python_version}")
    if mismatches:
        raise InputError(
            f"The scheduler and every worker require spatial-ge {__version__} on Python {local_python}, but "
            f"{format_list(mismatches, 4)}. Install it there, and restart them. No task was submitted."
        )
    return len(worker_versions)


def _run_tasks(
    client: "Client", function_future: "Future", pickled_points: Mapping[int, bytes]
) -> Iterator[tuple[int, Any]]:
    """Submit a task for each point, and yield its index and result, which is None if Dask raises KilledWorker."""
    import distributed

    futures = client.map(
        _create_task_function(),
        list(pickled_points.values()),
        pickled_function=function_future,
        expected_version=__version__,
        pure=False,
    )
    indices = dict(zip(futures, pickled_points, strict=True))
    completed_futures: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        for future in futures:
            future.add_done_callback(completed_futures.put)
        for remaining_count in range(len(futures), 0, -1):
            with _convert_cluster_errors():
                future = _wait_for_future(client, completed_futures, remaining_count)
                try:
                    result = future.result()
                except distributed.KilledWorker:
                    result = None
            yield indices[future], result
    finally:
        for future in futures:
            future.release()


def _wait_for_future(
    client: "Client", completed_futures: "queue.SimpleQueue[Future]", remaining_count: int
) -> "Future":
    """Block until a future completes, logging the worker count every _STATUS_INTERVAL_SECONDS."""
    while True:
        with contextlib.suppress(queue.Empty):
            return completed_futures.get(timeout=_STATUS_INTERVAL_SECONDS)
        if client.status != "running":
            raise OSError(f"The client's status is {client.status!r}.")
        workers = format_count(len(client.nthreads()), "worker")
        log_progress(f"Waiting for {format_count(remaining_count, 'point')}: the cluster has {workers}")


@contextlib.contextmanager
def _convert_cluster_errors() -> Iterator[None]:
    """Raise a lost connection, or a worker's failure to import the package, as InputError."""
    try:
        yield
    except (CancelledError, OSError) as error:
        raise InputError(
            f"The connection to the scheduler was lost. Saved points are kept, so rerun the sweep to resume. {error}"
        ) from None
    except ImportError as error:
        raise InputError(
            f"A worker cannot import spatial-ge {__version__}: {error}. Saved points are kept."
        ) from None


def _create_task_function() -> Callable[[bytes, bytes, str], object]:
    """Create the function that a worker runs for each point.

    It is a local function so that it is pickled by value. One pickled by reference would crash a worker that joins
    without the package.
    """

    def run_point(pickled_point: bytes, pickled_function: bytes, expected_version: str) -> object:
        # By default JAX preallocates 75% of a GPU's memory, which the machine's other workers also need.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        import spatial_ge

        if spatial_ge.__version__ != expected_version:
            raise ImportError(f"it has version {spatial_ge.__version__}")
        from spatial_ge.analysis.sensitivity import cluster

        return cluster._load_cached_function(pickled_function)(pickle.loads(pickled_point))

    return run_point
