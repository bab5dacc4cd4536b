"""JAX settings for the test suite, and the fixtures that several directories share."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import jax
import pytest

import spatial_ge as sg

pytest_plugins = ["tests.known_economies"]

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("SPATIAL_GE_SHARED", ROOT.parent / "shared"))

# Tests use a cache of their own, which the processes that they start inherit.
CACHE = ROOT / ".pytest_cache" / f"spatial-ge-jax-{jax.__version__}"
os.environ["SPATIAL_GE_CACHE"] = str(CACHE)
os.environ["SPATIAL_GE_US_MIRROR"] = "http://127.0.0.1:9"  # An unintended download stays on loopback.
JAX_SETTINGS = {
    "jax_disable_most_optimizations": True,  # Most of a test's time is compiling.
    "jax_compilation_cache_dir": str(CACHE / "compiled"),
    "jax_persistent_cache_min_compile_time_secs": 0,
}
for name, value in JAX_SETTINGS.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


@pytest.fixture(scope="session")
def shared():
    """A function that returns the path of a real data file, or skips the test if the file is absent."""

    def get_path(relative_path):
        path = SHARED / relative_path
        if not path.exists():
            pytest.skip(f"{relative_path} is not in the directory of real data; set SPATIAL_GE_SHARED")
        return path

    return get_path


@pytest.fixture(scope="session")
def small_directory():
    """The directory of a synthetic dataset of 40 neighborhoods. `small_reference` has its reference results."""
    return ROOT / "tests" / "fixtures" / "small"


@dataclass
class CommandResult:
    """The exit status, standard output and standard error of a command."""

    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """A function that runs a command in this process and returns its `CommandResult`."""
    from spatial_ge.cli.main import main

    def run_command(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return CommandResult(status, *capsys.readouterr())

    return run_command


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Turn a skip into a failure if `SPATIAL_GE_NO_SKIPS` is set and the real data exist."""
    report = yield
    if report.skipped and os.environ.get("SPATIAL_GE_NO_SKIPS") and (SHARED / "data").is_dir():
        report.outcome = "failed"
        report.longrepr = f"Skipping is not allowed here: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def small_data(small_directory):
    return sg.read_dataset(small_directory)


@pytest.fixture(scope="session")
def small_economy(small_data):
    return sg.calibrate(small_data, baseline="paper")


@pytest.fixture(scope="session")
def small_baseline(small_economy):
    return sg.solve(small_economy)


@pytest.fixture(scope="session")
def small_reference(small_directory):
    return json.loads(small_directory.with_suffix(".json").read_text())


@pytest.fixture(scope="session")
def us_data(shared):
    return sg.read_dataset(shared("data/us"))


@pytest.fixture(scope="session")
def us_economy(us_data):
    return sg.calibrate(us_data, baseline="paper")


@pytest.fixture(scope="session")
def us_baseline(us_economy):
    return sg.solve(us_economy)


@pytest.fixture(scope="session")
def us_reference(shared):
    return json.loads(shared("reference/us.json").read_text())


@pytest.fixture
def x64():
    """Enable x64, which jax.grad, jit and vmap of the model require."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The names of the programs that JAX lowers during the test, whether or not the cache has them."""
    program_names = []

    def record_event(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            program_names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record_event)
    yield program_names
    jax.monitoring.unregister_event_duration_listener(record_event)
