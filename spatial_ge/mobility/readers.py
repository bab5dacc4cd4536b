"""Reading the input tables of the mobility estimators from files."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.io.headers import locate_columns
from spatial_ge.io.reader import append_option_syntax, read_column_names, read_table
from spatial_ge.io.settings import TableFile, TableOptions
from spatial_ge.mobility.lineages.tables import CHILD_COLUMNS, RATE_COLUMNS, SHARE_COLUMNS, WAGE_COLUMNS

# The additional columns of the movers that each check reads. The first is required, and the others are optional.
CHECK_COLUMNS = {
    "family": ["family", "sex"],
    "displacement": ["origin_postcode", "family", "move_year"],
    "sex": ["sex"],
}
# Separates the parts of an id that the file stores in several columns, as in "state + county".
_ID_PART_SEPARATOR = " + "


class TableReader:
    """Reads tables with one set of column names and parsing options, and records what it has read.

    Args:
        column_names: Maps the name that an estimator expects to the name in the file.
        options: The parsing options for every file.
        hint: Appended to an error that other column names or options would resolve.
        log: Called with each progress message and note.

    Attributes:
        paths: The files read so far.
        requested_columns: The expected names of all columns requested so far.
        notes: The parser's notes on those files.
    """

    def __init__(
        self, column_names: Mapping[str, str], options: TableOptions, hint: str, log: Callable[[str], None]
    ) -> None:
        self.column_names, self.options = column_names, options
        self._hint, self._log = hint, log
        self.paths: list[Path] = []
        self.requested_columns: set[str] = set()
        self.notes: list[str] = []

    def read_header(self, path: Path, expected: Iterable[str]) -> list[str]:
        """Return the column names in `path`. The `expected` names help to locate the header row."""
        try:
            return read_column_names(path, expected=expected, options=self.options)
        except InputError as error:
            raise InputError(append_option_syntax(str(error), self._hint)) from None

    def find_columns(self, path: Path, expected: Iterable[str]) -> set[str]:
        """Return the subset of the `expected` columns that `path` contains, after applying `column_names`."""
        file_names = {name: self.column_names.get(name, name) for name in expected}
        header = self.read_header(path, file_names.values())
        composite = {name for name, file_name in file_names.items() if _ID_PART_SEPARATOR in file_name}
        return composite | set(locate_columns(header, file_names, set(file_names), str(path))[0])

    def read_columns(
        self,
        path: Path,
        text_columns: Sequence[str],
        numeric_columns: Sequence[str],
        optional_columns: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Read the named columns of `path`, indexed by line number so that errors can cite the row."""
        self._log(f"Reading {path}")
        requested = {*text_columns, *numeric_columns}
        self.paths.append(path)
        self.requested_columns |= requested
        file_names = {
            name: file_name.split(_ID_PART_SEPARATOR)
            if name in text_columns and _ID_PART_SEPARATOR in file_name
            else file_name
            for name, file_name in self.column_names.items()
            if name in requested
        }
        file = TableFile(file=path, columns=file_names, **self.options.to_keywords())
        table = read_table(
            file, self._hint, text=text_columns, numbers=numeric_columns, optional=optional_columns
        )
        for note in table.notes:
            self._log(f"Note: {note}")
            self.notes.append(note)
        return table.frame.set_axis(table.row_labels)


def select_income_columns(columns: Iterable[str]) -> list[str]:
    """Return the `columns` named x_1, x_2 and so on, in numerical order."""
    matches = {name: re.fullmatch(r"[xX][_ ]?(\d+)", name.strip()) for name in columns}
    years = {name: int(match[1]) for name, match in matches.items() if match}
    return sorted(years, key=years.__getitem__)


def read_mover_tables(
    reader: TableReader,
    residents_path: Path,
    movers_path: Path,
    *,
    outcomes: Sequence[str],
    id_columns: Sequence[str],
    checks: Collection[str],
    required_checks: Collection[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the residents and the movers, with the columns that `checks` use.

    The movers must have `id_columns` and the required column of each of `required_checks`. The other columns of
    `checks` are read if they exist.
    """
    check_columns = {name: columns for name, columns in CHECK_COLUMNS.items() if name in checks}
    required = [
        *id_columns,
        *(columns[0] for name, columns in check_columns.items() if name in required_checks),
    ]
    optional = sorted({column for columns in check_columns.values() for column in columns} - set(required))
    sex_columns = ["sex"] if "sex" in checks else []
    numeric_columns = ["parent_rank", *outcomes]
    residents = reader.read_columns(
        residents_path,
        ["place", "cohort", *sex_columns],
        numeric_columns,
        [] if "sex" in required_checks else sex_columns,
    )
    numeric_columns = [*numeric_columns, "age_at_move"]
    text_columns = [
        name
        for name in ("origin", "destination", "cohort", *required, *optional)
        if name not in numeric_columns
    ]
    return residents, reader.read_columns(movers_path, text_columns, numeric_columns, optional)


def read_kinship_table(reader: TableReader, path: Path) -> pd.DataFrame:
    """Read a pedigree if `path` has a column `id` and no column `path`, and otherwise a table of correlations."""
    if reader.find_columns(path, ["id", "path"]) == {"id"}:
        optional = ["father", "mother", "spouse", "sex", "cohort", "family"]
        return reader.read_columns(path, ["id", *optional], ["y"], optional)
    optional = ["n_pairs", "se", "weight"]
    return reader.read_columns(path, ["path", "sexes"], ["corr", *optional], ["sexes", *optional])


def read_chain_table(reader: TableReader, path: Path) -> pd.DataFrame:
    """Read a table of children or of places for `FamilyChain.from_table`, depending on the columns of `path`."""
    if reader.find_columns(path, CHILD_COLUMNS):
        return reader.read_columns(path, ["place"], CHILD_COLUMNS)
    return reader.read_columns(path, ["place"], [*SHARE_COLUMNS, *RATE_COLUMNS, *WAGE_COLUMNS], WAGE_COLUMNS)
