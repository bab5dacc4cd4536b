"""Equalization, a moving subsidy and more housing: what `spatial-ge run` does, step by step.

python counterfactuals/three_policies.py [DIRECTORY]

DIRECTORY is a dataset's directory. The default is a small synthetic dataset.
"""

import sys

import pandas as pd

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.demo_dataset(markets=30, neighborhoods=120)
economy = sg.calibrate(data)
baseline = sg.solve(economy)
print(baseline)

reforms = {
    "equalization": sg.policies.equalization(economy, baseline),
    "subsidy": sg.policies.subsidy(economy, baseline, rate=0.25, share=0.2),
    "housing": sg.policies.housing(economy, baseline, increase=0.25),
}
reforms["subsidy and housing"] = sg.policies.housing(reforms["subsidy"], baseline, increase=0.25)
outcomes = {name: sg.compare(baseline, sg.solve(reform, start=baseline)) for name, reform in reforms.items()}
print(pd.DataFrame(outcomes).round(2).to_string())
