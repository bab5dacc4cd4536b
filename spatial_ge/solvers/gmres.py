"""Restarted GMRES that counts its matrix products and measures its true residual. JAX's own reports neither.

Restarts can stall on a system that has a solution. Damped Richardson iteration cannot, if the map is stable, so a
cycle without progress is followed by a run of Richardson steps, whose length doubles each time.
"""

from typing import NamedTuple

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.solvers.control_flow import select, set_item, while_loop
from spatial_ge.solvers.vector import LinearOperator, Vector, VectorStack, solve_without_pivoting


class GmresState(NamedTuple):
    """The state of GMRES after a cycle."""

    value: Vector
    error: Array  # ‖b − A value‖ / ‖b‖; NaN if A is not finite
    residual: Vector
    operator_norm: Array  # a lower bound on ‖A‖, whose inverse is the Richardson step length
    product_count: Array = np.int32(0)
    is_singular: Array = np.False_  # whether A maps the remaining residual to zero
    is_stalled: Array = np.False_
    fallback_steps_left: Array = np.int32(0)
    fallback_length: Array = np.int32(32)


class _ArnoldiState(NamedTuple):
    basis: VectorStack  # dimension + 1 orthonormal rows
    triangular_factor: Array  # (dimension, dimension) the Hessenberg matrix after the Givens rotations
    rotations: Array  # (dimension + 1, dimension + 1) the product of those rotations
    step_count: Array


def solve_gmres(
    matrix: LinearOperator,
    b: Vector,
    inverse: LinearOperator,
    tol: Array,
    dimension: int,
    max_products: Array,
    scales: Vector | None = None,
    acceptable_error: float = np.inf,
) -> GmresState:
    """Solve matrix(x) = b with the right preconditioner `inverse` and a Krylov space of size `dimension`.

    Errors are measured after dividing by `scales`. If restarts stall above `tol`, the solve stops at
    `acceptable_error`.
    """
    xp, dimension, eps = b.xp, max(1, min(dimension, b.size)), float(np.finfo(b.dtype).eps)
    magnitude = (b / scales).compute_max_norm()
    magnitude = select(magnitude > 0, magnitude, 1)
    b = b / scales / magnitude
    b_norm = xp.maximum(b.compute_norm(), 1)

    def apply_preconditioned_matrix(vector: Vector) -> Vector:
        return matrix(inverse(vector * scales)) / scales

    def is_unfinished(state: GmresState) -> Array:
        is_inaccurate = (state.error > select(state.is_stalled, acceptable_error, tol)) & (
            state.error < np.inf
        )
        return is_inaccurate & (state.product_count + 2 <= max_products) & ~state.is_singular

    def run_cycle(state: GmresState) -> GmresState:
        is_fallback = state.fallback_steps_left > 0
        product_budget = select(is_fallback, 0, max_products - state.product_count - 1)
        update, step_count, operator_norm = _minimize_in_krylov_space(
            apply_preconditioned_matrix, state.residual, tol * b_norm, dimension, product_budget
        )
        update = select(update.compute_max_norm() < np.inf, update, b.zeros_like())
        update = select(is_fallback, state.residual / state.operator_norm, update)
        value = state.value + inverse(update * scales)
        residual = b - matrix(value) / scales
        error = residual.compute_norm() / b_norm
        error = select(is_fallback & ~(error < np.inf), np.inf, error)
        is_stalled = ~is_fallback & (error > 0.999 * state.error)
        # A null space shows as a step that leaves the residual unchanged, or as a solution of the order of 1/eps.
        has_blown_up = (value / scales).compute_norm() > eps**-0.75 * b_norm
        is_unchanged = (residual - state.residual).compute_norm() < eps**0.6 * state.residual.compute_norm()
        return GmresState(
            value,
            error,
            residual,
            operator_norm=xp.fmax(state.operator_norm, operator_norm),
            product_count=state.product_count + step_count + 1,
            is_singular=has_blown_up | (is_fallback & is_unchanged & (error > acceptable_error)),
            is_stalled=is_stalled,
            fallback_steps_left=select(is_stalled, state.fallback_length, state.fallback_steps_left - 1),
            fallback_length=select(is_stalled & (state.fallback_length < max_products), 2, 1)
            * state.fallback_length,
        )

    initial_state = GmresState(b.zeros_like(), b.compute_norm() / b_norm, b, b.dtype.type(1))
    state = while_loop(is_unfinished, run_cycle, initial_state)
    return state._replace(value=state.value * magnitude)


def _minimize_in_krylov_space(
    matrix: LinearOperator, b: Vector, tol: Array, dimension: int, max_products: Array
) -> tuple[Vector, Array, Array]:
    """Return the Krylov vector with the smallest residual, the number of products, and a lower bound on ‖matrix‖."""
    xp, b_norm = b.xp, b.compute_norm()

    def is_unfinished(state: _ArnoldiState) -> Array:
        error = b_norm * abs(state.rotations[state.step_count, 0])
        return (state.step_count < xp.minimum(dimension, max_products)) & (error > tol / 2)

    def extend_basis(state: _ArnoldiState) -> _ArnoldiState:
        basis, factor, rotations, k = state
        # One Gram-Schmidt pass is enough, since each cycle restarts from the true residual.
        vector = matrix(basis.get_row(k))
        column = basis.dot(vector)
        vector = vector - basis.combine_rows(column)
        length = vector.compute_norm()
        basis = basis.set_row(k + 1, vector / select(length > 0, length, 1))

        column = (rotations * column).sum(1)
        diagonal = xp.hypot(column[k], length)
        cos, sin = column[k] / diagonal, length / diagonal
        upper_row = cos * rotations[k] + sin * rotations[k + 1]
        lower_row = cos * rotations[k + 1] - sin * rotations[k]
        factor = set_item(factor, (slice(None), k), set_item(column, k, diagonal)[:dimension])
        return _ArnoldiState(
            basis, factor, set_item(set_item(rotations, k, upper_row), k + 1, lower_row), k + 1
        )

    initial_state = _ArnoldiState(
        VectorStack.zeros(dimension + 1, b).set_row(0, b / b_norm),
        xp.eye(dimension, dtype=b.dtype),
        xp.eye(dimension + 1, dtype=b.dtype),
        np.int32(0),
    )
    basis, factor, rotations, step_count = while_loop(is_unfinished, extend_basis, initial_state)
    right_hand_side = xp.where(xp.arange(dimension) < step_count, b_norm * rotations[:dimension, 0], 0)
    weights = xp.concatenate(
        [solve_without_pivoting(factor, right_hand_side, step_count), xp.zeros(1, b.dtype)]
    )
    return basis.combine_rows(weights), step_count, xp.sqrt((factor * factor).sum(0).max())
