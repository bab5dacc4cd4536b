"""A study's results as a matplotlib map, for notebooks and papers."""

import io
import textwrap
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from spatial_ge.analysis.measures import MEASURES
from spatial_ge.errors import InputError
from spatial_ge.formatting import format_suggestion
from spatial_ge.model.places import Places
from spatial_ge.report.figures.colours import ALERT, MUTED, NEUTRAL, TEXT_COLOUR, ColourScale
from spatial_ge.report.figures.map_layout import Box, MapLayout, compute_map_layout
from spatial_ge.report.figures.maps import Layer
from spatial_ge.report.figures.outline_sources import OutlineSource
from spatial_ge.report.figures.outlines import read_outlines

FIGURE_SIZE = (7.0, 5.6)  # inches


class _NotebookFigure(Figure):
    """A figure that a notebook displays exactly once, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def plot_map(
    table: pd.DataFrame,
    column: str,
    policy: str,
    places: Places,
    reached: np.ndarray | None,
    **options: Any,
) -> Figure:
    """Plot `column` of `table`, which has one row for each neighborhood, and return the root figure.

    `reached` is a mask of the neighborhoods that `policy` targets. `Study.plot` documents the keyword arguments.
    """
    table = table.select_dtypes(["number", "bool"])
    if not isinstance(column, str) or column not in table:
        raise InputError(
            f"column must name a numeric column of by_neighborhood; got {column!r}.{format_suggestion(column, table)}"
        )
    if column == "outlay" and table[column].isna().any():
        raise InputError(
            f"column='outlay' cannot be plotted, because the cost of policy={policy!r} is unknown."
        )
    return plot_layer(
        _create_layer(column, table[column].to_numpy(float)), policy, places, reached, **options
    )


def plot_layer(
    layer: Layer,
    title: str,
    places: Places,
    reached: np.ndarray | None,
    *,
    zoom: bool = True,
    geojson: OutlineSource | None = None,
    geojson_id: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot `layer`, with its colours and its zoom fitted to the mask `reached`, and return the root figure."""
    layout = compute_map_layout(places, read_outlines(geojson, places, geojson_id))
    if ax is None:
        ax = _NotebookFigure(figsize=FIGURE_SIZE).add_axes((0.02, 0.16, 0.96, 0.77))
    scale = layer.compute_scale(reached if layer.change else None)
    _draw_map(ax, layout, scale, layout.find_region(reached) if zoom else None)
    _draw_legend(ax, scale, layer.format_title(places.provenance.currency), layer.change)
    ax.set_title(title, loc="left", size=11, color=TEXT_COLOUR, parse_math=False)
    if places.provenance.made_up:
        ax.set_title("MADE-UP DATA", loc="right", size=8, color=ALERT)
    return cast(Figure, ax.get_figure(root=True))


def _create_layer(column: str, values: np.ndarray) -> Layer:
    """Create a layer with the label and unit of the measure `column`, or a layer of levels for another column."""
    if column in MEASURES:
        return Layer.from_measure(column, values)
    if "_direct" in column:
        layer = Layer.from_measure(column.replace("_direct", ""), values)
        return layer._replace(label=f"{layer.label}, direct effect")
    return Layer(column.replace("_", " ").capitalize(), values, change=False)


def _draw_map(axes: Axes, layout: MapLayout, scale: ColourScale, region: Box | None) -> None:
    """Draw the outlines, dots and inset frames in `region`, which defaults to the full extent."""
    left, top, width, height = region or layout.extent
    axes.set(xlim=(left, left + width), ylim=(top + height, top), aspect="equal")
    axes.set_axis_off()
    _draw_outlines(axes, layout, scale, is_zoomed=region is not None)
    is_dot = (layout.diameters > 0) & (scale.classes >= 0)
    dots = EllipseCollection(
        layout.diameters[is_dot],
        layout.diameters[is_dot],
        0,
        units="xy",
        offsets=layout.centres[is_dot],
        offset_transform=axes.transData,
        facecolors=np.array(scale.colours)[scale.classes[is_dot]],
        edgecolors=MUTED,
        linewidths=0.4 if len(is_dot) < 300 else 0,  # sparse, light dots need an edge to be visible
        rasterized=True,
    )
    axes.add_collection(dots, autolim=False)
    text_style = {"size": 7, "color": MUTED, "va": "top", "parse_math": False}
    for box, label in [] if region else layout.insets:
        axes.add_artist(Rectangle(box[:2], *box[2:], fill=False, edgecolor=NEUTRAL, linewidth=0.5))
        axes.text(box.left + box.width / 2, box.top + box.height + 50, label, text_style, ha="center")
    if layout.uses_market_positions:
        axes.text(0, 1, "Dots are grouped at their market's centre", text_style, transform=axes.transAxes)


def _draw_outlines(axes: Axes, layout: MapLayout, scale: ColourScale, is_zoomed: bool) -> None:
    """Draw one patch for each combination of z-order and colour class, and then the state borders."""
    codes = np.where(layout.is_ring_start, Path.MOVETO, Path.LINETO)
    neighborhood_count, class_count = len(scale.classes), len(scale.colours)
    classes = np.append(scale.classes, -1)[layout.vertex_neighborhood]
    z_order = np.append(layout.z_order, 0)[layout.vertex_neighborhood]
    line_width = float(np.clip(5 / np.sqrt(neighborhood_count), 0.08, 0.6)) * (3 if is_zoomed else 1)
    patch_ids = np.where(classes < 0, -1, z_order * class_count + classes)
    for patch_id in np.unique(patch_ids):
        if patch_id < 0:
            face_colour, edge_colour = "white", NEUTRAL
        else:
            face_colour = scale.colours[patch_id % class_count]
            # White edges would cover the faces of very small neighborhoods.
            edge_colour = "white" if neighborhood_count < 10_000 else face_colour
        path = Path(layout.vertices[patch_ids == patch_id], codes[patch_ids == patch_id])
        axes.add_artist(
            PathPatch(path, fc=face_colour, ec=edge_colour, lw=line_width, snap=False, rasterized=True)
        )
    borders = LineCollection(
        list(layout.borders), colors=TEXT_COLOUR, lw=0.4, capstyle="round", rasterized=True
    )
    axes.add_collection(borders, autolim=False)


def _draw_legend(map_axes: Axes, scale: ColourScale, title: str, is_change: bool) -> None:
    """Draw a horizontal colour bar below `map_axes`."""
    class_count = len(scale.colours)
    width = min(0.86, 0.16 * class_count)
    axes = map_axes.inset_axes(
        ((1 - width) / 2, -0.13, width, 0.03), xlim=(0, class_count), ylim=(0, 1), yticks=[]
    )
    for index, colour in enumerate(scale.colours):
        axes.add_artist(Rectangle((index, 0), 1, 1, fc=colour, ec="white", lw=0.6))
    axes.spines[:].set_visible(False)
    labels = scale.format_legend(is_change)
    axes.set_xticks(np.linspace(0, class_count, len(labels)), labels)
    axes.tick_params(length=0, labelcolor=MUTED, labelsize=8.5 if max(map(len, labels)) < 6 else 7)
    axes.set_title(textwrap.fill(title, 64), size=9, color=TEXT_COLOUR, pad=4, parse_math=False)
