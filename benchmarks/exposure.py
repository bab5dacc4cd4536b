"""Time the exposure regression, with Murphy-Topel standard errors, at the size of the Australian study.

    python benchmarks/exposure.py [--scale 1]

The synthetic sample has 265,000 movers and 3 million residents in 107 places and 14 cohorts. Runs at a
quarter and a half of that size show how the cost scales. The reference is pyfixest, which runs only step 2,
on a prepared table and without the correction. The exit status is 1 if the two estimates differ, if the time
per mover doubles from the smallest to the largest sample, or if peak memory reaches 4 GB before pyfixest
runs.
"""

import argparse
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd

import spatial_ge as sg
from spatial_ge.benchmark.machine import get_peak_memory_mb
from spatial_ge.benchmark.timing import time_call

MOVER_COUNT, RESIDENT_COUNT, PLACE_COUNT, COHORT_COUNT = 265_000, 3_000_000, 107, 14


def simulate_sample(scale: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate residents and movers at `scale` times the size of the study."""
    places = sg.mobility.simulate_places(0, PLACE_COUNT, COHORT_COUNT)
    residents_per_cell = int(np.ceil(scale * RESIDENT_COUNT / PLACE_COUNT / COHORT_COUNT))
    return sg.mobility.simulate_movers(
        1, places, movers=round(scale * MOVER_COUNT), residents_per_cell=residents_per_cell, noise=25
    )


def time_pyfixest(residents: pd.DataFrame, movers: pd.DataFrame) -> tuple[float, float]:
    """Return the seconds that pyfixest takes for step 2, and its estimate of the late effect."""
    import pyfixest

    regressions = {
        key: np.polyfit(cell["parent_rank"], cell["y"], 1)
        for key, cell in residents.groupby(["place", "cohort"])
    }
    expected = {}
    for side in ("origin", "destination"):
        slope, intercept = np.array(
            [regressions[key] for key in zip(movers[side], movers["cohort"], strict=True)]
        ).T
        expected[side] = intercept + slope * movers["parent_rank"]
    gap, age = expected["destination"] - expected["origin"], movers["age_at_move"]
    terms = {
        "early": (11 - age).clip(0),
        "late": (24 - age.clip(11)).clip(0),
        "post": -(age - 24).clip(0),
        "step": age <= 24,
    }
    table = movers.assign(
        gap=gap, before=expected["origin"], **{name: gap * term for name, term in terms.items()}
    )
    slopes = "i(cohort, gap) + i(cohort, before) + i(age_at_move, parent_rank)"
    formula = f"y ~ {' + '.join(terms)} + {slopes} | cohort + age_at_move"
    pyfixest.feols(formula, table.head(5000))
    seconds, fit = time_call(lambda: pyfixest.feols(formula, table))
    return seconds, float(fit.coef()["late"])


def main() -> int:
    """Print the timings, and return the exit status."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scale", type=float, default=1.0)
    scale = parser.parse_args().scale
    sg.mobility.exposure(*sg.mobility.simulate_movers(0))

    microseconds = []
    print(f"{'movers':>9} {'residents':>11} {'seconds':>8} {'µs a mover':>11} {'peak GB':>8}")
    for share in (0.25, 0.5, 1):
        residents, movers = simulate_sample(share * scale)
        seconds, result = time_call(partial(sg.mobility.exposure, residents, movers))
        peak_gb = (get_peak_memory_mb(jax.devices("cpu")[0]) or np.nan) / 1000
        microseconds.append(1e6 * seconds / len(movers))
        print(f"{len(movers):9,} {len(residents):11,} {seconds:8.2f} {microseconds[-1]:11.1f} {peak_gb:8.2f}")
    reference_seconds, reference_late = time_pyfixest(residents, movers)
    ratio = reference_seconds / seconds
    print(f"pyfixest, step 2 alone: {reference_seconds:.2f} s, {ratio:.1f} times our time for both steps")
    print(f"late = {result.coef['late']:.6f} (se {result.se['late']:.6f}); pyfixest has {reference_late:.6f}")
    return int(
        not (
            abs(reference_late - result.coef["late"]) < 1e-6
            and microseconds[-1] < 2 * microseconds[0]
            and peak_gb < 4
        )
    )


if __name__ == "__main__":
    sys.exit(main())
