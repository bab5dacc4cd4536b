"""Creation, styling and SVG export of matplotlib charts. No function changes matplotlib's global settings."""

import base64
import io
import re
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from PIL import Image

from spatial_ge.analysis.measures import MEASURES
from spatial_ge.report.figures.colours import ALERT, GRID, MUTED, NEUTRAL, SERIES, TEXT_COLOUR
from spatial_ge.report.tables.layout import replace_control_characters

FIGURE_SIZE = (4.8, 3.4)  # inches: two charts fit side by side on a desktop, and one is legible on a phone
DPI = 180

_EMBEDDED_PNG = re.compile(r"(?<=data:image/png;base64,)[A-Za-z0-9+/=\s]+(?=\" id=)")
_EMPTY_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MIN_Y_RANGE = 1e-4  # a smaller range would magnify solver error into a visible effect


def create_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = FIGURE_SIZE, *, squeeze: bool = True
) -> tuple[Figure, Any]:
    """Create a styled figure and its axes (one `Axes` or an array of them), as `pyplot.subplots` does.

    Separate figures reflow on a narrow screen, and columns of one figure do not. Pass `rasterized=True` when
    drawing thousands of points. `legend(handles, labels)` keeps a label that starts with an underscore, whereas
    `label=` drops it.
    """
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=squeeze)
    for panel in figure.axes:
        panel.set_prop_cycle(color=SERIES)
        panel.spines[["top", "right", "left"]].set_visible(False)
        panel.spines["bottom"].set_color(NEUTRAL)
        panel.grid(axis="y", color=GRID, linewidth=0.8)
        panel.set_axisbelow(True)
        panel.tick_params(color=NEUTRAL, labelcolor=MUTED, labelsize=9.5, left=False)
        panel.xaxis.label.set(color=MUTED, size=10)
        panel.yaxis.label.set(color=MUTED, size=10)
    return figure, axes


def add_made_up_label(figure: Figure) -> None:
    """Draw the synthetic-data label inside `figure`, so that every copy of the image includes it."""
    box_style = {"facecolor": "#fff3e0", "edgecolor": ALERT, "linewidth": 0.6, "pad": 2.5}
    figure.text(0.988, 0.982, "MADE-UP DATA", ha="right", va="top", size=8, color=ALERT, bbox=box_style)


def render_svg(figure: Figure) -> str:
    """Render `figure` as SVG. Its text is not parsed as mathtext, and is displayed in system fonts."""
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False)
    settings = {
        "svg.fonttype": "none",
        "svg.hashsalt": "",
        "svg.image_inline": True,
        "savefig.bbox": "standard",
        "text.parse_math": False,
    }
    buffer = io.StringIO()
    with mpl.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", dpi=DPI, metadata=_EMPTY_METADATA)
    svg = buffer.getvalue()[buffer.getvalue().index("<svg") :]
    svg = re.sub(r"'DejaVu Sans'[^;\"<>]*", "system-ui, 'Segoe UI', Arial, sans-serif", svg)
    return replace_control_characters(_EMBEDDED_PNG.sub(_quantize_png, svg))


def _quantize_png(match: re.Match[str]) -> str:
    """Convert the matched base64 PNG to a palette of 256 colours, which takes about a quarter of the bytes."""
    buffer = io.BytesIO()
    try:
        Image.open(io.BytesIO(base64.b64decode(match[0]))).quantize(256).save(buffer, format="png")
    except (OSError, ValueError):
        return match[0]
    return base64.b64encode(buffer.getvalue()).decode()


def format_log_tick(value: float, _position: object) -> str:
    """Format a tick of a logarithmic axis. matplotlib's formatter needs mathtext, which SVG export disables."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:,g}"
    mantissa, exponent = f"{value:.0e}".split("e")
    return ("" if mantissa == "1" else f"{mantissa}×") + "10" + str(int(exponent)).translate(_SUPERSCRIPTS)


def create_titled_figure(title: str) -> tuple[Figure, Axes]:
    """Create a figure with one set of axes and a left-aligned title."""
    figure, axes = create_figure()
    figure.suptitle(title, x=0.008, ha="left", size=10, color=TEXT_COLOUR)
    return figure, axes


def create_change_chart(outcome: str, x_label: str) -> tuple[Figure, Axes]:
    """Create a figure for changes in `outcome`, a key of `MEASURES`, with a horizontal line at zero."""
    measure = MEASURES[outcome]
    figure, axes = create_titled_figure(
        f"Change in {measure.subject.partition(',')[0].lower()} ({measure.unit})"
    )
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_xlabel(textwrap.shorten(x_label, 60, placeholder="…"))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(format_signed_tick)
    return figure, axes


def finalize_chart(axes: Axes, handles: Mapping[str, Artist]) -> None:
    """Enforce the minimum vertical range, and add a legend below `axes` from `handles`, keyed by label."""
    y_min, y_max = axes.get_ylim()
    if y_max - y_min < _MIN_Y_RANGE:
        axes.set_ylim(y_min - _MIN_Y_RANGE, y_max + _MIN_Y_RANGE)
    labels = [label if len(label) <= 40 else label[:39] + "…" for label in handles]
    column_count = max(1, min(3, 54 // (max(map(len, labels)) + 5)))
    axes.figure.legend(
        handles.values(),
        labels,
        loc="outside lower center",
        ncols=column_count,
        frameon=False,
        fontsize=9,
        labelcolor=MUTED,
    )


def format_signed_tick(value: float, _position: object = None) -> str:
    """Format a tick with an explicit sign and at most nine decimals."""
    rounded = round(value, 9)
    return f"{rounded:+z,.9f}".rstrip("0").rstrip(".").replace("-", "−") if rounded else "0"
