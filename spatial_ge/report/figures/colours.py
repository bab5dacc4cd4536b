"""The palette of all figures, and the colour scale and legend of a map."""

from typing import NamedTuple

import numpy as np

from spatial_ge.report.tables.layout import format_cell_number

TEXT_COLOUR, MUTED, GRID, ALERT = "#1b2430", "#5a6573", "#e3e7ec", "#a33a00"
GAIN, LOSS, NEUTRAL = "#2166ac", "#c8620a", "#aab3be"
# The categorical palette of Okabe and Ito, which is distinguishable with colour-vision deficiency.
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# From the most negative class (dark orange) through zero (grey) to the most positive class (dark blue).
DIVERGING = (
    *("#7f3b08", "#c8620a", "#f0a04b", "#f9d5a5"),
    "#dedede",
    *("#b9d6ea", "#6aaad2", "#2b73b4", "#0b3a70"),
)
# The 1-2-5 series, from which class boundaries are selected.
_ROUND_VALUES = np.array([float(f"{digit}e{power}") for power in range(-12, 308) for digit in (1, 2, 5)])
_SHADE_COUNT = len(DIVERGING) // 2  # for each sign


class ColourScale(NamedTuple):
    """A partition of N values into K colour classes."""

    bounds: np.ndarray  # (K + 1,) class boundaries, from the minimum value to the maximum
    colours: tuple[str, ...]  # (K,)
    classes: np.ndarray  # (N,) the class index of each value, or -1 for a missing value

    def format_legend(self, is_change: bool) -> list[str]:
        """Return the legend's labels, to be spaced evenly under the colours."""
        if is_change and not self.bounds.any():
            return ["", "No change", ""]
        return self.format_bounds(signed=is_change)

    def format_bounds(self, signed: bool = True) -> list[str]:
        """Format each bound with three significant digits, or with more if three would be ambiguous."""
        for digits in range(3, 16):
            rounded = np.array([float(f"{bound:.{digits}g}") for bound in self.bounds])
            are_distinct = len(set(rounded)) == len(set(self.bounds))
            # A change of -99.96% must not be displayed as -100%.
            preserves_100 = ((np.abs(rounded) == 100) == (np.abs(self.bounds) == 100)).all()
            if are_distinct and preserves_100 and np.allclose(rounded[1:-1], self.bounds[1:-1], 1e-12, 0):
                break
        return [_format_bound(bound, "+" if signed else "") for bound in rounded]


def compute_colour_scale(
    values: np.ndarray, reached: np.ndarray | None = None, decimals: int = 2
) -> ColourScale:
    """Assign values to colour classes with round boundaries: blue above zero, and orange below it.

    The outer bounds are the minimum and the maximum, so the legend shows no value that does not occur.

    Args:
        values: (N,) the values. Non-finite values are missing.
        reached: (N,) a mask of the places that a policy targets, whose values determine the class widths.
        decimals: The values are rounded to this precision first, so that solver error gets no colour.
    """
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, 0.0).round(decimals)
    sample = values[is_finite] if is_finite.any() else np.zeros(1)
    minimum, maximum = sample.min(), sample.max()
    min_step_index = int(np.searchsorted(_ROUND_VALUES, 0.99 * 10.0**-decimals))
    lower, median, upper = np.quantile(sample, [0.1, 0.5, 0.9])
    has_one_sign = np.sign(minimum) * np.sign(maximum) > 0
    if has_one_sign and max(lower / upper, upper / lower) < 4 and maximum > minimum:
        # The range is narrow relative to its distance from zero, so centre the classes on the median.
        step_index = int(np.searchsorted(_ROUND_VALUES, (upper - lower) / 2)) - 1
        step = _ROUND_VALUES[max(min_step_index, step_index)]
        edges = (step * (np.rint(median / step) + np.arange(-1, _SHADE_COUNT - 2))).round(decimals)
        colours = DIVERGING[-_SHADE_COUNT:] if minimum > 0 else DIVERGING[:_SHADE_COUNT]
    else:
        thresholds = _compute_thresholds(np.abs(values), reached, min_step_index)
        edges, colours = np.concatenate([-thresholds[::-1], thresholds]), DIVERGING
    first, last = np.searchsorted(edges, minimum, "right"), np.searchsorted(edges, maximum)
    if first > last:  # all values equal one edge
        first = last = first if minimum > 0 else last
    inner_edges = edges[first:last]
    # A value on an edge belongs to the darker class, for either sign.
    classes = np.where(
        values < 0, np.digitize(values, inner_edges, right=True), np.digitize(values, inner_edges)
    )
    return ColourScale(
        bounds=np.array([minimum, *inner_edges, maximum]),
        colours=colours[first : last + 1],
        classes=np.where(is_finite, classes, -1),
    )


def _compute_thresholds(
    magnitudes: np.ndarray, reached: np.ndarray | None, min_step_index: int
) -> np.ndarray:
    """Return the magnitude at which each shade starts, at least `_ROUND_VALUES[min_step_index]`.

    Without `reached`, the thresholds are fitted to the magnitudes above 1/30 of the 99.9th percentile.
    """
    if reached is None or not magnitudes[reached].any():
        reached = magnitudes > np.quantile(magnitudes, 0.999, method="lower") / 30
    lower, upper = np.quantile(magnitudes[reached] if reached.any() else [1.0], [0.25, 0.95])
    step_index = int(np.searchsorted(_ROUND_VALUES, upper / (_SHADE_COUNT - 1))) - 1
    if lower > upper / 3 and step_index - 2 >= min_step_index:  # linear steps separate similar magnitudes
        linear_steps = (_ROUND_VALUES[step_index] * np.arange(1, _SHADE_COUNT)).round(12)
        return np.array([_ROUND_VALUES[step_index - 2], *linear_steps])
    darkest_index = int(np.searchsorted(_ROUND_VALUES, upper)) - 1
    return _ROUND_VALUES[max(darkest_index - _SHADE_COUNT + 1, min_step_index) :][:_SHADE_COUNT]


def _format_bound(value: float, sign: str) -> str:
    """Format `value` with the sign option `sign`, abbreviating millions and billions."""
    if abs(value) >= 1e15:
        return format_cell_number(value, f"{sign}.3g")
    for scale, suffix in [(1e9, "bn"), (1e6, "m")]:
        if abs(value) >= scale:
            return format_cell_number(value / scale, f"{sign},.12g") + suffix
    text = format_cell_number(value, f"{sign},.12g")
    return format_cell_number(value, f"{sign}.12f").rstrip("0") if "e" in text else text
