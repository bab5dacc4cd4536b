"""Importing the package is cheap and has no side effects, and its version and warnings reach the user."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import spatial_ge as sg


def run_python(program, **environment):
    """Run `program` in a new interpreter, and return its standard output."""
    process = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, env=os.environ | environment
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.strip()


def test_import_and_help_load_no_heavy_library():
    program = "import sys; from spatial_ge.cli.main import build_app; build_app(); print(*sys.modules)"
    assert not {"jax", "xarray", "scipy", "matplotlib"} & set(run_python(program).split())


def test_public_names_load_without_changing_jax_settings():
    program = """
import jax
before = dict(jax.config.values)
import spatial_ge as sg
for module in (sg, sg.policies, sg.mobility):
    for name in set(module.__all__) - {'__version__'}:
        assert getattr(module, name).__doc__, name
print([name for name, value in before.items() if jax.config.values[name] != value])
"""
    assert run_python(program) == "[]"


def test_ascii_console_escapes_unicode():
    program = "from spatial_ge.cli.console import print_result; print_result('Do\\u00f1a Ana')"
    assert run_python(program, PYTHONIOENCODING="ascii") == r"Do\xf1a Ana"


def test_version_flag_prints_version(cli):
    assert cli("--version").out == f"spatial-ge {sg.__version__}\n"


def test_warning_points_at_caller(small_economy, small_baseline):
    with pytest.warns(sg.SpatialWarning, match="share") as records:
        sg.policies.housing(small_economy, small_baseline, share=0.3, where=small_baseline.rent > 0)
    assert {warning.filename for warning in records} == {__file__}
    sources = Path(sg.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "warnings.warn(" in path.read_text("utf-8")] == ["errors.py"]
