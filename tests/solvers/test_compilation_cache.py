"""The persistent cache needs no set-up, respects the user's settings, and costs only time when it is unusable."""

import json
import os
import re
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import spatial_ge as sg
from spatial_ge.solvers.compilation_cache import MAX_CACHE_BYTES

requires_posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")

SCRIPT = """
import json, jax, jax.numpy as jnp, spatial_ge as sg

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
value = sg.fixed_point(lambda x, p: jnp.sqrt(p + x), 1.0, 2.0).value
settings = [jax.config.jax_compilation_cache_dir, jax.config.jax_compilation_cache_max_size]
print(json.dumps([float(value), events.count("/jax/compilation_cache/cache_hits"), *settings]))
"""


def run_script(cache_directory, **environment):
    """Solve in a new process that treats warnings as errors. Return its cache hits, directory and size limit."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    process = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT],
        env=inherited | {"SPATIAL_GE_CACHE": str(cache_directory)} | environment,
        capture_output=True,
        text=True,
    )
    assert (process.returncode, process.stderr) == (0, "")
    value, *cache_state = json.loads(process.stdout)
    assert value == pytest.approx(2)
    return cache_state


@requires_posix
def test_cache_is_private_and_bounded_and_replaces_corrupt_entries(tmp_path):
    hit_count, directory, max_size = run_script(tmp_path)
    assert (hit_count, Path(directory).parent, max_size) == (0, tmp_path, MAX_CACHE_BYTES)
    assert stat.S_IMODE(Path(directory).stat().st_mode) == 0o700
    entries = list(Path(directory).glob("*-cache"))
    assert entries

    for entry in entries:
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 1
        entry.write_bytes(content)
    assert run_script(tmp_path)[0] == 0
    assert run_script(tmp_path)[0] == len(entries)

    Path(directory).chmod(0o777)
    assert run_script(tmp_path) == [0, None, -1]


def test_unwritable_cache_is_not_used(tmp_path):
    (tmp_path / "file").touch()
    assert run_script(tmp_path / "file") == [0, None, -1]


@pytest.mark.parametrize("setting", [("SPATIAL_GE_NO_CACHE", "1"), ("JAX_ENABLE_COMPILATION_CACHE", "false")])
def test_cache_can_be_disabled(tmp_path, setting):
    assert run_script(tmp_path, **dict([setting])) == [0, None, -1]
    assert not list(tmp_path.iterdir())


def test_user_cache_settings_are_preserved(tmp_path):
    directory = str(tmp_path / "user")
    assert run_script(tmp_path / "package", JAX_COMPILATION_CACHE_DIR=directory) == [0, directory, -1]
    assert [path.name for path in tmp_path.iterdir()] == ["user"]


@pytest.mark.quick
def test_package_uses_only_public_jax_interfaces():
    pattern = r"jax\.(core\b(?!\.Tracer)|interpreters|extend|experimental|_src)"
    sources = Path(sg.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if re.search(pattern, path.read_text("utf-8"))] == []
