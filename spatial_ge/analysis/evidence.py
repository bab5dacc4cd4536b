"""Published quasi-experiments, replicated in the model.

The published estimates are validation checks. No parameter is calibrated to them unless `school_effect` is set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from spatial_ge.analysis.measures import Comparison
from spatial_ge.calibration.school_effect import DOSE_SHARE, PUBLISHED_EFFECT, Schools
from spatial_ge.errors import InputError
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.policies.grants import grant
from spatial_ge.progress import log_progress

type SolveFunction = Callable[[Economy], Equilibrium]

MAX_CLOSE_RATIO = 1.25  # The model is close to a published estimate if they differ by at most this factor.
_TREATMENT_STRIDE = 10
_SHOCK_SIZE = 0.01
_INTEREST_RATE = 0.05


class Finding(NamedTuple):
    """A published estimate, with its source and any range from `low` to `high`."""

    label: str
    published: float
    source: str
    low: float = np.nan
    high: float = np.nan


_SECONDARY_SOURCE = "(read in a summary)"  # marks an estimate that was not checked against the paper itself
_JACKSON = "Jackson and Mackevicius (2024)"
_ALBOUY = "Albouy, Chernoff, Lutz and Warman (2019), table 3"
_BARROW = f"Barrow and Rouse, NBER w9054 {_SECONDARY_SOURCE}"
_BAYER = f"Bayer, Blair and Whaley, NBER w28255 {_SECONDARY_SOURCE}"
_HORNBECK = f"Hornbeck and Moretti, NBER w24661 {_SECONDARY_SOURCE}"
_SPRUNG_KEYSER = f"Sprung-Keyser, Hendren and Porter (2022): over two thirds {_SECONDARY_SOURCE}"
FINDINGS = {
    "four_years_of_1000": Finding(
        f"College rate after four years of {DOSE_SHARE:.1%} more funding (points)",
        PUBLISHED_EFFECT,
        _JACKSON,
        low=0.5,
        high=5.1,
    ),
    "home_value_per_dollar": Finding("Home values per dollar of yearly aid", 20.0, _BARROW),
    "home_value_elasticity": Finding("Home values (%) per 1% of funding", 0.95, _BAYER),
    "rent_per_inflow": Finding("Rents (%) per 1% more people", 1.0, "Saiz (2007), for immigrants"),
    "wage_low_per_productivity": Finding("Non-college wage (%) per 1% of productivity", 1.12, _HORNBECK),
    "wage_high_per_productivity": Finding("College wage (%) per 1% of productivity", 0.60, _HORNBECK),
    "adults_per_wage": Finding("Adults (%) per 1% of wages", 1.09, _ALBOUY),
    "rent_per_wage": Finding("Rents (%) per 1% of wages", 3.10, _ALBOUY),
    "stayers_pct": Finding(
        "Young adults who stay in their market (%)", 200 / 3, _SPRUNG_KEYSER, low=200 / 3, high=100.0
    ),
}


def run_experiments(baseline: Equilibrium, **solver_options: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """Run each published experiment from `baseline`, which takes three solves.

    Returns:
        The table of `sg.evidence`, without its notes; and, by shock, the error of each experiment that cannot run.
    """
    require_stable_baseline(baseline)
    log_progress("Running the published experiments in the model")
    solver_options["start"] = baseline

    def solve_economy(economy: Economy) -> Equilibrium:
        return jax.device_get(solve(economy, **solver_options))

    estimates = {
        "four_years_of_1000": Schools.from_equilibrium(baseline).compute_effect(baseline.economy.parameters),
        "stayers_pct": _compute_stayer_percent(baseline),
    }
    experiments = {
        "school aid": _run_aid_experiment,
        "amenities": _run_amenity_experiment,
        "productivity": _run_productivity_experiment,
    }
    errors = {}
    for shock, run_experiment in experiments.items():
        try:
            estimates |= run_experiment(baseline, solve_economy)
        except InputError as error:
            errors[shock] = str(error)
    rows = {name: finding._asdict() for name, finding in FINDINGS.items() if name in estimates}
    table = pd.DataFrame.from_dict(rows, orient="index").filter(["published", "low", "high", "source"])
    table.insert(0, "model", [float(estimates[name]) for name in rows])
    return table.rename_axis("experiment"), errors


def flag_close_estimates(table: pd.DataFrame) -> pd.Series:
    """Flag the rows within `MAX_CLOSE_RATIO` of the published estimate, or above it if it is a lower bound."""
    is_close = (table["model"] / table["published"]).between(1 / MAX_CLOSE_RATIO, MAX_CLOSE_RATIO)
    return is_close.mask(table["published"] == table["low"], table["model"] >= table["low"])


def _compute_stayer_percent(baseline: Equilibrium) -> float:
    """Compute the percentage of young adults who choose the market in which they grew up."""
    kernel_diagonal = np.diagonal(baseline.economy_in_effect.moving_kernel, axis1=1, axis2=2)
    stay_probability = kernel_diagonal * baseline.choice.market_attraction / baseline.choice.access
    return 100 * np.average(stay_probability, weights=baseline.young)


def _run_aid_experiment(baseline: Equilibrium, solve_economy: SolveFunction) -> dict[str, float]:
    """Estimate the response of home values to a national grant in every tenth neighborhood."""
    is_treated = _assign_treatment(np.arange(len(baseline.rent)), "neighborhood")
    dose, levels = Schools.from_equilibrium(baseline).dose, Comparison(baseline, baseline)
    reform = solve_economy(grant(baseline.economy, baseline, dose, where=is_treated))
    rent_effect = _estimate_treatment_effect(baseline, is_treated, baseline.rent, reform.rent)
    funding_effect = _estimate_treatment_effect(baseline, is_treated, baseline.funding, reform.funding)
    cost = dose / baseline.economy.money_unit * levels.pupils[is_treated].sum()
    return {
        "home_value_per_dollar": rent_effect
        / 100
        * levels.tax_base[is_treated].sum()
        / _INTEREST_RATE
        / cost,
        "home_value_elasticity": rent_effect / funding_effect,
    }


def _run_amenity_experiment(baseline: Equilibrium, solve_economy: SolveFunction) -> dict[str, float]:
    """Estimate the response of rents to the inflow that higher amenities cause in every tenth market."""
    economy = baseline.economy
    is_treated = _assign_treatment(economy.market, "market")
    reform = solve_economy(economy.replace(amenity=economy.amenity + _SHOCK_SIZE * is_treated))
    adult_effect = _estimate_treatment_effect(
        baseline, is_treated, baseline.population.sum(0), reform.population.sum(0)
    )
    rent_effect = _estimate_treatment_effect(baseline, is_treated, baseline.rent, reform.rent)
    return {"rent_per_inflow": rent_effect / adult_effect}


def _run_productivity_experiment(baseline: Equilibrium, solve_economy: SolveFunction) -> dict[str, float]:
    """Estimate the responses of wages, adults and rents to higher productivity in every tenth market."""
    economy = baseline.economy
    is_treated = _assign_treatment(economy.market, "market")
    shock = _SHOCK_SIZE * _assign_treatment(np.arange(len(economy.productivity)), "market")
    reform = solve_economy(economy.replace(productivity=economy.productivity * (1 + shock)))

    def estimate_effect(before: np.ndarray, after: np.ndarray) -> float:
        return _estimate_treatment_effect(baseline, is_treated, before, after)

    old_wage, new_wage = baseline.wage[:, economy.market], reform.wage[:, economy.market]
    workers, shock_log_points = Comparison(baseline, baseline).workers, 100 * np.log1p(_SHOCK_SIZE)
    wage_effect = estimate_effect((old_wage * workers).sum(0), (new_wage * workers).sum(0))
    return {
        "wage_low_per_productivity": estimate_effect(old_wage[0], new_wage[0]) / shock_log_points,
        "wage_high_per_productivity": estimate_effect(old_wage[1], new_wage[1]) / shock_log_points,
        "adults_per_wage": estimate_effect(baseline.population.sum(0), reform.population.sum(0))
        / wage_effect,
        "rent_per_wage": estimate_effect(baseline.rent, reform.rent) / wage_effect,
    }


def _assign_treatment(indices: np.ndarray, level: str) -> np.ndarray:
    """Flag the `indices` of every tenth place, starting from the first. `level` names the places in the error."""
    if not indices.any():
        raise InputError(f"A control group requires more than one {level}; got 1.")
    return indices % _TREATMENT_STRIDE == 0


def _estimate_treatment_effect(
    baseline: Equilibrium, is_treated: np.ndarray, before: np.ndarray, after: np.ndarray
) -> float:
    """Compute the difference in differences of an outcome, (N,), in log points, weighted by baseline adults."""
    change, adults = 100 * np.log(after / before), baseline.population.sum(0)
    return np.average(change, weights=adults * is_treated) - np.average(change, weights=adults * ~is_treated)
