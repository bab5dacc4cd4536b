"""The batch benchmark times solvers that reach the same solution, and reports their rates."""

import pytest

import spatial_ge as sg
from spatial_ge.benchmark import throughput
from spatial_ge.benchmark.formatting import format_throughput


def test_every_peer_solves_the_batch(x64, small_baseline, monkeypatch):
    def call_once(function, *_):
        function()
        return 0.5

    monkeypatch.setattr(throughput, "time_fastest_call", call_once)
    monkeypatch.setattr(throughput, "_BANDWIDTH_TEST_BYTES", 2**10)
    result = throughput.measure_throughput(small_baseline, 4, with_peers=True, tune=False)
    rates = result["peer_solves_per_second"]
    assert rates.pop("numpy_anderson") > 0
    assert rates == {"jaxopt": 8, "optimistix": 8}
    # The small economy has 4 × 40 log populations, 2 × 12 values and one floor tax for the nation and for each state.
    unknown_count = 160 + 24 + 1 + len(small_baseline.state_tax)
    bandwidth = 2 * 2**10 * 9 / 0.5
    assert result["bandwidth_share"] == pytest.approx(
        8 * result["batch_sweeps"] * 96 * unknown_count / bandwidth
    )
    assert format_throughput(result)["  jaxopt: solves a second, ours / this"] == "8.0, 1.00"


def test_a_wrong_solution_is_rejected(x64, small_economy, small_baseline):
    reform = sg.policies.housing(small_economy, small_baseline)
    assert not throughput._matches_solve(small_baseline.log_population, reform, small_baseline)
