"""The thresholds below which a change in a measure cannot be distinguished from the solver's error."""

import numpy as np
import pandas as pd

from spatial_ge.analysis.measures import MEASURES, Unit
from spatial_ge.formatting import NOISE_THRESHOLD


def compute_noise_threshold(levels: pd.DataFrame | pd.Series, name: str) -> np.ndarray:
    """Compute the threshold for the measure `name`, given `levels` with the columns of `for_places`.

    A change in money or in a count is judged relative to its level, or to output if it has none. The threshold of a
    level and of the outlay is 0.
    """
    measure = MEASURES[name]
    scale = 100.0 if measure.change and name != "outlay" else 0.0
    if scale and measure.unit in (Unit.MONEY, Unit.COUNT):
        level = "funding_per_pupil" if "per_pupil" in name else name.removesuffix("_change")
        scale = levels.get("output" if level == name else level, 1.0)
    return NOISE_THRESHOLD / 100 * np.asarray(scale)


def remove_solver_noise(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of `table`, which has the columns of `for_places`, with 0 for changes below their threshold."""
    columns = {
        name: table[name].mask(table[name].abs() < compute_noise_threshold(table, name), 0.0)
        for name in table
        if name in MEASURES
    }
    return table.assign(**columns)
