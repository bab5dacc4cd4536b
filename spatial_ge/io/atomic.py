"""Atomic replacement of files and output directories: stage the content, fsync it, and rename it.

A hidden `.spatial-ge-*.json` lists the files that a run wrote, and no other file in the directory is deleted.
"""

import contextlib
import glob
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike, compute_checksum, lock_directory, sync_to_disk
from spatial_ge.io.transaction import (
    WORKSPACE_NAME,
    DirectoryTransaction,
    apply_renames,
    remove_empty_directories,
)

_STALE_AFTER_SECONDS = 3600  # A more recent temporary file may belong to a running process.


@contextlib.contextmanager
def write_atomically(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the suffix of `path`, and rename it to `path` if the block succeeds.

    Parent directories are created, and an existing file keeps its permissions. An OSError, including one from the
    block, is raised as InputError.
    """
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write to {path}: it is not a regular file.")
    prefix = f".{target.stem[:50]}.partial-"
    temporary_path = target.with_name(f"{prefix}{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        # A staging directory no longer exists when the user reads the message.
        with _convert_os_errors(target.name if WORKSPACE_NAME in target.parts else path):
            target.parent.mkdir(parents=True, exist_ok=True)
            _remove_stale_files(target.parent, prefix)
            yield temporary_path
            sync_to_disk(temporary_path)
            with contextlib.suppress(OSError):  # The target is new, or the file system has no permissions.
                shutil.copymode(target, temporary_path)
            apply_renames(target.parent, [(temporary_path.name, target.name)])
    finally:
        with contextlib.suppress(OSError):
            temporary_path.unlink()


@contextlib.contextmanager
def write_output_directory(
    path: PathLike,
    inputs: Iterable[PathLike | None] = (),
    *,
    declared_outputs: Iterable[str] = (),
    kind: str = "results",
) -> Iterator[Path]:
    """Yield an empty staging directory, whose files replace the last run's in `path` if the block succeeds.

    Enter the context before the computation, so that an unusable directory is rejected early. The directory is
    locked until the block exits. A file that the last run did not write, or that was modified since, is never
    deleted: it is renamed to NAME.kept-N.EXT if necessary. If the staged files cannot be moved into place, they
    are kept in the subdirectory new-results-N, which the InputError names.

    Args:
        path: The output directory, which is created if it does not exist.
        inputs: The files and directories that the run reads, none of which may be replaced. Entries that are
            None or do not exist are ignored.
        declared_outputs: Relative paths that the block will write. They are checked against `inputs` on entry, and all
            other files on exit.
        kind: The name of the manifest. Only files that were written with the same `kind` are replaced.
    """
    directory = Path(path).expanduser().resolve()
    input_paths = [Path(input_path).expanduser() for input_path in inputs if input_path is not None]
    input_paths = [input_path for input_path in input_paths if input_path.exists()]
    if directory.exists() and not directory.is_dir():
        raise InputError(f"Cannot write to {path}: it is a file; expected a directory.")
    if directory.exists() and any(map(directory.samefile, input_paths)):
        raise InputError(f"The output directory {path} is also an input. Choose another output directory.")

    created_directories = [parent for parent in (directory, *directory.parents) if not parent.exists()]
    transaction = DirectoryTransaction(directory, kind)
    try:
        with contextlib.ExitStack() as stack:
            with _convert_os_errors(path):
                directory.mkdir(parents=True, exist_ok=True)
                stack.enter_context(lock_directory(directory))
                transaction.clean_up()  # The previous process may have been killed.
                stack.callback(transaction.clean_up)
                transaction.staging_directory.mkdir(parents=True)
            transaction.require_no_overlap(
                input_paths, [*transaction.list_committed_files(), *declared_outputs]
            )
            yield transaction.staging_directory
            _commit_or_preserve(transaction, input_paths, path)
    except BaseException:
        remove_empty_directories(created_directories)
        raise


def is_output_intact(directory: PathLike, kind: str = "results") -> bool:
    """Return whether `directory` has a manifest of this `kind`, and every file in it matches its checksum."""
    transaction = DirectoryTransaction(Path(directory).expanduser(), kind)
    checksums = transaction.read_manifest()
    try:
        return bool(checksums) and all(
            compute_checksum(transaction.directory / name) == expected for name, expected in checksums.items()
        )
    except OSError:
        return False


def _commit_or_preserve(transaction: DirectoryTransaction, inputs: Sequence[Path], path: PathLike) -> None:
    """Commit `transaction`. If that fails, keep the staged files and raise an InputError with their location."""
    try:
        transaction.commit(inputs)
    except (OSError, InputError) as error:
        reason = str(error)
        if isinstance(error, OSError):
            paths = [Path(name) for name in (error.filename, error.filename2) if name]
            blocked_path = next((name for name in paths if WORKSPACE_NAME not in name.parts), path)
            reason = f"Cannot write to {blocked_path}: {error.strerror or error}. Nothing was replaced."
            if isinstance(error, PermissionError):
                reason += " If the file is open in another program, such as Excel, close it."
        with _convert_os_errors(path):
            recovery_directory = transaction.preserve_staged_files()
        raise InputError(f"{reason} The new results are in {recovery_directory}.") from error


def _remove_stale_files(directory: Path, prefix: str) -> None:
    """Delete the temporary files with this `prefix` that killed processes left in `directory`."""
    for path in directory.glob(f"{glob.escape(prefix)}*"):
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _STALE_AFTER_SECONDS:
                path.unlink()


@contextlib.contextmanager
def _convert_os_errors(path: PathLike) -> Iterator[None]:
    """Raise an OSError from the block as an InputError that names `path`."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write to {path}: {reason}. Nothing was replaced.") from error
