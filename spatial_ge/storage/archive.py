"""The in-memory form of a saved file: named arrays, and JSON metadata for everything else."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike


@dataclasses.dataclass
class Archive:
    """The contents of a saved file. Every number is restored exactly.

    Attributes:
        arrays: The netCDF variables.
        metadata: The values that are stored as JSON.
    """

    arrays: xr.Dataset
    metadata: dict[str, Any]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def put_array(self, name: str, values: ArrayLike, axes: Sequence[str] | None = None) -> None:
        """Store `values` as the variable `name`, keeping its attributes. By default, the `axes` are numbered."""
        array = np.asarray(values)
        dimensions = [f"{name}_axis{axis}" for axis in range(array.ndim)] if axes is None else axes
        self.arrays[name] = (tuple(dimensions), array, self.arrays[name].attrs if name in self else {})

    def get_array(self, name: str) -> Any:
        """Return a copy of the variable `name`, as a NumPy scalar if it has no axes and otherwise as an array."""
        return np.array(self.arrays[name].values)[()]

    def put_fields(self, prefix: str, instance: object, names: Iterable[str]) -> None:
        """Store the attributes `names` of `instance` under `prefix`. `names` may be a mapping to their axes."""
        for name in names:
            axes = names[name] if isinstance(names, Mapping) else None
            self.put_array(prefix + name, getattr(instance, name), axes)

    def get_fields(self, prefix: str, names: Iterable[str], optional: Collection[str] = ()) -> dict[str, Any]:
        """Return the variables `names` that are stored under `prefix`. Those in `optional` may be absent."""
        return {
            name: self.get_array(prefix + name)
            for name in names
            if name not in optional or prefix + name in self
        }

    def put_table(self, axis: str, table: pd.DataFrame) -> None:
        """Store the numeric columns of `table` as variables along `axis`, and its other columns as metadata."""
        descriptors = []
        for name, column in table.items():
            descriptor = {"name": name, "dtype": str(column.dtype)}
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
                self.put_array(f"data_{axis}_{name}", column, [axis])
            else:
                descriptor["cells"] = column.astype(object).where(column.notna(), None).tolist()
            descriptors.append(descriptor)
        self.metadata[f"{axis}_table"] = descriptors

    def get_table(self, axis: str) -> pd.DataFrame:
        """Return the table that `put_table` stored for `axis`."""
        columns = {}
        for descriptor in self.metadata[f"{axis}_table"]:
            name = descriptor["name"]
            cells = descriptor["cells"] if "cells" in descriptor else self.get_array(f"data_{axis}_{name}")
            columns[name] = pd.Series(cells, dtype=descriptor["dtype"])
        return pd.DataFrame(columns)
