"""Estimate theta, beta and sigma_e from the differences between parents' and non-parents' location choices."""

from study_data import load_dataset

import spatial_ge as sg

TRUE_PARAMETERS = {"theta": 0.8, "beta": 0.3, "sigma_e": 0.4}

data, _ = load_dataset(__doc__)

# The demo's parents do not follow the model and the US parents are imputed, so this call emits a warning.
print("On the data themselves")
print(
    sg.estimate(data, ["parents"], baseline="paper").parameters.loc[list(TRUE_PARAMETERS)].to_string(), "\n"
)

baseline = sg.solve(sg.calibrate(data, TRUE_PARAMETERS, baseline="paper"))
funding_share = float(baseline.funding @ baseline.children.sum(0) / baseline.output)
adults = 1000 / baseline.population.min()  # The smallest cell then has an expected count of 1,000.
sample = sg.simulate_dataset(baseline, adults)
calibration = sg.estimate(sample, ["parents"], {"funding_share": funding_share}, baseline="paper")

print(f"On a sample of {adults:.2g} adults from the same places, simulated with known parameters")
print(calibration.regressions["parents"], "\n")
print(
    calibration.parameters.loc[list(TRUE_PARAMETERS), ["value", "se"]]
    .assign(truth=list(TRUE_PARAMETERS.values()))
    .to_string()
)
