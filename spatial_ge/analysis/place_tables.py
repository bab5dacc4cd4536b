"""Tables of measures with one row for each neighborhood, market, state or other group of places."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from spatial_ge.analysis.area import Area
from spatial_ge.analysis.drift import compute_drift, flag_drifted_groups
from spatial_ge.analysis.effects import ChildOutcomes
from spatial_ge.analysis.measures import PLACE_MEASURES, Comparison
from spatial_ge.analysis.outlay import flag_unfinanced_places
from spatial_ge.model.equilibrium import Equilibrium

# The leading columns of the tables by neighborhood and by market, mostly in model units. `PLACE_MEASURES` follow.
_NEIGHBORHOOD_COLUMNS = (
    *("population", "children_low", "children_high", "college_share", "rent", "funding"),
    *("college_rate_low", "college_rate_high", "opportunity_low", "opportunity_high"),
    *("college_rate_low_pp", "college_rate_high_pp", "college_share_pp"),
    *("population_pct", "rent_pct", "funding_pct"),
)
_MARKET_COLUMNS = (
    *("population", "children", "college_rate_children", "college_share_workers", "wage_low", "wage_high"),
    *("wage_premium", "return_to_education", "net_import_of_graduates", "college_rate_children_pp"),
    *("college_share_workers_pp", "population_pct", "wage_low_pct", "wage_high_pct", "welfare_pct"),
)
# The `PLACE_MEASURES` that those two tables omit, unless they are among the leading columns.
_STATE_ONLY_COLUMNS = (
    *("college_rate_low", "college_rate_high", "college_rate_low_pp", "college_rate_high_pp"),
    *("adults_pct", "funding_pct", "output_pct", "wage_pct", "rent_pct"),
)


def _append_shared_columns(leading_columns: Iterable[str]) -> list[str]:
    return [*leading_columns, *(name for name in PLACE_MEASURES if name not in _STATE_ONLY_COLUMNS)]


def tabulate_measures(
    baseline: Equilibrium, reform: Equilibrium, area: Area, names: Iterable[str] = PLACE_MEASURES
) -> pd.DataFrame:
    """Tabulate the measures in `names`, with one row for each group of `area`.

    The outlay is NaN in a group that is affected by a change that no budget finances.
    """
    columns = Comparison(baseline, reform, area).compute_measures(names)
    if "outlay" in columns:
        is_cost_unknown = area.compute_sum(flag_unfinanced_places(baseline.economy, reform.economy)) > 0
        columns["outlay"] = np.where(is_cost_unknown, np.nan, columns["outlay"])
    return pd.DataFrame({name: np.atleast_1d(values) for name, values in columns.items()})


def tabulate_groups(
    baseline: Equilibrium, reform: Equilibrium, group_index: np.ndarray, group_count: int
) -> pd.DataFrame:
    """Tabulate the columns of `for_places` by `group_index`, (N,), excluding indices of `group_count` or more."""
    area = Area(group_index=group_index, group_count=group_count)
    return tabulate_measures(baseline, reform, area).assign(
        neighborhoods=np.bincount(group_index, minlength=group_count)[:group_count],
        drifted=flag_drifted_groups(baseline, area),
    )


def tabulate_region(baseline: Equilibrium, reform: Equilibrium, mask: np.ndarray) -> pd.DataFrame:
    """Tabulate the columns of `for_places` in one row, for the neighborhoods in `mask`, (N,)."""
    return tabulate_groups(baseline, reform, np.where(mask, 0, 1), 1)


def tabulate_neighborhood_measures(
    baseline: Equilibrium, reform: Equilibrium, leading_columns: Iterable[str]
) -> pd.DataFrame:
    """Tabulate each neighborhood's labels, the measures in `leading_columns`, the shared measures and `drifted`."""
    labels = baseline.economy.places.neighborhoods.filter(["neighborhood", "name", "market", "state"])
    names = _append_shared_columns(leading_columns)
    table = tabulate_measures(baseline, reform, Area.from_each_neighborhood(), names)
    table["drifted"] = compute_drift(baseline)["drifted"].to_numpy()
    return pd.concat([labels.reset_index(drop=True), table], axis=1)


def tabulate_neighborhoods(baseline: Equilibrium, reform: Equilibrium, direct: ChildOutcomes) -> pd.DataFrame:
    """Tabulate levels and changes by neighborhood, including the `direct` effect on college rates."""
    table = tabulate_neighborhood_measures(baseline, reform, _NEIGHBORHOOD_COLUMNS)
    low_change, high_change = 100 * (direct.college_rate - baseline.college_rate)
    column_index = table.columns.get_loc(_NEIGHBORHOOD_COLUMNS[-1])
    table.insert(column_index + 1, "college_rate_low_direct_pp", low_change)
    table.insert(column_index + 2, "college_rate_high_direct_pp", high_change)
    return table


def tabulate_markets(baseline: Equilibrium, reform: Equilibrium) -> pd.DataFrame:
    """Tabulate levels under `reform` and changes from `baseline`, by market."""
    labels = baseline.economy.places.markets.filter(["market", "name", "state"]).reset_index(drop=True)
    area = Area.from_level("market", baseline.economy)
    names = [*_append_shared_columns(_MARKET_COLUMNS), "mean_wage_low", "mean_wage_high"]
    table = tabulate_measures(baseline, reform, area, names)
    return pd.concat([labels, table], axis=1).assign(drifted=flag_drifted_groups(baseline, area))


def tabulate_states(baseline: Equilibrium, reform: Equilibrium) -> pd.DataFrame:
    """Tabulate levels under `reform` and changes from `baseline`, by state, including the state's wage tax."""
    area = Area.from_level("state", baseline.economy)
    table = tabulate_measures(baseline, reform, area, [*PLACE_MEASURES, "population", "funding"])
    return pd.concat([baseline.economy.places.get_labels("state"), table], axis=1).assign(
        state_tax=reform.state_tax,
        state_tax_pp=100 * (reform.state_tax - baseline.state_tax),
        drifted=flag_drifted_groups(baseline, area),
    )
