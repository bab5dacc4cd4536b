"""The conversion of a policy's arguments on entry, and the handling of traced values that all policies share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.fields import FIELDS
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.policies.validation import check_economy_and_baseline
from spatial_ge.solvers.tracing import is_traced


def define_policy[**P](function: Callable[P, Economy]) -> Callable[P, Economy]:
    """Decorate a policy, whose first parameters are `economy` and `baseline`.

    The decorator validates those two, enables float64, and passes every concrete JAX array on as a NumPy array. In the
    result, each field that the policy did not replace is the caller's own array object.
    """

    @functools.wraps(function)
    def apply_policy(economy: Economy, baseline: Equilibrium, *args: object, **kwargs: object) -> Economy:
        check_economy_and_baseline(economy, baseline)
        converted_economy = convert_concrete_leaves(economy)
        result = cast(Callable[..., Economy], function)(
            converted_economy,
            convert_concrete_leaves(baseline),
            *map(_convert_concrete_array, args),
            **{name: _convert_concrete_array(value) for name, value in kwargs.items()},
        )
        replaced_fields = {
            name: getattr(result, name)
            for name in FIELDS
            if getattr(result, name) is not getattr(converted_economy, name)
        }
        return dataclasses.replace(economy, **replaced_fields)

    return cast(Callable[P, Economy], compute_in_float64(apply_policy))


def convert_concrete_leaves(tree: PyTree) -> PyTree:
    """Convert the concrete JAX arrays in `tree` to NumPy, and leave tracers unchanged.

    Under `jax.jit`, arithmetic on a JAX array is traced even if the array is a constant. After the conversion, a value
    is traced only if it depends on a traced argument, so all other values can be validated.
    """
    return jax.tree.map(_convert_concrete_array, tree)


def _convert_concrete_array(value: object) -> object:
    return np.asarray(value) if isinstance(value, jax.Array) and not is_traced(value) else value


def is_constant(value: Array, constant: float) -> bool:
    """Return whether `value` is concrete and equals `constant` in every entry.

    A policy uses this to omit the fields that such an argument cannot change, so that `jax.vmap` does not batch them.
    """
    return not is_traced(value) and bool(np.all(np.asarray(value) == constant))
