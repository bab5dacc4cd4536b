"""A signal that terminates the program leaves the previous output directory unchanged."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no POSIX signals")

# The process signals itself while its workflow has a staged file.
SCRIPT = """
import signal, sys
from spatial_ge import workflows
from spatial_ge.cli.main import entry_point
from spatial_ge.io.atomic import write_output_directory

def write_and_raise_signal(output_directory, *_, **__):
    with write_output_directory(output_directory) as staging_directory:
        (staging_directory / "new.csv").write_text("new")
        signal.raise_signal(signal.{name})

signal.signal(signal.{name}, signal.{disposition})
workflows.write_demo_dataset = write_and_raise_signal
sys.exit(entry_point())
"""


def run_with_signal(output_directory, name, disposition="SIG_DFL"):
    script = SCRIPT.format(name=name, disposition=disposition)
    command = [sys.executable, "-c", script, "data", "demo", "--out", output_directory]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_signal_discards_staged_files(tmp_path, name):
    (tmp_path / "old.csv").write_text("old")
    process = run_with_signal(tmp_path, name)
    assert (process.returncode, process.stdout, process.stderr.strip()) == (130, "", "")
    assert [path.name for path in tmp_path.iterdir()] == ["old.csv"]


def test_ignored_sighup_stays_ignored(tmp_path):
    assert run_with_signal(tmp_path, "SIGHUP", "SIG_IGN").returncode == 0
    assert (tmp_path / "new.csv").read_text() == "new"
