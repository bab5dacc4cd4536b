"""Queries about the machine that runs a benchmark: its device, library versions and peak memory."""

import importlib.metadata
import os
import platform
import sys
from typing import Any

import jax

from spatial_ge.errors import InputError

_REPORTED_PACKAGES = ("spatial-ge", "jax", "jaxlib", "numpy", "jaxopt", "optimistix")


def find_device(platform_name: str) -> jax.Device:
    """Return the first JAX device of `platform_name`, which is "cpu" or "gpu"."""
    try:
        return jax.devices(platform_name)[0]
    except RuntimeError:
        raise InputError(
            f"JAX found no {platform_name.upper()} for device={platform_name!r}. For an NVIDIA card, install its "
            """driver and the extra 'cuda' (pip install ".[cuda]" in a clone). Otherwise, pass --device cpu."""
        ) from None


def describe_machine(platform_name: str) -> dict[str, Any]:
    """Return the device's model, the operating system, the number of cores and the versions of the libraries."""
    device = find_device(platform_name)
    installed_versions = {package.name: package.version for package in importlib.metadata.distributions()}
    versions = {name: installed_versions[name] for name in _REPORTED_PACKAGES if name in installed_versions}
    return {
        "device": device.device_kind,
        "system": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
        "versions": {"python": platform.python_version(), **versions},
    }


def get_peak_memory_mb(device: jax.Device) -> float | None:
    """Return the peak memory of `device` if it reports one, or else that of this process. It is None on Windows."""
    if device.platform != "cpu" and (statistics := device.memory_stats()):
        return statistics["peak_bytes_in_use"] / 1e6
    if sys.platform == "win32":
        return None
    import resource

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
