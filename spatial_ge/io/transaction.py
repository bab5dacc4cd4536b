"""The journaled sequence of renames that replaces the files of an output directory."""

import contextlib
import itertools
import json
import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from spatial_ge.errors import InputError, emit_warning
from spatial_ge.io.disk import compute_checksum, sync_to_disk

WORKSPACE_NAME = ".spatial-ge-partial"
_RECOVERY_DIRECTORY_STEM = "new-results"
# These files are removed first and added last, so that their presence implies a complete directory.
_COMPLETION_MARKERS = ("summary.json", "neighborhoods.csv")

type Rename = tuple[str, str]  # The source and the target, relative to the output directory.


def apply_renames(directory: Path, renames: Sequence[Rename]) -> None:
    """Apply `renames` in order under `directory`, and fsync the directories that contain their targets."""
    for source, target in renames:
        (directory / target).parent.mkdir(parents=True, exist_ok=True)
        (directory / source).replace(directory / target)
    for parent in {(directory / target).parent for _, target in renames}:
        sync_to_disk(parent)


def remove_empty_directories(directories: Iterable[Path]) -> None:
    """Remove those of `directories` that are empty, in order."""
    for directory in directories:
        with contextlib.suppress(OSError):
            directory.rmdir()


class DirectoryTransaction:
    """A replacement of the files of one `kind` in `directory`, which can be rolled back at every step.

    New files are written to `staging_directory`, inside a hidden workspace. `commit` records its renames in a
    journal before it applies them. While the journal exists, `roll_back` reverses them, either in this process
    or, after a kill, in the next one. A manifest for each `kind` lists the committed files with their checksums.
    """

    def __init__(self, directory: Path, kind: str) -> None:
        self.directory = directory
        self._workspace = directory / WORKSPACE_NAME
        self.staging_directory = self._workspace / "new"
        self._journal_path = self._workspace / "journal.json"
        self._manifest_name = f".spatial-ge-{kind}.json"

    def read_manifest(self) -> dict[str, str]:
        """Return the checksums of the last commit by relative path, or {} if there is no valid manifest."""
        try:
            manifest = json.loads((self.directory / self._manifest_name).read_text(encoding="utf-8"))
            return {name: digest for name, digest in dict(manifest["files"]).items() if _is_contained(name)}
        except (OSError, ValueError, KeyError, TypeError):
            return {}

    def list_committed_files(self) -> list[str]:
        """Return the relative paths in the manifest that still exist as files."""
        return [name for name in self.read_manifest() if (self.directory / name).is_file()]

    def require_no_overlap(self, inputs: Sequence[Path], names: Sequence[str]) -> None:
        """Raise InputError if an output path in `names` equals, contains or lies in one of `inputs`."""
        for name, input_path in itertools.product(names, inputs):
            target = self.directory / name
            pairs = [(target, path) for path in (input_path, *input_path.resolve().parents)]
            pairs += [(self.directory / parent, input_path) for parent in Path(name).parents[:-1]]
            if any(output.exists() and output.samefile(other) for output, other in pairs):
                raise InputError(
                    f"The results would replace {input_path}, which is an input. "
                    "Choose another output directory, or move that file out of it."
                )

    def commit(self, inputs: Sequence[Path]) -> None:
        """Replace the files of the last commit by the staged files, unless one overlaps with `inputs`."""
        names = self._list_staged_files()
        self.require_no_overlap(inputs, names)
        checksums = {name: compute_checksum(self.staging_directory / name) for name in names}
        _write_synced_json(self.staging_directory / self._manifest_name, {"format": 1, "files": checksums})
        for name in names:
            sync_to_disk(self.staging_directory / name)

        removals, backups = self._plan_removals(names)
        renames = sorted(removals + backups, key=lambda rename: rename[0] not in _COMPLETION_MARKERS)
        renames += [(f"{WORKSPACE_NAME}/new/{name}", name) for name in [self._manifest_name, *names]]
        _write_synced_json(self._journal_path, renames)
        sync_to_disk(self._workspace)
        apply_renames(self.directory, renames)
        self._journal_path.unlink()
        sync_to_disk(self._workspace)

        remove_empty_directories(
            self.directory / parent for name, _ in removals for parent in Path(name).parents[:-1]
        )
        for name, backup_name in backups:
            path = self.directory / name
            emit_warning(
                f"{path} was not written by spatial-ge, or was edited since. It is kept as {backup_name}."
            )

    def roll_back(self) -> None:
        """Reverse the renames of an incomplete commit, if there is one. The operation is idempotent."""
        try:
            renames = json.loads(self._journal_path.read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return  # No file is renamed before the journal is complete.
        for source, target in reversed(renames):
            source_path, target_path = self.directory / source, self.directory / target
            is_applied = os.path.lexists(target_path) and not os.path.lexists(source_path)
            if is_applied and _is_contained(source) and _is_contained(target):
                target_path.replace(source_path)
        self._journal_path.unlink()

    def preserve_staged_files(self) -> Path:
        """Roll back a failed commit, move the staged files out of the workspace, and return their directory."""
        self.roll_back()
        recovery_directory = _find_unused_path(self.directory, _RECOVERY_DIRECTORY_STEM)
        self.staging_directory.rename(recovery_directory)
        return recovery_directory

    def clean_up(self) -> None:
        """Roll back an incomplete commit, and delete the workspace."""
        self.roll_back()
        shutil.rmtree(self._workspace, ignore_errors=True)

    def _list_staged_files(self) -> list[str]:
        """Return the relative paths of the staged files, sorted with the completion markers last."""
        paths = (path for path in self.staging_directory.rglob("*") if path.is_file())
        names = {path.relative_to(self.staging_directory).as_posix() for path in paths}
        return sorted(names - {self._manifest_name}, key=lambda name: (name in _COMPLETION_MARKERS, name))

    def _plan_removals(self, staged_names: Sequence[str]) -> tuple[list[Rename], list[Rename]]:
        """Return the renames that remove unmodified committed files, and those that back up other files.

        A file is backed up if it was modified after its commit, or if it is not in the manifest and its path is
        in `staged_names`.
        """
        committed_names, checksums = self.list_committed_files(), self.read_manifest()
        removals, backups = [], []
        for name in dict.fromkeys([*committed_names, *staged_names, self._manifest_name]):
            path = self.directory / name
            if not os.path.lexists(path):
                continue
            if name == self._manifest_name or (
                name in committed_names and compute_checksum(path) == checksums[name]
            ):
                removals.append((name, f"{WORKSPACE_NAME}/old/{name}"))
            else:
                backup_path = _find_unused_path(path.parent, f"{path.stem}.kept", path.suffix)
                backups.append((name, backup_path.relative_to(self.directory).as_posix()))
        return removals, backups


def _find_unused_path(directory: Path, stem: str, suffix: str = "") -> Path:
    """Return the first path `directory/stem-N.suffix`, for N = 1, 2, ..., that does not exist."""
    candidates = (directory / f"{stem}-{number}{suffix}" for number in itertools.count(1))
    return next(itertools.filterfalse(os.path.lexists, candidates))


def _is_contained(name: str) -> bool:
    """Return whether `name` is a relative path without a ".." component."""
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def _write_synced_json(path: Path, value: object) -> None:
    path.write_text(json.dumps(value, indent=1), encoding="utf-8")
    sync_to_disk(path)
