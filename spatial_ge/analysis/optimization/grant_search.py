"""The search for the grants per pupil, one for each neighborhood, that make the best use of a budget."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from spatial_ge.analysis.optimization.objectives import build_coefficients
from spatial_ge.analysis.optimization.search import TARGET_RESIDUAL, LocalOptimum, NamedStarts, SearchProblem
from spatial_ge.analysis.outlay import compute_outlay_by_place
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.formatting import format_money
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.fields import PAYERS
from spatial_ge.model.units import Units
from spatial_ge.policies.grants import grant

_MAX_SECANT_ITERATIONS = 30
_NONMONOTONE_WINDOW = 8  # A step is accepted if it is no worse than the worst of this many previous iterates.
_COST_GRADIENT_INTERVAL = 10  # The outlay's gradient only sets the direction, so it is updated this seldom.
_OBJECTIVE_NOISE = 1e-8  # in the objective's unit, percent or percentage points
_MIN_STEP_LENGTH, _MAX_STEP_LENGTH = 1e-9, 1e3
_MAX_BUDGET_EXCESS = (
    1e-6  # An ascent has not converged while the outlay differs from the budget by this share.
)


class GrantIterate(NamedTuple):
    """Grants and their steady state."""

    grants: np.ndarray  # (N,) money per pupil
    equilibrium: Equilibrium
    budget_excess: float  # outlay / budget − 1


@dataclasses.dataclass(frozen=True, eq=False)
class GrantProblem(SearchProblem):
    """A problem whose variables are grants per pupil, subject to their steady-state outlay equalling the budget.

    Attributes:
        budget: The outlay per year, in the dataset's money.
        cap: The upper bound, (N,), of each grant: 0 where none is allowed, and infinite where it is unbounded.
        paid_by: "nation" or "state".
    """

    budget: float
    cap: np.ndarray
    paid_by: str

    @functools.cached_property
    def units(self) -> Units:
        return Units(self.baseline.economy)

    @functools.cached_property
    def pupils(self) -> np.ndarray:
        """(N,) the number of pupils at the baseline."""
        return self.units.pupils * self.baseline.pupils.sum(0)

    @functools.cached_property
    def upper_bound(self) -> np.ndarray:
        """(N,) `cap`, limited to a finite value that cannot bind: four times the budget."""
        return np.minimum(self.cap, 4 * self.budget / self.pupils)

    @functools.cached_property
    def equal_grants(self) -> GrantIterate:
        """The iterate that spends the budget on the same grant for every allowed pupil, subject to the caps."""
        return self.match_budget(np.zeros(len(self.cap)))

    def build_economy(self, grants: np.ndarray) -> Economy:
        """Apply `grants`, (N,), to the baseline's economy."""
        return grant(self.baseline.economy, self.baseline, grants, paid_by=self.paid_by)

    def evaluate_grants(self, grants: np.ndarray, warm_start: Equilibrium) -> GrantIterate:
        """Solve the steady state of `grants`, and compare its outlay with the budget."""
        reform = self.solve_iterate(self.build_economy(grants), warm_start)
        outlay = self.units.flow * compute_outlay_by_place(self.baseline, reform).sum()
        return GrantIterate(grants, reform, float(outlay / self.budget - 1))

    def match_budget(self, offsets: np.ndarray, warm_start: GrantIterate | None = None) -> GrantIterate:
        """Find the constant for which the grants clip(`offsets` + constant, 0, cap) have the budget as their outlay.

        The secant method runs on the static cost, that at the baseline's pupils, to which the outlay is almost
        proportional.
        """
        max_cost = self.upper_bound @ self.pupils
        cost = self.budget
        if warm_start is not None:
            cost = warm_start.grants @ self.pupils / (1 + warm_start.budget_excess)
        equilibrium = self.baseline if warm_start is None else warm_start.equilibrium
        previous_cost, previous_excess = 0.0, -1.0
        for _ in range(_MAX_SECANT_ITERATIONS):
            cost = min(cost, max_cost)
            iterate = self.evaluate_grants(self.match_static_cost(offsets, cost), equilibrium)
            _, equilibrium, excess = iterate
            if abs(excess) <= 100 * self.search_tol:
                return iterate
            if cost == max_cost and excess < 0:
                currency = self.baseline.economy.places.provenance.currency
                raise InputError(
                    f"budget must not exceed the outlay with every allowed place at its cap, "
                    f"{format_money(self.budget * (1 + excess), currency)}; got {format_money(self.budget, currency)}. "
                    "Increase cap, or allow more places in where."
                )
            if excess == previous_excess:
                break
            step = excess * (cost - previous_cost) / (excess - previous_excess)
            previous_cost, previous_excess, cost = cost, excess, max(cost - step, cost / 10)
        raise ConvergenceError(
            f"The secant method did not match the grants' outlay to budget={self.budget:g}; the last relative "
            f"difference was {excess:.2g}."
        )

    def match_static_cost(self, offsets: np.ndarray, cost: float) -> np.ndarray:
        """Return the grants clip(`offsets` + constant, 0, cap) that cost `cost` at the baseline's pupils."""
        return _project_onto_budget(offsets, np.ones(len(offsets)), self.pupils, cost, self.upper_bound)[0]

    def compute_lagrangian_gradient(
        self, iterate: GrantIterate, coefficients: np.ndarray, multiplier: float = 0.0
    ) -> np.ndarray:
        """Compute the gradient, (N,), of objective − `multiplier` × budget excess with respect to the grants."""
        penalty = build_coefficients(outlay=multiplier * float(self.units.flow) / self.budget)
        gradient = self.compute_gradient(iterate.equilibrium, coefficients - penalty)
        return gradient.by_grant[PAYERS.index(self.paid_by)] / self.units.funding

    def generate_starts(self, coefficients: np.ndarray, rng: np.random.Generator) -> NamedStarts:
        """Yield equal grants, grants that increase with marginal value, a funding floor, then normal draws."""
        is_allowed, equal_grant = self.cap > 0, self.equal_grants.grants.max()
        marginal_values = self.compute_lagrangian_gradient(self.equal_grants, coefficients) / self.pupils
        mean, deviation = marginal_values[is_allowed].mean(), marginal_values[is_allowed].std() or 1
        offsets_by_name = {
            "equal grants": np.zeros(len(is_allowed)),
            "where a dollar does most": 4 * equal_grant * (marginal_values - mean) / deviation,
            "a floor": -self.units.funding * self.baseline.funding,
        }
        for name, offsets in offsets_by_name.items():
            yield name, self.match_static_cost(offsets, self.budget)
        for number in itertools.count(1):
            offsets = rng.normal(0, 2 * equal_grant, len(is_allowed))
            yield f"random {number}", self.match_static_cost(offsets, self.budget)

    def find_local_optimum(self, coefficients: np.ndarray, start: np.ndarray) -> LocalOptimum:
        """Run a projected gradient ascent from `start`, and then match the budget exactly."""
        ascent = _ProjectedGradientAscent(self, coefficients, self.evaluate_grants(start, self.baseline))
        while ascent.evaluation_count < self.max_evaluations and not ascent.has_terminated():
            ascent.take_step()

        # Offsets beyond the bounds keep a grant at its bound while the budget is matched, unless all are at one.
        grants, margin = ascent.iterate.grants, self.upper_bound.max()
        offsets = np.where(
            grants == 0, -margin, np.where(grants == self.upper_bound, grants + margin, grants)
        )
        final = self.match_budget(offsets, ascent.iterate)
        residual = _ProjectedGradientAscent(
            self, coefficients, final, ascent.gradient_scale
        ).compute_residual()
        reform = self.solve_from_baseline(self.build_economy(final.grants), final.equilibrium)
        return LocalOptimum(final.grants, reform, residual, ascent.evaluation_count)


class _ProjectedGradientAscent:
    """The spectral projected gradient method, projecting each step onto the linearised budget constraint.

    Steps are preconditioned by funding over pupils, the inverse curvature of an objective in log funding.

    Args:
        problem: The problem to solve.
        coefficients: The objective, as a linear combination of measures.
        iterate: The starting point.
        gradient_scale: The typical gradient per pupil. By default it is the root mean square at `iterate`.
    """

    def __init__(
        self,
        problem: GrantProblem,
        coefficients: np.ndarray,
        iterate: GrantIterate,
        gradient_scale: float = 0.0,
    ) -> None:
        self._problem, self._coefficients = problem, coefficients
        self.iterate = iterate
        self.evaluation_count = 1
        self._step_length = 1.0
        self._objective_gradient = problem.compute_lagrangian_gradient(iterate, coefficients)
        self._cost_gradient = self._compute_cost_gradient()
        allowed_pupils = problem.pupils * (problem.cap > 0)
        self.gradient_scale = gradient_scale or np.sqrt(
            np.average((self._objective_gradient / problem.pupils) ** 2, weights=allowed_pupils)
        )
        if self.gradient_scale * float(problem.units.flow) < 1e-9:  # The gradient is only rounding error.
            self.gradient_scale = 1 / float(problem.units.flow)
        # The objective and the budget excess of each accepted iterate.
        self._history = [
            (problem.evaluate_objective(iterate.equilibrium, coefficients), iterate.budget_excess)
        ]

    def compute_residual(self) -> float:
        """Compute the largest relative change in any neighborhood's funding under a projected step of length 1."""
        grants, _ = self._propose_step(1.0, 0.0)
        return float(np.abs((grants - self.iterate.grants) / self._compute_funding()).max())

    def has_terminated(self) -> bool:
        """Return whether the iterate is stationary and feasible, or the step length has become negligible."""
        is_feasible = abs(self.iterate.budget_excess) < _MAX_BUDGET_EXCESS
        return (
            self.compute_residual() <= TARGET_RESIDUAL and is_feasible
        ) or self._step_length < _MIN_STEP_LENGTH

    def take_step(self) -> None:
        """Evaluate one step. Accept it if the Lagrangian passes the nonmonotone test, and otherwise shorten it."""
        problem, current = self._problem, self.iterate
        grants, multiplier = self._propose_step(self._step_length, current.budget_excess)
        self.evaluation_count += 1
        try:
            candidate = problem.evaluate_grants(grants, current.equilibrium)
        except (ConvergenceError, InputError):  # The step has left the region that has a steady state.
            self._step_length /= 4
            return
        value = problem.evaluate_objective(candidate.equilibrium, self._coefficients)
        worst_recent_lagrangian = min(
            past_value - multiplier * past_excess
            for past_value, past_excess in self._history[-_NONMONOTONE_WINDOW:]
        )
        if value - multiplier * candidate.budget_excess < worst_recent_lagrangian - _OBJECTIVE_NOISE:
            self._step_length /= 4
            return

        lagrangian_gradient = problem.compute_lagrangian_gradient(candidate, self._coefficients, multiplier)
        step = grants - current.grants
        gradient_change = lagrangian_gradient - (self._objective_gradient - multiplier * self._cost_gradient)
        # Use the Barzilai-Borwein length where the Lagrangian is concave along the step, and a longer one elsewhere.
        curvature = -step @ gradient_change
        step_length = (
            step @ (step / self._compute_preconditioner()) / curvature
            if curvature > 0
            else 4 * self._step_length
        )
        self._step_length = min(step_length, _MAX_STEP_LENGTH)
        self.iterate = candidate
        if len(self._history) % _COST_GRADIENT_INTERVAL == 1:
            self._cost_gradient = self._compute_cost_gradient()
        self._history.append((value, candidate.budget_excess))
        self._objective_gradient = lagrangian_gradient + multiplier * self._cost_gradient

    def _propose_step(self, step_length: float, budget_excess: float) -> tuple[np.ndarray, float]:
        """Return the grants after a step that removes `budget_excess` to first order, and the budget's multiplier."""
        grants, scale = self.iterate.grants, step_length * self._compute_preconditioner()
        projected_grants, distance = _project_onto_budget(
            start=grants + scale * self._objective_gradient,
            direction=scale * self._cost_gradient,
            unit_costs=self._cost_gradient,
            total_cost=self._cost_gradient @ grants - budget_excess,
            upper_bound=self._problem.upper_bound,
        )
        return projected_grants, -distance

    def _compute_funding(self) -> np.ndarray:
        """Compute the funding per pupil, (N,), at the iterate, in the dataset's money."""
        return self._problem.units.funding * self.iterate.equilibrium.funding

    def _compute_preconditioner(self) -> np.ndarray:
        """Compute the diagonal, (N,), that converts a gradient to a step of length 1."""
        pupils = self._problem.units.pupils * self.iterate.equilibrium.pupils.sum(0)
        return self._compute_funding() / pupils / self.gradient_scale

    def _compute_cost_gradient(self) -> np.ndarray:
        """Compute the gradient, (N,), of the budget excess with respect to the grants."""
        return -self._problem.compute_lagrangian_gradient(self.iterate, build_coefficients(), 1.0)


def _project_onto_budget(
    start: np.ndarray,
    direction: np.ndarray,
    unit_costs: np.ndarray,
    total_cost: float,
    upper_bound: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Solve `unit_costs` · x = `total_cost` for x = clip(`start` + distance × `direction`, 0, `upper_bound`).

    Returns:
        x, (N,), and the distance. If `total_cost` is unattainable, x has the nearest attainable cost.
    """

    def compute_point(distance: float) -> np.ndarray:
        return np.clip(start + distance * direction, 0, upper_bound)

    def compute_excess(distance: float) -> float:
        return unit_costs @ compute_point(distance) - total_cost

    is_free = (upper_bound > 0) & (direction != 0)
    breakpoints = np.stack([-start, upper_bound - start])[:, is_free] / direction[is_free]
    min_distance, max_distance = breakpoints.min(), breakpoints.max()
    if compute_excess(max_distance) <= 0:
        distance = max_distance
    elif compute_excess(min_distance) >= 0:
        distance = min_distance
    else:
        distance = brentq(compute_excess, min_distance, max_distance, xtol=1e-300, disp=False, maxiter=500)
    return compute_point(distance), float(distance)
