"""The `Dataset` class, with its provenance, its column names and its size limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list
from spatial_ge.io.sheets import MAX_ROWS

EDUCATIONS = ("low", "high")
TYPES = ("low_nonparent", "low_parent", "high_nonparent", "high_parent")
POPULATIONS = tuple(f"pop_{adult_type}" for adult_type in TYPES)
FUNDING = ("funding_federal", "funding_state", "funding_local")
COLLEGE_RATES = tuple(f"college_rate_{education}" for education in EDUCATIONS)
WAGES = tuple(f"wage_{education}" for education in EDUCATIONS)
FLOWS_BY_TYPE = tuple(f"flow_{adult_type}" for adult_type in TYPES)
COORDINATES = ("latitude", "longitude")
# The aggregate columns from which POPULATIONS and COLLEGE_RATES can be imputed.
ADULTS = tuple(f"pop_{education}" for education in EDUCATIONS)
COLLEGE_RATE = "college_rate"
# An optional column with a neighborhood's total taxable property, which only policy formulas use.
TAX_BASE = "tax_base"

# For comparison, the United States has about 73,000 tracts in 741 commuting zones.
MAX_NEIGHBORHOODS = 1_000_000
MAX_MARKETS = 10_000

# Peak memory as measured by benchmarks/scaling.py, where each type has its own flows and moving kernel.
_RUNTIME_BYTES = 9e8
_BYTES_PER_NEIGHBORHOOD = 3000
_BYTES_PER_MARKET_PAIR = 170

type ModelDefaults = Mapping[str, str | int | float | bool]


@dataclass(frozen=True)
class Provenance:
    """The origin of a dataset. Every economy, result and report that is derived from the dataset carries it.

    Attributes:
        name: The name of the dataset in results.
        made_up: Whether the data are synthetic.
        notes: Descriptions of imputations, interpretations of ambiguous cells, and dropped places.
        credits: The sources to credit.
        checksums: Maps the name of each input file to its SHA-256 checksum.
        currency: A currency symbol or code, such as "$" or "EUR".
        words: Maps "neighborhood", "market" and "state" to the dataset's own terms.
        imputed: The imputations that were applied: "parents", "college_rates" or "flows".
        model: The dataset's defaults for the options of the `[model]` section.
    """

    name: str = "unnamed dataset"
    made_up: bool = False
    notes: tuple[str, ...] = ()
    credits: tuple[str, ...] = ()
    checksums: Mapping[str, str] = field(default_factory=dict)
    currency: str | None = None
    words: Mapping[str, str] = field(default_factory=dict)
    imputed: tuple[str, ...] = ()
    model: ModelDefaults = field(default_factory=dict)

    def word(self, kind: str) -> str:
        """Return the dataset's term for `kind`, which is "neighborhood", "market" or "state"."""
        return self.words.get(kind, kind)

    @property
    def caveat(self) -> str:
        """The suffix for the caption of a table that is shown without the notes, such as ". Made-up data"."""
        synthetic_label = ". Made-up data" if self.made_up else ""
        return synthetic_label + (f". Imputed: {self._format_imputations()}" if self.imputed else "")

    def append_imputations_to_name(self) -> Self:
        """Return a copy whose `name` lists the imputations, so that every result shows them."""
        if not self.imputed:
            return self
        return replace(self, name=f"{self.name}, with imputed {self._format_imputations()}")

    def _format_imputations(self) -> str:
        return format_list(name.replace("_", " ") for name in self.imputed)


@dataclass(frozen=True)
class OutlineFile:
    """The unparsed file of the neighborhoods' outlines. The parts of a shapefile are held as one zip archive."""

    name: str
    content: bytes = field(repr=False)


@dataclass(frozen=True)
class AssumedMoves:
    """The assumptions that replace the flows of a dataset that has none.

    Attributes:
        costs: The moving costs of distance and borders, by the name of the gravity regression's term.
        stay_share: The share of young adults who stay in their market, which determines the fixed cost of moving.
    """

    costs: Mapping[str, float]
    stay_share: float


@dataclass(frozen=True, eq=False)
class Dataset:
    """Validated tables of neighborhoods, markets and flows, with the standard column names and the source's row order.

    Ids are text columns and numbers are float64. An optional column that the source lacks is absent.

    Attributes:
        neighborhoods: One row for each neighborhood. Any extra numeric columns follow the standard ones.
        markets: One row for each labor market.
        flows: One row for each pair of origin and destination markets. It has no rows if flows are imputed.
        flow_years: The number of years that the flows cover, 5 or 1.
        provenance: The name, notes, credits and checksums.
        states: The columns `state`, `name` and optionally `abbreviation`, or None.
        outlines: The neighborhoods' outlines for maps, or None.
        assumed_moves: The moving costs and the share of stayers if flows are imputed, and otherwise None.
    """

    neighborhoods: pd.DataFrame
    markets: pd.DataFrame
    flows: pd.DataFrame
    flow_years: int = 5
    provenance: Provenance = field(default_factory=Provenance)
    states: pd.DataFrame | None = None
    outlines: OutlineFile | None = None
    assumed_moves: AssumedMoves | None = None

    def __repr__(self) -> str:
        return (
            f"<Dataset {self.provenance.name!r}{' (made up)' if self.provenance.made_up else ''}: "
            f"{len(self.neighborhoods):,} neighborhoods, {len(self.markets):,} markets, {len(self.flows):,} flows>"
        )


def check_size(neighborhood_count: int, market_count: int, label: str = "The problem") -> None:
    """Raise InputError, with an estimate of the required memory, if either count exceeds its limit.

    `label` is the subject of the message.
    """
    if market_count > MAX_MARKETS or neighborhood_count > MAX_NEIGHBORHOODS:
        byte_count = (
            _RUNTIME_BYTES
            + _BYTES_PER_NEIGHBORHOOD * neighborhood_count
            + _BYTES_PER_MARKET_PAIR * market_count**2
        )
        raise InputError(
            f"{label} is too large: {neighborhood_count:,} neighborhoods in {market_count:,} markets would need "
            f"about {byte_count / 1e9:,.0f} GB of memory. The limits are {MAX_NEIGHBORHOODS:,} neighborhoods and "
            f"{MAX_MARKETS:,} markets; aggregate the data to fewer."
        )


@dataclass(frozen=True)
class Schema:
    """The standard columns of one table.

    Attributes:
        text: The text columns. The first is the id.
        numbers: The numeric columns.
        optional: The columns of `text` and `numbers` that may be absent.
        max_rows: The maximum number of rows to read. The markets have the same maximum as the neighborhoods, so
            that `check_size` can report their number.
    """

    text: tuple[str, ...]
    numbers: tuple[str, ...]
    optional: tuple[str, ...]
    max_rows: int = MAX_NEIGHBORHOODS

    @property
    def columns(self) -> tuple[str, ...]:
        """All standard columns, in order."""
        return self.text + self.numbers


SCHEMAS = {
    "neighborhoods": Schema(
        text=("neighborhood", "name", "market", "state"),
        numbers=(
            *POPULATIONS,
            "rent",
            "students",
            *FUNDING,
            *COLLEGE_RATES,
            "housing_elasticity",
            *COORDINATES,
        ),
        optional=("name", "housing_elasticity", *COORDINATES),
    ),
    "markets": Schema(
        text=(
            "market",
            "name",
            "state",
            "division",
            "urban",
        ),  # `urban` is converted to a number after reading.
        numbers=(*COORDINATES, *WAGES),
        optional=("name",),
    ),
    "flows": Schema(
        text=("origin", "destination"),
        numbers=("flow", *FLOWS_BY_TYPE),
        optional=("flow", *FLOWS_BY_TYPE),
        max_rows=MAX_ROWS,
    ),
    "states": Schema(text=("state", "name", "abbreviation"), numbers=(), optional=("abbreviation",)),
}
# The id column of each table of places.
ID_COLUMNS = {"neighborhoods": "neighborhood", "markets": "market"}
# Any other column of the neighborhoods is an extra column.
NEIGHBORHOOD_COLUMNS = (*SCHEMAS["neighborhoods"].columns, *ADULTS, COLLEGE_RATE)
