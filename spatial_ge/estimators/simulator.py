"""A user's moment simulator as a deterministic function of arrays, and its derivatives."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.estimators.minimum_distance import ArrayFunction
from spatial_ge.estimators.named_vector import NamedVector, convert_to_floats

type UserFunction = Callable[..., object]

_RESULT_NAME = "The result of simulate_moments"
# For each argument name that requests random numbers, the function that builds its value from a seed.
_RANDOM_STATE_FACTORIES: dict[str, Callable[[int], object]] = {
    "rng": np.random.default_rng,
    "key": jax.random.key,
    "seed": int,
}


def bind_random_state(function: UserFunction, seed: int) -> UserFunction:
    """Wrap `function` so that every call gets an identical `rng`, `key` or `seed`, whichever it declares.

    These common random numbers make the simulated moments a deterministic function of the parameters.
    """
    try:
        extra_arguments = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return function
    for argument in extra_arguments:
        is_unset = argument.default is argument.empty or argument.default is None
        if argument.name in _RANDOM_STATE_FACTORIES and is_unset:
            return lambda parameters, name=argument.name: function(
                parameters, **{name: _RANDOM_STATE_FACTORIES[name](seed)}
            )
    for argument in extra_arguments:
        is_variadic = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        if argument.default is argument.empty and not is_variadic:
            raise InputError(
                "simulate_moments and jacobian can require only the parameters and one of rng (a NumPy generator), "
                f"key (a JAX key) or seed; got the required argument {argument.name!r}."
            )
    return function


@dataclass(frozen=True, eq=False)
class Simulator:
    """A function from P parameters to M moments, with the user's containers converted to and from arrays.

    Attributes:
        function: the user's function, with its random state bound.
        start: the initial parameters, which define their names and container.
        targets: the target moments, which define their names.
        lower, upper: the bounds (P,) of the parameters.
    """

    function: UserFunction
    start: NamedVector
    targets: NamedVector
    lower: np.ndarray
    upper: np.ndarray

    def _call_function(self, parameters: np.ndarray | jax.Array) -> object:
        """Call the user's function, and put any labelled moments in the order of `targets`."""
        return self.targets.align_vector(
            self.function(self.start.restore_container(parameters)), _RESULT_NAME
        )

    def _simulate_moments(self, parameters: np.ndarray) -> np.ndarray:
        """Compute the moments (M,) as a float64 array, and check their number."""
        moments = convert_to_floats(self._call_function(parameters.copy()), _RESULT_NAME).ravel()
        if len(moments) != len(self.targets.names):
            raise InputError(
                f"{_RESULT_NAME} must have one moment for each of the {len(self.targets.names)} targets; "
                f"got {len(moments)}."
            )
        return moments

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        """Compute the moments (M,). They are NaN if the function raises `ConvergenceError`, to reject that step."""
        if np.array_equal(parameters, self.start.values):
            return self.initial_moments
        try:
            return self._simulate_moments(parameters)
        except ConvergenceError:
            return np.full(len(self.targets.names), np.nan)

    @cached_property
    def initial_moments(self) -> np.ndarray:
        """The moments at `start`, which are checked to be finite and deterministic."""
        moments, repeated = (
            self._simulate_moments(self.start.values),
            self._simulate_moments(self.start.values),
        )
        if not np.isfinite(moments).all():
            raise InputError(
                f"simulate_moments must be finite at start; got {moments.tolist()}. Change start."
            )
        if (difference := np.abs(moments - repeated).max()) > 1e-7 * np.abs(moments).max():
            raise InputError(
                f"simulate_moments must be deterministic; got moments that differ by {difference:.2g} in two calls "
                "at start. For common random numbers, add an argument rng (or key, for JAX) and draw only from it."
            )
        return moments

    def _simulate_perturbation(self, relative_changes: np.ndarray) -> np.ndarray:
        """Compute the moments after each parameter changes by a fraction of its start, towards its farther bound."""
        start = self.start.values
        direction = np.where(self.upper - start >= start - self.lower, 1, -1)
        change = relative_changes * direction * np.where(start != 0, np.abs(start), 1)
        return self((start + change).clip(self.lower, self.upper))

    def has_discontinuous_moments(self) -> bool:
        """Return whether some moment is piecewise constant in the parameters, as a simulated frequency is."""
        multipliers = np.linspace(
            0.7, 1, len(self.lower)
        )  # They are unequal so that ratios of parameters change.
        base, near, far = (
            self._simulate_perturbation(size * multipliers) for size in (0.01, 0.01 + 1e-9, 0.05)
        )
        return bool(((near == base) & (np.abs(far - base) > 1e-5 * np.abs(base))).any())

    def evaluate_user_jacobian(self, jacobian: UserFunction, parameters: np.ndarray) -> np.ndarray:
        """Call the user's `jacobian` at `parameters`, and convert its result to an array (M, P)."""
        shape = (len(self.targets.names), len(self.start.names))
        result = jacobian(self.start.restore_container(parameters.copy()))
        matrix = self.targets.align_matrix(result, "jacobian", self.start)
        if matrix.shape != shape and not (1 in shape and matrix.size == max(shape)):
            raise InputError(
                f"jacobian must return shape {shape}, moments by parameters; got {matrix.shape}."
            )
        return matrix.reshape(shape)

    def build_autodiff_jacobian(self) -> ArrayFunction | None:
        """Differentiate the function with JAX, in forward mode or else in reverse mode.

        Returns None if it cannot be traced, or if its derivative at `start` is not finite or omits a dependence.
        """

        def trace_moments(parameters: jax.Array) -> jax.Array:
            moments = jax.tree.leaves(self._call_function(parameters))
            return jnp.concatenate([jnp.ravel(jnp.asarray(moment)) for moment in moments])

        for differentiate in (jax.jacfwd, jax.jacrev):
            derivative = differentiate(trace_moments)
            try:
                matrix = np.asarray(derivative(jnp.asarray(self.start.values)))
            except (
                Exception
            ):  # The same call succeeded on concrete values, so the failure comes from tracing.
                continue
            if not np.isfinite(matrix).all() or self._has_untraced_dependence(matrix):
                return None
            return lambda parameters: np.asarray(derivative(jnp.asarray(parameters)))
        return None

    def _has_untraced_dependence(self, jacobian: np.ndarray) -> bool:
        """Return whether a finite perturbation contradicts a row or column of zeros in `jacobian` (M, P)."""
        is_suspect = np.asarray(~jacobian.any(axis=0) | ~jacobian.any(axis=1, keepdims=True))
        for index in np.flatnonzero(is_suspect.any(axis=0) & (self.lower < self.upper)):
            moments = self._simulate_perturbation(0.1 * (np.arange(len(self.lower)) == index))
            rows = is_suspect[:, index]
            if not np.allclose(moments[rows], self.initial_moments[rows], rtol=1e-12, atol=0):
                return True
        return False
