"""The public solver for the steady state, the model's general equilibrium."""

import jax.numpy as jnp

from spatial_ge.data.dataset import check_size
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.convergence import describe_failure
from spatial_ge.model.core.driver import (
    DEFAULT_METHOD,
    compute_differentiable_results,
    compute_results,
    run_driver,
)
from spatial_ge.model.core.equilibrium_map import evaluate_map
from spatial_ge.model.core.preconditioner import Blocks
from spatial_ge.model.core.pytrees import State, Unknowns
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.feasibility import check_feasible
from spatial_ge.model.feedback import Feedback, create_map_inputs
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.labels import is_labelled
from spatial_ge.solvers.methods import create_method
from spatial_ge.solvers.tolerance import check_stopping_rule
from spatial_ge.solvers.tracing import is_compiling, is_traced, stop_gradient


@compute_in_float64
def solve(
    economy: Economy,
    start: Equilibrium | State | Unknowns | None = None,
    *,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
    method: str = "anderson",
    feedback: Feedback | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Equilibrium:
    """Solve for the steady state of `economy`.

    A solve that does not converge raises `ConvergenceError`, and so does a derivative that fails outside `jax.jit`.
    An infeasible economy, such as one in which a school has no funding, raises `InputError`. Compiled code never
    calls the host, so under `jax.jit` or `jax.vmap`, or with `throw=False`, a failed solve instead has `.converged`
    false and NaN in every result.

    Args:
        economy: The result of `calibrate` or of a policy. The equilibrium is differentiable in each of its arrays.
        start: The initial point: another equilibrium, whose preconditioner is reused, or by default the data.
        tol: The largest change of a log population or a value in one sweep. These are logs, so it is relative.
        max_sweeps: The maximum number of evaluations of the map or of its linearisation.
        method: As for `fixed_point`.
        feedback: A function `feedback(economy, population)` that returns the economy in effect when the adults are
            `population`, (4, N). It is traced at every call, with the current values of whatever it closes over.
        throw: Whether a failure raises.
        progress: Whether to print the residual to standard error, about once a second.

    Returns:
        An `Equilibrium` with every price, quantity and choice, and the solver's `residual`, `sweeps` and `converged`.

    Example:
        >>> import spatial_ge as sg
        >>> equilibrium = sg.solve(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40)))
        >>> print(equilibrium.converged, f"{equilibrium.population.sum():.3f}")
        True 1.000
    """
    if not isinstance(economy, Economy):
        raise InputError(f"economy must be an Economy, as calibrate returns; got {type(economy).__name__}.")
    check_stopping_rule(tol, max_sweeps)
    check_size(len(economy.market), len(economy.productivity))
    initial_point, inputs = coerce_start(economy, start), create_map_inputs(economy, feedback)
    tol = tol if is_traced(tol) else float(tol)  # Another type would compile again.
    solver_method = DEFAULT_METHOD if method == "anderson" else create_method(method)
    blocks = _get_start_preconditioner(start) if solver_method is DEFAULT_METHOD else None

    result, generation, _ = run_driver(
        inputs, initial_point, blocks, tol, max_sweeps, solver_method, bool(progress)
    )
    if throw and not is_traced(result.converged) and not result.converged:
        inputs, initial_point, tol = stop_gradient((inputs, initial_point, tol))
        checked_point = result.value if result.residual <= tol else initial_point
        check_feasible(compute_results(checked_point, inputs), economy.places)
        next_value = jit(evaluate_map)(result.value, inputs)
        raise ConvergenceError(
            describe_failure("steady state", result, next_value, economy.places, tol, max_sweeps)
        )
    if is_traced(inputs):
        checks_derivatives = bool(throw) and not is_compiling()
        generation = compute_differentiable_results(
            inputs, result.value, tol, result.converged, max_sweeps, checks_derivatives
        )
    return Equilibrium(
        **vars(generation),
        economy=economy,
        residual=result.residual,
        sweeps=result.sweeps,
        converged=result.converged,
        feedback=inputs.feedback,
    )


def coerce_start(economy: Economy, start: Equilibrium | State | Unknowns | None) -> Unknowns:
    """Convert `start` to the solver's unknowns, or raise `InputError` if it does not match `economy`."""
    if isinstance(start, Equilibrium):
        if not economy.places.has_same_layout(start.economy.places):
            raise InputError("start is an equilibrium of other places, or of the same ones in another order.")
        has_same_states = len(start.state_tax) == len(economy.state_tax)
        return start.unknowns if has_same_states else economy.get_unknowns(start.state)
    is_unlabelled = isinstance(start, State | Unknowns) and not any(map(is_labelled, start))
    shapes = [*map(jnp.shape, economy.start)]
    if start is not None and not (is_unlabelled and [*map(jnp.shape, start[:2])] == shapes):
        raise InputError(
            f"start must be an equilibrium of the same places, or unlabelled arrays like economy.start, of shapes "
            f"{shapes}; got {type(start).__name__}."
        )
    return economy.get_unknowns(start)


def _get_start_preconditioner(start: Equilibrium | State | Unknowns | None) -> Blocks | None:
    """Return the preconditioner of the equilibrium that a solve starts from, unless it is being traced."""
    if not isinstance(start, Equilibrium) or is_traced(start) or is_compiling() or not start.converged:
        return None
    return start.preconditioner
