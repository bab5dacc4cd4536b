"""Safeguarded Anderson acceleration (Walker and Ni 2011) of a preconditioned residual."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from spatial_ge.array_types import Array
from spatial_ge.solvers.control_flow import select, set_item, while_loop
from spatial_ge.solvers.problem import Problem, SolverState
from spatial_ge.solvers.vector import LinearOperator, Vector, VectorStack, solve_without_pivoting

MAX_STALLED_ITERATIONS = 15  # A cycle ends after this many sweeps without a new lowest error.
_PRECONDITIONER_REFRESH_INTERVAL = 40  # in sweeps
_INITIAL_FALLBACK_LENGTH = 25  # in sweeps


class AndersonHistory(NamedTuple):
    """The differences between the latest iterations, in ring buffers.

    A correction is a preconditioned residual, and a target is the next point without acceleration.
    """

    correction_differences: VectorStack
    target_differences: VectorStack
    gram_matrix: Array  # (memory, memory) of `correction_differences`
    projection: Array  # (memory,) the inner products of `correction_differences` with the latest correction
    correction: Vector
    target: Vector

    @classmethod
    def zeros(cls, memory: int, like: Vector, dtype: DTypeLike | None = None) -> "AndersonHistory":
        """Create an empty history. Its differences may be stored in a `dtype` that is narrower than that of `like`."""
        differences = VectorStack.zeros(memory, like, dtype), VectorStack.zeros(memory, like, dtype)
        gram_matrix, projection = (
            like.xp.zeros((memory, memory), like.dtype),
            like.xp.zeros(memory, like.dtype),
        )
        return cls(*differences, gram_matrix, projection, like.zeros_like(), like.zeros_like())

    def append(self, iteration: Array, correction: Vector, target: Vector) -> "AndersonHistory":
        """Add an iteration. The first has no predecessor, so its row is masked until it is overwritten."""
        xp, memory, dtype = target.xp, len(self.gram_matrix), self.target_differences.dtype
        index, difference = iteration % memory, (correction - self.correction).astype(dtype)
        correction_differences = self.correction_differences.set_row(index, difference)
        is_valid = xp.arange(memory) > select(iteration >= memory, -1, 0)
        inner_products = xp.where(is_valid, correction_differences.dot(difference), 0).astype(target.dtype)
        gram_matrix = set_item(self.gram_matrix, index, inner_products)
        return AndersonHistory(
            correction_differences,
            self.target_differences.set_row(index, (target - self.target).astype(dtype)),
            set_item(gram_matrix, (slice(None), index), inner_products),
            xp.where(is_valid, correction_differences.dot(correction.astype(dtype)), 0).astype(target.dtype),
            correction,
            target,
        )

    def compute_weights(self) -> Array:
        """Compute the least-squares combination of the differences that cancels the latest correction."""
        # Scaling makes the ridge relative, so it handles parallel steps without slowing final convergence.
        xp, lengths = self.target.xp, self.gram_matrix.diagonal() ** 0.5
        scale = xp.where(lengths > 0, 1 / lengths, 0)
        ridge = float(np.finfo(self.target_differences.dtype).eps) ** 0.75 * np.eye(
            len(lengths), dtype=lengths.dtype
        )
        matrix = self.gram_matrix * scale * scale[:, None] + ridge
        return scale * solve_without_pivoting(matrix, scale * self.projection)

    def extrapolate(self, weights: Array) -> Vector:
        """Compute the accelerated point: the latest target, less the combination of the targets' differences."""
        differences = self.target_differences
        return self.target - differences.combine_rows(weights.astype(differences.dtype)).astype(
            self.target.dtype
        )

    def has_overshot(self, iteration: Array) -> Array:
        """If the last step multiplied the residual by λ, the ratio is λ/(λ − 1), which is in (¼, 1) when λ < −⅓."""
        index = iteration % len(self.gram_matrix)
        ratio = self.projection[index] / self.gram_matrix[index, index]
        return (ratio > 0.25) & (ratio < 1)


class _CycleState(NamedTuple):
    x: Vector
    history: AndersonHistory
    solver_state: SolverState
    iteration: Array
    checkpoint: Vector  # the best point of an accelerated cycle, or the last finite point of a fallback cycle
    checkpoint_error: Array
    checkpoint_iteration: Array
    is_finite: Array
    fallback_damping: Array
    scales: Vector | None  # of the cycle's first point, in which steps are compared


class AndersonState(NamedTuple):
    """The state of the method between two cycles."""

    x: Vector
    error: Array  # the latest error measured at x
    solver_state: SolverState
    is_fallback: Array  # whether the next cycle is damped iteration
    fallback_x: Vector
    fallback_length: Array
    fallback_damping: Array

    @property
    def has_non_finite_start(self) -> Array:
        return self.is_fallback & (self.solver_state.error == np.inf)

    def is_unfinished(self, problem: Problem) -> Array:
        return self.solver_state.is_unfinished(problem) & ~self.has_non_finite_start


@dataclasses.dataclass(frozen=True)
class Anderson:
    """Anderson acceleration with restarts and a damped fallback.

    An accelerated cycle that halves the error is followed by another from its best point, with a new preconditioner.
    Otherwise a fallback cycle of damped iteration follows. It is slow, but follows the map's own dynamics past the
    points where acceleration stalls. Each fallback cycle resumes where the last one ended and is twice as long, and
    acceleration restarts from its end point.

    Attributes:
        max_step: The largest change of one entry in one sweep, for a state with a known scale.
    """

    damping: float = 1.0
    memory: int = 8
    max_step: float | None = None

    def run(self, problem: Problem, state: SolverState) -> SolverState:
        return while_loop(
            lambda current: current.is_unfinished(problem),
            functools.partial(self.run_cycle, problem),
            self.initialize_state(state),
        ).solver_state

    def initialize_state(self, state: SolverState) -> AndersonState:
        x, damping = state.best, state.best.dtype.type(self.damping / 4)
        return AndersonState(x, state.error, state, np.False_, x, np.int32(_INITIAL_FALLBACK_LENGTH), damping)

    def run_cycle(self, problem: Problem, state: AndersonState) -> AndersonState:
        """Run one accelerated or fallback cycle, and choose the kind of the next."""
        cycle, was_fallback = self._iterate_cycle(problem, state), state.is_fallback
        has_improved = (
            ~was_fallback & (cycle.checkpoint_error < state.error / 2) & (cycle.checkpoint_iteration > 0)
        )
        fallback_x, damping = select(was_fallback, cycle.checkpoint, state.fallback_x), cycle.fallback_damping
        return AndersonState(
            x=select(has_improved, cycle.checkpoint, fallback_x),
            error=cycle.checkpoint_error,
            solver_state=cycle.solver_state,
            is_fallback=~was_fallback & ~has_improved,
            fallback_x=fallback_x,
            fallback_length=select(was_fallback & cycle.is_finite, 2, 1) * state.fallback_length,
            fallback_damping=select(was_fallback & ~cycle.is_finite, damping / 4, damping),
        )

    def _iterate_cycle(self, problem: Problem, state: AndersonState) -> _CycleState:
        """Both kinds of cycle share one loop, so that the map is compiled once."""
        x, is_fallback, config = state.x, state.is_fallback, problem.config
        inverse, solver_state = problem.build_counted_preconditioner(x, state.solver_state)
        max_iterations = (
            config.max_sweeps if config.preconditioner is None else _PRECONDITIONER_REFRESH_INTERVAL
        )

        def is_unfinished(cycle: _CycleState) -> Array:
            is_improving = cycle.iteration - cycle.checkpoint_iteration <= MAX_STALLED_ITERATIONS
            can_accelerate = is_improving & (cycle.iteration < max_iterations)
            can_continue = select(is_fallback, cycle.iteration < state.fallback_length, can_accelerate)
            return cycle.solver_state.is_unfinished(problem) & cycle.is_finite & can_continue

        initial_cycle = _CycleState(
            x=x,
            history=AndersonHistory.zeros(min(self.memory, x.size), x),
            solver_state=solver_state,
            iteration=np.int32(0),
            checkpoint=x,
            checkpoint_error=x.dtype.type(np.inf),
            checkpoint_iteration=np.int32(0),
            is_finite=np.True_,
            fallback_damping=state.fallback_damping,
            scales=problem.tolerance.compute_scales(x, x.zeros_like()),
        )
        run_sweep = functools.partial(self._run_sweep, problem, inverse, is_fallback)
        return while_loop(is_unfinished, run_sweep, initial_cycle)

    def _run_sweep(
        self, problem: Problem, inverse: LinearOperator, is_fallback: Array, cycle: _CycleState
    ) -> _CycleState:
        x, xp, scales, iteration = cycle.x, cycle.x.xp, cycle.scales, cycle.iteration
        residual = problem.compute_residual(x)
        error = problem.compute_error(x, residual)
        correction = select(is_fallback, residual, inverse(residual))
        target = x + correction * select(is_fallback, cycle.fallback_damping, self.damping)
        if scales is not None and (xp is jnp or iteration == 0):
            scales = select(iteration == 0, problem.tolerance.compute_scales(x, residual), scales)
        history = cycle.history.append(iteration, correction / scales, target)
        next_x = history.extrapolate(xp.where(is_fallback, 0, history.compute_weights()))
        # A step longer than the default limit comes from dividing by rounding errors.
        max_step = self.max_step or correction.compute_max_norm() * float(np.finfo(x.dtype).eps) ** -0.5
        damping = cycle.fallback_damping * select(history.has_overshot(iteration), 0.6, 1.05)

        is_finite = xp.isfinite(error)
        checkpoint, checkpoint_error, checkpoint_iteration = select(
            select(is_fallback, is_finite, error < cycle.checkpoint_error),
            (x, error, iteration),
            (cycle.checkpoint, cycle.checkpoint_error, cycle.checkpoint_iteration),
        )
        return _CycleState(
            x=clip_step(x, next_x, max_step),
            history=history,
            solver_state=cycle.solver_state.record_sweep(problem, x, residual, error),
            iteration=iteration + 1,
            checkpoint=checkpoint,
            checkpoint_error=checkpoint_error,
            checkpoint_iteration=checkpoint_iteration,
            is_finite=is_finite,
            fallback_damping=select(is_fallback, xp.minimum(damping, self.damping), cycle.fallback_damping),
            scales=scales,
        )


def clip_step(x: Vector, next_x: Vector, max_step: Array) -> Vector:
    """Limit each entry of `next_x` to within `max_step` of `x`."""
    return next_x.map(lambda new, old: x.xp.minimum(x.xp.maximum(new, old - max_step), old + max_step), x)
