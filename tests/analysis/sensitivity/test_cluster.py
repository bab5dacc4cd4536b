"""Sweeps on a local Dask cluster, which listens only on loopback."""

import json
import logging
import os
import queue
import socket
import sys
from types import SimpleNamespace

import jax
import pytest
import xarray as xr

import spatial_ge as sg
from spatial_ge.analysis.sensitivity import cluster

distributed = pytest.importorskip("distributed")
GRID = {"sigma_n": [0.14, 0.2, 0.25], "subsidy.rate": [0.1, 0.25]}


@pytest.fixture(scope="module")
def shared_client():
    """A client of one worker process, which is restarted if it dies."""
    environment = {
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
            env=environment,
        ) as local_cluster,
        distributed.Client(local_cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(1, timeout=300)  # Another test may have killed the worker.
    return shared_client


def test_sweep_command_on_cluster_matches_local_run(cli, client, small_directory, tmp_path):
    config = tmp_path / "sweep.toml"
    config.write_text("[sweep.grid]\nsigma_n = [0.14, 0.25]\nsubsidy.rate = [-3, 0.25]\n")
    rows = {}
    for name, options in [("local", []), ("cluster", ["--scheduler", client.scheduler.address])]:
        process = cli(
            "sweep", small_directory, "--config", config, "--out", tmp_path / name, "--no-report", *options
        )
        assert process.status == 0, process.err
        rows[name] = json.loads((tmp_path / name / "summary.json").read_text())["results"]
    assert len(rows["local"]) == 12
    for local_row, cluster_row in zip(rows["local"], rows["cluster"], strict=True):
        assert cluster_row == pytest.approx(local_row, abs=1e-12)
    assert client.run(lambda: cluster._load_cached_function.cache_info().hits).popitem()[1] > 0
    assert client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").popitem()[1] == "false"


def test_point_that_kills_workers_fails_alone(client, calibration):
    parent_pid = os.getpid()

    def apply_subsidy_or_exit(economy, baseline, rate=0.25):
        if os.getpid() != parent_pid and rate == 0.1 and economy.parameters.sigma_n == 0.2:
            os._exit(1)
        return sg.policies.subsidy(economy, baseline, rate)

    policies = {"subsidy": apply_subsidy_or_exit}
    with pytest.warns(sg.SpatialWarning, match=r"\b1 of .*6 .*worker"):
        result = sg.sweep(calibration, GRID, policies, scheduler=client)
    assert result["failed"].sel({"sigma_n": 0.2, "subsidy.rate": 0.1}).all()
    expected = sg.sweep(calibration, GRID, policies)["welfare_pct"].where(~result["failed"])
    xr.testing.assert_allclose(result["welfare_pct"], expected, rtol=0, atol=1e-12)


def test_point_that_kills_workers_is_not_saved(client, calibration, tmp_path, monkeypatch):
    def map_without_first_result(_, function, points):
        return ((index, function(point) if index else None) for index, point in points.items())

    monkeypatch.setattr("spatial_ge.analysis.sensitivity.execution.map_on_cluster", map_without_first_result)
    with pytest.warns(sg.SpatialWarning, match="worker"):
        sg.sweep(calibration, GRID, folder=tmp_path, scheduler=client)
    resumed = sg.sweep(calibration, GRID, folder=tmp_path)
    assert (resumed.attrs["resumed"], int(resumed["failed"].sum())) == (5, 0)


@pytest.mark.parametrize("joins_late", [False, True])
def test_version_mismatch_raises_with_both_versions(client, calibration, monkeypatch, joins_late):
    monkeypatch.setattr(cluster, "__version__", "99")
    if joins_late:
        monkeypatch.setattr(cluster, "_validate_cluster_versions", lambda _: 1)
    with pytest.raises(sg.InputError, match=f"spatial-ge 99.*{sg.__version__}") as error:
        sg.sweep(calibration, GRID, scheduler=client)
    assert ("tcp://127.0.0.1" in str(error.value)) != joins_late


@pytest.mark.parametrize("joins_late", [False, True])
def test_worker_without_package_raises_and_is_not_killed(client, calibration, monkeypatch, joins_late):
    def hide_package():
        modules = {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith("spatial_ge")}
        sys.modules.update(hidden_modules=modules, spatial_ge=None)

    def restore_package():
        del sys.modules["spatial_ge"]
        sys.modules.update(sys.modules.pop("hidden_modules"))

    if joins_late:
        monkeypatch.setattr(cluster, "_validate_cluster_versions", lambda _: 1)
    worker_pids = client.run(os.getpid)
    client.run(hide_package)
    try:
        with pytest.raises(
            sg.InputError, match="worker.*spatial_ge" if joins_late else "tcp://.* no spatial-ge"
        ):
            sg.sweep(calibration, {"sigma_n": [0.2]}, scheduler=client)
    finally:
        client.run(restore_package)
    assert client.run(os.getpid) == worker_pids


def test_wait_for_future_logs_point_and_worker_counts(monkeypatch, caplog):
    completed_futures = queue.SimpleQueue()
    idle_client = SimpleNamespace(status="running", nthreads=lambda: completed_futures.put("future") or {})
    monkeypatch.setattr(cluster, "_STATUS_INTERVAL_SECONDS", 0)
    with caplog.at_level(logging.INFO, "spatial_ge"):
        assert cluster._wait_for_future(idle_client, completed_futures, 3) == "future"
    assert "3 points" in caplog.text
    assert "0 workers" in caplog.text


def test_unreachable_scheduler_raises_with_address(calibration, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_SECONDS", 0.3)
    with socket.socket() as unlistening_socket:
        unlistening_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unlistening_socket.getsockname()[1]}"
        with pytest.raises(sg.InputError, match=f"scheduler.*{address}"):
            sg.sweep(calibration, GRID, scheduler=address)
