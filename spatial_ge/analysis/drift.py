"""The distance between a baseline and the data.

The paper's baseline is the steady state of the calibrated economy, which can differ from the data that it starts from.
"""

import numpy as np
import pandas as pd

from spatial_ge.analysis.area import Area
from spatial_ge.analysis.measures import compute_percent_change
from spatial_ge.data.dataset import COLLEGE_RATES
from spatial_ge.model.equilibrium import Equilibrium

MAX_ADULT_DRIFT_PERCENT = 20
MAX_COLLEGE_RATE_DRIFT_POINTS = 5


def compute_observed_adults(baseline: Equilibrium) -> np.ndarray:
    """Compute each neighborhood's share of adults in the data, (N,)."""
    return np.exp(np.asarray(baseline.economy.start.log_population)).sum(0)


def compute_drift(baseline: Equilibrium) -> pd.DataFrame:
    """Tabulate, by neighborhood, the baseline's difference from the data in adults and in college rates.

    The column `drifted` is true where a difference exceeds its threshold.
    """
    places = baseline.economy.places
    observed_rate = places.neighborhoods[list(COLLEGE_RATES)].to_numpy(float).T
    if places.data_baseline is not None:
        odds_factor = np.exp(-places.data_baseline.log_odds_shift)
        observed_rate = observed_rate / (observed_rate + (1 - observed_rate) * odds_factor)
    rate_drift = 100 * (np.asarray(baseline.college_rate) - observed_rate)
    adult_drift = compute_percent_change(
        compute_observed_adults(baseline), np.asarray(baseline.population).sum(0)
    )
    columns = {
        "adults_pct": adult_drift,
        "college_rate_low_pp": rate_drift[0],
        "college_rate_high_pp": rate_drift[1],
        "drifted": (np.abs(adult_drift) > MAX_ADULT_DRIFT_PERCENT)
        | (np.abs(rate_drift).max(0) > MAX_COLLEGE_RATE_DRIFT_POINTS),
    }
    return pd.DataFrame(columns, places.index)


def flag_drifted_groups(baseline: Equilibrium, area: Area) -> np.ndarray:
    """Flag the groups of `area` in which most adults in the data live in neighborhoods that have drifted."""
    adults = compute_observed_adults(baseline)
    is_drifted = compute_drift(baseline)["drifted"].to_numpy()
    return area.compute_sum(adults * is_drifted) > area.compute_sum(adults) / 2
