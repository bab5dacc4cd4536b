"""The public `study` function and its result, which adds text and maps to the numerical tables."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from spatial_ge.analysis.scenario import Scenario, solve_scenario
from spatial_ge.analysis.study import StudyResults, solve_study
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.kinds import Policy
from spatial_ge.policies.spec import PolicyFunction, Spec
from spatial_ge.report.text.assumptions import build_assumptions_table
from spatial_ge.report.text.blocks import Block, Printable
from spatial_ge.report.text.labels import PUPIL_GROUP_NOTE
from spatial_ge.report.text.study import (
    build_study_blocks,
    describe_scenario,
    list_study_cautions,
    summarize_study,
    tabulate_reached_places,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study(Printable, StudyResults):
    """The steady states of a baseline and of several policies. `study[name]` is one policy's equilibrium.

    Printing a study shows its headline results. Every table has the policy's name as its first index level or as a
    column.

    In the tables by place, `population`, `funding`, `rent` and `wage_*` are in the model's units. `adults`, `pupils`,
    `college_entrants`, `funding_per_pupil`, `school_spending`, `output`, `outlay` and `mean_*` are in the units of the
    data. The welfare of a place is that of the young adults who grew up there in the baseline, wherever they live
    afterwards. For a policy that applies everywhere, "targeted" refers to the default top fifth of neighborhoods. In
    these tables, `outlay` is NaN wherever the policy makes a change that no budget finances.
    """

    @functools.wraps(StudyResults.for_pupils, assigned=["__doc__"])
    def for_pupils(self, column: str, where: object = None, **selection: Any) -> pd.DataFrame:
        table = super().for_pupils(column, where, **selection)
        table.attrs["notes"] = [PUPIL_GROUP_NOTE]
        return table

    def assumptions(
        self,
        where: object = None,
        *,
        tol: float | None = None,
        max_sweeps: int | None = None,
        **selection: Any,
    ) -> pd.DataFrame:
        """Solve each policy again under one alternative assumption at a time, and tabulate `for_places` for each.

        The alternatives are the published effect of school funding, half of each grant financing tax cuts, three
        shares of local ownership, and the opposite assumption on housing supply. `.attrs["left_out"]` lists the rows
        that do not apply, with the reason. `.attrs["notes"]` describes each policy's range in a sentence.

        Each row equals the result of a study calibrated with that assumption, with the same target places. A row whose
        solve does not converge is omitted. A policy written as a function selects its places again in each row. A saved
        study stores neither such a function nor `tol` and `max_sweeps`.

        Args:
            where: The places, as in `for_places`.
            tol: The tolerance of each solve. The default is the value given to `study`.
            max_sweeps: The maximum number of sweeps of each solve. The default is the value given to `study`.
            **selection: Keywords of `policies.select`, which restrict `where`.
        """
        return build_assumptions_table(self, where, tol=tol, max_sweeps=max_sweeps, **selection)

    def cautions(self) -> list[str]:
        """List sentences on the results that are extrapolated, or that depend on who owns the housing."""
        return list_study_cautions(self)

    def reached(self) -> pd.DataFrame:
        """Tabulate the columns of `by_state` for the places that each subnational policy changes.

        A policy within one state also has a row for the whole state. The table is empty if no policy is subnational.
        """
        return tabulate_reached_places(self)

    def summary(self) -> dict[str, object]:
        """Collect the baseline's totals, each policy's outcomes and the cautions, as built-in types."""
        return summarize_study(self)

    def plot(
        self, column: str = "college_rate_low_pp", policy: str | None = None, **options: Any
    ) -> "Figure":
        """Draw a matplotlib map of one column of `by_neighborhood`.

        Pass `policy="baseline"` to map levels.

        Args:
            column: The column, such as "rent_pct" or "funding_per_pupil_change".
            policy: The policy's name. The default is the first policy.
            **options: `zoom=False` shows the whole country under a local policy; `geojson` and `geojson_id` give
                outlines, as in `[report]`; `ax` gives the matplotlib axes to draw on.
        """
        from spatial_ge.report.figures.notebook import plot_map

        scenarios = self._get_all_scenarios()
        policy = next(iter(self.scenarios)) if policy is None else policy
        if policy not in list(scenarios):
            raise InputError(
                f"policy must be one of {format_list(map(repr, scenarios), 20)}; got {policy!r}."
            )
        table = self.by_neighborhood().query("scenario == @policy")
        return plot_map(
            table, column, policy, self.baseline.economy.places, scenarios[policy].reached, **options
        )

    def _build_blocks(self) -> list[Block]:
        return build_study_blocks(self)


def study(economy: Economy, policies: Mapping[str, Policy] | None = None, **solver_options: Any) -> Study:
    """Solve the baseline and each policy.

    Args:
        economy: A calibrated economy.
        policies: The policies by name. Each is a function of (economy, baseline), or a mapping with the keys of a
            `[[policy]]` table. The default is the paper's three policies.
        **solver_options: Keywords of `solve`.

    Returns:
        A `Study`, which prints its headline results and computes every table.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> result = sg.study(economy, {"more": {"kind": "grant", "amount": 1000}})
        >>> round(float(result.for_places().loc["more", "grant_per_pupil"]))
        1000
    """
    results = solve_study(economy, policies, **solver_options)
    scenarios = {
        name: _add_description(results.baseline, scenario) for name, scenario in results.scenarios.items()
    }
    return Study(results.baseline, scenarios, results.solver_options)


def solve_described_scenario(
    baseline: Equilibrium, policy: Spec | PolicyFunction, **solver_options: Any
) -> Scenario:
    """Solve one `policy` from `baseline`, and return a scenario with a description, as `study` does."""
    return _add_description(baseline, solve_scenario(baseline, policy, **solver_options))


def _add_description(baseline: Equilibrium, scenario: Scenario) -> Scenario:
    return dataclasses.replace(scenario, description=describe_scenario(baseline, scenario))
