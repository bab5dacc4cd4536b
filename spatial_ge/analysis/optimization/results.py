"""The numeric results of a search for weights, of a search for grants, and of a frontier."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from spatial_ge.analysis.effects import compute_direct_effect
from spatial_ge.analysis.measures import Comparison, compute_income_equivalent
from spatial_ge.analysis.optimization.objectives import WELFARE_AT_BIRTH, compute_optimum_measures
from spatial_ge.analysis.outcomes import compare, compute_amounts_with_yield
from spatial_ge.analysis.place_tables import tabulate_neighborhoods, tabulate_states
from spatial_ge.array_types import Array
from spatial_ge.data.dataset import TYPES
from spatial_ge.formatting import NOISE_THRESHOLD
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places

if TYPE_CHECKING:
    import xarray as xr

FRONTIER_AXES = ["output_pct", "college_rate_low_pp"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OptimumResults:
    """The best of several local optima. It is not proven to be the global optimum.

    Attributes:
        objective: The name of the objective.
        bounds: The lower and upper bound of the weights.
        weights: The weights of `policies.funding`, by neighborhood.
        outcomes: The outcomes of `compare`.
        residual: The first-order residual: the largest change in a log weight under one projected gradient step.
        starts: The objective, residual and evaluation count that each start reached, or its error.
        baseline: The steady state without the policy.
        equalized: The steady state with equal weights.
        equilibrium: The steady state at the optimum.
        measured_in: The mask, (N,), of `for_places`, or None if the objective is national.
    """

    objective: str
    bounds: tuple[float, float]
    weights: pd.Series
    outcomes: dict[str, float]
    residual: float
    starts: pd.DataFrame
    baseline: Equilibrium
    equalized: Equilibrium
    equilibrium: Equilibrium
    measured_in: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    _variable_column: ClassVar[str] = "weight"

    @property
    def welfare_at_birth_pct(self) -> float:
        """The national value of the objective "opportunity". Unlike `welfare_pct`, it counts changes in education.

        Welfare at birth weights each steady state by its own children. In contrast, `child_welfare_pct` uses the
        baseline's pupils as weights.
        """
        return float(Comparison(self.baseline, self.equilibrium)[WELFARE_AT_BIRTH])

    @property
    def counts_at_bounds(self) -> list[int]:
        """The numbers of neighborhoods at the lower bound and at the upper bound."""
        return [int((self.weights == bound).sum()) for bound in self.bounds]

    def compared(self) -> dict[str, Equilibrium]:
        """Return the optimum's steady state, followed by the benchmark steady states, by column label."""
        return {"Best found": self.equilibrium, "Equalization": self.equalized}

    def measures(self) -> pd.DataFrame:
        """Tabulate the outcomes, welfare at birth and children's welfare, with a column for each of `compared`."""
        return self._tabulate_measures(True)

    def measures_for_places(self) -> pd.DataFrame:
        """Tabulate `measures` over the places in which the objective is measured."""
        return self._tabulate_measures(True if self.measured_in is None else self.measured_in)

    def losers(self) -> pd.DataFrame:
        """Tabulate, for each type of young adult, the change in welfare and the percentage whose welfare falls."""
        value_change, weights = self.equilibrium.adult_value - self.baseline.adult_value, self.baseline.young
        columns = {
            "welfare_pct": compute_income_equivalent(np.average(value_change, axis=1, weights=weights)),
            "who_lose_pct": 100 * np.average(value_change < -NOISE_THRESHOLD / 100, axis=1, weights=weights),
        }
        return pd.DataFrame(columns, pd.Index(TYPES, name="type"))

    def largest_cuts(self, count: int = 5) -> pd.DataFrame:
        """Return at most `count` rows of `by_neighborhood`: those with the largest falls in funding per pupil.

        Funding can fall slightly even under a grant, in places where the tax that pays for it lowers rents.
        """
        table = self.by_neighborhood()
        return table[table["funding_pct"] < -NOISE_THRESHOLD].nsmallest(count, "funding_per_pupil_change")

    def by_neighborhood(self) -> pd.DataFrame:
        """Tabulate each neighborhood's weight or grant, its levels, and its changes from the baseline."""
        direct_effect = compute_direct_effect(self.baseline, self.equilibrium)
        table = tabulate_neighborhoods(self.baseline, self.equilibrium, direct_effect)
        return table.assign(**{self._variable_column: self.weights.to_numpy()})

    def by_state(self) -> pd.DataFrame:
        """Tabulate the columns of `Study.by_state` at the optimum."""
        return tabulate_states(self.baseline, self.equilibrium)

    def summary(self) -> dict[str, Any]:
        """Return the outcomes and the diagnostics of the search as built-in types, for JSON."""
        amounts = compute_amounts_with_yield(self.baseline, self.equilibrium)
        cuts = self.largest_cuts()[["neighborhood", "funding_per_pupil_change", "funding_pct", "drifted"]]
        start_rows = self.starts.reset_index().to_dict("records")
        regional_entries = {}
        if self.measured_in is not None:
            regional_entries["for_places"] = self.measures_for_places().iloc[:, 0].to_dict()
        return {
            "objective": self.objective,
            "outcomes": self.outcomes,
            "welfare_at_birth_pct": self.welfare_at_birth_pct,
            "amounts": {name: None if np.isnan(value) else value for name, value in amounts.items()},
            "losers": self.losers().to_dict("index"),
            "largest_cuts": cuts.to_dict("records"),
            **self._summarize_benchmarks(),
            **regional_entries,
            "first_order_residual": self.residual,
            "bounds": [bound if np.isfinite(bound) else None for bound in self.bounds],
            "neighborhoods_at_bounds": self.counts_at_bounds,
            "starts": [{key: value for key, value in row.items() if pd.notna(value)} for row in start_rows],
        }

    def to_xarray(self) -> "xr.Dataset":
        """Convert the steady state, the outcomes, and the weights or grants to a labelled dataset."""
        variables = {
            **self.outcomes,
            "welfare_at_birth_pct": self.welfare_at_birth_pct,
            "first_order_residual": self.residual,
            self._variable_column: ("neighborhood", self.weights.to_numpy()),
        }
        return self.equilibrium.to_xarray().assign(variables)

    def _tabulate_measures(self, mask: Array) -> pd.DataFrame:
        columns = {
            label: compute_optimum_measures(self.baseline, reform, mask)
            for label, reform in self.compared().items()
        }
        return pd.DataFrame(columns, dtype=float).rename_axis("outcome")

    def _summarize_benchmarks(self) -> dict[str, object]:
        """Return the entries of `summary` that depend on the kind of search."""
        return {"equalization": compute_float_outcomes(self.baseline, self.equalized)}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GrantOptimumResults(OptimumResults):
    """The best grants found for a budget. `weights` holds the grants, and `equalized` has equal grants.

    Attributes:
        budget: The outlay per year, in the dataset's money.
        cap: The upper bound of each grant: 0 where none is allowed, and infinite where it is unbounded.
        paid_by: "nation" or "state".
        formula: The formula's constant and the coefficient of each covariate, or None without a formula.
        free: With a formula, the optimum in which each neighborhood's grant is a free variable.
    """

    budget: float
    cap: pd.Series
    paid_by: str
    formula: pd.Series | None = None
    free: "GrantOptimumResults | None" = None

    _variable_column: ClassVar[str] = "amount"

    @property
    def grants(self) -> pd.Series:
        """The grant per pupil, by neighborhood, for use as the `amount` of `policies.grant`."""
        return self.weights

    @property
    def counts_at_bounds(self) -> list[int]:
        """The numbers of allowed neighborhoods whose grant is 0, and whose grant is at the cap."""
        is_allowed = self.cap > 0
        return [int((is_allowed & (self.grants == bound)).sum()) for bound in (0, self.cap)]

    def compared(self) -> dict[str, Equilibrium]:
        """Return the steady states of any formula, of the free grants and of equal grants, by column label."""
        formula = {"Best formula": self.equilibrium} if self.free else {}
        return {**formula, "Best found": (self.free or self).equilibrium, "Equal grants": self.equalized}

    def _summarize_benchmarks(self) -> dict[str, object]:
        entries: dict[str, object] = {
            "budget": self.budget,
            "paid_by": self.paid_by,
            "equal_grants": compute_float_outcomes(self.baseline, self.equalized),
        }
        if self.formula is not None and self.free is not None:
            entries |= {"formula": self.formula.to_dict(), "free": self.free.summary()}
        return entries


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FrontierResults:
    """Funding weights ordered from the optimum of "output" to the optimum of "college_rate_low".

    Attributes:
        table: The outcomes of `compare` and the first-order residual, with a row for each point.
        weights: The weights, with a row for each neighborhood and a column for each point.
        welfare_at_birth_pct: The change in welfare at birth, by point.
        places: The places of the economy.
    """

    table: pd.DataFrame
    weights: pd.DataFrame
    welfare_at_birth_pct: pd.Series
    places: Places

    def to_xarray(self) -> "xr.Dataset":
        """Convert the outcomes and the weights to a dataset with the dimensions `point` and `neighborhood`."""
        dataset = self.table.join(self.welfare_at_birth_pct).to_xarray()
        dataset = dataset.assign_coords(neighborhood=self.weights.index.to_numpy(object))
        return dataset.assign(weight=(("neighborhood", "point"), self.weights.to_numpy()))


def compute_float_outcomes(baseline: Equilibrium, reform: Equilibrium) -> dict[str, float]:
    """Compute the outcomes of `compare` as Python floats."""
    return {name: float(value) for name, value in compare(baseline, reform).items()}
