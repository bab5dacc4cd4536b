"""The choice between solving economies one at a time, in threads, or as a batch."""

from spatial_ge.solvers.devices import get_default_platform
from spatial_ge.solvers.threads import count_available_cores

# A smaller economy spends most of its time in the interpreter, where threads give no speedup.
MIN_THREADED_NEIGHBORHOODS = 500
# Each thread holds an economy in memory, and the interpreter cannot keep more threads busy.
_MAX_THREADS = 4

# A batch must repay the seconds that it takes to trace and load its own programs. The work of one solve is counted in
# neighborhoods, with a fixed part for the interpreter. This is 64 solves of the US counties.
MIN_BATCH_WORK = 256_000
_FIXED_WORK_PER_SOLVE = 1000
_MIN_ACCELERATOR_BATCH_SIZE = 32


def choose_thread_count(neighborhood_count: int) -> int:
    """Choose the number of threads for independent solves of an economy with `neighborhood_count` neighborhoods."""
    return (
        1 if neighborhood_count < MIN_THREADED_NEIGHBORHOODS else min(count_available_cores(), _MAX_THREADS)
    )


def is_batch_worthwhile(member_count: int, neighborhood_count: int) -> bool:
    """Return whether `member_count` economies are likely to be solved sooner as a batch than one at a time."""
    if get_default_platform() != "cpu":
        return member_count >= _MIN_ACCELERATOR_BATCH_SIZE
    return member_count * (neighborhood_count + _FIXED_WORK_PER_SOLVE) >= MIN_BATCH_WORK
