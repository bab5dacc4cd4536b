"""Conversion of a policy's `where` to a mask of neighborhoods, and its description.

`where` may be a mapping of the keywords of `select`, ids or names, a boolean for each neighborhood (in an array, a
Series or a mapping by id), a file with the column `neighborhood`, or a column of the dataset that holds 1 and 0. Every
entry point accepts the same forms.
"""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, StrictFloat, model_validator

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_count, format_percent, pluralize_noun
from spatial_ge.io.disk import PathLike
from spatial_ge.io.ids import match_ids
from spatial_ge.io.settings import (
    Settings,
    TableFile,
    convert_to_builtin_types,
    is_table_file_mapping,
    validate_settings,
)
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.policies.formula_parser import collapse_whitespace, validate_formula
from spatial_ge.policies.place_files import has_table_suffix, read_place_file
from spatial_ge.policies.place_names import format_place_names
from spatial_ge.policies.place_values import (
    align_place_values,
    convert_labelled_array,
    describe_source,
    read_numeric_column,
)
from spatial_ge.policies.rankings import describe_ranking
from spatial_ge.policies.selection import DEFAULT_SHARE, check_single_ranking, select, select_default_targets
from spatial_ge.solvers.tracing import get_array_namespace, is_traced


def _coerce_label_list(labels: object) -> object:
    return [labels] if isinstance(labels, str) else convert_to_builtin_types(labels)


Share = Annotated[StrictFloat, Field(ge=0, le=1)]
LabelList = Annotated[list[str | int], Field(min_length=1), BeforeValidator(_coerce_label_list)]


class Where(Settings):
    """The validated keyword arguments of `select`. Without any, it selects every neighborhood."""

    top: str | None = None
    bottom: str | None = None
    share: Share | None = None
    states: LabelList | None = None
    markets: LabelList | None = None
    neighborhoods: LabelList | None = None
    formula: Annotated[str, AfterValidator(validate_formula)] | None = None

    @model_validator(mode="after")
    def _validate_ranking(self) -> Self:
        check_single_ranking(self.top, self.bottom)
        if self.top is None and self.bottom is None and self.share is not None:
            raise ValueError(f"share requires top or bottom to rank by; got only share={self.share!r}.")
        return self

    @property
    def effective_share(self) -> float:
        """The share that a ranking keeps. `share` stays None unless set, so that no default is written to a file."""
        return DEFAULT_SHARE if self.share is None else self.share

    def build_mask(self, baseline: Equilibrium) -> Array:
        """Build the mask, (N,), of the selected neighborhoods."""
        return select(baseline, **{name: getattr(self, name) for name in self.model_fields_set})

    def describe(self, baseline: Equilibrium, kind: str = "neighborhood") -> str:
        """Describe the selected neighborhoods, or the places of `kind` "market" or "state" that contain them."""
        places = baseline.economy.places
        noun, conditions = places.provenance.word(kind), self.model_dump(exclude_defaults=True)
        if not conditions:
            return f"every {noun}"
        if (labels := getattr(self, f"{kind}s")) and len(conditions) == 1:
            return format_place_names(places, kind, labels)
        if kind != "neighborhood":
            quantifier = "" if len(self.neighborhoods or ()) == 1 else "one of "
            return f"any {noun} that holds {quantifier}{self.describe(baseline)}"
        text = self._describe_candidates(baseline)
        if (ranking := self.top or self.bottom) is None:
            return text if self.neighborhoods else f"the {text}"
        superlative = "highest" if self.top else "lowest"
        share = format_percent(self.effective_share)
        return f"the {share} of {text} with the {superlative} {describe_ranking(ranking)}"

    def _describe_candidates(self, baseline: Equilibrium) -> str:
        """Describe the neighborhoods that meet every condition but the ranking, without an article."""
        places = baseline.economy.places
        text = pluralize_noun(places.provenance.word("neighborhood"))
        if self.neighborhoods:
            candidates = select(baseline, states=self.states, markets=self.markets)
            text = format_place_names(places, "neighborhood", self.neighborhoods, candidates)
        for kind, labels in [("market", self.markets), ("state", self.states)]:
            if labels:
                text = f"{text} in {format_place_names(places, kind, labels)}"
        return text if self.formula is None else f"{text} where {collapse_whitespace(self.formula)}"


type WhereLike = Where | Mapping[str | int, object] | Iterable[str | int] | Array | PathLike | None


def resolve_where(baseline: Equilibrium, where: WhereLike) -> Array:
    """Convert `where` to a boolean mask of shape (N,). None selects every neighborhood."""
    places = baseline.economy.places
    count = len(places.market)
    if where is None:
        return np.ones(count, bool)
    if is_table_file_mapping(where):
        where = validate_settings(TableFile, dict(where), "where")  # type: ignore[arg-type]
    where = convert_labelled_array(where, count)
    if is_selection(where):
        return validate_settings(Where, where, "where").build_mask(baseline)  # type: ignore[arg-type]
    if isinstance(where, str | os.PathLike) and _is_column_or_file(places, where):
        if isinstance(where, str) and where in places.neighborhoods:
            return _read_indicator_column(places, where)
        return select(baseline, neighborhoods=read_place_file(places, where, None).index)
    if not is_mask(where):
        return select(baseline, neighborhoods=where)  # type: ignore[arg-type]
    if isinstance(where, pd.Series | Mapping):
        return align_place_values(baseline, where, "where").values > 0
    mask = get_array_namespace(where).asarray(where)
    if mask.shape != (count,):
        raise InputError(
            f"where must have one entry for each of the {count:,} neighborhoods; got shape {mask.shape}."
        )
    return mask != 0


def resolve_targets(baseline: Equilibrium, share: float | None, where: WhereLike) -> Array:
    """Convert `where` to a mask, (N,), or select the paper's targets with this `share` if `where` is None."""
    if where is None:
        return select_default_targets(baseline, share)
    if share is not None:
        emit_warning("share has no effect when where is given.")
    return resolve_where(baseline, where)


def is_selection(where: object) -> bool:
    """Return whether `where` holds the keyword arguments of `select`."""
    return isinstance(where, Where | Mapping) and not (is_table_file_mapping(where) or is_mask(where))


def is_mask(where: object) -> bool:
    """Return whether `where` holds a boolean for each neighborhood.

    The numbers 1 and 0 count as booleans, except in an array of at most two entries, where they could be ids.
    """
    if isinstance(where, Mapping):
        is_boolean = (isinstance(value, Real | np.bool_) and value in (0, 1) for value in where.values())
        return bool(where) and all(is_boolean) and where.keys().isdisjoint(Where.model_fields)
    if isinstance(where, Where | set):
        return False
    if is_traced(where) or (array := np.asarray(where)).dtype == bool:
        return True
    return array.dtype.kind in "iuf" and array.size > 2 and bool(np.isin(array, (0, 1)).all())


def _is_column_or_file(places: Places, where: PathLike) -> bool:
    """Return whether `where` names a column of the dataset or a file. The id of a neighborhood takes precedence."""
    if not isinstance(where, str):
        return True
    is_id = match_ids([where], places.index)[0] >= 0
    return not is_id and (where in places.neighborhoods or has_table_suffix(where))


def _read_indicator_column(places: Places, column: str) -> np.ndarray:
    """Convert `column` of the table of neighborhoods, which must hold only 1 and 0, to a mask."""
    values = read_numeric_column(places, column, "where")
    if (is_invalid := ~np.isin(values, (0, 1))).any():
        raise InputError(
            f"where must name a column that holds only 1 and 0; got {column!r}, which is {values[is_invalid][0]:g} "
            f"{describe_flagged_places(places, 'neighborhood', is_invalid)}. "
            f"To rank by it, use where = {{ top = {column!r} }}."
        )
    return values > 0


def describe_where(baseline: Equilibrium, where: WhereLike, kind: str = "neighborhood") -> str:
    """Describe the neighborhoods in `where`, or the places of `kind` "market" or "state" that contain them."""
    places = baseline.economy.places
    if isinstance(where, str) and not _is_column_or_file(places, where):
        where = Where(neighborhoods=[where])
    if where is None or isinstance(where, Where):
        return (where or Where()).describe(baseline, kind)
    count = format_count(int(resolve_where(baseline, where).sum()), places.provenance.word("neighborhood"))
    text = f"the {count} {describe_source(where) if isinstance(where, str | os.PathLike) else 'chosen'}"
    return text if kind == "neighborhood" else f"any {places.provenance.word(kind)} that holds one of {text}"
