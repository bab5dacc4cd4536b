"""Imputation of parents, college rates and flows."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import spatial_ge as sg
from spatial_ge.calibration.imputed_moving_costs import build_observed_without_flows
from spatial_ge.data.dataset import COLLEGE_RATES, POPULATIONS
from spatial_ge.data.distances import compute_great_circle_distances

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
ALL_IMPUTATIONS = ["parents", "college_rates", "flows"]


@pytest.fixture
def incomplete_tables(tables):
    """The small dataset with adults by education only, and with neither college rates nor flows."""
    table = tables["neighborhoods"]
    people = table[list(POPULATIONS)].astype(float).to_numpy()
    table = table.assign(pop_low=people[:, :2].sum(axis=1), pop_high=people[:, 2:].sum(axis=1))
    tables["neighborhoods"] = table.drop(columns=[*POPULATIONS, *COLLEGE_RATES])
    del tables["flows"]
    return tables


@pytest.mark.quick
def test_all_imputations_are_applied_noted_and_written(
    incomplete_tables, write_tables, tmp_path, assert_same_tables
):
    data = sg.read_dataset(write_tables(), impute=ALL_IMPUTATIONS, stay_share=0.7)
    table, source = data.neighborhoods, incomplete_tables["neighborhoods"]
    np.testing.assert_allclose(table["pop_low_parent"], 0.56 * source["pop_low"])
    np.testing.assert_allclose(table["pop_high_nonparent"], 0.37 * source["pop_high"])
    graduates = (
        table["college_rate_low"] * source["pop_low"] + table["college_rate_high"] * source["pop_high"]
    )
    np.testing.assert_allclose(graduates, source["pop_high"])
    np.testing.assert_allclose(logit(table["college_rate_high"]) - logit(table["college_rate_low"]), 1.44)
    assert data.provenance.imputed == tuple(ALL_IMPUTATIONS)
    assert sum("are imputed" in note for note in data.provenance.notes) == 3

    sg.write_dataset(data, tmp_path / "out")
    reloaded = sg.read_dataset(tmp_path / "out")
    assert_same_tables(reloaded, data)
    assert (reloaded.provenance.imputed, reloaded.provenance.notes) == (
        tuple(ALL_IMPUTATIONS),
        data.provenance.notes,
    )
    assert reloaded.assumed_moves == data.assumed_moves
    assert "70%" not in " ".join(sg.read_dataset(tmp_path / "out", stay_share=0.8).provenance.notes)


@pytest.mark.parametrize("college_gap", [0, 0.3, 10])
def test_imputed_college_rates_preserve_mean_and_gap(small_data, college_gap):
    rate = np.append([1e-9, 1 - 1e-6], np.random.default_rng(0).uniform(0.01, 0.99, 38))
    table = small_data.neighborhoods.drop(columns=list(COLLEGE_RATES)).assign(abitur=rate)
    options = {
        "impute": ["college_rates"],
        "college_gap": college_gap,
        "columns": {"neighborhoods": {"college_rate": "abitur"}},
    }
    imputed = sg.dataset_from_tables(table, small_data.markets, small_data.flows, **options).neighborhoods
    parents = table[["pop_low_parent", "pop_high_parent"]].to_numpy()
    phi = parents.sum(0) / (parents + table[["pop_low_nonparent", "pop_high_nonparent"]].to_numpy()).sum(0)
    rates = imputed[list(COLLEGE_RATES)].to_numpy()
    np.testing.assert_allclose(np.average(rates, axis=1, weights=parents / phi), rate, rtol=1e-12)
    np.testing.assert_allclose(np.diff(logit(rates)), college_gap, atol=1e-5)


@pytest.mark.parametrize("low_header", ["pop_low", "Pop Low", "pop_low_total"])
def test_check_command_recommends_imputation_instead_of_renaming(
    incomplete_tables, write_tables, cli, low_header
):
    incomplete_tables["neighborhoods"] = (
        incomplete_tables["neighborhoods"].rename(columns={"pop_low": low_header}).assign(college_rate=0.5)
    )
    result = cli("check", write_tables())
    assert result.status == 2
    assert "has 3 " in result.err
    assert all(f'impute = ["{name}"]' in result.err for name in ALL_IMPUTATIONS)
    assert "Is it" not in result.err


def test_spelling_suggestions_exclude_imputation_inputs(tables):
    table = tables["neighborhoods"].rename(
        columns={"pop_low_parent": "pop_low", "college_rate_low": "college_rate_lo"}
    )
    with pytest.raises(sg.InputError, match="Is it 'college_rate_lo'") as raised:
        sg.dataset_from_tables(**tables | {"neighborhoods": table})
    assert "'pop_low'" not in str(raised.value)


def test_imputation_inputs_are_validated_by_name(incomplete_tables):
    incomplete_tables["neighborhoods"] = incomplete_tables["neighborhoods"].assign(
        college_rate=[1.0, *[0.5] * 39]
    )
    incomplete_tables["neighborhoods"].loc[2, "pop_high"] = 0
    with pytest.raises(
        sg.InputError, match=r"(?s)row 2 \(0\), column 'pop_high'.*row 0 \(1\), column 'college_rate'"
    ):
        sg.dataset_from_tables(**incomplete_tables, impute=ALL_IMPUTATIONS)
    assert (
        len(
            sg.dataset_from_tables(
                **incomplete_tables, impute=ALL_IMPUTATIONS, drop_unusable=True
            ).neighborhoods
        )
        == 38
    )
    del incomplete_tables["neighborhoods"]["pop_low"]
    with pytest.raises(sg.InputError, match="no column 'pop_low'"):
        sg.dataset_from_tables(**incomplete_tables, impute=ALL_IMPUTATIONS)


def test_measured_columns_are_not_imputed(small_directory, small_data):
    data = sg.read_dataset(small_directory, impute=ALL_IMPUTATIONS, college_gap=0)
    pd.testing.assert_frame_equal(data.neighborhoods, small_data.neighborhoods)
    assert (data.provenance.imputed, data.assumed_moves) == ((), None)
    assert sum("has no effect" in note for note in data.provenance.notes) == 4


@pytest.mark.parametrize(("stay_share", "phi"), [(0.7, None), (0.05, (0.3, 0.8))])
def test_imputed_flows_match_stay_share_and_costs(incomplete_tables, stay_share, phi):
    costs = {"log_distance": 2.0, "other_state": 0.5, "other_division": 0.0, "other_urban": 0.0}
    data = sg.dataset_from_tables(
        **incomplete_tables, impute=ALL_IMPUTATIONS, stay_share=stay_share, moving_costs=costs
    )
    baseline = sg.solve(sg.calibrate(data, {"phi": phi} if phi else {}, baseline="data"))
    stay_probability = baseline.migration().diagonal(axis1=1, axis2=2)
    assert np.average(stay_probability, weights=baseline.young) == pytest.approx(stay_share, abs=1e-8)
    adults = incomplete_tables["neighborhoods"][["pop_low", "pop_high"]].to_numpy().T
    np.testing.assert_allclose(baseline.population.reshape(2, 2, -1).sum(1), adults / adults.sum(), rtol=1e-8)
    assert "with imputed parents, college rates and flows" in repr(baseline)

    markets, kernel = data.markets, np.asarray(baseline.economy.moving_kernel)[0]
    distance = compute_great_circle_distances(markets["latitude"].to_numpy(), markets["longitude"].to_numpy())
    state, is_move = markets["state"].to_numpy(), ~np.eye(len(markets), dtype=bool)
    fixed_cost = (-np.log(kernel) - 0.5 * (state[:, None] != state))[is_move] - 2 * np.log(distance[is_move])
    assert np.ptp(fixed_cost) < 1e-10


def test_default_moving_costs_reproduce_us_kernel(us_data, us_economy):
    data = sg.dataset_from_tables(us_data.neighborhoods, us_data.markets, impute="flows")
    kernel = build_observed_without_flows(data).moving_kernel
    np.testing.assert_allclose(kernel, us_economy.moving_kernel, rtol=0.01)


def test_imputed_flows_reject_incompatible_options(incomplete_tables, small_data, tmp_path):
    data = sg.dataset_from_tables(**incomplete_tables, impute=ALL_IMPUTATIONS, stay_share=0.7)
    sg.save(sg.estimate(data, baseline="data"), tmp_path / "saved.nc")
    for source in (data, sg.load(tmp_path / "saved.nc")):
        with pytest.raises(sg.InputError, match=r"baseline.*data"):
            sg.estimate(source, baseline="paper")
    with pytest.raises(sg.InputError, match="flows"):
        sg.demo_panel(data)
    data = sg.dataset_from_tables(
        small_data.neighborhoods, small_data.markets, impute=ALL_IMPUTATIONS, stay_share=0.999
    )
    with pytest.raises(sg.InputError, match=r"stay_share.*0\.999"):
        sg.calibrate(data, baseline="data")


def test_single_market_has_unit_kernel(incomplete_tables):
    markets = incomplete_tables["markets"].head(1)
    neighborhoods = incomplete_tables["neighborhoods"].assign(market=markets["market"][0])
    observed = build_observed_without_flows(
        sg.dataset_from_tables(neighborhoods, markets, impute=ALL_IMPUTATIONS)
    )
    assert observed.moving_kernel.tolist() == [[[1]]]
    assert "everyone stays" in observed.places.provenance.notes[-1]


def test_run_outputs_list_imputations(incomplete_tables, write_tables, cli, tmp_path):
    config, out = tmp_path / "config.toml", tmp_path / "out"
    config.write_text(
        f"[data]\nimpute = {ALL_IMPUTATIONS}\nstay_share = 0.7\n"
        '[model]\nbaseline = "data"\n[[policy]]\nkind = "equalization"'
    )
    result = cli("run", write_tables(), "--config", config, "--out", out, "--no-report")
    assert result.status == 0, result.err
    summary = json.loads((out / "summary.json").read_text())
    assert summary["dataset"]["imputed"] == ALL_IMPUTATIONS
    for text in (result.out, str(sg.load(out / "results.nc").attrs["dataset"])):
        assert "imputed parents, college rates and flows" in text
