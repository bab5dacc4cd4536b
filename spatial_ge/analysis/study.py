"""A baseline and several policies, with the numerical tables that compare them."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from spatial_ge.analysis import effects, incidence, place_tables
from spatial_ge.analysis.decomposition import decompose_entrants
from spatial_ge.analysis.drift import compute_drift
from spatial_ge.analysis.first_years import compute_first_year_entrants
from spatial_ge.analysis.incidence import POVERTY_COLUMN
from spatial_ge.analysis.outcomes import compare, compute_amounts_with_yield
from spatial_ge.analysis.parallel import is_batch_worthwhile
from spatial_ge.analysis.scenario import Scenario, apply_policy, create_scenario, select_places
from spatial_ge.errors import ConvergenceError, InputError, emit_warning
from spatial_ge.model.batch import solve_economies
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.policies.kinds import Policy, coerce_policy, create_paper_policies
from spatial_ge.policies.spec import PolicyFunction, Spec
from spatial_ge.progress import log_progress

if TYPE_CHECKING:
    import xarray as xr

_RETAINED_SOLVER_OPTIONS = ("tol", "max_sweeps", "method")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StudyResults:
    """The steady states of a baseline and of several policies. `results[name]` is one policy's equilibrium.

    Every table has the policy's name as its first index level or as a column.

    Attributes:
        baseline: The steady state without a policy.
        scenarios: Each policy's results, by name.
        solver_options: The `tol`, `max_sweeps` and `method` for later solves. They are not saved.
    """

    baseline: Equilibrium
    scenarios: Mapping[str, Scenario]
    solver_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> Equilibrium:
        return self.scenarios[name].equilibrium

    def outcomes(self) -> pd.DataFrame:
        """Tabulate the outcomes of `compare`, with one column for each policy."""
        columns = {name: compare(self.baseline, self[name]) for name in self.scenarios}
        return pd.DataFrame(columns, dtype=float).rename_axis("outcome")

    def amounts(self) -> pd.DataFrame:
        """Tabulate the yearly values of `amounts`, with one column for each policy.

        `outlay` is NaN if the cost is unknown. `entrants_per_billion` of outlay is NaN if the cost is unknown or is
        not positive.
        """
        columns = {name: compute_amounts_with_yield(self.baseline, self[name]) for name in self.scenarios}
        for name, scenario in self.scenarios.items():
            if not scenario.cost_known:
                columns[name]["outlay"] = np.nan
        return pd.DataFrame(columns, dtype=float).rename_axis("amount")

    def by_parents(self) -> pd.DataFrame:
        """Tabulate the changes in college rates, funding, returns and opportunity by parents' education.

        The rows give the equilibrium and the direct effect, in all places and in the targeted places.

        The return to education is V̄^h − V̄^l, and opportunity is O. Returns and opportunity are reported as
        differences, because their percent changes depend on how amenities are normalised. The percent change in returns
        appears only when `amenity_level` has been set or estimated.

        Under a school policy (funding, grants, taxes or Q), the direct effect changes the schools, but nobody moves and
        no price responds. Under any other policy, children live where they do in the new steady state, but each
        neighborhood keeps its baseline college rates. A combination of the two types changes both.
        """
        return self._concat_by_policy(
            lambda scenario: effects.tabulate_by_parents(
                self.baseline, scenario.equilibrium, scenario.direct, scenario.targets
            )
        )

    def across_markets(self) -> pd.DataFrame:
        """Tabulate percent changes in the mean and standard deviation of college rates and wages over markets.

        The table also covers the log wage premium. Each statistic is given weighted and unweighted. Standard deviations
        are NaN if there is only one market.
        """
        return self._concat_by_policy(
            lambda scenario: effects.tabulate_across_markets(self.baseline, scenario.equilibrium)
        )

    def distribution(self) -> pd.DataFrame:
        """Tabulate the college gap closed, shares in targeted places, funding percentiles and welfare by type."""
        columns = {
            name: effects.compute_distribution(
                self.baseline, scenario.equilibrium, scenario.direct, scenario.targets
            )
            for name, scenario in self.scenarios.items()
        }
        return pd.DataFrame(columns)

    def by_neighborhood(self) -> pd.DataFrame:
        """Tabulate levels and changes, with one row for each scenario and neighborhood. The baseline is first."""
        return self._concat_by_scenario(
            lambda scenario: place_tables.tabulate_neighborhoods(
                self.baseline, scenario.equilibrium, scenario.direct
            ).assign(targeted=scenario.targets)
        )

    def by_market(self) -> pd.DataFrame:
        """Tabulate levels and changes, with one row for each scenario and market. The baseline is first."""
        return self._concat_by_scenario(
            lambda scenario: place_tables.tabulate_markets(self.baseline, scenario.equilibrium)
        )

    def by_state(self) -> pd.DataFrame:
        """Tabulate levels and changes in money and head counts, by scenario and state. The baseline is first."""
        return self._concat_by_scenario(
            lambda scenario: place_tables.tabulate_states(self.baseline, scenario.equilibrium)
        )

    def for_places(self, where: object = None, **selection: Any) -> pd.DataFrame:
        """Tabulate the columns of `by_state` for one set of places, with one row for each scenario.

        - `home_value_pct` is the change in the rental income of the baseline's housing, net of the property tax.
        - `local_per_pupil_change` is the change in local funding per pupil.
        - `child_welfare_pct` is 100 (exp(Δ) − 1), where Δ is the mean change in children's prospects O, weighted by the
          baseline's pupils.
        - `welfare_pct` is the welfare of the young adults who finished school there, at their baseline education.
        - `welfare_value` is, for the nation, `welfare_pct` of baseline income per year. A place receives its share of
          the total change in utility, so places sum to the nation.

        Args:
            where: The places, in any form that a policy accepts. The default is all places.
            **selection: Keywords of `policies.select`, such as `states=["Illinois"]`, which restrict `where`.
        """
        mask = select_places(self.baseline, where, **selection)
        rows = {
            name: place_tables.tabulate_region(self.baseline, scenario.equilibrium, mask)
            for name, scenario in self._get_all_scenarios().items()
        }
        return pd.concat(rows, names=["scenario"]).droplevel(1)

    def by_group(self, column: str, where: object = None, **selection: Any) -> pd.DataFrame:
        """Tabulate the columns of `for_places` by policy, for five groups of places with a fifth of the pupils each.

        A place belongs to the fifth of the baseline's pupils that contains its midpoint.

        Args:
            column: The variable that orders the places, from group 1 (lowest) to 5: a column of the dataset, or a
                name that formulas or `select` accept. Ties are ordered by id. Places with a missing value are
                excluded, with a warning.
            where: The places, as in `for_places`. With very few places a group may be empty, and then has no row.
            **selection: Keywords of `policies.select`, which restrict `where`.
        """
        mask = select_places(self.baseline, where, **selection)
        quintiles = incidence.assign_quintiles(self.baseline, column, mask)
        return self._concat_by_policy(
            lambda scenario: incidence.tabulate_quintiles(self.baseline, scenario.equilibrium, quintiles)
        )

    def for_pupils(self, column: str, where: object = None, **selection: Any) -> pd.DataFrame:
        """Tabulate, by policy, the changes in funding and in the college rate for a group of pupils.

        The result describes the places in which those pupils live. The model itself has no race and no poverty.

        Parents' education is held at the baseline.

        Args:
            column: The dataset's column with the group's share of each place's pupils, such as "child_poverty".
            where: The places, as in `for_places`.
            **selection: Keywords of `policies.select`, which restrict `where`.
        """
        mask = select_places(self.baseline, where, **selection)
        shares = incidence.get_pupil_shares(self.baseline, column, mask).values
        if not shares.any():
            raise InputError(
                f"The column {column!r} is 0 in every selected place, so the group has no pupils."
            )
        rows = {
            name: incidence.compute_pupil_group_changes(self.baseline, self[name], shares)
            for name in self.scenarios
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    def fairness(
        self, where: object = None, poverty: str | None = POVERTY_COLUMN, **selection: Any
    ) -> pd.DataFrame:
        """Tabulate the inequality of funding per pupil in the baseline and under each policy, weighted by pupils.

        The measures are the `coefficient_of_variation`, the `gini` coefficient, the `range_ratio`, which is the 95th
        percentile over the 5th, minus 1, and `poor_to_other`, which is poor pupils' mean funding over other pupils'.

        Args:
            where: The places, as in `for_places`.
            poverty: The column with each place's share of poor pupils. Without it, `poor_to_other` is omitted.
            **selection: Keywords of `policies.select`, which restrict `where`.
        """
        mask = select_places(self.baseline, where, **selection)
        neighborhoods, poverty_shares = self.baseline.economy.places.neighborhoods, None
        if poverty and poverty in neighborhoods and neighborhoods.loc[mask, poverty].notna().any():
            poverty_shares = incidence.get_pupil_shares(self.baseline, poverty, mask)
        elif poverty in neighborhoods or poverty not in (None, POVERTY_COLUMN):
            emit_warning(
                f"poor_to_other is omitted, because poverty={poverty!r} has no values in these places."
            )
        rows = {
            name: incidence.compute_funding_inequality(scenario.equilibrium, mask, poverty_shares)
            for name, scenario in self._get_all_scenarios().items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")

    def explain(self, where: object = None, **selection: Any) -> pd.DataFrame:
        """Decompose each policy's change in yearly college entrants into five reasons that sum to it.

        The reasons are school `funding`, the `returns` to college, the composition of `parents`, the number of
        `children`, and `other`, which covers peers and school quality. The arguments are those of `for_places`.

        Each is a Shapley value: the effect of that reason, averaged over the 120 orders in which the five could change.
        """
        mask = select_places(self.baseline, where, **selection)
        rows = {name: decompose_entrants(self.baseline, self[name], mask) for name in self.scenarios}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(index="policy", columns="reason")

    def first_years(self, where: object = None, **selection: Any) -> pd.DataFrame:
        """Tabulate, by policy, the additional college entrants in years 1 to 13 from the new funding rules alone.

        Locations and prices are held at the baseline, and a `schedule` applies at its size in generation 1. This is
        the effect that empirical evaluations measure. The long run is in `for_places`, which takes the same
        arguments. The assumption that the effect grows with years of exposure is not part of the paper.

        Funding is computed from the new rules at the baseline's pupils, spending on housing and tax bases, with any
        floor applied. A wage subsidy, new housing, a tax swap and a delayed grant therefore all give exactly 0.
        """
        mask = select_places(self.baseline, where, **selection)
        rows = {
            name: compute_first_year_entrants(self.baseline, scenario.get_first_economy(), mask)
            for name, scenario in self.scenarios.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(index="policy", columns="year")

    def drift(self) -> pd.DataFrame:
        """Tabulate, by neighborhood, how the baseline's adults and college rates differ from the data.

        The column `drifted` is true where adults differ by over 20% or a college rate by over 5 points.

        A market, a state or a selection counts as drifted if most of its adults live in such neighborhoods.
        """
        return compute_drift(self.baseline)

    def to_xarray(self) -> "xr.Dataset":
        """Convert every equilibrium and its outcomes to one dataset with the dimension `scenario`."""
        import xarray as xr

        datasets = {
            name: scenario.equilibrium.to_xarray().assign(
                **compare(self.baseline, scenario.equilibrium), targeted=("neighborhood", scenario.targets)
            )
            for name, scenario in self._get_all_scenarios().items()
        }
        names = pd.Index(list(datasets), name="scenario", dtype=object)
        return xr.concat(datasets.values(), names, data_vars="all")

    def _get_all_scenarios(self) -> dict[str, Scenario]:
        """Return the baseline's scenario, followed by each policy's."""
        return {"baseline": Scenario.from_baseline(self.baseline), **self.scenarios}

    def _concat_by_policy(self, tabulate: Callable[[Scenario], pd.DataFrame]) -> pd.DataFrame:
        """Concatenate each policy's table under the index level `policy`."""
        return pd.concat(
            {name: tabulate(scenario) for name, scenario in self.scenarios.items()}, names=["policy"]
        )

    def _concat_by_scenario(self, tabulate: Callable[[Scenario], pd.DataFrame]) -> pd.DataFrame:
        """Concatenate the tables of the baseline and of each policy, with the leading column `scenario`."""
        tables = {name: tabulate(scenario) for name, scenario in self._get_all_scenarios().items()}
        return pd.concat(tables, names=["scenario"]).reset_index(level=0).reset_index(drop=True)


def solve_study(
    economy: Economy, policies: Mapping[str, Policy] | None = None, **solver_options: Any
) -> StudyResults:
    """Solve the baseline of `economy` and each of `policies`, by default the paper's three, as `sg.study` does."""
    policies = create_paper_policies() if policies is None else policies
    if not isinstance(policies, Mapping) or not policies or "baseline" in policies:
        received = f"the names {list(policies)}" if isinstance(policies, Mapping) else type(policies).__name__
        raise InputError(
            f"policies must map one or more names, other than 'baseline', to policies; got {received}."
        )
    validated = {name: coerce_policy(policy, f"The policy {name!r}") for name, policy in policies.items()}
    log_progress("Solving the baseline")
    baseline = jax.device_get(solve(economy, **solver_options))
    require_stable_baseline(baseline)
    scenarios = _solve_scenarios(baseline, validated, solver_options)
    retained_options = {
        name: solver_options[name] for name in _RETAINED_SOLVER_OPTIONS if name in solver_options
    }
    return StudyResults(baseline, scenarios, retained_options)


def _solve_scenarios(
    baseline: Equilibrium, policies: Mapping[str, Spec | PolicyFunction], solver_options: Mapping[str, Any]
) -> dict[str, Scenario]:
    """Solve many policies as one batch. A few, and any that the batch does not solve, are solved one at a time."""
    economies = {}
    for name, policy in policies.items():
        with _name_policy_in_errors(name):
            economies[name] = apply_policy(baseline, policy)
    reforms: dict[str, Equilibrium] = {}
    if set(solver_options) <= {"tol", "max_sweeps"} and is_batch_worthwhile(
        len(policies), len(baseline.funding)
    ):
        log_progress(f"Solving {len(policies):,} policies")
        reforms = solve_economies(baseline, economies, **solver_options)
    scenarios = {}
    for name, policy in policies.items():
        with _name_policy_in_errors(name):
            if name not in reforms:
                log_progress(f"Solving {name}")
                reforms[name] = jax.device_get(
                    solve(economies[name], **{**solver_options, "start": baseline})
                )
            scenarios[name] = create_scenario(baseline, policy, reforms[name])
    return scenarios


@contextlib.contextmanager
def _name_policy_in_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ConvergenceError) as error:
        raise type(error)(f"Policy {name!r}: {error}") from None
