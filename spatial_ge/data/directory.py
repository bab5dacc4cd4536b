"""Location of the settings, tables and outlines in a dataset directory."""

from collections.abc import Sequence
from pathlib import Path

from spatial_ge.data.dataset import SCHEMAS
from spatial_ge.data.imputation import MISSING_FLOWS_HINT
from spatial_ge.data.options import DatasetSettings
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike
from spatial_ge.io.formats import TABLE_SUFFIXES
from spatial_ge.io.headers import normalize_column_name
from spatial_ge.io.reader import read_column_names
from spatial_ge.io.tables import TableError

SETTINGS_FILE = "dataset.toml"
_COMPRESSION_SUFFIXES = ("", ".gz", ".bz2", ".xz")
# In order of precedence.
_OUTLINE_SUFFIXES = (".geojson", ".json", ".topojson", ".zip", ".shp", ".gpkg", ".parquet", ".geoparquet")


class DatasetDirectory:
    """The listing of a dataset directory. File names are matched case-insensitively.

    Attributes:
        path: The directory.
        notes: Descriptions of the files that were found but are not used.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        if not self.path.is_dir():
            raise InputError(
                f"{path} {'is a file' if self.path.exists() else 'does not exist'}. A dataset is a directory with "
                "neighborhoods.csv, markets.csv and flows.csv."
            )
        self.notes: list[str] = []
        self._entries = sorted(self.path.iterdir())

    @property
    def name(self) -> str:
        """The directory's name, with "?" for each byte that is not valid UTF-8."""
        return self.path.resolve().name.encode(errors="replace").decode()

    def find_settings_file(self) -> Path | None:
        """Return the path of dataset.toml, if it exists. It may have the suffix .txt, which Notepad appends."""
        paths = (entry for entry in self._entries if entry.name.lower().removesuffix(".txt") == SETTINGS_FILE)
        return next(paths, None)

    def find_tables(self, settings: DatasetSettings) -> dict[str, Path | TableError]:
        """Return the path of each table, or an error if it is missing or ambiguous.

        The optional states are omitted if they are absent, and so are absent flows that `settings` imputes.
        """
        candidates = {name: self._list_table_files(name) for name in SCHEMAS}
        if "flows" in settings.impute and not candidates["flows"]:
            del candidates["flows"]
        if not settings.columns.get("states") and not any(map(_has_state_names, candidates["states"])):
            for path in candidates.pop("states"):
                self.notes.append(f"{path.name} was not used, for want of the columns 'state' and 'name'.")
        return {name: self._select_table_file(name, paths) for name, paths in candidates.items()}

    def find_outlines(self, settings: DatasetSettings) -> Path | None:
        """Return the path that `settings.outlines` names, or else that of a file with the stem "outlines"."""
        if settings.outlines:
            return self.path / settings.outlines.expanduser()
        paths = [
            entry
            for suffix in _OUTLINE_SUFFIXES
            for entry in self._entries
            if entry.name.lower() == f"outlines{suffix}" and entry.is_file()
        ]
        if len(paths) > 1:
            self.notes.append(f"Maps use {paths[0].name}, and not {paths[1].name}.")
        return paths[0] if paths else None

    def _list_table_files(self, name: str) -> list[Path]:
        """Return the files of the table `name`, in any supported format and in American or British spelling."""
        file_names = {
            f"{stem}{suffix}{compression_suffix}"
            for stem in (name, name.replace("neighbor", "neighbour"))
            for suffix in TABLE_SUFFIXES
            for compression_suffix in _COMPRESSION_SUFFIXES
        }
        return [entry for entry in self._entries if entry.name.lower() in file_names]

    def _select_table_file(self, name: str, paths: Sequence[Path]) -> Path | TableError:
        """Return the only element of `paths`, or an error if there are none or several."""
        if len(paths) == 1:
            return paths[0]
        if paths:
            file_names = " and ".join(path.name for path in paths)
            return TableError(
                str(self.path), f"the {name} table is ambiguous between {file_names}", "Keep one."
            )
        hint = "Add it, as CSV, TSV, Excel, Stata or Parquet."
        if similar_names := [entry.name for entry in self._entries if name[:4] in entry.name.lower()]:
            hint = f"If {similar_names[0]} is that table, rename it."
        if name == "flows":
            hint += f" {MISSING_FLOWS_HINT}"
        return TableError(str(self.path), f"there is no {name}.csv", hint)


def _has_state_names(path: Path) -> bool:
    """Return whether the file has the columns `state` and `name`. An unrelated table by state is not an error."""
    try:
        columns = read_column_names(path, expected=["state", "name"])
    except InputError:
        return False
    return {"state", "name"} <= set(map(normalize_column_name, columns))
