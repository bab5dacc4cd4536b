"""The validated description of an estimation: its parameters, options, steps and tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from spatial_ge.calibration.estimation.place_tables import TableInput, compute_table_fingerprint
from spatial_ge.calibration.options import (
    ESTIMATED_BY,
    PANEL_DIRECTORY,
    CalibrationOptions,
    ModelOptions,
    ParameterOverrides,
)
from spatial_ge.errors import InputError

TABLE_ROLES = ("controls", "rents", "proxies")


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimationRequest:
    """The inputs of `run_estimation`, other than the data.

    Attributes:
        parameters: The parameter overrides, as floats and lists.
        model: The `[model]` options.
        options: The `[calibration]` options. Their tables are not read: `panel` and `tables` replace them.
        panel: The tables of the panel, by name.
        tables: The auxiliary tables, by their name in `TABLE_ROLES`. They may be DataFrames.
        max_sweeps: The iteration limit of each steady-state solve.
    """

    parameters: ParameterOverrides
    model: ModelOptions
    options: CalibrationOptions
    panel: Mapping[str, TableInput] | None = None
    tables: Mapping[str, TableInput] = field(default_factory=dict)
    max_sweeps: int = 5000

    @property
    def estimated_names(self) -> list[str]:
        """The parameters that the requested steps estimate."""
        return [name for step in self.options.estimate for name in ESTIMATED_BY[step]]

    @property
    def has_steps(self) -> bool:
        """Whether any estimation step or auxiliary regression is requested."""
        return bool(self.options.estimate or self.tables)

    def validate_tables(self) -> None:
        """Raise InputError if a requested step lacks its table, or if a table belongs to no requested step."""
        steps = self.options.estimate
        if "sigma_n" in steps and self.panel is None:
            raise InputError(
                "Estimating sigma_n needs a panel: two or more cross-sections and a table of industries. Set panel to "
                f"its directory or, for a command, put it in the dataset's subdirectory {PANEL_DIRECTORY}/. "
                "`spatial-ge data demo --panel` writes an example."
            )
        if self.panel is not None and "sigma_n" not in steps:
            raise InputError("panel has no effect unless estimate lists 'sigma_n'.")
        if "controls" in self.tables and "parents" not in steps:
            raise InputError("controls has no effect unless estimate lists 'parents'.")

    def compute_fingerprint(self) -> dict[str, dict[str, Any]]:
        """Return JSON-serializable values that are equal for two requests of the same estimation."""
        panel = {f"{PANEL_DIRECTORY}/{name}": source for name, source in (self.panel or {}).items()}
        tables = {
            role: compute_table_fingerprint(source) for role, source in {**panel, **self.tables}.items()
        }
        panel_roles_with_options = [role for role, source in panel.items() if isinstance(source, Mapping)]
        settings = self.options.model_dump(mode="json", exclude={"panel", *TABLE_ROLES})
        return {
            "settings": settings | {"estimate": sorted(set(self.options.estimate))},
            "starts": {
                name: value for name, value in self.parameters.items() if name in self.estimated_names
            },
            "columns": {role: tables[role][1] for role in [*self.tables, *panel_roles_with_options]},
            "checksums": {role: checksum for role, (checksum, _) in tables.items()},
        }
