"""Time a transition and a search for optimal funding, relative to one steady-state solve in the same run.

    python benchmarks/counterfactuals.py DATA [--repeats N] [--no-optimize]

DATA is a dataset's directory, such as the output of `spatial-ge data us`. The steady state is that of equalization,
solved from the baseline, and the transition's time includes that solve. The first call, which compiles, is timed
separately. The exit status is 1 if 30 generations take longer than 60 steady-state solves.
"""

import argparse
import os
import sys
import warnings
from functools import partial

import spatial_ge as sg
from spatial_ge.benchmark.timing import time_call

GENERATION_COUNT = 30
MAX_TIME_RATIO = 60
# Solves are timed in groups that last about as long as a transition, so that both meet the same machine load.
SOLVES_PER_GROUP = 20


def count_policy_sweeps(baseline: sg.Equilibrium) -> dict[str, int]:
    """Count the sweeps that each of the paper's three policies takes from `baseline`."""
    policies = (sg.policies.equalization, sg.policies.subsidy, sg.policies.housing)
    return {
        policy.__name__: int(sg.solve(policy(baseline.economy, baseline), baseline).sweeps)
        for policy in policies
    }


def time_optimization(economy: sg.Economy, solve_seconds: float) -> None:
    """Print the time of the marginal values, and that of the search for each of three objectives."""
    first_seconds, _ = time_call(partial(sg.marginal_value, economy))
    seconds, _ = time_call(partial(sg.marginal_value, economy))
    print(f"marginal value          {seconds:8.3f} s  first call {first_seconds:.1f} s")
    for objective in ("welfare", "output", "college_rate_low"):
        seconds, optimum = time_call(partial(sg.optimize, economy, objective))
        print(
            f"best {objective:18} {seconds:8.1f} s  {seconds / solve_seconds:,.0f} solves' time; "
            f"{optimum.starts['evaluations'].sum()} gradients from {len(optimum.starts)} starts; "
            f"gain {optimum.starts.iloc[:, 0].max():.4f}; residual {optimum.residual:.1e}",
            flush=True,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-optimize", action="store_true")
    arguments = parser.parse_args()
    os.environ["SPATIAL_GE_NO_CACHE"] = "1"  # The first call must compile.
    warnings.filterwarnings("ignore", "The horizon is too short")
    dataset = sg.read_dataset(arguments.data)
    economy = sg.calibrate(dataset, baseline="paper")
    baseline = sg.solve(economy)
    reform = sg.policies.equalization(economy, baseline)

    solve_transition = partial(sg.transition, reform, baseline, GENERATION_COUNT)
    first_seconds, path = time_call(solve_transition)
    solve_times, path_times = [], []
    for _ in range(arguments.repeats):
        group_seconds, _ = time_call(lambda: [sg.solve(reform, baseline) for _ in range(SOLVES_PER_GROUP)])
        solve_times.append(group_seconds / SOLVES_PER_GROUP)
        path_times.append(time_call(solve_transition)[0])
    solve_seconds, path_seconds = min(solve_times), min(path_times)
    ratio = path_seconds / solve_seconds

    print(f"{economy.places!r}; best of {arguments.repeats}")
    print(f"steady state            {solve_seconds:8.3f} s  {int(path.end.sweeps)} sweeps")
    print(f"sweeps from the paper baseline: {count_policy_sweeps(baseline)}")
    print(
        f"sweeps from the data baseline: {count_policy_sweeps(sg.solve(sg.calibrate(dataset, baseline='data')))}"
    )
    print(
        f"transition              {path_seconds:8.3f} s  {int(path.sweeps)} sweeps; first call {first_seconds:.1f} s"
    )
    print(f"ratio                   {ratio:8.1f}    at most {MAX_TIME_RATIO}", flush=True)
    if not arguments.no_optimize:
        time_optimization(economy, solve_seconds)
    return int(ratio > MAX_TIME_RATIO)


if __name__ == "__main__":
    sys.exit(main())
