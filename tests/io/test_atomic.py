import errno
import itertools
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from spatial_ge.errors import InputError, SpatialWarning
from spatial_ge.io.atomic import is_output_intact, write_atomically, write_output_directory
from spatial_ge.io.disk import compute_checksum
from spatial_ge.io.output import write_json

OLD_FILES = {"summary.json": "old", "report.html": "old", "tables/a.csv": "old"}
NEW_FILES = {"summary.json": "new", "b.csv": "new"}
PRESERVED_FILES = {f"new-results-1/{name}": text for name, text in NEW_FILES.items()}
RENAME_COUNT = len(OLD_FILES) + len(NEW_FILES) + 2  # Both manifests are renamed too.
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="requires signals and resource limits")


def write_outputs(directory, files, **options):
    with write_output_directory(directory, **options) as staging_directory:
        for name, text in files.items():
            (staging_directory / name).parent.mkdir(exist_ok=True)
            (staging_directory / name).write_text(text)


def read_visible_files(directory):
    paths = {path.relative_to(directory).as_posix(): path for path in directory.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in paths.items() if not re.search(r"(^|/)\.", name)}


def write_outputs_in_subprocess(directory, setup, statement="pass"):
    """Write NEW_FILES in a new process, which runs `setup` first and `statement` before the commit."""
    script = f"""
import os, pathlib, resource, signal
from spatial_ge.io.atomic import write_output_directory
from spatial_ge.io.output import write_json
{setup}
with write_output_directory({str(directory)!r}) as staging_directory:
    for name, text in {NEW_FILES!r}.items():
        (staging_directory / name).write_text(text)
    {statement}
"""
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def raise_at_rename(monkeypatch, rename_index, error):
    """Make the call of Path.replace with index `rename_index` raise `error`."""
    original_replace, call_indices = Path.replace, itertools.count()

    def replace_or_raise(source, target):
        if next(call_indices) == rename_index:
            raise error
        return original_replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_or_raise)


def test_commit_replaces_only_previous_outputs(tmp_path):
    write_outputs(tmp_path, OLD_FILES)
    (tmp_path / "user.txt").write_text("user")
    write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == {**NEW_FILES, "user.txt": "user"}
    assert not (tmp_path / "tables").exists()


def test_commit_backs_up_foreign_and_modified_files(tmp_path):
    write_outputs(tmp_path, OLD_FILES)
    (tmp_path / "b.csv").write_text("user")
    (tmp_path / "report.html").write_text("edited")
    with pytest.warns(SpatialWarning, match=r"\.kept-1\."):
        write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == {
        **NEW_FILES,
        "b.kept-1.csv": "user",
        "report.kept-1.html": "edited",
    }


def test_commit_preserves_outputs_of_other_kinds(tmp_path):
    write_outputs(tmp_path, {"flows.csv": "data"}, kind="dataset")
    write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == {**NEW_FILES, "flows.csv": "data"}


@pytest.mark.parametrize("error_type", [RuntimeError, KeyboardInterrupt])
def test_exception_in_block_leaves_directory_unchanged(tmp_path, error_type):
    write_outputs(tmp_path / "existing", OLD_FILES)
    original_paths = sorted(tmp_path.rglob("*"))
    for directory in (tmp_path / "existing", tmp_path / "new" / "nested"):
        with pytest.raises(error_type), write_output_directory(directory) as staging_directory:
            (staging_directory / "summary.json").write_text("new")
            raise error_type
    assert sorted(tmp_path.rglob("*")) == original_paths
    assert read_visible_files(tmp_path / "existing") == OLD_FILES


@posix_only
@pytest.mark.parametrize("rename_index", range(RENAME_COUNT))
def test_kill_during_commit_is_rolled_back_by_next_run(tmp_path, rename_index):
    write_outputs(tmp_path, OLD_FILES)
    setup = f"""
original_replace, call_indices = pathlib.Path.replace, iter(range(100))
def replace_or_kill(source, target):
    if next(call_indices) == {rename_index}:
        os.kill(os.getpid(), signal.SIGKILL)
    return original_replace(source, target)
pathlib.Path.replace = replace_or_kill
"""
    assert write_outputs_in_subprocess(tmp_path, setup).returncode == -signal.SIGKILL
    remaining_files = read_visible_files(tmp_path)
    assert len(set(remaining_files.values())) <= 1
    assert "summary.json" not in remaining_files or remaining_files == OLD_FILES
    with pytest.raises(RuntimeError), write_output_directory(tmp_path):
        raise RuntimeError
    assert read_visible_files(tmp_path) == OLD_FILES
    write_outputs(tmp_path, NEW_FILES)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        ".spatial-ge-results.json",
        *sorted(NEW_FILES),
    ]


@pytest.mark.parametrize("rename_index", range(RENAME_COUNT))
def test_interrupt_during_commit_is_rolled_back(tmp_path, monkeypatch, rename_index):
    write_outputs(tmp_path, OLD_FILES)
    raise_at_rename(monkeypatch, rename_index, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == OLD_FILES
    assert is_output_intact(tmp_path)


@posix_only
def test_full_disk_preserves_previous_outputs(tmp_path):
    write_outputs(tmp_path, OLD_FILES)
    setup = "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    process = write_outputs_in_subprocess(
        tmp_path, setup, "write_json(staging_directory / 'big.json', [0] * 5000)"
    )
    last_line = process.stderr.splitlines()[-1]
    assert "InputError" in last_line
    assert "big.json" in last_line
    assert read_visible_files(tmp_path) == OLD_FILES


@pytest.mark.quick
def test_failed_rename_is_rolled_back(tmp_path):
    write_outputs(tmp_path, OLD_FILES)
    (tmp_path / "zone").write_text("not a directory")
    with pytest.raises(InputError, match=tmp_path.name):
        write_outputs(tmp_path, {**NEW_FILES, "zone/c.csv": "new"})
    assert read_visible_files(tmp_path) == {
        **OLD_FILES,
        **PRESERVED_FILES,
        "zone": "not a directory",
        "new-results-1/zone/c.csv": "new",
    }


@pytest.mark.parametrize("rename_index", range(RENAME_COUNT))
def test_failed_commit_preserves_old_and_new_outputs(tmp_path, monkeypatch, rename_index):
    write_outputs(tmp_path, OLD_FILES)
    raise_at_rename(monkeypatch, rename_index, PermissionError(errno.EACCES, "The file is in use"))
    with pytest.raises(InputError, match="new-results-1"):
        write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == OLD_FILES | PRESERVED_FILES
    write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == NEW_FILES | PRESERVED_FILES


def test_failed_commit_error_names_blocked_file(tmp_path, monkeypatch):
    write_outputs(tmp_path, OLD_FILES)
    for attempt in (1, 2):
        raise_at_rename(
            monkeypatch, 0, PermissionError(errno.EACCES, "In use", str(tmp_path / "summary.json"))
        )
        with pytest.raises(InputError, match=rf"summary\.json.*new-results-{attempt}"):
            write_outputs(tmp_path, NEW_FILES)


def test_locked_directory_rejects_other_writers(tmp_path):
    with write_output_directory(tmp_path) as staging_directory:
        (staging_directory / "a").write_text("first")
        for _ in range(2):  # A rejected writer must not remove the lock.
            with pytest.raises(InputError, match=tmp_path.name):
                write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == {"a": "first"}
    write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == NEW_FILES


def test_invalid_directory_is_rejected_on_entry(tmp_path):
    data_directory, output_directory = tmp_path / "data", tmp_path / "out"
    data_directory.mkdir()
    (tmp_path / "link").symlink_to(data_directory)
    write_outputs(output_directory, OLD_FILES)
    config_path = output_directory / "config.toml"
    config_path.write_text("user")
    cases = [
        (data_directory, {"inputs": [data_directory]}),
        (tmp_path / "link", {"inputs": [data_directory]}),
        (output_directory, {"inputs": [output_directory / "summary.json"]}),
        (output_directory, {"inputs": [output_directory / "tables"]}),
        (output_directory, {"inputs": [config_path], "declared_outputs": ["config.toml"]}),
        (config_path, {}),
        (config_path / "nested", {}),
    ]
    for directory, options in cases:
        with pytest.raises(InputError, match=directory.name), write_output_directory(directory, **options):
            pytest.fail(f"The block was entered for {directory}, {options}.")


def test_undeclared_output_does_not_replace_input(tmp_path):
    (tmp_path / "b.csv").write_text("input")
    with pytest.raises(InputError, match=r"b\.csv"):
        write_outputs(tmp_path, NEW_FILES, inputs=[tmp_path / "b.csv"])
    assert read_visible_files(tmp_path) == {"b.csv": "input", **PRESERVED_FILES}


def test_working_directory_and_symlink_are_valid_outputs(tmp_path, monkeypatch):
    (tmp_path / "real" / "data").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    monkeypatch.chdir(tmp_path / "real")
    write_outputs(".", OLD_FILES, inputs=["data", None, "demo"])
    write_outputs(tmp_path / "link", NEW_FILES)
    assert (tmp_path / "link").is_symlink()
    assert read_visible_files(Path()) == read_visible_files(tmp_path / "real") == NEW_FILES


def test_is_output_intact_detects_modified_and_deleted_files(tmp_path):
    write_outputs(tmp_path, NEW_FILES, kind="dataset")
    assert is_output_intact(tmp_path, "dataset")
    assert not is_output_intact(tmp_path, "results")
    (tmp_path / "b.csv").write_text("edited")
    assert not is_output_intact(tmp_path, "dataset")
    (tmp_path / "b.csv").unlink()
    assert not is_output_intact(tmp_path, "dataset")


def test_failed_atomic_write_preserves_target_and_removes_temporary_files(tmp_path):
    target, stale_path = tmp_path / "a.txt", tmp_path / ".a.partial-0.txt"
    target.write_text("old")
    stale_path.touch()
    os.utime(stale_path, (0, 0))
    with pytest.raises(RuntimeError), write_atomically(target) as temporary_path:
        temporary_path.write_text("partial")
        raise RuntimeError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_checksum_matches_sha256_test_vector(tmp_path):
    (tmp_path / "a").write_bytes(b"abc")
    assert (
        compute_checksum(tmp_path / "a") == "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    )


@posix_only
@pytest.mark.parametrize("error_number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_file_system_without_locks_is_written_with_warning(tmp_path, monkeypatch, error_number):
    def raise_unsupported(*_):
        raise OSError(error_number, os.strerror(error_number))

    for function_name in ("fcntl.flock", "os.fsync", "shutil.copymode"):
        monkeypatch.setattr(function_name, raise_unsupported)
    with pytest.warns(SpatialWarning, match=tmp_path.name):
        write_outputs(tmp_path, NEW_FILES)
    assert read_visible_files(tmp_path) == NEW_FILES
    write_json(tmp_path / "summary.json", 1)
    assert (tmp_path / "summary.json").read_text() == "1\n"
