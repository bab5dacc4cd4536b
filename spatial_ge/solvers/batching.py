"""Mapping a function over a batch of any size, in chunks of a fixed size.

The function runs under an eager `jax.vmap`, and consists of compiled stages. An array that does not depend on the
member therefore stays a single array between stages, and a stage of the package's own is compiled once for all calls.
"""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError
from spatial_ge.progress import log_progress
from spatial_ge.solvers.compilation import create_temporary_jit, trace_function
from spatial_ge.solvers.devices import (
    get_default_platform,
    get_free_bytes,
    list_default_devices,
    replicate_on_devices,
    shard_across_devices,
)
from spatial_ge.solvers.lockstep import BATCH_AXIS
from spatial_ge.solvers.threads import count_available_cores, map_in_threads
from spatial_ge.solvers.tracing import is_traced

# A CPU is fastest when a chunk is about the size of its cache. A GPU gains nothing once a chunk saturates it.
_CPU_CHUNK_BYTES = 32 * 2**20
_ACCELERATOR_CHUNK_BYTES = 4 * 2**30
_ACCELERATOR_THREAD_COUNT = 2  # One chunk is dispatched while another runs.


class Stage:
    """A function that is traced and compiled at its first call, with the current values of what it closes over.

    An output that it returns without computing it, such as an unchanged field of an economy, is copied to the device
    once and is then shared by all calls.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        self._compiled: Callable[..., PyTree] | None = None

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._compiled is None:
            self._compiled = self._compile(jax.tree.map(get_shape_and_dtype, arguments))
        return self._compiled(*arguments)

    def _compile(self, examples: tuple[PyTree, ...]) -> Callable[..., PyTree]:
        structures: list[PyTree] = []
        constants: dict[int, Array] = {}

        def select_computed_leaves(_: None, *arguments: PyTree) -> dict[int, Array]:
            leaves, structure = jax.tree.flatten(self._function(*arguments))
            structures.append(structure)
            constants.update({index: leaf for index, leaf in enumerate(leaves) if not is_traced(leaf)})
            return {index: leaf for index, leaf in enumerate(leaves) if index not in constants}

        traced = trace_function(select_computed_leaves, None, *examples)[0]
        if is_traced(traced):
            raise InputError(
                "A batch cannot be solved under jax.grad, jit or vmap. Use jax.vmap of sg.solve there."
            )
        traced, shared_leaves = replicate_on_devices((traced, constants))
        call_traced = create_temporary_jit(lambda function, *arguments: function(*arguments))

        def call_stage(*arguments: PyTree) -> PyTree:
            leaves = shared_leaves | call_traced(traced, *arguments)
            return structures[0].unflatten([leaves[index] for index in range(len(leaves))])

        return call_stage


def get_shape_and_dtype(leaf: Array) -> jax.ShapeDtypeStruct:
    array_type = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(array_type.shape, array_type.dtype)


def count_members(inputs: PyTree) -> int:
    """Return the length of the first axis that all arrays of `inputs` share, or raise `InputError`."""
    shapes = {
        f"inputs{jax.tree_util.keystr(path)}": np.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(inputs)
    }
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise InputError(
            f"inputs must be arrays whose first axis is the batch, of one length >= 1; got the shapes {shapes}."
        )
    return lengths.pop()[0]


def choose_batch_size(member_bytes: int, member_count: int) -> int:
    """Choose a chunk size for the default device, given the working memory of one member.

    It is a power of two for each device, so that batches of similar size share their compiled programs.
    """
    if get_default_platform() == "cpu":
        chunk_bytes = _CPU_CHUNK_BYTES
    else:
        free_bytes = get_free_bytes() or _ACCELERATOR_CHUNK_BYTES
        chunk_bytes = min(_ACCELERATOR_CHUNK_BYTES, free_bytes // (2 * _ACCELERATOR_THREAD_COUNT))
    device_count = len(list_default_devices())
    fitting_size = 2 ** (max(chunk_bytes // member_bytes, 1).bit_length() - 1)
    needed_size = 2 ** ((member_count - 1) // device_count).bit_length()
    return device_count * min(fitting_size, needed_size)


def map_in_chunks(function: Callable[[PyTree], PyTree], inputs: PyTree, batch_size: int) -> Iterator[PyTree]:
    """Apply `function` to every member of `inputs`, and yield the outputs of each chunk as stacked NumPy arrays.

    If the device runs out of memory, the remaining members are solved in chunks of half the size.
    """
    member_count, device_count, completed = count_members(inputs), len(list_default_devices()), 0
    batch_size = -(-min(batch_size, 2 * member_count) // device_count) * device_count
    while completed < member_count:
        try:
            for output in _run_chunks(function, inputs, range(completed, member_count, batch_size)):
                yield output
                completed += batch_size
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):  # JAX has no exception type for this status code.
                raise
            if batch_size == device_count:
                raise MemoryError(
                    f"The {get_default_platform().upper()} ran out of memory with batch_size={batch_size}. Free its "
                    "memory, or set JAX_PLATFORMS=cpu."
                ) from error
            batch_size = max(batch_size // (2 * device_count), 1) * device_count
            log_progress(f"The device ran out of memory; continuing with batch_size={batch_size}")


def _run_chunks(function: Callable[[PyTree], PyTree], inputs: PyTree, starts: range) -> Iterator[PyTree]:
    """`starts.step` is the chunk size. The last chunk is padded with its last member, so it compiles nothing new."""

    def run_chunk(start: int) -> PyTree:
        indices = np.minimum(np.arange(start, start + starts.step), starts.stop - 1)
        chunk = shard_across_devices(jax.tree.map(lambda leaf: leaf[indices], inputs))
        output = jax.device_get(jax.vmap(function, axis_name=BATCH_AXIS)(chunk))
        return jax.tree.map(lambda leaf: leaf[: starts.stop - start], output)

    if len(list_default_devices()) > 1:
        thread_count = 1  # Programs that communicate between devices must start in the same order on each.
    else:
        thread_count = (
            count_available_cores() if get_default_platform() == "cpu" else _ACCELERATOR_THREAD_COUNT
        )
    first_output = run_chunk(starts[0])  # This compiles every stage before other threads need it.
    yield from itertools.chain([first_output], map_in_threads(run_chunk, starts[1:], thread_count))
