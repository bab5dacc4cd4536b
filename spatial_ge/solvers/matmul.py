"""Matrix products at the full precision of their dtype."""

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array


def choose_matmul_precision(*operands: Array) -> str:
    """Return the setting of JAX's `precision` at which a product of `operands` loses no digits.

    By default a recent GPU multiplies float32 with three digits, at which no iteration converges. float64 is always
    exact, and "highest" would make its matrix-vector products several times slower on a CPU.
    """
    is_float64 = all(jax.typeof(operand).dtype == np.float64 for operand in operands)
    return "default" if is_float64 else "highest"


def multiply_matrices(left: Array, right: Array) -> Array:
    """Compute `left @ right` with JAX, at full precision."""
    return jnp.matmul(left, right, precision=choose_matmul_precision(left, right))
