"""The direct and equilibrium effects of a policy on children, and their distribution over places and types."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.analysis.area import Area
from spatial_ge.analysis.measures import Comparison, compute_income_equivalent, compute_percent_change
from spatial_ge.array_types import Array
from spatial_ge.data.dataset import EDUCATIONS, TYPES
from spatial_ge.model.core.education import (
    choose_education,
    compute_college_log_odds,
    compute_school_and_peer_effect,
)
from spatial_ge.model.core.population import compute_college_share
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.model.equilibrium import Equilibrium, average_over_children
from spatial_ge.model.fields import Role, find_changed_fields, find_changed_parameters
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.policies.overrides import flag_changed_neighborhoods
from spatial_ge.solvers.compilation import jit

PERCENTILES = (10, 25, 50, 75, 90)
_MARKET_OUTCOMES = ("college_rate_children", "college_share_workers", "wage_low", "wage_high", "wage_premium")
_SCHOOL_PARAMETERS = {"gamma", "zeta", "sigma_e"}


class ChildOutcomes(NamedTuple):
    """Children's locations, schools and outcomes in each neighborhood, by parents' education."""

    children: np.ndarray  # (2, N)
    college_rate: np.ndarray  # (2, N)
    funding: np.ndarray  # (N,)
    return_to_education: np.ndarray  # (N,) V̄^h − V̄^l
    opportunity: np.ndarray  # (2, N)
    pupils_per_child: np.ndarray  # (N,)

    @classmethod
    def from_equilibrium(cls, equilibrium: Equilibrium) -> "ChildOutcomes":
        """Extract the children's outcomes from `equilibrium`."""
        return cls(
            equilibrium.children,
            equilibrium.college_rate,
            equilibrium.funding,
            (equilibrium.value[1] - equilibrium.value[0])[equilibrium.economy.market],
            equilibrium.opportunity,
            equilibrium.economy_in_effect.pupils_per_child,
        )

    def compute_means(self, mask: np.ndarray | bool = True) -> dict[str, np.ndarray]:
        """Compute each outcome's mean, (2,), over the children in `mask`, or over their pupils for funding."""
        children = self.children * mask
        means = {
            name: average_over_children(getattr(self, name), children)
            for name in ("college_rate", "return_to_education", "opportunity")
        }
        return means | {"funding": average_over_children(self.funding, children * self.pupils_per_child)}


def flag_changed_places(
    baseline: Equilibrium, reform: Equilibrium, role: Role = ~Role.ACCOUNTING
) -> np.ndarray:
    """Flag the neighborhoods, (N,), where a field of `role` changes. A changed parameter affects all of them."""
    changes = find_changed_fields(baseline.economy, reform.economy, role)
    if "funding_floor" in changes:  # A floor affects only the neighborhoods in which it binds.
        changes["funding_floor"] = changes["funding_floor"] & (reform.grant_funding != baseline.grant_funding)
    has_changed_parameters = bool(find_changed_parameters(baseline.economy, reform.economy))
    return flag_changed_neighborhoods(changes, baseline.economy.places) | has_changed_parameters


@compute_in_float64
def compute_direct_effect(baseline: Equilibrium, reform: Equilibrium) -> ChildOutcomes:
    """Compute children's outcomes with everything except the policy's direct channel held at the baseline.

    A school policy contributes the reform's schools, any other policy contributes the reform's locations of children,
    and a combination contributes both.
    """
    direct, before, after = ChildOutcomes.from_equilibrium(baseline), baseline.economy, reform.economy
    parameters = set(find_changed_parameters(before, after))
    if (
        find_changed_fields(before, after, ~(Role.SCHOOL | Role.ACCOUNTING))
        or parameters - _SCHOOL_PARAMETERS
    ):
        direct = direct._replace(children=reform.children)
    if find_changed_fields(before, after, Role.SCHOOL) or parameters & _SCHOOL_PARAMETERS:
        economy = reform.economy_in_effect
        college_rate, opportunity = _compute_education_choice(
            economy.parameters,
            economy.education_productivity,
            reform.funding,
            compute_college_share(baseline.population),
            baseline.value[:, before.market],
        )
        direct = direct._replace(funding=reform.funding, college_rate=college_rate, opportunity=opportunity)
    return direct


@jit
def _compute_education_choice(
    parameters: Parameters, education_productivity: Array, funding: Array, college_share: Array, value: Array
) -> tuple[Array, Array]:
    """Compute the college rate and the opportunity O, each (2, N), at the values V̄ in `value`, (2, N)."""
    education_index = education_productivity + compute_school_and_peer_effect(
        parameters, funding, college_share
    )
    log_odds = compute_college_log_odds(parameters.sigma_e, education_index, value)
    return choose_education(parameters.sigma_e, log_odds, value)


def tabulate_by_parents(
    baseline: Equilibrium, reform: Equilibrium, direct: ChildOutcomes, targets: np.ndarray
) -> pd.DataFrame:
    """Tabulate the equilibrium and `direct` changes by parents' education, in all places and in `targets`."""
    masks = {"all": np.ones_like(targets)} | ({"targeted": targets} if targets.any() else {})
    level_names = ["return_to_education", "opportunity"]
    # A percent change in returns has an arbitrary base unless amenity_level is calibrated.
    percent_names = level_names if baseline.economy.parameters.amenity_level != 0 else ["opportunity"]
    baseline_outcomes = ChildOutcomes.from_equilibrium(baseline)
    rows: dict[tuple[str, str, str], np.ndarray] = {}
    for effect, outcomes in [("equilibrium", ChildOutcomes.from_equilibrium(reform)), ("direct", direct)]:
        for scope, mask in masks.items():
            before, after = baseline_outcomes.compute_means(mask), outcomes.compute_means(mask)
            changes = {
                "college_rate_pp": 100 * (after["college_rate"] - before["college_rate"]),
                "funding_pct": compute_percent_change(before["funding"], after["funding"]),
                **{name: after[name] - before[name] for name in level_names},
            }
            changes |= {f"{name}_pct": 100 * changes[name] / np.abs(before[name]) for name in percent_names}
            rows |= {(effect, scope, name): change for name, change in changes.items()}
    index = pd.MultiIndex.from_tuples(rows, names=["effect", "places", "outcome"])
    return pd.DataFrame(list(rows.values()), index, list(EDUCATIONS))


def compute_distribution(
    baseline: Equilibrium, reform: Equilibrium, direct: ChildOutcomes, targets: np.ndarray
) -> pd.Series:
    """Compute the change in the college gap, the shares in `targets`, funding percentiles and welfare by type."""
    before, after = ChildOutcomes.from_equilibrium(baseline), ChildOutcomes.from_equilibrium(reform)
    college_gaps = [
        np.diff(outcomes.compute_means()["college_rate"])[0] for outcomes in (before, after, direct)
    ]
    reduction, direct_reduction = -compute_percent_change(college_gaps[0], np.array(college_gaps[1:]))
    rows = {"gap_closed_pct": reduction, "gap_closed_direct_pct": direct_reduction}

    # Parents of one education are a fixed multiple of their children, so the two have the same shares.
    for group, educations in [("children", [0, 1]), ("low_parents", [0]), ("high_parents", [1])]:
        old_share, new_share = (
            100 * (children * targets).sum() / children.sum()
            for children in (before.children[educations], after.children[educations])
        )
        rows |= {f"targeted_{group}_baseline_pct": old_share, f"targeted_{group}_pp": new_share - old_share}

    funding_change = compute_percent_change(before.funding, after.funding)
    for suffix, weights in [("", baseline.pupils.sum(0)), ("_unweighted", None)]:
        percentiles = np.percentile(funding_change, PERCENTILES, weights=weights, method="inverted_cdf")
        rows |= zip([f"funding_p{rank}{suffix}_pct" for rank in PERCENTILES], percentiles, strict=True)

    gain = reform.adult_value - baseline.adult_value
    welfare = compute_income_equivalent(np.average(gain, axis=1, weights=baseline.young))
    rows |= {f"welfare_{name}_pct": value for name, value in zip(TYPES, welfare, strict=True)}
    rows["welfare_at_birth_pct"] = Comparison(baseline, reform)["welfare_at_birth_pct"]
    rows["young_adults_who_gain_pct"] = 100 * np.average(gain > 1e-8, weights=baseline.young)
    return pd.Series(rows, name="value").rename_axis("outcome")


def tabulate_across_markets(baseline: Equilibrium, reform: Equilibrium) -> pd.DataFrame:
    """Tabulate percent changes in the mean and standard deviation over markets, weighted and unweighted."""
    comparison = Comparison(baseline, reform, Area.from_level("market", baseline.economy))
    before_and_after = (comparison.at_baseline, comparison)
    rows = {}
    for outcome in _MARKET_OUTCOMES:
        weight = "children" if outcome == "college_rate_children" else "population"
        weighted = [_compute_mean_and_sd(markets[outcome], markets[weight]) for markets in before_and_after]
        unweighted = [_compute_mean_and_sd(markets[outcome], None) for markets in before_and_after]
        rows[outcome] = [*compute_percent_change(*weighted), *compute_percent_change(*unweighted)]
    columns = ["mean_pct", "sd_pct", "unweighted_mean_pct", "unweighted_sd_pct"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("outcome")


def _compute_mean_and_sd(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Compute the mean and the standard deviation, which is NaN if it is rounding error, as with one market."""
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    return np.array([mean, sd if sd > 1e-12 else np.nan])
