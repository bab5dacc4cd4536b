"""How the moving subsidy's effects change with its size and with the spread of tastes for places.

python counterfactuals/sweep.py [DIRECTORY]

DIRECTORY is a dataset's directory. The default is a small synthetic dataset.
sweep.toml is a sweep for the command line.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.demo_dataset(markets=30, neighborhoods=120)
grid = {"subsidy.rate": [0.05, 0.1, 0.25, 0.5], "sigma_n": [0.14, 0.25, 0.35]}
result = sg.sweep(data, grid, {"subsidy": {"kind": "subsidy"}}).sel(policy="subsidy")

print(data.provenance.name)
for outcome in ("college_rate_low_pp", "output_pct", "child_welfare_pct", "welfare_pct"):
    print(f"\n{result[outcome].long_name}\n{result[outcome].to_pandas().round(2).to_string()}")
