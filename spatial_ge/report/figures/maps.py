"""The layers of a map, and their serialization for a page's script and for its static SVG.

Colours have the same round steps on both sides of zero, fitted to the places that the policy reaches. If the values
have one sign and are mostly similar, the steps are centred on their median. The projection preserves areas and is
centred on the data, so it works across the date line. Small, distant groups of places appear in up to three insets,
each with its own scale. Places without coordinates are packed around their market's centre, and crowded dots shrink.
Where outlines overlap, the smaller is drawn above the larger.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.analysis.area import Area
from spatial_ge.analysis.measures import MEASURES, Comparison, Unit
from spatial_ge.formatting import NOISE_THRESHOLD, pluralize_noun
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places
from spatial_ge.report.figures.colours import ColourScale, compute_colour_scale
from spatial_ge.report.figures.map_layout import Box, MapLayout
from spatial_ge.report.figures.svg_paths import (
    find_distinct_vertices,
    format_dot_path,
    format_edge_path,
    format_outline_paths,
)

_UNIT_LABELS = {Unit.POINTS: "points", Unit.PERCENT: "%", Unit.OF_INCOME: "%", Unit.MONEY: Unit.MONEY.value}
_STATIC_MAP_WIDTH = 800
# Outlines are simplified until their vertex count is below the larger of these two limits.
_MAX_VERTICES = 130_000
_MAX_VERTICES_PER_NEIGHBORHOOD = 10
# The measures on a policy's map, each with the measure of its baseline level, if it has one.
_POLICY_MEASURES = {
    "college_rate_low_pp": "college_rate_low",
    "college_rate_high_pp": "college_rate_high",
    "college_entrants_change": "college_entrants",
    "funding_per_pupil_change": "funding_per_pupil",
    "pupils_change": "pupils",
    "adults_pct": "adults",
    "rent_pct": "mean_rent",
    "home_value_pct": None,
    "wage_low_pct": "mean_wage_low",
    "wage_high_pct": "mean_wage_high",
    "child_welfare_pct": None,
}


class Layer(NamedTuple):
    """One value for each neighborhood. For values by market, pass `values[places.market]`."""

    label: str  # without the unit
    values: ArrayLike  # (N,) a neighborhood with NaN is left blank
    unit: str = ""  # "points", "%", Unit.MONEY, or "" for a count or a unit that the label states
    baseline: ArrayLike | None = None  # (N,) baseline levels; in percent if the unit is points
    baseline_unit: str = ""
    change: bool = True  # whether the values are changes or levels

    @classmethod
    def from_measure(
        cls, name: str, values: ArrayLike, baseline: ArrayLike | None = None, level_name: str = "adults"
    ) -> "Layer":
        """Create a layer from `values` of the measure `name` and `baseline` values of the measure `level_name`."""
        measure, level_unit = MEASURES[name], MEASURES[level_name].unit
        is_share = level_unit is Unit.SHARE
        levels = None if baseline is None else np.asarray(baseline) * (100 if is_share else 1)
        if measure.change:  # changes within the solver's error are set to zero
            one_percent = (
                levels / 100 if levels is not None and measure.unit in (Unit.MONEY, Unit.COUNT) else 1
            )
            values = np.where(np.abs(np.asarray(values)) < NOISE_THRESHOLD * one_percent, 0.0, values)
        return cls(
            label=measure.subject,
            values=values,
            unit=_UNIT_LABELS.get(measure.unit, ""),
            baseline=levels,
            baseline_unit="%" if is_share else _UNIT_LABELS.get(level_unit, ""),
            change=measure.change,
        )

    def format_title(self, currency: str | None) -> str:
        """Return the legend's title: the label with its unit."""
        unit = (currency or "money") if self.unit == Unit.MONEY else self.unit
        if self.change:
            return f"{self.label}: change in {unit}" if unit else f"{self.label}: change"
        return f"{self.label} ({unit})" if unit else self.label

    def count_decimals(self, reached: np.ndarray | None) -> int:
        """Return the decimals needed for the baseline and for two significant digits of a typical `reached` value."""
        values = np.asarray(self.values, float)
        change_decimals = _count_decimals(values if reached is None else values[reached]) - 1
        if self.unit in ("points", "%"):
            return min(max(2, change_decimals), 6)
        if self.baseline is None:
            return _count_decimals(values)
        return max(_count_decimals(self.baseline), min(change_decimals, 6))

    def compute_scale(self, reached: np.ndarray | None) -> ColourScale:
        """Return the colour scale, fitted to the neighborhoods in the mask `reached`."""
        return compute_colour_scale(np.asarray(self.values, float), reached, self.count_decimals(reached))


def compute_policy_layers(baseline: Equilibrium, reform: Equilibrium) -> list[Layer]:
    """Return the layers of a policy's map. Their values equal those of `by_neighborhood` and `by_market`."""
    places = baseline.economy.places
    by_neighborhood = Comparison(baseline, reform, Area.from_each_neighborhood())
    by_market = Comparison(baseline, reform, Area.from_level("market", baseline.economy))
    layers = [
        Layer.from_measure(name, by_neighborhood[name], by_neighborhood.at_baseline[level_name], level_name)
        if level_name
        else Layer.from_measure(name, by_neighborhood[name])
        for name, level_name in _POLICY_MEASURES.items()
    ]
    welfare = Layer.from_measure("welfare_pct", by_market["welfare_pct"][places.market])
    return [*layers, welfare._replace(label=f"{welfare.label}, by {places.provenance.word('market')}")]


def serialize_geography(layout: MapLayout, drifted: ArrayLike | None = None) -> dict[str, object]:
    """Serialize the geometry, names and pupil counts that all views share.

    `drifted` is a mask of the neighborhoods whose baseline is far from the data.
    """
    places = layout.places
    labels = places.get_labels("neighborhood")
    nouns = {level: places.provenance.word(level) for level in ("neighborhood", "market", "state")}
    return {
        **_serialize_geometry(layout),
        "ids": labels["neighborhood"].tolist(),
        "names": labels["name"].where(labels["name"] != labels["neighborhood"], "").tolist(),
        "markets": places.get_labels("market")["name"].tolist(),
        "market": places.market.tolist(),
        "states": places.get_labels("state")["name"].tolist(),
        "state": places.state.tolist(),
        "pupils": _round_to_integers(places.neighborhoods["students"].to_numpy(float)),
        "drifted": [] if drifted is None else np.flatnonzero(drifted).tolist(),
        "words": nouns | {"neighborhoods": pluralize_noun(nouns["neighborhood"])},
    }


def serialize_view(
    layout: MapLayout, name: str, layers: Sequence[Layer], reached: np.ndarray | None
) -> dict[str, object]:
    """Serialize one policy's layers, the neighborhoods in the mask `reached`, and the initial zoom region."""
    return {
        "name": name,
        "layers": [_serialize_layer(layer, layout.places, reached) for layer in layers],
        "reached": None if reached is None else np.flatnonzero(reached).tolist(),
        "region": layout.find_region(reached),
        "isUnchanged": not any(np.any(layer.values) for layer in layers),
    }


def _serialize_layer(layer: Layer, places: Places, reached: np.ndarray | None) -> dict[str, object]:
    """Serialize a layer and its legend. Values that are constant within each market are stored by market."""
    currency = places.provenance.currency
    scale, decimals = layer.compute_scale(reached), layer.count_decimals(reached)
    market_values = np.zeros(len(places.markets))
    market_values[places.market] = layer.values
    is_by_market = bool(np.allclose(market_values[places.market], layer.values, 1e-9, 0))
    values = market_values if is_by_market else layer.values
    return {
        "label": layer.label,
        "title": layer.format_title(currency),
        "byMarket": is_by_market,
        **_serialize_values(values, layer.unit, decimals, currency, signed=layer.change),
        "colours": scale.colours,
        "bounds": scale.format_legend(layer.change),
        "edges": (scale.bounds[1:-1] * 10.0**decimals).round(6).tolist(),
    }


def serialize_baselines(layers: Iterable[Layer], places: Places) -> dict[str, object]:
    """Serialize the baseline levels of `layers` once for each label, because all policies share them."""
    levels_by_label = {
        layer.label: (layer.baseline, layer.baseline_unit) for layer in layers if layer.baseline is not None
    }
    currency = places.provenance.currency
    return {
        label: _serialize_values(
            levels, unit, 1 if unit == "%" else _count_decimals(levels), currency, signed=False
        )
        for label, (levels, unit) in levels_by_label.items()
    }


def _serialize_values(
    values: ArrayLike, unit: str, decimals: int, currency: str | None, signed: bool
) -> dict[str, object]:
    """Serialize `values` as integer multiples of 10**-decimals, with the options for formatting them."""
    prefix, suffix = "", {"points": " points", "%": "%"}.get(unit, "")
    if unit == Unit.MONEY and currency:
        prefix, suffix = ("", f" {currency}") if currency.isalpha() else (currency, "")
    integers = _round_to_integers(np.asarray(values, float) * 10.0**decimals)
    return {"values": integers, "decimals": decimals, "prefix": prefix, "suffix": suffix, "signed": signed}


def _round_to_integers(values: np.ndarray) -> list[int | None]:
    """Round `values` to Python integers, with None for a non-finite value."""
    if (np.abs(values) < 2.0**62).all():
        return np.rint(values).astype(np.int64).tolist()
    return [round(value) if math.isfinite(value) else None for value in values.tolist()]


def _count_decimals(values: ArrayLike) -> int:
    """Return the decimals that give three significant digits to the median non-zero magnitude."""
    magnitudes = np.abs(np.asarray(values, float))
    magnitudes = magnitudes[np.isfinite(magnitudes) & (magnitudes > 1e-9 * np.nanmax(magnitudes, initial=0))]
    return int(np.clip(2 - np.floor(np.log10(np.median(magnitudes))), 0, 9)) if len(magnitudes) else 0


@functools.lru_cache(maxsize=2)
def _serialize_geometry(layout: MapLayout) -> dict[str, object]:
    """Serialize the geometry of the zoomable map, snapped to the finest grid that meets the vertex limit."""
    max_vertices = max(_MAX_VERTICES, _MAX_VERTICES_PER_NEIGHBORHOOD * len(layout.centres))
    for grid_step in (1, 2, 4, 8, 16):
        vertices = grid_step * np.rint(layout.vertices / grid_step)
        if find_distinct_vertices(vertices, layout.is_ring_start).sum() <= max_vertices:
            break
    *paths, unmatched_path = format_outline_paths(layout, vertices)
    return {
        "extent": layout.extent,
        "paths": paths if any(paths) else None,
        "missing": unmatched_path,
        "borders": format_edge_path(grid_step * np.rint(layout.borders / grid_step)),
        "x": _round_to_integers(layout.centres[:, 0]),
        "y": _round_to_integers(layout.centres[:, 1]),
        "diameters": _round_to_integers(layout.diameters),
        "sizes": _round_to_integers(layout.sizes),
        "zOrder": layout.z_order.tolist(),
        "insets": [{"box": np.rint(box).tolist(), "label": label} for box, label in layout.insets],
    }


def build_static_map(
    layout: MapLayout, name: str, layer: Layer, reached: np.ndarray | None
) -> dict[str, object]:
    """Return the template variables of a static map, for printing and for browsers without JavaScript.

    Neighborhoods with the same z-order, colour and dot diameter share one path.
    """
    scale, region = layer.compute_scale(reached), layout.find_region(reached)
    viewport = region or layout.extent
    zoom = _STATIC_MAP_WIDTH / viewport.width
    *paths, unmatched_path, border_path = _format_static_paths(layout, viewport)
    centres = np.rint((layout.centres - viewport[:2]) * zoom).astype(int)
    diameters = layout.diameters * zoom
    is_visible = np.fromiter(map(bool, paths), bool) | (viewport.is_near(layout.centres) & (diameters > 0))
    indices = np.flatnonzero(is_visible & (scale.classes >= 0))
    groups = pd.Series(indices).groupby(
        [layout.z_order[indices], scale.classes[indices], diameters[indices].round(1)]
    )
    fills = []
    for (_, class_index, diameter), group in groups:
        path = format_dot_path(centres[group]) if diameter else "".join(paths[index] for index in group)
        fills.append((scale.colours[class_index], diameter, path))
    insets = [(np.rint(np.multiply(box, zoom)).tolist(), label) for box, label in layout.insets]
    return {
        "name": name,
        "title": layer.format_title(layout.places.provenance.currency),
        "colours": scale.colours,
        "bounds": scale.format_legend(layer.change),
        "size": (_STATIC_MAP_WIDTH, round(viewport.height * zoom)),
        "zoomed": region is not None,
        "fills": fills,
        "missing": unmatched_path + "".join(itertools.compress(paths, scale.classes < 0)),
        "borders": border_path,
        "insets": [] if region else insets,
    }


@functools.lru_cache(maxsize=2)
def _format_static_paths(layout: MapLayout, viewport: Box) -> list[str]:
    """Return N + 2 paths in pixels: the neighborhoods, the outlines without data, and the borders."""

    def convert_to_pixels(points: np.ndarray) -> np.ndarray:
        # Clipping turns most points far outside the viewport into duplicates, which the paths omit.
        padding = 0.5 * viewport.width
        clipped = np.clip(points - viewport[:2], -padding, np.add(viewport[2:], padding))
        return np.rint(clipped * _STATIC_MAP_WIDTH / viewport.width)

    ring_ids = layout.is_ring_start.cumsum()
    is_visible = np.isin(ring_ids, ring_ids[viewport.is_near(layout.vertices)])
    paths = format_outline_paths(layout, convert_to_pixels(layout.vertices), is_visible)
    return [*paths, format_edge_path(convert_to_pixels(layout.borders))]
