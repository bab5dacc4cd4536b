"""A user's map and preconditioner, traced at every call, or called on NumPy arrays if JAX cannot trace them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError
from spatial_ge.solvers.blocks import ApproximateInverse, BlockPreconditioner
from spatial_ge.solvers.compilation import TracedFunction, create_temporary_jit, jit, trace_function
from spatial_ge.solvers.labels import align_to_template, attach_labels, has_consistent_order, is_labelled
from spatial_ge.solvers.layout import Layout, get_dtype
from spatial_ge.solvers.problem import Preconditioner, Step
from spatial_ge.solvers.tracing import is_compiling, is_traced, precompute_linear_map, stop_gradient

_CONCRETIZATION_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedMap:
    """A user's map and preconditioner, as an argument of compiled code."""

    step: TracedFunction  # from x to (next x, aux)
    inverse: TracedFunction | None = None  # from (x, residual) to the preconditioned residual
    inverse_sweeps: int = dataclasses.field(default=0, metadata={"static": True})

    def compute_next(self, x: PyTree) -> PyTree:
        return self.step(x)[0]

    def build_inverse(self, x: PyTree) -> ApproximateInverse:
        assert self.inverse is not None
        return ApproximateInverse(_linearize_inverse(self.inverse, x), self.inverse_sweeps)


class UserMap:
    """A user's map and preconditioner, for a Python loop on NumPy arrays. Whatever JAX can trace is compiled.

    Attributes:
        step: The traced map, or None if it needs concrete arrays.
        inverse: The traced preconditioner, or None if there is none or it needs concrete arrays.
        is_labelled: Whether the user's state contains pandas or xarray objects.
        dtype: The widest floating dtype that the map returns.
    """

    def __init__(
        self,
        step: Step,
        has_aux: bool,
        preconditioner: Preconditioner | None,
        user_state: PyTree,
        x: PyTree,
        args: PyTree,
    ) -> None:
        """`user_state` is the state as the user passed it, and `x` the same values as floating arrays."""
        if not callable(step):
            raise InputError(f"step must be a function of (x, args); got {type(step).__name__}.")
        self._step, self._has_aux, self._preconditioner, self._args = step, has_aux, preconditioner, args
        self._layout = Layout.from_state(x)
        self._inverse_sweeps = 0
        self._template: PyTree = None  # a pytree like x, whose labels the user's functions receive
        self._pending_output: PyTree = None  # the map's output at x, saved for the first sweep
        self.is_labelled = _has_labels(user_state)
        self.step: TracedFunction | None = None
        self.inverse: TracedFunction | None = None

        output = self._trace_step(user_state, x)
        if self.is_labelled and is_traced((self.step, self._pending_output)):
            _raise_labels_under_transformation()
        returns_float64 = any(get_dtype(leaf) == np.float64 for leaf in jax.tree.leaves(output[0]))
        self.dtype = jax.dtypes.canonicalize_dtype(np.float64 if returns_float64 else np.float32)
        if preconditioner is not None and self._template is None:
            self.inverse, _ = _trace_or_call(
                lambda args, x, residual: self._call_preconditioner(args, x)(residual), args, x, x
            )

        # These are compiled at their first call, and freed with this object.
        self._apply_step = create_temporary_jit(_compute_next_as_float)
        self._apply_jvp = create_temporary_jit(_compute_jvp)
        self._linearize_inverse = create_temporary_jit(_linearize_inverse)
        self._apply_linear_map = create_temporary_jit(lambda linear_map, residual: linear_map(residual))

    @property
    def traced(self) -> TracedMap | None:
        """Both functions for compiled code, or None if either needs concrete arrays."""
        if self.step is None or (self.inverse is None and self._preconditioner is not None):
            return None
        return TracedMap(self.step, self.inverse, self._inverse_sweeps)

    def compute_next(self, x: PyTree) -> PyTree:
        if self.step is not None:
            return jax.tree.map(np.asarray, self._apply_step(self._device_functions[0], x))
        output, self._pending_output = self._pending_output or self._evaluate_on_copy(x), None
        return jax.tree.map(np.asarray, output[0])

    def compute_aux(self, x: PyTree) -> PyTree:
        return self._evaluate_on_copy(x)[1] if self.step is None else _compute_aux(self.step, x)

    def compute_jvp(self, x: PyTree, tangent: PyTree) -> PyTree:
        """Compute the directional derivative of the traced map at `x`."""
        return jax.tree.map(np.asarray, self._apply_jvp(self._device_functions[0], x, tangent))

    def build_inverse(self, x: PyTree) -> ApproximateInverse:
        if self.inverse is None:
            inverse = self._call_preconditioner(self._args, jax.tree.map(copy_to_numpy, x))
        else:
            linear_map = self._linearize_inverse(self._device_functions[1], x)
            inverse = functools.partial(self._apply_linear_map, linear_map)

        def apply_inverse(residual: PyTree) -> PyTree:
            return jax.tree.map(np.asarray, inverse(jax.tree.map(copy_to_numpy, residual)))

        return ApproximateInverse(apply_inverse, self._inverse_sweeps)

    @functools.cached_property
    def _device_functions(self) -> tuple[TracedFunction, TracedFunction]:
        """The traced map and preconditioner, with their constants copied to the device once for all sweeps."""
        return jax.device_put(stop_gradient((self.step, self.inverse)))

    def _trace_step(self, user_state: PyTree, x: PyTree) -> PyTree:
        """Choose between labelled, traced and NumPy calls of the map. Return its output at `x`, or the shapes."""
        label_error = self._try_labels(user_state, x) if self.is_labelled else None
        if self._template is not None:
            return self._pending_output
        if label_error is not None and not has_consistent_order(user_state, self._args):
            raise InputError(
                "step does not accept x with its labels, and the labels in args differ or are in another order. "
                f"Put them in one order, and pass .to_numpy(). step raised {label_error!r}"
            ) from label_error
        self.step, output = _trace_or_call(self._call_step, self._args, x)
        if self.step is None:
            self._pending_output = output
            if _has_labels(output[0]):
                if label_error is not None:
                    raise label_error
                self._try_labels(output[0], x)  # Plain iteration would pass these labels back to the map.
        return output

    def _try_labels(self, template: PyTree, x: PyTree) -> Exception | None:
        """Use the labels of `template` in all later calls if the map accepts them. Otherwise return its exception."""
        if is_compiling() or is_traced(self._args):
            _raise_labels_under_transformation()
        self._template = template
        try:
            self._pending_output = self._evaluate_on_copy(x)
        except InputError:
            raise
        except Exception as error:
            self._template = None
            return error
        return None

    def _evaluate_on_copy(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return self._call_step(self._args, jax.tree.map(copy_to_numpy, x))

    def _call_step(self, args: PyTree, x: PyTree) -> tuple[PyTree, PyTree]:
        """Return the next x, with its labels, shapes and dtypes checked, and the auxiliary output."""
        output = self._step(attach_labels(x, self._template), args)
        if self._has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise InputError(
                f"With has_aux=True, step must return a pair (next x, aux); got {type(output).__name__}."
            )
        next_x, aux = output if self._has_aux else (output, None)
        return self._coerce_output(next_x, self._template, "step"), aux

    def _call_preconditioner(self, args: PyTree, x: PyTree) -> Callable[[PyTree], PyTree]:
        assert self._preconditioner is not None
        template = None if isinstance(self._preconditioner, BlockPreconditioner) else self._template
        inverse = self._preconditioner(attach_labels(x, template), args)
        self._inverse_sweeps = getattr(inverse, "sweeps", 0)
        return lambda residual: self._coerce_output(
            inverse(attach_labels(residual, template)), template, "preconditioner"
        )

    def _coerce_output(self, output: PyTree, template: PyTree, function_name: str) -> PyTree:
        output = align_to_template(template, output, function_name)
        self._layout.require_compatible(output, function_name)
        return output


def evaluate_user_map(x: PyTree, user_map: TracedMap | UserMap) -> PyTree:
    """The `step` of a `SolverConfig` whose `args` is the user's map."""
    return user_map.compute_next(x)


def build_user_preconditioner(x: PyTree, user_map: TracedMap | UserMap) -> ApproximateInverse:
    """The `preconditioner` of a `SolverConfig` whose `args` is the user's map."""
    return user_map.build_inverse(x)


def copy_to_numpy(leaf: Array) -> np.ndarray | np.generic:
    """Return a NumPy copy, which a map may modify in place."""
    return np.array(leaf)[()]


def _has_labels(tree: PyTree) -> bool:
    return any(map(is_labelled, jax.tree.leaves(tree)))


def _compute_next_as_float(step: TracedFunction, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, float)), step(x)[0])


def _compute_jvp(step: TracedFunction, x: PyTree, tangent: PyTree) -> PyTree:
    return jax.jvp(functools.partial(_compute_next_as_float, step), (x,), (tangent,))[1]


def _linearize_inverse(inverse: TracedFunction, x: PyTree) -> Callable[[PyTree], PyTree]:
    return precompute_linear_map(functools.partial(inverse, x), x)


@jit
def _compute_aux(step: TracedFunction, x: PyTree) -> PyTree:
    return step(x)[1]


def _trace_or_call(
    function: Callable[..., PyTree], args: PyTree, *examples: PyTree
) -> tuple[TracedFunction | None, PyTree]:
    """Return the traced function and its output shapes, or None and its output if it cannot take JAX tracers."""
    try:
        return trace_function(function, args, *examples)
    except InputError:
        raise
    except Exception as error:
        tracing_error = error
    needs_concrete_values = isinstance(tracing_error, _CONCRETIZATION_ERRORS)
    if is_compiling() or is_traced((args, examples)):
        if needs_concrete_values:
            _raise_untraceable(tracing_error)
        raise tracing_error
    try:
        output = function(args, *jax.tree.map(copy_to_numpy, examples))
    except _CONCRETIZATION_ERRORS as error:  # The function closes over a tracer.
        _raise_untraceable(error)
    except Exception as error:
        if needs_concrete_values:
            raise error from tracing_error
        raise tracing_error from None
    if is_traced(output):
        _raise_untraceable(tracing_error)
    return None, output


def _raise_untraceable(cause: Exception) -> NoReturn:
    raise InputError(
        "A step or preconditioner that uses NumPy or pandas, or branches on its values, has no derivatives and cannot "
        "run under jax.grad, jit or vmap. Write it with jax.numpy and jax.numpy.where."
    ) from cause


def _raise_labels_under_transformation() -> NoReturn:
    raise InputError(
        "x0 has pandas or xarray labels, which jax.grad, jit and vmap would drop. Pass x0.to_numpy()."
    )
