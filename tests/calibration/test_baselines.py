"""The default baseline, the settings that select the paper's, and how the data become the baseline."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.calibration.options import ModelOptions
from spatial_ge.config import read_config
from spatial_ge.data.dataset import FUNDING, POPULATIONS
from spatial_ge.model.fields import FIELDS


def scale_cells(data, row, columns, factor):
    """Return `data` with `columns` of one `row` of the neighborhoods multiplied by `factor`."""
    table = data.neighborhoods.copy()
    table.loc[row, columns] *= factor
    return dataclasses.replace(data, neighborhoods=table)


@pytest.fixture(scope="module")
def extreme_data(small_data):
    """Neighborhood 01001 has very few pupils per child, and 01002 has local funding above the limit."""
    return scale_cells(scale_cells(small_data, 0, ["students", *FUNDING], 0.2), 1, ["funding_local"], 16)


@pytest.fixture(scope="module")
def extreme_baseline(extreme_data):
    return sg.solve(sg.calibrate(extreme_data))


@pytest.mark.quick
def test_default_is_data_baseline_with_local_ownership(small_data):
    for economy in (sg.calibrate(small_data), sg.estimate(small_data).economy):
        assert economy.places.data_baseline is not None
        assert economy.local_ownership == 0.65
    paper = sg.calibrate(small_data, baseline="paper")
    assert (paper.places.data_baseline, paper.local_ownership, paper.places.notes) == (None, 0, ())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "setting", [{"theta": 0.8}, {"parent_amenities": "scaled"}, {"amenity_level": 0.2}, {"phi": [0.5, 0.6]}]
)
def test_paper_only_setting_selects_paper_baseline_with_note(small_data, setting):
    selected, explicit = (sg.calibrate(small_data, baseline=name, **setting) for name in (None, "paper"))
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(selected, name), getattr(explicit, name))
    assert selected.places.paper_settings == tuple(setting)
    assert next(iter(setting)) in selected.places.notes[-1]


@pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
@pytest.mark.parametrize(
    ("step", "settings"), [("parents", ("theta",)), ("amenity_level", ("amenity_level",))]
)
def test_paper_only_estimation_step_selects_paper_baseline(small_data, step, settings, tmp_path):
    calibration = sg.estimate(small_data, step)
    assert calibration.calibrator.options.baseline == "paper"
    sg.save(calibration, tmp_path / "calibration.nc")
    loaded = sg.load(tmp_path / "calibration.nc")
    assert loaded.economy.places.paper_settings == settings
    assert sg.estimate(loaded, baseline="data").economy.places.paper_settings == ()


def test_phi_keeps_data_baseline_when_parents_are_imputed(small_data):
    imputed = dataclasses.replace(small_data.provenance, imputed=("parents",))
    options, paper_settings = ModelOptions().resolve_defaults(imputed, ["phi"])
    assert (options.baseline, paper_settings) == ("data", ())


def test_conflict_with_selected_baseline_names_the_setting(small_data):
    with pytest.raises(sg.InputError, match=r'local_ownership.*baseline = "data".*theta'):
        sg.calibrate(small_data, theta=0.8, local_ownership=0.5)


def test_changing_baseline_of_calibration_resets_local_ownership(small_data, small_economy):
    paper = sg.estimate(sg.estimate(small_data), baseline="paper")
    np.testing.assert_array_equal(paper.economy.amenity, small_economy.amenity)
    assert paper.economy.local_ownership == 0
    assert sg.estimate(paper, baseline="data").economy.local_ownership == 0.65
    assert sg.estimate(paper, baseline="data", local_ownership=0.2).economy.local_ownership == 0.2


@pytest.mark.parametrize("settings", [{}, {"model": {"baseline": "paper"}}, {"parameters": {"theta": 0.8}}])
def test_serialized_config_resolves_to_same_options(small_data, settings):
    config = read_config(settings)
    original, reread = (
        version.model.resolve_defaults(small_data.provenance, version.parameters)
        for version in (config, read_config(config.to_dict()))
    )
    assert original == reread


def test_config_with_every_section_keeps_explicit_share():
    housing = {"kind": "housing", "increase": {"formula": "0.1"}, "share": 0.2}
    complete = read_config(None).to_dict() | {"policy": [housing]}
    assert read_config(complete).policy[0].share == 0.2


def test_pupils_and_total_funding_equal_the_data(extreme_data, extreme_baseline):
    table, baseline = extreme_data.neighborhoods, extreme_baseline
    economy = baseline.economy
    pupils = economy.pupil_unit * baseline.pupils.sum(0)
    assert economy.pupils_per_child[0] < 0.5
    assert_allclose(pupils, table["students"], rtol=1e-9)
    assert_allclose(
        economy.money_unit * baseline.funding * pupils, table[list(FUNDING)].sum(axis=1), rtol=1e-9
    )


def test_local_funding_above_limit_counts_as_state_funding(extreme_data, extreme_baseline):
    table, baseline = extreme_data.neighborhoods, extreme_baseline
    wages = extreme_data.markets.set_index("market").loc[table["market"], ["wage_low", "wage_high"]]
    earnings = table[list(POPULATIONS)].to_numpy() * wages.to_numpy().repeat(2, axis=1)
    national_earnings = table[list(FUNDING)].to_numpy().sum() / 0.06
    limit = 0.8 * earnings @ [0.34, 0.38, 0.33, 0.36] * national_earnings / earnings.sum()
    excess = np.maximum(table["funding_local"] - limit, 0)
    assert np.flatnonzero(excess).tolist() == [1]
    to_money = baseline.economy.money_unit * table["students"]
    assert_allclose(to_money * baseline.local_funding, table["funding_local"] - excess, rtol=1e-9)
    assert_allclose(to_money * baseline.state_funding, table["funding_state"] + excess, rtol=1e-9)
    assert baseline.economy.places.notes[-1].endswith("Place 2 (01002).")
    assert baseline.economy.places.data_baseline.limited_ids == ("01002",)


def test_limit_on_local_funding_is_differentiable(x64, extreme_data):
    def compute_rent_tax(funding_share):
        return sg.calibrate(extreme_data, funding_share=funding_share).rent_tax[:3]

    derivative = jax.jvp(compute_rent_tax, (0.06,), (1.0,))[1]
    assert_allclose(derivative, (compute_rent_tax(0.060001) - compute_rent_tax(0.059999)) / 2e-6, rtol=1e-5)


def test_limit_applies_to_17_us_districts(shared):
    data = sg.read_dataset(shared("data/0.4/us_districts"))
    assert len(sg.calibrate(data).places.data_baseline.limited_ids) == 17


def test_school_effect_matches_reference_and_is_reported(small_directory):
    expected = json.loads(small_directory.with_name("finance-small.json").read_text())[
        "with_school_effect_2.8"
    ]
    calibration = sg.estimate(
        sg.read_dataset(small_directory.with_name("small-with-income")), school_effect=2.8
    )
    rows = calibration.parameters.loc[["gamma_low", "gamma_high"]]
    assert_allclose(rows["value"], [expected["gamma_low"], expected["gamma_high"]], rtol=1e-6)
    assert set(rows["remark"]) == {"by school_effect = 2.8"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options", [{"school_effect": 2.8, "peer_effects": "low", "elastic_housing": True}, {"baseline": "paper"}]
)
def test_calibration_is_invariant_to_money_unit_and_row_order(extreme_data, options, seed):
    rng = np.random.default_rng(seed)
    funding_unit, rent_unit, wage_unit = 10 ** rng.uniform(-4, 4, 3)
    neighborhoods, markets, flows = (
        table.sample(frac=1, random_state=rng)
        for table in (extreme_data.neighborhoods, extreme_data.markets, extreme_data.flows)
    )
    neighborhoods[list(FUNDING)] *= funding_unit
    neighborhoods["rent"] *= rent_unit
    markets[["wage_low", "wage_high"]] *= wage_unit
    expected = sg.calibrate(extreme_data, **options)
    actual = sg.calibrate(sg.dataset_from_tables(neighborhoods, markets, flows), **options)

    order = {"neighborhood": neighborhoods.index} | dict.fromkeys(
        ["market", "origin", "destination"], markets.index
    )
    for name, field in FIELDS.items():
        values = getattr(expected, name) * (funding_unit if name == "money_unit" else 1)
        for index, axis in enumerate(field.axes):
            values = values.take(order[axis], axis=index) if axis in order else values
        assert_allclose(getattr(actual, name), values, rtol=1e-7, atol=1e-9, err_msg=name)
    for name, values in vars(expected.parameters).items():
        assert_allclose(getattr(actual.parameters, name), values, rtol=1e-9, err_msg=name)
    assert actual.places.notes == expected.places.notes
