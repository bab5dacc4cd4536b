"""The names, notes and credits of the US datasets, and their state and county codes."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import COLLEGE_RATES, FUNDING, POPULATIONS, WAGES, Dataset
from spatial_ge.formatting import format_list
from spatial_ge.io.ids import format_id, match_ids, normalize_id

COUNTY_DATASET_NAME = "United States, counties in commuting zones, about 2010"
DISTRICT_DATASET_NAME = "United States, school districts in commuting zones"
COMPLETE_ZONES_SUFFIX = ", complete zones only"
COMPLETE_ZONES_NOTE = "Every commuting zone that lost a county is dropped, as in the paper's main sample."
_COUNTY_TERMS = {"neighborhood": "county", "market": "commuting zone", "state": "state"}

# Maps the code of a county that was renamed or merged between the years of the sources to its code in the dataset.
RECODED_COUNTIES = {12025: 12086, 46102: 46113, 2158: 2270, 51560: 51005, 51780: 51083}

_STATES = """01 AL Alabama, 02 AK Alaska, 04 AZ Arizona, 05 AR Arkansas, 06 CA California, 08 CO Colorado,
    09 CT Connecticut, 10 DE Delaware, 11 DC District of Columbia, 12 FL Florida, 13 GA Georgia, 15 HI Hawaii,
    16 ID Idaho, 17 IL Illinois, 18 IN Indiana, 19 IA Iowa, 20 KS Kansas, 21 KY Kentucky, 22 LA Louisiana,
    23 ME Maine, 24 MD Maryland, 25 MA Massachusetts, 26 MI Michigan, 27 MN Minnesota, 28 MS Mississippi,
    29 MO Missouri, 30 MT Montana, 31 NE Nebraska, 32 NV Nevada, 33 NH New Hampshire, 34 NJ New Jersey,
    35 NM New Mexico, 36 NY New York, 37 NC North Carolina, 38 ND North Dakota, 39 OH Ohio, 40 OK Oklahoma,
    41 OR Oregon, 42 PA Pennsylvania, 44 RI Rhode Island, 45 SC South Carolina, 46 SD South Dakota,
    47 TN Tennessee, 48 TX Texas, 49 UT Utah, 50 VT Vermont, 51 VA Virginia, 53 WA Washington,
    54 WV West Virginia, 55 WI Wisconsin, 56 WY Wyoming"""

COUNTY_NOTES = (
    "These are public data, not the data of Eckert and Kleineberg. They lack college rates measured by county, "
    "flows and stocks by parent status, quality-adjusted rents and 2010 school finance.",
    "College rates are imputed: the commuting zone's college attendance at parents' income rank 25 or 75, shifted "
    "by the gap between the county's and the zone's expected child income rank, and clipped to 5% to 95%.",
    "Parents are imputed: each county's share follows its households with children per adult, scaled so that 56% "
    "of low-education and 63% of high-education adults are parents nationally.",
    "Adults are those aged 35 to 44 (the paper has 35 to 50), split by the education shares of those 25 and over. "
    "Wages average the median earnings of five education groups.",
    "Rents are county medians, not adjusted for quality.",
    "School funding and students are for fiscal 2020, about ten years later than the rest. New York City's "
    "revenue is shared among its five counties in proportion to students.",
    "Flows are one year of IRS moves (2009-10), the same for all four types. Small flows are suppressed at "
    "source, so distant moves are undercounted.",
    "Housing elasticities are imputed where Saiz has none: the state's highest value, else the nation's.",
    "A county is kept if it has every column, at least 5 adults of each type, no negative funding, and $4,000 to "
    "$60,000 of funding per student.",
)

DISTRICT_NOTES = (
    COUNTY_NOTES[0].replace("by county", "by district"),
    "College rates are imputed: the county's, themselves imputed from commuting zones, and lower where a district's "
    "children are poorer than its county's. A district's level is a guess, so read only changes.",
    "Parents are imputed: each district's share follows its children per adult, scaled so that 56% of low-education "
    "and 63% of high-education adults are parents nationally.",
    "Adults are those aged 35 to 44 in the commuting zone, and are imputed to its districts by their people and "
    "college shares. Wages average the median earnings of five education groups.",
    "Rents are imputed from the medians of ZIP areas, and not adjusted for quality.",
    "School funding and students are for fiscal 2020, about ten years later than the rest. High-school districts "
    "overlap elementary ones, so their students, money and children are imputed to the districts beneath them.",
    COUNTY_NOTES[6],
    "Housing elasticities are imputed: they are the county's, or where Saiz has none the state's or nation's highest.",
    "Districts' college shares and household incomes are imputed from ZIP areas.",
    "Child poverty is for 2019. Shares by race are of children in 2014-18, and are missing for many small districts.",
    "A district is kept if it has a market, a position, a rent, a college share, 100 people, 10 children, 10 students, "
    "no negative funding, and $4,000 to $60,000 per student. Charter schools that are their own districts are left "
    "out, which matters most in Arizona and the District of Columbia. Vermont's districts match poorly.",
)

OVERVIEW_NOTE_PREFIX = "These are public data"
FUNDING_NOTE_PREFIX = "School funding and students"
# The columns that each note describes.
COLUMNS_BY_NOTE_PREFIX = {
    "College rates are imputed": COLLEGE_RATES,
    "Parents are imputed": POPULATIONS,
    "Adults are those aged": (*POPULATIONS, *WAGES),
    "Rents are": ("rent",),
    FUNDING_NOTE_PREFIX: (*FUNDING, "students"),
    "Housing elasticities are imputed": ("housing_elasticity",),
}

COUNTY_CREDITS = (
    "Commuting zones: Tolbert and Sizer, USDA Economic Research Service; their names, Opportunity Insights.",
    "Adults, earnings and households: US Census Bureau, American Community Survey 2009-13 (table S1501) and "
    "2011-15 (table S1101).",
    "Rents: American Community Survey 2013, through the R package choroplethr.",
    "School finance and district locations: National Center for Education Statistics (ELSI and EDGE).",
    "College attendance and income ranks: Chetty, Hendren, Kline and Saez (2014).",
    "Housing supply elasticities: Saiz (2010), from the county file of Mian and Sufi (2014).",
    "County population centres: B. Skinner, from US Census Bureau data.",
    "Migration: Internal Revenue Service, county-to-county outflows 2009-10.",
)

INCOME_CREDIT = "Median household income by county: Opportunity Insights' county characteristics, for 2016."
POVERTY_CREDIT = "Child poverty: US Census Bureau, Small Area Income and Poverty Estimates (SAIPE), 2019."
DISTRICT_CREDITS = (
    *COUNTY_CREDITS,
    POVERTY_CREDIT,
    "Children by race, and the ZIP areas in each district: National Center for Education Statistics (ACS-ED 2014-18 "
    "and EDGE).",
    "Education, income and rents by ZIP area: American Community Survey, partly through the R package choroplethrZip.",
)
COUNTY_OUTLINES_CREDIT = (
    "County outlines: US Census Bureau, 2010 cartographic boundaries, converted by Eric Celeste."
)
DISTRICT_OUTLINES_CREDIT = (
    "District outlines: US Census Bureau, 2013-14, through SGPspatialData (Center for Assessment)."
)
# The defaults for a dataset directory that has one of these names and no notes.
NOTES_AND_CREDITS_BY_NAME = {
    COUNTY_DATASET_NAME: (COUNTY_NOTES, COUNTY_CREDITS),
    DISTRICT_DATASET_NAME: (DISTRICT_NOTES, DISTRICT_CREDITS),
}


def is_county_dataset(name: str | None) -> bool:
    """Return whether `name` is that of the US county dataset, or of a variant, whose name has a suffix."""
    return (name or "").startswith(COUNTY_DATASET_NAME)


def remove_resolved_limitations(overview_note: str, replaced_columns: Collection[str]) -> str:
    """Remove from `overview_note` each limitation whose columns are all in `replaced_columns`."""
    introduction, _, limitations = overview_note.partition(" They lack ")
    if not limitations:
        return overview_note
    if set(POPULATIONS) <= set(replaced_columns):
        limitations = limitations.replace("flows and stocks", "flows")
    columns_by_keyword = {"college rates": COLLEGE_RATES, "rents": ("rent",), "school finance": FUNDING}
    resolved = [
        keyword for keyword, columns in columns_by_keyword.items() if set(columns) <= set(replaced_columns)
    ]
    remaining = [
        limitation
        for limitation in re.split(", | and (?!stocks)", limitations.rstrip("."))
        if not any(keyword in limitation for keyword in resolved)
    ]
    return f"{introduction} They lack {format_list(remaining)}."


def match_counties(ids: Iterable[object], county_ids: Iterable[object]) -> np.ndarray:
    """Return the index in `county_ids` of each of `ids`, or -1, as `match_ids` does.

    A key of `RECODED_COUNTIES` also matches its county, unless another of `ids` matches that county.
    """
    ids, county_ids = list(ids), list(county_ids)
    indices = match_ids(ids, county_ids)
    recoded_indices = match_ids(RECODED_COUNTIES.values(), county_ids)
    index_by_alias = dict(zip(map(str, RECODED_COUNTIES), recoded_indices, strict=True))
    for row in np.flatnonzero(indices < 0):
        index = index_by_alias.get(normalize_id(format_id(ids[row]) or ""), -1)
        if index >= 0 and index not in indices:
            indices[row] = index
    return indices


def add_us_defaults(dataset: Dataset) -> Dataset:
    """Add the currency, the terms for places and the state names that a US dataset lacks.

    A US dataset is identified by its name. Any other `dataset` is returned unchanged.
    """
    provenance = dataset.provenance
    if not provenance.name.startswith((COUNTY_DATASET_NAME, DISTRICT_DATASET_NAME)):
        return dataset
    terms = (
        _COUNTY_TERMS if is_county_dataset(provenance.name) else _COUNTY_TERMS | {"neighborhood": "district"}
    )
    provenance = replace(
        provenance, currency=provenance.currency or "$", words=terms | dict(provenance.words)
    )
    states = _build_state_table(dataset.neighborhoods["state"]) if dataset.states is None else dataset.states
    return replace(dataset, provenance=provenance, states=states)


def _build_state_table(state_ids: pd.Series) -> pd.DataFrame | None:
    """Return the name and abbreviation of each FIPS code in `state_ids`, or None if there is no such code."""
    rows = [entry.split(maxsplit=2) for entry in _STATES.split(",")]
    states = pd.DataFrame(rows, columns=["state", "abbreviation", "name"])[["state", "name", "abbreviation"]]
    unique_ids = state_ids.drop_duplicates().sort_values()
    indices = match_ids(unique_ids, states["state"])
    is_matched = indices >= 0
    if not is_matched.any():
        return None
    return states.iloc[indices[is_matched]].assign(state=unique_ids[is_matched].array).reset_index(drop=True)
