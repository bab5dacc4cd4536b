"""The equilibrium map of a perfect-foresight path, along which people flow forward and values backward.

Row t of a path holds L_t and V̄_(t+1).
"""

import dataclasses

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array, PyTree
from spatial_ge.model.core.equilibrium_map import MapInputs, advance_generation, evaluate_generation
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.model.core.scope import DerivativeScope
from spatial_ge.solvers.compilation import jit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PathInputs:
    """Everything that the map of a path depends on, other than the path."""

    terminal_inputs: MapInputs  # those of the new steady state
    initial_young: Array  # (4, M) generation 1, which has left school and has not yet moved
    terminal_state: Unknowns  # the new steady state, whose values the last generation's children expect
    # The economy's fields that vary along the path, with a row for each generation. The last row is permanent.
    schedule: dict[str, PyTree] = dataclasses.field(default_factory=dict)

    def get_generation_inputs(self, index: Array) -> MapInputs:
        scheduled = jax.tree.map(lambda rows: rows[jnp.minimum(index, len(rows) - 1)], self.schedule)
        inputs = self.terminal_inputs
        is_symmetric = None if "moving_kernel" in scheduled else inputs.is_symmetric
        return MapInputs(dataclasses.replace(inputs.economy, **scheduled), inputs.feedback, is_symmetric)


def evaluate_path_map(path: Unknowns, inputs: PathInputs) -> Unknowns:
    """Compute one sweep of a path."""

    def advance_row(young: Array, row: tuple[Unknowns, Array]) -> tuple[Array, Unknowns]:
        state, index = row
        generation_inputs = inputs.get_generation_inputs(index)
        updated, next_young = advance_generation(state, young, generation_inputs, DerivativeScope.NATION)
        return next_young, updated

    _, updated = jax.lax.scan(advance_row, inputs.initial_young, (path, jnp.arange(len(path.value))))
    return updated._replace(value=jnp.concatenate([updated.value[1:], inputs.terminal_state.value[None]]))


@jit
def compute_path_results(path: Unknowns, inputs: PathInputs) -> Generation:
    """Compute every generation of `path`, stacked along a first axis."""
    rows = path, jnp.arange(len(path.value))
    return jax.lax.map(lambda row: evaluate_generation(row[0], inputs.get_generation_inputs(row[1])), rows)
