"""Measure how time and memory grow with the numbers of neighborhoods and markets, on synthetic economies.

    python benchmarks/scaling.py [--plot FILE]

The exit status is 1 if a target for time or memory is missed.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

from spatial_ge.benchmark.case import BenchmarkCase
from spatial_ge.benchmark.formatting import format_measurements
from spatial_ge.benchmark.machine import describe_machine
from spatial_ge.benchmark.measurement import measure_case

MAX_TIME_RATIO = 12
MAX_MEMORY_MB = 2000
# Each size is (neighborhoods, markets).
NEIGHBORHOOD_SWEEP = [(count, 741) for count in (3_100, 10_000, 31_000, 73_000)]
MARKET_SWEEP = [(10_000, count) for count in (741, 1_500, 3_000)]


def plot_scaling(measurements: dict[tuple[int, int], dict], path: str) -> None:
    """Plot solve time and peak memory against size on log axes, with linear and quadratic reference lines."""
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    figure.suptitle("One steady state of a made-up economy")
    panels = [
        ("Neighborhoods, in 741 markets", NEIGHBORHOOD_SWEEP, 1),
        ("Markets, with 10,000 neighborhoods", MARKET_SWEEP, 2),
    ]
    for column, (label, sizes, power) in zip(figure.subplots(2, 2, sharex="col").T, panels, strict=True):
        counts = np.array([size[power - 1] for size in sizes])
        for axes, key, unit in zip(
            column, ["solve_seconds", "peak_memory_mb"], ["Solve (s)", "Peak memory (MB)"], strict=True
        ):
            values = [measurements[size][key] for size in sizes]
            axes.loglog(counts, values, "o-", color="#0072B2", label="measured")
            reference = values[0] * (counts / counts[0]) ** power
            axes.loglog(counts, reference, ":", color="grey", label="linear" if power == 1 else "quadratic")
            axes.set_xticks(counts, [f"{count:,}" for count in counts])
            axes.set_xticks([], minor=True)
            axes.set_ylabel(unit)
            axes.legend(frameon=False)
        column[1].set_xlabel(label)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", default="scaling.png")
    arguments = parser.parse_args()
    sizes = dict.fromkeys(NEIGHBORHOOD_SWEEP + MARKET_SWEEP)
    measurements = {
        size: measure_case(
            BenchmarkCase(
                neighborhoods=size[0], markets=size[1], batch_size=0, peers=False, first_answer=False
            )
        )
        for size in sizes
    }
    print(format_measurements(describe_machine("cpu"), list(measurements.values())))
    plot_scaling(measurements, arguments.plot)

    time_ratio = measurements[31_000, 741]["solve_seconds"] / measurements[3_100, 741]["solve_seconds"]
    peak_memory_mb = measurements[73_000, 741]["peak_memory_mb"]
    print(
        f"Ten times the neighborhoods take {time_ratio:.1f} times as long (target: at most {MAX_TIME_RATIO})"
    )
    print(f"73,000 neighborhoods take {peak_memory_mb:,.0f} MB (target: under {MAX_MEMORY_MB:,})")
    return int(time_ratio > MAX_TIME_RATIO or peak_memory_mb >= MAX_MEMORY_MB)


if __name__ == "__main__":
    raise SystemExit(main())
