"""The adjustments that make a dataset a steady state, for `baseline="data"`. None depends on a parameter.

κ is a place's share of the nation's `students` over its share of the children. The limit on local funding is 80% of Σ α
w L, the place's housing spending at gross wages, which 17 of the US districts exceed. For each type, the markets'
attractions are those that bring the young to where the adults live, and are unique up to scale. The amenities follow
from these attractions, and Q from the college rates. `theta` and `parent_amenities` are not used.
"""

from typing import NamedTuple

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import ConvergenceError
from spatial_ge.model.core.population import compute_children, compute_type_shares
from spatial_ge.model.places import DataBaseline, Places

_LEGACY_PUPILS_PER_CHILD_RANGE = (0.5, 2.0)
_TOLERANCE = 1e-13  # for the relative excess of arrivals over adults in each market
_MAX_NEWTON_STEPS = 200
_MAX_LOG_STEP = 2.0
_MAX_STEP_HALVINGS = 40
_BISECTION_STEPS = 64  # enough to reach the precision of float64


class StationaryData(NamedTuple):
    """The quantities at which the observed adults reproduce themselves in the next generation."""

    phi: np.ndarray  # (2,) the national share of parents
    college_rate: np.ndarray  # (2, N) after the shift of the log-odds
    pupils_per_child: np.ndarray  # (N,) κ
    mean_utility: np.ndarray  # (4, N) u
    data_baseline: DataBaseline
    young: np.ndarray  # (4, M) young adults before migration; independent of the moving costs


def sum_by_market(places: Places, values: Array) -> np.ndarray:
    """Sum `values`, (K, N), over the neighborhoods of each market, giving (K, M)."""
    return np.stack([np.bincount(places.market, row, len(places.markets)) for row in values])


def compute_log_odds(probability: Array) -> Array:
    return np.log(probability) - np.log1p(-probability)


def _compute_logistic(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds))


def compute_stationary_data(
    places: Places, population: Array, college_rate: Array, moving_kernel: np.ndarray
) -> StationaryData:
    """Shift `college_rate`, (2, N), and solve for mean utilities, so that `population`, (4, N), is stationary."""
    totals = population.sum(1)
    phi = totals[1::2] / (totals[0::2] + totals[1::2])
    children = compute_children(population, phi)
    log_odds = compute_log_odds(college_rate)
    shift = _solve_log_odds_shift(log_odds, children, totals[2:].sum())
    shifted_rate = _compute_logistic(log_odds + shift)

    students = places.neighborhoods["students"].to_numpy(float)
    pupils_per_child, data_baseline = students / students.sum() / children.sum(0), DataBaseline(shift)
    if places.data_baseline and places.data_baseline.legacy_method:
        pupils_per_child = np.clip(pupils_per_child, *_LEGACY_PUPILS_PER_CHILD_RANGE)
        data_baseline = places.data_baseline

    by_education = np.stack([((1 - shifted_rate) * children).sum(0), (shifted_rate * children).sum(0)])
    young = compute_type_shares(phi) * sum_by_market(places, by_education).repeat(2, 0)
    adults = sum_by_market(places, population)
    attractions = [
        _solve_attractions(moving_kernel[index % len(moving_kernel)], young[index], adults[index])
        for index in range(len(young))
    ]
    mean_utility = np.log(np.stack(attractions) / adults)[:, places.market] + np.log(population)
    return StationaryData(phi, shifted_rate, pupils_per_child, mean_utility, data_baseline, young)


def _solve_log_odds_shift(log_odds: np.ndarray, children: np.ndarray, college_adults: float) -> float:
    """Bisect for the shift of `log_odds` at which the `children` who go to college number `college_adults`."""
    lower, upper = -100.0, 100.0
    for _ in range(_BISECTION_STEPS):
        midpoint = (lower + upper) / 2
        is_too_high = (_compute_logistic(log_odds + midpoint) * children).sum() > college_adults
        lower, upper = (lower, midpoint) if is_too_high else (midpoint, upper)
    return midpoint


def _solve_attractions(kernel: np.ndarray, young: np.ndarray, adults: np.ndarray) -> np.ndarray:
    """Solve for the attractions x, (M,), up to scale, at which `young` migrate to the distribution of `adults`.

    Newton's method minimizes Σ young log(K x) − Σ adults log x, which is convex in log x. Iterative proportional
    fitting would need thousands of iterations, because K is close to diagonal.
    """
    young = young * (adults.sum() / young.sum())
    squared_kernel = kernel**2

    def compute_excess_arrivals(x: np.ndarray) -> np.ndarray:
        """Compute the gradient of the objective in log x."""
        return x * ((young / (kernel @ x)) @ kernel) - adults

    def compute_newton_step(x: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Compute the step in log x by preconditioned conjugate gradients, without factoring a matrix."""
        from scipy.sparse.linalg import LinearOperator, cg

        weight, arrivals = young / (kernel @ x) ** 2, excess + adults
        # The Hessian is singular, since the scale of x is free. The ridge term shrinks with the residual.
        ridge = (1e-3 * min(np.abs(excess / adults).max(), 1.0) + 1e-9) * adults
        diagonal = np.maximum(arrivals - x**2 * (weight @ squared_kernel), 0) + ridge

        def apply_hessian(vector: np.ndarray) -> np.ndarray:
            return (arrivals + ridge) * vector - x * ((weight * (kernel @ (x * vector))) @ kernel)

        centered_excess = excess - adults * (excess.sum() / adults.sum())
        preconditioner = LinearOperator(kernel.shape, lambda vector: vector / diagonal, dtype=float)
        hessian = LinearOperator(kernel.shape, apply_hessian, dtype=float)
        return cg(hessian, -centered_excess, rtol=1e-4, maxiter=500, M=preconditioner)[0]

    x = adults / adults.sum()
    excess = compute_excess_arrivals(x)
    for _ in range(_MAX_NEWTON_STEPS):
        if np.abs(excess / adults).max() <= _TOLERANCE:
            return x
        step = compute_newton_step(x, excess)
        step *= min(1.0, _MAX_LOG_STEP / np.abs(step).max())
        # The objective is convex along the step, so the line search can test its slope and need not evaluate it.
        for _ in range(_MAX_STEP_HALVINGS):
            trial_excess = compute_excess_arrivals(x * np.exp(step))
            if trial_excess @ step <= 0.5 * abs(excess @ step):
                break
            step /= 2
        x, excess = x * np.exp(step), trial_excess
    residual = np.abs(excess / adults).max()
    if residual <= 100 * _TOLERANCE:  # This allows for rounding error in sums over many markets.
        return x
    raise ConvergenceError(
        "The data cannot be made a steady state: the attractions of the markets did not converge in "
        f"{_MAX_NEWTON_STEPS} Newton steps (residual {residual:.1e}). Check the flows for markets that nobody moves "
        'to or from, or set baseline = "paper".'
    )
