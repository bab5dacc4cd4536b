"""Measure everything that concerns batches on the default device, each beside its reference in the same run.

    python benchmarks/batch.py COUNTIES [--large DATA] [--tune-peers]

COUNTIES is the US county dataset. On a GPU this also compares the results and the time of a large policy with those
of the host's CPU. Set JAX_PLATFORMS=cpu to measure the CPU of a machine that has a GPU.
"""

import argparse
import functools
import sys
import warnings
from unittest import mock

import jax
import numpy as np

import spatial_ge as sg
from spatial_ge.benchmark.formatting import format_throughput
from spatial_ge.benchmark.throughput import measure_throughput
from spatial_ge.benchmark.timing import time_call, time_fastest_call

UNIFORM = {"sigma_n": (0.2, 0.3), "gamma_low": (0.6, 1.0)}
SAMPLE_DRAW_COUNT = 64


def measure_sweep(data: sg.Dataset, draw_count: int, solves_per_second: float) -> None:
    """Time a sweep of the paper's three policies, against its solves alone and against one point at a time."""
    calibration = sg.estimate(data, baseline="paper")
    run_sweep = functools.partial(sg.sweep, calibration, uniform=UNIFORM)
    first = run_sweep(draws=draw_count)
    seconds, second = time_call(lambda: run_sweep(draws=draw_count))
    with mock.patch("spatial_ge.analysis.sensitivity.execution.is_batch_worthwhile", return_value=False):
        run_sweep(draws=2)
        sample_seconds, sample = time_call(lambda: run_sweep(draws=SAMPLE_DRAW_COUNT))
    difference = float(abs(sample["welfare_pct"] - second["welfare_pct"]).max())
    print(
        f"A sweep of {draw_count:,} draws: {seconds:.2f} s, "
        f"{seconds / (4 * draw_count / solves_per_second):.2f} times its solves alone, and "
        f"{sample_seconds * draw_count / SAMPLE_DRAW_COUNT / seconds:.2f} times as fast as one point at a time. "
        f"Welfare differs from those points' by {difference:.1e}. Repeats are identical: {first.identical(second)}."
    )


def time_policy(data: sg.Dataset) -> tuple[float, np.ndarray]:
    """Return the time of equalization from its baseline on the default device, and its six outcomes."""
    baseline = sg.solve(sg.calibrate(data))
    reform = sg.policies.equalization(baseline.economy, baseline)
    outcomes = sg.compare(baseline, sg.solve(reform, baseline))
    return time_fastest_call(lambda: sg.solve(reform, baseline)), np.array(list(outcomes.values()))


def compare_with_host(data: sg.Dataset) -> None:
    device_seconds, device_outcomes = time_policy(data)
    with jax.default_device("cpu"):
        host_seconds, host_outcomes = time_policy(data)
    print(
        f"One policy on {len(data.neighborhoods):,} neighborhoods: {device_seconds:.4f} s, "
        f"{host_seconds / device_seconds:.1f} times as fast as on the host's CPU. "
        f"The outcomes differ by {np.abs(device_outcomes - host_outcomes).max():.1e}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("counties")
    parser.add_argument("--large", help="a dataset of about 70,000 neighborhoods; the default is synthetic")
    parser.add_argument(
        "--tune-peers", action="store_true", help="search the settings of jaxopt and optimistix"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sg.SpatialWarning)
    jax.config.update("jax_enable_x64", True)
    is_cpu = jax.default_backend() == "cpu"
    member_count = 256 if is_cpu else 4096
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, Python {sys.version.split()[0]}")

    data = sg.read_dataset(arguments.counties)
    baseline = sg.solve(sg.calibrate(data, baseline="paper"))
    throughput = measure_throughput(baseline, member_count, with_peers=True, tune=arguments.tune_peers)
    for label, value in format_throughput(throughput).items():
        print(f"{label}: {value}")
    measure_sweep(data, member_count, throughput["batched_solves_per_second"])
    if not is_cpu:
        compare_with_host(data)
        large = (
            sg.read_dataset(arguments.large)
            if arguments.large
            else sg.demo_dataset(markets=741, neighborhoods=70_000)
        )
        compare_with_host(large)


if __name__ == "__main__":
    main()
