"""What if no county had less than $12,000 a pupil, with the nation or each state paying?

python counterfactuals/funding_floor.py [DIRECTORY]

DIRECTORY holds the US counties. By default they are built from sources that are downloaded on first use.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset()
economy = sg.calibrate(data)

floor = {"kind": "grant", "floor": 12_000}
result = sg.study(economy, {"nation pays": floor, "states pay": floor | {"paid_by": "state"}})
states = result.by_state().query("scenario == 'states pay'").set_index("name")
print(result, "The states that would pay the most", sep="\n\n")
print(states.nlargest(5, "outlay")[["outlay", "state_tax_pp", "college_rate_low_pp"]].round(2).to_string())
