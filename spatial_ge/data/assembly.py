"""Assembly of a validated `Dataset` from its source tables, or of the list of all their errors."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from spatial_ge.data import imputation
from spatial_ge.data.dataset import (
    ADULTS,
    COORDINATES,
    ID_COLUMNS,
    POPULATIONS,
    SCHEMAS,
    TAX_BASE,
    Dataset,
    Provenance,
)
from spatial_ge.data.normalization import convert_rates_to_shares, normalize_tables
from spatial_ge.data.options import DatasetSettings
from spatial_ge.data.references import validate_references
from spatial_ge.data.replacement import Replacement, update_notes
from spatial_ge.data.scanning import scan_dataset_table
from spatial_ge.data.us import metadata as us_metadata
from spatial_ge.data.validation import PlaceTable, match_states, validate_flows, validate_places
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_count, format_list
from spatial_ge.io.reader import describe_unused_options
from spatial_ge.io.tables import Source, Table, TableError, raise_table_errors

_MAX_IDS_PER_NOTE = 30


class DroppedPlace(NamedTuple):
    """A place that `drop_unusable` removed. `kind` is "neighborhood" or "market"."""

    kind: str
    id: str
    reason: str


@dataclass
class Inspection:
    """The result of reading and validating a dataset.

    Attributes:
        dataset: The dataset, or None if there are errors.
        errors: The validation errors of all tables.
        notes: The notes that this reading produced, without those that the dataset already had.
        dropped: The places that were dropped.
    """

    dataset: Dataset | None = None
    errors: list[TableError] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    dropped: list[DroppedPlace] = field(default_factory=list)

    def require_dataset(self) -> Dataset:
        """Return the dataset, or raise one InputError that lists all errors."""
        raise_table_errors(self.errors)
        assert self.dataset is not None
        return self.dataset


def assemble_dataset(
    sources: Mapping[str, Source | TableError], settings: DatasetSettings, source_notes: Sequence[str] = ()
) -> Inspection:
    """Read, normalize and validate the tables, and apply the replacements and imputations in `settings`.

    Args:
        sources: Maps the name of each table to its source, or to the error from locating it. Such an error does not
            prevent the validation of the other tables. If "flows" is absent, the flows are imputed.
        settings: The reading options and the description of the dataset.
        source_notes: The notes from locating the sources.
    """
    if settings.school_year is not None:
        raise InputError(
            f"school_year applies only to the built-in US data; got school_year = {settings.school_year} for "
            "another dataset. Remove it, or write a directory for that year with: "
            f"spatial-ge data us --school-year {settings.school_year} --out DIR"
        )
    replacements = {
        name: Replacement(name, settings.replace, settings)
        for name in ID_COLUMNS
        if settings.replace and getattr(settings.replace, name) is not None
    }
    tables: dict[str, Table] = {}
    for name, source in sources.items():
        supplied_columns = replacements[name].columns if name in replacements else []
        tables[name] = _scan_source(name, source, settings, supplied_columns, tables.get("neighborhoods"))

    convert_rates_to_shares(tables["neighborhoods"], settings.rates_in_percent)
    replaced_columns: dict[str, bool] = {}
    for name, replacement in replacements.items():
        replaced_columns |= replacement.apply_to(tables[name])
    imputations = imputation.select_imputations(tables["neighborhoods"], settings.impute)
    if "flows" not in tables:
        imputations.append("flows")
        tables["flows"] = Table(
            "", pd.DataFrame(columns=["origin", "destination"], dtype=str).assign(flow=0.0)
        )
    flows = tables["flows"]
    normalize_tables(tables["neighborhoods"], tables["markets"], flows)

    neighborhoods, markets = (PlaceTable(name, tables[name], settings.drop_unusable) for name in ID_COLUMNS)
    validate_places(neighborhoods)
    validate_places(markets)
    validate_flows(flows, settings)
    validate_references(neighborhoods, markets, flows, settings.complete_zones)
    states = match_states(tables["states"], neighborhoods.frame) if "states" in tables else None

    all_tables = [*tables.values(), *(replacement.table for replacement in replacements.values())]
    errors = [error for table in all_tables for error in table.errors]
    if not errors and not neighborhoods.is_usable.any():
        hint = f"Correct these errors: {'; '.join([*neighborhoods.drop_reasons, *markets.drop_reasons])}."
        errors.append(TableError(neighborhoods.table.label, "no usable place is left", hint))
    frames = None if errors else _extract_usable_rows(neighborhoods, markets, flows, settings)
    notes = [*source_notes, *(note for table in all_tables for note in table.notes)]
    notes += describe_unused_options(settings, list(tables.values()))
    if frames is None:
        return Inspection(errors=errors, notes=notes)
    neighborhood_frame, market_frame, flow_frame = frames

    dropped_places = [*_list_dropped_places(neighborhoods), *_list_dropped_places(markets)]
    if dropped_places:
        notes += _describe_dropped_places(neighborhoods, markets)
    elif settings.complete_zones and us_metadata.COMPLETE_ZONES_SUFFIX not in (settings.name or ""):
        notes.append("complete_zones has no effect: no neighborhood of these tables was dropped.")
    notes += imputation.apply_imputations(neighborhood_frame, imputations, settings)
    dataset = Dataset(
        neighborhoods=_order_columns(neighborhood_frame, "neighborhoods"),
        markets=_order_columns(market_frame, "markets"),
        flows=flow_frame,
        flow_years=settings.flow_years,
        provenance=_build_provenance(settings, notes, imputations, replacements.values(), replaced_columns),
        states=states,
        assumed_moves=imputation.build_assumed_moves(settings) if "flows" in imputations else None,
    )
    return Inspection(us_metadata.add_us_defaults(dataset), notes=notes, dropped=dropped_places)


def _scan_source(
    name: str,
    source: Source | TableError,
    settings: DatasetSettings,
    supplied_columns: Sequence[str],
    neighborhoods: Table | None,
) -> Table:
    """Read the table `name`. It may lack `supplied_columns`, which a replacement provides."""
    if isinstance(source, TableError):
        return Table(name, errors=[source])
    schema = SCHEMAS[name]
    optional = [*schema.optional, *supplied_columns]
    if name == "neighborhoods":  # `select_imputations` reports absent columns, with a hint on imputing them.
        optional += [column for columns in imputation.OUTPUT_COLUMNS.values() for column in columns]
        optional += [column for key in settings.impute for column in imputation.INPUT_COLUMNS.get(key, ())]
    table = scan_dataset_table(
        name,
        source,
        settings,
        f"the {name} table",
        text=schema.text,
        numbers=schema.numbers,
        optional=optional,
        neighborhoods=neighborhoods,
    )
    table.reported_columns |= set(supplied_columns)
    table.drop_empty_rows()
    return table


def _extract_usable_rows(
    neighborhoods: PlaceTable, markets: PlaceTable, flows: Table, settings: DatasetSettings
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the frames of the three tables without the dropped places, and with optional values filled in."""
    market_frame = markets.frame[markets.is_usable].reset_index(drop=True)
    extra_columns = neighborhoods.table.extra_columns.drop(columns=list(neighborhoods.frame), errors="ignore")
    neighborhood_frame = neighborhoods.frame.join(extra_columns)[neighborhoods.is_usable].reset_index(
        drop=True
    )

    flow_frame, id_columns = flows.frame, ["origin", "destination"]
    if not markets.is_usable.all():
        is_usable = flow_frame[id_columns].isin(market_frame["market"].tolist()).all(axis=1)
        flow_frame = flow_frame[is_usable].reset_index(drop=True)
    if settings.sum_repeated_pairs and (duplicate_count := int(flow_frame.duplicated(id_columns).sum())):
        flow_frame = flow_frame.groupby(id_columns, sort=False, as_index=False).sum()
        row_count = format_count(duplicate_count, "extra row")
        flows.add_note(f"pairs listed more than once were summed, as asked ({row_count})")

    for frame, places in ((neighborhood_frame, neighborhoods), (market_frame, markets)):
        if "name" in frame:
            frame["name"] = frame["name"].fillna(frame[places.id_column])
    _fill_coordinates(neighborhood_frame, market_frame, neighborhoods.table)
    _note_missing_optional_values(neighborhood_frame, neighborhoods.table)
    return neighborhood_frame, market_frame, flow_frame


def _fill_coordinates(neighborhoods: pd.DataFrame, markets: pd.DataFrame, table: Table) -> None:
    """Replace missing coordinates by the market's, or drop a coordinate column whose counterpart is absent."""
    columns = [column for column in COORDINATES if column in neighborhoods]
    if len(columns) == 1:
        del neighborhoods[columns[0]]
        table.add_note(f"column {table.headers[columns[0]]!r} was left out, since maps need both coordinates")
    elif columns and (is_missing := neighborhoods[columns].isna().any(axis=1)).any():
        market_coordinates = markets.set_index("market").loc[neighborhoods["market"][is_missing], columns]
        neighborhoods.loc[is_missing, columns] = market_coordinates.to_numpy()
        row_count = format_count(int(is_missing.sum()), "neighborhood")
        table.add_note(f"maps use the market's coordinates for {row_count} without any")


def _note_missing_optional_values(neighborhoods: pd.DataFrame, table: Table) -> None:
    """Add a note to `table` if `housing_elasticity` or `tax_base` has missing values."""
    templates = {
        "housing_elasticity": "elastic housing cannot be used, for want of an elasticity in {rows}",
        TAX_BASE: "tax_base is empty in {rows}, where formulas cannot use tax_base_per_pupil",
    }
    for column, template in templates.items():
        if column in neighborhoods and (missing_count := int(neighborhoods[column].isna().sum())):
            table.add_note(template.format(rows=format_count(missing_count, "row")))


def _list_dropped_places(places: PlaceTable) -> list[DroppedPlace]:
    return [
        DroppedPlace(places.id_column, id_, reason)
        for reason, mask in places.drop_reasons.items()
        for id_ in places.frame[places.id_column][mask].tolist()
    ]


def _describe_dropped_places(neighborhoods: PlaceTable, markets: PlaceTable) -> list[str]:
    """Return a note with the number and population share of the dropped places, and one note for each reason."""
    adults = neighborhoods.frame.filter([*POPULATIONS, *ADULTS]).clip(lower=0).sum(axis=1)
    percent = 100 * adults[~neighborhoods.is_usable].sum() / adults.sum()
    counts = [
        format_count(int((~places.is_usable).sum()), places.id_column) for places in (neighborhoods, markets)
    ]
    notes = [f"Dropped {format_list(counts)} as unusable, with {percent:.3g}% of the adult population."]
    for places in (neighborhoods, markets):
        for reason, mask in places.drop_reasons.items():
            ids = places.frame[places.id_column][mask].tolist()
            id_list = format_list(ids[:_MAX_IDS_PER_NOTE], total_count=len(ids), last_separator=", ")
            notes.append(f"Dropped {format_count(len(ids), places.id_column)} ({reason}): {id_list}.")
    return notes


def _order_columns(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Put the columns of `SCHEMAS[name]` first, in the schema's order."""
    standard_columns = [column for column in SCHEMAS[name].columns if column in frame]
    return frame[list(dict.fromkeys([*standard_columns, *frame]))]


def _build_provenance(
    settings: DatasetSettings,
    new_notes: Sequence[str],
    imputations: Sequence[str],
    replacements: Collection[Replacement],
    replaced_columns: Mapping[str, bool],
) -> Provenance:
    """Combine the description in `settings` with the notes, imputations and replacements of this reading."""
    earlier_imputations = [
        name
        for name in settings.imputed
        if not all(map(replaced_columns.get, imputation.OUTPUT_COLUMNS[name]))
    ]
    earlier_notes = update_notes(settings.notes, replaced_columns, settings.made_up)
    return Provenance(
        name=settings.name or Provenance.name,
        made_up=settings.made_up,
        notes=tuple(dict.fromkeys([*earlier_notes, *new_notes])),
        credits=settings.credits,
        checksums={
            label: checksum
            for replacement in replacements
            for label, checksum in replacement.checksums.items()
        },
        currency=settings.currency,
        words=settings.words.model_dump(exclude_none=True),
        imputed=tuple(dict.fromkeys([*earlier_imputations, *imputations])),
        model=settings.model,
    )
