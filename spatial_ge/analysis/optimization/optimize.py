"""The optimum of one objective: validate the arguments, build the problem, search, and assemble the result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_ge.analysis.optimization.formula_search import find_best_formula
from spatial_ge.analysis.optimization.grant_search import GrantProblem
from spatial_ge.analysis.optimization.objectives import validate_objective
from spatial_ge.analysis.optimization.results import (
    GrantOptimumResults,
    OptimumResults,
    compute_float_outcomes,
)
from spatial_ge.analysis.optimization.search import (
    LocalOptimum,
    run_multistart_search,
    solve_stable_baseline,
    tabulate_starts,
    warn_if_not_stationary,
)
from spatial_ge.analysis.optimization.weight_search import DEFAULT_BOUNDS, WeightProblem
from spatial_ge.arguments import require_count
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.place_values import PlaceValues, resolve_place_values
from spatial_ge.policies.validation import check_number
from spatial_ge.policies.where import WhereLike, resolve_where


def find_optimum(
    economy: Economy,
    objective: str,
    *,
    budget: float | None,
    cap: PlaceValues | None,
    where: WhereLike,
    paid_by: str,
    formula: str | Sequence[str] | None,
    for_places: WhereLike,
    bounds: tuple[float, float],
    starts: int,
    seed: int,
    max_evaluations: int,
    tol: float,
    max_sweeps: int,
) -> OptimumResults:
    """Search for grants if there is a `budget`, and otherwise for weights. `sg.optimize` documents the arguments."""
    bounds = validate_search_arguments(
        objective,
        starts,
        seed,
        max_evaluations,
        bounds,
        budget,
        paid_by,
        cap=cap,
        where=where,
        formula=formula,
    )
    baseline = solve_stable_baseline(economy, tol, max_sweeps)
    objective_mask = True if for_places is None else resolve_where(baseline, for_places)
    if not np.any(objective_mask):
        raise InputError(f"for_places must select at least one neighborhood; got {for_places!r}.")
    settings = (baseline, tol, max_sweeps, starts, seed, max_evaluations, objective_mask)

    if budget is None:
        result = _optimize_weights(WeightProblem(*settings, bounds), objective)
        warn_if_not_stationary(result.residual, max_evaluations)
        return result
    check_number("budget", budget, 0)
    if budget == 0:
        raise InputError(f"budget must be > 0; got {budget!r}.")
    problem = GrantProblem(*settings, float(budget), _resolve_caps(baseline, cap, where), paid_by)
    grant_result = _optimize_grants(problem, objective, formula)
    warn_if_not_stationary(
        max(grant_result.residual, (grant_result.free or grant_result).residual), max_evaluations
    )
    return grant_result


def validate_search_arguments(
    objective: str,
    starts: int,
    seed: int,
    max_evaluations: int,
    bounds: tuple[float, float],
    budget: float | None = None,
    paid_by: str = "nation",
    **grant_arguments: object,
) -> tuple[float, float]:
    """Validate the arguments that do not depend on the economy, and return `bounds` as floats.

    `grant_arguments` are the other arguments that require a `budget` unless they are None.
    """
    validate_objective(objective)
    require_count("starts", starts, 1)
    require_count("seed", seed, 0)
    require_count("max_evaluations", max_evaluations, 1)
    try:
        lower, upper = map(float, bounds)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not 0 < lower < upper < np.inf:
        raise InputError(f"bounds must be two finite numbers with 0 < lower < upper; got {bounds!r}.")
    specified_names = [name for name, value in grant_arguments.items() if value is not None]
    if paid_by != "nation":
        specified_names.append("paid_by")
    if budget is None and specified_names:
        raise InputError(f"budget is required with {format_list(specified_names)}; got budget=None.")
    if budget is not None and (lower, upper) != DEFAULT_BOUNDS:
        raise InputError(
            f"bounds applies only to a search without a budget; got bounds={bounds!r} and budget={budget!r}. "
            "Use cap to limit grants."
        )
    return lower, upper


def _resolve_caps(baseline: Equilibrium, cap: PlaceValues | None, where: WhereLike) -> np.ndarray:
    """Return the upper bound, (N,), of each grant: 0 outside `where`, and inside it `cap` or infinity."""
    is_allowed = resolve_where(baseline, where)
    if cap is None:
        caps = np.where(is_allowed, np.inf, 0.0)
    else:
        caps = resolve_place_values(baseline, cap, "cap", minimum=0, mask=is_allowed)
    if not caps.any():
        raise InputError(
            f"cap must be > 0 in at least one neighborhood of where; it is 0 in all {is_allowed.sum():,} of them."
        )
    return caps


def _optimize_weights(problem: WeightProblem, objective: str) -> OptimumResults:
    """Search for the best funding weights."""
    optimum, start_table = run_multistart_search(problem, objective)
    return OptimumResults(
        objective=objective,
        bounds=problem.bounds,
        weights=pd.Series(optimum.variables, problem.baseline.economy.places.index, name="weight"),
        outcomes=compute_float_outcomes(problem.baseline, optimum.equilibrium),
        residual=optimum.residual,
        starts=start_table,
        baseline=problem.baseline,
        equalized=problem.equalized,
        equilibrium=optimum.equilibrium,
        measured_in=None if problem.objective_mask is True else problem.objective_mask,
    )


def _optimize_grants(
    problem: GrantProblem, objective: str, formula: str | Sequence[str] | None
) -> GrantOptimumResults:
    """Search for the best grants. With `formula`, return the best formula, with the best free grants attached."""
    index = problem.baseline.economy.places.index

    def build_results(
        optimum: LocalOptimum,
        start_table: pd.DataFrame,
        coefficients: pd.Series | None = None,
        free: GrantOptimumResults | None = None,
    ) -> GrantOptimumResults:
        return GrantOptimumResults(
            objective=objective,
            bounds=(0.0, float(problem.cap.max())),
            weights=pd.Series(optimum.variables, index, name="amount"),
            outcomes=compute_float_outcomes(problem.baseline, optimum.equilibrium),
            residual=optimum.residual,
            starts=start_table,
            baseline=problem.baseline,
            equalized=problem.equal_grants.equilibrium,
            equilibrium=optimum.equilibrium,
            measured_in=None if problem.objective_mask is True else problem.objective_mask,
            budget=problem.budget,
            cap=pd.Series(problem.cap, index, name="cap"),
            paid_by=problem.paid_by,
            formula=coefficients,
            free=free,
        )

    if formula is None:
        return build_results(*run_multistart_search(problem, objective))
    formula_optimum, coefficients = find_best_formula(problem, objective, formula)
    # The formula's grants are one more start, so the free optimum is at least as good.
    free = build_results(*run_multistart_search(problem, objective, formula=formula_optimum.variables))
    start_table = tabulate_starts(problem, objective, {"formula": formula_optimum})
    return build_results(formula_optimum, start_table, coefficients, free)
