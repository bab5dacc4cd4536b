"""One reader for each US source file. Each takes the directory of verified source files.

Tables of counties are indexed by the FIPS code, and tables of districts by the NCES id, both as integers.
"""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import FUNDING
from spatial_ge.data.us.download import COUNTY_POVERTY, STATE_FINANCE, read_manifest
from spatial_ge.data.us.metadata import RECODED_COUNTIES

NEW_YORK_CITY_COUNTIES = (36005, 36047, 36061, 36081, 36085)
_NEW_YORK_CITY_DISTRICT = 3620580
# The line of each race in the ACS-ED table CDP05.3.
RACE_LINES = {"hispanic": 52, "white": 58, "black": 59, "asian": 61}


def _coerce_numbers[Cells: (pd.Series, pd.DataFrame)](cells: Cells) -> Cells:
    """Convert `cells` to floats, with NaN for footnote marks and other text."""
    if isinstance(cells, pd.DataFrame):
        return cells.apply(_coerce_numbers)
    return pd.to_numeric(cells, errors="coerce").astype(float)


def _normalize_county_codes(codes: pd.Series) -> pd.Series:
    return _coerce_numbers(codes).replace(RECODED_COUNTIES)


def _index_by_county(table: pd.DataFrame, codes: pd.Series) -> pd.DataFrame:
    """Index `table` by the county `codes`, keeping the first row of each county."""
    county = _normalize_county_codes(codes)
    is_first = county.notna() & ~county.duplicated()
    return table[is_first].set_axis(pd.Index(county[is_first].astype(int), name="county"))


def _read_csv_as_text(path: Path, **options: object) -> pd.DataFrame:
    """Read all columns as strings. The encoding is known, because the file's checksum is verified."""
    return pd.read_csv(path, dtype=str, encoding="latin-1", **options)


def _read_sheet(path: Path, **options: object) -> pd.DataFrame:
    return pd.read_excel(path, engine="calamine", **options)


def _read_rdata(path: Path) -> pd.DataFrame:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The file declares no encoding.
        return rdata.read_rda(path)[path.stem]


def read_commuting_zones(directory: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Return each county's commuting zone and metropolitan status, and the name of each zone."""
    usda = _read_sheet(directory / "czlma903.xls", sheet_name="CZLMA903")
    columns = {"market": _coerce_numbers(usda["CZ90"]), "urban": _coerce_numbers(usda["MSA 1993"]) > 0}
    counties = _index_by_county(pd.DataFrame(columns), usda["County FIPS Code"])
    # This later source adds the zones' names, and the counties that were created after the USDA's table.
    covariates = _read_csv_as_text(
        directory / "cty_covariates.csv", usecols=["state", "county", "cz", "czname"]
    )
    covariates["market"] = _coerce_numbers(covariates["cz"])
    zone_names = covariates.dropna().groupby("market")["czname"].first()
    codes = 1000 * _coerce_numbers(covariates["state"]) + _coerce_numbers(covariates["county"])
    return counties.combine_first(_index_by_county(covariates[["market"]], codes)), zone_names


def read_household_incomes(directory: Path) -> pd.Series:
    """Return each county's median household income in 2016."""
    columns = ["state", "county", "med_hhinc2016"]
    table = _coerce_numbers(_read_csv_as_text(directory / "cty_covariates.csv", usecols=columns))
    return _index_by_county(table, 1000 * table["state"] + table["county"])["med_hhinc2016"]


def read_divisions(directory: Path) -> pd.Series:
    """Return each state's census division."""
    return pd.read_csv(directory / "stcrosswalk.csv").set_index("stfips")["division"]


def read_education(directory: Path) -> tuple[pd.Series, pd.DataFrame, pd.DataFrame]:
    """Return each county's name, and its adults aged 35 to 44 and median earnings in five education groups."""
    table = _read_csv_as_text(directory / "ACS_13_5YR_S1501_county.csv")
    table = _index_by_county(table, table["Id2"])
    shares = _coerce_numbers(table.iloc[:, 39:76:6]).to_numpy()
    adults = _coerce_numbers(table.iloc[:, [111]]).to_numpy() * shares / shares.sum(axis=1, keepdims=True)
    # The earnings combine the two groups without a high school diploma, and some college with associate's degrees.
    adults_by_group = pd.DataFrame(np.add.reduceat(adults, [0, 2, 3, 5, 6], axis=1), index=table.index)
    earnings = _coerce_numbers(table.iloc[:, 195:220:6]).set_axis(adults_by_group.columns, axis=1)
    return table["Geography"], adults_by_group, earnings


def read_households_with_children(directory: Path) -> pd.Series:
    """Return each county's number of households with children."""
    table = _read_csv_as_text(
        directory / "ACS_15_5YR_S1101_with_ann.csv", usecols=["GEO.id2", "HC01_EST_VC10"]
    )
    return _coerce_numbers(_index_by_county(table, table["GEO.id2"])["HC01_EST_VC10"])


def read_rents(directory: Path) -> pd.Series:
    """Return each county's median rent."""
    table = _read_rdata(directory / "df_county_demographics.rdata")
    return _coerce_numbers(_index_by_county(table, table["region"])["median_rent"])


def read_county_poverty(directory: Path) -> pd.Series:
    """Return each county's poverty rate of children aged 5 to 17."""
    table = _coerce_numbers(_read_sheet(directory / COUNTY_POVERTY, header=None, usecols=[0, 1, 19]))
    return (_index_by_county(table, 1000 * table[0] + table[1])[19] / 100).round(3)


def read_state_revenue_per_student(directory: Path, year: int) -> pd.DataFrame:
    """Return the federal, state and local school revenue per student in `year`, in dollars, by state name."""
    table = pd.read_csv(directory / STATE_FINANCE)
    table = table[table["YEAR"] == year].set_index("STATE")
    return (1000 * table[["FEDERAL_REVENUE", "STATE_REVENUE", "LOCAL_REVENUE"]]).div(table["ENROLL"], axis=0)


def read_district_finance(directory: Path, merge_new_york_city: bool = True) -> pd.DataFrame:
    """Return each district's students and revenue by source.

    New York City reports its revenue for one district, and its students for geographic subdistricts. With
    `merge_new_york_city`, that district gets their sum.
    """
    table = _read_csv_as_text(directory / "ELSI_district_finance_2019_20.csv", skiprows=6)
    finance = _coerce_numbers(table.iloc[:, [3, 5, 10, 9, 8]]).set_axis(
        ["district", "students", *FUNDING], axis=1
    )
    if merge_new_york_city:
        is_subdistrict = table.iloc[:, 0].str.match("NEW YORK CITY GEOGRAPHIC|NYC SPECIAL SCHOOLS", na=False)
        is_city = finance["district"] == _NEW_YORK_CITY_DISTRICT
        finance.loc[is_city, "students"] = finance["students"][is_subdistrict].sum()
    return finance.dropna(subset="district").astype({"district": int}).set_index("district")


def read_district_offices(directory: Path) -> pd.DataFrame:
    """Return the county and the coordinates of each district's office."""
    columns = {"LEAID": "district", "CNTY": "county", "LAT": "latitude", "LON": "longitude"}
    table = _read_sheet(directory / "EDGE_GEOCODE_PUBLICLEA_1819.xlsx", usecols=list(columns))
    table = _coerce_numbers(table.rename(columns=columns))
    return table.replace({"county": RECODED_COUNTIES}).astype({"district": int}).set_index("district")


def read_district_poverty(directory: Path, year: int) -> pd.DataFrame:
    """Return each district's name, population, children aged 5 to 17, and poor children in `year`."""
    names = ["abbreviation", "state", "code", "name", "people", "children", "poor"]
    table = _read_sheet(directory / f"districts/saipe_ussd{year % 100}.xls", header=2, names=names)
    table = table.set_axis(100_000 * table.pop("state").astype(int) + table.pop("code").astype(int))
    return table[table["abbreviation"] != "PR"].astype({"children": float, "poor": float})


def read_district_races(directory: Path) -> pd.DataFrame:
    """Return each district's shares of children by race, and its `layer`: elementary, secondary or unified."""
    columns = {f"CDP05.3_{line}pct": race for race, line in RACE_LINES.items()}
    path = directory / "districts/acs_ed_children_race.txt"
    table = _read_csv_as_text(path, sep="|", usecols=["GeoId", "LEAID", *columns])
    shares = _coerce_numbers(table[list(columns)]).rename(columns=columns) / 100
    layer = table["GeoId"].str[:2].map({"95": "elementary", "96": "secondary", "97": "unified"})
    shares = shares.where((shares >= 0) & (shares <= 1))
    return shares.assign(layer=layer).set_axis(table["LEAID"].astype(int))


def read_zip_areas(directory: Path) -> pd.DataFrame:
    """Return each ZIP area's population, college share, median rent and median household income."""
    table = pd.read_csv(directory / "districts/zcta_education.csv", index_col="zip_code")
    rents = _read_rdata(directory / "districts/df_zip_demographics.rdata")
    columns = {
        "people": table["pop_total"],
        "college": table.filter(regex="somecollege|attain").sum(axis=1, min_count=1) / 100,
        "rent": _coerce_numbers(rents["median_rent"]).set_axis(rents["region"].astype(int)),
        "household_income": table["median_household_income"],
    }
    return pd.DataFrame(columns, table.index)


def read_zip_intersections(directory: Path) -> pd.DataFrame:
    """Return the land area of each intersection of a district and a ZIP area."""
    path = directory / "districts/grf21_lea_zcta5ce20.xlsx"
    table = _read_sheet(path, usecols=["LEAID", "ZCTA5CE20", "LANDAREA"])
    return table.set_axis(["district", "zip", "land"], axis=1).astype({"district": int, "zip": int})


def read_district_outlines(directory: Path) -> Iterator[dict[str, Any]]:
    """Yield the TopoJSON document of each state's districts."""
    names = [file.name for file in read_manifest() if file.name.endswith(".topojson")]
    return (json.loads((directory / name).read_bytes()) for name in names)


def read_mobility(directory: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return children's outcomes at parents' income rank 25, and their slopes in that rank, by zone and by county."""
    with pd.ExcelFile(directory / "online_data_tables.xls", engine="calamine") as workbook:
        zone_sheet = pd.read_excel(workbook, "Online Data Table 5", header=49)
        county_sheet = pd.read_excel(workbook, "Online Data Table 3", header=29)
    zone_columns = {
        "CZ": "market",
        "Children in 1980-82 Cohorts": "children",
        "AM, 80-82 Cohort": "rank",
        "RM, 80-82 Cohort": "rank_slope",
        "AM, College Attendance": "college",
        "RM, College Attendance": "college_slope",
    }
    county_columns = {"Absolute Upward Mobility": "rank", "Rank-Rank Slope": "rank_slope"}
    zones = (
        _coerce_numbers(zone_sheet[list(zone_columns)]).rename(columns=zone_columns).dropna(subset="market")
    )
    counties = _coerce_numbers(county_sheet[list(county_columns)]).rename(columns=county_columns)
    return zones.set_index("market"), _index_by_county(counties, county_sheet["County FIPS Code"])


def read_housing_elasticities(directory: Path) -> pd.Series:
    """Return each county's housing supply elasticity, which Saiz (2010) estimates for metropolitan areas only."""
    table = pd.read_stata(directory / "miansufieconometrica_countylevel.dta", columns=["fips", "elasticity"])
    return _coerce_numbers(_index_by_county(table, table["fips"])["elasticity"])


def read_population_centres(directory: Path) -> pd.DataFrame:
    """Return the latitude and longitude of each county's population centre in 2010."""
    table = _read_csv_as_text(directory / "county_centers.csv")
    centres = _coerce_numbers(table[["pclat10", "pclon10"]]).set_axis(["latitude", "longitude"], axis=1)
    return _index_by_county(centres, table["fips"])


def read_county_flows(directory: Path) -> pd.DataFrame:
    """Return the people on tax returns by origin and destination. Rows of totals have codes that match no county."""
    names = [file.name for file in read_manifest() if file.name.startswith("irs_")]
    sheets = [_read_sheet(directory / name, header=None)[[0, 1, 2, 3, 7]] for name in names]
    rows = _coerce_numbers(pd.concat(sheets)).dropna()
    origin = _normalize_county_codes(1000 * rows[0] + rows[1])
    destination = _normalize_county_codes(1000 * rows[2] + rows[3])
    flows = pd.DataFrame({"origin": origin, "destination": destination}).assign(flow=rows[7])
    return flows[flows["flow"] > 0]
