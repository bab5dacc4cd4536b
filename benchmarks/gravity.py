"""Time the gravity regression against pyfixest's `fepois` on the same flows, in one run.

    python benchmarks/gravity.py DATA [--repeats N]

DATA is a dataset directory, such as the one from `spatial-ge data us`. The time of the gravity step includes the
five-year flows, covariates, checks, regression, standard errors and kernel. pyfixest is timed after a warm-up call,
on a prebuilt table and without its check for separation. The exit status is 1 if the coefficients differ, or if the
gravity step is less than 20 times as fast.
"""

import argparse
import sys

import numpy as np
import pandas as pd
import pyfixest
from pyfixest.estimation import Fepois

import spatial_ge as sg
from spatial_ge.benchmark.timing import time_call
from spatial_ge.calibration.gravity import COVARIATES, build_moving_covariates, estimate_gravity
from spatial_ge.estimators.ppml import PPMLEstimates

REQUIRED_RATIO = 20


def build_long_table(flows: np.ndarray, markets: pd.DataFrame) -> pd.DataFrame:
    """Reshape `flows` (origin, destination) and the moving covariates of `markets` to one row for each pair."""
    origin, destination = np.indices(flows.shape).reshape(2, -1)
    covariates = dict(
        zip(COVARIATES, build_moving_covariates(markets).reshape(len(COVARIATES), -1), strict=True)
    )
    return pd.DataFrame({"flow": flows.ravel(), "origin": origin, "destination": destination, **covariates})


def main() -> int:
    """Print the timings, and return 1 if the estimates disagree or the speed-up is below `REQUIRED_RATIO`."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    dataset = sg.read_dataset(arguments.data)

    gravity_seconds, gravity = time_call(lambda: estimate_gravity(dataset))
    tables = [build_long_table(flows, dataset.markets) for flows in gravity.flows]
    estimates = next(iter(gravity.estimates.values()))
    terms = list(estimates.coef.index)
    formula = f"flow ~ {' + '.join(terms)} | origin + destination"

    def fit_pyfixest(table: pd.DataFrame) -> Fepois:
        return pyfixest.fepois(formula, table, vcov="hetero", separation_check=[])

    def fit_ppml(table: pd.DataFrame) -> PPMLEstimates:
        return sg.ppml(table, "flow", terms, absorb=["origin", "destination"])

    warm_up = tables[0].query("origin < 100 and destination < 100")
    fit_pyfixest(warm_up)
    fit_ppml(warm_up)
    ppml_seconds = pyfixest_seconds = np.inf
    for _ in range(arguments.repeats):  # Interleaving exposes all three to the same system load.
        gravity_seconds = min(gravity_seconds, time_call(lambda: estimate_gravity(dataset))[0])
        ppml_seconds = min(ppml_seconds, time_call(lambda: [fit_ppml(table) for table in tables])[0])
        seconds, fits = time_call(lambda: [fit_pyfixest(table) for table in tables])
        pyfixest_seconds = min(pyfixest_seconds, seconds)
    difference = float((fits[0].coef() - estimates.coef).abs().max())

    print(f"{len(tables)} x {len(tables[0]):,} flows, best of {arguments.repeats}")
    print(f"pyfixest {pyfixest.__version__} fepois  {pyfixest_seconds:8.3f} s")
    print(
        f"sg.ppml                 {ppml_seconds:8.3f} s  {pyfixest_seconds / ppml_seconds:6.1f} times as fast"
    )
    print(
        f"gravity step            {gravity_seconds:8.3f} s  {pyfixest_seconds / gravity_seconds:6.1f} times as fast"
    )
    print(f"largest difference in a coefficient: {difference:.1e}")
    return int(not (difference < 1e-4 and pyfixest_seconds / gravity_seconds >= REQUIRED_RATIO))


if __name__ == "__main__":
    sys.exit(main())
