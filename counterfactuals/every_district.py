"""What would $1,000 more a pupil do in each school district, if that district alone received it?

python counterfactuals/every_district.py [DIRECTORY]

DIRECTORY is a dataset's directory. The default is the 12,346 US school districts, which are downloaded on first use.
There is one steady state for each district. The script writes every_district.csv and every_district.png.
"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset(level="district")
economy = sg.calibrate(data)
baseline = sg.solve(economy)
indices = np.arange(len(data.neighborhoods))


def build_economy(index):
    return sg.policies.grant(economy, baseline, jnp.where(indices == index, 1000.0, 0.0))


def summarize(reform):
    index = jnp.argmax(reform.grant_funding - baseline.grant_funding)
    amounts = sg.amounts(baseline, reform)
    return {
        "college_rate_low_pp": 100 * (reform.college_rate - baseline.college_rate)[0, index],
        "rent_pct": 100 * (reform.rent / baseline.rent - 1)[index],
        "outlay": amounts["outlay"],
        "national_entrants": amounts["college_entrants"],
    }


result = sg.solve_batch(build_economy, indices, baseline, summarize=summarize)
table = pd.DataFrame(result.value, index=data.neighborhoods["neighborhood"])
table.to_csv("every_district.csv")
print(f"{result.converged.sum():,} of {len(table):,} steady states converged.")
print(table.quantile([0.05, 0.5, 0.95]).round(2).to_string())

effect = table["college_rate_low_pp"].rename(
    "Gain in the college rate of non-college parents' children (points)"
)
sg.plot_map(effect, data, "$1,000 more a pupil in one district alone").savefig("every_district.png", dpi=150)
