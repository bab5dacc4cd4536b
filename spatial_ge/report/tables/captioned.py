"""A table with display labels, a caption and number formats, and its CSV and LaTeX files."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from spatial_ge.io.output import write_csv
from spatial_ge.report.tables.latex import write_latex
from spatial_ge.report.tables.layout import CHANGE_FORMAT, ColumnFormats


class CaptionedTable(NamedTuple):
    """A table for display. The fields are the leading arguments of `Page.add_table`, in order."""

    frame: pd.DataFrame
    caption: str
    formats: ColumnFormats = CHANGE_FORMAT

    def write(self, stem: Path, values: pd.DataFrame, caveat: str) -> None:
        """Write `values` to `stem`.csv, and this table to `stem`.tex with `caveat` appended to its caption."""
        write_values(stem.with_suffix(".csv"), values)
        write_latex(stem.with_suffix(".tex"), self.frame, self.caption + caveat, self.formats)


def write_values(path: Path, values: pd.DataFrame) -> None:
    """Write `values` to `path` as CSV at full precision, omitting an unnamed single-level index."""
    write_csv(path, values, index=values.index.names != [None])
