"""The `[model]` options that an economy implies, for one that was saved without its calibration."""

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.calibration.peer_effects import compute_zeta
from spatial_ge.calibration.school_effect import Schools
from spatial_ge.data.dataset import COLLEGE_RATES, FUNDING
from spatial_ge.model.core.population import compute_children
from spatial_ge.model.economy import Economy

_TOLERANCE = 1e-9


def matches_option(economy: Economy, name: str, value: object) -> bool:
    """Return whether `economy` is consistent with the option `name` set to `value`."""
    parameters, has_data_baseline = economy.parameters, economy.places.data_baseline is not None
    match name:
        case "baseline":
            return has_data_baseline == (value == "data")
        case "elastic_housing":
            return bool(np.any(economy.housing_elasticity) == value)
        case "parent_amenities":  # This option has no effect when the data are the baseline.
            amenity = np.asarray(economy.amenity)
            is_scaled = np.ptp(amenity[1::2] - parameters.theta * amenity[0::2], axis=1).max() < _TOLERANCE
            return has_data_baseline or bool(is_scaled == (value == "scaled"))
        case "peer_effects":
            population = np.exp(economy.start.log_population)
            zeta = compute_zeta(str(value), population, _compute_college_rates(economy), parameters.sigma_e)
            return _is_close(parameters.zeta, zeta)
        case "school_effect":
            return value is None or (has_data_baseline and _is_close(compute_school_effect(economy), value))
        case _:  # The economy stores the remaining options as fields.
            return bool(getattr(economy, name) == value)


def compute_school_effect(economy: Economy) -> float:
    """Return the `school_effect` that gives the economy's γ, with the data as the baseline."""
    table = economy.places.neighborhoods
    funding = table[list(FUNDING)].to_numpy(float).sum(1) / table["students"].to_numpy(float)
    children = compute_children(np.exp(economy.start.log_population), np.asarray(economy.parameters.phi))
    pupils = economy.pupils_per_child * children
    schools = Schools(pupils, _compute_college_rates(economy), funding, economy.school_years)
    return float(schools.compute_effect(economy.parameters))


def _compute_college_rates(economy: Economy) -> np.ndarray:
    """Return the college rates, (2, N), that the economy was calibrated to: the data's, with any shift."""
    places = economy.places
    rate = places.neighborhoods[list(COLLEGE_RATES)].to_numpy(float).T
    shift = places.data_baseline.log_odds_shift if places.data_baseline else 0.0
    return rate / (rate + (1 - rate) * np.exp(-shift))


def _is_close(actual: Array | float, expected: object) -> bool:
    return bool(np.allclose(actual, np.asarray(expected), rtol=_TOLERANCE, atol=0))
