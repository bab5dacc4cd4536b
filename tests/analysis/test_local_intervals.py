"""Intervals for yearly amounts and for selected places."""

from numpy.testing import assert_allclose

import spatial_ge as sg

STATE = {"states": ["02"]}
AID = {"kind": "grant", "amount": {"formula": "local_per_pupil / 10"}, "paid_by": "state", "where": STATE}


def test_local_intervals_agree_between_derivatives_and_draws(small_data):
    model = {"baseline": "data", "local_ownership": 0.65, "school_effect": 2.8}
    standard_errors = {"rho": 0.01, "school_effect": 0.03, "local_ownership": 0.01, "aid.pass_through": 0.005}
    policies = {"aid": AID | {"pass_through": 0.5}}
    result = sg.uncertainty(small_data, standard_errors, policies, model=model, where=STATE, draws=64)
    study = sg.study(sg.calibrate(small_data, **model), policies)
    expected_estimates = {"for_places": study.for_places(STATE).loc["aid"], "amounts": study.amounts()["aid"]}
    for table_name, expected in expected_estimates.items():
        table = getattr(result, table_name)
        by_derivatives, by_draws = table.loc["derivatives"].loc["aid"], table.loc["draws"].loc["aid"]
        assert_allclose(by_derivatives["estimate"], expected[by_derivatives.index].astype(float), rtol=1e-9)
        assert_allclose(by_derivatives["se"], by_draws["se"], rtol=0.15)
        assert (by_derivatives["se"] > 0).all()
    assert (result.sensitivity.abs().max() > 0).to_dict() == dict.fromkeys(standard_errors, True)
    interval = result.summary()["for_places"]["draws"]["aid"]["home_value_pct"]
    assert interval["lower"] < interval["estimate"] < interval["upper"]
    assert result.to_xarray()["for_places_se"].sel(for_places="outlay").size == 2


def test_intervals_omit_unknown_outlay_and_solver_noise(small_data):
    policies = {"same money": {"kind": "equalization"}, "free": {"kind": "housing"}}
    result = sg.uncertainty(
        small_data, {"rho": 0.1}, policies, model={"baseline": "paper"}, method="draws", draws=8
    )
    amounts = result.amounts.loc["draws"]
    assert amounts.loc["free", "outlay"].isna().all()
    assert not amounts.loc["same money", "school_spending"].any()
    equalization_text, housing_text = repr(result).split("free, in the whole country", maxsplit=1)
    assert "Outlay" in equalization_text
    assert "Outlay" not in housing_text
