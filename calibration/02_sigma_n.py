"""Estimate sigma_n, the dispersion of tastes for places, from the response of migration to real income."""

from study_data import find_optional_input, load_dataset

import spatial_ge as sg

TRUE_SIGMA_N = 0.2

data, directory = load_dataset(__doc__)
panel = find_optional_input(directory, "panel")
calibration = sg.estimate(data, ["sigma_n"], panel=panel or sg.demo_panel(data, TRUE_SIGMA_N))

print(calibration.regressions["sigma_n"], calibration.regressions["sigma_n_ols"], sep="\n\n", end="\n\n")
print(calibration.parameters.loc[["sigma_n"]].to_string())
if not panel:
    print(
        f"\nThe synthetic panel has sigma_n = {TRUE_SIGMA_N}, a slope of {1 / TRUE_SIGMA_N:g}. "
        "Its amenities fall where wages rise for local reasons, so OLS finds too low a slope."
    )
