"""Bar charts and scatter plots that are rendered from templates, without matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spatial_ge.report.figures.svg_paths import format_dot_path
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.pages.rendering import render_template
from spatial_ge.report.tables.layout import format_cell_number

_MIN_POINTS_FOR_LINES = 10
_MIN_POINTS_FOR_TRIMMING = 200
_MIN_POINTS_FOR_SNAPPING = 5000
_MIN_AXIS_RANGE = 0.002  # prevents the solver's error from being magnified into a visible effect
_LEFT, _RIGHT, _TOP, _BOTTOM = 110, 940, 130, 590  # the plot area in the viewBox of templates/scatter.svg
# Opacity does not accumulate within an SVG path, so the dots of each size are split among several paths.
_PATHS_PER_DOT_SIZE = 6


class Bar(NamedTuple):
    """A horizontal bar from `start` to `start + value`."""

    label: str
    value: float
    is_hatched: bool = False
    heading: str = ""  # the heading of a group that starts at this bar
    start: float = 0.0  # non-zero in a waterfall chart


def add_bar_chart(
    page: Page, caption: str, panels: Mapping[str, Sequence[Bar]], format_value: Callable[[float], str]
) -> None:
    """Add `panels` of bars on a common scale, and label each bar with `format_value(bar.value)`."""
    endpoints = [0.0, *(bar.start + bar.value for bars in panels.values() for bar in bars)]
    minimum, maximum = (min(endpoints), max(endpoints)) if any(endpoints) else (-1.0, 1.0)
    percent_per_unit = 100 / (maximum - minimum)

    def position_bar(bar: Bar) -> tuple[Bar, float, float, str]:
        left = bar.start + min(bar.value, 0) - minimum
        return bar, left * percent_per_unit, abs(bar.value) * percent_per_unit, format_value(bar.value)

    positioned_panels = {name: list(map(position_bar, bars)) for name, bars in panels.items()}
    page.add_block("bars", panels=positioned_panels, zero=-minimum * percent_per_unit, caption=caption)


def compute_quantile_means(
    sort_keys: ArrayLike, values: ArrayLike, weights: ArrayLike, group_count: int = 5
) -> np.ndarray:
    """Return the weighted means of `values` in `group_count` groups of equal weight, by ascending `sort_keys`.

    The weight of an observation that spans a group boundary is split between the groups.
    """
    order = np.argsort(np.asarray(sort_keys), kind="stable")
    weights, values = np.asarray(weights)[order], np.asarray(values)[order]
    cumulative_weights = np.concatenate([[0], np.cumsum(weights)])
    cumulative_sums = np.concatenate([[0], np.cumsum(weights * values)])
    total_weight = cumulative_weights[-1]
    boundaries = np.linspace(0, total_weight, group_count + 1)
    return np.diff(np.interp(boundaries, cumulative_weights, cumulative_sums)) * group_count / total_weight


def add_scatter_plot(
    page: Page,
    caption: str,
    coordinates: Mapping[str, ArrayLike],
    weights: ArrayLike,
    line_series: Mapping[str, ArrayLike] | None = None,
    is_change: bool = True,
) -> None:
    """Add a scatter plot with lines through the weighted means of each quintile of x.

    Args:
        page: The page to add to.
        caption: The caption above the plot.
        coordinates: The x values and then the y values, by axis label.
        weights: The weight of each point, which also determines its size.
        line_series: The values to average for each line, by legend label. The default is the y values.
        is_change: Whether y is a change, in which case its axis includes zero and has signed ticks.
    """
    x, y, weights = (np.asarray(array, float) for array in (*coordinates.values(), weights))
    line_series = (line_series or {"Average of each fifth": y}) if len(x) >= _MIN_POINTS_FOR_LINES else {}
    y_means = {label: compute_quantile_means(x, series, weights) for label, series in line_series.items()}
    x_means = compute_quantile_means(x, x, weights)
    grid_step = 1 if len(x) < _MIN_POINTS_FOR_SNAPPING else 4  # merging nearby dots limits the file size
    # The y range of many levels is trimmed, because outliers would otherwise compress the lines.
    y_limits = np.quantile(y, [0, 1] if is_change or len(x) < _MIN_POINTS_FOR_TRIMMING else [0.02, 0.98])
    x_axis = _Axis(x, _LEFT, _RIGHT)
    y_axis = _Axis(np.concatenate([[0] if is_change else [], y_limits, *y_means.values()]), _BOTTOM, _TOP)
    is_visible = (y >= y_axis.minimum) & (y <= y_axis.maximum)
    points = np.stack([x_axis.to_pixels(x[is_visible]), y_axis.to_pixels(y[is_visible])], 1)
    svg = render_template(
        "scatter.svg",
        page.places,
        labels=list(coordinates),
        x_ticks=x_axis.compute_ticks(is_signed=False),
        y_ticks=y_axis.compute_ticks(is_signed=is_change),
        zero=y_axis.to_pixels(0),
        opacity=round(float(np.clip(17 / np.sqrt(len(points)), 0.15, 0.55)), 2),
        dots=_format_dots(points, weights[is_visible], grid_step),
        lines={
            label: np.stack([x_axis.to_pixels(x_means), y_axis.to_pixels(means)], 1)
            for label, means in y_means.items()
        },
    )
    if not is_visible.all():
        caption += f" {(~is_visible).sum():,} lie beyond the axis."
    page.add_image(svg, caption, 480, 350)


def _format_dots(points: np.ndarray, weights: np.ndarray, grid_step: int) -> list[tuple[int, str]]:
    """Return (diameter, SVG path) pairs for the (n, 2) pixel coordinates `points`, snapped to `grid_step`."""
    base_diameter = np.clip(48 / len(points) ** 0.25, 2.5, 16)
    diameters = np.rint(base_diameter * np.clip((weights / weights.mean()) ** 0.25, 0.7, 2.8)).astype(int)
    return [
        (diameter, format_dot_path(np.unique(subset // grid_step * grid_step, axis=0)))
        for diameter in np.unique(diameters)
        for offset in range(_PATHS_PER_DOT_SIZE)
        if len(subset := points[diameters == diameter][offset::_PATHS_PER_DOT_SIZE])
    ]


class _Axis:
    """A linear map from the padded range of `values` to the pixels from `start_pixel` to `end_pixel`."""

    def __init__(self, values: np.ndarray, start_pixel: int, end_pixel: int) -> None:
        padding = max(0.04 * np.ptp(values), (_MIN_AXIS_RANGE - np.ptp(values)) / 2)
        self.minimum, self.maximum = values.min() - padding, values.max() + padding
        self._pixel_range = (start_pixel, end_pixel)

    def to_pixels(self, values: np.ndarray | float) -> np.ndarray:
        """Convert `values` to integer pixel coordinates, clipped to the axis."""
        return np.rint(np.interp(values, [self.minimum, self.maximum], self._pixel_range)).astype(int)

    def compute_ticks(self, is_signed: bool) -> list[tuple[int, str]]:
        """Return the (pixel, label) of at most eight ticks, spaced by 1, 2 or 5 times a power of ten."""
        min_step = (self.maximum - self.minimum) / 7
        candidates = 10 ** np.floor(np.log10(min_step)) * np.array([1, 2, 5, 10])
        step = candidates[candidates >= min_step][0]
        ticks = step * np.arange(np.ceil(self.minimum / step), np.floor(self.maximum / step) + 1)
        divisor, suffix = (1000, "k") if np.abs(ticks).max() >= 10_000 else (1, "")
        format_spec = "+,.10g" if is_signed else ",.10g"
        return [
            (int(self.to_pixels(tick)), format_cell_number(round(tick / divisor, 6), format_spec) + suffix)
            for tick in ticks
        ]
