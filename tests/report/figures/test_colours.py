"""Tests of colour scales and their legends."""

import numpy as np
import pytest
from matplotlib.colors import to_rgba_array

from spatial_ge.report.figures.colours import DIVERGING, compute_colour_scale

GREY_INDEX = 4


def parse_legend(scale):
    return [float(text.replace("−", "-").replace(",", "")) for text in scale.format_bounds()]


@pytest.mark.quick
def test_colour_scale_brackets_every_value_and_preserves_its_sign():
    rng = np.random.default_rng(0)
    for _ in range(400):
        count, decimals = rng.choice([1, 2, 5, 200]), rng.integers(0, 4)
        values = 10 ** rng.uniform(-4, 3) * (rng.normal(0, 1, count) + rng.choice([0, 1, -30]))
        values = values.round(rng.choice([0, 9]))  # some values then equal a class boundary
        reached = rng.random(count) < 0.3 if rng.random() < 0.5 else None
        scale, rounded = compute_colour_scale(values, reached, decimals), values.round(decimals)
        assert len(scale.colours) + 1 == len(scale.bounds)
        assert (np.diff(scale.bounds) >= 0).all()
        assert ((scale.bounds[scale.classes] <= rounded) & (rounded <= scale.bounds[scale.classes + 1])).all()
        expected = [rounded.min(), *scale.bounds[1:-1], rounded.max()]
        assert parse_legend(scale) == pytest.approx(expected, rel=0.005)
        shades = np.array([DIVERGING.index(colour) - GREY_INDEX for colour in scale.colours])[scale.classes]
        assert (shades * rounded >= 0).all()
        assert (shades[rounded == 0] == 0).all()


@pytest.mark.parametrize("has_mask", [True, False])
def test_colour_scale_is_fitted_to_reached_places(has_mask):
    values = np.concatenate([np.linspace(-15, 27, 102), np.random.default_rng(0).normal(0, 0.04, 2961)])
    scale = compute_colour_scale(values, np.arange(3063) < 102 if has_mask else None)
    assert parse_legend(scale)[-2:] == [20, 27]
    assert len(set(scale.classes[:102])) >= 7
    assert {scale.colours[index] for index in scale.classes[102:]} == {DIVERGING[GREY_INDEX]}


def test_colour_scale_separates_similar_magnitudes():
    values = np.concatenate([np.linspace(1.8, 4.3, 21), np.zeros(3000)])
    assert len(set(compute_colour_scale(values, values > 0).classes[:21])) == 3


@pytest.mark.parametrize("minimum", [-62.0, -99.97])
def test_legend_does_not_round_minimum_to_minus_100(minimum):
    assert parse_legend(compute_colour_scale(np.linspace(minimum, 400, 500)))[0] == minimum


def test_solver_error_is_grey_and_missing_value_has_no_class():
    scale = compute_colour_scale(np.array([1e-9, -1e-9, np.nan]))
    assert scale.colours == (DIVERGING[GREY_INDEX],)
    assert scale.format_bounds() == ["0", "0"]
    assert scale.classes.tolist() == [0, 0, -1]


@pytest.mark.parametrize(
    "simulation_matrix",  # Machado, Oliveira and Fernandes (2009)
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ],
    ids=["protanopia", "deuteranopia", "tritanopia"],
)
def test_palette_separates_signs_under_colour_vision_deficiency(simulation_matrix):
    linear_rgb = to_rgba_array(DIVERGING)[:, :3] ** 2.2
    simulated = np.clip(linear_rgb @ np.transpose(simulation_matrix), 0, 1) ** (1 / 2.2)
    assert np.linalg.norm(simulated[:4, None] - simulated[None, 5:], axis=2).min() > 0.2
    lightness = simulated @ [0.21, 0.72, 0.07]
    assert (np.diff(lightness[:5]) > 0).all()
    assert (np.diff(lightness[4:]) < 0).all()
