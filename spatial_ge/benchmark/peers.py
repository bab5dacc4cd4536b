"""The peer solvers with which the package's solver is compared.

Every peer goes from the same start to the same residual. The JAX peers iterate the package's own equilibrium map,
so only the method differs.
"""

import contextlib
import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, SupportsInt

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.benchmark.numpy_peer import ANDERSON_DAMPING, ANDERSON_MEMORY, NumpyModel
from spatial_ge.benchmark.timing import time_fastest_call
from spatial_ge.errors import ConvergenceError, import_extra
from spatial_ge.model.core.equilibrium_map import MapInputs, evaluate_map
from spatial_ge.model.core.pytrees import State, Unknowns
from spatial_ge.model.economy import Economy
from spatial_ge.model.feedback import create_map_inputs
from spatial_ge.solvers.iteration import find_fixed_point
from spatial_ge.solvers.methods import JaxoptAnderson
from spatial_ge.solvers.problem import SolverConfig

TOLERANCE = 1e-10
_MAX_SWEEPS = 5000

# A solve returns its state, which may be the NumPy peer's own type, and its number of steps.
type PeerSolve = Callable[[], tuple[Any, SupportsInt]]
# A description of the settings, and the solve with those settings.
type Candidate = tuple[str, PeerSolve]
# A traceable solve from a start, which returns its solution and its number of steps.
type JaxSolve = Callable[[MapInputs, Unknowns], tuple[Unknowns, jax.Array]]


class Peer(NamedTuple):
    """A peer with its selected settings.

    If the peer is not installed or did not converge, `solve` and `steps` are None and `settings` gives the reason.
    """

    settings: str
    solve: PeerSolve | None = None
    steps: int | None = None


def select_peer(name: str, economy: Economy, tune: bool) -> Peer:
    """Return the peer `name` if it reaches the tolerance on `economy`. With `tune`, select its fastest settings."""
    library_name = name.partition("_")[0]
    if importlib.util.find_spec(library_name) is None:
        return Peer("not installed: it is in the extra 'peers'")
    timed_peers = []
    for settings, solve in PEERS[name](economy, tune):
        with contextlib.suppress(ConvergenceError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            state, steps = solve()
            # The factor 2 favors the peer: optimistix returns the iterate after the one that it checked.
            if _compute_residual(state, create_map_inputs(economy)) <= 2 * TOLERANCE:
                seconds = time_fastest_call(solve, 0) if tune else 0
                timed_peers.append((seconds, Peer(settings, solve, int(steps))))
    return min(timed_peers, key=lambda entry: entry[0])[1] if timed_peers else Peer("did not converge")


@jax.jit
def _compute_residual(state: State, inputs: MapInputs) -> jax.Array:
    """Compute the maximum absolute change of `state` under the package's equilibrium map."""
    unknowns = inputs.economy.get_unknowns(state)
    return _compute_max_norm(jax.tree.map(jnp.subtract, evaluate_map(unknowns, inputs), unknowns))


def _compute_max_norm(tree: object) -> jax.Array:
    return jnp.array([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()


def _generate_numpy_candidates(economy: Economy, tune: bool) -> Iterator[Candidate]:
    """Yield damped iteration in NumPy, which has no settings to tune."""
    yield "damping 0.5", functools.partial(NumpyModel(jax.device_get(economy)).solve, TOLERANCE)


def _generate_numpy_anderson_candidates(economy: Economy, tune: bool) -> Iterator[Candidate]:
    """Yield Anderson acceleration in NumPy, over a grid of damping and memory if `tune` is true."""
    model = NumpyModel(jax.device_get(economy))
    grid = (
        itertools.product((0.3, 0.5, 0.7, 1.0), (5, 10, 20, 40))
        if tune
        else [(ANDERSON_DAMPING, ANDERSON_MEMORY)]
    )
    for damping, memory in grid:
        yield (
            f"damping {damping}, memory {memory}",
            functools.partial(model.solve, TOLERANCE, damping, memory),
        )


def _generate_jaxopt_solvers(tune: bool) -> Iterator[tuple[str, JaxSolve]]:
    """Yield jaxopt's Anderson acceleration, over a grid of damping, memory and ridge if `tune` is true."""

    def solve_with_method(
        method: JaxoptAnderson, inputs: MapInputs, start: Unknowns
    ) -> tuple[Unknowns, jax.Array]:
        config = SolverConfig(evaluate_map, method, None, _MAX_SWEEPS, throw=False)
        solution = find_fixed_point(config, start, inputs.detect_symmetry(), TOLERANCE)
        return solution.value, solution.sweeps

    grid = itertools.product((0.5, 1.0), (5, 10, 20, 40), (1e-24, 1e-18)) if tune else [(0.5, 20, 1e-24)]
    for damping, memory, ridge in grid:
        solve = functools.partial(solve_with_method, JaxoptAnderson(damping, memory, ridge))
        yield f"Anderson, damping {damping}, memory {memory}, ridge {ridge:g}", solve


def _generate_optimistix_solvers(tune: bool) -> Iterator[tuple[str, JaxSolve]]:
    """Yield optimistix's damped iteration and, if `tune` is true, its Newton-GMRES solvers."""
    optimistix, lineax = import_extra("optimistix", "peers"), import_extra("lineax", "peers")

    def solve_with_solver(solver: object, inputs: MapInputs, start: Unknowns) -> tuple[Unknowns, jax.Array]:
        solution = optimistix.fixed_point(
            evaluate_map, solver, start, inputs.detect_symmetry(), max_steps=_MAX_SWEEPS, throw=False
        )
        return solution.value, solution.stats["num_steps"]

    # FixedPointIteration tests the damped step, which is half the residual.
    iteration = optimistix.FixedPointIteration(0.0, TOLERANCE / 2, _compute_max_norm, damp=0.5)
    solvers = {"iteration, damping 0.5": iteration}
    for restart in (20, 40) if tune else ():
        gmres = lineax.GMRES(1e-3, 1e-13, restart=restart)
        solvers[f"Newton, GMRES({restart})"] = optimistix.Newton(
            0.0, TOLERANCE, _compute_max_norm, linear_solver=gmres, cauchy_termination=True
        )
    for settings, solver in solvers.items():
        yield settings, functools.partial(solve_with_solver, solver)


def _generate_jax_candidates(name: str, economy: Economy, tune: bool) -> Iterator[Candidate]:
    """Yield the settings of the JAX peer `name`, each compiled to solve `economy` from the data."""
    for settings, solve in JAX_PEERS[name](tune):
        yield settings, functools.partial(jax.jit(solve), create_map_inputs(economy), economy.get_unknowns())


JAX_PEERS = {"jaxopt": _generate_jaxopt_solvers, "optimistix": _generate_optimistix_solvers}
# Each name starts with the library that the peer needs.
PEERS: dict[str, Callable[[Economy, bool], Iterator[Candidate]]] = {
    "numpy": _generate_numpy_candidates,
    "numpy_anderson": _generate_numpy_anderson_candidates,
    **{name: functools.partial(_generate_jax_candidates, name) for name in JAX_PEERS},
}
