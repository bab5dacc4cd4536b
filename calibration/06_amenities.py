"""Regress the calibrated amenities on observed proxies."""

import numpy as np
from study_data import find_optional_input, load_dataset

import spatial_ge as sg


def simulate_proxies(data, economy):
    """Simulate two proxies: `parks` is correlated with amenities, and `rain` is pure noise."""
    noise = np.random.default_rng(0).normal(size=(2, len(data.neighborhoods)))
    return data.neighborhoods[["neighborhood"]].assign(parks=5 * economy.amenity[0] + noise[0], rain=noise[1])


data, directory = load_dataset(__doc__)
economy = sg.calibrate(data, baseline="paper")
proxies = find_optional_input(directory, "proxies.csv") or simulate_proxies(data, economy)
for education in ("low", "high"):
    print(f"Non-parents of {education} education")
    print(sg.amenity_regression(economy, proxies, education=education), "\n")
