"""Tests of the explorer's policy options and request handlers, without a server."""

import json
import tomllib

import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.config import read_config
from spatial_ge.explorer.controls import build_policy_options
from spatial_ge.explorer.policy_conversion import convert_to_form_settings
from spatial_ge.explorer.startup import open_explorer
from spatial_ge.policies.kinds import coerce_policy


def test_configuration_sets_model_and_initial_policy(small_directory, small_reference):
    policies = [{"kind": "amenity", "change": 0.1}, {"kind": "housing"}]
    explorer = open_explorer(
        str(small_directory), read_config({"model": {"baseline": "paper"}, "policy": policies})
    )
    html = explorer.render_page("nonce")
    settings = json.loads(html.split('application/json">')[1].split("</script>")[0])["initialSettings"]
    assert (settings["policy"], settings["increase"], settings["end"], settings["ranking"]) == (
        "housing",
        0.25,
        "top",
        "college_rate_low",
    )
    assert "The baseline is the paper" in html
    headlines = explorer.compute_results({"policy": {"kind": "housing"}})["headlines"]
    rate = headlines["In the whole country"]["College rate, children of non-college parents"]
    assert rate == f"{small_reference['policies']['housing']['college_rate_low_pp']:+.2f} points"
    assert (
        headlines["Cost"]["Outlay a year"] == "unknown"
        and "Young adults' welfare a year, before cost" in headlines["In the whole country"]
    )
    config_file = explorer.create_download({"file": "scenario.toml", "policies": [{"kind": "housing"}]})
    assert tomllib.loads(config_file.decode())["model"]["baseline"] == "paper"


def test_paper_only_parameter_selects_paper_baseline(small_directory):
    explorer = open_explorer(str(small_directory), read_config({"parameters": {"phi": [0.5, 0.6]}}))
    assert explorer.places.data_baseline is None
    assert explorer.config.model.baseline == "paper"


def test_foundation_option_requires_tax_base(explorer, places_baseline):
    assert "foundation" in [option.name for option in build_policy_options(explorer.baseline)]
    assert "foundation" not in [option.name for option in build_policy_options(places_baseline)]


def test_form_settings_represent_only_supported_policies(explorer):
    def convert_policy(**policy):
        return convert_to_form_settings(coerce_policy(policy), explorer.baseline)

    table = explorer.places.neighborhoods
    market = table["market"][0]
    by_market = convert_policy(kind="grant", floor=9.0, where={"markets": [market]})
    assert by_market["place"] == table["neighborhood"][table["market"] == market].tolist()
    assert convert_policy(kind="equalization", states=["state 03"])["state"] == ["03"]
    assert convert_policy(kind="grant", amount={"formula": "pupils"})["formula"] == "pupils"
    assert (
        convert_policy(kind="grant", budget=5.0)
        is convert_policy(kind="subsidy", schedule=[0.0, 1.0])
        is None
    )


def test_equivalent_place_selections_give_equal_results(explorer):
    selections = [
        {"neighborhoods": ["01010"]},
        ["01010"],
        "01010",
        "Place 10",
        {"01010": True},
        [n == 9 for n in range(40)],
    ]
    results = [
        explorer.compute_results({"policy": {"kind": "grant", "amount": 500, "where": where}})["headlines"]
        for where in selections
    ]
    assert results == [results[0]] * len(selections) and results[0]["Cost"]["Outlay a year"] != "none"


def build_policy(option, values):
    """Return the policy table that the form posts for `option`, where `values` holds the displayed slider values."""
    values = {slider.key: values[slider.key] / slider.scale for slider in option.sliders}
    policy = {**option.policy, **{key: values[key] for key in values if f"{{{key}}}" not in option.formula}}
    if option.formula or option.name == "formula":
        policy["amount"] = {"formula": option.formula.format(**values) or "100"}
    return policy


@pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")
@pytest.mark.parametrize(
    "name",
    ["grant", "floor", "foundation", "poverty", "swap", "formula", "equalization", "subsidy", "housing"],
)
def test_slider_bounds_solve_differ_and_match_python(explorer, name):
    (option,) = (option for option in build_policy_options(explorer.baseline) if option.name == name)
    defaults = {slider.key: slider.default for slider in option.sliders}
    for slider in option.sliders:
        assert slider.minimum <= slider.default <= slider.maximum
        rate_changes = []
        for bound in (slider.minimum, slider.maximum):
            policy = build_policy(option, defaults | {slider.key: bound})
            layer = explorer.compute_results({"policy": policy})["view"]["layers"][0]
            economy = coerce_policy(policy).apply(explorer.baseline.economy, explorer.baseline)
            reform = sg.solve(economy, explorer.baseline)
            expected = 100 * (np.asarray(reform.college_rate[0]) - explorer.baseline.college_rate[0])
            resolution = 10.0 ** -layer["decimals"]
            values = np.array(layer["values"])[explorer.places.market if layer["byMarket"] else slice(None)]
            np.testing.assert_allclose(
                values * resolution, expected, atol=0.5 * resolution + 1e-6, err_msg=slider.key
            )
            rate_changes.append(expected)
        assert np.abs(rate_changes[1] - rate_changes[0]).max() > 1e-4, slider.key
