"""Run each check of the exposure design on synthetic movers whose true late effect is 0.042.

    python benchmarks/exposure_checks.py [--replications 40]

For each design, the script prints the mean estimate, its standard deviation over the replications, and the
mean standard error.
"""

import argparse
import warnings

import pandas as pd

import spatial_ge as sg

LARGE_CELLS, SMALL_CELLS = {"residents_per_cell": 400}, {"residents_per_cell": 25}
DECILE_SAMPLE = {"movers": 100_000, "residents_per_cell": 4000}
# Each design has the check's name, the options of simulate_places and of simulate_movers, and a pattern of the
# variants to print.
DESIGNS = {
    "Choice of destination biases OLS": (
        "displacement",
        {},
        LARGE_CELLS | {"movers": 60_000, "choice_bias": 0.02},
        "above 50",
    ),
    "Cohort placebo, 400 a cell": ("cohort", {"cohort_sd": 2.5}, LARGE_CELLS, "together"),
    "Cohort placebo, 25 a cell": ("cohort", {"cohort_sd": 2.5}, SMALL_CELLS, "together"),
    "Sex placebo, 200 a cell": ("sex", {"sex_sd": 2}, LARGE_CELLS, "together"),
    "Sex placebo, 25 a cell": ("sex", {"sex_sd": 2}, {"residents_per_cell": 50}, "together"),
    "Deciles, places differ little": ("distribution", {"spread_sd": 0.15}, DECILE_SAMPLE | {"noise": 25}, ""),
    "Deciles, places differ as much as people": ("distribution", {"spread_sd": 0.15}, DECILE_SAMPLE, ""),
    "General effects, 25 a cell": ("sensitivity", {}, SMALL_CELLS | {"movers": 40_000}, "baseline|general"),
    "Kink at 13": ("kink", {}, LARGE_CELLS | {"kink": 13}, "13"),
    "No kink": ("kink", {}, LARGE_CELLS | {"early": 0.042}, "linear"),
}


def main() -> None:
    """Print a table for each of `DESIGNS`."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=40)
    seeds = range(parser.parse_args().replications)
    warnings.simplefilter("ignore", sg.SpatialWarning)
    for title, (check, place_options, sample_options, row_pattern) in DESIGNS.items():
        places = sg.mobility.simulate_places(1, **place_options)
        samples = (
            sg.mobility.simulate_movers(seed, places, **{"movers": 20_000, **sample_options})
            for seed in seeds
        )
        results = [sg.mobility.exposure_check(check, *tables) for tables in samples]
        coef, se = (pd.DataFrame([getattr(result, name) for result in results]) for name in ("coef", "se"))
        table = pd.DataFrame({"mean": coef.mean(), "spread": coef.std(), "se": se.mean()})
        print(
            f"\n{title}\n{table.filter(regex=row_pattern or '.', axis=0).round(4).to_string(index_names=False)}"
        )
        if check == "cohort":
            rejection_count = sum(result.statistics["p of other cohorts"] < 0.05 for result in results)
            print(f"Other cohorts matter at 5% in {rejection_count} of {len(results)}")
        for criterion in ("aic", "bic") if check == "kink" else ():
            chosen = pd.Series([result.table[criterion].idxmin() for result in results])
            print(f"{criterion.upper()} chooses {chosen.value_counts().to_dict()}")


if __name__ == "__main__":
    main()
