"""The inputs of the compiled map for a labelled economy, with a user's feedback function traced."""

import dataclasses
from collections.abc import Callable

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.model.core.equilibrium_map import MapInputs
from spatial_ge.model.core.pytrees import EconomyArrays
from spatial_ge.model.economy import Economy
from spatial_ge.solvers.compilation import trace_function

type Feedback = Callable[[Economy, Array], Economy]


def create_map_inputs(economy: Economy, feedback: Feedback | None = None) -> MapInputs:
    """Drop the labels of `economy`, and trace `feedback` with the current values of whatever it closes over."""
    arrays = economy.to_arrays()
    if feedback is None:
        return MapInputs(arrays)
    if not callable(feedback):
        raise InputError(
            f"feedback must be a function of (economy, population); got {type(feedback).__name__}."
        )

    def apply_feedback(feedback: Feedback, arrays: EconomyArrays, population: Array) -> EconomyArrays:
        updated = feedback(Economy.from_arrays(arrays, economy.places), population)
        if not isinstance(updated, Economy):
            raise InputError(
                f"feedback must return an Economy, as economy.replace does; got {type(updated).__name__}."
            )
        return dataclasses.replace(arrays, **updated.get_array_fields())

    population = np.ones(np.shape(economy.start.log_population))  # Only its shape and dtype are used.
    return MapInputs(arrays, trace_function(apply_feedback, feedback, arrays, population)[0])
