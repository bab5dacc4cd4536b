"""Convergence diagnostics for a user's map: solve it, verify the result, and raise or warn if it is not a solution."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import ConvergenceError, emit_warning
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.iteration import run_method
from spatial_ge.solvers.problem import NOT_MEASURED, FixedPoint, SolverConfig, SolverDiagnostics
from spatial_ge.solvers.runtime_checks import report_if
from spatial_ge.solvers.spurious import flag_small_leaves, flag_suspects, flag_undetermined
from spatial_ge.solvers.termination import TerminationReason, classify_termination, find_worst_entry
from spatial_ge.solvers.tolerance import Tolerance
from spatial_ge.solvers.tracing import is_compiling, is_traced, stop_gradient
from spatial_ge.solvers.user_map import UserMap
from spatial_ge.solvers.vector import Vector

_HINTS = {
    TerminationReason.DIVERGED: "There may be no solution. Try a closer x0 or a lower damping.",
    TerminationReason.CYCLED: "The map may be discontinuous or overshoot. Try a lower damping or a preconditioner.",
    TerminationReason.STALLED: "There may be no solution nearby. Try another x0, method or preconditioner.",
    TerminationReason.MAX_SWEEPS: "Increase max_sweeps or pass a preconditioner.",
}


class _Report(NamedTuple):
    """A solve's result, with everything that its error or warning needs."""

    result: FixedPoint
    diagnostics: SolverDiagnostics
    errors: Vector  # the residuals, normalized unless the tolerance is uniform
    is_undetermined: Vector | None  # by entry; None if no entry was a suspect
    is_too_small: Array | None  # by leaf; None if that is not to be reported
    rtol: Array | None


def solve_and_verify(
    config: SolverConfig, x0: PyTree, args: PyTree, tolerance: Tolerance, warn_if_small: bool
) -> FixedPoint:
    """Solve, and raise or warn if the result is not a solution. The loop runs in Python if `args` is a `UserMap`."""
    x0, args, tolerance = stop_gradient((x0, args, tolerance))
    in_python = isinstance(args, UserMap)
    solve = _solve_and_flag if in_python else _solve_and_flag_compiled
    report, suspects, has_suspects = solve(config, x0, args, tolerance)
    result = report.result

    test_suspects = functools.partial(
        flag_undetermined if in_python else _flag_undetermined_compiled,
        *(config, result.value, args, report.diagnostics.residual, tolerance, suspects),
    )
    if not is_traced(has_suspects):
        is_undetermined = test_suspects() if has_suspects else None
    elif is_compiling():
        is_undetermined = jax.lax.cond(
            has_suspects, test_suspects, lambda: suspects
        )  # Without suspects, all flags are false.
    else:
        is_undetermined = test_suspects()
    if is_undetermined is not None:
        result = dataclasses.replace(result, converged=result.converged & (is_undetermined.sum() == 0))

    if is_compiling() and not config.throw:  # Compiled code with throw=False never calls the host.
        return result
    is_too_small = report.is_too_small if warn_if_small else None
    report = report._replace(result=result, is_undetermined=is_undetermined, is_too_small=is_too_small)
    needs_report = ~result.converged & config.throw
    if is_too_small is not None:
        needs_report = needs_report | is_too_small.any()
    report_if(needs_report, functools.partial(_raise_or_warn, config.throw), report)
    if config.throw and is_traced(result.converged):
        # An asynchronous device may deliver the error late, so the value must not look valid.
        value = jax.tree.map(lambda leaf: jnp.where(result.converged, leaf, jnp.nan), result.value)
        return dataclasses.replace(result, value=value)
    return result


def _solve_and_flag(
    config: SolverConfig, x0: PyTree, args: PyTree, tolerance: Tolerance
) -> tuple[_Report, Vector, Array]:
    """Return the solve's report, the flags of the entries that may have converged spuriously, and whether any did."""
    result, diagnostics = run_method(config, x0, args, tolerance)
    assert diagnostics is not None
    suspects = flag_suspects(config, x0, result.value, diagnostics, tolerance)
    suspects = suspects.map(lambda part: part & result.converged)
    is_first_sweep = (result.history != NOT_MEASURED).sum() == 1
    is_too_small = flag_small_leaves(x0, result.value, diagnostics.residual, tolerance, is_first_sweep)
    errors = diagnostics.residual
    if not tolerance.is_uniform:
        errors = tolerance.normalize_residual(config.get_layout(x0).to_vector(result.value), errors)
    report = _Report(result, diagnostics, errors, None, result.converged & is_too_small, tolerance.relative)
    return report, suspects, suspects.sum() > 0


_solve_and_flag_compiled = jit(_solve_and_flag, static_argnums=0)
_flag_undetermined_compiled = jit(flag_undetermined, static_argnums=0)


def _raise_or_warn(throw: bool, prefix: str, report: _Report) -> None:
    if throw and not report.result.converged:
        raise ConvergenceError(f"{prefix}fixed_point did not converge: {_describe_failure(report)}")
    if report.is_too_small is not None and report.is_too_small.any():
        path = jax.tree.leaves_with_path(report.result.value)[report.is_too_small.argmax()][0]
        emit_warning(
            f"{prefix}x{jax.tree_util.keystr(path)} meets tol only because all its entries are about as small as "
            "tol, and it is still changing. Pass rtol for a relative tolerance, or rtol=0 if its solution is zero."
        )


def _describe_failure(report: _Report) -> str:
    result, residuals = report.result, report.diagnostics.residual.parts
    if report.is_undetermined is not None and report.is_undetermined.sum():
        pairs = zip(report.is_undetermined.parts, jax.tree.leaves(result.value), strict=True)
        entry = find_worst_entry(result.value, residuals, [flags * leaf for flags, leaf in pairs])
        return (
            f"it diverged. {entry} = {entry.value:.3g} meets the tolerance only because of its magnitude, and also "
            "meets it at half that value. There may be no solution. If its level is a free normalisation, start at "
            "that level and pass rtol."
        )

    entry = find_worst_entry(result.value, residuals, report.errors.parts)
    reason = classify_termination(result.history, int(result.sweeps), entry, report.diagnostics.trajectory)
    if reason is TerminationReason.NOT_FINITE:
        return f"step(x0, args) is not finite at {entry}. Check x0 and args."
    hint = _HINTS.get(reason) or f"Pass an rtol that {entry.value.dtype} can reach."
    min_residual = result.history[result.history != NOT_MEASURED].min()
    tends_to_zero = min_residual < 1e-6 * result.residual or abs(entry.value) < 1e-12
    if report.rtol and tends_to_zero and reason is not TerminationReason.ROUNDING:
        reason, hint = (
            TerminationReason.STALLED,
            "An entry whose solution is zero never meets rtol. Also pass tol.",
        )
    return (
        f"it {reason.value}. The smallest residual was {min_residual:.3g} after {int(result.sweeps)} sweeps. "
        f"The worst entry is {entry} = {entry.value:.6g}, with residual {entry.residual:.3g}. {hint}"
    )
