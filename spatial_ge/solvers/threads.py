"""Running compiled solves in threads. They release the interpreter's lock, so processes are not needed."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax


def count_available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], thread_count: int
) -> Iterator[Result]:
    """Like `map`, with the caller's x64 setting and default device in every thread.

    Only a few items are started ahead of the consumer, so that an interruption need not wait for all of them.
    """
    settings = jax.config.values
    if thread_count == 1 or settings["jax_disable_jit"]:
        yield from map(function, items)
        return
    is_x64_enabled, device = settings["jax_enable_x64"], settings["jax_default_device"]

    def call_with_settings(item: Item) -> Result:
        with jax.enable_x64(is_x64_enabled), jax.default_device(device):
            return function(item)

    pool, pending = ThreadPoolExecutor(thread_count), collections.deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(call_with_settings, item))
            if len(pending) > 2 * thread_count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
