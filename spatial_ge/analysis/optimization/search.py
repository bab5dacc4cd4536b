"""Multi-start local search over one decision variable for each neighborhood."""

import abc
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from spatial_ge.analysis.optimization.objectives import (
    OBJECTIVES,
    FundingGradient,
    build_coefficients,
    compute_funding_gradient,
    compute_optimum_measures,
)
from spatial_ge.analysis.parallel import choose_thread_count
from spatial_ge.array_types import Array
from spatial_ge.errors import ConvergenceError, InputError, emit_warning
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.progress import log_progress, track_progress
from spatial_ge.solvers.threads import map_in_threads

TARGET_RESIDUAL = 1e-5  # A local search stops at this first-order residual.
MAX_STATIONARY_RESIDUAL = 1e-2  # A result with a larger one gets a warning.
_MAX_SEARCH_TOL = 1e-11  # A search needs more digits of the objective than a report does.
_OBJECTIVE_TIE_TOL = 1e-8  # Starts whose objectives differ by less are ranked by their residuals.

type NamedStarts = Iterator[tuple[str, np.ndarray]]


class LocalOptimum(NamedTuple):
    """The result of one local search."""

    variables: np.ndarray  # (N,) funding weights, or grants per pupil
    equilibrium: Equilibrium  # solved from the baseline, as a study would solve the same policy
    residual: float  # the first-order residual
    evaluation_count: int


@dataclasses.dataclass(frozen=True, eq=False)
class SearchProblem(abc.ABC):
    """The steady state's measures as a function of one decision variable for each neighborhood.

    Attributes:
        baseline: The steady state against which the measures are taken.
        tol: The tolerance of the steady states that are returned.
        max_sweeps: The iteration limit of each solve.
        start_count: The number of starting points.
        seed: The seed of the random starting points.
        max_evaluations: The limit on objective evaluations in one local search.
        objective_mask: The neighborhoods, (N,), over which the objective is measured, or True for the nation.
    """

    baseline: Equilibrium
    tol: float
    max_sweeps: int
    start_count: int
    seed: int
    max_evaluations: int
    objective_mask: Array

    @property
    def search_tol(self) -> float:
        """The tolerance of the solves and gradients within a search."""
        return min(self.tol, _MAX_SEARCH_TOL)

    @abc.abstractmethod
    def generate_starts(self, coefficients: np.ndarray, rng: np.random.Generator) -> NamedStarts:
        """Yield an infinite sequence of named starting points, so that more starts extend fewer."""

    @abc.abstractmethod
    def find_local_optimum(self, coefficients: np.ndarray, start: np.ndarray) -> LocalOptimum:
        """Maximise the linear combination `coefficients` of the measures, from the variables `start`, (N,)."""

    def evaluate_objective(self, reform: Equilibrium, coefficients: np.ndarray) -> float:
        """Evaluate the linear combination at `reform`, without its last two terms, the entrants and the outlay."""
        measures = compute_optimum_measures(self.baseline, reform, self.objective_mask)
        return float(coefficients[:-2] @ list(measures.values()))

    def compute_gradient(self, reform: Equilibrium, coefficients: np.ndarray) -> FundingGradient:
        """Compute the gradient of the linear combination at `reform`."""
        return compute_funding_gradient(
            self.baseline, reform, coefficients, self.search_tol, self.objective_mask
        )

    def solve_iterate(self, economy: Economy, warm_start: Equilibrium) -> Equilibrium:
        """Solve `economy` to `search_tol`, starting from `warm_start`."""
        return jax.device_get(solve(economy, warm_start, tol=self.search_tol, max_sweeps=self.max_sweeps))

    def solve_from_baseline(self, economy: Economy, expected: Equilibrium | None = None) -> Equilibrium:
        """Solve `economy` from the baseline, and require it to match the steady state `expected` that a search found.

        A search follows warm starts, which can lead to another steady state than the one that a study would report.
        """
        reform = jax.device_get(solve(economy, self.baseline, tol=self.tol, max_sweeps=self.max_sweeps))
        if expected is not None:
            distance = np.abs(reform.log_population - expected.log_population).max()
            if distance > max(1e-4, 1e3 * self.tol):
                raise ConvergenceError(
                    f"The optimised funding has multiple steady states, whose log populations differ by up to "
                    f"{distance:.2g}. Try weaker peer_effects."
                )
        return reform


def solve_stable_baseline(economy: Economy, tol: float, max_sweeps: int) -> Equilibrium:
    """Solve `economy` into NumPy arrays, and raise an error if its steady state is unstable."""
    baseline = jax.device_get(solve(economy, tol=tol, max_sweeps=max_sweeps))
    require_stable_baseline(baseline)
    return baseline


def run_multistart_search(
    problem: SearchProblem, objective: str, **extra_starts: np.ndarray
) -> tuple[LocalOptimum, pd.DataFrame]:
    """Maximise `objective` from `problem.start_count` starts and from `extra_starts`.

    A start that fails gets a warning. If all fail, the first error is raised.

    Returns:
        The best local optimum, and the table of `tabulate_starts`.
    """
    coefficients = build_coefficients(**{objective: 1.0})
    log_progress(f"Computing the gradient of {objective}")
    start_sequence = problem.generate_starts(coefficients, np.random.default_rng(problem.seed))
    starts = dict(itertools.islice(start_sequence, problem.start_count)) | extra_starts

    def search_from(start: np.ndarray) -> LocalOptimum | Exception:
        try:
            return problem.find_local_optimum(coefficients, start)
        except (ConvergenceError, InputError) as error:  # For example, an iterate leaves a school unfunded.
            return error

    results: dict[str, LocalOptimum | Exception] = {}
    with track_progress(f"Maximising {objective} from each start", len(starts)) as advance:
        searches = map_in_threads(
            search_from, starts.values(), choose_thread_count(len(problem.baseline.funding))
        )
        for name, result in zip(starts, searches, strict=True):
            results[name] = result
            advance()

    optima = {name: result for name, result in results.items() if isinstance(result, LocalOptimum)}
    errors = [result for result in results.values() if isinstance(result, Exception)]
    if not optima:
        raise type(errors[0])(f"Every start of the search failed. First error: {errors[0]}")
    if errors:
        emit_warning(f"{len(errors)} of {len(starts)} starts failed. First error: {errors[0]}")
    table = tabulate_starts(problem, objective, results)
    values = table[OBJECTIVES[objective]]
    best_name = table["residual"][values >= values.max() - _OBJECTIVE_TIE_TOL].idxmin()
    return optima[best_name], table


def tabulate_starts(
    problem: SearchProblem, objective: str, results: Mapping[str, LocalOptimum | Exception]
) -> pd.DataFrame:
    """Tabulate each start's objective, residual and evaluation count, or else its error."""
    coefficients = build_coefficients(**{objective: 1.0})

    def build_row(result: LocalOptimum | Exception) -> dict[str, float | str]:
        if isinstance(result, Exception):
            return {"error": str(result)}
        return {
            OBJECTIVES[objective]: problem.evaluate_objective(result.equilibrium, coefficients),
            "residual": result.residual,
            "evaluations": result.evaluation_count,
        }

    return pd.DataFrame(
        [build_row(result) for result in results.values()], pd.Index(list(results), name="start")
    )


def warn_if_not_stationary(residual: float, max_evaluations: int) -> None:
    """Emit a warning if the first-order `residual` exceeds MAX_STATIONARY_RESIDUAL."""
    if residual > MAX_STATIONARY_RESIDUAL:
        emit_warning(
            f"The search stopped before a local optimum, with first-order residual {residual:.2g} > "
            f"{MAX_STATIONARY_RESIDUAL:g}. The outcomes are those of the returned funding, which could be improved. "
            f"Increase max_evaluations={max_evaluations}."
        )
