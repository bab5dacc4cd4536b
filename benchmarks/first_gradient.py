"""Time the first `jax.grad` of welfare through the calibration and a policy, without the compilation cache.

    python benchmarks/first_gradient.py DATA [--jit]

The script uses only public names, so it also runs against an earlier release.
"""

import argparse
import os
import time

import jax

import spatial_ge as sg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--jit", action="store_true")
    arguments = parser.parse_args()
    os.environ["SPATIAL_GE_NO_CACHE"] = "1"
    jax.config.update("jax_enable_x64", True)
    dataset = sg.read_dataset(arguments.data)

    def compute_welfare_change(sigma_n: float) -> jax.Array:
        economy = sg.calibrate(dataset, baseline="paper", sigma_n=sigma_n)
        baseline = sg.solve(economy)
        reform = sg.solve(sg.policies.equalization(economy, baseline), baseline)
        return sg.compare(baseline, reform)["welfare_pct"]

    gradient = jax.grad(compute_welfare_change)
    if arguments.jit:
        gradient = jax.jit(gradient)
    for label in ("First", "Second"):
        wall_start, cpu_start = time.perf_counter(), time.process_time()
        derivative = float(gradient(0.25))
        wall_seconds, cpu_seconds = time.perf_counter() - wall_start, time.process_time() - cpu_start
        print(
            f"{label} call: {wall_seconds:.1f} s, {cpu_seconds:.1f} s of CPU; the derivative is {derivative:.6f}"
        )


if __name__ == "__main__":
    main()
