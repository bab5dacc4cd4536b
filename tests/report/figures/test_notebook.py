"""Tests of `Study.plot`."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import spatial_ge as sg
from spatial_ge.report.figures.map_layout import compute_map_layout
from spatial_ge.report.figures.outlines import read_outlines


@pytest.mark.parametrize("has_outlines", [False, True])
def test_pixel_colours_match_legend(small_study, small_places, geojson, has_outlines):
    path = geojson(small_places.neighborhoods["neighborhood"]) if has_outlines else None
    figure = small_study.plot("rent_pct", policy="housing", geojson=path, zoom=False)
    canvas, axes = FigureCanvasAgg(figure), figure.axes[0]
    canvas.draw()
    pixels, legend = np.asarray(canvas.buffer_rgba())[::-1] / 255, axes.child_axes[0]
    colours = [to_hex(patch.get_facecolor()) for patch in legend.patches]
    bounds = [float(label.get_text().replace("−", "-")) for label in legend.get_xticklabels()]
    centres = axes.transData.transform(
        compute_map_layout(small_places, read_outlines(path, small_places)).centres
    )
    values = small_study.by_neighborhood().query("scenario == 'housing'")["rent_pct"]
    nearest_distances = np.sort(np.linalg.norm(centres[:, None] - centres, axis=2))[:, 1]
    is_isolated = nearest_distances > 12  # pixels
    assert is_isolated.sum() > 25
    for (x, y), value in zip(centres.astype(int)[is_isolated], values[is_isolated], strict=True):
        class_index = colours.index(to_hex(pixels[y, x]))
        assert bounds[class_index] - 0.05 <= value <= bounds[class_index + 1] + 0.05
    assert legend.get_title() == "Rent: change in %"
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_plot_on_subfigure_axes_returns_root_figure_with_unsigned_levels(small_study):
    figure = Figure()
    axes = figure.subfigures(1, 2)[0].subplots()
    assert small_study.plot("adults", "baseline", ax=axes) is figure
    assert not axes.child_axes[0].get_xticklabels()[0].get_text().startswith("+")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rent_pc"], "column.*'rent_pc'.*'rent_pct'"),
        (["rent", "x"], "policy.*'housing'.*'x'"),
        (["outlay", "housing"], "'outlay'.*'housing'"),
    ],
)
def test_invalid_plot_argument_is_named(small_study, arguments, message):
    with pytest.raises(sg.InputError, match=message):
        small_study.plot(*arguments)
