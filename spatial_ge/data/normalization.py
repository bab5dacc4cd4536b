"""Normalization of a dataset's tables before validation: units, encodings and the spelling of ids.

Each function modifies its tables in place, and adds a note for each interpretation that it makes.
"""

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import COLLEGE_RATE, COLLEGE_RATES, FLOWS_BY_TYPE, SCHEMAS, TAX_BASE
from spatial_ge.formatting import format_count
from spatial_ge.io.ids import map_to_canonical_ids, match_ids, normalize_id
from spatial_ge.io.tables import Table

_URBAN_CODES = {
    **dict.fromkeys(["true", "yes", "y", "urban", "metro", "wahr", "vrai"], "1"),
    **dict.fromkeys(["false", "no", "n", "rural", "nonmetro", "falsch", "faux"], "0"),
}
_MIN_MEDIAN_PERCENT = 5  # With a lower median, values above 1 could also be odds or ratios.


def normalize_tables(neighborhoods: Table, markets: Table, flows: Table) -> None:
    """Select the columns to use, convert `urban` to a number, and give each id one spelling in all tables."""
    drop_empty_optional_columns("neighborhoods", neighborhoods)
    drop_empty_optional_columns("markets", markets)
    if flows.headers:
        _select_flow_columns(flows)
    if "urban" in markets.frame:
        _encode_urban_column(markets)
    _unify_labels("state", neighborhoods, markets)
    _unify_labels("division", markets)
    if "market" in markets.frame:
        _unify_market_ids(markets, neighborhoods, flows)


def drop_empty_optional_columns(name: str, table: Table) -> None:
    """Drop the optional columns of `SCHEMAS[name]` that have no values in `table`."""
    for column in (*SCHEMAS[name].optional, TAX_BASE):
        if column in table.frame and len(table.frame) and table.get_missing_mask(column).all():
            del table.frame[column]
            table.add_note(f"column {table.headers[column]!r} is empty, and was left out")


def convert_rates_to_shares(neighborhoods: Table, rates_in_percent: bool) -> None:
    """Divide the college rates by 100 if `rates_in_percent` is set, or if they can only be percentages."""
    for column in (*COLLEGE_RATES, COLLEGE_RATE):
        if column not in neighborhoods.frame or column in neighborhoods.percentage_columns:
            continue
        rates = neighborhoods.frame[column]
        positive_rates = rates[rates > 0]
        if rates_in_percent or (
            positive_rates.min() > 1 and _MIN_MEDIAN_PERCENT < positive_rates.median() < 100
        ):
            neighborhoods.frame[column] = (rates / 100).round(15)
            reason = "as asked" if rates_in_percent else "since all its values are above 1"
            neighborhoods.add_note(
                f"column {neighborhoods.headers[column]!r} was read as percentages, {reason}"
            )


def _select_flow_columns(flows: Table) -> None:
    """Keep the four flows by type if all are present, and otherwise require the single column `flow`."""
    present_columns = [column for column in FLOWS_BY_TYPE if column in flows.frame]
    absent_columns = ", ".join(column for column in FLOWS_BY_TYPE if column not in present_columns)
    if not absent_columns and "flow" in flows.frame:
        del flows.frame["flow"]
        flows.add_note(f"the flows by type were used, and not column {flows.headers['flow']!r}")
    elif absent_columns and (present_columns or "flow" not in flows.frame):
        message = (
            f"the flows by type lack {absent_columns}" if present_columns else "there is no column 'flow'"
        )
        flows.add_error(message, f"Provide either the column 'flow' or all of {', '.join(FLOWS_BY_TYPE)}.")


def _encode_urban_column(markets: Table) -> None:
    """Convert the column `urban` to numbers.

    Numbers are kept, and boolean words become 1 and 0. Other labels get arbitrary distinct codes, because the
    model only tests whether the codes of two markets differ.
    """
    labels = markets.frame["urban"].map(str.casefold, na_action="ignore")
    labels = labels.map(lambda label: _URBAN_CODES.get(label, normalize_id(label)), na_action="ignore")
    codes = pd.to_numeric(labels, errors="coerce").astype(float)
    is_text = labels.notna() & ~np.isfinite(codes)
    if is_text.any() and np.isfinite(codes).any():
        message = "expected a number, or yes or no, as in the rest of the column"
        hint = "Use 1 for urban and 0 for rural."
        markets.add_row_error(is_text, "urban", message, hint, markets.frame["urban"])
        markets.unparsed_masks["urban"] = is_text.to_numpy()
    elif is_text.any():
        codes = labels.map(
            {label: float(code) for code, label in enumerate(sorted(labels.dropna().unique()))}
        )
        markets.add_note(
            f"the words in column {markets.headers['urban']!r} were numbered in alphabetical order"
        )
    markets.frame["urban"] = codes


def _unify_labels(column: str, *tables: Table) -> None:
    """Give each value of `column` the same spelling in all `tables` that have the column."""
    tables_with_column = [table for table in tables if column in table.frame]
    canonical_ids = map_to_canonical_ids(
        label for table in tables_with_column for label in table.frame[column].dropna().unique()
    )
    for table in tables_with_column:
        _rename_ids(table, column, canonical_ids)


def _unify_market_ids(markets: Table, neighborhoods: Table, flows: Table) -> None:
    """Give each market id the same spelling in all tables, preferring the one with leading zeros."""
    market_ids = markets.frame["market"].tolist()
    canonical_ids, references = list(market_ids), []
    for table, column in ((neighborhoods, "market"), (flows, "origin"), (flows, "destination")):
        ids = table.frame[column].dropna().unique().tolist() if column in table.frame else []
        indices = match_ids(ids, market_ids).tolist()
        index_by_id = {id_: index for id_, index in zip(ids, indices, strict=True) if index >= 0}
        references.append((table, column, index_by_id))
        for id_, index in index_by_id.items():
            if id_ != canonical_ids[index]:
                canonical_ids[index] = map_to_canonical_ids([id_, canonical_ids[index]])[id_]
    for table, column, index_by_id in references:
        _rename_ids(table, column, {id_: canonical_ids[index] for id_, index in index_by_id.items()})
    # The identity test excludes missing ids, which are NaN and so differ from themselves.
    renames = {old: new for old, new in zip(market_ids, canonical_ids, strict=True) if old is not new}
    _rename_ids(markets, "market", renames)


def _rename_ids(table: Table, column: str, new_ids: dict[str, str]) -> None:
    """Replace the ids in `column` by their entries in `new_ids`, and add a note with an example."""
    renames = {old: new for old, new in new_ids.items() if old != new}
    if renames and (is_renamed := table.frame[column].isin(list(renames))).any():
        example = table.frame[column][is_renamed].iloc[0]
        row_count = format_count(int(is_renamed.sum()), "row")
        table.frame[column] = table.frame[column].mask(is_renamed, table.frame[column].map(renames))
        table.add_note(f"ids such as {example} were matched to {renames[example]} ({row_count})", column)
