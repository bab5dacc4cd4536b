"""The Markov chain of education and location that a lineage follows.

A state, or family, is the parent's education e (low or high) and the place n where the children grow up. Each
child finishes college with probability p(e, n), and then chooses a place for its own family. That choice
factors into migration between markets and a share within the market, so no N × N matrix is formed.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from spatial_ge.arguments import extract_axis_labels
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list

if TYPE_CHECKING:  # At run time, a chain imports only NumPy.
    import pandas as pd

    from spatial_ge.model.equilibrium import Equilibrium

type ChainSource = FamilyChain | Equilibrium

# The parents' rows among the types low_nonparent, low_parent, high_nonparent and high_parent.
_PARENT_TYPES = slice(1, None, 2)
_SUM_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, init=False)
class FamilyChain:
    """The distribution of parents over places and the college rates of their children.

    Arrays of shape (2, N) have one row each for low and high parental education, and one column per place.

    Args:
        location: The shares π(n|e) of parents by place, of shape (2, N). With `market`, shares within each
            market.
        college_rate: The probabilities p(e, n) that a child finishes college, of shape (2, N).
        stay: The probability that an adult remains in the childhood place without making a location choice.
        market: The zero-based market index of each place, of shape (N,). By default all places form one
            market.
        migration: The probabilities of moving from the childhood market to each market, of shape (2, M, M).
        wage: Wages, of shape (2, N). They are required only for measures of income.
        families: The first generation's distribution, of shape (2, N). The default is the chain's steady
            state.

    Example:
        >>> import spatial_ge as sg
        >>> chain = sg.mobility.FamilyChain([[0.75, 0.25], [0.25, 0.75]], [[0.15, 0.35], [0.45, 0.65]])
        >>> chain.families.round(3).tolist()
        [[0.5, 0.167], [0.083, 0.25]]
    """

    location: np.ndarray
    college_rate: np.ndarray
    stay: float
    market: np.ndarray
    migration: np.ndarray
    wage: np.ndarray | None
    _families: np.ndarray | None
    _place_ids: list[Hashable] | None

    def __init__(
        self,
        location: ArrayLike,
        college_rate: ArrayLike,
        *,
        stay: float = 0.0,
        market: ArrayLike | None = None,
        migration: ArrayLike | None = None,
        wage: ArrayLike | None = None,
        families: ArrayLike | None = None,
    ) -> None:
        place_arguments = {"location": location, "college_rate": college_rate, "market": market, "wage": wage}
        place_ids = _extract_place_ids(migration, **place_arguments, families=families)
        shares = _coerce_array("location", location, (2, None), upper=1)
        place_count = shares.shape[1]
        if not 0 <= stay < 1:
            raise InputError(f"stay must be >= 0 and < 1; got {stay}.")
        if (market is None) != (migration is None):
            missing = "market" if market is None else "migration"
            raise InputError(f"market and migration must be passed together; got {missing}=None.")
        migration_rates = (
            np.ones((2, 1, 1))
            if migration is None
            else _coerce_array("migration", migration, (2, None, None))
        )
        market_index = (
            np.zeros(place_count) if market is None else _coerce_array("market", market, (place_count,))
        )
        if (
            migration_rates.shape[1] != migration_rates.shape[2]
            or market_index.max() >= migration_rates.shape[1]
            or np.any(market_index % 1)
        ):
            raise InputError(
                "migration must have shape (2, M, M), and market must contain integers from 0 to M − 1; got "
                f"shape {migration_rates.shape} and market values from {market_index.min():g} to "
                f"{market_index.max():g}."
            )
        self.__dict__.update(
            location=shares,
            college_rate=_coerce_array("college_rate", college_rate, shares.shape, upper=1),
            stay=float(stay),
            _place_ids=place_ids,
            market=market_index.astype(np.intp),
            migration=migration_rates,
            wage=None if wage is None else _coerce_array("wage", wage, shares.shape),
            _families=None if families is None else _coerce_array("families", families, shares.shape),
        )
        if self.wage is not None and self.wage.min() <= 0:
            raise InputError(f"wage must be > 0; got a minimum of {self.wage.min():g}.")
        if self._families is not None and self._families.sum(axis=1).min() <= 0:
            raise InputError(
                "families must have a positive sum for each education level; got "
                f"{self._families.sum(axis=1).tolist()}."
            )
        _require_unit_sums(
            "location must sum to 1 over the places of each market", self._sum_by_market(shares)
        )
        _require_unit_sums("Each row of migration must sum to 1", migration_rates.sum(axis=2))

    @classmethod
    def from_equilibrium(cls, equilibrium: "Equilibrium") -> "FamilyChain":
        """Build the chain of a solved equilibrium.

        Only parents have children, so lineages migrate as parents do.

        Args:
            equilibrium: A result of `solve`.

        Returns:
            A chain over the equilibrium's neighborhoods, with wages.

        Example:
            >>> import spatial_ge as sg
            >>> baseline = sg.solve(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40)))
            >>> sg.mobility.FamilyChain.from_equilibrium(baseline).college_rate.shape
            (2, 40)
        """
        import pandas as pd

        market = np.asarray(equilibrium.economy.market)
        place_ids = getattr(getattr(equilibrium.economy, "places", None), "neighborhoods", {}).get(
            "neighborhood"
        )
        return cls(
            pd.DataFrame(np.asarray(equilibrium.within_market_share)[_PARENT_TYPES], columns=place_ids),
            equilibrium.college_rate,
            market=market,
            migration=np.asarray(equilibrium.migration())[_PARENT_TYPES],
            wage=np.asarray(equilibrium.wage)[:, market],
            families=equilibrium.children,
        )

    @classmethod
    def from_table(cls, table: "pd.DataFrame", *, stay: float = 0.0) -> "FamilyChain":
        """Build a chain from a table with one row per place or one row per child.

        Args:
            table: A table of places has the columns `place, share_low, share_high, college_rate_low,
                college_rate_high`, and optionally `wage_low` and `wage_high`; shares may be counts. A table
                of children has `place, parent_college, college`, of which the last two are 0 or 1.
            stay: The probability that an adult remains in the childhood place without making a location
                choice.

        Returns:
            A chain whose places form one market.

        Example:
            >>> import pandas as pd
            >>> import spatial_ge as sg
            >>> children = pd.DataFrame({"place": "a", "parent_college": [0, 0, 1], "college": [0, 1, 1]})
            >>> sg.mobility.FamilyChain.from_table(children).college_rate.tolist()
            [[0.5], [1.0]]
        """
        from spatial_ge.mobility.lineages.tables import build_chain_arrays

        location, college_rate, wage = build_chain_arrays(table)
        return cls(location, college_rate, stay=stay, wage=wage)

    @cached_property
    def families(self) -> np.ndarray:
        """The first generation's distribution over education and place, of shape (2, N) and summing to 1."""
        mass = self._solve_steady_state() if self._families is None else self._families
        return mass / mass.sum()

    def expect_of_child(self, value: np.ndarray) -> np.ndarray:
        """Compute, for each state, the expectation of `value` in the next generation. Both have shape (2, N)."""
        by_market = self._sum_by_market(self.location * value)
        value_if_moving = np.stack([self.migration[e] @ by_market[e] for e in range(2)])[:, self.market]
        low, high = self.stay * value + (1 - self.stay) * value_if_moving
        return low + self.college_rate * (high - low)

    def _sum_by_market(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` of shape (2, N) over the places of each market, giving shape (2, M)."""
        return np.stack([np.bincount(self.market, row, self.migration.shape[1]) for row in values])

    def _solve_steady_state(self) -> np.ndarray:
        """Solve for the stationary distribution, of shape (2, N) and up to scale.

        The unknowns are the adults who make a location choice, by education and market, so the linear system
        has size 2M regardless of N.
        """
        market_count = self.migration.shape[1]
        # These two arrays have the axes (place, child's education, parent's education).
        education_transition = np.stack([1 - self.college_rate.T, self.college_rate.T], axis=1)
        families_per_arrival = (
            np.linalg.inv(np.eye(2) - self.stay * education_transition) * self.location.T[:, None, :]
        )
        departures = np.zeros((market_count, 2, 2))
        np.add.at(departures, self.market, (1 - self.stay) * education_transition @ families_per_arrival)
        transition = np.einsum("fod,ofe->fdeo", self.migration, departures).reshape(
            2 * market_count, 2 * market_count
        )
        # Adding the sum of the unknowns to every equation normalizes the solution. The system is nonsingular if
        # and only if the steady state is unique.
        system = np.eye(2 * market_count) - transition + 1
        if np.linalg.cond(system, 1) > 1e12:
            raise InputError(
                "The chain has more than one steady state: migration and college_rate leave some markets or "
                "education levels unreachable from others. Pass the first generation's distribution as "
                "families."
            )
        arrivals = np.linalg.solve(system, np.ones(2 * market_count)).reshape(2, market_count)
        return np.einsum("nfe,en->fn", families_per_arrival, arrivals[:, self.market]).clip(min=0)


def coerce_chain(source: ChainSource) -> FamilyChain:
    """Return `source` if it is a `FamilyChain`, and otherwise the chain of the equilibrium `source`."""
    if isinstance(source, FamilyChain):
        return source
    if not hasattr(source, "migration"):
        raise InputError(
            f"source must be a solved equilibrium or a FamilyChain; got {type(source).__name__}. For arrays, "
            "pass FamilyChain(location, college_rate)."
        )
    return FamilyChain.from_equilibrium(source)


def _extract_place_ids(migration: ArrayLike | None, **arguments: ArrayLike | None) -> list[Hashable] | None:
    """Return the place ids of the pandas or xarray `arguments`, or None if they have only default labels.

    Arrays are used by position, so labels that contradict their positions raise `InputError`.
    """
    place_ids = None
    for name, values in arguments.items():
        for array in values if isinstance(values, list | tuple) else [values]:
            *rows, ids = extract_axis_labels(array) or [None]
            first, last = (str(rows[0][end]) if rows and rows[0] else "" for end in (0, -1))
            if "high" in first or "low" in last or (first, last) == ("1", "0"):
                raise InputError(f"The rows of {name} must be low and then high education; got {rows[0]}.")
            place_ids = place_ids or ids
            if ids and ids != place_ids:
                raise InputError(
                    f"{name} is labelled with other places than an earlier argument, or in another order: "
                    f"expected {format_list(place_ids or ())}; got {format_list(ids)}."
                )
    for array in migration if isinstance(migration, list | tuple) else [migration]:
        for ids in extract_axis_labels(array)[-2:]:
            if ids and ids != list(range(len(ids))):
                raise InputError(
                    f"migration must label its markets 0 to M − 1 in order; got {format_list(ids)}."
                )
    return None if place_ids and place_ids == list(range(len(place_ids))) else place_ids


def _coerce_array(
    name: str, values: ArrayLike, shape: tuple[int | None, ...], upper: float = np.inf
) -> np.ndarray:
    """Convert `values` to a finite float array in [0, `upper`]. None in `shape` matches any size."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a numeric array; converting the {type(values).__name__} failed: {error}"
        ) from error
    has_expected_sizes = all(n in (None, size) for n, size in zip(shape, array.shape, strict=False))
    if array.ndim != len(shape) or not has_expected_sizes or not array.size:
        expected = ", ".join("any" if n is None else str(n) for n in shape)
        raise InputError(f"{name} must have shape ({expected}); got {array.shape}.")
    maximum = array.max()
    if not (array.min() >= 0 and maximum <= upper + 1e-12 and np.isfinite(maximum)):
        allowed = "finite and >= 0" if np.isinf(upper) else f"between 0 and {upper:g}"
        raise InputError(f"{name} must be {allowed}; got values from {array.min():g} to {maximum:g}.")
    return array


def _require_unit_sums(requirement: str, sums: np.ndarray) -> None:
    """Raise `InputError` with the text `requirement` unless every entry of `sums` is 1 within tolerance."""
    worst_sum = sums.flat[np.abs(sums - 1).argmax()]
    if abs(worst_sum - 1) > _SUM_TOLERANCE:
        raise InputError(f"{requirement}, for each education level; got a sum of {worst_sum:.7g}.")
