"""What if the nation doubled Title I, with $16 billion a year more shared by the number of poor children?

python counterfactuals/title_one.py [DIRECTORY]

DIRECTORY is a dataset's directory. The default is the US school districts, which are downloaded on first use.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset(level="district")
economy = sg.calibrate(data)

aid = {"kind": "grant", "budget": 16e9, "weights": "child_poverty"}
result = sg.study(economy, {"all to schools": aid, "half to tax cuts": aid | {"pass_through": 0.5}})

columns = ["grant_per_pupil", "funding_per_pupil_change", "college_entrants_change", "home_value_pct"]
quintiles = result.by_group("child_poverty")[columns]
print(result)
print(
    "\nBy fifths of pupils, from the least poor places to the poorest",
    quintiles.round(1).to_string(),
    sep="\n",
)
print("\nWhy college entrants a year change", result.explain().round().to_string(), sep="\n")
print(
    "\nExtra entrants in the first years", result.first_years()[[1, 4, 10, 13]].round().to_string(), sep="\n"
)
