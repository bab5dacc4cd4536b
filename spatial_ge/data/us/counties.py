"""Construction of the US county dataset, with imputations for what the sources do not measure by county."""

from pathlib import Path

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import (
    COLLEGE_RATES,
    COORDINATES,
    EDUCATIONS,
    FUNDING,
    POPULATIONS,
    WAGES,
    Dataset,
)
from spatial_ge.data.imputation import PARENT_SHARE
from spatial_ge.data.reading import dataset_from_tables
from spatial_ge.data.us import metadata, sources
from spatial_ge.progress import log_progress

_MIN_ADULTS_PER_TYPE = 5
_FUNDING_PER_STUDENT_RANGE = (4_000, 60_000)
_FIRST_TERRITORY_CODE = 57_000  # Lower county codes are in the states and the District of Columbia.
_EARNINGS_GROUPS = {
    "low": [0, 1],
    "high": [2, 3, 4],
}  # Indices of the five groups of `sources.read_education`.
_DECIMALS = {
    **dict.fromkeys(POPULATIONS, 1),
    **dict.fromkeys((*FUNDING, *WAGES, "household_income"), 0),
    **dict.fromkeys(COLLEGE_RATES, 4),
    "housing_elasticity": 3,
}
_ID_WIDTHS = {"neighborhood": 5, "market": 5, "origin": 5, "destination": 5, "state": 2}


def build_county_dataset(source_directory: Path, complete_zones: bool) -> Dataset:
    """Build the dataset from verified source files. With `complete_zones`, drop each zone that lost a county."""
    log_progress("Building the US dataset: counties")
    county_names, adults, earnings = sources.read_education(source_directory)
    zones, zone_names = sources.read_commuting_zones(source_directory)
    all_counties = _build_county_table(source_directory, county_names, adults, zones["market"])
    has_enough_adults = (all_counties[list(POPULATIONS)] >= _MIN_ADULTS_PER_TYPE).all(axis=1)
    is_usable = all_counties.notna().all(axis=1) & has_enough_adults & has_plausible_funding(all_counties)
    counties = all_counties[is_usable]
    name, notes = metadata.COUNTY_DATASET_NAME, list(metadata.COUNTY_NOTES)
    if complete_zones:
        counties = counties[~counties["market"].isin(all_counties["market"][~is_usable])]
        name += metadata.COMPLETE_ZONES_SUFFIX
        notes.append(metadata.COMPLETE_ZONES_NOTE)
    adult_share = adults.loc[counties.index].sum().sum() / adults.loc[all_counties.index].sum().sum()
    notes.append(
        f"{len(counties):,} of {len(all_counties):,} counties are kept, with {adult_share:.1%} of adults."
    )

    # This column is added after the filter, so that a missing income does not exclude a county.
    counties = counties.assign(household_income=sources.read_household_incomes(source_directory))
    markets = _build_market_table(counties, adults.loc[counties.index], earnings.loc[counties.index], zones)
    divisions = markets["state"].map(sources.read_divisions(source_directory))
    markets = markets.assign(name=zone_names, division=divisions)

    log_progress("Building the US dataset: flows")
    flows, id_columns = sources.read_county_flows(source_directory), ["origin", "destination"]
    flows = flows.assign(**{column: flows[column].map(counties["market"]) for column in id_columns})
    flows = flows.groupby(id_columns, as_index=False)["flow"].sum()
    return dataset_from_tables(
        _format_table(counties.rename_axis("neighborhood").reset_index()),
        _format_table(markets.reset_index()),
        _format_table(flows),
        name=name,
        flow_years=1,
        notes=notes,
        credits=[*metadata.COUNTY_CREDITS, metadata.INCOME_CREDIT],
    )


def _build_county_table(
    source_directory: Path, names: pd.Series, adults: pd.DataFrame, market: pd.Series
) -> pd.DataFrame:
    """Join the columns of every county in the states and the District of Columbia, with NaN for missing values."""
    index = names.index[names.index < _FIRST_TERRITORY_CODE].sort_values()
    columns = {"name": names, "market": market, "rent": sources.read_rents(source_directory)}
    counties = pd.DataFrame(columns, index=index)
    counties["state"] = index // 1000
    elasticities = sources.read_housing_elasticities(source_directory)
    counties["housing_elasticity"] = _impute_housing_elasticities(elasticities, index)
    adults_by_education = pd.DataFrame(
        {education: adults[groups].sum(axis=1) for education, groups in _EARNINGS_GROUPS.items()}
    )
    households = sources.read_households_with_children(source_directory)
    districts = sources.read_district_finance(source_directory, merge_new_york_city=False)
    return counties.join(
        [
            split_by_parenthood(adults_by_education.loc[index], households),
            _aggregate_school_finance(districts.join(sources.read_district_offices(source_directory))),
            _impute_college_rates(counties["market"], *sources.read_mobility(source_directory)),
            sources.read_population_centres(source_directory),
        ]
    )


def has_plausible_funding(places: pd.DataFrame) -> pd.Series:
    """Return a mask of the `places` with no negative funding, and with funding per student in a plausible range."""
    funding = places[list(FUNDING)]
    funding_per_student = funding.sum(axis=1) / places["students"]
    return (funding >= 0).all(axis=1) & funding_per_student.between(*_FUNDING_PER_STUDENT_RANGE)


def compute_group_means(values: pd.Series, weights: pd.Series, groups: pd.Series) -> pd.Series:
    """Compute the weighted mean of the non-missing `values` in each group."""
    return (values * weights).groupby(groups).sum() / weights.where(values.notna()).groupby(groups).sum()


def _build_market_table(
    counties: pd.DataFrame, adults: pd.DataFrame, earnings: pd.DataFrame, zones: pd.DataFrame
) -> pd.DataFrame:
    """Aggregate `counties` to commuting zones, weighted by `adults`. A zone's state is the one with most adults."""
    market, adult_count = counties["market"], adults.sum(axis=1)
    adults_by_state = adult_count.groupby([market, counties["state"]]).sum().unstack(fill_value=0)
    markets = pd.DataFrame({"state": adults_by_state.idxmax(axis=1)})
    markets["urban"] = zones["urban"].eq(True).reindex(counties.index).groupby(market).any().astype(int)
    for column in COORDINATES:
        markets[column] = compute_group_means(counties[column], adult_count, market).round(4)
    for education, groups in _EARNINGS_GROUPS.items():
        earners = adults[groups].where(earnings[groups].notna()).sum(axis=1)
        total_earnings = (earnings[groups] * adults[groups]).sum(axis=1)
        markets[f"wage_{education}"] = total_earnings.groupby(market).sum() / earners.groupby(market).sum()
    return markets


def _format_table(table: pd.DataFrame) -> pd.DataFrame:
    """Round the values of `table`, and format its ids as text with leading zeros."""
    ids = {
        column: table[column].astype(int).astype(str).str.zfill(width)
        for column, width in _ID_WIDTHS.items()
        if column in table
    }
    return table.round(_DECIMALS).assign(**ids)


def split_by_parenthood(adults: pd.DataFrame, child_proxy: pd.Series) -> pd.DataFrame:
    """Split `adults` by education into the four types.

    `child_proxy` counts children, or households with children. With g the log of its ratio to the adults, a place's
    parent share is logistic(c + g / (1 - phi)), where c makes the national share equal to phi.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    log_ratio = np.log(child_proxy.reindex(adults.index).clip(lower=1) / adults.sum(axis=1))
    log_ratio = log_ratio.fillna(log_ratio.median())
    log_ratio = log_ratio.clip(*log_ratio.quantile([0.01, 0.99]))

    def compute_parents(people: pd.Series, phi: float) -> pd.Series:
        shift = log_ratio / (1 - phi)
        intercept = brentq(lambda value: np.average(expit(value + shift), weights=people) - phi, -50, 50)
        return people * expit(intercept + shift)

    populations = {}
    for education, phi in zip(EDUCATIONS, PARENT_SHARE, strict=True):
        parents = compute_parents(adults[education], phi)
        populations[f"pop_{education}_nonparent"] = adults[education] - parents
        populations[f"pop_{education}_parent"] = parents
    return pd.DataFrame(populations)


def _impute_college_rates(market: pd.Series, zones: pd.DataFrame, counties: pd.DataFrame) -> pd.DataFrame:
    """Impute each county's college rates at parents' income ranks 25 and 75.

    A rate is the zone's college attendance, plus the difference between the county's and the zone's child income
    rank times the slope of attendance on that rank across zones.
    """
    rates = {}
    for column, ranks_above_25 in zip(COLLEGE_RATES, (0, 50), strict=True):
        attendance = zones["college"] + ranks_above_25 * zones["college_slope"]
        zone_rank, county_rank = (
            table["rank"] + ranks_above_25 * table["rank_slope"] for table in (zones, counties)
        )
        is_observed = attendance.notna() & zone_rank.notna()
        weights = np.sqrt(zones["children"][is_observed])
        slope = np.polyfit(zone_rank[is_observed], attendance[is_observed], 1, w=weights)[0]
        rank_difference = (county_rank.reindex(market.index) - market.map(zone_rank)).fillna(0)
        rates[column] = ((market.map(attendance) + slope * rank_difference) / 100).clip(0.05, 0.95)
    return pd.DataFrame(rates)


def _aggregate_school_finance(districts: pd.DataFrame) -> pd.DataFrame:
    """Sum the students and funding of `districts` by county.

    New York City reports its revenue once and its students by borough, so the revenue is allocated by students.
    """
    columns = list(FUNDING)
    districts = districts.dropna(subset="county").astype({"county": int})
    is_funded = districts[columns].sum(axis=1) > 0
    totals = (
        districts[is_funded & (districts["students"] > 0)].groupby("county")[["students", *columns]].sum()
    )
    is_in_city = districts["county"].isin(sources.NEW_YORK_CITY_COUNTIES)
    city_students = districts[is_in_city & ~is_funded].groupby("county")["students"].sum()
    city_funding = np.outer(city_students / city_students.sum(), districts.loc[is_in_city, columns].sum())
    city_totals = pd.DataFrame(city_funding, city_students.index, columns).assign(students=city_students)
    return pd.concat([totals.drop(city_students.index, errors="ignore"), city_totals])


def _impute_housing_elasticities(measured: pd.Series, counties: pd.Index) -> pd.Series:
    """Extend the `measured` elasticities to all `counties` with the state's maximum, or else the national one."""
    elasticity = measured.reindex(counties)
    return elasticity.fillna(elasticity.groupby(counties // 1000).transform("max")).fillna(elasticity.max())
