"""What if Illinois adds $1,000 a pupil in the worst-funded fifth of its counties, and pays for it?

python counterfactuals/illinois_grant.py [DIRECTORY]

DIRECTORY holds the US counties. By default they are built from sources that are downloaded on first use.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset()
economy = sg.calibrate(data)

worst_funded = {"states": ["Illinois"], "bottom": "funding", "share": 0.2}
print(
    sg.study(economy, {"grant": {"kind": "grant", "amount": 1000, "where": worst_funded, "paid_by": "state"}})
)
