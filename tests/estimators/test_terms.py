"""Categorical regressors, interacted effects, and predictions for new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spatial_ge as sg
from spatial_ge.estimators import fixed_effects

pytestmark = pytest.mark.filterwarnings("error")
parametrize_estimators = pytest.mark.parametrize("estimator", [sg.ppml, sg.iv])


@pytest.fixture
def three_categories():
    return pd.DataFrame({"y": [1, 3, 9, 11, 3, 5], "x": pd.Categorical([1, 1, 2, 2, 3, 3])})


@pytest.mark.quick
def test_numeric_categories_expand_to_dummies(three_categories):
    assert sg.iv(three_categories, "y", "x").coef.to_dict() == approx({"constant": 2, "x[2]": 8, "x[3]": 2})
    fit = sg.ppml(three_categories, "y", "x")
    assert fit.coef.tolist() == approx(np.log([2, 5, 2]))
    assert "Base categories: x = 1" in repr(fit)
    assert fit.predict(pd.DataFrame({"x": [3.0, 1.0]})).tolist() == approx([4, 2])


def test_base_category_is_first_in_sample(three_categories):
    three_categories["x"] = pd.Categorical(
        list("aabbcc"), categories=["unused", "incomplete", "c", "a", "b", ""]
    )
    extra = pd.DataFrame(
        {"y": [np.nan, 7, 7], "x": pd.Series(["incomplete", "", None], dtype=three_categories["x"].dtype)}
    )
    with pytest.warns(sg.SpatialWarning, match=r"3 rows.*'x' \(2\), 'y' \(1\)"):
        fit = sg.iv(pd.concat([three_categories, extra]), "y", "x")
    assert fit.coef.to_dict() == approx({"constant": 4, "x[a]": -2, "x[b]": 6})


def test_separated_base_category_is_replaced(three_categories):
    with pytest.warns(sg.SpatialWarning, match=r"2 separated rows.*'x\[2\]'"):
        fit = sg.ppml(three_categories.assign(y=[0, 0, 9, 11, 3, 5]), "y", "x")
    assert fit.base_categories == {"x": 2}
    assert fit.coef.to_dict() == approx({"constant": np.log(10), "x[3]": np.log(0.4)})


@parametrize_estimators
def test_degenerate_categories_warn_or_raise(three_categories, estimator):
    with pytest.warns(sg.SpatialWarning, match=r"collinear.*'x\[1\]'"):
        estimator(three_categories[:2], "y", "x")
    with pytest.warns(sg.SpatialWarning, match=r"'x'.* 1,"):
        estimator(three_categories[1:], "y", "x")
    with pytest.raises(sg.InputError, match=r"'x'.*2,001"):
        estimator(pd.DataFrame({"y": 1, "x": pd.Categorical(range(2001))}), "y", "x")
    with pytest.raises(sg.InputError, match=r"'x\[2\]'"):
        estimator(three_categories.assign(**{"x[2]": range(6)}), "y", ["x", "x[2]"])


def test_categories_match_dummies_in_every_two_stage_role(panel):
    bins = {
        "x": pd.qcut(panel["x"], 3),
        "d": pd.cut(panel["d"], [-99, 0.3, 99]),
        "z1": pd.qcut(panel["z1"], 4),
    }
    table = panel.assign(**bins)
    dummies = [pd.get_dummies(table[[name]], drop_first=True) for name in bins]
    explicit_fit = sg.iv(panel.join(dummies), "y", *(block.columns for block in dummies), absorb="firm")
    fit = sg.iv(table, "y", "x", "d", "z1", absorb="firm")
    np.testing.assert_allclose(fit.tidy(), explicit_fit.tidy())
    np.testing.assert_allclose(fit.predict(table), explicit_fit.fitted)
    assert fit.overidentification == explicit_fit.overidentification


@parametrize_estimators
def test_tuple_of_ids_is_an_interaction(panel, estimator):
    panel["half"] = pd.Categorical(np.where(panel["year"] < 4, "early", "late"))
    panel["joined"] = panel["half"].astype(str) + panel["region"].astype(str)
    pair = ("region", "half")
    fit, joined = (
        estimator(panel, "count", "x", absorb=["firm", ids], cluster=[ids]) for ids in (pair, "joined")
    )
    pd.testing.assert_frame_equal(fit.tidy(), joined.tidy())
    assert fit.fixed_effects[pair][3, "late"] == approx(joined.fixed_effects["joined"]["late3"])
    assert "firm and region × half" in fit.title and "region × half (24)" in fit.errors
    assert list(estimator(panel, "count", "x", absorb=pair).fixed_effects) == list(pair)
    with pytest.warns(sg.SpatialWarning, match=r"'half' \(5\)"):
        estimator(panel.assign(half=panel["half"][5:]), "count", "x", absorb=[pair])
    for ids, pattern in [(("region", "yaer"), "'yaer'.*'year'"), ((), r"absorb.*\(\)")]:
        with pytest.raises(sg.InputError, match=pattern):
            estimator(panel, "count", "x", absorb=[ids])


@pytest.mark.parametrize("absorb", [[], ["firm"], ["firm", "year", "region"]])
def test_out_of_sample_predictions_match_statsmodels(panel, absorb):
    import statsmodels.api as sm

    training, held_out = panel[:500], panel[500:].drop(columns="count")
    terms = " + ".join(["x", *(f"C({name})" for name in absorb)])
    reference = sm.GLM.from_formula(
        f"count ~ {terms}", training, family=sm.families.Poisson(), offset=training["v"]
    )
    fit = pickle.loads(pickle.dumps(sg.ppml(training, "count", "x", absorb=absorb, offset="v")))
    expected = reference.fit(tol=1e-12).predict(held_out, offset=held_out["v"])
    pd.testing.assert_series_equal(fit.predict(held_out), expected, check_names=False, rtol=1e-8)
    np.testing.assert_allclose(fit.predict(), fit.predict(training))
    expected = sm.OLS.from_formula(f"count ~ {terms}", training).fit().predict(held_out)
    np.testing.assert_allclose(
        sg.iv(training, "count", "x", absorb=absorb).predict(held_out), expected, atol=1e-9
    )


@pytest.mark.parametrize("dense_levels", [1500, 0])
@pytest.mark.parametrize("seed", range(8))
def test_predictions_are_finite_exactly_in_row_span(seed, dense_levels, monkeypatch):
    monkeypatch.setattr(fixed_effects, "MAX_DENSE_LEVELS", dense_levels)
    rng, absorb = np.random.default_rng(seed), list("abc")[: seed % 4]
    table = pd.DataFrame(rng.integers(7, size=(60, 3)), columns=list("abc")).assign(x=rng.normal(size=60))
    table["duplicate"] = 2 * table["x"] + (np.arange(60) > 50)
    dummies = [np.eye(7)[table[name]] for name in absorb]
    design = np.column_stack([np.ones(60), table[["x", "duplicate"]], *dummies])
    table["y"] = design @ rng.normal(size=design.shape[1])
    training = design[:13]
    in_span = np.abs(design - design @ np.linalg.pinv(training, rcond=1e-10) @ training).max(axis=1) < 1e-8
    with pytest.warns(sg.SpatialWarning):
        predicted = sg.iv(table[:13], "y", ["x", "duplicate"], absorb=absorb).predict(table)
    np.testing.assert_allclose(predicted, table["y"].where(in_span), atol=1e-8)


@pytest.mark.parametrize(
    ("overrides", "pattern"),
    [
        ({"x": np.nan}, "prediction.* 1 row.*'x'"),
        ({"firm": 99}, "1 row.*firm.* 99"),
        ({"year": 99}, "1 row.*year.* 99"),
        ({"size": 0.5}, "1 row.*row 7"),
        ({"x": 1e6}, "1 row.*overflow"),
    ],
)
def test_undetermined_row_predicts_nan(panel, overrides, pattern):
    panel["size"] = np.sqrt(panel["firm"])
    with pytest.warns(sg.SpatialWarning, match=r"collinear.*'size'"):
        fit = sg.ppml(panel.astype({"year": "category"}), "count", ["x", "year", "size"], absorb="firm")
    panel.loc[7, list(overrides)] = list(overrides.values())
    with pytest.warns(sg.SpatialWarning, match=pattern):
        np.testing.assert_allclose(fit.predict(panel), fit.fitted.mask(panel.index == 7))
    with pytest.raises(sg.InputError, match="'firm'"):
        fit.predict(panel.drop(columns="firm"))


def test_unknown_ids_predict_nan(panel):
    fit = sg.iv(panel, "y", "x", absorb=["firm", "year"])
    with pytest.warns(sg.SpatialWarning, match=r"600 rows.*firm.* '"):
        assert fit.predict(panel.astype({"firm": str})).isna().all()
