"""Time each example's counterfactual against a NumPy reference, to the same tolerance.

    python -m benchmarks.examples [--gravity FILE] [--trade-agreement FILE] [--city FILE] [--migration-path DIR]

An example whose file is not given runs on synthetic data. The first call includes compilation. Later calls include
tracing the map and loading it from the cache, unless the example is under `jax.jit`.
The exit status is 1 if a result differs from NumPy's.
"""

import argparse
import os
import tempfile
import time

import jax
import numpy as np
import pandas as pd

import spatial_ge as sg
from benchmarks import example_peers as peers
from examples import city, gravity, migration_path, trade_agreement


def build_gravity_case(path):
    """Build the two timed functions for the gravity example, from the file at `path` or synthetic data."""
    _, world, _ = gravity.estimate_trade_costs(pd.read_stata(path) if path else gravity.simulate_table())
    return lambda: (gravity.compute_effects(world)["real GDP"], None), lambda: peers.solve_gravity(world)


def build_trade_agreement_case(path):
    """Build the two timed functions for the trade agreement, from the file at `path` or synthetic data."""
    _, world, _, after = trade_agreement.read_nafta_data(path) if path else trade_agreement.simulate_data()

    def run_example():
        solution = trade_agreement.solve_equilibrium(world, after)
        return solution.value["wage"], solution.sweeps

    return run_example, lambda: peers.solve_trade_agreement(world, after)


def build_city_case(path):
    """Build the two timed functions for the city, from the file at `path` or synthetic data."""
    data, position = city.load_blocks(path)
    model, start = city.invert_fundamentals(data, city.Parameters(), city.compute_travel_minutes(position))
    minutes = city.compute_travel_minutes(position, 60.0)

    def run_example():
        solution = city.solve_equilibrium(model, minutes, start)
        return solution.value["price"], solution.sweeps

    return run_example, lambda: peers.solve_city(model, minutes, start)


def build_migration_path_case(directory):
    """Build the two timed functions for the migration path, from the dataset in `directory` or synthetic data."""
    model = migration_path.calibrate_model(
        sg.read_dataset(directory) if directory else sg.demo_dataset(30, 120)
    )
    shock = migration_path.build_productivity_shock(model)

    def run_example():
        solution = migration_path.solve_path(model, shock)
        return solution.aux["people"], solution.sweeps

    return run_example, lambda: peers.solve_migration_path(model, shock)


CASES = {
    "gravity": build_gravity_case,
    "trade_agreement": build_trade_agreement_case,
    "city": build_city_case,
    "migration_path": build_migration_path_case,
}


def measure_cpu_seconds(function):
    """Call `function`, and return its CPU time summed over threads, and its result.

    Unlike wall-clock time, this does not depend on the number of cores or on other processes.
    """
    start = time.process_time()
    result = jax.block_until_ready(function())
    return time.process_time() - start, result


def main() -> int:
    """Print the timings, and return 1 if any example disagrees with its NumPy reference."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in CASES:
        parser.add_argument(f"--{name.replace('_', '-')}")
    parser.add_argument("--turns", type=int, default=3)
    options, rows = vars(parser.parse_args()), {}
    jax.config.update("jax_enable_x64", True)
    cache_directory = tempfile.TemporaryDirectory()  # It is empty, so each first call compiles.
    os.environ["SPATIAL_GE_CACHE"] = cache_directory.name
    for name, build_case in CASES.items():
        run_example, run_reference = build_case(options[name])
        first_seconds, (actual, sweeps) = measure_cpu_seconds(run_example)
        timings = [
            (measure_cpu_seconds(run_example), measure_cpu_seconds(run_reference))
            for _ in range(options["turns"])
        ]
        later_seconds, numpy_seconds = (
            min(seconds for seconds, _ in series) for series in zip(*timings, strict=True)
        )
        expected, peer_sweeps = timings[0][1][1]
        rows[name] = {
            "first call": first_seconds,
            "later calls": later_seconds,
            "NumPy": numpy_seconds,
            "NumPy / later": numpy_seconds / later_seconds,
            "sweeps": "" if sweeps is None else int(sweeps),
            "NumPy's sweeps": peer_sweeps,
            "agree": np.allclose(actual, expected, rtol=1e-6, atol=1e-6),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"Seconds of CPU\n{table.to_string(float_format='{:.3g}'.format)}")
    return int(not table["agree"].all())


if __name__ == "__main__":
    raise SystemExit(main())
