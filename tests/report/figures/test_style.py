"""Tests of the SVG export of charts."""

from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np

from spatial_ge.report.figures.style import create_figure, format_log_tick, render_svg
from tests.browser import SPECIAL_NAMES


def test_svg_export_preserves_text_and_global_settings():
    settings = dict(mpl.rcParams.items())
    figure, axes = create_figure()
    names = [*SPECIAL_NAMES, "東京"]
    axes.semilogy(names, np.logspace(-8, 0, len(names)), label="$y^$\x01")
    axes.yaxis.set_major_formatter(format_log_tick)
    axes.legend()
    texts = {text.strip() for text in ElementTree.fromstring(render_svg(figure)).itertext()}
    assert {*names, "$y^$", "10⁻⁸"} <= texts
    assert dict(mpl.rcParams.items()) == settings
