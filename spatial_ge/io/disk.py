"""File-system utilities: path validation, fsync, directory locks and the cache directory."""

import contextlib
import errno
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from spatial_ge.errors import InputError, emit_warning

PathLike = str | os.PathLike[str]

LOCK_FILE_NAME = ".spatial-ge.lock"
# The errno values of a file system that implements no locking or no fsync, as some network file systems do.
_UNSUPPORTED_ERRNOS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)


def compute_checksum(path: PathLike) -> str:
    """Return the SHA-256 digest of the file at `path`, in hexadecimal."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def require_readable_file(path: PathLike) -> Path:
    """Return `path` with `~` expanded, or raise InputError unless it is a readable regular file."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file} is a directory; expected a file.")
    if not file.exists():
        raise InputError(f"{file} does not exist.")
    if not file.is_file():
        raise InputError(f"{file} is not a regular file. Save its contents to a file first.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file} cannot be read: permission denied.")
    return file


def sync_to_disk(path: Path) -> None:
    """Call fsync on the file or directory at `path`, if the platform and the file system support it."""
    is_directory = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_directory else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not is_directory and error.errno not in _UNSUPPORTED_ERRNOS:  # Windows cannot open a directory.
            raise


@contextlib.contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Hold an exclusive lock on `directory`, or raise InputError if it is already locked.

    The operating system releases the lock if the process terminates. On a file system without locks, the block
    runs unlocked after a warning.
    """
    import filelock

    lock_path = directory / LOCK_FILE_NAME
    # A soft lock would outlive a killed process.
    lock = filelock.FileLock(lock_path, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {directory}. Wait until it exits, or choose another output directory."
        ) from None
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:
            raise
        emit_warning(
            f"{directory} is on a file system without locks. Make sure that no other run writes to it."
        )
    try:
        yield
    finally:
        # Unlinking before the release is free of races, because filelock rejects a lock on an unlinked file.
        with contextlib.suppress(OSError):  # Windows cannot unlink an open file.
            lock_path.unlink()
        lock.release()


def get_cache_directory() -> Path:
    """Return the cache directory: $SPATIAL_GE_CACHE if it is set, and otherwise the platform's default."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("SPATIAL_GE_CACHE") or user_cache_path("spatial-ge")).expanduser()
