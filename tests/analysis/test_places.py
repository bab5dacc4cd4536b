"""Results in the dataset's units, for the data baseline, for states and for selected places."""

import json
import re
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.data.dataset import COLLEGE_RATES, FUNDING, POPULATIONS
from tests.identities import assert_identities


def assert_matches_reference(summary, state_row, reference):
    assert summary["baseline"] == pytest.approx(summary["baseline"] | reference["baseline"], abs=1e-6)
    assert summary["baseline"].get("log_odds_shift") == pytest.approx(
        reference.get("log_odds_shift"), abs=1e-6
    )
    for name, outcomes in reference["policies"].items():
        assert summary["policies"][name] == pytest.approx(outcomes, abs=1e-6)
        for key, expected in reference["amounts"][name].items():
            # A zero change is a difference of two sums of billions, each accurate to ten digits.
            national = reference["amounts"]["national grant"][key]
            tolerance = 1e-5 * abs(expected) if abs(expected) > 1e-6 * abs(national) else 1e-6 * abs(national)
            assert summary["amounts"][name][key] == pytest.approx(expected, abs=tolerance), (name, key)
    expected = reference["state_grant_in_its_state"]
    assert state_row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)


def solve_reference_study(data, reference, **solver_options):
    config = tomllib.loads(reference["config"])
    result = sg.study(
        sg.calibrate(data, **config["model"]),
        {spec["name"]: spec for spec in config["policy"]},
        **solver_options,
    )
    (state,) = config["policy"][4]["where"]["states"]
    return result, result.by_state().set_index(["scenario", "state"]).loc["state grant", state]


@pytest.fixture(scope="module")
def result(small_data, places_reference):
    return solve_reference_study(small_data, places_reference["data"])[0]


@pytest.mark.quick
@pytest.mark.parametrize("baseline", ["data", "paper"])
def test_small_study_matches_reference(small_data, places_reference, baseline):
    result, state_row = solve_reference_study(small_data, places_reference[baseline])
    assert_matches_reference(result.summary(), state_row, places_reference[baseline])
    for name in result.scenarios:
        assert_identities(result[name])


@pytest.mark.parametrize("baseline", ["data", "paper"])
def test_us_study_matches_reference(shared, baseline):
    reference = json.loads(shared("reference/0.4/places-us.json").read_text())[baseline]
    # The state grant changes output by 1.5e-7 of its level, so five digits of that need more than the default tol.
    result, state_row = solve_reference_study(sg.read_dataset(shared("data/0.4/us")), reference, tol=1e-12)
    assert_matches_reference(result.summary(), state_row, reference)
    assert result["floor"].sweeps < 2 * result["national grant"].sweeps
    assert result.drift()["drifted"].any() == (baseline == "paper")


def test_run_command_matches_reference(cli, small_directory, places_reference, tmp_path):
    reference, config, output_directory = places_reference["data"], tmp_path / "config.toml", tmp_path / "out"
    config.write_text(reference["config"])
    command = cli("run", small_directory, "--config", config, "--out", output_directory, "--no-report")
    assert command.status == 0, command.err
    (state,) = tomllib.loads(reference["config"])["policy"][4]["where"]["states"]
    states = pd.read_csv(output_directory / "by_state.csv", dtype={"state": str}).set_index(
        ["scenario", "state"]
    )
    assert_matches_reference(
        json.loads((output_directory / "summary.json").read_text()),
        states.loc["state grant", state],
        reference,
    )
    assert command.out.index("reaches part of the country") < command.out.index("the whole country")


@pytest.mark.parametrize("options", [{}, {"peer_effects": "low", "elastic_housing": True}])
def test_solve_from_perturbed_start_reproduces_data(small_data, options):
    economy, table = sg.calibrate(small_data, baseline="data", **options), small_data.neighborhoods
    rng = np.random.default_rng(0)
    actual = sg.solve(
        economy, jax.tree.map(lambda x: x + rng.normal(0, 0.3, x.shape), economy.start), tol=1e-12
    )
    adults = table[list(POPULATIONS)].to_numpy(float).T
    assert_allclose(actual.population, adults / adults.sum(), rtol=1e-8)
    assert_allclose(actual.rent / actual.rent[0], table["rent"] / table["rent"][0], rtol=1e-8)
    assert_allclose(
        actual.funding * economy.money_unit, table[list(FUNDING)].sum(axis=1) / table["students"], rtol=1e-8
    )
    rates = table[list(COLLEGE_RATES)].to_numpy().T
    shift = np.log(actual.college_rate / (1 - actual.college_rate) * (1 - rates) / rates)
    assert_allclose(shift, economy.places.data_baseline.log_odds_shift, atol=1e-8)


def test_baseline_tables_use_dataset_units(small_data, result):
    table, actual = small_data.neighborhoods, result.by_neighborhood().query("scenario == 'baseline'")
    assert_allclose(actual["adults"], table[list(POPULATIONS)].sum(axis=1))
    assert_allclose(actual["pupils"], table["students"])
    assert_allclose(actual["school_spending"], table[list(FUNDING)].sum(axis=1))
    assert_allclose(actual["mean_rent"], table["rent"])
    markets = result.by_market().query("scenario == 'baseline'")
    assert_allclose(markets["mean_wage_high"], small_data.markets["wage_high"])


@pytest.mark.parametrize("table", ["by_neighborhood", "by_market", "by_state"])
def test_place_amounts_sum_to_national_amounts(result, table):
    totals = getattr(result, table)().groupby("scenario").sum(numeric_only=True).loc[list(result.scenarios)]
    for name, expected in result.amounts().drop("entrants_per_billion").iterrows():
        column = name if name in ("outlay", "welfare_value") else f"{name}_change"
        assert_allclose(totals[column], expected, rtol=1e-5, atol=1e-5 * expected.abs().max())


def test_for_places_matches_by_state(result):
    state = result.by_state().query("state == '02'").set_index("scenario")
    selection = result.for_places(states=["02"])
    common_columns = selection.columns.intersection(state.columns)
    assert len(common_columns) > 20
    pd.testing.assert_frame_equal(selection[common_columns], state[common_columns])


def test_drift_is_printed_only_for_paper_baseline(result, small_economy):
    assert "drift" not in str(result)
    assert 'baseline = "data"' in str(sg.study(small_economy)).replace("\n", " ")


def test_data_baseline_rejects_phi_and_warns_of_theta(small_data):
    with pytest.raises(sg.InputError, match="phi"):
        sg.calibrate(small_data, baseline="data", phi=[0.4, 0.4])
    with pytest.warns(sg.SpatialWarning, match="theta"):
        sg.calibrate(small_data, baseline="data", theta=0.5)


@pytest.mark.parametrize(
    ("policy", "pattern"),
    [
        ('amount = 1000\nwhere = { states = ["Atlantis"] }', "state.*'Atlantis'"),
        ("amount = 1000\nfloor = 9000", "amount.*budget.*floor"),
        ("", "amount.*budget.*floor"),
        ("amount = -1e6", "funding"),
        ("amount = 1e7", "wage tax"),
        ('floor = 1e7\npaid_by = "state"', "wage tax"),
        ('amount = 1\nwhere = { bottom = "mean_incme" }', "mean_incme.*'mean_income'"),
    ],
)
def test_invalid_grant_exits_with_status_2(cli, small_directory, tmp_path, policy, pattern):
    (tmp_path / "config.toml").write_text(f'[[policy]]\nkind = "grant"\n{policy}\n')
    command = cli("run", small_directory, "--config", tmp_path / "config.toml", "--out", tmp_path / "out")
    assert command.status == 2
    assert re.search(pattern, " ".join(command.err.split())), command.err
    assert not (tmp_path / "out").exists()
