"""Evidence on whether the steady state is unique. No finite search can prove that it is."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from spatial_ge.errors import InputError, emit_warning
from spatial_ge.model.core.pytrees import State
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.feedback import Feedback, create_map_inputs
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.model.stability import compute_map_spectrum
from spatial_ge.model.steady_state import solve
from spatial_ge.progress import log_progress
from spatial_ge.solvers.eigenvalues import format_eigenvalues

_MIN_DISTINCT_DISTANCE = 1e-6  # Solutions closer than this, in log L and V̄, count as one.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uniqueness:
    """The steady states reached from several starts, and the stability of the first."""

    equilibria: list[Equilibrium]  # the distinct ones; the first is the one reached from the data
    starts: pd.DataFrame  # for each start: converged, sweeps, which equilibrium, its distance from the first
    eigenvalues: np.ndarray  # of the sweep's Jacobian at the first, largest in modulus first
    rightmost: complex  # the eigenvalue with the largest real part

    @property
    def unique(self) -> bool:
        """Whether every start converged, and to the same point."""
        return len(self.equilibria) == 1 and bool(self.starts["converged"].all())

    @property
    def stable(self) -> bool:
        """Whether damped iteration returns to the first equilibrium after a small perturbation."""
        return self.rightmost.real < 1

    def __repr__(self) -> str:
        count = len(self.equilibria)
        outcome = "one steady state" if count == 1 else f"{count} DIFFERENT steady states"
        return (
            f"{self.starts['converged'].sum()} of {len(self.starts)} starts converged, to {outcome}.\n"
            f"Leading eigenvalues of the sweep's Jacobian: {format_eigenvalues(self.eigenvalues)}\n"
            f"Largest real part: {self.rightmost.real:.4f} ({'stable' if self.stable else 'UNSTABLE'} under damping)"
        )


@compute_in_float64
def check_uniqueness(
    economy: Economy,
    starts: int = 8,
    *,
    spread: float = 1.0,
    eigenvalues: int = 6,
    seed: int = 0,
    feedback: Feedback | None = None,
) -> Uniqueness:
    """Solve from the data and from random starts, and find the leading eigenvalues of the sweep's Jacobian.

    It warns if the starts converge to different points, or if any fails.

    Args:
        economy: The result of `calibrate` or of a policy.
        starts: The number of starts, counting the data.
        spread: The standard deviation of the normal noise that a random start adds to log populations, once by
            market and once by neighborhood.
        eigenvalues: The number of leading eigenvalues to find.
        seed: The seed of the random starts.
        feedback: As for `solve`.

    Returns:
        `.unique`, `.stable`, `.eigenvalues`, each distinct steady state in `.equilibria`, and a table of `.starts`.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> sg.check_uniqueness(economy, starts=3).unique
        True
    """
    if starts < 2 or eigenvalues < 1 or not 0 < spread < np.inf:
        raise InputError(
            "check_uniqueness requires starts >= 2, eigenvalues >= 1 and a finite spread > 0; "
            f"got starts={starts}, eigenvalues={eigenvalues} and spread={spread}."
        )
    rng = np.random.default_rng(seed)
    solution = jax.device_get(solve(economy, feedback=feedback))
    equilibria, rows = [solution], []
    for index in range(starts):
        log_progress(f"Solving from start {index + 1} of {starts}")
        if index:
            start = _draw_random_start(economy, spread, rng)
            solution = jax.device_get(solve(economy, start, feedback=feedback, throw=False))
        distances = [_compute_distance(solution.state, known.state) for known in equilibria]
        match_index = next(
            (k for k, distance in enumerate(distances) if distance < _MIN_DISTINCT_DISTANCE), len(equilibria)
        )
        if solution.converged and match_index == len(equilibria):
            equilibria.append(solution)
        converged = bool(solution.converged)
        rows.append((converged, int(solution.sweeps), match_index if converged else None, distances[0]))
    table = pd.DataFrame(rows, columns=["converged", "sweeps", "equilibrium", "distance"])
    table = table.astype({"equilibrium": "Int64"}).rename_axis("start")
    log_progress("Finding the leading eigenvalues")
    spectrum = compute_map_spectrum(equilibria[0].unknowns, create_map_inputs(economy, feedback), eigenvalues)
    result = Uniqueness(equilibria, table, spectrum.eigenvalues, spectrum.rightmost)
    if not result.unique:
        emit_warning(repr(result).splitlines()[0])
    return result


def _draw_random_start(economy: Economy, spread: float, rng: np.random.Generator) -> State:
    data = jax.device_get(economy.start)
    by_market = rng.normal(0, spread, (4, len(economy.productivity)))[:, economy.market]
    perturbed = data.log_population + by_market + rng.normal(0, spread, by_market.shape)
    return State(perturbed - np.logaddexp.reduce(perturbed, axis=None), data.value)


def _compute_distance(first: State, second: State) -> float:
    return float(np.max([np.abs(a - b).max() for a, b in zip(first, second, strict=True)]))
