"""Every entry point accepts the same forms of `where` and of numbers by place, with the same meaning."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.config import read_config
from spatial_ge.policies.kinds import coerce_policy

AMOUNTS = np.array([100.0, 200, 300, *[0] * 37])
IS_SELECTED = AMOUNTS > 0


@pytest.fixture(scope="module")
def baseline(solve_with_columns):
    return solve_with_columns(aid=AMOUNTS, eligible=IS_SELECTED * 1)


@pytest.fixture
def grant_forms(baseline, tmp_path):
    """The arguments of a grant in every supported form, each with the expected amounts per pupil."""
    ids, path = baseline.economy.places.index, tmp_path / "grants.csv"
    pd.DataFrame({"neighborhood": ids, "amount": AMOUNTS})[IS_SELECTED].to_csv(path, index=False)
    where_forms = [
        {"neighborhoods": list(ids[IS_SELECTED])},
        {"top": "aid", "share": 3 / 40},
        list(ids[IS_SELECTED]),
        ids[IS_SELECTED],
        IS_SELECTED,
        IS_SELECTED * 1,
        IS_SELECTED.tolist(),
        pd.Series(IS_SELECTED, ids)[::-1],
        pd.Series(True, ids[IS_SELECTED]),
        pd.Series(IS_SELECTED, ids)[::-1].to_xarray(),
        dict.fromkeys(ids[IS_SELECTED], True),
        dict(zip(ids, IS_SELECTED * 1, strict=True)),
        str(path),
        path,
        "eligible",
    ]
    amount_forms = [
        AMOUNTS,
        AMOUNTS.tolist(),
        pd.Series(AMOUNTS, ids)[::-1],
        dict(zip(ids[IS_SELECTED], AMOUNTS[IS_SELECTED], strict=True)),
        str(path),
        path,
        "aid",
    ]
    return [
        *(({"amount": 100, "where": where}, 100 * IS_SELECTED) for where in where_forms),
        *(({"amount": amount}, AMOUNTS) for amount in amount_forms),
    ]


def compute_federal_amounts(economy):
    return economy.pupil_grant[0] * economy.money_unit


def count_housing_changes(reform, baseline):
    return int((reform.housing != baseline.economy.housing).sum())


@pytest.mark.quick
@pytest.mark.filterwarnings("error")
def test_forms_match_across_function_mapping_and_configuration(baseline, grant_forms, tmp_path):
    economy, config_path = baseline.economy, tmp_path / "config.toml"
    for arguments, expected in grant_forms:
        spec = coerce_policy({"kind": "grant", **arguments})
        config_path.write_text(tomli_w.dumps(read_config({"policy": [spec]}).to_dict()))
        (restored_spec,) = read_config(config_path).policy
        for reform in (
            sg.policies.grant(economy, baseline, **arguments),
            spec.apply(economy, baseline),
            restored_spec.apply(economy, baseline),
        ):
            assert_allclose(compute_federal_amounts(reform), expected, err_msg=str(arguments))
        assert spec.describe(baseline).startswith("Adds")


def test_schedule_scales_every_form(baseline, grant_forms):
    for arguments, expected in grant_forms:
        spec = coerce_policy({"kind": "grant", "schedule": [0.5], **arguments})
        assert_allclose(compute_federal_amounts(spec.apply(baseline.economy, baseline)), expected / 2)


def test_saved_study_preserves_every_form(baseline, grant_forms, tmp_path):
    parts = [{"kind": "grant", **arguments} for arguments, _ in grant_forms]
    study = sg.study(baseline.economy, {"grants": {"kind": "combination", "parts": parts}})
    sg.save(study, tmp_path / "study.nc")
    scenario = sg.load(tmp_path / "study.nc").scenarios["grants"]
    assert scenario.spec.describe(baseline) == study.scenarios["grants"].description
    assert scenario.reached.tolist() == IS_SELECTED.tolist()
    for part, (arguments, expected) in zip(scenario.spec.parts, grant_forms, strict=True):
        reform = part.apply(baseline.economy, baseline)
        assert_allclose(compute_federal_amounts(reform), expected, err_msg=str(arguments))


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({"amount": 1, "where": []}, "(neighborhoods|where).*at least 1"),
        ({"amount": 1, "where": "02"}, r"{ states = \['02'\] }"),
        ({"amount": "2 * aid"}, r"amount.*{ formula = '2 \* aid' }"),
        ({"amount": "aids"}, "amount.*'aids'.*'aid'"),
        ({"amount": 1, "where": "aid"}, "where.*'aid'.*100.*'01001'.*top = 'aid'"),
        ({"amount": 1, "where": {"state": ["01"]}}, "state.*'states'"),
        ({"amount": 1, "where": {"top": "rent", "bottom": "aid"}}, "top='rent'.*bottom='aid'"),
        ({"amount": 1, "where": [True, False]}, r"where.* 40 .*\(2,\)"),
        ({"amount": [1.0, 2.0]}, "amount.* 40 "),
        ({"amount": {"01001": 1, "Place 1": 2}}, "amount.*'Place 1'"),
        ({"amount": 1, "budget": 1}, "got amount and budget"),
        ({"amount": 1, "weights": "aid"}, "weights.*budget.*got amount"),
        ({"floor": 1, "pass_through": 0.5}, r"pass_through.*floor.*0\.5"),
        ({"amount": 1, "pass_through": 1.5}, r"pass_through.*1\.5"),
        ({"amount": 1, "paid_by": "county"}, "paid_by.*'county'"),
        ({"budget": 1, "weights": 0}, "budget.*weights"),
    ],
)
def test_invalid_input_message_matches_across_entry_points(baseline, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.policies.grant(baseline.economy, baseline, **arguments)
    with pytest.raises(sg.InputError, match=pattern):
        coerce_policy({"kind": "grant", **arguments}).apply(baseline.economy, baseline)


@pytest.mark.parametrize(
    ("row", "pattern"),
    [
        ("99999,1", "row 3, column 'neighborhood'.*'99999'"),
        ("Place 1,1", "row 3, column 'neighborhood'"),
        ("01002,", "row 3, column 'amount'"),
        ("01002,inf", r"row 3 \(.?inf.?\), column 'amount'"),
    ],
)
def test_file_error_names_row_and_column(baseline, tmp_path, row, pattern):
    path = tmp_path / "grants.csv"
    path.write_text(f"neighborhood,amount\n01001,5\n{row}\n01003,7\n")
    with pytest.raises(sg.InputError, match=rf"grants\.csv, {pattern}") as error:
        sg.policies.grant(baseline.economy, baseline, path)
    assert "empty" not in str(error.value)  # An empty cell is not accepted, so no hint may suggest one.


def test_where_accepts_xz_compressed_file(baseline, tmp_path):
    path = tmp_path / "eligible.csv.xz"
    baseline.economy.places.index[IS_SELECTED].to_frame().to_csv(path, index=False)
    reform = sg.policies.grant(baseline.economy, baseline, 100, where=str(path))
    assert_allclose(compute_federal_amounts(reform), 100 * IS_SELECTED)


def test_mapping_with_mixed_key_types_raises_input_error(baseline, synthetic_data):
    economy = baseline.economy
    mapping = {economy.places.index[0]: 1, 99: 1}
    for arguments in ({"amount": mapping}, {"amount": 1, "where": mapping}):
        with pytest.raises(sg.InputError, match="neighborhood '99'"):
            sg.policies.grant(economy, baseline, **arguments)
    with pytest.raises(sg.InputError, match="economy"):
        sg.solve(mapping)
    with pytest.raises(sg.InputError):
        sg.compare(baseline, mapping)
    with pytest.raises(sg.InputError, match="housing"):
        economy.replace(housing=mapping)
    with pytest.raises(sg.InputError, match="share"):
        sg.policies.select(baseline, top="rent", share=mapping)
    with pytest.raises(sg.InputError, match="99"):
        sg.calibrate(synthetic_data, {"rho": 1.5, 99: 1})


@pytest.mark.parametrize(
    ("options", "expected_count"), [({"share": 0.19}, 8), ({"share": 0.2}, 8), ({"share": 0.21}, 9), ({}, 40)]
)
def test_explicit_share_restricts_housing_even_at_default_value(baseline, options, expected_count):
    economy, increase = baseline.economy, np.full(40, 0.1)
    reform = sg.policies.housing(economy, baseline, increase, **options)
    assert count_housing_changes(reform, baseline) == expected_count
    config = read_config({"policy": [{"kind": "housing", "increase": increase, **options}]})
    complete_config = read_config(read_config(None).to_dict() | {"policy": config.to_dict()["policy"]})
    for spec in (*config.policy, *read_config(config.to_dict()).policy, *complete_config.policy):
        assert count_housing_changes(spec.apply(economy, baseline), baseline) == expected_count


def test_unused_share_warns_in_function(baseline):
    with pytest.warns(sg.SpatialWarning, match="share.*where"):
        sg.policies.subsidy(baseline.economy, baseline, share=0.2, where=IS_SELECTED)
    with pytest.warns(sg.SpatialWarning, match="share.*top or bottom"):
        sg.policies.select(baseline, share=0.2)


@pytest.mark.parametrize("share", [0.2, 0.3])
def test_unused_share_raises_in_configuration(share):
    with pytest.raises(sg.InputError, match=f"where.*share={share}"):
        coerce_policy({"kind": "subsidy", "share": share, "where": {"states": ["01"]}})
    with pytest.raises(sg.InputError, match=f"top or bottom.*share={share}"):
        coerce_policy({"kind": "subsidy", "where": {"states": ["01"], "share": share}})


def test_series_is_aligned_by_id(baseline):
    weights = pd.Series(np.linspace(1, 2, 40), baseline.economy.places.index)
    grant_weight = sg.policies.funding(baseline.economy, baseline, weights[::-1]).grant_weight
    assert_allclose(grant_weight / grant_weight[0], weights.to_numpy())


def test_reached_table_matches_for_places_and_escapes_names(baseline):
    neighborhood, state = baseline.economy.places.neighborhoods[["neighborhood", "state"]].iloc[0]
    name, policy = "<b>aid", {"kind": "grant", "amount": 100, "where": [neighborhood]}
    study = sg.study(baseline.economy, {name: policy, "all": {"kind": "grant", "amount": 100}})
    table = study.reached()
    assert table.index.tolist() == [(name, "1 neighborhood"), (name, f"all of state {state}")]
    for row_index, where in enumerate([policy["where"], {"states": [state]}]):
        assert table.iloc[row_index].tolist() == study.for_places(where).loc[name].tolist()
    html = study._repr_html_()
    assert "&lt;b&gt;aid" in html
    assert name not in html
