"""What is the best use of $10 billion a year, and how near does a formula in today's funding come?

python counterfactuals/ten_billion.py [DIRECTORY]

DIRECTORY holds the US counties. By default they are built from sources that are downloaded on first use.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset()
economy = sg.calibrate(data)

print(sg.optimize(economy, budget=10e9, cap=3000, formula="funding", starts=1))
