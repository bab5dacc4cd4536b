"""Damped iteration, Newton-Krylov and the jaxopt back end, and the choice of a method by name."""

import contextlib
import dataclasses
import numbers
import warnings
from collections.abc import Callable

import jax
import numpy as np

from spatial_ge.arguments import require_count
from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError, import_extra
from spatial_ge.solvers.anderson import Anderson
from spatial_ge.solvers.control_flow import select, while_loop
from spatial_ge.solvers.gmres import solve_gmres
from spatial_ge.solvers.problem import Method, Problem, SolverState
from spatial_ge.solvers.vector import Vector

_MIN_STEP_LENGTH = 1e-6
_INITIAL_DIAGONAL_SHIFT = 0.01

type _Carry = tuple[
    SolverState, PyTree, Array
]  # the solver's state, the method's own, and whether it can continue


def _iterate_until_finished(
    problem: Problem, body: Callable[[SolverState, PyTree], _Carry], initial_carry: _Carry
) -> _Carry:
    return while_loop(
        lambda carry: carry[0].is_unfinished(problem) & carry[2],
        lambda carry: body(*carry[:2]),
        initial_carry,
    )


@dataclasses.dataclass(frozen=True)
class Damped:
    """Fixed-point iteration with constant damping."""

    damping: float = 0.5

    def run(self, problem: Problem, state: SolverState) -> SolverState:
        inverse, state = problem.build_counted_preconditioner(state.best, state)

        def run_sweep(state: SolverState, x: Vector) -> _Carry:
            residual = problem.compute_residual(x)
            error = problem.compute_error(x, residual)
            next_x = x + inverse(residual) * self.damping
            return state.record_sweep(problem, x, residual, error), next_x, error < np.inf

        return _iterate_until_finished(problem, run_sweep, (state, state.best, np.True_))[0]


@dataclasses.dataclass(frozen=True)
class NewtonKrylov:
    """Inexact Newton steps by GMRES, with a backtracking line search."""

    damping: float = 1.0  # the first step length of the line search
    memory: int = 40  # the dimension of the Krylov space

    def run(self, problem: Problem, state: SolverState) -> SolverState:
        dimension = min(self.memory, state.best.size)

        def take_newton_step(state: SolverState, method_state: tuple[Vector, Array]) -> _Carry:
            x, initial_error = method_state
            residual, jacobian = problem.linearize(x)
            error, scales = problem.compute_error(x, residual), problem.tolerance.compute_scales(x, residual)
            initial_error = select(state.error == np.inf, error, initial_error)
            state = state.record_sweep(problem, x, residual, error)
            inverse, state = problem.build_counted_preconditioner(x, state)
            # The linear solve is loose far from the solution, where the linearisation is inaccurate anyway.
            forcing_term = x.xp.clip(error / initial_error, float(np.finfo(x.dtype).eps) ** 0.5, 0.01)
            # A free normalisation makes I − J singular. A shift that decays with the error keeps the step finite.
            shift = _INITIAL_DIAGONAL_SHIFT * x.xp.minimum(error / initial_error, 1)
            remaining_sweeps = (
                problem.config.max_sweeps - state.sweeps - 1
            )  # One is reserved for the line search.
            max_products = x.xp.minimum(remaining_sweeps, 3 * (dimension + 1))
            solution = solve_gmres(
                lambda v: v * shift - jacobian(v),
                residual,
                inverse,
                forcing_term,
                dimension,
                max_products,
                scales,
            )
            direction = select(solution.product_count > 0, solution.value, residual)
            state = state.add_sweeps(solution.product_count)
            residual_norm = (residual / scales).compute_norm()

            def try_step_length(state: SolverState, search_state: tuple[Array, Array]) -> _Carry:
                length = search_state[0]
                trial = x + direction * length
                residual = problem.compute_residual(trial)
                is_accepted = (residual / scales).compute_norm() <= (1 - 1e-4 * length) * residual_norm
                state = state.record_sweep(problem, trial, residual, problem.compute_error(trial, residual))
                length = select(is_accepted, length, length / 2)
                return state, (length, is_accepted), ~is_accepted & (length > _MIN_STEP_LENGTH)

            initial_carry = state, (x.dtype.type(self.damping), np.False_), self.damping > _MIN_STEP_LENGTH
            state, (length, is_accepted), _ = _iterate_until_finished(problem, try_step_length, initial_carry)
            return state, (x + direction * length, initial_error), is_accepted

        method_state = state.best, state.best.dtype.type(1)
        return _iterate_until_finished(problem, take_newton_step, (state, method_state, np.True_))[0]


@dataclasses.dataclass(frozen=True)
class JaxoptAnderson:
    """jaxopt's Anderson acceleration. It does not report failure, so the residual is measured here."""

    damping: float = 1.0
    memory: int = 8
    ridge: float = (
        1e-24  # It is absolute, so jaxopt's default of 1e-5 disables acceleration near the solution.
    )

    def run(self, problem: Problem, state: SolverState) -> SolverState:
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", DeprecationWarning
            )  # jaxopt warns that it is no longer maintained.
            jaxopt = import_extra("jaxopt", "peers")
        inverse, state = problem.build_counted_preconditioner(state.best, state)
        dtype, xp = state.best.dtype, state.best.xp

        def cast_to_default_float(x: Vector) -> Vector:
            """jaxopt computes in JAX's default float type, whatever the dtype of its input."""
            return x.map(lambda part: part.astype(float))

        def evaluate_map(x: Vector) -> tuple[Vector, tuple[Vector, Vector, Array]]:
            # jaxopt extrapolates before this call, so the point of the residual is known only here.
            x = x.map(lambda part: xp.asarray(part, dtype))
            residual = problem.compute_residual(x)
            next_x = cast_to_default_float(x + inverse(residual) * self.damping)
            return next_x, (x, residual, problem.compute_error(x, residual))

        # A history longer than the number of unknowns makes the least-squares problem singular.
        history_size = min(self.memory, state.best.size + 1)
        solver = jaxopt.AndersonAcceleration(
            evaluate_map, history_size=history_size, ridge=self.ridge, has_aux=True, implicit_diff=False
        )

        def run_sweep(state: SolverState, method_state: tuple[Vector, PyTree]) -> _Carry:
            next_x, jaxopt_state = solver.update(*method_state)
            state = state.record_sweep(problem, *jaxopt_state.aux)
            return state, (next_x, jaxopt_state), next_x.compute_max_norm() < np.inf

        def restart_from_best(state: SolverState, _: None) -> _Carry:
            """jaxopt returns NaN after parallel steps, so it is restarted for as long as the error decreases."""
            x, is_finite = cast_to_default_float(state.best), state.best.compute_max_norm() < np.inf
            next_state = _iterate_until_finished(
                problem, run_sweep, (state, (x, solver.init_state(x)), is_finite)
            )[0]
            return next_state, None, next_state.error < state.error

        with jax.disable_jit() if xp is np else contextlib.nullcontext():  # for a map that JAX cannot trace
            return _iterate_until_finished(problem, restart_from_best, (state, None, np.True_))[0]


METHODS: dict[str, Callable[..., Method]] = {
    "anderson": Anderson,
    "damped": Damped,
    "newton_krylov": NewtonKrylov,
    "jaxopt": JaxoptAnderson,
}


def create_method(name: str, damping: float | None = None, memory: int | None = None) -> Method:
    """Create the method called `name`. An option that is None takes the method's default."""
    method_class = METHODS.get(name.replace("-", "_")) if isinstance(name, str) else None
    if method_class is None:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}; got {name!r}.")
    if damping is not None and not (isinstance(damping, numbers.Real) and 0 < float(damping) <= 1):
        raise InputError(f"damping must be > 0 and <= 1; got {damping!r}.")
    if memory is not None:
        if method_class is Damped:
            raise InputError(f"memory does not apply to method='damped'; got memory={memory!r}.")
        require_count("memory", memory, 1)
    options = {"damping": damping, "memory": memory}
    return method_class(**{key: value for key, value in options.items() if value is not None})
