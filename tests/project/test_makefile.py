"""`make` selects its Python interpreter. Each test runs it on a PATH of fake interpreters and version managers."""

import shutil
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[2]
UTILITIES = ["cat", "cp", "dirname", "ls", "make", "mkdir", "rm", "sh", "touch"]
BROKEN_SHIM = 'echo "pyenv: command not found" >&2; exit 127'


class Sandbox:
    """A copy of the Makefile and its scripts, with the directories `shims` and `bin` as PATH."""

    def __init__(self, root):
        self.root, self.checkout = root, root / "checkout"
        shutil.copytree(ROOT / ".ci", self.checkout / ".ci")
        for name in ("Makefile", ".python-version", "pyproject.toml"):
            shutil.copy2(ROOT / name, self.checkout)
        (root / "bin").mkdir()
        for name in UTILITIES:
            (root / "bin" / name).symlink_to(shutil.which(name) or pytest.skip(f"{name} is not installed"))

    def write_script(self, relative_path, body):
        path = self.root / relative_path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
        return path

    def write_python(self, relative_path, version, venv_exit_status=0):
        """An interpreter that supports `-VV` and `-m venv`, and logs its version at each `-m pip`."""
        body = f"""case "$1 $2" in
            "-VV ") echo "Python {version} (main) [GCC 12.2.0]" ;;
            "-m venv") mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; touch "$3/pyvenv.cfg"; exit {venv_exit_status} ;;
            "-m pip") echo {version} >>"{self.root}/installs" ;;
            *) exit 2 ;;
        esac"""
        return self.write_script(relative_path, body)

    def run_setup(self, *variables):
        environment = {"PATH": f"{self.root / 'shims'}:{self.root / 'bin'}"}
        command = ["make", "setup", *variables]
        return subprocess.run(command, cwd=self.checkout, env=environment, capture_output=True, text=True)

    def get_install_versions(self, *variables):
        """Run `make setup`, and return the interpreter's version for each install so far."""
        process = self.run_setup(*variables)
        assert process.returncode == 0, process.stderr
        return (self.root / "installs").read_text().split()

    def get_error_line(self, *variables):
        process = self.run_setup(*variables)
        assert process.returncode != 0
        (line,) = [line for line in process.stderr.splitlines() if not line.startswith("make: ***")]
        return line


@pytest.fixture
def sandbox(tmp_path):
    sandbox = Sandbox(tmp_path)
    sandbox.write_python("bin/python3", "3.15.1")
    return sandbox


def test_pyenv_provides_interpreter(sandbox):
    python = sandbox.write_python("pyenv versions/python3.14", "3.14.1")
    sandbox.write_script("bin/pyenv", f'[ "$PYENV_VERSION $1" = "3.14 which" ] && echo "{python}"')
    assert sandbox.get_install_versions() == ["3.14.1"]


def test_uv_provides_interpreter_and_installs(sandbox):
    python = sandbox.write_python("uv versions/python3.14", "3.14.2")
    body = f"""case "$*" in
        --version) echo uv ;;
        "python find "*" 3.14") echo "{python}" ;;
        "venv "*) "$5" -m venv "$6" ;;
        "pip install "*) "$5" -m pip ;;
    esac"""
    sandbox.write_script("bin/uv", body)
    assert sandbox.get_install_versions() == ["3.14.2"]


def test_broken_shims_do_not_hide_later_interpreter(sandbox):
    for name in ("pyenv", "uv", "python3.14"):
        sandbox.write_script(f"shims/{name}", BROKEN_SHIM)
    sandbox.write_python("bin/python3.14", "3.14.3")
    assert sandbox.get_install_versions() == ["3.14.3"]


@pytest.mark.parametrize("shims", [[], ["pyenv", "uv", "python3.14"]])
def test_missing_interpreter_prints_one_line_hint(sandbox, shims):
    for name in shims:
        sandbox.write_script(f"shims/{name}", BROKEN_SHIM)
    assert "uv python install 3.14" in sandbox.get_error_line()
    assert not (sandbox.checkout / ".venv").exists()


def test_python_variable_overrides_search_and_existing_environment(sandbox):
    sandbox.write_python("bin/python3.14", "3.14.3")
    assert sandbox.get_install_versions() == ["3.14.3"]
    assert sandbox.get_install_versions("PYTHON=python3") == ["3.14.3", "3.15.1"]


@pytest.mark.parametrize("name", ["python3.9", "missing"])
def test_unusable_python_variable_fails(sandbox, name):
    sandbox.write_python("bin/python3.9", "3.9.18")
    sandbox.write_python("bin/python3.14", "3.14.3")
    assert f"PYTHON={name} is not" in sandbox.get_error_line(f"PYTHON={name}")


def test_current_environment_is_reused(sandbox):
    python = sandbox.write_python("elsewhere/python", "3.14.4")
    assert sandbox.get_install_versions(f"PYTHON={python}") == ["3.14.4"]
    assert sandbox.get_install_versions() == ["3.14.4"]


@pytest.mark.parametrize("interpreter_exists", [True, False])
def test_stale_environment_is_replaced(sandbox, interpreter_exists):
    sandbox.get_install_versions("PYTHON=python3")
    if not interpreter_exists:
        (sandbox.checkout / ".venv/bin/python").unlink()
    sandbox.write_python("bin/python3.14", "3.14.3")
    assert sandbox.get_install_versions() == ["3.15.1", "3.14.3"]


def test_user_named_directory_is_not_deleted(sandbox):
    sandbox.get_install_versions("PYTHON=python3", "VENV=mine")
    sandbox.write_python("bin/python3.14", "3.14.3")
    assert "mine is not a virtual environment" in sandbox.get_error_line("VENV=mine")
    assert "3.15.1" in (sandbox.checkout / "mine/bin/python").read_text()


def test_partial_environment_is_removed(sandbox):
    sandbox.write_python("bin/python3.14", "3.14.3", venv_exit_status=1)
    assert sandbox.run_setup().returncode != 0
    assert not (sandbox.checkout / ".venv").exists()
