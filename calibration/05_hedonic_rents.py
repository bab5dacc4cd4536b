"""Estimate rents for housing of constant quality from small areas' rents and characteristics."""

import numpy as np
import pandas as pd
from study_data import find_optional_input, load_dataset

import spatial_ge as sg


def simulate_areas(data, per_neighborhood=12):
    """Simulate small areas whose room counts rise with price, so that raw rents overstate price differences."""
    rng = np.random.default_rng(0)
    places = data.neighborhoods.loc[data.neighborhoods.index.repeat(per_neighborhood)]
    log_price, area_count = np.log(places["rent"].to_numpy()), len(places)
    rooms, age = (
        5 + 2 * (log_price - log_price.mean()) + rng.normal(0, 0.7, area_count),
        rng.uniform(0, 80, area_count),
    )
    rent = np.exp(log_price + 0.12 * rooms - 0.003 * age + rng.normal(0, 0.05, area_count))
    columns = {"rent": rent, "renters": rng.integers(20, 500, area_count), "rooms": rooms, "age": age}
    return pd.DataFrame({"neighborhood": places["neighborhood"].to_numpy(), **columns})


data, directory = load_dataset(__doc__)
areas = find_optional_input(directory, "areas.csv") or simulate_areas(data)
fit = sg.hedonic_rents(areas)
print(fit, "\n")
print("Rents for the mean renter's home", fit.rents.describe().round(3).to_string(), sep="\n", end="\n\n")

# Given to `estimate`, the areas' rents replace the dataset's.
before = sg.calibrate(data, baseline="paper")
after = sg.estimate(data, rents=areas, baseline="paper").economy
print(
    f"The amenities before and after correlate at {np.corrcoef(before.amenity[0], after.amenity[0])[0, 1]:.4f}."
)
