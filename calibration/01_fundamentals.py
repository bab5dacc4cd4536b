"""Estimate moving costs by PPML, and invert the fundamentals at which the model reproduces the data."""

import pandas as pd
from study_data import load_dataset

import spatial_ge as sg

data, _ = load_dataset(__doc__)
economy = sg.calibrate(data, baseline="paper")

# With no step listed, `estimate` calibrates as `calibrate` does, and also returns the gravity regression.
gravity = sg.estimate(data).moving_costs
print("Gravity regression; the coefficients are minus the moving costs, in units of sigma_n")
print(gravity[["coef", "se"]].round(3).to_string(), "\n")

fundamentals = {
    "productivity Z": economy.productivity,
    "skill share S, high": economy.skill_share[1],
    "amenity A, low non-parents": economy.amenity[0],
    "amenity A, high non-parents": economy.amenity[2],
    "education productivity Q, low": economy.education_productivity[0],
    "education productivity Q, high": economy.education_productivity[1],
    "housing H, per mille of all": 1000 * economy.housing / economy.housing.sum(),
    "state tax": economy.state_tax,
    "rent tax": economy.rent_tax,
}
table = pd.DataFrame({name: pd.Series(values).describe() for name, values in fundamentals.items()})
print("Inverted fundamentals, across markets, neighborhoods or states")
print(table.T[["mean", "std", "min", "50%", "max"]].round(3).to_string())
print(f"\nFederal tax: {economy.federal_tax:.2%}")
