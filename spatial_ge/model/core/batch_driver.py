"""The compiled driver of one member of a batch of steady states."""

from typing import NamedTuple

from spatial_ge.array_types import Array
from spatial_ge.model.core.driver import MAX_LOG_STEP
from spatial_ge.model.core.equilibrium_map import MapInputs, evaluate_generation, evaluate_map
from spatial_ge.model.core.generation import Generation, is_feasible
from spatial_ge.model.core.preconditioner import Blocks
from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.lockstep import run_in_lockstep
from spatial_ge.solvers.vector import Vector


class MemberSolution(NamedTuple):
    """A member's generation at its last point, which is not masked, and the solver's status there."""

    generation: Generation
    residual: Array
    sweeps: Array
    converged: Array  # false for an infeasible solution too


@jit
def solve_member(
    inputs: MapInputs, start: Unknowns, blocks: Blocks, tol: Array, max_sweeps: Array
) -> MemberSolution:
    """Solve for a steady state with the fixed preconditioner `blocks`, under `jax.vmap(..., axis_name=BATCH_AXIS)`."""
    markets = inputs.economy.geography.markets

    def compute_residual(x: Vector) -> Vector:
        return Vector(tuple(evaluate_map(Unknowns(*x.parts), inputs))) - x

    def apply_inverse(residual: Vector) -> Vector:
        return Vector(tuple(blocks.apply(markets, Unknowns(*residual.parts))))

    result = run_in_lockstep(
        compute_residual, apply_inverse, Vector(tuple(start)), tol, max_sweeps, MAX_LOG_STEP
    )
    generation = evaluate_generation(Unknowns(*result.x.parts), inputs)
    converged = (result.residual_norm <= tol) & is_feasible(generation)
    return MemberSolution(generation, result.residual_norm, result.sweeps, converged)
