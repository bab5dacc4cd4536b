"""Reading and validation of the panel from which σN is estimated."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from spatial_ge.calibration.estimation.place_tables import (
    TableInput,
    convert_table_input,
    find_place_indices,
    read_keyed_table,
    read_neighborhood_columns,
    require_non_negative_columns,
    require_unique_keys,
)
from spatial_ge.data.dataset import EDUCATIONS, FLOWS_BY_TYPE, POPULATIONS, WAGES
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_count, format_names
from spatial_ge.io.disk import PathLike
from spatial_ge.io.formats import TABLE_SUFFIXES
from spatial_ge.io.ids import match_ids
from spatial_ge.io.tables import Table, raise_table_errors
from spatial_ge.model.places import Places

type PanelInput = PathLike | Mapping[str, TableInput]

_REQUIRED_TABLES = ("neighborhoods", "markets", "flows", "industries")
_TABLE_NAMES = (*_REQUIRED_TABLES, "regulation")
_NEIGHBORHOOD_COLUMNS = [*POPULATIONS[0::2], "rent"]  # non-parents by education, and rents
_FLOW_COLUMNS = list(FLOWS_BY_TYPE[0::2])  # non-parents by education


def resolve_panel_sources(panel: PanelInput) -> dict[str, TableInput]:
    """Return the tables of `panel`, a directory or a mapping, by name. Raise InputError unless they are complete."""
    if isinstance(panel, Mapping):
        sources, label = dict(panel), "panel"
    elif isinstance(panel, str | os.PathLike) and Path(panel).expanduser().is_dir():
        sources, label = _find_table_files(Path(panel).expanduser()), str(panel)
    else:
        received = panel if isinstance(panel, str | os.PathLike) else type(panel).__name__
        raise InputError(
            f"panel must be a directory or a dict of the tables {format_names(_TABLE_NAMES)}; got {received}."
        )
    if unknown := [name for name in sources if name not in _TABLE_NAMES]:
        raise InputError(
            f"The keys of {label} must be among {format_names(_TABLE_NAMES)}; got {format_names(unknown)}."
        )
    if missing := [name for name in _REQUIRED_TABLES if name not in sources]:
        raise InputError(
            f"{label} must have the tables {format_names(_REQUIRED_TABLES)}, but lacks {format_names(missing)}."
        )
    return {name: convert_table_input(source, f"panel[{name!r}]") for name, source in sources.items()}


def _find_table_files(directory: Path) -> dict[str, TableInput]:
    """Find the files in `directory` that are named after a table of the panel, ignoring case."""
    files: dict[str, TableInput] = {}
    for path in sorted(directory.iterdir()):
        name, dot, suffix = path.name.lower().removesuffix(".gz").partition(".")
        if name in _TABLE_NAMES and dot + suffix in TABLE_SUFFIXES and files.setdefault(name, path) != path:
            raise InputError(
                f"{files[name]} and {path.name} are both files for the table {name!r}. Keep one."
            )
    return files


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """T periods of a dataset's N neighborhoods and M markets. Missing values are NaN."""

    places: Places
    periods: list[str]  # in ascending order
    adults: np.ndarray  # (T, 2, N) non-parents
    rent: np.ndarray  # (T, N)
    wage: np.ndarray  # (T, 2, M)
    regulation: np.ndarray | None  # (N,)
    flows: pd.DataFrame  # period, origin and destination as indices, and a column for each education
    flow_years: int
    industries: pd.DataFrame  # period, market, education and industry as indices, with employment and wage

    @classmethod
    def from_sources(cls, sources: Mapping[str, TableInput], places: Places, default_flow_years: int) -> Self:
        """Read and validate the tables `sources`, and align them with `places`."""

        def read_panel_table(
            name: str, ids: list[str], numbers: list[str], optional: tuple[str, ...] = ()
        ) -> Table:
            return read_keyed_table(sources[name], f"the panel's {name}", ["period", *ids], numbers, optional)

        neighborhood_ids, market_ids = places.neighborhoods["neighborhood"], places.markets["market"]
        neighborhoods = read_panel_table("neighborhoods", ["neighborhood"], _NEIGHBORHOOD_COLUMNS)
        periods = _sort_periods(neighborhoods)
        neighborhood_values = _pivot_to_array(neighborhoods, periods, neighborhood_ids, _NEIGHBORHOOD_COLUMNS)
        wage = _pivot_to_array(
            read_panel_table("markets", ["market"], [*WAGES]), periods, market_ids, [*WAGES]
        )
        flows = read_panel_table("flows", ["origin", "destination"], [], (*_FLOW_COLUMNS, "flow", "years"))
        industries = read_panel_table(
            "industries", ["market", "education", "industry"], ["employment", "wage"]
        )
        regulation = None
        if "regulation" in sources:
            table = read_neighborhood_columns(
                sources["regulation"], places, "the panel's regulation", "regulation"
            )
            regulation = table["regulation"].to_numpy()
        return cls(
            places=places,
            periods=periods,
            adults=neighborhood_values[:, :2],
            rent=neighborhood_values[:, 2],
            wage=wage,
            regulation=regulation,
            flows=_encode_flows(flows, periods, market_ids),
            flow_years=_get_flow_years(flows, default_flow_years),
            industries=_encode_industries(industries, periods, market_ids),
        )


def _sort_periods(table: Table) -> list[str]:
    """Return the distinct periods of `table`, sorted as numbers if all are numeric and otherwise as text."""
    periods = table.frame["period"].drop_duplicates()
    if len(periods) < 2:
        raise InputError(
            f"{table.label}, column 'period': estimating sigma_n requires two or more periods; "
            f"got {format_names(periods) or 'none'}."
        )
    numbers = pd.to_numeric(periods, errors="coerce")
    return periods.iloc[np.argsort((numbers if numbers.notna().all() else periods).to_numpy())].tolist()


def _find_period_indices(table: Table, periods: list[str]) -> np.ndarray:
    """Find the index in `periods` of each row of `table`, or -1. Raise InputError if a period has no row."""
    indices = match_ids(table.frame["period"], periods)
    if missing := [period for index, period in enumerate(periods) if index not in indices]:
        raise InputError(f"{table.label}, column 'period': there are no rows for {format_names(missing)}.")
    if (indices < 0).any():
        unknown = format_names(table.frame["period"][indices < 0].unique()[:5])
        emit_warning(
            f"{table.name}: dropped the periods {unknown}, which the panel's neighborhoods do not have."
        )
    return indices


def _pivot_to_array(table: Table, periods: list[str], ids: pd.Series, columns: list[str]) -> np.ndarray:
    """Pivot `table` to an array of shape (periods, columns, ids). Zeros have no logarithm, so they become NaN."""
    require_non_negative_columns(table, columns)
    period, place = _find_period_indices(table, periods), find_place_indices(table, ids.name, ids)
    require_unique_keys(table, ids.name, period, place)
    is_known = (period >= 0) & (place >= 0)
    values = np.full((len(periods), len(columns), len(ids)), np.nan)
    values[period[is_known], :, place[is_known]] = table.frame[columns].to_numpy()[is_known]
    return np.where(values > 0, values, np.nan)


def _encode_flows(table: Table, periods: list[str], market_ids: pd.Series) -> pd.DataFrame:
    """Validate the flows, replace their ids by indices, and drop the rows of unknown markets and periods."""
    columns = _FLOW_COLUMNS if set(_FLOW_COLUMNS) <= set(table.frame) else ["flow", "flow"]
    if columns[0] not in table.frame:
        raise InputError(
            f"{table.label} must have the columns {format_names(_FLOW_COLUMNS)}, or one column 'flow' for both."
        )
    distinct_columns = sorted(set(columns))
    for column in distinct_columns:
        table.add_row_error(
            table.frame[column].isna(), column, "the value is empty", "Write 0, or delete the row."
        )
    require_non_negative_columns(table, distinct_columns)
    keys = {end: find_place_indices(table, end, market_ids) for end in ("origin", "destination")}
    keys["period"] = _find_period_indices(table, periods)
    require_unique_keys(table, "destination", *keys.values())
    counts = {education: table.frame[column] for education, column in zip(EDUCATIONS, columns, strict=True)}
    flows = pd.DataFrame(keys | counts)
    return flows[(flows[list(keys)] >= 0).all(axis=1)]


def _get_flow_years(table: Table, default: int) -> int:
    """Return the constant value, 1 or 5, of the column `years`, or `default` if there is no such column."""
    if "years" not in table.frame:
        return default
    years = table.frame["years"]
    is_invalid = ~years.isin([1, 5]) | (years != years.iloc[0])
    table.add_row_error(
        is_invalid, "years", "the value must be 1 in all rows or 5 in all rows", "Correct it.", years
    )
    raise_table_errors(table.errors)
    return int(years.iloc[0])


def _encode_industries(table: Table, periods: list[str], market_ids: pd.Series) -> pd.DataFrame:
    """Validate the industries, and replace their ids by indices.

    Markets outside the dataset get indices from M upward, because they contribute to national wage growth.
    """
    frame = table.frame
    education = pd.Index(EDUCATIONS).get_indexer(frame["education"].str.lower())
    table.add_row_error(
        education < 0, "education", "the value must be low or high", "Correct it.", frame["education"]
    )
    lacks_wage = (frame["employment"] > 0) & ~(frame["wage"] > 0)
    hint = "Fill it in, or delete the row."
    table.add_row_error(lacks_wage, "wage", "the value must be positive where employment is positive", hint)
    require_non_negative_columns(table, ["employment"])
    market = find_place_indices(table, "market", market_ids, warn_if_unknown=False)
    market = np.where(market < 0, len(market_ids) + pd.factorize(frame["market"])[0], market)
    period, industry = _find_period_indices(table, periods), pd.factorize(frame["industry"])[0]
    require_unique_keys(table, "industry", period, market, education, industry)
    if missing_count := int(frame["employment"].isna().sum()):
        emit_warning(f"{table.name}: dropped {format_count(missing_count, 'row')} whose employment is empty.")
    encoded = frame.assign(period=period, market=market, education=education, industry=industry)
    return encoded[(period >= 0) & frame["employment"].notna()]
