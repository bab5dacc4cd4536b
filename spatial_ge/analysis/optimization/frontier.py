"""The Pareto frontier between output and the college rate of low-education parents' children, by weighted sums."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_ge.analysis.measures import Comparison
from spatial_ge.analysis.optimization.objectives import WELFARE_AT_BIRTH, build_coefficients
from spatial_ge.analysis.optimization.optimize import validate_search_arguments
from spatial_ge.analysis.optimization.results import FRONTIER_AXES, FrontierResults, compute_float_outcomes
from spatial_ge.analysis.optimization.search import (
    LocalOptimum,
    run_multistart_search,
    solve_stable_baseline,
    warn_if_not_stationary,
)
from spatial_ge.analysis.optimization.weight_search import WeightProblem
from spatial_ge.arguments import require_count
from spatial_ge.errors import ConvergenceError, InputError, emit_warning
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.progress import track_progress

_DUPLICATE_TOL = 1e-5  # Consecutive points that are this close on both axes count as one.


def compute_frontier(
    economy: Economy,
    points: int,
    *,
    bounds: tuple[float, float],
    starts: int,
    seed: int,
    max_evaluations: int,
    tol: float,
    max_sweeps: int,
) -> FrontierResults:
    """Maximise `points` weighted sums of the two objectives. `sg.frontier` documents the arguments."""
    require_count("points", points, 2)
    bounds = validate_search_arguments("output", starts, seed, max_evaluations, bounds)
    baseline = solve_stable_baseline(economy, tol, max_sweeps)
    problem = WeightProblem(baseline, tol, max_sweeps, starts, seed, max_evaluations, True, bounds)
    endpoints = [run_multistart_search(problem, objective)[0] for objective in ("output", "college_rate_low")]

    # The directions are evenly spaced in angle after each axis is divided by its range between the endpoints.
    axis_ranges = np.ptp(_tabulate_outcomes(baseline, endpoints)[FRONTIER_AXES].to_numpy(), axis=0)
    angles = np.linspace(0, np.pi / 2, points)
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1) / np.maximum(axis_ranges, 1e-6)
    candidates = [*endpoints, *_search_interior(problem, endpoints, directions[1:-1])]

    # Taking the best of all candidates in each direction excludes every dominated point.
    candidate_table = _tabulate_outcomes(baseline, candidates)
    table = candidate_table.iloc[(directions @ candidate_table[FRONTIER_AXES].to_numpy().T).argmax(1)]
    table = table[~(table[FRONTIER_AXES].diff().abs().max(axis=1) < _DUPLICATE_TOL)]
    warn_if_not_stationary(table["first_order_residual"].max(), max_evaluations)

    optima = [candidates[index] for index in table.index]
    point_index = pd.Index(np.arange(1, len(optima) + 1), name="point")
    weights = np.stack([optimum.variables for optimum in optima], axis=1)
    welfare = [float(Comparison(baseline, optimum.equilibrium)[WELFARE_AT_BIRTH]) for optimum in optima]
    return FrontierResults(
        table=table.set_axis(point_index),
        weights=pd.DataFrame(weights, economy.places.index, point_index),
        welfare_at_birth_pct=pd.Series(welfare, point_index, name=WELFARE_AT_BIRTH),
        places=economy.places,
    )


def _search_interior(
    problem: WeightProblem, endpoints: Sequence[LocalOptimum], directions: np.ndarray
) -> list[LocalOptimum]:
    """Maximise along each of `directions`, (K, 2), by continuation from each endpoint. A failure gets a warning."""
    optima = []
    with track_progress("Tracing the frontier from both ends", 2 * len(directions)) as advance:
        for optimum, ordered_directions in zip(endpoints, (directions, directions[::-1]), strict=True):
            for output_coefficient, college_coefficient in ordered_directions:
                coefficients = build_coefficients(
                    output=output_coefficient, college_rate_low=college_coefficient
                )
                try:
                    optimum = problem.find_local_optimum(coefficients, optimum.variables)
                except (ConvergenceError, InputError) as error:
                    emit_warning(f"The search for an interior point of the frontier failed. {error}")
                else:
                    optima.append(optimum)
                advance()
    return optima


def _tabulate_outcomes(baseline: Equilibrium, optima: Sequence[LocalOptimum]) -> pd.DataFrame:
    """Tabulate the outcomes of `compare` and the first-order residual, with a row for each of `optima`."""
    table = pd.DataFrame([compute_float_outcomes(baseline, optimum.equilibrium) for optimum in optima])
    return table.assign(first_order_residual=[optimum.residual for optimum in optima])
