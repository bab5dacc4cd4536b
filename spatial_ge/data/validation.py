"""Validation of each table of a dataset by itself. The errors are added to the table, and are not raised."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.data.dataset import (
    ADULTS,
    COLLEGE_RATE,
    COLLEGE_RATES,
    FUNDING,
    ID_COLUMNS,
    POPULATIONS,
    SCHEMAS,
    TAX_BASE,
    WAGES,
)
from spatial_ge.data.options import DataOptions
from spatial_ge.formatting import format_count, format_list
from spatial_ge.io.ids import match_ids
from spatial_ge.io.tables import Table

_DROP_HINT = "or drop such places with drop_unusable = true (check --drop-unusable lists them)"
_COORDINATE_BOUNDS = {"latitude": (-90, 90), "longitude": (-180, 360)}


class PlaceTable:
    """A table of neighborhoods or markets, with a mask of the rows that the model can use.

    Attributes:
        name: "neighborhoods" or "markets".
        table: The table, which receives the errors and notes.
        frame: The table's values.
        id_column: The name of the id column, which is also the noun for one row.
        drop_unusable: Whether an unusable row is dropped. Otherwise it is an error.
        is_usable: A mask of the rows that have not been dropped.
        drop_reasons: Maps each reason to a mask of the rows that were first dropped for it.
    """

    def __init__(self, name: str, table: Table, drop_unusable: bool) -> None:
        self.name = name
        self.table = table
        self.frame = table.frame
        self.id_column = ID_COLUMNS[name]
        self.drop_unusable = drop_unusable
        self.is_usable = np.ones(len(table.frame), bool)
        self.drop_reasons: dict[str, np.ndarray] = {}

    def mark_unusable(self, mask: ArrayLike, column: str | None, reason: str, hint: str = "") -> None:
        """Drop the rows in `mask` if `drop_unusable` is set, and otherwise record an error in `column`."""
        mask = np.asarray(mask)
        if not self.drop_unusable:
            values = self.frame.get(column or self.id_column)
            self.table.add_row_error(mask, column, reason, f"{hint}, {_DROP_HINT}.", values)
        elif (is_dropped := mask & self.is_usable).any():
            if column is not None and column != self.id_column:
                reason = f"{self.table.headers[column]}: {reason}"
            self.drop_reasons[reason] = self.drop_reasons.get(reason, False) | is_dropped
            self.is_usable &= ~mask

    def select_columns(self, *names: str) -> list[tuple[str, pd.Series]]:
        """Return the name and the values of each column in `names` that the table has."""
        return [(name, self.frame[name]) for name in names if name in self.frame]


def validate_places(places: PlaceTable) -> None:
    """Validate each cell of the neighborhoods or the markets."""
    _validate_ids(places)
    schema = SCHEMAS[places.name]
    required_columns = [name for name in schema.columns if name not in (places.id_column, *schema.optional)]
    for column, _ in places.select_columns(*required_columns, *ADULTS, COLLEGE_RATE):
        is_missing = places.table.get_missing_mask(column)
        places.mark_unusable(is_missing, column, "the value is empty or suppressed", "Fill in an estimate")
    _validate_amounts(places)
    _validate_college_rates(places)
    _validate_bounds(places)


def _require_ids(table: Table, column: str) -> None:
    table.add_row_error(
        table.frame[column].isna(), column, "the id is empty", "Fill it in, or delete the row."
    )


def _validate_ids(places: PlaceTable) -> None:
    """Require unique, non-empty ids, and add a note if two differ only in leading zeros."""
    table = places.table
    for column, ids in places.select_columns(places.id_column):
        _require_ids(table, column)
        is_duplicate = ids.duplicated(keep=False) & ids.notna()
        table.add_row_error(is_duplicate, column, "the id is repeated", "Each place must have one row.", ids)
        unique_ids = ids[~is_duplicate].dropna().astype(str)
        if similar_ids := unique_ids[unique_ids.str.lstrip("0").duplicated(keep=False)].tolist():
            table.add_note(
                f"ids that differ only in leading zeros, such as {similar_ids[0]}, count as different places"
            )


def _validate_amounts(places: PlaceTable) -> None:
    """Require positive populations, rents, students, wages and total funding, and non-negative funding by source."""
    for column, values in places.select_columns(*POPULATIONS, *ADULTS):
        hint = "The model requires adults of each type in every place: merge the place with a neighbor"
        places.mark_unusable(values <= 0, column, "the count is not positive", hint)
    for column, values in places.select_columns("rent", "students", *WAGES):
        places.mark_unusable(values <= 0, column, "the value is not positive", "Correct it")
    for column, values in places.select_columns(*FUNDING):
        places.mark_unusable(values < 0, column, "the amount is negative", "Correct it")
    is_unfunded = (places.frame.reindex(columns=list(FUNDING)) == 0).all(axis=1)
    places.mark_unusable(
        is_unfunded, None, "all three sources of school funding are zero", "Fill in an estimate"
    )


def _validate_college_rates(places: PlaceTable) -> None:
    """Require college rates in the open interval (0, 1)."""
    for column, rates in places.select_columns(*COLLEGE_RATES, COLLEGE_RATE):
        exceeds_one = rates > 1
        if exceeds_one.sum() > rates.count() / 2:  # The unit is wrong, so dropping rows would not help.
            hint = (
                "Rates must be shares, such as 0.39. If these are percentages, set rates_in_percent = true."
            )
            places.table.add_row_error(exceeds_one, column, "most rates are above 1", hint, rates)
            continue
        hint = "Provide a share, such as 0.39"
        places.mark_unusable(exceeds_one | (rates < 0), column, "the rate is outside 0 to 1", hint)
        hint = "The model requires finite log-odds: shrink the rate toward its market's"
        places.mark_unusable((rates == 0) | (rates == 1), column, "the rate is exactly 0 or 1", hint)


def _validate_bounds(places: PlaceTable) -> None:
    """Validate the coordinates, the housing elasticity and the tax base. `drop_unusable` does not apply to them."""
    for column, values in places.select_columns(*_COORDINATE_BOUNDS):
        minimum, maximum = _COORDINATE_BOUNDS[column]
        message = f"the value is outside {minimum} to {maximum}"
        hint = "Use decimal degrees, and check that latitude and longitude are not swapped."
        places.table.add_row_error((values < minimum) | (values > maximum), column, message, hint, values)
    descriptions = {"housing_elasticity": "elasticity", TAX_BASE: "tax base"}
    for column, values in places.select_columns(*descriptions):
        message = f"the {descriptions[column]} is negative"
        places.table.add_row_error(values < 0, column, message, "Correct it, or leave it empty.", values)


def list_flow_columns(flows: Table) -> list[str]:
    """Return the numeric columns that `flows` has: `flow`, or the flows by type."""
    return [column for column in SCHEMAS["flows"].numbers if column in flows.frame]


def validate_flows(flows: Table, options: DataOptions) -> None:
    """Require ids, non-negative counts and unique pairs. With `options.drop_unusable`, missing counts become 0."""
    frame = flows.frame
    id_columns = [column for column in SCHEMAS["flows"].text if column in frame]
    for column in id_columns:
        _require_ids(flows, column)
    for column in list_flow_columns(flows):
        is_missing = flows.get_missing_mask(column)
        if not options.drop_unusable:
            hint = "Enter 0 or an estimate, or set drop_unusable = true to count it as 0."
            flows.add_row_error(is_missing, column, "the flow is empty or suppressed", hint)
        elif is_missing.any():
            frame[column] = frame[column].mask(is_missing, 0.0)
            cell_count = format_count(int(is_missing.sum()), "empty or suppressed cell")
            flows.add_note(f"{cell_count} in column {flows.headers[column]!r} counted as 0")
        hint = "If it is a code for a suppressed cell, enter 0 or an estimate."
        flows.add_row_error(frame[column] < 0, column, "the flow is negative", hint, frame[column])
    if len(id_columns) == 2 and not options.sum_repeated_pairs:
        is_duplicate = frame.duplicated(id_columns, keep=False) & frame[id_columns].notna().all(axis=1)
        if is_duplicate.any():
            hint = (
                "Delete the duplicates, or set sum_repeated_pairs = true if the rows are parts of one flow."
            )
            pairs = frame["origin"] + " to " + frame["destination"]
            flows.add_row_error(is_duplicate, None, "a pair of markets is listed more than once", hint, pairs)


def match_states(states: Table, neighborhoods: pd.DataFrame) -> pd.DataFrame | None:
    """Validate `states`, and return its rows for the states of `neighborhoods`, with their spelling of the ids.

    The result is None if `states` could not be read or `neighborhoods` has no column `state`.
    """
    if states.errors or "state" not in neighborhoods:
        return None
    frame, state_ids = states.frame, neighborhoods["state"].dropna().unique()
    indices = match_ids(frame["state"], state_ids)
    is_matched = indices >= 0
    if len(state_ids) and not is_matched.any():
        hint = f"The neighborhoods' state ids look like {state_ids[0]!r}."
        states.add_error("no id is a state of the neighborhoods", hint, "state")
    _require_ids(states, "state")
    is_unnamed = is_matched & frame["name"].isna()
    states.add_row_error(is_unnamed, "name", "the name is empty", "Fill it in, or delete the row.")
    frame = frame.assign(state=[state_ids[index] if index >= 0 else None for index in indices])
    for column, cells in frame.items():
        keys = cells.where(is_matched).map(str.casefold, na_action="ignore")
        is_duplicate = keys.duplicated(keep=False) & keys.notna()
        hint = "Each state must have one row and a unique name."
        states.add_row_error(is_duplicate, str(column), "the value is repeated", hint, cells)
    if is_matched.any() and (unlisted_ids := sorted(set(state_ids) - set(frame["state"][is_matched]))):
        states.add_note(f"states that it lacks go by their ids ({format_list(unlisted_ids)})")
    return frame[is_matched].reset_index(drop=True).dropna(axis=1, how="all")
