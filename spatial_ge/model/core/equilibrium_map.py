"""The equilibrium map, whose fixed point is a steady state."""

import dataclasses

import jax
import jax.numpy as jnp

from spatial_ge.array_types import Array
from spatial_ge.model.core.generation import Generation, compute_generation
from spatial_ge.model.core.location import compute_next_log_population
from spatial_ge.model.core.pytrees import EconomyArrays, Unknowns
from spatial_ge.model.core.scope import DerivativeScope
from spatial_ge.solvers.compilation import TracedFunction
from spatial_ge.solvers.devices import get_default_platform


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MapInputs:
    """Everything that the equilibrium map depends on, other than the unknowns."""

    economy: EconomyArrays
    feedback: TracedFunction | None = None  # from (economy, population) to the economy in effect
    is_symmetric: Array | None = None  # whether the kernel equals its transpose; None if that is not known

    def detect_symmetry(self) -> "MapInputs":
        """Test whether a kernel that all types share is symmetric, which makes one product faster on a CPU."""
        kernel = self.economy.moving_kernel
        if len(kernel) > 1 or self.feedback is not None or get_default_platform() != "cpu":
            return self
        return dataclasses.replace(self, is_symmetric=(kernel[0] == kernel[0].T).all())

    def apply_feedback(self, state: Unknowns, scope: DerivativeScope) -> EconomyArrays:
        """Return the economy in effect at `state`."""
        if self.feedback is None:
            return self.economy
        return self.feedback(self.economy, scope.mask_market_gradient(jnp.exp(state.log_population)))


def evaluate_generation(state: Unknowns, inputs: MapInputs) -> Generation:
    """Compute the prices and choices at `state`, in the economy that is in effect there."""
    scope = DerivativeScope.NATION
    return compute_generation(state, inputs.apply_feedback(state, scope), scope, inputs.is_symmetric)


def advance_generation(
    state: Unknowns, young: Array | None, inputs: MapInputs, scope: DerivativeScope
) -> tuple[Unknowns, Array]:
    """Move the `young` adults, (4, M), at the prices of `state`. If `young` is None, they are the state's children.

    Returns:
        The updated unknowns, and the state's children as young adults.
    """
    economy = inputs.apply_feedback(state, scope)
    generation = compute_generation(state, economy, scope, inputs.is_symmetric)
    movers = generation.young if young is None else young
    log_population = compute_next_log_population(movers, generation.choice, economy, scope)
    return Unknowns(log_population, generation.expected_value, generation.floor_tax), generation.young


def evaluate_map(
    state: Unknowns, inputs: MapInputs, scope: DerivativeScope = DerivativeScope.NATION
) -> Unknowns:
    """Compute one sweep: the next state if the children face the same prices as their parents."""
    return advance_generation(state, None, inputs, scope)[0]
