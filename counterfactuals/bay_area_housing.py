"""Is a tenth more housing in the Bay Area worth its cost?

python counterfactuals/bay_area_housing.py [DIRECTORY]

DIRECTORY holds the US counties. By default they are built from sources that are downloaded on first use.
"""

import sys

import spatial_ge as sg

data = sg.read_dataset(sys.argv[1]) if len(sys.argv) > 1 else sg.us_dataset()
economy = sg.calibrate(data)

# Alameda, Contra Costa, Marin, Napa, San Francisco, San Mateo, Santa Clara, Solano and Sonoma
bay_area = {
    "neighborhoods": ["06001", "06013", "06041", "06055", "06075", "06081", "06085", "06095", "06097"]
}
housing = {"kind": "housing", "increase": 0.1, "where": bay_area}
policies = {f"at {cost:g} mean rents": housing | {"unit_cost": cost} for cost in (1.0, 2.0)}
result = sg.study(economy, policies)

# Welfare is almost linear in unit_cost, so interpolation gives the break-even cost.
welfare_at_1, welfare_at_2 = result.outcomes().loc["welfare_pct"]
break_even = 1 + welfare_at_1 / (welfare_at_1 - welfare_at_2)
print(
    result,
    f"The nation's young adults gain if a unit costs under about {break_even:.1f} mean rents.",
    sep="\n\n",
)
