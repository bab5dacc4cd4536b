"""Products with a moving kernel K, the only work of a sweep that is quadratic in the number of markets.

A kernel is origin by destination, with shape (M, M), (1, M, M) or (T, M, M) for T types.
"""

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from spatial_ge.array_types import Array
from spatial_ge.solvers.matmul import choose_matmul_precision, multiply_matrices


def sum_over_origins(rows: Array, kernel: Array) -> Array:
    """Compute Σ_o rows[t, o] K[t, o, d], (T, M)."""
    kernel = kernel.reshape(-1, *kernel.shape[-2:])
    if len(kernel) == 1:
        return multiply_matrices(rows, kernel[0])  # One pass over the kernel serves all types.
    # With a separate product for each type, XLA would copy each kernel out of the stack at every sweep.
    return jnp.einsum("to,tod->td", rows, kernel, precision=choose_matmul_precision(rows, kernel))


def sum_over_destinations(rows: Array, kernel: Array, is_symmetric: Array | None = None) -> Array:
    """Compute Σ_d K[t, o, d] rows[t, d], (T, M). If `is_symmetric`, this uses the faster `sum_over_origins`."""
    if rows.size == rows.shape[-1] and kernel.size == rows.size**2:
        # For one row, the general product would make XLA copy the transpose.
        product = multiply_matrices(kernel.reshape(kernel.shape[-2:]), rows.ravel())
        return product.reshape(rows.shape)
    if is_symmetric is not None:
        return _multiply_by_symmetry(rows, kernel, is_symmetric)
    kernel = kernel.reshape(-1, *kernel.shape[-2:])
    if len(kernel) == 1:
        return jnp.einsum("td,od->to", rows, kernel[0], precision=choose_matmul_precision(rows, kernel))
    return jnp.einsum("td,tod->to", rows, kernel, precision=choose_matmul_precision(rows, kernel))


@jax.custom_jvp
def _multiply_by_symmetry(rows: Array, kernel: Array, is_symmetric: Array) -> Array:
    return jax.lax.cond(is_symmetric, sum_over_origins, sum_over_destinations, rows, kernel)


def _compute_product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The tangent of a symmetric kernel need not be symmetric, so derivatives use the general product."""
    (rows, kernel, _), (rows_tangent, kernel_tangent, _) = primals, tangents
    terms = [(rows_tangent, kernel), (rows, kernel_tangent)]
    nonzero_terms = [term for term in terms if not any(isinstance(factor, SymbolicZero) for factor in term)]
    return _multiply_by_symmetry(*primals), sum(sum_over_destinations(*term) for term in nonzero_terms)


_multiply_by_symmetry.defjvp(_compute_product_jvp, symbolic_zeros=True)


def replace_derivative(value: Array, surrogate: Array) -> Array:
    """Return `value`, with the derivative of `surrogate`."""
    return stop_gradient(value) + (surrogate - stop_gradient(surrogate))


def restrict_derivative_to_diagonal(product: Array, rows: Array, kernel: Array) -> Array:
    """Return either product of `rows` and `kernel`, differentiated as if the kernel were diagonal."""
    return replace_derivative(product, rows * jnp.diagonal(kernel, axis1=-2, axis2=-1))
