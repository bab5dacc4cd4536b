"""Tests of the positions of dots, outlines, insets and borders on a map."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.data.dataset import Provenance
from spatial_ge.model.places import Places
from spatial_ge.report.figures.map_layout import compute_map_layout
from spatial_ge.report.figures.outlines import read_outlines
from spatial_ge.report.figures.panels import assign_panels
from spatial_ge.report.figures.sphere import convert_to_unit_vectors

MAINLAND_BOUNDS = ([-124, 25], [-67, 49])
GRID_COLUMN = np.arange(40) % 8  # the `geojson` fixture arranges squares in rows of eight


def create_layout(degrees):
    """Return the layout of one market for each (longitude, latitude) in `degrees`."""
    table = pd.DataFrame(np.asarray(degrees, float), columns=["longitude", "latitude"])
    table = table.assign(neighborhood=table.index.astype(str), market=table.index.astype(str), state="s")
    return compute_map_layout(Places(table, table, Provenance()))


def is_in_inset(table):
    return assign_panels(convert_to_unit_vectors(table[["longitude", "latitude"]].to_numpy())) > 0


@pytest.fixture
def two_states(small_places):
    table = small_places.neighborhoods.assign(state=np.where(GRID_COLUMN < 3, "west", "east"))
    return dataclasses.replace(small_places, neighborhoods=table)


def test_distant_islands_do_not_change_main_panel():
    mainland = np.random.default_rng(0).uniform(*MAINLAND_BOUNDS, (800, 2))
    alaska, hawaii = [[-150, 61], [-148, 65], [-166, 54], [179, 52]], [[-158, 21], [-155, 20]]
    layout = create_layout([*mainland, *alaska, *hawaii])
    assert layout.centres[:800] == pytest.approx(create_layout(mainland).centres, abs=1)
    assert len(layout.insets) >= 2


def test_us_insets_contain_exactly_alaska_and_hawaii(us_data):
    table = us_data.neighborhoods
    assert (is_in_inset(table) == table["state"].isin(["02", "15"])).all()


def test_single_state_has_no_inset(us_data):
    for state, table in us_data.neighborhoods.groupby("state"):
        assert not is_in_inset(table).any(), state


def test_layout_is_invariant_across_antimeridian():
    degrees = np.random.default_rng(1).uniform([-4, -20], [4, -15], (60, 2))
    centres = create_layout(np.column_stack([degrees[:, 0] % 360 - 180, degrees[:, 1]])).centres
    assert centres == pytest.approx(create_layout(degrees).centres, abs=20)
    assert np.corrcoef(centres[:, 0], degrees[:, 0])[0, 1] > 0.99  # east is to the right
    assert np.corrcoef(centres[:, 1], degrees[:, 1])[0, 1] < -0.99  # north is up


@pytest.mark.parametrize("seed", range(12))
def test_every_centre_is_inside_extent(seed):
    rng = np.random.default_rng(seed)
    count, scale = [1, 2, 7, 300][seed % 4], [0, 1, 90][seed % 3]
    degrees = rng.uniform(-90, 90, 2) + scale * rng.standard_t(2, (count, 2))
    layout = create_layout(np.clip(degrees, [-180, -90], [180, 90]))
    assert len(layout.centres) == count
    assert ((layout.centres > 0) & (layout.centres < layout.extent[2:])).all()


@pytest.mark.parametrize("seed", range(4))
def test_no_dot_covers_another_centre(seed):
    rng = np.random.default_rng(seed)
    city = rng.normal([-88, 42], 0.3, (150, 2))
    layout = create_layout([*rng.uniform(*MAINLAND_BOUNDS, (150, 2)), *city, *city[:3]])
    distances = np.linalg.norm(layout.centres[:, None] - layout.centres, axis=2)
    np.fill_diagonal(distances, np.inf)
    assert (np.maximum(distances, 1) >= layout.diameters / 2).all()
    assert distances.min() > 0
    assert layout.diameters.min() > 0


def test_neighborhoods_without_coordinates_get_distinct_positions_near_market(small_places):
    centres = compute_map_layout(small_places).centres
    assert len(np.unique(centres.round(2), axis=0)) == 40
    mean_x = pd.Series(centres[:, 0]).groupby(small_places.market).mean()
    assert np.corrcoef(mean_x, small_places.markets["longitude"])[0, 1] > 0.98


def test_neighborhoods_without_outline_are_dots(small_places, geojson):
    with pytest.warns(sg.SpatialWarning, match="38 of 40"):
        outlines = read_outlines(geojson(["01001", "01002"]), small_places, "GEOID")
    assert np.flatnonzero(compute_map_layout(small_places, outlines).diameters).tolist() == list(range(2, 40))


def test_borders_separate_states(two_states, geojson):
    outlines = read_outlines(geojson(two_states.neighborhoods["neighborhood"]), two_states)
    layout = compute_map_layout(two_states, outlines)
    border_x = layout.borders[..., 0]
    assert len(border_x) == 5
    assert layout.centres[GRID_COLUMN == 2, 0].max() < border_x.min()
    assert border_x.max() < layout.centres[GRID_COLUMN == 3, 0].min()


def test_borders_are_found_without_shared_vertices(two_states, geojson):
    exact = read_outlines(geojson(two_states.neighborhoods["neighborhood"]), two_states)
    rings = [ring + 1e-3 * is_west for ring, is_west in zip(exact.rings, GRID_COLUMN < 3, strict=True)]
    shifted = dataclasses.replace(exact, rings=rings)
    actual, expected = (
        np.sort(compute_map_layout(two_states, outlines).borders.mean(1), 0) for outlines in (shifted, exact)
    )
    assert actual == pytest.approx(expected, abs=5)


def test_region_is_found_only_for_local_selection():
    layout = create_layout(np.random.default_rng(0).uniform(*MAINLAND_BOUNDS, (900, 2)))
    is_in_corner = (layout.centres < 2000).all(1)
    left, top, width, height = layout.find_region(is_in_corner)
    assert width < 5000
    assert ((layout.centres[is_in_corner] - [left, top]) // [width, height] == 0).all()
    assert layout.find_region(np.arange(900) % 9 == 0) is None
