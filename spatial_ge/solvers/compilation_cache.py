"""Configuration of JAX's persistent compilation cache, so that scripts reuse compiled code with no set-up.

JAX derives each entry's key from the lowered program, and evicts entries at the size limit. It does not check an
entry's integrity, never replaces a damaged one, and would execute corrupt machine code. This module therefore stores
a checksum beside each entry, and deletes the entries that do not match before JAX reads any.
"""

import contextlib
import functools
import os
import warnings
import zlib
from pathlib import Path

import jax

from spatial_ge.io.disk import get_cache_directory

# JAX scans every entry whenever it writes one, so both limits also bound the number of entries.
MAX_CACHE_BYTES = 64 * 2**20
MIN_COMPILE_SECONDS = 0.05

_ENTRY_PATTERN = "*-cache"
_CHECKSUM_SUFFIX = ".crc32"
_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


@functools.cache
def enable_compilation_cache() -> None:
    """Turn on JAX's persistent cache in a private directory, once per process.

    Nothing changes if the user has set JAX's cache directory, disabled JAX's cache or set `SPATIAL_GE_NO_CACHE`, or
    if the directory is unusable.
    """
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    if os.environ.get("SPATIAL_GE_NO_CACHE", "0") not in ("", "0"):
        return
    try:
        directory = _create_private_directory()
        _delete_damaged_entries(directory)
    except (OSError, RuntimeError):  # RuntimeError means that the user has no home directory.
        return

    jax.config.update("jax_compilation_cache_dir", str(directory))
    _replace_default("jax_compilation_cache_max_size", -1, MAX_CACHE_BYTES)
    _replace_default("jax_persistent_cache_min_compile_time_secs", 1.0, MIN_COMPILE_SECONDS)
    # After a failed read or write, such as on a full disk, JAX compiles the program and the result is unaffected.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")

    def handle_event(event: str, duration_secs: float, **_: object) -> None:
        if event == _COMPILE_EVENT:
            _write_missing_checksums(directory)

    jax.monitoring.register_event_duration_secs_listener(handle_event)


def _replace_default(setting: str, jax_default: float, value: float) -> None:
    if jax.config.values[setting] == jax_default:
        jax.config.update(setting, value)


def _create_private_directory() -> Path:
    """Create the cache directory. Entries are executable code, so no other user may be able to write to it."""
    has_user_ids = hasattr(os, "getuid")
    directory = get_cache_directory() / (f"jax-{os.getuid()}" if has_user_ids else "jax")
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = directory.stat()
    is_shared = has_user_ids and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    if is_shared or not os.access(directory, os.W_OK):
        raise PermissionError(f"{directory} is not a private, writable directory.")
    return directory


def _compute_checksum(entry: Path) -> bytes:
    return zlib.crc32(entry.name.encode() + entry.read_bytes()).to_bytes(4)


def _get_checksum_path(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM_SUFFIX)


def _write_missing_checksums(directory: Path) -> None:
    with contextlib.suppress(OSError):
        checksum_paths = set(directory.glob(f"*{_CHECKSUM_SUFFIX}"))
        for entry in directory.glob(_ENTRY_PATTERN):
            if _get_checksum_path(entry) not in checksum_paths:
                _get_checksum_path(entry).write_bytes(_compute_checksum(entry))


def _delete_damaged_entries(directory: Path) -> None:
    """Delete each entry whose checksum is wrong or absent, and each checksum whose entry was evicted."""
    stale_checksum_paths = set(directory.glob(f"*{_CHECKSUM_SUFFIX}"))
    for entry in directory.glob(_ENTRY_PATTERN):
        checksum_path = _get_checksum_path(entry)
        try:
            is_intact = checksum_path.read_bytes() == _compute_checksum(entry)
        except OSError:
            is_intact = False
        if is_intact:
            stale_checksum_paths.discard(checksum_path)
        else:
            entry.unlink(missing_ok=True)
    for checksum_path in stale_checksum_paths:
        checksum_path.unlink(missing_ok=True)
