"""What if Illinois replaced half of its school property tax with a tax on wages?

python counterfactuals/tax_swap.py [DIRECTORY [STATE]]

DIRECTORY is a dataset's directory. The default is the US school districts, which are downloaded on first use.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset(level="district")
state = {"states": sys.argv[2:] or ["Illinois"]}
economy = sg.calibrate(data)

half_local_funding = {"formula": "local_per_pupil / 2"}
swap = {"kind": "grant", "amount": half_local_funding, "pass_through": 0, "where": state, "paid_by": "state"}
result = sg.study(economy, {"swap": swap})

columns = ["local_per_pupil_change", "home_value_pct", "adults_pct", "child_welfare_pct", "welfare_pct"]
quintiles, alternatives = result.by_group("child_poverty", state)[columns], result.assumptions(state)[columns]
print(result)
print(
    "\nBy fifths of pupils, from the least poor places to the poorest",
    quintiles.round(2).to_string(),
    sep="\n",
)
print(
    "\nThe state: a cut in the property tax goes to whoever owns the housing",
    alternatives.round(2).to_string(),
    sep="\n",
)
