"""Time the estimation of rho and gamma by simulated moments against SciPy's root finder on the same moments.

    python benchmarks/estimation.py DATA [--repeats N]

DATA is a dataset's directory, such as the output of `spatial-ge data us`. The first call includes the gravity
regression and compilation. The peer is `scipy.optimize.root` on the same compiled solver, with each baseline solved
from the data. The exit status is 1 if the two estimates differ by 1e-4 or more.
"""

import argparse
import os
import sys
from functools import partial

import numpy as np
from scipy.optimize import root

import spatial_ge as sg
from spatial_ge.benchmark.timing import time_call
from spatial_ge.calibration.estimation import simulated_moments
from spatial_ge.calibration.options import Targets

STEPS = ["rho", "gamma"]
AGREEMENT_TOLERANCE = 1e-4


def estimate_with_scipy(calibration: sg.Calibration) -> np.ndarray:
    """Solve the moment conditions for rho and the two gammas, starting from the parameters of `calibration`."""
    targets = np.hstack([Targets().rho, Targets().gamma])

    def compute_moment_residuals(point: np.ndarray) -> np.ndarray:
        solver = simulated_moments.WarmStartSolver()
        economy = calibration.calibrator.build_economy({"rho": point[0], "gamma": point[1:]})
        baseline = solver.solve_baseline("baseline", economy)
        moments = [
            simulated_moments.compute_aggregate_elasticity(baseline, solver),
            simulated_moments.compute_funding_effects(baseline, solver, 0),
        ]
        return np.hstack(moments) - targets

    parameters = calibration.economy.parameters
    start = np.hstack([parameters.rho, parameters.gamma])
    return root(compute_moment_residuals, start, tol=1e-5, options={"eps": 1e-6}).x


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    os.environ["SPATIAL_GE_NO_CACHE"] = "1"  # The first call must compile.
    dataset = sg.read_dataset(arguments.data)

    first_seconds, _ = time_call(partial(sg.estimate, dataset, STEPS, baseline="paper"))
    initial = sg.estimate(dataset, baseline="paper")
    package_seconds = scipy_seconds = amenity_seconds = np.inf
    # The calls are interleaved, so that all meet the same machine load.
    for _ in range(arguments.repeats):
        seconds, estimated = time_call(partial(sg.estimate, initial, STEPS))
        package_seconds = min(package_seconds, seconds)
        seconds, scipy_estimates = time_call(partial(estimate_with_scipy, initial))
        scipy_seconds = min(scipy_seconds, seconds)
        seconds, _ = time_call(partial(sg.estimate, estimated, ["amenity_level"]))
        amenity_seconds = min(amenity_seconds, seconds)
    estimates = np.hstack([estimated.overrides[name] for name in STEPS])
    difference = np.abs(estimates - scipy_estimates).max()
    speedup = scipy_seconds / package_seconds

    print(f"{initial.economy.places!r}, best of {arguments.repeats}")
    print(f"first call, with gravity and compiling  {first_seconds:8.2f} s")
    print(f"scipy.optimize.root                     {scipy_seconds:8.2f} s")
    print(f"sg.estimate                             {package_seconds:8.2f} s  {speedup:5.1f} times as fast")
    print(f"amenity level                           {amenity_seconds:8.2f} s")
    print("rho = {:.4f}, gamma = {:.4f}, {:.4f}; largest difference {:.1e}".format(*estimates, difference))
    return int(not difference < AGREEMENT_TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
