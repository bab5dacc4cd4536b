"""What if Illinois guaranteed $20,000 a pupil, and $4,000 more for a poor one, to districts that tax at its mean rate?

python counterfactuals/foundation_formula.py [DIRECTORY [STATE]]

DIRECTORY is a dataset's directory. The default is the US school districts, which are downloaded on first use.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset(level="district")
state = {"states": sys.argv[2:] or ["Illinois"]}
economy = sg.calibrate(data)

need = "20000 + 4000 * child_poverty"
local_share = "state_mean(local_per_pupil) * tax_base_per_pupil / state_mean(tax_base_per_pupil)"
shortfall = f"max(0, {need} - state_per_pupil - federal_per_pupil - {local_share})"
aid = {"kind": "grant", "amount": {"formula": shortfall}, "where": state, "paid_by": "state"}
result = sg.study(economy, {"foundation": aid})

columns = ["outlay", "college_entrants_change", "home_value_pct", "child_welfare_pct", "welfare_value"]
alternatives = result.assumptions(state)[columns]
print(result)
print("\nThe fairness of funding in the state", result.fairness(state).round(3).to_string(), sep="\n")
print("\nThe state, under other assumptions", alternatives.to_string(float_format="{:,.1f}".format), sep="\n")
