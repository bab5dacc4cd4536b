"""The synthetic demo dataset."""

import json

import numpy as np
import pytest
from matplotlib.path import Path

import spatial_ge as sg
from spatial_ge.data.dataset import TYPES
from spatial_ge.data.reading import dataset_from_tables


@pytest.fixture(scope="module", params=[0, 1])
def demo(request):
    return sg.demo_dataset(request.param)


def compute_funding_per_student(places):
    return places.filter(like="funding_").sum(axis=1) / places["students"]


def test_moments_match_united_states(demo):
    places, markets = demo.neighborhoods, demo.markets
    assert (len(places), len(markets)) == (3100, 741)
    for values, mean, deviation in [
        (places["college_rate_low"], 0.39, 0.08),
        (places["college_rate_high"], 0.73, 0.05),
        (markets["wage_low"], 0.72, 0.07),
        (markets["wage_high"], 1.25, 0.22),
        (places["rent"] / places["rent"].mean(), 1, 0.31),
        (compute_funding_per_student(places) / compute_funding_per_student(places).mean(), 1, 0.29),
    ]:
        assert (values.mean(), values.std()) == pytest.approx((mean, deviation), abs=0.003)
    totals = places.filter(like="funding_").sum()
    np.testing.assert_allclose(totals / totals.sum(), [0.12, 0.44, 0.44], atol=0.001)


def test_stay_shares_are_in_documented_range(demo):
    flows = demo.flows.set_index(["origin", "destination"])
    assert (flows.query("origin == destination").sum() / flows.sum()).between(0.81, 0.88).all()


def test_funding_correlates_with_college_premium(demo):
    wages = demo.markets.set_index("market")
    premium = demo.neighborhoods["market"].map(wages["wage_high"] / wages["wage_low"])
    assert premium.corr(compute_funding_per_student(demo.neighborhoods)) > 0.3


def test_inflows_sum_to_adult_population(demo):
    for adult_type in TYPES:
        inflows = demo.flows.groupby("destination")[f"flow_{adult_type}"].sum()
        adults = demo.neighborhoods.groupby("market")[f"pop_{adult_type}"].sum()
        assert (inflows - adults).abs().sum() < 0.005 * adults.sum()


def test_steady_state_is_close_to_data():
    data = sg.demo_dataset(markets=12, neighborhoods=40)
    solved = sg.solve(sg.calibrate(data, baseline="paper")).to_xarray()
    assert np.corrcoef(solved["rent"], data.neighborhoods["rent"])[0, 1] > 0.9
    assert float((solved["local_funding"] / solved["funding"]).mean()) == pytest.approx(0.44, abs=0.05)


@pytest.mark.parametrize(
    ("seed", "markets", "neighborhoods"),
    [(seed, *size) for seed in range(3) for size in [(1, 1), (1, 9), (2, 2), (3, 4), (50, 50)]]
    + [(0, 20, 20_000)],
)
def test_dataset_of_any_size_is_valid(assert_same_tables, seed, markets, neighborhoods):
    data = sg.demo_dataset(seed, markets=markets, neighborhoods=neighborhoods)
    assert (len(data.markets), len(data.neighborhoods)) == (markets, neighborhoods)
    assert_same_tables(dataset_from_tables(data.neighborhoods, data.markets, data.flows), data)


@pytest.mark.parametrize(
    "arguments",
    [{"markets": 0}, {"neighborhoods": 10}, {"seed": -1}, {"markets": 2.5}, {"neighborhoods": 10**9}],
)
def test_invalid_argument_is_named(arguments):
    with pytest.raises(sg.InputError, match=f"^{next(iter(arguments))} must be"):
        sg.demo_dataset(**arguments)


def test_command_writes_seeded_dataset_marked_made_up(cli, tmp_path, assert_same_tables):
    result = cli("data", "demo", "--out", tmp_path, "--seed", 3, "--markets", 8, "--neighborhoods", 30)
    assert "made up" in result.err
    written = sg.read_dataset(tmp_path)
    assert written.provenance.made_up
    assert "made-up" in written.provenance.name.lower()
    assert_same_tables(written, sg.demo_dataset(3, markets=8, neighborhoods=30))
    assert not written.markets.equals(sg.demo_dataset(4, markets=8, neighborhoods=30).markets)


def test_child_poverty_correlates_negatively_with_rent_and_college_rate():
    table = sg.demo_dataset(markets=30, neighborhoods=300).neighborhoods
    assert table["child_poverty"].between(0.01, 0.7).all()
    assert table[["rent", "college_rate_low"]].corrwith(table["child_poverty"]).between(-0.8, -0.2).all()


@pytest.mark.parametrize(("markets", "neighborhoods"), [(1, 1), (2, 3), (30, 300)])
def test_outline_contains_only_its_own_neighborhood(markets, neighborhoods):
    data = sg.demo_dataset(markets=markets, neighborhoods=neighborhoods)
    features = json.loads(data.outlines.content)["features"]
    assert [feature["id"] for feature in features] == data.neighborhoods["neighborhood"].tolist()
    points = data.neighborhoods[["longitude", "latitude"]].to_numpy()
    rings = [np.array(feature["geometry"]["coordinates"][0]) for feature in features]
    np.testing.assert_array_equal(
        [Path(ring).contains_points(points) for ring in rings], np.eye(neighborhoods)
    )
    assert np.abs(np.concatenate(rings) - [-96, 38]).max() < 45


def test_household_income_correlates_negatively_with_child_poverty():
    table = sg.demo_dataset(markets=60, neighborhoods=240).neighborhoods
    assert table["household_income"].between(15_000, 150_000).all()
    assert table["household_income"].corr(table["child_poverty"]) < -0.5
