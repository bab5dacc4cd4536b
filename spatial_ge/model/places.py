"""The labels of an economy: its neighborhoods, markets and states, and the provenance of its data."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from spatial_ge.data.dataset import POPULATIONS, WAGES, Dataset, OutlineFile, Provenance
from spatial_ge.formatting import format_count, format_list
from spatial_ge.model.core.population import sum_by_education
from spatial_ge.model.core.pytrees import Geography
from spatial_ge.solvers.devices import get_default_platform
from spatial_ge.spatial.segments import Segments

LOCAL_FUNDING_LIMIT = 0.8  # as a share of a neighborhood's housing spending at gross wages
_MAX_NAMED_PLACES = 20


class DataBaseline(NamedTuple):
    """The adjustments that make the data a steady state."""

    log_odds_shift: float  # added to every log-odds of college
    limited_ids: tuple[str, ...] = ()  # neighborhoods whose local funding exceeds LOCAL_FUNDING_LIMIT
    # True for an economy from a file of format 2 or 3. Calibrating it again clips pupils per child and does not
    # limit local funding, so that its results do not change.
    legacy_method: bool = False
    clipped: int = 0  # neighborhoods whose pupils per child the legacy method clipped


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Places:
    """The dataset's tables of neighborhoods and markets, and their provenance.

    It is a static part of an economy, so that every leaf of an economy can be differentiated.
    """

    neighborhoods: pd.DataFrame
    markets: pd.DataFrame
    provenance: Provenance
    state_names: pd.DataFrame | None = None  # the dataset's table of states
    outlines: OutlineFile | None = None
    data_baseline: DataBaseline | None = None  # None under the paper's baseline
    # The settings that selected the paper's baseline, if it was not chosen explicitly.
    paper_settings: tuple[str, ...] = ()

    @classmethod
    def from_dataset(cls, data: Dataset) -> "Places":
        states = None if data.states is None else data.states.copy()
        return cls(data.neighborhoods.copy(), data.markets.copy(), data.provenance, states, data.outlines)

    def get_labels(self, kind: str) -> pd.DataFrame:
        """Return the id, `name` and any abbreviation of every "neighborhood", "market" or "state", in order."""
        if kind not in self._label_cache:
            table = {"neighborhood": self.neighborhoods, "market": self.markets}.get(kind)
            if table is None:
                table = self.states.to_frame(index=False)
                table = table if self.state_names is None else table.merge(self.state_names, "left", kind)
            names = table["name"].fillna(table[kind]) if "name" in table else table[kind]
            columns = [kind, "name", "abbreviation"] if kind == "state" else [kind, "name"]
            self._label_cache[kind] = table.assign(name=names).filter(columns)
        return self._label_cache[kind].copy()

    @functools.cached_property
    def _label_cache(self) -> dict[str, pd.DataFrame]:
        return {}

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats on the data and on the choice of baseline, which every output repeats."""
        return (*self.provenance.notes, *self._describe_baseline())

    def _describe_baseline(self) -> Iterator[str]:
        if self.paper_settings:
            yield (
                "The baseline is the paper's steady state, and not the data, because only that baseline uses "
                f"{format_list(self.paper_settings)}."
            )
        if (baseline := self.data_baseline) is None:
            return
        noun = self.provenance.word("neighborhood")
        yield (
            f"The data are the baseline, but for one thing: {baseline.log_odds_shift:+z.3f} is added to every "
            "log-odds of college, so that as many children go to college as adults have."
        )
        if baseline.limited_ids:
            names = self.get_labels("neighborhood").set_index("neighborhood")["name"]
            labels = [
                place_id if names[place_id] == place_id else f"{names[place_id]} ({place_id})"
                for place_id in baseline.limited_ids[:_MAX_NAMED_PLACES]
            ]
            if omitted_count := len(baseline.limited_ids) - len(labels):
                labels.append(f"and {omitted_count:,} more")
            yield (
                f"In {format_count(len(baseline.limited_ids), noun)}, local school funding is above "
                f"{LOCAL_FUNDING_LIMIT:.0%} of what residents spend on housing. The model taxes homes alone, so the "
                f"excess is counted as state funding: {'; '.join(labels)}."
            )
        if baseline.clipped:
            yield (
                f"In {format_count(baseline.clipped, noun)}, the share of the nation's pupils is "
                "under half or over twice that of its children, and is clipped there. Their pupils and school "
                "spending are not the data's; their funding per pupil is."
            )

    @functools.cached_property
    def scales(self) -> tuple[float, float, float]:
        """The data's number of adults, their mean wage and their mean rent."""
        adults = self.neighborhoods[list(POPULATIONS)].to_numpy(float).T
        wage = self.markets[list(WAGES)].to_numpy(float).T[:, self.market]
        rent = np.average(self.neighborhoods["rent"], weights=adults.sum(0))
        return adults.sum(), np.average(wage, weights=sum_by_education(adults)), rent

    @functools.cached_property
    def index(self) -> pd.Index:
        """Neighborhood ids, for tables."""
        return pd.Index(self.neighborhoods["neighborhood"], name="neighborhood")

    @functools.cached_property
    def states(self) -> pd.Index:
        """State ids, in the order of an economy's arrays by state."""
        return pd.Index(sorted(self.neighborhoods["state"].unique()), name="state")

    @functools.cached_property
    def market(self) -> np.ndarray:
        return pd.Index(self.markets["market"]).get_indexer(self.neighborhoods["market"]).astype(np.int32)

    @functools.cached_property
    def state(self) -> np.ndarray:
        return self.states.get_indexer(self.neighborhoods["state"]).astype(np.int32)

    @property
    def geography(self) -> Geography:
        """The partitions into markets and states, in the form that suits compiled code on the default device."""
        if get_default_platform() == "cpu":
            return Geography(Segments(self.market, len(self.markets)), Segments(self.state, len(self.states)))
        return self._accelerator_geography

    @functools.cached_property
    def _accelerator_geography(self) -> Geography:
        markets = Segments.for_accelerator(self.market, len(self.markets))
        return Geography(markets, Segments.for_accelerator(self.state, len(self.states)))

    def has_same_layout(self, other: "Places") -> bool:
        """Return whether arrays over these places and over `other` can be compared index by index."""
        return self is other or self._layout_digest == other._layout_digest

    @functools.cached_property
    def _layout_digest(self) -> str:
        return _hash_tables(self.neighborhoods[["neighborhood", "market"]], self.markets[["market"]])

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        digest = _hash_tables(self.neighborhoods, self.markets, self.state_names)
        # limited_ids depends on the parameters, and economies that differ only in those must share a tree structure.
        baseline = self.data_baseline and self.data_baseline._replace(limited_ids=())
        return digest, repr(self.provenance), self.outlines, baseline, self.paper_settings

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Places) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        label = " (made up)" if self.provenance.made_up and "made" not in self.provenance.name.lower() else ""
        neighborhoods = format_count(len(self.neighborhoods), self.provenance.word("neighborhood"))
        markets = format_count(len(self.markets), self.provenance.word("market"))
        return f"{self.provenance.name}{label}: {neighborhoods} in {markets}"


def describe_flagged_places(places: Places, axis: str, flags: np.ndarray) -> str:
    """Describe `flags`, whose last axis is `axis`, as in "in neighborhood '01001' and 3 more"."""
    kind = "market" if axis == "destination" else axis
    indices = np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(0))
    first, name = places.get_labels(kind)[[kind, "name"]].iloc[indices[0]]
    remainder = f" and {len(indices) - 1:,} more" if len(indices) > 1 else ""
    name_suffix = f" ({name})" if name and name != first else ""
    return f"in {kind} {first!r}{name_suffix}{remainder}"


def _hash_tables(*tables: pd.DataFrame | None) -> str:
    hashes = (pd.util.hash_pandas_object(table, index=False) for table in tables if table is not None)
    return hashlib.sha256(b"".join(rows.to_numpy().tobytes() for rows in hashes)).hexdigest()
