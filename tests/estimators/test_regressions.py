"""Identities that least squares and PPML must satisfy, and their validation of input."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spatial_ge as sg
from spatial_ge.estimators import fixed_effects
from spatial_ge.estimators.covariance import Inference
from spatial_ge.estimators.least_squares import fit_least_squares
from spatial_ge.estimators.results import Estimates
from spatial_ge.estimators.two_way import fit_two_way_ppml

parametrize_estimators = pytest.mark.parametrize("estimator", [sg.ppml, sg.iv])


@pytest.mark.parametrize("dense_levels", [1500, 0])
@pytest.mark.parametrize("seed", range(10))
def test_absorbed_effects_match_explicit_dummies(seed, dense_levels, monkeypatch):
    monkeypatch.setattr(fixed_effects, "MAX_DENSE_LEVELS", dense_levels)
    rng, rows = np.random.default_rng(seed), 120
    factors = [rng.integers(rng.integers(2, 25), size=rows) for _ in range(seed % 3 + 1)]
    factors += [factors[0] // 3] * (seed % 2)  # This factor is nested, and therefore redundant.
    x, y, weights = rng.normal(size=(rows, 2)), rng.normal(size=rows), rng.lognormal(0, 2, rows)
    design = np.hstack([x, *(np.eye(f.max() + 1)[f] for f in factors)])
    inverse = np.linalg.pinv(design * np.sqrt(weights)[:, None], rcond=1e-12) * np.sqrt(weights)
    residuals = y - design @ inverse @ y
    fit = fit_least_squares(y, x, ["a", "b"], absorb=factors, weights=weights)
    np.testing.assert_allclose(fit.coef, (inverse @ y)[:2], atol=1e-10)
    np.testing.assert_allclose(fit.residuals, residuals, atol=1e-9)
    np.testing.assert_allclose(
        fit.compute_covariance(Inference()).matrix, (inverse[:2] * residuals**2) @ inverse[:2].T, atol=1e-10
    )
    assert fit.parameter_count == np.linalg.matrix_rank(design)


def test_weakly_connected_effects_are_absorbed_exactly():
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(2500), 4)
    firm = worker + np.tile([0, 0, 1, 1], 2500)
    absorbed = rng.normal(size=2500).cumsum()[worker] + rng.normal(size=2501)[firm]
    x = rng.normal(size=len(worker))
    fit = fit_least_squares(2 * x + absorbed, np.c_[absorbed, x], ["absorbed", "x"], absorb=[worker, firm])
    assert (fit.collinear, fit.regressors, fit.coef.item()) == (["absorbed"], [1], approx(2, abs=1e-10))


@parametrize_estimators
def test_integer_weights_match_repeated_rows(panel, estimator):
    panel["times"] = np.ceil(panel["weight"]).astype(int)
    options = {"absorb": ["firm", "year"], "cluster": "region"}
    weighted = estimator(panel, "count", ["x", "v"], weights="times", **options)
    repeated = estimator(panel.loc[panel.index.repeat(panel["times"])], "count", ["x", "v"], **options)
    pd.testing.assert_frame_equal(weighted.tidy(), repeated.tidy(), rtol=1e-7)


@pytest.mark.parametrize(("estimator", "link"), [(sg.ppml, np.log), (sg.iv, np.asarray)])
def test_fixed_effects_reconstruct_fit_in_any_row_order(panel, estimator, link):
    absorb = ["year", "firm", "region"]
    panel["firm"] = panel["firm"].map("{:05}".format)
    fit, shuffled = (
        estimator(t, "count", "x", absorb=absorb) for t in (panel, panel.sample(frac=1, random_state=0))
    )
    reconstructed = fit.coef["x"] * panel["x"] + sum(
        panel[name].map(fit.fixed_effects[name]) for name in absorb
    )
    np.testing.assert_allclose(link(fit.fitted), reconstructed, atol=1e-9)
    for name in absorb:
        pd.testing.assert_series_equal(
            fit.fixed_effects[name].sort_index(), shuffled.fixed_effects[name].sort_index()
        )
    assert "00007" in fit.fixed_effects["firm"] and fit.fixed_effects["firm"].mean() == approx(0, abs=1e-12)


@pytest.mark.parametrize("spread", [1, 10])
def test_offset_matches_exposure_weighted_rate(panel, spread):
    panel["offset"] = spread * np.log(panel["weight"]) + 40
    panel["exposure"] = np.exp(panel["offset"])
    panel["rate"] = panel["count"] / panel["exposure"]
    counts = sg.ppml(panel, "count", ["x", "v"], offset="offset")
    pd.testing.assert_frame_equal(
        counts.tidy(), sg.ppml(panel, "rate", ["x", "v"], weights="exposure").tidy()
    )


def test_ppml_recovers_flows_across_twenty_orders_of_magnitude():
    rng = np.random.default_rng(0)
    origin, destination = np.indices((30, 25)).reshape(2, -1)
    x, sizes = rng.normal(size=750), rng.uniform(-12, 12, 55)
    table = pd.DataFrame({"o": origin, "d": destination, "x": x})
    table["y"] = np.exp(sizes[origin] + sizes[30 + destination] - 2 * x)
    fit = sg.ppml(table, "y", "x", absorb=["o", "d"])
    np.testing.assert_allclose(fit.fitted, table["y"], rtol=1e-8)
    dense, _, _ = fit_two_way_ppml(table["y"].to_numpy().reshape(30, 25), x.reshape(1, 30, 25))
    assert (fit.coef.item(), dense.item()) == approx((-2, -2), abs=1e-10)


@pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
@pytest.mark.parametrize("seed", [*range(12), 183, 771])
def test_ppml_converges_with_outliers(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(20, 300)
    table = pd.DataFrame({"a": rng.standard_t(1.5, rows), "b": rng.lognormal(0, 2, rows)})
    table["f"], table["g"] = rng.integers(8, size=rows), rng.integers(6, size=rows)
    table["w"] = rng.lognormal(0, seed % 4, rows)
    table["y"] = rng.lognormal(0, 1 + seed % 6, rows) * (rng.random(rows) < 0.6)
    fit = sg.ppml(table, "y", ["a", "b"], absorb=["f", "g"][: seed % 3], weights="w")
    used = table.drop(fit.dropped)
    weighted = used[["a", "b"]].assign(one=1).T * used["w"]
    np.testing.assert_allclose(weighted @ fit.fitted, weighted @ used["y"], rtol=1e-9)


def test_ppml_raises_at_max_steps(panel):
    with pytest.raises(sg.ConvergenceError, match=r"max_steps=2.*tol=1e-09"):
        sg.ppml(panel, "count", "x", max_steps=2)


@parametrize_estimators
def test_exact_fit_has_nan_standard_errors(estimator):
    with pytest.warns(sg.SpatialWarning, match=r"parameters.*rows"):
        fit = estimator(pd.DataFrame({"y": [1, 3], "x": [0, 1]}), "y", "x", small_sample="n-k")
    assert fit.se.isna().all() and fit.fitted.tolist() == approx([1, 3])


def test_weak_instruments_warn(panel):
    with pytest.warns(sg.SpatialWarning, match=r"'d'.*first-stage F"):
        sg.iv(panel, "y", "x", "d", "v")


@parametrize_estimators
@pytest.mark.parametrize(
    ("overrides", "arguments", "pattern"),
    [
        ({}, {"absorb": "frim"}, "'frim'.*'firm'"),
        ({"x": "ten"}, {}, "'x'.*row 0.*'ten'"),
        ({"x": -np.inf}, {}, "'x'.*row 0.*-inf"),
        ({"x": np.nan}, {}, "600 rows.*'x'"),
        ({"x": pd.Timestamp("2020-01-01")}, {}, "'x'.*datetime64"),
        ({"x": 1e200}, {}, "float64"),
        ({"weight": -1}, {"weights": "weight"}, "'weight'.*row 0.*-1"),
        ({}, {"weights": np.ones(600)}, "column.*ndarray"),
        ({"region": 1}, {"cluster": "region"}, "cluster.* 1"),
        ({}, {"small_sample": True}, "small_sample.*True"),
        ({}, {"absorb": ["firm", "firm"]}, "'firm'"),
    ],
)
def test_invalid_input_error_names_argument_and_value(panel, estimator, overrides, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        estimator(panel.assign(**overrides), "count", "x", **arguments)


def test_invalid_model_error_names_column(panel):
    with pytest.raises(sg.InputError, match=r"'y'.*row.* -"):
        sg.ppml(panel, "y", "x")
    with pytest.raises(sg.InputError, match=r"'y'.*zero"):
        sg.ppml(panel.assign(y=0), "y", "x")
    with pytest.raises(sg.InputError, match="'d'"):
        sg.iv(panel, "y", "x", "d", "d")
    with pytest.raises(sg.InputError, match=r"endogenous.*'z1'"):
        sg.iv(panel, "y", "x", instruments="z1")
    with pytest.raises(sg.InputError, match=r"table.*ndarray"):
        sg.iv(panel.to_numpy(), "y")


def test_repr_includes_every_term_and_note():
    names = [f"term_{k}" for k in range(100)]
    result = Estimates.from_arrays(
        names, np.ones(100), np.full(100, 0.25), title="T", rows_used=1200, notes=("A note.",)
    )
    assert all(text in repr(result) for text in [*names, "1,200 used", "Note: A note."])
    assert result.tidy(0.9).iloc[0].tolist() == approx([1, 0.5, 2, 0.0455003, 0.1775732, 1.8224268], abs=1e-7)
    with pytest.raises(sg.InputError, match=r"level.*95\."):
        result.tidy(95)
