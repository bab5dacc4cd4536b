"""Errors for an infeasible economy. They name the place at which `core.generation.is_feasible` fails."""

import jax
import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.data.dataset import TYPES
from spatial_ge.errors import InputError
from spatial_ge.model.core.generation import Generation, flag_unfunded
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.solvers.tracing import stop_gradient


def check_funding(funding: Array, places: Places) -> None:
    """Raise `InputError` if a school has no funding. `funding` is (N,), or (T, N) for a transition path."""
    if (is_unfunded := flag_unfunded(np.asarray(stop_gradient(funding)))).any():
        generation_index = np.argmax(np.atleast_2d(is_unfunded).any(1))
        location = describe_flagged_places(
            places, "neighborhood", np.atleast_2d(is_unfunded)[generation_index]
        )
        timing = f", in generation {generation_index + 1}" if is_unfunded.ndim > 1 else ""
        raise InputError(f"The policy is impossible: it leaves schools with no funding {location}{timing}.")


def check_wage_taxes(federal_tax: Array, state_tax: Array, places: Places) -> None:
    """Raise `InputError` if a wage tax is 100% or more."""
    is_excessive = np.asarray(state_tax) >= 1
    if is_excessive.any() or (np.asarray(federal_tax) >= 1).any():
        location = f", {describe_flagged_places(places, 'state', is_excessive)}" if is_excessive.any() else ""
        raise InputError(
            f"The policy is impossible: its school funding needs a wage tax of 100% or more{location}."
        )


def check_feasible(generation: Generation, places: Places) -> None:
    """Raise `InputError` if one generation, or any generation of a path, is infeasible."""
    generation = jax.device_get(stop_gradient(generation))
    check_wage_taxes(generation.federal_tax, generation.state_tax, places)
    has_no_income = (generation.income <= 0).reshape(-1, *generation.income.shape[-2:]).any(0)
    if has_no_income.any():
        adult_type = TYPES[np.argmax(has_no_income.any(1))]
        location = describe_flagged_places(places, "neighborhood", has_no_income)
        raise InputError(
            f"The policy is impossible: it makes the income of {adult_type} adults negative {location}. "
            "Reduce the subsidy, the tax or the building cost."
        )
    check_funding(generation.funding, places)
