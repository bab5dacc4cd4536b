"""The economy as users see it: the model's arrays, with the labels of their places."""

import dataclasses

import jax
import numpy as np

from spatial_ge.alignment import align_to_labels
from spatial_ge.arguments import extract_axis_labels
from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.model.core.pytrees import EconomyArrays, EconomyFields
from spatial_ge.model.fields import FIELDS, check_field, get_axis_labels
from spatial_ge.model.parameters import PUBLISHED_PARAMETERS, coerce_parameter
from spatial_ge.model.places import Places
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.solvers.tracing import get_array_namespace

STATE_AXES = {"log_population": ("type", "neighborhood"), "value": ("education", "market")}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Economy(EconomyFields):
    """The parameters, fundamentals and policy of N neighborhoods in M markets and S states.

    An economy is an immutable pytree, and every leaf can be differentiated. A first axis of length 2 is education,
    and one of length 4 is type.
    """

    places: Places

    @classmethod
    def from_arrays(cls, arrays: EconomyFields, places: Places) -> "Economy":
        """Attach the labels `places` to `arrays`."""
        return cls(**arrays.get_array_fields(), places=places)

    def to_arrays(self) -> EconomyArrays:
        """Drop the labels, for compiled code."""
        return EconomyArrays(**self.get_array_fields(), geography=self.places.geography)

    @property
    def market(self) -> Array:
        """(N,) the index of each neighborhood's market."""
        return self.places.market

    @property
    def state(self) -> Array:
        """(N,) the index of each neighborhood's state."""
        return self.places.state

    @compute_in_float64
    def replace(self, **changes: Array) -> "Economy":
        """Return a copy with other parameters, fundamentals or policy fields. Nothing is calibrated again.

        Each value is broadcast to the shape of the field that it replaces, so that the solver need not compile
        again. A Series, DataFrame or DataArray is matched by its labels.

        The labels must name each place, education, type or payer exactly once, with places on the last axis. A default
        pandas index counts as positions. The same applies to the parameters of `calibrate`.
        """
        parameter_names = [name for name in PUBLISHED_PARAMETERS if name in changes]
        parameters = {name: coerce_parameter(name, changes.pop(name)) for name in parameter_names}
        fields = {name: self._coerce_field(name, value) for name, value in changes.items()}
        return dataclasses.replace(
            self, parameters=dataclasses.replace(self.parameters, **parameters), **fields
        )

    def _coerce_field(self, name: str, value: Array) -> Array:
        if name not in FIELDS:
            names = ", ".join([*PUBLISHED_PARAMETERS, *FIELDS])
            raise InputError(f"An economy has no {name!r}. Its parameters and fields are {names}.")
        if extract_axis_labels(value) or isinstance(value, list | tuple):
            value = align_to_labels(
                value, name, [get_axis_labels(axis, self.places) for axis in FIELDS[name].axes]
            )
        xp, shape = get_array_namespace(value), np.shape(getattr(self, name))
        try:
            array = xp.array(value, dtype=np.float64)
            if name == "moving_kernel" and array.shape[:-2] in ((1,), (4,)):
                shape = (len(array), *shape[1:])
            array = xp.broadcast_to(array, shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers that broadcast to the shape {shape}: {error}") from None
        check_field(name, array, self.places)
        return array

    def __repr__(self) -> str:
        return f"Economy({self.places!r})"
