"""Equalization, generation by generation: what it does at once, and what takes time.

python counterfactuals/transition.py [DIRECTORY]

DIRECTORY is a dataset's directory. The default is a small synthetic dataset.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.demo_dataset(markets=30, neighborhoods=120)
economy = sg.calibrate(data)
baseline = sg.solve(economy)

path = sg.transition(sg.policies.equalization(economy, baseline), baseline, generations=60)
print(path)

print("\nThe largest gap between a population and its long-run size (%)")
print((100 * path.distance().loc[[1, 2, 5, 10, 30, 60]]).round(3).to_string())
