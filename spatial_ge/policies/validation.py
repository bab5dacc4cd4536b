"""Validation of the arguments that several policies share."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from spatial_ge.arguments import is_finite_number
from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_names
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.solvers.tracing import is_traced, skip_if_traced, stop_gradient


def check_economy_and_baseline(economy: Economy, baseline: Equilibrium) -> None:
    """Raise `InputError` unless `baseline` is an equilibrium of the same places as `economy`, in the same order."""
    if not isinstance(economy, Economy):
        raise InputError(f"economy must be an Economy, as calibrate returns; got {type(economy).__name__}.")
    check_baseline(baseline)
    if not economy.places.has_same_layout(baseline.economy.places):
        raise InputError(
            "baseline must have the same neighborhoods and markets as economy, in the same order; "
            f"got {baseline.economy.places!r} for {economy.places!r}."
        )


def check_baseline(baseline: Equilibrium) -> None:
    """Raise `InputError` unless `baseline` is an `Equilibrium`."""
    if not isinstance(baseline, Equilibrium):
        raise InputError(f"baseline must be an Equilibrium, as solve returns; got {type(baseline).__name__}.")


@skip_if_traced
def check_number(argument: str, value: Array, minimum: float = -np.inf, maximum: float = np.inf) -> None:
    """Raise `InputError`, naming `argument`, unless `value` is a finite scalar from `minimum` to `maximum`."""
    if is_finite_number(value) and minimum <= value <= maximum:
        return
    if maximum < np.inf:
        bounds = f" from {minimum:g} to {maximum:g}"
    else:
        bounds = f" >= {minimum:g}" if minimum > -np.inf else ""
    raise InputError(f"{argument} must be a finite number{bounds}; got {value!r}.")


def coerce_bounded_number(argument: str, value: Array, minimum: float, maximum: float = np.inf) -> Array:
    """Return `value` after `check_number`. A value that `jit` or `vmap` traces becomes NaN if it is out of bounds."""
    if not is_traced(primal := stop_gradient(value)):
        check_number(argument, primal, minimum, maximum)
        return value
    return value + jnp.where((primal >= minimum) & (primal <= maximum), 0.0, np.nan)


def build_category_mask(selected: Sequence[str], categories: Sequence[str], argument: str) -> np.ndarray:
    """Build a mask, (len(categories), 1), of the `selected` categories. It broadcasts over places."""
    selected = [selected] if isinstance(selected, str) else list(selected)
    if not selected or not set(selected) <= set(categories):
        raise InputError(f"{argument} must list one or more of {format_names(categories)}; got {selected}.")
    return np.isin(categories, selected)[:, None]
