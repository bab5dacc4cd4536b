"""The search for the best grant formula: a linear function of a few covariates, clipped at 0 and at the cap."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, OptimizeResult, minimize

from spatial_ge.analysis.optimization.grant_search import GrantIterate, GrantProblem
from spatial_ge.analysis.optimization.objectives import build_coefficients
from spatial_ge.analysis.optimization.search import LocalOptimum
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.places import describe_flagged_places
from spatial_ge.policies.rankings import compute_ranking_values
from spatial_ge.progress import log_progress

# A search variable is the asinh of a slope, in equal grants per standard deviation of its covariate. At these
# bounds the slope is about 550, which makes the formula a step function.
_VARIABLE_BOUNDS = Bounds(-7.0, 7.0)
_SCAN_VALUES = np.arange(-4, 4.1, 0.5)
_REFINED_START_COUNT = 2


def find_best_formula(
    problem: GrantProblem, objective: str, formula: str | Sequence[str]
) -> tuple[LocalOptimum, pd.Series]:
    """Maximise `objective` over the slopes of the covariates named by `formula`. The budget determines the constant.

    The objective has a kink wherever a grant reaches a bound, so the method is Nelder-Mead. The residual is the
    largest relative difference in any neighborhood's funding across the final simplex.

    Returns:
        The optimum, and the formula's constant and slopes in the dataset's units.
    """
    covariates = _compute_covariates(problem, formula)
    log_progress(f"Searching for the best formula in {', '.join(covariates)}")
    coefficients = build_coefficients(**{objective: 1.0})
    axes = np.eye(covariates.shape[1])
    slope_scales = problem.equal_grants.grants.max() / covariates[problem.cap > 0].std(ddof=0).to_numpy()
    evaluations: dict[tuple[float, ...], tuple[float, GrantIterate]] = {}
    warm_start = problem.equal_grants

    def compute_slopes(variables: np.ndarray) -> np.ndarray:
        return np.sinh(variables) * slope_scales

    def compute_offsets(variables: np.ndarray) -> np.ndarray:
        return covariates.to_numpy() @ compute_slopes(variables)

    def compute_loss(variables: np.ndarray) -> float:
        nonlocal warm_start
        if (key := tuple(variables)) not in evaluations:
            try:
                warm_start = problem.match_budget(compute_offsets(variables), warm_start)
            except (ConvergenceError, InputError):
                return np.inf
            evaluations[key] = (-problem.evaluate_objective(warm_start.equilibrium, coefficients), warm_start)
        return evaluations[key][0]

    def run_nelder_mead(start: np.ndarray) -> OptimizeResult:
        return minimize(
            compute_loss,
            start,
            method="Nelder-Mead",
            bounds=_VARIABLE_BOUNDS,
            options={
                "xatol": 1e-3,
                "fatol": np.inf,
                "maxfev": problem.max_evaluations,
                "initial_simplex": np.vstack([start, start + 0.25 * axes]),
            },
        )

    # The kinks create several local optima, so a scan along each axis selects the starts.
    starts = sorted((value * axis for axis in axes for value in _SCAN_VALUES), key=compute_loss)
    result = min(map(run_nelder_mead, starts[:_REFINED_START_COUNT]), key=lambda result: result.fun)

    _, best = evaluations[tuple(result.x)]
    static_cost = best.grants @ problem.pupils
    vertex_grants = np.array(
        [
            problem.match_static_cost(compute_offsets(vertex), static_cost)
            for vertex in result.final_simplex[0]
        ]
    )
    residual = np.abs(
        (vertex_grants - best.grants) / (problem.units.funding * best.equilibrium.funding)
    ).max()
    # Grant minus offset equals the constant where the grant is between its bounds, and is lower at the cap.
    constant = (best.grants - compute_offsets(result.x))[best.grants > 0].max()
    formula_coefficients = pd.Series(
        [constant, *compute_slopes(result.x)], ["constant", *covariates], name="coefficient"
    )
    reform = problem.solve_from_baseline(problem.build_economy(best.grants), best.equilibrium)
    return LocalOptimum(best.grants, reform, float(residual), len(evaluations)), formula_coefficients


def _compute_covariates(problem: GrantProblem, formula: str | Sequence[str]) -> pd.DataFrame:
    """Compute a column for each name in `formula`, at the baseline and in the dataset's units.

    Over the allowed neighborhoods, the columns must be finite, and linearly independent of each other and of a
    constant. Elsewhere, missing values become 0.
    """
    names = [formula] if isinstance(formula, str) else formula
    if not (isinstance(names, Sequence) and names and all(isinstance(name, str) for name in names)):
        raise InputError(
            f"formula must be the name of a covariate, such as 'mean_income', or a list of names; got {formula!r}."
        )
    is_allowed = problem.cap > 0
    covariates = pd.concat(
        [pd.Series(compute_ranking_values(problem.baseline, name), name=name) for name in names], axis=1
    )
    for name, values in covariates.items():
        if (is_missing := is_allowed & ~np.isfinite(values.to_numpy())).any():
            location = describe_flagged_places(problem.baseline.economy.places, "neighborhood", is_missing)
            raise InputError(f"The covariate {name!r} of formula is missing {location}.")
    allowed_values = covariates[is_allowed].to_numpy()
    normalized_values = allowed_values / np.maximum(np.abs(allowed_values).max(0), 1e-300)
    design_matrix = np.column_stack([np.ones(len(allowed_values)), normalized_values])
    if np.linalg.matrix_rank(design_matrix, 1e-7 * np.sqrt(len(allowed_values))) <= len(names):
        raise InputError(
            f"The covariates of formula must not be constant or collinear over the allowed places; got {formula!r}."
        )
    return covariates.where(np.isfinite(covariates), 0.0)
