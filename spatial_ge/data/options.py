"""The options for reading a dataset: the `[data]` section of a configuration, and the file dataset.toml."""

import difflib
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    JsonValue,
    StrictBool,
    StringConstraints,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from spatial_ge.data.dataset import NEIGHBORHOOD_COLUMNS, SCHEMAS
from spatial_ge.data.table_sources import coerce_table_source
from spatial_ge.formatting import format_suggestion
from spatial_ge.io.settings import ColumnNames, InputFile, Settings, TableOptions


def _validate_table_source(source: object, validate_path: ValidatorFunctionWrapHandler) -> object:
    """Resolve a path as an input file, or convert a data frame to pandas."""
    if isinstance(source, str | os.PathLike):
        return validate_path(source)
    return coerce_table_source(source, "the table")


Label = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=40)]
MovingCost = Annotated[float, Field(ge=-10, le=20, strict=True)]
Imputation = Literal["parents", "college_rates", "flows"]
FileOrFrame = Annotated[InputFile, WrapValidator(_validate_table_source)]


class ReadingOptions(TableOptions):
    """The options that determine how the cells and columns of a dataset's tables are interpreted.

    Attributes:
        columns: For each table, maps a standard column name to its name in the source.
        rates_in_percent: Whether to divide the college rates by 100.
    """

    columns: dict[str, ColumnNames] = Field(default_factory=dict)
    rates_in_percent: StrictBool = False

    @field_validator("columns", mode="before")
    @classmethod
    def _validate_column_names(cls, columns: object) -> object:
        """Reject unknown tables, and keys that are neither standard columns nor plausible extra columns."""
        for table, names in columns.items() if isinstance(columns, Mapping) else ():
            if table not in SCHEMAS or not isinstance(names, Mapping):
                raise ValueError(
                    f"expected a mapping of column names under {', '.join(SCHEMAS)}, as in "
                    f'columns.neighborhoods = {{ rent = "median_rent" }}; got {table!r} = {names!r}.'
                )
            standard_names = NEIGHBORHOOD_COLUMNS if table == "neighborhoods" else SCHEMAS[table].columns
            for name, source_name in names.items():
                is_reversed = source_name in standard_names
                is_misspelt = difflib.get_close_matches(str(name).lower(), standard_names, cutoff=0.8)
                is_extra_column = table == "neighborhoods" and not (is_reversed or is_misspelt)
                if name not in standard_names and not is_extra_column:
                    suggestion = format_suggestion(name, standard_names, max_count=1)
                    hint = suggestion or f" The choices are {', '.join(standard_names)}."
                    raise ValueError(
                        f"{table} has no column {name!r}; the standard name goes on the left.{hint}"
                    )
        return columns


class ReplaceOptions(ReadingOptions):
    """The tables whose columns replace those of a dataset, and the options for reading them."""

    neighborhoods: FileOrFrame | None = None
    markets: FileOrFrame | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_single_table(cls, value: object) -> object:
        """Interpret a path or a data frame as the table of neighborhoods."""
        return value if isinstance(value, Mapping | ReplaceOptions) else {"neighborhoods": value}

    @model_validator(mode="after")
    def _require_table(self) -> Self:
        if self.neighborhoods is None and self.markets is None:
            raise ValueError("at least one of neighborhoods and markets must be a table; got neither.")
        return self


class MovingCosts(Settings):
    """The moving costs that override the US estimates when flows are imputed, in units of sigma_n."""

    log_distance: MovingCost | None = None
    other_state: MovingCost | None = None
    other_division: MovingCost | None = None
    other_urban: MovingCost | None = None


class DataOptions(ReadingOptions):
    """The `[data]` section. An option that differs from its default overrides the dataset's dataset.toml.

    Attributes:
        drop_unusable: Whether to drop places with missing or impossible values instead of raising an error.
        complete_zones: Whether to also drop every market that lost a neighborhood.
        sum_repeated_pairs: Whether to sum the rows of flows that have the same origin and destination.
        impute: The imputations to apply where the data are absent.
        college_gap: The difference in log-odds between the two imputed college rates.
        moving_costs: The moving costs for imputed flows.
        stay_share: The share of young adults who stay in their market, for imputed flows.
        replace: The tables whose columns replace the dataset's.
        school_year: The year of school finance, for the built-in US data only.
    """

    drop_unusable: StrictBool = False
    complete_zones: StrictBool = False
    sum_repeated_pairs: StrictBool = False
    impute: tuple[Imputation, ...] = ()
    college_gap: float | None = Field(default=None, ge=0, le=10, strict=True)
    moving_costs: MovingCosts | None = None
    stay_share: float | None = Field(default=None, gt=0, lt=1, strict=True)
    replace: ReplaceOptions | None = None
    school_year: Literal[2010, 2020] | None = None

    @field_validator("impute", mode="before")
    @classmethod
    def _wrap_single_name(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names

    def list_changed_options(self) -> list[str]:
        """Return the names of the options that differ from their defaults."""
        return [name for name, default in DataOptions() if getattr(self, name) != default]

    def dump_changed_options(self) -> dict[str, JsonValue]:
        """Return the options that differ from their defaults, as JSON values."""
        return self.model_dump(mode="json", include=set(self.list_changed_options()), exclude_none=True)


class PlaceTerms(Settings):
    """A dataset's own terms for its kinds of place, in the singular."""

    neighborhood: Label | None = None
    market: Label | None = None
    state: Label | None = None


class DatasetSettings(DataOptions):
    """The contents of dataset.toml: the options for reading the dataset, and the fields of its `Provenance`.

    Attributes:
        flow_years: The number of years that the flows cover.
        outlines: The path of the outlines, relative to the dataset's directory.
        imputed: The imputations whose results the tables already contain.
        model: Defaults for the `[model]` section, which the calibration validates and applies.
    """

    name: str | None = None
    flow_years: Literal[1, 5] = 5
    made_up: StrictBool = False
    notes: tuple[str, ...] = ()
    credits: tuple[str, ...] = ()
    currency: Label | None = None
    words: PlaceTerms = Field(default_factory=PlaceTerms)
    outlines: Path | None = None
    imputed: tuple[Literal["parents", "college_rates"], ...] = ()
    model: dict[str, Any] = Field(default_factory=dict)

    @field_validator("model")
    @classmethod
    def _require_scalar_values(cls, defaults: dict[str, object]) -> dict[str, object]:
        for key, value in defaults.items():
            if not (math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int)):
                raise ValueError(f"{key} must be a string, a finite number or a boolean; got {value!r}.")
        return defaults

    @field_validator("flow_years", mode="before")
    @classmethod
    def _reject_boolean(cls, years: object) -> object:
        """Replace True, which equals 1, by a value that fails validation."""
        return "true" if years is True else years

    def merge_options(self, options: DataOptions) -> Self:
        """Return a copy with the non-default `options` applied. `columns` and `impute` are merged, not replaced."""
        columns = {table: self.columns.get(table, {}) | options.columns.get(table, {}) for table in SCHEMAS}
        overrides = {name: getattr(options, name) for name in options.list_changed_options()}
        impute = tuple(dict.fromkeys(self.impute + options.impute))
        return self.model_copy(update=overrides | {"columns": columns, "impute": impute})
