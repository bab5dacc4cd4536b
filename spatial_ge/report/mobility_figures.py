"""Matplotlib figures of mobility estimates. Series are distinguished by marker as well as by colour."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatial_ge.report.figures.colours import MUTED, SERIES
from spatial_ge.report.figures.style import add_made_up_label, create_figure

if TYPE_CHECKING:
    from spatial_ge.estimators.results import Estimates
    from spatial_ge.mobility.kin.fit import KinshipFit
    from spatial_ge.mobility.lineages.measures import Persistence
    from spatial_ge.mobility.places.exposure import Exposure

BLUE, VERMILION = SERIES[:2]
_CRITICAL_VALUE_95 = 1.96
_RELATIVE_PATHS = {"Parent": "U", "Sibling": "B", "Grandparent": "UU", "Uncle or aunt": "UB", "Cousin": "UBD"}


def estimates_figure(result: "Estimates", label: str = "Estimate", *, zero: bool = True) -> Figure:
    """Plot each coefficient with its 95% confidence interval.

    Args:
        result: The result of any estimator.
        label: The quantity that the coefficients measure, for the axis label.
        zero: Whether to draw a vertical line at zero.

    Returns:
        A matplotlib Figure.

    Example:
        >>> import pandas as pd
        >>> import spatial_ge as sg
        >>> from spatial_ge.report import mobility_figures
        >>> fit = sg.iv(pd.DataFrame({"y": [1, 3, 4, 8], "x": [0, 0, 1, 1]}), "y", "x")
        >>> mobility_figures.estimates_figure(fit, "Effect").axes[0].get_xlabel()
        'Effect, with its 95% interval'
    """
    figure, (axes,) = _create_figure(result.title, 7.5, 1.6 + 0.28 * len(result.coef))
    rows = _label_rows(axes, result.coef.index)
    axes.errorbar(result.coef, rows, xerr=_CRITICAL_VALUE_95 * result.se, fmt="o", color=BLUE)
    if zero:
        axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.set_xlabel(f"{label}, with its 95% interval")
    return figure


def exposure_figure(by_age: "Exposure", smooth: "Exposure | None" = None) -> Figure:
    """Plot the share of the gap gained by a move at each age, optionally with a piecewise or linear fit.

    Args:
        by_age: A result of `exposure` with `form="by_age"`.
        smooth: A result with the piecewise or linear form, which is drawn as a line.

    Returns:
        A matplotlib Figure.

    Example:
        >>> import spatial_ge as sg
        >>> from spatial_ge.report import mobility_figures
        >>> by_age = sg.mobility.exposure(*sg.mobility.simulate_movers(0, movers=2000), form="by_age")
        >>> mobility_figures.exposure_figure(by_age).axes[0].get_xlabel()
        'Age at move'
    """
    title = "Childhood exposure: the slope is the effect of a year, and the level after the outcome age is selection"
    figure, (axes,) = _create_figure(title, 7.5, 4.6)
    profile = by_age.profile
    axes.errorbar(
        profile.index,
        profile["effect"],
        _CRITICAL_VALUE_95 * profile["effect_se"],
        fmt="o",
        markersize=4,
        linewidth=1,
        color=BLUE,
        label="Each age, with its 95% interval",
    )
    outcome_age = by_age.outcome_age
    if smooth is not None:
        line, form = smooth.profile["effect"], "Piecewise" if "late" in smooth.coef else "Linear"
        axes.plot(line.loc[:outcome_age], color=VERMILION, label=f"{form} fit")
        axes.plot(line.loc[outcome_age + 1 :], color=VERMILION)
    label = f"Later moves cannot affect the outcome at {outcome_age}"
    axes.axvline(outcome_age + 0.5, color=MUTED, linestyle=":", label=label)
    axes.set(xlabel="Age at move", ylabel="Share of the gap between places that is gained")
    axes.legend(frameon=False)
    return figure


def kinship_figure(fit: "KinshipFit") -> Figure:
    """Plot the observed and fitted correlations, and their differences.

    Args:
        fit: A result of `fit_kinship`.

    Returns:
        A matplotlib Figure.

    Example:
        >>> import pandas as pd
        >>> import spatial_ge as sg
        >>> from spatial_ge.report import mobility_figures
        >>> kin = pd.DataFrame({"path": ["S", "U", "UU"], "corr": [0.3, 0.45, 0.33]})
        >>> fit = sg.mobility.fit_kinship(kin, model="additive_genetic")
        >>> mobility_figures.kinship_figure(fit).axes[0].get_xlabel()
        'Correlation'
    """
    moments = fit.moments.sort_values("observed", ascending=False)
    height = float(np.clip(1.6 + 0.2 * len(moments), 4, 30))
    figure, (level_axes, residual_axes) = _create_figure(fit.title, 9, height, panel_count=2)
    rows, is_held_out = _label_rows(level_axes, moments.index), moments["held_out"].to_numpy()
    observed, fitted = moments["observed"], moments["fitted"]
    level_axes.plot(observed, rows, "o", color=BLUE, markerfacecolor="none", markersize=8, label="Observed")
    level_axes.plot(
        fitted[~is_held_out], rows[~is_held_out], "+", color=VERMILION, markersize=8, label="Fitted"
    )
    if is_held_out.any():
        level_axes.plot(
            fitted[is_held_out], rows[is_held_out], "x", color="black", label="Predicted (held out)"
        )
    level_axes.set_xlabel("Correlation")
    level_axes.legend(frameon=False, loc="lower right")

    _label_rows(residual_axes, moments.index)
    interval = _CRITICAL_VALUE_95 * moments["se"] if "se" in moments else None
    residual_axes.errorbar(-moments["gap"], rows, xerr=interval, fmt="o", markersize=4, color=BLUE)
    residual_axes.axvline(0, color=MUTED, linewidth=0.8)
    residual_axes.set_xlabel(
        "Observed less fitted" + ("" if interval is None else ", with the observed 95% interval")
    )
    residual_axes.locator_params(axis="x", nbins=5)
    caption = "U: to a parent, D: to a child, B: to a sibling, S: to the spouse"
    figure.supxlabel(caption, color=MUTED, size="small")
    return figure


def persistence_figure(before: "Persistence", after: "Persistence | None" = None) -> Figure:
    """Plot persistence, its two components and the correlations between relatives.

    Args:
        before: A result of `persistence`.
        after: The result under a policy, whose changes are drawn in a second panel.

    Returns:
        A matplotlib Figure.

    Example:
        >>> import spatial_ge as sg
        >>> from spatial_ge.report import mobility_figures
        >>> result = sg.mobility.persistence(sg.mobility.FamilyChain([[1], [1]], [[0.2], [0.6]]))
        >>> mobility_figures.persistence_figure(result).axes[0].get_xlabel()
        'Level'
    """

    def collect_measures(result: "Persistence") -> np.ndarray:
        parts = [result.persistence, result.within_places, result.sorting]
        return np.array([*parts, *map(result.correlation, _RELATIVE_PATHS.values())])

    labels = ["Persistence", "of which within places", "of which sorting"]
    labels += [f"{relative} correlation" for relative in _RELATIVE_PATHS]
    title = "How much a college education runs in families"
    figure, panels = _create_figure(
        title, 6.5 if after is None else 9.5, 4, panel_count=1 if after is None else 2
    )
    series = {"Level" if after is None else "Before the policy": (collect_measures(before), BLUE)}
    if after is not None:
        series["Change with the policy"] = (collect_measures(after) - collect_measures(before), VERMILION)
    for axes, (name, (widths, colour)) in zip(panels, series.items(), strict=True):
        bars = axes.barh(_label_rows(axes, labels), widths, color=colour, height=0.6)
        axes.bar_label(bars, fmt="%.4f", padding=3, fontsize="small")
        axes.axvline(0, color=MUTED, linewidth=0.8)
        axes.margins(x=0.25)
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(name)
    panels[-1].tick_params(labelleft=after is None)
    return figure


def save(figure: Figure, path: Path, *, made_up: bool = False) -> None:
    """Write a figure to a file.

    Args:
        figure: A figure returned by this module.
        path: The output file, whose suffix selects the format.
        made_up: Whether to label the figure as showing synthetic data.

    Example:
        >>> from pathlib import Path
        >>> import spatial_ge as sg
        >>> from spatial_ge.report import mobility_figures
        >>> result = sg.mobility.persistence(sg.mobility.FamilyChain([[1], [1]], [[0.2], [0.6]]))
        >>> mobility_figures.save(mobility_figures.persistence_figure(result), Path("persistence.png"))
        >>> Path("persistence.png").exists()
        True
    """
    if made_up:
        add_made_up_label(figure)
    figure.savefig(path, dpi=150)


def _create_figure(
    title: str, width: float, height: float, panel_count: int = 1
) -> tuple[Figure, list[Axes]]:
    """Create a row of panels, with `title` wrapped to avoid the corner reserved for the synthetic-data label."""
    figure, axes = create_figure(1, panel_count, (width, height), squeeze=False)
    wrapped = textwrap.fill(title, int(12 * (width - 1.6)))
    # Math parsing is off because the title may contain a user's column name.
    figure.suptitle(wrapped, x=0.02, ha="left", fontsize="medium", parse_math=False)
    return figure, list(axes[0])


def _label_rows(axes: Axes, labels: Sequence[str]) -> np.ndarray:
    """Label the y axis with `labels` from top to bottom, and return their coordinates."""
    rows = np.arange(len(labels))
    axes.set_yticks(rows, list(labels), fontsize="small", parse_math=False)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    return rows
