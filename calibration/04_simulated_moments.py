"""Estimate rho, gamma and amenity_level by simulated moments, and compare the effects of equal funding."""

import pandas as pd
from study_data import load_dataset

import spatial_ge as sg

data, _ = load_dataset(__doc__)
calibration = sg.estimate(data, ["rho", "gamma", "amenity_level"], baseline="paper")
print(calibration, calibration.moments.round(6).to_string(), sep="\n\n", end="\n\n")


def compute_equalization_effects(economy):
    """Compare the steady state under equal school funding with the baseline of `economy`."""
    baseline = sg.solve(economy)
    return sg.compare(baseline, sg.solve(sg.policies.equalization(economy, baseline), start=baseline))


published = sg.calibrate(data, baseline="paper")
effects = {
    "published": compute_equalization_effects(published),
    "estimated": compute_equalization_effects(calibration.economy),
}
print("Equal funding, at the published and at the estimated parameters")
print(pd.DataFrame(effects, dtype=float).round(3).to_string())
