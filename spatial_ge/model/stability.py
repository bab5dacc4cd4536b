"""Local stability of a steady state, from the eigenvalues of the equilibrium map's Jacobian."""

import collections
import hashlib

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from spatial_ge.array_types import Array
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.core.equilibrium_map import MapInputs, evaluate_map
from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.solvers.compilation import create_temporary_jit, jit
from spatial_ge.solvers.eigenvalues import Spectrum, compute_spectrum
from spatial_ge.solvers.tracing import is_compiling, is_traced

# Keys of the last baselines found stable. A study compares with the same baseline many times.
_stable_baseline_keys: collections.deque[tuple] = collections.deque(maxlen=16)


def require_stable_baseline(baseline: Equilibrium) -> None:
    """Raise `InputError` if peer effects or a feedback make `baseline` unstable, as `check_uniqueness` defines it.

    The effects of a policy on an unstable steady state can have the wrong sign. Nothing is computed if `zeta` is 0
    and there is no feedback. A baseline that is traced, or used under `jax.jit`, cannot be checked.
    """
    zeta = baseline.economy.parameters.zeta
    if is_traced(baseline) or not (np.asarray(zeta).any() or baseline.feedback is not None):
        return
    if is_compiling() or not np.all(baseline.converged):
        return
    inputs = MapInputs(baseline.economy.to_arrays(), baseline.feedback)
    leaves, structure = jax.tree.flatten((baseline.unknowns, inputs))
    key = (hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).digest(), structure)
    if key in list(_stable_baseline_keys):  # a copy, since other threads may append
        return
    causes = [f"peer effects of zeta = {np.asarray(zeta).round(4).tolist()}"] if np.any(zeta) else []
    cause = " and ".join(causes if baseline.feedback is None else [*causes, "the feedback"])
    try:
        with jax.enable_x64(True):
            spectrum = compute_map_spectrum(baseline.unknowns, inputs, 1)
    except ConvergenceError:
        raise ConvergenceError(
            f"The stability of the baseline with {cause} is unknown: the eigenvalue solver did not converge."
        ) from None
    if spectrum.rightmost.real >= 1:
        raise InputError(
            f"The baseline is an unstable steady state with {cause}: the Jacobian of the equilibrium map has an "
            f"eigenvalue with real part {spectrum.rightmost.real:.6g}, and stability needs all below 1. "
            "Effects measured from it can have the wrong sign. Weaken the spillover, or raise sigma_n."
        )
    _stable_baseline_keys.append(key)


def compute_map_spectrum(state: Unknowns, inputs: MapInputs, eigenvalue_count: int) -> Spectrum:
    """Compute the leading and the rightmost eigenvalues of the map's Jacobian at `state`."""
    state, inputs = jax.device_put((state, inputs))
    size = sum(part.size for part in state)
    multiply = create_temporary_jit(_compute_flat_jvp) if inputs.feedback else _compute_flat_jvp_compiled
    # The model has no free normalisation, so an eigenvalue of 1 counts as unstable.
    return compute_spectrum(
        lambda v: np.array(multiply(state, inputs, v)), size, eigenvalue_count, unit_tolerance=0
    )


def _compute_flat_jvp(state: Unknowns, inputs: MapInputs, tangent: Array) -> Array:
    flat, unravel = ravel_pytree(state)
    return jax.jvp(lambda x: ravel_pytree(evaluate_map(unravel(x), inputs))[0], (flat,), (tangent,))[1]


_compute_flat_jvp_compiled = jit(_compute_flat_jvp)
