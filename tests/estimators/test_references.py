"""Comparison of the regressions with linearmodels and pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels.iv import IV2SLS, IVGMM
from pytest import approx

import spatial_ge as sg

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")
INSTRUMENTS = ["z1", "z2", "z3"]


def build_controls(panel, absorb):
    dummies = [pd.get_dummies(panel[name], prefix=name, drop_first=True, dtype=float) for name in absorb]
    return pd.concat([panel[["x"]].assign(constant=1.0), *dummies], axis=1)


@pytest.mark.parametrize("absorb", [[], ["firm"], ["year", "firm"]])
@pytest.mark.parametrize("small_sample", ["none", "n-k"])
@pytest.mark.parametrize(
    ("options", "covariance_type"),
    [({}, "robust"), ({"errors": "homoskedastic"}, "unadjusted"), ({"cluster": "region"}, "clustered")],
)
def test_two_stage_least_squares_matches_linearmodels(panel, absorb, options, covariance_type, small_sample):
    endogenous = ["d", "d2"]
    actual = sg.iv(
        panel,
        "y",
        "x",
        endogenous,
        INSTRUMENTS,
        absorb=absorb,
        weights="weight",
        small_sample=small_sample,
        **options,
    )
    model = IV2SLS(
        panel["y"],
        build_controls(panel, absorb),
        panel[endogenous],
        panel[INSTRUMENTS],
        weights=panel["weight"],
    )
    clusters = {"clusters": panel["region"]} if covariance_type == "clustered" else {}
    expected = model.fit(cov_type=covariance_type, debiased=small_sample == "n-k", **clusters)
    terms = list(actual.coef.index)
    np.testing.assert_allclose(actual.coef, expected.params[terms], rtol=1e-9)
    np.testing.assert_allclose(actual.vcov, expected.cov.loc[terms, terms], rtol=1e-8)
    np.testing.assert_allclose(actual.residuals, expected.resids, atol=1e-9)
    assert actual.r_squared == approx(expected.rsquared)
    if covariance_type != "clustered":
        np.testing.assert_allclose(
            actual.tidy()[["lower", "upper"]], expected.conf_int().loc[terms], rtol=1e-8
        )
        np.testing.assert_allclose(actual.tidy()["p"], expected.pvalues[terms], atol=1e-10)


@pytest.mark.parametrize("absorb", [[], ["year"]])
@pytest.mark.parametrize("covariance_type", ["robust", "clustered"])
def test_first_stage_and_hansen_j_match_linearmodels(panel, covariance_type, absorb):
    clustered = covariance_type == "clustered"
    actual = sg.iv(panel, "y", "x", "d", INSTRUMENTS, absorb=absorb, cluster="firm" if clustered else None)
    data = (panel["y"], build_controls(panel, absorb), panel["d"], panel[INSTRUMENTS])
    clusters = {"clusters": panel["firm"]} if clustered else {}
    stage = IV2SLS(*data).fit(cov_type=covariance_type, **clusters).first_stage.diagnostics.loc["d"]
    assert actual.first_stage_f["d"] == approx(
        stage["f.stat"] / 3
    )  # linearmodels reports the Wald statistic.
    assert actual.first_stage["d"].statistics["Partial R²"] == approx(stage["partial.rsquared"])
    j = IVGMM(*data, weight_type=covariance_type, **clusters).fit(iter_limit=2).j_stat
    assert actual.overidentification[1:] == approx((j.stat, j.df, j.pval))


def test_sargan_matches_linearmodels(panel):
    actual = sg.iv(panel, "y", "x", "d", INSTRUMENTS, errors="homoskedastic").overidentification
    expected = IV2SLS(panel["y"], build_controls(panel, []), panel["d"], panel[INSTRUMENTS]).fit().sargan
    assert actual == ("Sargan", approx(expected.stat), expected.df, approx(expected.pval))


@pytest.mark.parametrize("cluster", [[], ["region"], ["firm", "region"]])
@pytest.mark.parametrize("absorb", [["firm"], ["firm", "year", "region"]])
def test_ppml_matches_pyfixest(panel, absorb, cluster):
    actual = sg.ppml(panel, "count", ["x", "v"], absorb=absorb, cluster=cluster, weights="weight")
    expected = pyfixest.fepois(
        f"count ~ x + v | {' + '.join(absorb)}",
        panel,
        weights="weight",
        vcov={"CRV1": "+".join(cluster)} if cluster else "hetero",
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        iwls_tol=1e-13,
    )
    np.testing.assert_allclose(actual.coef, expected.coef(), rtol=1e-6)
    np.testing.assert_allclose(actual.se, expected.se(), rtol=1e-5)


@pytest.mark.parametrize("absorb", [["firm"], ["firm", "year"]])
def test_nested_effects_degrees_of_freedom_match_pyfixest(panel, absorb):
    actual = sg.iv(panel, "y", ["x", "d"], absorb=absorb, cluster="firm", small_sample="n-k")
    expected = pyfixest.feols(f"y ~ x + d | {' + '.join(absorb)}", panel, vcov={"CRV1": "firm"})
    np.testing.assert_allclose(actual.tidy()[["lower", "upper"]], expected.confint(), rtol=1e-7)


@pytest.mark.parametrize("absorb", [[], ["year", "firm"]])
def test_joint_instrument_strength_matches_definition(panel, absorb):
    endogenous, controls = ["d", "d2"], build_controls(panel, absorb)
    actual = sg.iv(
        panel, "y", "x", endogenous, INSTRUMENTS, absorb=absorb, weights="weight", cluster="region"
    )
    first_stage_regressors = controls.join(panel[INSTRUMENTS])

    def fit_ols(outcome, regressors, **options):
        return IV2SLS(outcome, regressors, None, None, weights=panel["weight"]).fit(**options)

    restricted_residuals, unrestricted_residuals = (
        np.column_stack([fit_ols(panel[name], columns).wresids for name in endogenous])
        for columns in (controls, first_stage_regressors)
    )
    residual_gram = unrestricted_residuals.T @ unrestricted_residuals
    min_eigenvalue = np.linalg.eigvals(
        np.linalg.solve(residual_gram, restricted_residuals.T @ restricted_residuals - residual_gram)
    ).min()
    assert actual.cragg_donald_f == approx(min_eigenvalue * (600 - first_stage_regressors.shape[1]) / 3)
    for name, other in (endogenous, endogenous[::-1]):
        conditional_fit = IV2SLS(
            panel[name], controls, panel[other], panel[INSTRUMENTS], weights=panel["weight"]
        ).fit()
        stage = fit_ols(
            conditional_fit.resids, first_stage_regressors, cov_type="clustered", clusters=panel["region"]
        )
        wald = stage.wald_test(formula=[f"{z} = 0" for z in INSTRUMENTS]).stat
        assert actual.conditional_f[name] == approx(wald / 2)
    single = sg.iv(
        panel, "y", "x", "d", INSTRUMENTS, absorb=absorb, errors="homoskedastic", small_sample="n-k"
    )
    assert single.cragg_donald_f == approx(single.first_stage_f.item()) == single.conditional_f.item()
