"""The interface between a fixed-point problem and the methods that solve it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from spatial_ge.array_types import Array, PyTree
from spatial_ge.progress import print_sweep_residual
from spatial_ge.solvers.control_flow import select, set_item
from spatial_ge.solvers.layout import Layout
from spatial_ge.solvers.tolerance import Tolerance
from spatial_ge.solvers.tracing import get_array_namespace, stop_gradient
from spatial_ge.solvers.vector import LinearOperator, Vector

type Step = Callable[[PyTree, PyTree], PyTree]
type Preconditioner = Callable[[PyTree, PyTree], Callable[[PyTree], PyTree]]


# The entry of a history for a sweep that measured no residual. NaN would trigger `jax_debug_nans`.
NOT_MEASURED = -1.0


class Method(Protocol):
    """An iterative method. It must be hashable, since it is a static argument of compiled code."""

    def run(self, problem: "Problem", state: "SolverState") -> "SolverState": ...


@dataclasses.dataclass(frozen=True)
class SolverConfig:
    """The static part of a problem. Its functions are compiled once, so whatever varies must be in their `args`.

    Attributes:
        max_sweeps: The limit on evaluations of the map. It may be traced if the object is built in compiled code.
        throw: Whether a failure raises `ConvergenceError`.
        collect_diagnostics: Whether to record `SolverDiagnostics`.
        minimum_dtype: The iteration uses this dtype, or that of the state if it is wider.
    """

    step: Step
    method: Method
    preconditioner: Preconditioner | None
    max_sweeps: Array
    throw: bool
    progress: bool = False
    collect_diagnostics: bool = False
    minimum_dtype: DTypeLike = np.float32

    def get_layout(self, x: PyTree) -> Layout:
        return Layout.from_state(x, self.minimum_dtype)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The map of `config` at fixed `args`, as a function of vectors."""

    config: SolverConfig
    layout: Layout
    args: PyTree
    tolerance: Tolerance

    def compute_residual(self, x: Vector) -> Vector:
        """Compute step(x) − x, with x first rounded to the dtypes in which it would be returned."""
        state = self.layout.to_tree(x)
        next_x = self.layout.to_vector(self.config.step(state, self.args))
        if not self.layout.has_mixed_precision:
            return next_x - x

        def remove_rounding_noise(residual: Array, x: Array, threshold: Array, dtype: np.dtype) -> Array:
            """Noise in the last digit of a converged float32 leaf would keep wider leaves from converging."""
            is_noise = (abs(residual) <= threshold) & (abs(residual) <= 4 * np.finfo(dtype).eps * abs(x))
            return residual - stop_gradient(Vector((residual,)).xp.where(is_noise, residual, 0))

        rounded_x = self.layout.to_vector(state)
        residual = next_x - rounded_x
        thresholds = self.tolerance.compute_thresholds(rounded_x, residual)
        return residual.map(remove_rounding_noise, rounded_x, thresholds, Vector(self.layout.dtypes))

    def linearize(self, x: Vector) -> tuple[Vector, LinearOperator]:
        """Return the residual at `x`, and its Jacobian as an operator."""
        if x.xp is jnp:
            return jax.linearize(self.compute_residual, x)
        layout, state = self.layout, self.layout.to_tree(x)

        def apply_jacobian(tangent: Vector) -> Vector:
            # In a Python loop `args` is a `UserMap`.
            return layout.to_vector(self.args.compute_jvp(state, layout.to_tree(tangent))) - tangent

        return self.compute_residual(x), apply_jacobian

    def build_preconditioner(self, x: Vector) -> tuple[LinearOperator, int]:
        """Return an approximate inverse of I − J at `x`, and the number of sweeps that building it takes."""
        if self.config.preconditioner is None:
            return lambda residual: residual, 0
        inverse = self.config.preconditioner(self.layout.to_tree(x), self.args)

        def apply_inverse(residual: Vector) -> Vector:
            return self.layout.to_vector(inverse(self.layout.to_tree(residual)))

        return apply_inverse, getattr(inverse, "sweeps", 0)

    def build_counted_preconditioner(
        self, x: Vector, state: "SolverState"
    ) -> tuple[LinearOperator, "SolverState"]:
        """Build the preconditioner and count its sweeps. It is the identity if they would exhaust `max_sweeps`."""
        inverse, sweep_count = self.build_preconditioner(x)
        if not sweep_count:
            return inverse, state
        is_within_limit = state.sweeps + sweep_count < self.config.max_sweeps
        state = state.add_sweeps(select(is_within_limit, sweep_count, 0))
        return lambda residual: select(is_within_limit, inverse(residual), residual), state

    def compute_error(self, x: Vector, residual: Vector) -> Array:
        """Compute the max norm of the residual, normalized by the thresholds unless those are uniform."""
        if not self.tolerance.is_uniform:
            residual = self.tolerance.normalize_residual(x, residual)
        return residual.compute_max_norm()

    def is_converged(self, error: Array) -> Array:
        threshold = self.tolerance.absolute if self.tolerance.is_uniform else 1
        return error <= (threshold if isinstance(threshold, int | float) else threshold.astype(error.dtype))


class SolverDiagnostics(NamedTuple):
    """What is needed to verify the convergence of an unknown map, or to explain its failure."""

    residual: Vector  # at the best point
    initial_residual: Vector
    trajectory: Array  # for each sweep, the projection of the iterate on `projection_weights`
    projection_weights: Vector


class SolverState(NamedTuple):
    """The progress of a solve. `error` and `residual_norm` are always those measured at `best`."""

    best: Vector
    error: Array
    residual_norm: Array
    sweeps: Array
    history: Array  # the residual norm by sweep; NOT_MEASURED where a sweep measured none
    diagnostics: SolverDiagnostics | None

    @classmethod
    def from_start(cls, x: Vector, history_length: int, collect_diagnostics: bool = False) -> "SolverState":
        history, infinity = (
            get_array_namespace(x).full(history_length, NOT_MEASURED, x.dtype),
            x.dtype.type(np.inf),
        )
        diagnostics = None
        if collect_diagnostics:
            weights = x.create_quasirandom_weights()
            diagnostics = SolverDiagnostics(x.zeros_like(), x.zeros_like(), history.copy(), weights)
        return cls(x, infinity, infinity, np.int32(0), history, diagnostics)

    def record_sweep(self, problem: Problem, x: Vector, residual: Vector, error: Array) -> "SolverState":
        """Count one evaluation of the map at `x`, and keep `x` if its `error` is the lowest so far."""
        residual_norm = error if problem.tolerance.is_uniform else residual.compute_max_norm()
        is_best, is_first, diagnostics = error < self.error, self.error == np.inf, self.diagnostics
        if diagnostics is not None:
            projection = (x * diagnostics.projection_weights).sum()
            diagnostics = diagnostics._replace(
                residual=select(is_best | is_first, residual, diagnostics.residual),
                initial_residual=select(is_first, residual, diagnostics.initial_residual),
                trajectory=set_item(diagnostics.trajectory, self.sweeps, projection),
            )
        if problem.config.progress:
            log_sweep = (
                print_sweep_residual
                if x.xp is np
                else functools.partial(jax.debug.callback, print_sweep_residual)
            )
            log_sweep(self.sweeps + 1, residual_norm, is_first | problem.is_converged(error))
        history = set_item(self.history, self.sweeps, residual_norm)
        best, error, residual_norm = select(
            is_best, (x, error, residual_norm), (self.best, self.error, self.residual_norm)
        )
        return SolverState(best, error, residual_norm, self.sweeps + 1, history, diagnostics)

    def add_sweeps(self, sweep_count: Array) -> "SolverState":
        """Count evaluations of the map's linearisation."""
        return self._replace(sweeps=self.sweeps + sweep_count)

    def is_unfinished(self, problem: Problem) -> Array:
        return ~problem.is_converged(self.error) & (self.sweeps < problem.config.max_sweeps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FixedPoint:
    """The best point that a solve found, and how the solve ended.

    Attributes:
        value: The point, with the structure of `x0`.
        residual: The largest absolute entry of step(value) − value.
        sweeps: The number of evaluations of the map or of its linearisation.
        converged: Whether `value` meets the tolerance.
        history: The residual by sweep. It is NaN where a sweep measured none, or -1 in a traced result under
            `jax_debug_nans`.
        aux: With `has_aux`, the map's second output at `value`.
    """

    value: PyTree
    residual: Array
    sweeps: Array
    converged: Array
    history: Array = dataclasses.field(repr=False)
    aux: PyTree = dataclasses.field(default=None, repr=False)
