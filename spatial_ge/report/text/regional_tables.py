"""The named regions on which a policy is reported, and its tables for those regions."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from spatial_ge.analysis import incidence
from spatial_ge.analysis.decomposition import decompose_entrants
from spatial_ge.analysis.effects import flag_changed_places
from spatial_ge.analysis.first_years import compute_first_year_entrants
from spatial_ge.analysis.incidence import POVERTY_COLUMN, ColumnValues
from spatial_ge.analysis.measures import Comparison
from spatial_ge.analysis.noise import remove_solver_noise
from spatial_ge.analysis.outcomes import compute_amounts_with_yield
from spatial_ge.analysis.outlay import is_cost_known
from spatial_ge.analysis.place_tables import tabulate_region
from spatial_ge.analysis.taxes import TAX_RATE_ATOL, compute_tax_changes
from spatial_ge.formatting import NOISE_THRESHOLD
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places
from spatial_ge.model.units import Units
from spatial_ge.report.text.labels import PUPIL_GROUP_LABELS
from spatial_ge.report.text.place_names import (
    MAX_NAMED_STATES,
    NATION_NAME,
    format_region_name,
    is_union_of_states,
    shorten_region_name,
)

_MAX_REGIONAL_SHARE = 0.98  # A region with a larger share of pupils is not reported apart from the nation.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RegionalTables:
    """The tables of one reform by named region. Each is computed on first use, and omits the solver's noise.

    Attributes:
        baseline: The steady state without the policy.
        reform: The steady state with the policy, or one generation of a transition.
        description: The policy in plain language.
        selected: (N,) the neighborhoods to report first, if any.
        stage: The phrase that says when `reform` holds.
        first_economy: The economy in generation 1, if it may differ from that of `reform`.
    """

    baseline: Equilibrium
    reform: Equilibrium
    description: str = ""
    selected: np.ndarray | None = None
    stage: str = "in the long run"
    first_economy: Economy | None = None

    @property
    def places(self) -> Places:
        """The labels of the economy's places."""
        return self.baseline.economy.places

    @functools.cached_property
    def reached(self) -> np.ndarray:
        """(N,) the neighborhoods that the policy changes."""
        return flag_changed_places(self.baseline, self.reform)

    @functools.cached_property
    def changes_nothing(self) -> bool:
        """Whether the policy reaches no neighborhood and changes no population."""
        max_change = np.abs(self.reform.log_population - self.baseline.log_population).max()
        return not self.reached.any() and max_change < NOISE_THRESHOLD

    @functools.cached_property
    def regions(self) -> dict[str, np.ndarray]:
        """The distinct masks, by name, of the selected places, the places reached, their states and the nation."""
        places, pupils = self.places, self.baseline.pupils.sum(0)
        candidates = [(self.selected, "chosen"), (self.reached, "reached")]
        # The states that contain the places reached form a region only if they are few or finance the policy.
        in_reached_state = np.isin(places.state, places.state[self.reached])
        has_state_tax_change = np.abs(self.reform.state_tax - self.baseline.state_tax).max() > TAX_RATE_ATOL
        if has_state_tax_change or len(np.unique(places.state[in_reached_state])) <= MAX_NAMED_STATES:
            candidates.append((in_reached_state, "reached"))
        regions: dict[str, np.ndarray] = {}
        for mask, participle in candidates:
            if mask is None or not mask.any() or pupils[mask].sum() > _MAX_REGIONAL_SHARE * pupils.sum():
                continue
            if not any((mask == other_mask).all() for other_mask in regions.values()):
                regions[format_region_name(places, mask, participle)] = mask
        return regions | {NATION_NAME: np.ones(len(pupils), bool)}

    @property
    def primary_region(self) -> str:
        """The name of the region that is reported first."""
        return next(iter(self.regions))

    @functools.cached_property
    def comparison_region(self) -> str:
        """The name of the region within which places are ranked: the selection, or the first union of states."""
        if self.selected is not None and self.selected.sum() >= incidence.QUINTILE_COUNT:
            return self.primary_region
        return next(name for name, mask in self.regions.items() if is_union_of_states(self.places, mask))

    @functools.cached_property
    def for_places(self) -> pd.DataFrame:
        """The columns of `Study.for_places`, by region."""
        rows = [tabulate_region(self.baseline, self.reform, mask) for mask in self.regions.values()]
        return remove_solver_noise(pd.concat(rows).set_axis(pd.Index(self.regions, name="places")))

    @functools.cached_property
    def amounts(self) -> dict[str, float]:
        """The nation's yearly amounts, with the financed part of the outlay."""
        return compute_amounts_with_yield(self.baseline, self.reform)

    @functools.cached_property
    def cost_known(self) -> bool:
        """Whether a budget finances every change."""
        return is_cost_known(self.baseline.economy, self.reform.economy)

    @functools.cached_property
    def taxes(self) -> pd.DataFrame:
        """One row for each tax that changes, with the fields of `TaxChange`. `mean` is its `varies_by_place`."""
        labels = {
            "federal": "federal wage tax",
            "state": f"{self.places.provenance.word('state')} wage tax",
            "lump_sum": "tax on every adult",
            "property": "property tax",
        }
        rows = {}
        for tax, change in compute_tax_changes(self.baseline, self.reform).items():
            label = labels[tax]
            if not change.mask.all():
                label += (
                    f" in {shorten_region_name(format_region_name(self.places, change.mask, 'affected'))}"
                )
            rows[label] = (change.before, change.after, change.base, change.revenue, change.varies_by_place)
        columns = ["before", "after", "base", "revenue", "mean"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="tax"), columns)

    @functools.cached_property
    def sorted_by(self) -> str:
        """The column that defines the quintiles: child poverty if it is available, and otherwise baseline funding."""
        return POVERTY_COLUMN if self._has_shares(POVERTY_COLUMN) else "funding_per_pupil"

    @functools.cached_property
    def by_group(self) -> pd.DataFrame:
        """The table of `Study.by_group` in the comparison region."""
        quintiles = incidence.assign_quintiles(
            self.baseline, self.sorted_by, self.flag_known_values(self.sorted_by)
        )
        table = remove_solver_noise(incidence.tabulate_quintiles(self.baseline, self.reform, quintiles))
        return self._prepend_region_level(table.assign(sorted_by=self.sorted_by), "group")

    @functools.cached_property
    def for_pupils(self) -> pd.DataFrame:
        """The table of `Study.for_pupils` in the comparison region, for each standard group in the dataset.

        The column `left_out` counts the places with a missing value.
        """
        rows = {}
        for column in filter(self._has_shares, PUPIL_GROUP_LABELS):
            shares = self._get_pupil_shares(column)
            changes = incidence.compute_pupil_group_changes(self.baseline, self.reform, shares.values)
            rows[column] = changes | {
                "left_out": self.regions[self.comparison_region].sum() - shares.is_known.sum()
            }
        table = pd.DataFrame(list(rows.values()), list(rows), [*incidence.PUPIL_GROUP_COLUMNS, "left_out"])
        return self._prepend_region_level(table.mask(table.abs() < NOISE_THRESHOLD, 0), "pupils")

    @functools.cached_property
    def fairness(self) -> pd.DataFrame:
        """The statistics of `Study.fairness` in the comparison region, `before` and `after` the policy."""
        mask = self.regions[self.comparison_region]
        poverty = self._get_pupil_shares(POVERTY_COLUMN) if self.sorted_by == POVERTY_COLUMN else None
        columns = {
            "before": incidence.compute_funding_inequality(self.baseline, mask, poverty),
            "after": incidence.compute_funding_inequality(self.reform, mask, poverty),
        }
        return self._prepend_region_level(pd.DataFrame(columns), "measure")

    @functools.cached_property
    def explain(self) -> pd.DataFrame:
        """The table of `Study.explain` for the primary region, the rest of its states and the rest of the nation."""
        is_inside = self.regions[self.primary_region]
        is_surrounding = (
            self.regions[self.comparison_region] & ~is_inside & (self.comparison_region != NATION_NAME)
        )
        masks = {
            self.primary_region: is_inside,
            f"the rest of {shorten_region_name(self.comparison_region)}": is_surrounding,
            "the rest of the country": ~(is_inside | is_surrounding),
        }
        return self._tabulate_entrants(
            functools.partial(decompose_entrants, self.baseline, self.reform),
            {name: mask for name, mask in masks.items() if mask.any()},
        )

    @functools.cached_property
    def first_years(self) -> pd.DataFrame:
        """The table of `Study.first_years` by region, with the additional column `long_run`."""
        economy = self.first_economy or self.reform.economy
        compute_row = functools.partial(compute_first_year_entrants, self.baseline, economy)
        table = self._tabulate_entrants(compute_row, self.regions)
        return table.assign(long_run=self.for_places["college_entrants_change"])

    def flag_known_values(self, column: str) -> np.ndarray:
        """Flag the neighborhoods of the comparison region, (N,), that have a value in `column`."""
        mask = self.regions[self.comparison_region]
        if column in PUPIL_GROUP_LABELS:
            return mask & self.places.neighborhoods[column].notna().to_numpy()
        return mask

    def _get_pupil_shares(self, column: str) -> ColumnValues:
        return incidence.get_pupil_shares(self.baseline, column, self.flag_known_values(column))

    def _has_shares(self, column: str) -> bool:
        """Return whether `column` exists and holds shares, not all 0, in the comparison region."""
        values = self.places.neighborhoods.get(column)
        if values is None or values.dtype.kind != "f":
            return False
        values = values[self.flag_known_values(column)]
        return bool(values.any() and values.between(0, 1).all())

    def _prepend_region_level(self, table: pd.DataFrame, level_name: str) -> pd.DataFrame:
        """Name the index of `table` `level_name`, and prepend the level `places` with the comparison region."""
        index = pd.MultiIndex.from_product(
            [[self.comparison_region], table.index], names=["places", level_name]
        )
        return table.set_axis(index)

    def _tabulate_entrants(
        self,
        compute_row: Callable[[np.ndarray], Mapping[str, float] | Mapping[int, float]],
        masks: Mapping[str, np.ndarray],
    ) -> pd.DataFrame:
        """Tabulate the changes in entrants that `compute_row` returns for each of `masks`, with 0 for noise."""
        rows = {name: compute_row(mask) for name, mask in masks.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("places")
        entrants = Units(self.baseline.economy).entrants * Comparison(self.baseline, self.baseline).entrants
        thresholds = [NOISE_THRESHOLD / 100 * entrants[mask].sum() for mask in masks.values()]
        return table.mask(table.abs().lt(thresholds, axis=0), 0)
