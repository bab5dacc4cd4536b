"""The best school funding found for welfare at birth, what one more dollar is worth, and the price of opportunity.

python counterfactuals/best_funding.py [DIRECTORY]

DIRECTORY is a dataset's directory. The default is a small synthetic dataset.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.demo_dataset(markets=30, neighborhoods=120)
economy = sg.calibrate(data)

optimum = sg.optimize(economy, starts=3)
print(optimum, optimum.starts, sep="\n\n")

print("\nWhere one more dollar per student does the most for welfare at birth")
print(sg.marginal_value(economy).nlargest(5, "opportunity_per_dollar").round(2).to_string())

print(f"\n{sg.frontier(economy, points=5, starts=2)}")
