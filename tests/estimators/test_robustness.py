"""Regressions under extreme units, collinearity, missing values, weak identification and degenerate variances."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spatial_ge as sg

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*first-stage F =", r"ignore:.* only \d+ clusters")
PLACE_COLUMNS = ["origin", "destination"]
SLOPE, ROBUST_SE = -1.8592366, 0.1121298
parametrize_estimators = pytest.mark.parametrize("estimator", [sg.ppml, sg.iv])


def test_ppml_without_zeros_drops_nothing_and_matches_margins(nine_flows):
    fit = sg.ppml(nine_flows, "flow", ["log_distance"], absorb=PLACE_COLUMNS)
    assert (fit.rows_used, len(fit.dropped)) == (9, 0)
    assert (fit.coef.item(), fit.se.item()) == approx((SLOPE, ROBUST_SE), abs=1e-7)
    assert fit.fitted.groupby(nine_flows["origin"]).sum().tolist() == approx([64, 81, 51])
    assert fit.fitted.groupby(nine_flows["destination"]).sum().tolist() == approx([65, 78, 53])


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (-1, 0), (1e-12, 0), (1e12, 0), (1, 0.3), (0.1, 1e6)])
def test_separation_is_invariant_to_regressor_units(unit, origin):
    table = pd.DataFrame({"y": [0, 0, 2, 4, 5, 7], "a": [0, 1, 0, 0, 1, 1]}, index=list("uvwxyz"))
    table["b"] = origin + unit * np.array([1, 1, 0, 0, 0, 0])
    with pytest.warns(sg.SpatialWarning, match=r"2 separated rows.*'b'"):
        fit = sg.ppml(table, "y", ["a", "b"])
    assert (list(fit.dropped), fit.collinear) == (["u", "v"], ("b",))
    assert fit.coef.to_dict() == approx({"constant": np.log(3), "a": np.log(2)})


def test_zero_weight_row_does_not_prevent_separation():
    table = pd.DataFrame({"y": [0, 9, 2, 4], "b": [1, 1, 0, 0], "w": [1, 0, 1, 1]})
    with pytest.warns(sg.SpatialWarning):
        fit = sg.ppml(table, "y", "b", weights="w")
    assert (list(fit.dropped), list(fit.missing), fit.rows_dropped) == ([0], [1], 2)


@parametrize_estimators
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e9, 0), (1e-9, 0), (1, 100), (0, 0), (0, 0.1)])
def test_regressor_absorbed_by_effects_is_dropped(nine_flows, estimator, unit, origin, dtype):
    absorbed = np.add.outer([0.1, 0.7, 1.3], [0.2, 0.5, 1.1]).ravel()
    nine_flows["s"] = (origin + unit * absorbed).astype(dtype)
    with pytest.warns(sg.SpatialWarning, match=r"collinear.*'s'"):
        fit = estimator(nine_flows, "flow", ["s", "log_distance"], absorb=PLACE_COLUMNS)
    assert fit.coef.to_dict() == approx(
        estimator(nine_flows, "flow", "log_distance", absorb=PLACE_COLUMNS).coef.to_dict()
    )


@parametrize_estimators
def test_small_difference_of_large_columns_is_collinear(panel, estimator):
    panel["start"] = 1e10 + panel["x"]
    panel["end"] = 1e10 + panel["x"] + panel["v"]
    with pytest.warns(sg.SpatialWarning, match=r"collinear.*'v'"):
        fit = estimator(panel, "count", ["start", "end", "v"], absorb="year")
    assert fit.coef["end"] == approx(estimator(panel, "count", ["x", "v"], absorb="year").coef["v"], rel=1e-4)


@pytest.mark.parametrize("unit", [1e12, 1e-12, 1e200, 1e-200])
def test_ppml_is_invariant_to_outcome_units(nine_flows, unit):
    fit = sg.ppml(
        nine_flows.assign(flow=nine_flows["flow"] * unit), "flow", "log_distance", absorb=PLACE_COLUMNS
    )
    assert (fit.coef.item(), fit.se.item()) == approx((SLOPE, ROBUST_SE), abs=1e-7)


@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_ppml_is_equivariant_to_regressor_units(nine_flows, unit):
    nine_flows["log_distance"] *= unit
    fit = sg.ppml(nine_flows, "flow", "log_distance", absorb=PLACE_COLUMNS)
    assert (fit.coef.item() * unit, fit.se.item() * unit) == approx((SLOPE, ROBUST_SE), abs=1e-7)


@parametrize_estimators
@pytest.mark.parametrize("absorb", [[], ["firm", "year"]])
def test_large_regressor_mean_preserves_precision(panel, estimator, absorb):
    baseline = estimator(panel, "count", ["x", "v"], absorb=absorb)
    shifted = estimator(panel.assign(x=panel["x"] + 1e8), "count", ["x", "v"], absorb=absorb)
    assert (shifted.coef["x"], shifted.se["x"]) == approx((baseline.coef["x"], baseline.se["x"]), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_ppml_converges_with_ill_conditioned_regressors(panel, seed):
    rows = panel.sample(frac=1, random_state=seed).eval("close = x + 1e-5 * v")
    baseline = sg.ppml(rows, "count", ["x", "v"])
    shifted = sg.ppml(rows.eval(f"x = x + 1e{5 + seed}"), "count", ["x", "v"])
    collinear = sg.ppml(rows, "count", ["x", "close"])
    assert [shifted.coef["v"], 1e-5 * collinear.coef["close"]] == approx([baseline.coef["v"]] * 2, rel=1e-5)
    assert max(shifted.steps, collinear.steps) <= baseline.steps + 2


def test_two_stage_statistics_are_invariant_to_units(panel):
    def compute_statistics(table):
        fit = sg.iv(table, "y", "x", "d", ["z1", "z2"], absorb="firm", weights="weight", cluster="region")
        return [*fit.tidy()["t"], fit.first_stage_f.item(), fit.overidentification.statistic]

    units = {"y": 1e-12, "x": 1e12, "d": 1e-9, "z1": 1e9, "z2": 1e-9, "weight": 1e-15}
    rescaled = panel.assign(**{name: panel[name] * unit for name, unit in units.items()})
    assert compute_statistics(rescaled) == approx(compute_statistics(panel), rel=1e-9)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("missing_value", [None, np.nan, pd.NA, "", "nan"])
def test_missing_id_is_not_a_level(nine_flows, missing_value, dtype):
    extra = [
        (missing_value, "A", 7, np.log(2)),
        (missing_value, "B", 30, np.log(3)),
        ("A", "C", np.nan, np.log(4)),
    ]
    table = pd.concat([nine_flows, pd.DataFrame(extra, columns=nine_flows.columns)], ignore_index=True)
    table = table.astype({"origin": dtype, "flow": "Float64"})
    with pytest.warns(sg.SpatialWarning, match=r"3 rows.*'origin' \(2\), 'flow' \(1\)"):
        fit = sg.ppml(table, "flow", "log_distance", absorb=PLACE_COLUMNS, cluster="destination")
    assert (fit.rows_used, list(fit.missing), len(fit.dropped)) == (9, [9, 10, 11], 0)
    assert (fit.coef.item(), fit.se.item()) == approx((SLOPE, 0.1001864), abs=1e-7)


@pytest.mark.parametrize("column", ["y", "x", "d", "z1", "firm", "region", "weight"])
def test_missing_value_in_any_role_drops_row(panel, column):
    def fit_model(table):
        return sg.iv(table, "y", "x", "d", "z1", absorb="firm", cluster="region", weights="weight")

    with pytest.warns(sg.SpatialWarning, match=repr(column)):
        incomplete = fit_model(panel.assign(**{column: panel[column].mask(panel.index < 5)}))
    pd.testing.assert_frame_equal(incomplete.tidy(), fit_model(panel[5:]).tidy())


@pytest.fixture
def two_groups():
    return pd.DataFrame(
        {
            "group": list("aaabbb"),
            "y": [2, 3, 7, 4, 8, 9],
            "x": [1, 2, 4, 2, 3, 6],
            "z": [0, 1, 2, 1, 3, 2],
            "q": [5, 5, 5, 8, 8, 8],
            "unrelated": [2, -3, 1, 0, 0, 0],
        }
    )


def test_instrument_absorbed_by_effects_is_dropped(two_groups):
    single = sg.iv(two_groups, "y", endogenous="x", instruments="z", absorb="group")
    with pytest.warns(sg.SpatialWarning, match=r"collinear.*'q'"):
        combined = sg.iv(two_groups, "y", endogenous="x", instruments=["q", "z"], absorb="group")
    for fit in (single, combined):
        assert (fit.coef.item(), fit.se.item()) == approx((2.25, 0.7234898), abs=1e-7)
        assert (fit.instruments, fit.overidentification) == (("z",), None)
    assert combined.first_stage_f.item() == approx(single.first_stage_f.item())


@pytest.mark.parametrize(
    ("model", "pattern"),
    [
        ({"endogenous": "x", "instruments": "q", "absorb": "group"}, "'q'"),
        ({"endogenous": "x", "instruments": "unrelated", "absorb": "group"}, "'x'"),
        ({"endogenous": "q", "instruments": "z", "absorb": "group"}, "'q'"),
        ({"endogenous": ["x", "q"], "instruments": "z"}, "2 endogenous.* 1 "),
        ({"endogenous": "x"}, "1 endogenous.* 0 "),
    ],
)
def test_unidentified_model_raises_input_error(two_groups, model, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.iv(two_groups, "y", **model)


def test_negative_two_way_variance_is_repaired_with_warning(nine_flows):
    nine_flows["flow"] = [56, 14, 7, 12, 61, 7, 1, 6, 39]
    model = (nine_flows, "flow", "log_distance")
    with pytest.warns(sg.SpatialWarning, match=r"variance.*'log_distance'"):
        fit = sg.ppml(*model, absorb=PLACE_COLUMNS, cluster=PLACE_COLUMNS)
    origin, destination, cell = (
        sg.ppml(*model, absorb=PLACE_COLUMNS, cluster=c).se.item() for c in [*PLACE_COLUMNS, None]
    )
    assert origin**2 + destination**2 - cell**2 == approx(-0.004148, abs=1e-6)
    assert (fit.coef.item(), fit.se.item()) == approx((-1.96037, max(origin, destination)), abs=1e-5)


def test_repaired_covariance_is_semidefinite_and_noted(recwarn):
    rng, repair_counts = np.random.default_rng(0), np.zeros(2)
    for _ in range(12):
        table = pd.DataFrame(rng.normal(size=(18, 4)), columns=["y", "x", "d", "z"])
        table["a"], table["b"] = np.arange(18) % 3, np.arange(18) // 6
        fit, a, b, combined = (
            sg.iv(table, "y", "x", "d", "z", cluster=c) for c in (["a", "b"], "a", "b", [("a", "b")])
        )
        is_negative = (a.se**2 + b.se**2 < combined.se**2).to_numpy()
        assert any(note.startswith("The multi-way") for note in fit.notes) == is_negative.any()
        if is_negative.any():
            assert np.linalg.eigvalsh(fit.vcov)[0] > -1e-12 * fit.se.max() ** 2
            assert (fit.se >= (1 - 1e-9) * np.maximum(a.se, b.se))[is_negative].all()
        a, b, combined = (one_way.first_stage["d"].se.item() ** 2 for one_way in (a, b, combined))
        assert any(note.startswith("In the first stage of 'd'") for note in fit.notes) == (a + b < combined)
        repair_counts += is_negative.any(), a + b < combined
    assert repair_counts.all() and {warning.category for warning in recwarn} == {sg.SpatialWarning}


@parametrize_estimators
def test_cancelled_clustered_variance_is_nan(two_groups, estimator):
    with pytest.warns(sg.SpatialWarning, match="'constant', 'q'"):
        assert estimator(two_groups, "y", "q", cluster="group").tidy()["p"].isna().all()


def test_joint_weakness_is_detected_despite_strong_first_stages():
    table = pd.DataFrame(np.random.default_rng(3).normal(size=(500, 5)), columns=["z1", "z2", "u", "v", "e"])
    table = table.eval("x1 = z1 + z2 + u\nx2 = z1 + z2 + v\ny = x1 + x2 + u - v + 0.3 * e")
    with pytest.warns(sg.SpatialWarning, match=r"Cragg-Donald F = 0.78.*'x1'.*'x2'"):
        fit = sg.iv(table, "y", endogenous=["x1", "x2"], instruments=["z1", "z2"])
    assert fit.first_stage_f.min() > 400 and fit.conditional_f.max() < 2
    assert fit.cragg_donald_f == approx(0.78, abs=0.005)
    assert "Cragg-Donald F: 0.78" in repr(fit) and "Conditional F for x2" in repr(fit)


def test_diagnostics_handle_collinear_first_stage_errors(panel):
    """The endogenous columns sum to an instrument, as schooling and experience sum to age."""
    panel["rest"] = panel["z3"] - panel["d"]
    fit = sg.iv(panel, "y", "x", ["d", "rest"], ["z1", "z3"])
    assert fit.cragg_donald_f == approx(fit.first_stage_f["d"], rel=0.15)
    exact = sg.iv(panel.eval("copy = 3 * d"), "y", "x", "d", "copy")
    assert exact.first_stage_f.item() == exact.cragg_donald_f == np.inf
