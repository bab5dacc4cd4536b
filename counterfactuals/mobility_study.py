"""What the paper's three policies do to intergenerational mobility.

    python counterfactuals/mobility_study.py DATA --out DIR [--replications 8] [--seed 0]

DATA is a dataset's directory, demo or us. For each policy it gives the exact persistence of education and the kin
correlations, and then what the estimators of elasticities, kinship and exposure find in simulated families. The
yearly exposure effects are an assumption of the simulation, so a policy changes the gaps between places, not them.
"""

import argparse
import logging
import sys
import warnings

import pandas as pd

import spatial_ge as sg
from spatial_ge.io.atomic import write_output_directory
from spatial_ge.io.output import write_csv
from spatial_ge.report.mobility_figures import persistence_figure, save

POLICIES = (sg.policies.equalization, sg.policies.subsidy, sg.policies.housing)


def main() -> None:
    """Print each policy's effects on mobility, and write the table and the figures to --out."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data")
    parser.add_argument("--out", required=True)
    parser.add_argument("--replications", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("spatial_ge").setLevel("INFO")
    warnings.filterwarnings("ignore", "In one or more samples")  # Each table repeats these warnings.

    loaders = {"demo": sg.demo_dataset, "us": sg.us_dataset}
    with write_output_directory(arguments.out, [arguments.data], kind="mobility-study") as output_directory:
        data = loaders[arguments.data]() if arguments.data in loaders else sg.read_dataset(arguments.data)
        made_up = data.provenance.made_up
        print(f"Data: {data.provenance.name}{' (made up)' if made_up else ''}")
        economy = sg.calibrate(data)
        baseline = sg.solve(economy)
        tables = {}
        for policy in POLICIES:
            reform = sg.solve(policy(economy, baseline), start=baseline)
            effects = sg.mobility.policy_effects(
                baseline, reform, replications=arguments.replications, seed=arguments.seed
            )
            print(f"\n{policy.__name__.capitalize()}: {effects}")
            tables[policy.__name__] = effects.table
            save(
                persistence_figure(effects.before, effects.after),
                output_directory / f"{policy.__name__}.png",
                made_up=made_up,
            )
        write_csv(output_directory / "mobility.csv", pd.concat(tables, names=["policy"]), index=True)


if __name__ == "__main__":
    try:
        main()
    except (sg.InputError, sg.ConvergenceError) as error:
        sys.exit(f"Error: {error}")
