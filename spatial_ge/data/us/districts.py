"""Construction of the US school district dataset, which has the markets and flows of the county dataset.

Tables of districts are indexed by the NCES id as an integer.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import (
    COLLEGE_RATES,
    COORDINATES,
    FUNDING,
    POPULATIONS,
    SCHEMAS,
    Dataset,
    OutlineFile,
)
from spatial_ge.data.reading import dataset_from_tables
from spatial_ge.data.us import metadata, sources
from spatial_ge.data.us.counties import compute_group_means, has_plausible_funding, split_by_parenthood
from spatial_ge.progress import log_progress

_MIN_COUNTS = {"people": 100, "children": 10, "students": 10}
_DECIMALS = {
    **dict.fromkeys((*POPULATIONS, "students"), 1),
    **dict.fromkeys((*FUNDING, "rent", "household_income"), 0),
    **dict.fromkeys((*COLLEGE_RATES, *COORDINATES, "child_poverty", *sources.RACE_LINES), 4),
}
_SECONDARY_NAME_PATTERN = r"High School|\(\d+-\d+\)"
_STATE_ID_DIVISOR = 100_000  # The leading digits of a district's id are its state's code.
_PROPORTIONAL_FITTING_ITERATIONS = 30
_OUTLINE_RESOLUTION_DEGREES = 0.0005


def build_district_dataset(source_directory: Path, county_dataset: Dataset) -> Dataset:
    """Build the dataset from verified source files and the `county_dataset` that was built from them."""
    log_progress("Building the US dataset: school districts")
    counties = county_dataset.neighborhoods.set_axis(county_dataset.neighborhoods["neighborhood"].astype(int))
    all_districts = _read_measured_columns(source_directory)
    zip_areas = sources.read_zip_areas(source_directory)
    intersections = sources.read_zip_intersections(source_directory)
    intersections = intersections[
        intersections["district"].isin(all_districts.index) & intersections["zip"].isin(zip_areas.index)
    ]
    is_secondary = intersections["district"].map(all_districts["layer"]) == "secondary"
    residents = _allocate_population(
        intersections[~is_secondary], zip_areas["people"], all_districts["people"]
    )

    candidates = _merge_secondary_districts(all_districts, intersections[is_secondary], residents)
    for column in ("college", "rent", "household_income"):
        values = residents["zip"].map(zip_areas[column])
        candidates[column] = compute_group_means(values, residents["people"], residents["district"])
    candidates = candidates.join(counties[["market", "housing_elasticity"]], on="county")
    districts = candidates[_is_usable(candidates)].eval("child_poverty = poor / children")
    college_rates = _impute_college_rates(districts, counties, sources.read_county_poverty(source_directory))
    districts = districts.join([_impute_adults(districts, counties), college_rates]).assign(
        neighborhood=[f"{code:07}" for code in districts.index],
        state=[f"{code:02}" for code in districts.index // _STATE_ID_DIVISOR],
    )

    name, notes = metadata.DISTRICT_DATASET_NAME, list(metadata.DISTRICT_NOTES)
    if metadata.COMPLETE_ZONES_SUFFIX in county_dataset.provenance.name:
        name += metadata.COMPLETE_ZONES_SUFFIX
        notes.append(metadata.COMPLETE_ZONES_NOTE)
    population_share = districts["people"].sum() / candidates["people"].sum()
    notes.append(
        f"{len(districts):,} of {len(candidates):,} districts (not of high schools) are kept, "
        f"with {population_share:.1%} of people."
    )
    columns = [*SCHEMAS["neighborhoods"].columns, "child_poverty", *sources.RACE_LINES, "household_income"]
    dataset = dataset_from_tables(
        districts[columns].round(_DECIMALS),
        county_dataset.markets,
        county_dataset.flows,
        name=name,
        flow_years=1,
        notes=notes,
        credits=[*metadata.DISTRICT_CREDITS, metadata.DISTRICT_OUTLINES_CREDIT],
    )
    return replace(dataset, outlines=_merge_outlines(source_directory, all_districts))


def _read_measured_columns(source_directory: Path) -> pd.DataFrame:
    """Join all sources that are measured by district. A missing `layer` is inferred from the district's name."""
    districts = sources.read_district_poverty(source_directory, 2019).join(
        [sources.read_district_finance(source_directory), sources.read_district_races(source_directory)]
    )
    inferred_layer = np.where(
        districts["name"].str.contains(_SECONDARY_NAME_PATTERN), "secondary", "elementary"
    )
    districts["layer"] = districts["layer"].fillna(pd.Series(inferred_layer, districts.index))
    districts["name"] += ", " + districts["abbreviation"]
    return districts.join(sources.read_district_offices(source_directory)).sort_index()


def _allocate_population(
    intersections: pd.DataFrame, zip_population: pd.Series, district_population: pd.Series
) -> pd.DataFrame:
    """Add the `people` of each intersection, by iterative proportional fitting of its land to both populations."""
    people = intersections["land"]
    margins = ((intersections["zip"], zip_population), (intersections["district"], district_population))
    for _ in range(_PROPORTIONAL_FITTING_ITERATIONS):
        for group, totals in margins:
            people = (people * group.map(totals) / people.groupby(group).transform("sum")).fillna(0)
    return intersections.assign(people=people)


def _merge_secondary_districts(
    districts: pd.DataFrame, secondary_intersections: pd.DataFrame, residents: pd.DataFrame
) -> pd.DataFrame:
    """Remove the secondary districts, and allocate their students, funding and children to elementary districts.

    The allocation is proportional to the population of the land that two districts of a state share in a ZIP area.
    """
    elementary = residents[residents["district"].map(districts["layer"]) == "elementary"]
    secondary = secondary_intersections.assign(
        covered_land=secondary_intersections.groupby("zip")["land"].transform("sum")
    )
    pairs = elementary.merge(secondary, on="zip", suffixes=("", "_secondary"))
    pairs = pairs[pairs["district"] // _STATE_ID_DIVISOR == pairs["district_secondary"] // _STATE_ID_DIVISOR]
    people = pairs["people"] * pairs["land_secondary"] / np.maximum(pairs["land"], pairs["covered_land"])
    shares = people / people.groupby(pairs["district_secondary"]).transform("sum")
    columns = ["students", *FUNDING, "children", "poor"]
    allocations = (
        districts.loc[pairs["district_secondary"], columns].set_axis(pairs.index).mul(shares, axis=0)
    )
    merged = districts[districts["layer"] != "secondary"].copy()
    merged[columns] += allocations.groupby(pairs["district"]).sum().reindex(merged.index, fill_value=0)
    return merged


def _is_usable(districts: pd.DataFrame) -> pd.Series:
    """Return a mask of the `districts` that have all required columns, the minimum size and plausible funding."""
    return (
        districts[["market", "rent", *COORDINATES]].notna().all(axis=1)
        & districts["college"].between(0, 1, inclusive="neither")
        & (districts[list(_MIN_COUNTS)] >= pd.Series(_MIN_COUNTS)).all(axis=1)
        & has_plausible_funding(districts)
    )


def _impute_adults(districts: pd.DataFrame, counties: pd.DataFrame) -> pd.DataFrame:
    """Allocate each market's adults to its `districts` by population, and split them into the four types."""
    market_adults = counties[list(POPULATIONS)].sum(axis=1).groupby(counties["market"]).sum()
    population_share = districts["people"] / districts.groupby("market")["people"].transform("sum")
    adults = population_share * districts["market"].map(market_adults)
    college_share = districts["college"]
    adults_by_education = pd.DataFrame({"low": adults * (1 - college_share), "high": adults * college_share})
    return split_by_parenthood(adults_by_education, districts["children"]).clip(lower=0.1)


def _impute_college_rates(
    districts: pd.DataFrame, counties: pd.DataFrame, county_poverty: pd.Series
) -> pd.DataFrame:
    """Impute each district's college rates from its county's and from its child poverty relative to the county.

    The slope of the log-odds on poverty is estimated across the counties within markets, weighted by students.
    """
    from scipy.special import expit, logit

    def subtract_group_means(values: pd.Series, places: pd.DataFrame, group_column: str) -> pd.Series:
        groups = places[group_column]
        return values - groups.map(compute_group_means(values, places["students"], groups))

    county_deviation = subtract_group_means(county_poverty.reindex(counties.index), counties, "market")
    district_deviation = subtract_group_means(districts["child_poverty"], districts, "county")
    weighted_deviation = counties["students"] * county_deviation
    rates = {}
    for column in COLLEGE_RATES:
        log_odds = logit(counties[column])
        slope = (weighted_deviation * log_odds).sum() / (weighted_deviation * county_deviation).sum()
        rates[column] = expit(districts["county"].map(log_odds) + slope * district_deviation).clip(0.05, 0.95)
    return pd.DataFrame(rates)


def _merge_outlines(source_directory: Path, districts: pd.DataFrame) -> OutlineFile:
    """Merge the states' outlines into one TopoJSON file without secondary districts, which overlap the others.

    The outlines have names but no ids, so they are matched by name to the districts of 2013, their own year.
    """
    districts_2013 = sources.read_district_poverty(source_directory, 2013)
    layer = districts["layer"].reindex(districts_2013.index)
    has_secondary_name = districts_2013["name"].str.contains(_SECONDARY_NAME_PATTERN)
    is_secondary = (layer == "secondary") | (layer.isna() & has_secondary_name)
    ids_by_name = districts_2013.groupby([districts_2013.index // _STATE_ID_DIVISOR, "name"]).groups
    offices = districts[["longitude", "latitude"]].reindex(districts_2013.index)
    arcs: list[list[list[int]]] = []
    geometries = []
    for topology in sources.read_district_outlines(source_directory):
        scale, origin = topology["transform"]["scale"], topology["transform"]["translate"]
        lines = [np.cumsum(arc, axis=0) * scale + origin for arc in topology["arcs"]]
        for geometry in topology["objects"]["districts"]["geometries"]:
            polygons = [geometry["arcs"]] if geometry["type"] == "Polygon" else geometry["arcs"]
            name = geometry["properties"]["name"].replace("Ã±", "ñ")  # The source is encoded twice.
            ids = list(ids_by_name.get((int(geometry["properties"]["state"]), name), ()))
            if len(ids) > 1:  # Districts of one state with the same name are distinguished by their offices.
                points = np.concatenate([lines[max(arc, ~arc)] for rings in polygons for arc in rings[0]])
                is_near = (offices.loc[ids] - points.mean(axis=0)).abs() < np.ptp(points, axis=0) + 0.05
                ids = list(is_near.index[is_near.all(axis=1)])
            if len(ids) == 1 and not is_secondary[ids[0]]:
                reindexed_polygons = [
                    [[arc + len(arcs) if arc >= 0 else arc - len(arcs) for arc in ring] for ring in rings]
                    for rings in polygons
                ]
                geometries.append({"type": "MultiPolygon", "id": f"{ids[0]:07}", "arcs": reindexed_polygons})
        arcs += [
            np.diff(np.rint(line / _OUTLINE_RESOLUTION_DEGREES).astype(int), axis=0, prepend=0).tolist()
            for line in lines
        ]
    document = {
        "type": "Topology",
        "transform": {"scale": [_OUTLINE_RESOLUTION_DEGREES] * 2, "translate": [0, 0]},
        "objects": {"districts": {"type": "GeometryCollection", "geometries": geometries}},
        "arcs": arcs,
    }
    return OutlineFile("outlines.topojson", json.dumps(document, separators=(",", ":")).encode())
