"""Intervals on the effects of the three policies, by derivatives and by draws.

python counterfactuals/intervals.py [DIRECTORY]

DIRECTORY is a dataset's directory. The default is a small synthetic dataset. The standard errors are illustrative.
"""

import sys

import numpy as np

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.demo_dataset(markets=30, neighborhoods=120)
result = sg.uncertainty(data, {"sigma_n": 0.02, "rho": 0.1, "gamma": [0.08, 0.05]}, draws=128)
print(result)

variance = result.sensitivity**2 * np.diagonal(result.covariance)
print("\nEach parameter's share of the variance of the change in welfare")
print(variance.div(variance.sum(axis=1), axis=0).xs("welfare_pct", level="outcome").round(2).to_string())
