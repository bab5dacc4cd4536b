"""Reading of one table of a dataset according to its schema, with the errors collected instead of raised."""

from collections.abc import Sequence

import pandas as pd

from spatial_ge.data.dataset import NEIGHBORHOOD_COLUMNS, SCHEMAS, TAX_BASE, check_size
from spatial_ge.data.options import ReadingOptions
from spatial_ge.errors import InputError
from spatial_ge.io.reader import scan_table
from spatial_ge.io.tables import Source, Table, TableError

# No missing-value codes are inferred in these columns, because validation rejects every impossible value in them.
_VALIDATED_COLUMNS = tuple(column for column in NEIGHBORHOOD_COLUMNS if column != "housing_elasticity")


def scan_dataset_table(
    name: str,
    source: Source,
    options: ReadingOptions,
    label: str,
    *,
    text: Sequence[str],
    numbers: Sequence[str] = (),
    optional: Sequence[str] = (),
    neighborhoods: Table | None = None,
) -> Table:
    """Read the columns `text`, `numbers` and `optional` of the table whose schema is `SCHEMAS[name]`.

    Args:
        name: The key of the table's schema.
        source: A DataFrame or the path of a file.
        options: The reading options.
        label: The name of the table in messages, if `source` is a DataFrame.
        text: The text columns.
        numbers: The numeric columns.
        optional: The columns that may be absent.
        neighborhoods: The dataset's neighborhoods, if they have been read. They supply the default decimal mark,
            and their number is used to check the dataset's size.

    Returns:
        The table. If `source` cannot be opened, it has no columns and one error.
    """
    if name == "neighborhoods":
        # An extra column with an invalid cell is skipped, but in this column that must be an error.
        optional = [*optional, TAX_BASE]
    try:
        table = scan_table(
            source,
            text=text,
            numbers=numbers,
            optional=optional,
            rename=options.columns.get(name),
            label=label if isinstance(source, pd.DataFrame) else None,
            max_rows=SCHEMAS[name].max_rows,
            include_extra_columns=name == "neighborhoods",
            reserved_columns=_VALIDATED_COLUMNS,
            reference_table=neighborhoods,
            **options.to_keywords(),
        )
        if name == "markets" and neighborhoods is not None:
            check_size(len(neighborhoods.frame), len(table.frame), table.label)
    except InputError as error:
        return Table(label, errors=[TableError.from_message(str(error))])
    return table
