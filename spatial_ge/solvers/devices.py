"""The devices on which compiled code runs."""

import jax
import numpy as np

from spatial_ge.array_types import PyTree

_MESH_AXIS = "devices"


def list_default_devices() -> list[jax.Device]:
    """List the local devices that JAX uses by default: only `jax_default_device`, if that is set."""
    device = jax.config.values["jax_default_device"]
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)
    return [device]


def get_default_platform() -> str:
    """Return the platform of the default device, such as "cpu" or "gpu"."""
    return list_default_devices()[0].platform


def get_free_bytes() -> int | None:
    """Return the free memory of the default device, or None if it does not report any, as a CPU does not."""
    statistics = list_default_devices()[0].memory_stats() or {}
    return statistics["bytes_limit"] - statistics["bytes_in_use"] if "bytes_limit" in statistics else None


def replicate_on_devices(tree: PyTree) -> PyTree:
    """Copy the arrays of `tree` to every default device."""
    return _put_on_mesh(tree, jax.P())


def shard_across_devices(tree: PyTree) -> PyTree:
    """Split the first axis of each array of `tree` evenly among the default devices."""
    return _put_on_mesh(tree, jax.P(_MESH_AXIS))


def _put_on_mesh(tree: PyTree, partition: jax.P) -> PyTree:
    devices = list_default_devices()
    if len(devices) == 1:
        return jax.device_put(tree)
    mesh = jax.sharding.Mesh(np.array(devices), (_MESH_AXIS,), (jax.sharding.AxisType.Auto,))
    return jax.device_put(tree, jax.NamedSharding(mesh, partition))
