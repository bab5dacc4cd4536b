"""Entry points that read and validate a dataset from a directory, from tables, or from another dataset."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from spatial_ge.data.assembly import Inspection, assemble_dataset
from spatial_ge.data.dataset import Dataset, OutlineFile
from spatial_ge.data.directory import DatasetDirectory
from spatial_ge.data.imputation import MISSING_FLOWS_HINT
from spatial_ge.data.options import DataOptions, DatasetSettings, ReplaceOptions
from spatial_ge.data.outlines import read_outline_file, serialize_outlines
from spatial_ge.data.table_sources import TableSource, coerce_table_source
from spatial_ge.data.us.metadata import NOTES_AND_CREDITS_BY_NAME
from spatial_ge.data.writing import decompose_dataset
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.io.disk import PathLike, compute_checksum
from spatial_ge.io.settings import validate_settings
from spatial_ge.io.tables import Source, TableError
from spatial_ge.io.toml import read_toml


def read_dataset(
    folder: PathLike,
    *,
    columns: Mapping[str, Mapping[str, str | list[str]]] | None = None,
    drop_unusable: bool = False,
    **options: object,
) -> Dataset:
    """Read and validate a dataset directory.

    The directory contains the tables `neighborhoods`, `markets` and `flows`, and optionally `states`, outlines and
    dataset.toml. Each non-obvious interpretation is emitted as a warning and recorded in `provenance.notes`.

    With `drop_unusable`, a neighborhood or market is dropped if it has a missing or impossible value, such as no adults
    of one type, no students, or a college rate of exactly 0 or 1. A market without neighborhoods, flows or stayers is
    dropped too, and so are the neighborhoods and flows of any dropped market. Repeated or unknown ids, cells that are
    not numbers, and flows without any stayers remain errors. An error identifies a row by its line number in a text
    file, its row number in a sheet, or its index label in a DataFrame. In `columns`, a key that is not a standard name
    renames an extra column of the neighborhoods.

    The following rules apply to every input table of the package:

    - Text: The encoding may be UTF-8 with or without a byte-order mark, UTF-16 or Windows-1252, with any line endings.
      The separator may be a comma, a semicolon, a tab or a vertical bar.
    - Headers: Names may be in any case and order, and may contain spaces or hyphens. In a workbook, the sheet that has
      the columns is used. A DataFrame's named index counts as a column.
    - Skipped rows: The reader skips up to 99 title rows, rows of labels, units or column numbers under the header,
      ruled lines, empty rows, and sources and footnotes below the table.
    - Numbers: `1,234.5`, `1.234,5`, `1 234,5`, `$12`, `12 €` and `39%` are numbers. `(12)` and `$(12)` are −12, and
      `$ -` is 0. Flags are removed, so `12.5 p`, `12.5 (P)`, `12.5 [e]` and `12.5*` are 12.5.
    - Missing values: An empty cell is missing, and so are `NA`, `.`, `-`, `:`, `(D)`, `[x]`, `†`, `#N/A`, `z`, `c`,
      `u`, `low`, `PS`, `PrivacySuppressed` and similar marks. In an id column only an empty cell is missing, so `NA` is
      an id.
    - Bounds and ranges: `100-`, `250,000+`, `n<10`, `GE95`, `80-84`, `5 or more` and the Census Bureau's `-666666666`
      are missing values, and never numbers.
    - Totals: A row is dropped if its id is a label such as `Total` or `Cook County Total`. It is also dropped if it
      meets two of three conditions: it has a label such as `STATE TOTALS`, its id is empty, or it is the first or last
      row and equals the sum of the others. A row with the id `Sum`, `Mean` or `Median` is dropped only if at least half
      of its numbers are that statistic of the other rows, after rounding.
    - Ids: `1001`, `1001.0` and `0500000US01001` match `01001` in another table. A labelled Stata id is read as its
      label, unless two codes share one.
    - Composite ids: An id in several columns is joined if `columns` lists them. Parts that have lost their leading
      zeros are padded to the width that matches the dataset's ids. In a dataset's own tables and in a mobility sample,
      they are padded to the longest value in their column.
    - Extra columns: An extra numeric column that has an unreadable cell is dropped, with a note.
    - Decimal marks: In an ambiguous number such as `1,234`, the decimal mark is the one that the column shows, or else
      the file, or else the neighborhoods' file if that has the same separator. `$1,234` and `£1,234` are 1234.
      Different numbers that end in a minus sign, such as `3-` and `12.5-`, are an error.
    - College rates: They are percentages if all values in the column are above 1 and their median is above 5.

    Unless `missing` lists the codes for a missing value, they are inferred. A column is signed if it has negative
    numbers other than such codes, or if its name contains a word such as `change`, `growth`, `gap` or `cut`.

    - −1 to −9 are numbers in a signed column and among small integers. They are missing, with a note, among shares or
      if the median is at least 100. They are numbers, with a note, among other fractions, if the median is at least 10,
      or if none of the usual codes −1, −2, −3 and −9 occurs.
    - −99, −999 and so on are missing, with a note. In a signed column, they must also be ten times as large as all
      other values.
    - 999, 9999 and so on are numbers, with a note if they are five times as large as all other values.

    In the required columns of the neighborhoods, a negative number is rejected like any other impossible value. In a
    policy's file, a missing value is an error.

    Args:
        folder: The dataset directory.
        columns: For each table, maps a standard column name to its name in the file, as in
            `{"markets": {"market": "cz"}}`.
        drop_unusable: Whether to drop places with missing or impossible values instead of raising an error.
        **options: The other keys of `[data]`: `complete_zones`, `decimal`, `encoding`, `sheet`, `missing`,
            `rates_in_percent`, `sum_repeated_pairs`, `replace`, and `impute` with `college_gap`, `moving_costs` and
            `stay_share`. They override dataset.toml.

    Returns:
        The validated dataset.

    Raises:
        InputError: The dataset is invalid. The message lists all errors by file, row and column.

    Example:
        >>> import spatial_ge as sg
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     sg.write_dataset(sg.demo_dataset(markets=12, neighborhoods=40), directory)
        ...     data = sg.read_dataset(directory)
        >>> len(data.neighborhoods), len(data.markets)
        (40, 12)
    """
    values = {"columns": columns or {}, "drop_unusable": drop_unusable, **options}
    return _finalize_inspection(
        inspect_directory(folder, validate_settings(DataOptions, values, "read_dataset"))
    )


def dataset_from_tables(
    neighborhoods: TableSource,
    markets: TableSource,
    flows: TableSource | None = None,
    *,
    states: TableSource | None = None,
    name: str | None = None,
    flow_years: int = 5,
    **options: object,
) -> Dataset:
    """Build a dataset from separate tables, with the validation of `read_dataset`.

    Each table is the path of a file, or a data frame of pandas, polars, pyarrow or another library that narwhals
    supports. The arguments are not modified.

    With imputed flows, `stay_share` has an upper limit, which is 93.2% on the US data: if the number of children who
    grow up in a market differs from its number of adults, some of them must move. A higher value is an error that
    states the limit.

    Args:
        neighborhoods: One row for each neighborhood. Extra numeric columns are kept.
        markets: One row for each labor market.
        flows: People by origin and destination market, including stayers. Optional with `impute=["flows"]`.
        states: The columns `state`, `name` and optionally `abbreviation`.
        name: The name of the dataset in results.
        flow_years: The number of years that the flows cover, 5 or 1.
        **options: The other keys of dataset.toml, such as `currency`, `words`, `impute` or `outlines`. The
            outlines may be a path, a GeoDataFrame, or a GeoJSON or TopoJSON mapping.

    Returns:
        The validated dataset.

    Example:
        >>> import spatial_ge as sg
        >>> demo = sg.demo_dataset(markets=12, neighborhoods=40)
        >>> data = sg.dataset_from_tables(
        ...     demo.neighborhoods, demo.markets, demo.flows, currency="€", words={"neighborhood": "district"}
        ... )
        >>> data.provenance.word("neighborhood")
        'district'
    """
    serialized_outlines = None
    if not isinstance(options.get("outlines"), str | os.PathLike | None):
        serialized_outlines = serialize_outlines(options.pop("outlines"))
    values = {"name": name, "flow_years": flow_years, **options}
    settings = validate_settings(DatasetSettings, values, "dataset_from_tables")

    sources: dict[str, Source | TableError] = {
        "neighborhoods": coerce_table_source(neighborhoods, "neighborhoods"),
        "markets": coerce_table_source(markets, "markets"),
    }
    if flows is not None:
        sources["flows"] = coerce_table_source(flows, "flows")
    elif "flows" not in settings.impute:
        hint = f"Pass a table of flows. {MISSING_FLOWS_HINT}"
        sources["flows"] = TableError("dataset_from_tables", "flows is None", hint)
    if states is not None:
        sources["states"] = coerce_table_source(states, "states")
    paths = [
        Path(source).expanduser() for source in sources.values() if isinstance(source, str | os.PathLike)
    ]
    dataset = _finalize_inspection(
        _attach_files(assemble_dataset(sources, settings), paths, settings.outlines)
    )
    return dataset if serialized_outlines is None else replace(dataset, outlines=serialized_outlines)


def replace_columns(
    data: Dataset,
    neighborhoods: TableSource | None = None,
    markets: TableSource | None = None,
    *,
    drop_unusable: bool = False,
    **options: object,
) -> Dataset:
    """Return a copy of a dataset in which numeric columns are replaced by those of other tables, matched by id.

    The new values are validated like any data. Places that a table lacks keep their values, and the dataset's notes
    record what was replaced.

    Rows with unknown ids are dropped with a note. An earlier note about a column is removed if that column is replaced
    in every place.

    Args:
        data: The dataset. It is not modified.
        neighborhoods: A data frame or a file with the column `neighborhood` and the columns to replace. Its other
            numeric columns are added, so that policies can rank places by them.
        markets: A data frame or a file with the column `market` and the columns to replace.
        drop_unusable: Whether to drop places whose new values are missing or impossible.
        **options: The options for reading these tables: `columns`, `decimal`, `encoding`, `sheet`, `missing` and
            `rates_in_percent`.

    Returns:
        The new dataset.

    Example:
        >>> import spatial_ge as sg
        >>> import pandas as pd
        >>> demo = sg.demo_dataset(markets=12, neighborhoods=40)
        >>> rates = pd.DataFrame({"neighborhood": ["N01"], "college_rate_low": [0.5]})
        >>> sg.replace_columns(demo, rates).neighborhoods["college_rate_low"].head(1).tolist()
        [0.5]
    """
    if not isinstance(data, Dataset):
        raise InputError(f"data must be a Dataset, such as read_dataset returns; got {type(data).__name__}.")
    values = {"neighborhoods": neighborhoods, "markets": markets, **options}
    replace_options = validate_settings(ReplaceOptions, values, "replace_columns")
    data_options = validate_settings(
        DataOptions, {"replace": replace_options, "drop_unusable": drop_unusable}, "replace_columns"
    )
    return _finalize_inspection(inspect_dataset(data, data_options))


def inspect_dataset(dataset: Dataset, options: DataOptions) -> Inspection:
    """Validate `dataset` again with `options`, and return the errors instead of raising them."""
    tables, values = decompose_dataset(dataset)
    settings = validate_settings(DatasetSettings, values, "The dataset").merge_options(options)
    inspection = assemble_dataset(tables, settings)
    if inspection.dataset is not None:
        inspection.notes = [note for note in inspection.notes if note not in dataset.provenance.notes]
        inspection.dataset = _attach_sources(
            inspection.dataset, dataset.provenance.checksums, dataset.outlines
        )
    return inspection


def inspect_directory(path: PathLike, options: DataOptions | None = None) -> Inspection:
    """Read and validate the dataset directory `path`, and return the errors instead of raising them."""
    directory = DatasetDirectory(path)
    settings, settings_errors = DatasetSettings(), []
    if settings_path := directory.find_settings_file():
        try:
            values = read_toml(settings_path)
            settings = validate_settings(
                DatasetSettings, values, str(settings_path), base_directory=directory.path
            )
        except InputError as error:
            settings_errors.append(TableError.from_message(str(error)))
    settings = settings.merge_options(options or DataOptions())
    if settings.name in NOTES_AND_CREDITS_BY_NAME and not settings.notes:
        notes, credits = NOTES_AND_CREDITS_BY_NAME[settings.name]
        settings = settings.model_copy(update={"notes": notes, "credits": settings.credits or credits})
    settings = settings.model_copy(update={"name": settings.name or directory.name})

    sources = directory.find_tables(settings)
    outlines_path = directory.find_outlines(settings)
    inspection = assemble_dataset(sources, settings, directory.notes)
    if settings_errors:
        return Inspection(errors=settings_errors + inspection.errors, notes=inspection.notes)
    paths = [source for source in (*sources.values(), settings_path) if isinstance(source, Path)]
    return _attach_files(inspection, paths, outlines_path)


def _attach_files(inspection: Inspection, paths: Sequence[Path], outlines_path: Path | None) -> Inspection:
    """Read the outlines, and attach them to the dataset with their checksums and those of `paths`."""
    try:
        outlines = None if outlines_path is None else read_outline_file(outlines_path)
    except InputError as error:
        errors = [*inspection.errors, TableError.from_message(f"Cannot read the outlines: {error}")]
        return Inspection(errors=errors, notes=inspection.notes)
    if inspection.dataset is not None:
        outline_paths = [outlines_path, *sorted(outlines_path.glob("*"))] if outlines_path else []
        checksums = {path.name: compute_checksum(path) for path in [*paths, *outline_paths] if path.is_file()}
        inspection.dataset = _attach_sources(inspection.dataset, checksums, outlines)
    return inspection


def _attach_sources(dataset: Dataset, checksums: Mapping[str, str], outlines: OutlineFile | None) -> Dataset:
    """Return a copy of `dataset` with `outlines`, and with `checksums` before its existing ones."""
    provenance = replace(dataset.provenance, checksums={**checksums, **dataset.provenance.checksums})
    return replace(dataset, provenance=provenance, outlines=outlines)


def _finalize_inspection(inspection: Inspection) -> Dataset:
    """Raise the errors of `inspection`, or emit its notes as one warning and return its dataset."""
    dataset = inspection.require_dataset()
    if inspection.notes:
        emit_warning("\n".join(inspection.notes))
    return dataset
