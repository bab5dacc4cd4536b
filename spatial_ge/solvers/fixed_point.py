"""Fixed-point solver for x = step(x, args), where x is a pytree."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.arguments import require_count
from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.solvers.devices import get_default_platform
from spatial_ge.solvers.diagnostics import solve_and_verify
from spatial_ge.solvers.implicit import attach_implicit_derivatives
from spatial_ge.solvers.labels import attach_labels
from spatial_ge.solvers.layout import coerce_state, requires_float64
from spatial_ge.solvers.methods import JaxoptAnderson, NewtonKrylov, create_method
from spatial_ge.solvers.problem import NOT_MEASURED, FixedPoint, Method, Preconditioner, SolverConfig, Step
from spatial_ge.solvers.tolerance import Tolerance, check_tolerance
from spatial_ge.solvers.tracing import get_concrete_values, is_compiling, is_traced, is_x64_enabled
from spatial_ge.solvers.user_map import UserMap, build_user_preconditioner, copy_to_numpy, evaluate_user_map


def fixed_point(
    step: Step,
    x0: PyTree,
    args: PyTree = None,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    method: str = "anderson",
    preconditioner: Preconditioner | None = None,
    damping: float | None = None,
    memory: int | None = None,
    max_sweeps: int = 5000,
    has_aux: bool = False,
    throw: bool = True,
    progress: bool = False,
) -> FixedPoint:
    """Solve x = step(x, args), until no entry changes by more than `tol` plus `rtol` times its magnitude.

    The result has implicit derivatives in `args` and in whatever `step` closes over. The map is traced at every call.
    For many solves of one map, wrap the call in `jax.jit`, which traces it once.

    Args:
        step: The map, a function of (x, args). A map in plain NumPy runs uncompiled and has no derivatives.
        x0: The initial point, any pytree of real numbers. The solution has its shapes, its dtypes and any pandas or
            xarray labels, by which the map's outputs are matched.
        args: The second argument of `step`.
        tol: The absolute tolerance. The default is 1e-10 in float64 and 1e-5 in float32, or 0 if `rtol` is given.
        rtol: The relative tolerance, for a state in very large, very small or mixed units.
        method: "anderson", "damped", "newton_krylov" or "jaxopt".
        preconditioner: A function of (x, args) that returns a linear function close to the inverse of I − J.
        damping: The fraction of each step that is taken. The default is 0.5 for "damped", and otherwise 1.
        memory: The number of past steps, or Krylov vectors, that the method stores.
        max_sweeps: The maximum number of evaluations of the map or of its linearisation.
        has_aux: Whether `step` returns a pair of the next x and an auxiliary output.
        throw: Whether a failure raises `ConvergenceError`. If not, `.converged` reports it for each member of a
            batch, and a failed derivative is NaN.
        progress: Whether to print the residual to standard error, about once a second.

    Returns:
        An object with `.value`, `.residual`, `.sweeps`, `.converged`, `.history` and, with `has_aux`, `.aux`: the
        auxiliary output at the solution, which is differentiable too.

    Example:
        >>> import jax.numpy as jnp
        >>> import spatial_ge as sg
        >>> result = sg.fixed_point(lambda x, p: (jnp.sqrt(p + x), x**2), 1.0, 2.0, has_aux=True)
        >>> print(f"{result.value:.6f} {result.aux:.6f}")
        2.000000 4.000000
    """
    solver_method = create_method(method, damping, memory)
    _check_options(tol, rtol, max_sweeps, preconditioner)

    def trace_map(use_x64: bool) -> tuple[PyTree, UserMap]:
        with jax.enable_x64(use_x64):
            x = coerce_state(x0, "x0")
            return x, UserMap(step, has_aux, preconditioner, x0, x, args)

    is_transformed = is_compiling() or is_traced((x0, args, tol, rtol))
    overrides_x64 = not is_x64_enabled() and requires_float64(x0) and not is_transformed
    x, user_map = trace_map(overrides_x64 or is_x64_enabled())
    # Only tracing reveals a tracer that the map closes over.
    if overrides_x64 and is_traced((user_map.step, user_map.inverse)):
        overrides_x64 = False
        x, user_map = trace_map(use_x64=False)
    if not (overrides_x64 or is_x64_enabled()):
        _warn_if_rounded(x0)
    if isinstance(solver_method, NewtonKrylov) and user_map.step is None:
        raise InputError(
            "method='newton_krylov' requires derivatives, which a step in NumPy or pandas lacks."
        )

    config = SolverConfig(
        step=evaluate_user_map,
        method=solver_method,
        preconditioner=None if preconditioner is None else build_user_preconditioner,
        max_sweeps=max_sweeps,
        throw=bool(throw),
        progress=bool(progress),
        collect_diagnostics=True,
        minimum_dtype=user_map.dtype,
    )
    returns_numpy = overrides_x64 or user_map.step is None
    with jax.enable_x64(overrides_x64 or is_x64_enabled()):
        tolerance = Tolerance.from_arguments(x, tol, rtol)
        result = _solve(config, x, user_map, tolerance, warn_if_small=rtol is None)
        if not returns_numpy:
            result = dataclasses.replace(
                _move_to_device(dataclasses.replace(result, history=None)), history=result.history
            )
        result = attach_implicit_derivatives(config, result, user_map.traced, tolerance)
        result = dataclasses.replace(result, aux=user_map.compute_aux(result.value) if has_aux else None)
    if returns_numpy:
        result = jax.tree.map(
            lambda leaf: copy_to_numpy(leaf) if isinstance(leaf, jax.Array) else leaf, result
        )
        result = dataclasses.replace(result, value=jax.tree.map(copy_to_numpy, result.value))
    value = attach_labels(result.value, x0) if user_map.is_labelled else result.value
    return dataclasses.replace(result, value=value, history=_get_public_history(result))


def _get_public_history(result: FixedPoint) -> Array:
    """Return the history with NaN where no residual was measured, cut to the sweeps taken if their number is known."""
    if not is_traced(result.converged):
        history = np.asarray(result.history)[: int(result.sweeps)]
        return np.where(history == NOT_MEASURED, np.nan, history)
    if jax.config.values["jax_debug_nans"]:
        return result.history
    return jnp.where(result.history == NOT_MEASURED, np.nan, result.history)


def _check_options(
    tol: float | None, rtol: float | None, max_sweeps: int, preconditioner: Preconditioner | None
) -> None:
    if tol is not None:
        check_tolerance("tol", tol)
    if rtol is not None:
        check_tolerance("rtol", rtol, upper_bound=1)
    require_count("max_sweeps", max_sweeps, 1)
    if preconditioner is not None and not callable(preconditioner):
        raise InputError(
            f"preconditioner must be a function of (x, args); got {type(preconditioner).__name__}."
        )


def _warn_if_rounded(x0: PyTree) -> None:
    if any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(x0)):
        emit_warning(
            "x0 is float64, but with x64 off jax.grad, jit and vmap round it to float32. "
            'Call jax.config.update("jax_enable_x64", True) first, or pass x0 as float32.'
        )


def _solve(
    config: SolverConfig, x: PyTree, user_map: UserMap, tolerance: Tolerance, warn_if_small: bool
) -> FixedPoint:
    """Solve in a Python loop if the values are concrete and that is preferable, and otherwise in compiled code."""
    values = get_concrete_values((x, tolerance, user_map.traced))
    if values is None or (user_map.traced is not None and not _prefers_python_loop(config.method)):
        return solve_and_verify(config, x, user_map.traced, tolerance, warn_if_small)
    with np.errstate(all="ignore"):  # The methods recover from a trial point outside the map's domain.
        x, tolerance = jax.tree.map(np.asarray, values[0]), jax.tree.map(float, values[1])
        return solve_and_verify(config, x, user_map, tolerance, warn_if_small)


def _prefers_python_loop(method: Method) -> bool:
    """Return whether to compile the map alone and iterate in Python. On a GPU every sweep would wait for the host."""
    return not isinstance(method, JaxoptAnderson) and get_default_platform() == "cpu"


def _move_to_device(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), tree)
