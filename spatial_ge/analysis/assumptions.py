"""A study's policies, solved again under one alternative assumption at a time.

Each variant is the economy that `calibrate` would return with that option. It is derived from the baseline in closed
form, so it needs neither the dataset nor another regression.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from spatial_ge.analysis.area import Area
from spatial_ge.analysis.place_tables import tabulate_region
from spatial_ge.analysis.scenario import Scenario
from spatial_ge.analysis.study import StudyResults
from spatial_ge.calibration.calibrate import get_housing_elasticity
from spatial_ge.calibration.school_effect import PUBLISHED_EFFECT, Schools
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.core.housing import compute_dividends, compute_housing_spending
from spatial_ge.model.core.population import repeat_by_type
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.model.units import Units
from spatial_ge.policies.place_files import read_place_file
from spatial_ge.progress import log_progress

REFERENCE_ASSUMPTION = "as asked"  # the row label of the study's own assumptions
_PASS_THROUGH = 0.5
_PASS_THROUGH_ASSUMPTION = f"pass_through {_PASS_THROUGH}"
_OWNERSHIP_SHARES = (0, 0.65, 1)


class OmittedAssumption(NamedTuple):
    """An assumption that does not apply, or whose solve failed, for one `policy` or, if that is None, for all."""

    assumption: str
    policy: str | None
    message: str


def solve_under_assumptions(
    study: StudyResults, mask: np.ndarray, solver_options: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[OmittedAssumption]]:
    """Solve each policy of `study` under each alternative assumption.

    Returns:
        The columns of `for_places` for the neighborhoods in `mask`, by policy and assumption; and the omitted rows.
    """
    baseline = study.baseline
    rows = {
        name: {REFERENCE_ASSUMPTION: tabulate_region(baseline, study[name], mask)} for name in study.scenarios
    }
    omissions = []
    for assumption, build_economy in _create_variant_builders(baseline).items():
        log_progress(f"Solving again with {assumption}")
        try:
            economy = build_economy()
            variant = (
                baseline if economy is baseline.economy else _solve_from(economy, baseline, solver_options)
            )
            require_stable_baseline(variant)
        except (InputError, ConvergenceError) as error:
            omissions.append(OmittedAssumption(assumption, None, str(error)))
            continue
        for name, scenario in study.scenarios.items():
            try:
                reform = _solve_policy_variant(scenario, assumption, baseline, variant, solver_options)
            except (InputError, ConvergenceError) as error:
                omissions.append(OmittedAssumption(assumption, name, str(error)))
            else:
                rows[name][assumption] = tabulate_region(variant, reform, mask)
    tables = {name: pd.concat(policy_rows, names=["assumption"]) for name, policy_rows in rows.items()}
    return pd.concat(tables, names=["policy"]).droplevel(2), omissions


def _solve_from(economy: Economy, start: Equilibrium, solver_options: Mapping[str, Any]) -> Equilibrium:
    """Solve `economy` from `start`, with the same feedback."""
    return jax.device_get(solve(economy, start, feedback=start.feedback, **solver_options))


def _solve_policy_variant(
    scenario: Scenario,
    assumption: str,
    baseline: Equilibrium,
    variant: Equilibrium,
    solver_options: Mapping[str, Any],
) -> Equilibrium:
    """Solve the policy of `scenario` from the baseline `variant`, targeting the places that it has in `baseline`."""
    spec, policy = scenario.spec, scenario.function
    if assumption == _PASS_THROUGH_ASSUMPTION:
        spec = spec and spec.replace_pass_through(_PASS_THROUGH)
        if spec is scenario.spec:
            raise InputError("pass_through applies only to kind='grant' with amount or budget.")
    elif variant is baseline:
        return scenario.equilibrium
    if spec:
        policy = spec.to_function(functools.partial(read_place_file, variant.economy.places), baseline)
    if policy is None:
        raise InputError("The policy was a Python function, which a saved study does not store.")
    return _solve_from(policy(variant.economy, variant), variant, solver_options)


def _create_variant_builders(baseline: Equilibrium) -> dict[str, Callable[[], Economy]]:
    """Create, by assumption, a function that builds its economy or raises `InputError` if it does not apply."""
    has_fixed_housing = not np.any(baseline.economy.housing_elasticity)
    housing_assumption = "elastic housing" if has_fixed_housing else "fixed housing"
    return {
        f"school_effect {PUBLISHED_EFFECT}": lambda: _replace_school_effect(baseline, PUBLISHED_EFFECT),
        _PASS_THROUGH_ASSUMPTION: lambda: baseline.economy,
        **{
            f"local_ownership {share:g}": functools.partial(_replace_ownership, baseline, share)
            for share in _OWNERSHIP_SHARES
        },
        housing_assumption: lambda: _replace_housing_supply(baseline.economy, is_elastic=has_fixed_housing),
    }


def _require_data_baseline(economy: Economy, option: str) -> None:
    if economy.places.data_baseline is None:
        raise InputError(f'{option} requires baseline = "data"; got baseline = "paper".')


def _replace_school_effect(baseline: Equilibrium, school_effect: float) -> Economy:
    """Scale γ to match `school_effect`, and adjust Q so that every baseline college rate is unchanged."""
    economy = baseline.economy
    _require_data_baseline(economy, "school_effect")
    gamma = Schools.from_equilibrium(baseline).solve_gamma(economy.parameters, school_effect)
    index_change = (gamma - economy.parameters.gamma)[:, None] * np.log(baseline.funding)
    return economy.replace(gamma=gamma, education_productivity=economy.education_productivity - index_change)


def _replace_ownership(baseline: Equilibrium, local_ownership: float) -> Economy:
    """Set `local_ownership`, which changes dividends and hence incomes.

    Housing, the property tax and amenities are adjusted so that rents, funding and location choices are unchanged.
    """
    economy = baseline.economy
    _require_data_baseline(economy, "local_ownership")
    if local_ownership == economy.local_ownership:
        return economy
    sum_by_state = Area.from_level("state", economy).compute_sum
    compute_spending = functools.partial(
        compute_housing_spending, economy.parameters.alpha, baseline.population
    )
    wage = repeat_by_type(baseline.wage)[:, economy.market]
    local_revenue = baseline.local_funding * baseline.pupils.sum(0)
    income_before_dividend = baseline.income - baseline.state_dividend[economy.state] * wage
    _, dividend = compute_dividends(
        sum_by_state(compute_spending(income_before_dividend) - local_revenue - economy.building_cost),
        sum_by_state(compute_spending(wage)),
        sum_by_state(baseline.wage_bill),
        local_ownership,
    )
    income = income_before_dividend + dividend[economy.state] * wage
    spending = compute_spending(income)
    return economy.replace(
        local_ownership=local_ownership,
        rent_tax=local_revenue / (spending - local_revenue),
        housing=economy.housing * spending / compute_spending(baseline.income),
        amenity=economy.amenity - np.log(income / baseline.income),
    )


def _replace_housing_supply(economy: Economy, is_elastic: bool) -> Economy:
    """Set the supply elasticity ξ to the data's or to 0, and adjust H so that H r^ξ is unchanged at observed rents."""
    elasticity = get_housing_elasticity(economy.places) if is_elastic else 0.0
    rent = economy.places.neighborhoods["rent"].to_numpy(float) / Units(economy).rent
    housing = economy.housing * rent ** (economy.housing_elasticity - elasticity)
    return economy.replace(housing_elasticity=elasticity, housing=housing)
