"""Derivatives of a fixed point by the implicit function theorem.

If x = f(x, p), then (I − ∂f/∂x) dx = ∂f/∂p dp. This holds at any order and in either mode, and does not involve the
iteration that found x.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import ConvergenceError
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.gmres import solve_gmres
from spatial_ge.solvers.problem import FixedPoint, Problem, SolverConfig
from spatial_ge.solvers.runtime_checks import check_tangent_is_finite
from spatial_ge.solvers.tolerance import Tolerance
from spatial_ge.solvers.tracing import (
    is_traced,
    precompute_linear_map,
    restrict_to_leaves,
    select_nonzero_tangents,
    stop_gradient,
)
from spatial_ge.solvers.vector import LinearOperator, Vector

_KRYLOV_DIMENSION = 24
_MAX_FULL_KRYLOV_DIMENSION = 128  # Up to this many unknowns, the Krylov space spans all of them.
_PRODUCTS_PER_SWEEP = 10  # The linear solve may take this many products for each of max_sweeps.
# With `throw`, a failed derivative is filled with the value that encodes its cause.
_SINGULAR, _NOT_FINITE, _PRODUCT_LIMIT_REACHED = np.nan, -np.inf, np.inf


def attach_implicit_derivatives(
    config: SolverConfig, result: FixedPoint, args: PyTree, tolerance: Tolerance
) -> FixedPoint:
    """Make `result.value` differentiable in `args`."""
    if not is_traced(args):
        return result
    value = link_solution_to_args(config, result.value, result.converged, args, stop_gradient(tolerance))
    return dataclasses.replace(result, value=value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def link_solution_to_args(
    config: SolverConfig, x: PyTree, converged: Array, args: PyTree, tolerance: Tolerance
) -> PyTree:
    """Return `x`, with the derivatives in `args` that follow from x = config.step(x, args)."""
    return x


def _compute_solution_jvp(config: SolverConfig, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """The checks lie between the compiled parts, so that outside `jit` their exceptions keep their type."""
    _, converged, args, tolerance = primals
    x = link_solution_to_args(config, *primals)
    right_hand_side = _compute_args_jvp(config, x, args, select_nonzero_tangents(tangents[2]))
    if config.throw:
        right_hand_side = check_tangent_is_finite(
            _raise_derivative_error, right_hand_side, in_reverse_mode=True
        )
    tangent = _solve_linearized_system(config, x, converged, args, tolerance, right_hand_side)
    if config.throw:
        tangent = check_tangent_is_finite(_raise_derivative_error, tangent, in_reverse_mode=False)
    return x, _unravel_like(config, x, tangent)


link_solution_to_args.defjvp(_compute_solution_jvp, symbolic_zeros=True)


@functools.partial(jit, static_argnums=0)
def _compute_args_jvp(config: SolverConfig, x: PyTree, args: PyTree, tangents: dict[int, Array]) -> Array:
    """Compute ∂f/∂p dp as one flat array. JAX cannot transpose a solve if dp misses a leaf of its right-hand side."""
    layout = config.get_layout(x)

    def evaluate_step(args: PyTree) -> Array:
        return ravel_pytree(layout.to_vector(config.step(x, args)))[0]

    restricted_step, primals = restrict_to_leaves(evaluate_step, args, tangents)
    return jax.jvp(restricted_step, (primals,), (tangents,))[1]


@functools.partial(jit, static_argnums=0)
def _unravel_like(config: SolverConfig, like: PyTree, flat: Array) -> PyTree:
    layout = config.get_layout(like)
    return layout.to_tree(ravel_pytree(layout.to_vector(like))[1](flat))


@functools.partial(jit, static_argnums=0)
def _solve_linearized_system(
    config: SolverConfig,
    x: PyTree,
    converged: Array,
    args: PyTree,
    tolerance: Tolerance,
    right_hand_side: Array,
) -> Array:
    """Compute (I − ∂f/∂x)⁻¹ `right_hand_side` by preconditioned GMRES."""
    layout = config.get_layout(x)
    point = layout.to_vector(x)
    unravel = ravel_pytree(point)[1]
    problem = Problem(config, layout, args, tolerance)
    _, matrix = jax.linearize(lambda x: problem.compute_residual(x) * -1, point)

    point = stop_gradient(point)
    inverse, _ = dataclasses.replace(problem, args=stop_gradient(args)).build_preconditioner(point)
    inverse = precompute_linear_map(inverse, point)
    scales = tolerance.compute_scales(point, point.zeros_like())
    dimension = point.size if point.size <= _MAX_FULL_KRYLOV_DIMENSION else _KRYLOV_DIMENSION
    max_products = min(_PRODUCTS_PER_SWEEP * max(config.max_sweeps, 150), 2**30)
    target_error, acceptable_error = max(1e-10, 10 * layout.eps), max(1e-8, 1e3 * layout.eps)

    def solve_system(
        matrix: LinearOperator, inverse: LinearOperator, scales: Vector | None, flat: Array
    ) -> Array:
        """The result is not finite if the solve fails or x is not a solution. A zero right-hand side gives zero even
        then, so that a failed member of a batch does not affect the derivatives of the others."""
        b = unravel(flat)
        result = solve_gmres(
            matrix, b, inverse, target_error, dimension, max_products, scales, acceptable_error
        )
        error_code = jnp.where(jnp.isnan(result.error), _NOT_FINITE, _PRODUCT_LIMIT_REACHED)
        error_code = jnp.where(result.is_singular, _SINGULAR, error_code)
        is_solved = converged & (result.error <= acceptable_error) & ~result.is_singular
        solution = jnp.where(is_solved, ravel_pytree(result.value)[0], error_code if config.throw else np.nan)
        return jnp.where(b.compute_max_norm() == 0, 0, solution)

    dual_scales = None if scales is None else scales.map(jnp.reciprocal)
    return jax.lax.custom_linear_solve(
        lambda flat: ravel_pytree(matrix(unravel(flat)))[0],
        right_hand_side,
        lambda _, b: solve_system(matrix, inverse, scales, b),
        lambda _, b: solve_system(_transpose_operator(matrix), _transpose_operator(inverse), dual_scales, b),
    )


def _transpose_operator(operator: LinearOperator) -> LinearOperator:
    return lambda vector: jax.linear_transpose(operator, vector)(vector)[0]


def _raise_derivative_error(prefix: str, error_code: np.ndarray) -> None:
    if error_code == _PRODUCT_LIMIT_REACHED:
        cause = (
            "It reached its iteration limit: shocks decay very slowly, or the point is unstable "
            "(see sg.stability). Increase max_sweeps or pass a preconditioner."
        )
    elif error_code == _NOT_FINITE:
        cause = "The map, or the function of its solution, has no finite derivative at that point."
    else:
        cause = (
            "I − J is numerically singular: the solution is not locally unique, as with a free normalisation "
            "(see sg.stability). If the entries differ widely in scale, pass rtol."
        )
    raise ConvergenceError(f"{prefix}The linear solve for a derivative of the fixed point failed. {cause}")
