"""The types that are accepted as a table of a dataset, and their conversion to a path or a pandas DataFrame."""

import os
from typing import TYPE_CHECKING

from spatial_ge.alignment import convert_to_pandas
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike
from spatial_ge.io.tables import Source

if TYPE_CHECKING:
    from narwhals.typing import IntoFrame

type TableSource = PathLike | IntoFrame


def coerce_table_source(source: object, argument: str) -> Source:
    """Return a path unchanged, and convert a data frame to pandas. `argument` is its name in error messages."""
    if isinstance(source, str | os.PathLike):
        return source
    try:
        return convert_to_pandas(source, argument)
    except InputError:
        raise InputError(
            f"{argument} must be the path of a file or a data frame, such as a pandas or polars DataFrame; "
            f"got {type(source).__name__}."
        ) from None
