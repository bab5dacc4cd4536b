"""Does $500 million a year from Illinois do more in Chicago's schools, or in its suburbs'?

python counterfactuals/city_and_suburbs.py [DIRECTORY [DISTRICT]]

DIRECTORY is a dataset's directory. The default is the US school districts, which are downloaded on first use.
The suburbs are the other districts of the city's commuting zone and state.
"""

import sys

import pandas as pd

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset(level="district")
economy = sg.calibrate(data)

districts = data.neighborhoods
city = sg.policies.select(
    sg.solve(economy), neighborhoods=sys.argv[2:3] or ["Chicago Public School District 299"]
)
market, state = districts.loc[city, ["market", "state"]].iloc[0]
areas = {"city": city, "suburbs": (districts["market"] == market) & (districts["state"] == state) & ~city}

aid = {"kind": "grant", "budget": 500e6, "paid_by": "state"}
result = sg.study(economy, {f"aid to the {name}": aid | {"where": where} for name, where in areas.items()})

columns = ["funding_per_pupil_change", "college_entrants_change", "pupils_change", "home_value_pct"]
changes = pd.concat(
    {name: result.for_places(where)[columns].drop("baseline") for name, where in areas.items()}
)
decomposition = pd.concat({name: result.explain(where) for name, where in areas.items()})
print(result)
print("\nWhat changes in each part", changes.swaplevel().sort_index().round(1).to_string(), sep="\n")
print(
    "\nWhy its college entrants a year change",
    decomposition.swaplevel().sort_index().round().to_string(),
    sep="\n",
)
