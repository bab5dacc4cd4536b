"""Validation of the references from the neighborhoods and the flows to the markets."""

import numpy as np
import pandas as pd

from spatial_ge.data.validation import PlaceTable, list_flow_columns
from spatial_ge.io.tables import Table


def validate_references(
    neighborhoods: PlaceTable, markets: PlaceTable, flows: Table, complete_zones: bool
) -> None:
    """Report unknown market ids, and mark the markets that have no neighborhoods, flows or stayers.

    Dropping one market can leave another without flows, so the checks are repeated until nothing is dropped. With
    `complete_zones`, a market that lost a neighborhood is dropped too.
    """
    if "market" not in markets.frame or not len(markets.frame):
        return
    home_market, endpoints = np.empty(0), []
    if "market" in neighborhoods.frame:
        home_market = _find_market_indices(neighborhoods.table, "market", markets.table)
    if {"origin", "destination"} <= set(flows.frame):
        endpoints = [
            _find_market_indices(flows, column, markets.table) for column in ("origin", "destination")
        ]
    has_usable_flows = bool(endpoints) and _check_stayer_rows(flows, *endpoints)
    ids = markets.frame["market"]
    # Rows with an empty or repeated id already have an error.
    has_valid_id = (ids.notna() & ~ids.duplicated()).to_numpy()
    previous_count = None
    while previous_count != (usable_count := neighborhoods.is_usable.sum() + markets.is_usable.sum()):
        previous_count = usable_count
        if (home_market >= 0).any():
            _mark_empty_markets(neighborhoods, markets, home_market, has_valid_id, complete_zones)
        if has_usable_flows:
            _mark_disconnected_markets(markets, flows, has_valid_id, *endpoints)


def _find_market_indices(table: Table, column: str, markets: Table) -> np.ndarray:
    """Return the row index in `markets` of each id in `column`, or -1. Unknown ids are recorded as errors."""
    market_ids, ids = markets.frame["market"], table.frame[column]
    first_rows = np.flatnonzero(~market_ids.duplicated() & market_ids.notna())
    codes, unique_ids = pd.factorize(ids)
    # The code of a missing or unknown id is -1, which selects the appended sentinel.
    unique_indices = np.append(first_rows, -1)[pd.Index(market_ids.iloc[first_rows]).get_indexer(unique_ids)]
    indices = np.append(unique_indices, -1)[codes]
    is_unknown = (indices < 0) & (codes >= 0)
    if is_unknown.any():
        hint = "Correct the id, add the market, or delete the row."
        if ids[is_unknown].str.fullmatch(r"\d[.,]\d+E\+\d+").any():
            hint = "A spreadsheet has rounded long ids; format the column as text and export it again."
        elif len(first_rows) and not (indices >= 0).any():
            hint = f"No id matches; the markets' ids look like {market_ids.iloc[first_rows[0]]!r}."
        table.add_row_error(is_unknown, column, f"this market is not in {markets.label}", hint, ids)
    return indices


def _find_referenced_markets(row_mask: np.ndarray, indices: np.ndarray, markets: PlaceTable) -> np.ndarray:
    """Return a mask of the markets whose index occurs in `indices[row_mask]`."""
    return np.bincount(indices[row_mask & (indices >= 0)], minlength=len(markets.frame)) > 0


def _mark_empty_markets(
    neighborhoods: PlaceTable,
    markets: PlaceTable,
    home_market: np.ndarray,
    has_valid_id: np.ndarray,
    complete_zones: bool,
) -> None:
    """Mark the markets without a usable neighborhood, and drop the neighborhoods of dropped markets."""
    is_empty = has_valid_id & ~_find_referenced_markets(neighborhoods.is_usable, home_market, markets)
    if not markets.drop_unusable:
        markets.mark_unusable(is_empty, "market", "the market has no neighborhoods", "Add them or delete it")
        return
    markets.mark_unusable(is_empty, "market", "the market has no usable neighborhood")
    if complete_zones:
        is_incomplete = _find_referenced_markets(~neighborhoods.is_usable, home_market, markets)
        markets.mark_unusable(is_incomplete, None, "the market lost a neighborhood")
    is_orphan = (home_market >= 0) & ~markets.is_usable[home_market]
    neighborhoods.mark_unusable(is_orphan, None, "its market was dropped")


def _check_stayer_rows(flows: Table, origin: np.ndarray, destination: np.ndarray) -> bool:
    """Record one error if a column of `flows` has no stayers at all, and return whether the flows are usable."""
    columns = list_flow_columns(flows)
    if not (columns and (origin >= 0).any() and (destination >= 0).any()):
        return False
    is_stayer_row = (origin == destination) & (origin >= 0)
    invalid_columns = [column for column in columns if (flows.frame[column][is_stayer_row] == 0).all()]
    if invalid_columns:
        hint = (
            "Add a row from each market to itself, with its initial adults minus those who left. "
            "Moving costs are measured relative to staying."
        )
        header = flows.headers[invalid_columns[0]] if is_stayer_row.any() else None
        flows.add_error("the flows have no stayers", hint, header)
    return not invalid_columns


def _mark_disconnected_markets(
    markets: PlaceTable, flows: Table, has_valid_id: np.ndarray, origin: np.ndarray, destination: np.ndarray
) -> None:
    """Mark the markets that have no flows, no stayers, or only zero inflows or outflows of some type."""
    is_usable = np.append(markets.is_usable, True)  # An unknown id, with index -1, already has an error.
    is_active = is_usable[origin] & is_usable[destination]
    has_flows = _find_referenced_markets(is_active, origin, markets)
    has_flows |= _find_referenced_markets(is_active, destination, markets)
    reason = f"the market has no flows in {flows.name}"
    markets.mark_unusable(has_valid_id & ~has_flows, "market", reason, "Add them")

    has_stayers = _find_referenced_markets(origin == destination, origin, markets)
    reason = f"the market has no stayers in {flows.name}"
    markets.mark_unusable(
        has_valid_id & has_flows & ~has_stayers, "market", reason, "Add a row from it to itself"
    )

    for column in list_flow_columns(flows):
        is_nonzero = is_active & (flows.frame[column] != 0).to_numpy()  # NaN already has an error.
        is_connected = _find_referenced_markets(is_nonzero, origin, markets)
        is_connected &= _find_referenced_markets(is_nonzero, destination, markets)
        reason = (
            f"{flows.headers[column]!r} in {flows.name} is 0 for all flows into the market, or all out of it"
        )
        markets.mark_unusable(has_stayers & ~is_connected, "market", reason, "Fill in its stayers")
