"""The benchmark measures what it reports, and rejects results that are wrong."""

import json
import types

import jax
import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.benchmark import first_answer, peers, timing
from spatial_ge.benchmark.case import BenchmarkCase
from spatial_ge.benchmark.formatting import format_measurements
from spatial_ge.benchmark.numpy_job import compute_output_changes
from spatial_ge.benchmark.numpy_peer import NumpyModel, iterate_to_fixed_point


def test_bench_measures_solver_and_converged_peers(cli, tmp_path):
    completed = cli("bench", "--size", "60x12", "--batch", 0, "--json", "--out", tmp_path)
    assert completed.status == 0, completed.err
    results = json.loads((tmp_path / "bench.json").read_text())
    assert json.loads(completed.out) == results
    assert results["versions"]["jax"] == jax.__version__
    (case,) = results["cases"]
    assert (case["neighborhoods"], case["markets"], case["made_up"]) == (60, 12, True)
    assert 0 < case["residual"] <= 1e-10
    assert {"first_answer_seconds", "later_answer_seconds", "numpy_answer_seconds"} <= case.keys()
    assert not {"batch", "gradient_in_solves"} & case.keys()

    steps = {name: peer["steps"] for name, peer in case["peers"].items()}
    assert steps.keys() == {"numpy", "numpy_anderson", "jaxopt", "optimistix"}
    assert case["sweeps"] < min(steps.values())
    assert max(steps["numpy_anderson"], steps["jaxopt"]) < min(steps["numpy"], steps["optimistix"])
    economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=60), baseline="paper")
    assert steps["numpy"] == pytest.approx(NumpyModel(economy).solve()[1], abs=1)


@pytest.mark.parametrize(
    ("size", "expected_terms"),
    [
        ("big", ["--size", "'big'"]),
        ("5x9", ["9 markets", "5 neighborhoods"]),
        ("90000x60000", ["60,000", "GB"]),
    ],
)
def test_bench_rejects_invalid_size(cli, size, expected_terms):
    completed = cli("bench", "--size", size)
    assert (completed.status, completed.out) == (2, "")
    for term in expected_terms:
        assert term in completed.err


def test_bench_rejects_missing_gpu(cli, monkeypatch):
    get_devices = jax.devices
    monkeypatch.setattr(jax, "devices", lambda platform_name: get_devices("absent"))
    completed = cli("bench", "--device", "gpu")
    assert completed.status == 2
    assert "device='gpu'" in completed.err


@pytest.mark.quick
def test_numpy_job_matches_reference(small_data, small_economy, small_reference):
    expected = [
        small_reference["policies"][name]["output_pct"] for name in ("equalization", "subsidy", "housing")
    ]
    actual = compute_output_changes(small_data, small_economy.parameters.to_dict())
    assert actual == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("memory", [0, 5])
def test_numpy_iteration_solves_linear_system(memory):
    rng = np.random.default_rng(0)
    matrix, constant = 0.9 * rng.dirichlet(np.ones(20), 20), rng.normal(size=20)
    x, _ = iterate_to_fixed_point(lambda x: matrix @ x + constant, np.zeros(20), 1e-12, 0.5, memory)
    assert x == pytest.approx(np.linalg.solve(np.eye(20) - matrix, constant), abs=1e-10)


def test_numpy_iteration_raises_without_fixed_point():
    with pytest.raises(sg.ConvergenceError, match="residual 1;"):
        iterate_to_fixed_point(lambda x: x + 1, np.zeros(1), 1e-10, 0.5, 0)


@pytest.mark.parametrize(("tol", "is_accepted"), [(1e-10, True), (1e-7, False)])
def test_peer_is_accepted_only_at_tolerance(small_economy, monkeypatch, x64, tol, is_accepted):
    state, steps = NumpyModel(small_economy).solve(tol)
    monkeypatch.setitem(peers.PEERS, "numpy", lambda economy, tune: [("mock", lambda: (state, steps))])
    peer = peers.select_peer("numpy", small_economy, tune=False)
    assert (peer.settings, peer.steps) == (("mock", steps) if is_accepted else ("did not converge", None))


def test_first_answer_reports_minimum_times_and_rejects_disagreement(
    small_directory, small_data, monkeypatch
):
    def time_processes(numpy_change):
        results = iter([(9.0, [1.0]), (3.0, [1.0]), (4.0, [1.0]), (2.0, [1.0]), (5.0, [numpy_change])])
        monkeypatch.setattr(first_answer, "_time_process", lambda arguments, environment: next(results))
        return first_answer.time_first_answer(
            BenchmarkCase(dataset_directory=str(small_directory)), small_data
        )

    assert time_processes(1.0) == {
        "first_answer_seconds": 9,
        "later_answer_seconds": 2,
        "numpy_answer_seconds": 4,
    }
    with pytest.raises(sg.ConvergenceError, match=r"numpy_answer_seconds.*\[1\.0\].*\[1\.001\]"):
        time_processes(1.001)


def test_interleaved_timing_reports_mean_of_fastest_round(monkeypatch):
    clock = types.SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=lambda: clock.seconds))

    def create_function(*durations):
        remaining = iter(durations)

        def advance_clock():
            clock.seconds += next(remaining)

        return advance_clock

    # The first duration of each function sets the length of a round, and is not reported.
    functions = {"slow": create_function(1, 2, 3), "fast": create_function(0.1, 0.25, 0.75, 0.125, 0.75)}
    assert timing.time_interleaved(functions, 2) == pytest.approx({"slow": 2, "fast": 0.4375})


def test_table_shows_measurements_and_omits_absent_ones():
    machine = {"device": "cpu", "system": "Linux", "cores": 2, "versions": {"jax": "1.0"}}
    case = {
        "dataset": "Synthetic",
        "neighborhoods": 60,
        "markets": 12,
        "first_answer_seconds": 8.0,
        "later_answer_seconds": 2.0,
        "numpy_answer_seconds": 5.0,
        "solve_seconds": 0.25,
        "peak_memory_mb": None,
        "peers": {
            "numpy": {"settings": "damping 0.5", "seconds": 1.5, "steps": 300, "speedup": 6.0},
            "jaxopt": {"settings": "did not converge", "seconds": None, "steps": None, "speedup": None},
        },
    }
    lines = [" ".join(line.split()) for line in format_measurements(machine, [case]).splitlines()]
    assert lines[4 : lines.index("", 4)] == [
        "Neighborhoods x markets 60x12",
        "First answer, empty cache (s) 8.00",
        "First answer, later runs (s) 2.00",
        "The same job in NumPy with Anderson (s) 5.00",
        "NumPy / later runs 2.50",
        "Solve (s) 0.25",
        "numpy: solve (s), steps 1.5, 300",
        "numpy: time / ours 6.0",
    ]
    assert "Data: Synthetic" in lines
    assert lines[-2:] == ["numpy: damping 0.5", "jaxopt: did not converge"]
