"""The pytrees of arrays that the compiled model takes.

There are N neighborhoods in M markets and S states. A first axis of length 2 is education (low, high), and one of
length 4 is type (low_nonparent, low_parent, high_nonparent, high_parent).
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.spatial.segments import Segments


def convert_to_numpy(tree: PyTree) -> PyTree:
    """Convert the JAX arrays in `tree` to NumPy, keeping the order of a dictionary's keys."""
    if type(tree) is dict:
        return {key: convert_to_numpy(value) for key, value in tree.items()}
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf, tree)


def get_pickle_state(instance: PyTree) -> dict[str, PyTree]:
    """Return a dataclass's fields as NumPy arrays. JAX arrays would be unpickled as float32 where x64 is off."""
    return {
        field.name: convert_to_numpy(getattr(instance, field.name)) for field in dataclasses.fields(instance)
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """The structural parameters."""

    sigma_n: Array  # spread of tastes for places
    sigma_e: Array  # spread of tastes for education
    beta: Array  # parents' weight on their children's prospects
    theta: Array  # parents' amenities relative to non-parents'
    rho: Array  # elasticity of substitution between the two kinds of labor
    gamma: Array  # (2,) effect of log funding
    alpha: Array  # (4,) housing share of spending
    phi: Array  # (2,) probability of parenthood
    zeta: Array  # (2,) peer effect
    funding_share: Array  # school funding over the wage bill, in the data
    amenity_level: Array  # added to the amenities of the college-educated

    __getstate__ = get_pickle_state

    def to_dict(self) -> dict[str, float | list[float]]:
        """Convert the parameters to Python floats and lists."""
        return {
            field.name: np.asarray(getattr(self, field.name)).tolist() for field in dataclasses.fields(self)
        }


class State(NamedTuple):
    """The adults, and the values that their children expect. Every price and choice follows from these."""

    log_population: Array  # (4, N) log L; adults sum to 1
    value: Array  # (2, M) V̄, the next generation's expected value by education


class Unknowns(NamedTuple):
    """The variables that the solver iterates on: the state, and the tax rates that finance funding floors.

    Those rates have no closed form, since a higher tax lowers local funding, which raises the top-up to the floor.
    """

    log_population: Array
    value: Array
    floor_tax: Array  # (1 + S,) what floors add to the federal wage tax, then to each state's

    @property
    def state(self) -> State:
        return State(self.log_population, self.value)


class Geography(NamedTuple):
    """The partitions of the neighborhoods into markets and into states."""

    markets: Segments
    states: Segments


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EconomyFields:
    """The parameters, fundamentals and policy of an economy. `model.fields` has each field's range and role."""

    parameters: Parameters

    productivity: Array  # (M,) Z
    skill_share: Array  # (2, M) S, summing to 1 over education
    moving_kernel: Array  # (4, M, M) K, origin by destination; (1, M, M) when the types share one
    amenity: Array  # (4, N) A
    education_productivity: Array  # (2, N) Q
    housing: Array  # (N,) H
    housing_elasticity: Array  # (N,) ξ
    pupils_per_child: Array  # (N,) κ

    federal_tax: Array  # t_f, on wages net of the state's tax
    state_tax: Array  # (S,) t_s, on wages
    rent_tax: Array  # (N,) t_n
    federal_weight: Array  # (N,) δ^f, per student
    state_weight: Array  # (N,) δ^s, per student
    subsidy: Array  # (4, N) b, as a share of the wage
    building_cost: Array  # (N,) per year, paid out of the housing fund
    local_ownership: Array  # ω, the share of a state's net rents that goes to its own adults

    # A grant fixes the funding per student, and its cost is added to that government's wage tax.
    federal_grant: Array  # f̄, the mean per student
    grant_weight: Array  # (N,) δ, the allocation of the federal grant
    state_grant: Array  # (S,) the same for every student of the state
    pupil_grant: Array  # (2, N) a, in addition to all other funding: paid by the nation, and by the state
    funding_floor: Array  # (2, N) the minimum funding that each of the two guarantees

    # The remaining arrays enter no equation. They convert results into money and head counts.
    # The rates that equal funding replaced distinguish a reallocation from a tax cut.
    replaced_federal_tax: Array
    replaced_state_tax: Array  # (S,)
    replaced_rent_tax: Array  # (N,)
    unused_tax_relief: Array  # (N,) per pupil: the property tax relief of grants in excess of that tax
    priced_housing: Array  # (N,) the part of H that was added at a building cost
    money_unit: Array  # u, money per pupil for one unit of funding
    pupil_unit: Array  # n, pupils for one unit of P
    school_years: Array

    start: State  # the default initial point of a solve: the data

    __getstate__ = get_pickle_state

    def get_unknowns(self, state: State | Unknowns | None = None) -> Unknowns:
        """Return `state`, by default the data, with floor taxes of zero unless it has its own."""
        state = self.start if state is None else state
        return state if isinstance(state, Unknowns) else Unknowns(*state, np.zeros(1 + len(self.state_tax)))

    def get_array_fields(self) -> dict[str, PyTree]:
        """Return the fields that `Economy` and `EconomyArrays` share, by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(EconomyFields)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EconomyArrays(EconomyFields):
    """An economy without labels. Its geography is an argument too, so one compilation serves all of a size."""

    geography: Geography

    @property
    def market(self) -> Array:
        """(N,) the index of each neighborhood's market."""
        return self.geography.markets.ids

    @property
    def state(self) -> Array:
        """(N,) the index of each neighborhood's state."""
        return self.geography.states.ids
