"""Compare the steady state with the data, and calibrate again from a saved calibration."""

import tempfile
from pathlib import Path

from study_data import load_dataset

import spatial_ge as sg

data, _ = load_dataset(__doc__)
calibration = sg.estimate(data, baseline="paper")
print(calibration.diagnostics(), "\n")

with tempfile.TemporaryDirectory() as directory:
    sg.save(calibration, Path(directory) / "calibration.nc")
    saved = sg.load(Path(directory) / "calibration.nc")

# The file holds enough to calibrate again without the dataset.
print("The fit with a smaller spread of tastes for places, from the saved calibration")
print(sg.estimate(saved, parameters={"sigma_n": 0.14}).diagnostics().fit.round(3).to_string())
