"""Time the solve of a grant in one state, and count the solves that the search for its optimal grants takes.

python benchmarks/districts.py DATA [--state ID] [--no-search]
"""

import argparse
import time

import spatial_ge as sg

REPEAT_COUNT = 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--state", default="17")
    parser.add_argument("--no-search", action="store_true")
    arguments = parser.parse_args()
    economy = sg.calibrate(sg.read_dataset(arguments.data), baseline="data")
    baseline = sg.solve(economy)
    is_in_state = (economy.places.neighborhoods["state"] == arguments.state).to_numpy()
    reform = sg.policies.grant(economy, baseline, 1000, where=is_in_state)

    wall_times, cpu_times = [], []
    for _ in range(REPEAT_COUNT):
        wall_start, cpu_start = time.perf_counter(), time.process_time()
        sweep_count = sg.solve(reform, baseline).sweeps
        wall_times.append(time.perf_counter() - wall_start)
        cpu_times.append(time.process_time() - cpu_start)
    print(
        f"A grant in state {arguments.state}: {min(wall_times):.3f} s, {min(cpu_times):.3f} s of CPU, "
        f"{sweep_count} sweeps"
    )
    for objective in [] if arguments.no_search else ["opportunity", "college_rate_low"]:
        optimum = sg.optimize(economy, objective, budget=1e9, where=is_in_state, paid_by="state")
        solve_count = optimum.starts["evaluations"].sum()
        print(f"Optimal grants for {objective}: {solve_count} solves from {len(optimum.starts)} starts")


if __name__ == "__main__":
    main()
