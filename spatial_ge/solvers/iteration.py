"""Running a method on a map of pytrees."""

import dataclasses

from spatial_ge.array_types import Array, PyTree
from spatial_ge.solvers.compilation import jit
from spatial_ge.solvers.implicit import attach_implicit_derivatives
from spatial_ge.solvers.problem import FixedPoint, Problem, SolverConfig, SolverDiagnostics, SolverState
from spatial_ge.solvers.sharding import unify_varying_axes
from spatial_ge.solvers.tolerance import Tolerance
from spatial_ge.solvers.tracing import is_traced, stop_gradient


def run_method(
    config: SolverConfig, x0: PyTree, args: PyTree, tolerance: Tolerance
) -> tuple[FixedPoint, SolverDiagnostics | None]:
    """Iterate from `x0`: in compiled code if it is traced, and otherwise in a Python loop on NumPy arrays."""
    layout = config.get_layout(x0)
    if is_traced(x0):
        x0 = unify_varying_axes(x0, args, tolerance)
    loop_layout = dataclasses.replace(
        layout, concatenated=not is_traced(x0) and not layout.has_mixed_precision
    )
    problem = Problem(config, loop_layout, args, tolerance)
    state = SolverState.from_start(loop_layout.to_vector(x0), config.max_sweeps, config.collect_diagnostics)
    state = config.method.run(problem, state)
    diagnostics = state.diagnostics
    if diagnostics is not None and loop_layout.concatenated:
        diagnostics = diagnostics._replace(
            residual=layout.to_vector(loop_layout.to_tree(diagnostics.residual)),
            initial_residual=layout.to_vector(loop_layout.to_tree(diagnostics.initial_residual)),
        )
    value, converged = loop_layout.to_tree(state.best), problem.is_converged(state.error)
    return FixedPoint(value, state.residual_norm, state.sweeps, converged, state.history), diagnostics


_run_method_compiled = jit(run_method, static_argnums=0)


def find_fixed_point(config: SolverConfig, x0: PyTree, args: PyTree, tol: Array) -> FixedPoint:
    """Solve one of the package's own maps, with implicit derivatives. A failure only sets `converged` to false."""
    tolerance = Tolerance(tol)
    result, _ = _run_method_compiled(config, *stop_gradient((x0, args, tolerance)))
    return attach_implicit_derivatives(config, result, args, tolerance)
