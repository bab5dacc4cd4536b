"""A steady state as users see it."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.model.core.driver import compute_blocks_with_driver
from spatial_ge.model.core.equilibrium_map import MapInputs
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.core.population import sum_by_education
from spatial_ge.model.core.preconditioner import Blocks
from spatial_ge.model.core.pytrees import State, get_pickle_state
from spatial_ge.model.economy import Economy
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.model.xarray_export import convert_generation_to_xarray
from spatial_ge.solvers.compilation import TracedFunction
from spatial_ge.solvers.tracing import get_array_namespace, is_traced

if TYPE_CHECKING:
    import xarray as xr


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Generation):
    """A steady state: a generation that reproduces itself, with its economy and the solver's status."""

    economy: Economy
    residual: Array  # the largest change of log L and V̄ in one plain sweep
    sweeps: Array  # evaluations of the map or of its linearisation
    converged: Array
    feedback: TracedFunction | None = dataclasses.field(default=None, kw_only=True)  # as traced for the solve

    @property
    @compute_in_float64
    def economy_in_effect(self) -> Economy:
        """The economy after the solve's `feedback` is applied at this population, or else `economy` itself."""
        if self.feedback is None:
            return self.economy
        return Economy.from_arrays(
            self.feedback(self.economy.to_arrays(), self.population), self.economy.places
        )

    def __getstate__(self) -> dict[str, PyTree]:
        """A feedback cannot be pickled or saved, so a copy holds the economy in effect instead."""
        return get_pickle_state(dataclasses.replace(self, economy=self.economy_in_effect, feedback=None))

    @functools.cached_property
    def preconditioner(self) -> Blocks:
        """The block preconditioner at this steady state. It is built once, for all solves that start from it."""
        return compute_blocks_with_driver(MapInputs(self.economy_in_effect.to_arrays()), self.unknowns)

    def create_warm_start(self, state: State) -> "Equilibrium":
        """Return a `start` for `solve` at `state` that shares this preconditioner. Its prices are not updated."""
        start = dataclasses.replace(self, **state._asdict())
        vars(start)["preconditioner"] = self.preconditioner
        return start

    @property
    def state(self) -> State:
        return State(self.log_population, self.value)

    @property
    def wage_bill(self) -> Array:
        """(N,) B, the earnings of each neighborhood's adults."""
        xp = get_array_namespace(self)
        wage, workers = xp.asarray(self.wage), sum_by_education(xp.asarray(self.population))
        return (wage[:, self.economy.market] * workers).sum(0)

    @property
    def within_market_share(self) -> Array:
        """(4, N) the probability of choosing each neighborhood, conditional on choosing its market."""
        xp = get_array_namespace(self)
        attraction = xp.exp(xp.asarray(self.choice.log_attraction))
        return attraction / xp.asarray(self.choice.market_attraction)[:, self.economy.market]

    def migration(self) -> Array:
        """Compute the probability, (4, M, M), that a young adult from the row's market moves to the column's."""
        xp = get_array_namespace(self)
        attraction, access = xp.asarray(self.choice.market_attraction), xp.asarray(self.choice.access)
        return xp.asarray(self.economy_in_effect.moving_kernel) * attraction[:, None, :] / access[:, :, None]

    def to_xarray(self) -> "xr.Dataset":
        """Convert every price, quantity and choice to a dataset labelled by place, education and type."""
        dataset = convert_generation_to_xarray(self, self.economy.places)
        return dataset.assign(residual=float(self.residual), sweeps=int(self.sweeps))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.residual):
            return f"Equilibrium({self.economy.places!r}; traced or batched)"
        if not self.converged:
            return f"Equilibrium({self.economy.places!r}; NOT CONVERGED, residual {self.residual:.1e})"
        low, high = average_over_children(self.college_rate, self.children)
        return (
            f"Equilibrium({self.economy.places!r}; output {self.output:.4f}, college rates {low:.1%} and "
            f"{high:.1%}; residual {self.residual:.1e} after {self.sweeps} sweeps)"
        )


def average_over_children(outcome: Array, children: Array) -> Array:
    """Average `outcome` over the `children`, (2, N), of low- and of high-education parents, to shape (2,)."""
    xp = get_array_namespace(outcome, children)
    outcome, children = xp.asarray(outcome), xp.asarray(children)
    return (outcome * children).sum(-1) / children.sum(-1)
