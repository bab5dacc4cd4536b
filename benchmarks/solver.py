"""Time a first answer and the solver against its peers on a dataset, from the data to a residual of 1e-10.

    python benchmarks/solver.py DATA [--device gpu] [--quick]

The exit status is 1 if a target is missed.
"""

import argparse

from spatial_ge.benchmark.case import BenchmarkCase
from spatial_ge.benchmark.formatting import format_measurements
from spatial_ge.benchmark.machine import describe_machine
from spatial_ge.benchmark.measurement import measure_case


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--quick", action="store_true", help="do not search the peers' settings")
    arguments = parser.parse_args()
    machine = describe_machine(arguments.device)
    measurements = measure_case(
        BenchmarkCase(
            dataset_directory=arguments.data,
            device=arguments.device,
            gradient=True,
            tune_peers=not arguments.quick,
        )
    )
    print(format_measurements(machine, [measurements]), end="\n\n")

    speedup = {name: peer["speedup"] or 0 for name, peer in measurements["peers"].items()}
    numpy_seconds = measurements["numpy_answer_seconds"]
    targets = {
        "a first answer 0.6 times as fast as NumPy with Anderson": numpy_seconds
        >= 0.6 * measurements["first_answer_seconds"],
        "a later one twice as fast": numpy_seconds >= 2 * measurements["later_answer_seconds"],
        "a solve 20 times as fast": speedup["numpy_anderson"] >= 20,
        "at most 40 sweeps": measurements["sweeps"] <= 40,
        "a gradient for at most 3 solves": measurements["gradient_in_solves"] <= 3,
    }
    for target, is_met in targets.items():
        print(f"{'met   ' if is_met else 'MISSED'} {target}")
    return int(not all(targets.values()))


if __name__ == "__main__":
    raise SystemExit(main())
