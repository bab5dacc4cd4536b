"""Wall-clock timing of calls. Noise only adds time, so repeated measurements report a minimum."""

import math
import time
from collections.abc import Callable, Mapping

import jax

_MIN_REPEATS = 3
_MAX_ROUND_SECONDS = 1.0


def time_call[T](function: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds that one call of `function` takes until the device has finished, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def time_fastest_call(function: Callable[[], object], duration: float = 1.0) -> float:
    """Call `function` at least three times and for at least `duration` seconds, and return the minimum time."""
    times: list[float] = []
    while len(times) < _MIN_REPEATS or sum(times) < duration:
        times.append(time_call(function)[0])
    return min(times)


def time_interleaved(functions: Mapping[str, Callable[[], object]], round_count: int = 5) -> dict[str, float]:
    """Time `functions` in alternation, and return for each the minimum over the rounds of its mean time per call.

    In each round, a function is repeated for about as long as one call of the slowest. A fast function therefore
    has no more chances of meeting an idle machine than a slow one.
    """
    round_seconds = min(max(time_call(function)[0] for function in functions.values()), _MAX_ROUND_SECONDS)
    minimum_times = dict.fromkeys(functions, math.inf)
    for name, function in list(functions.items()) * round_count:
        times = [time_call(function)[0]]
        while sum(times) < 0.8 * round_seconds:
            times.append(time_call(function)[0])
        minimum_times[name] = min(minimum_times[name], sum(times) / len(times))
    return minimum_times
