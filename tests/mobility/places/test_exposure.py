"""Tests of `exposure`, against noiseless samples and dense statsmodels regressions."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy.linalg import block_diag

from spatial_ge import InputError, SpatialWarning, mobility

TRUE_COEFFICIENTS = {"early": 0.011, "late": 0.042, "post": 0, "selection": 0.3, "step": 0}


@pytest.fixture(scope="module")
def sample():
    return mobility.simulate_movers(1, mobility.simulate_places(0, 8), movers=1500)


@pytest.mark.quick
@pytest.mark.parametrize("correction", ["expected", "published"])
def test_noiseless_sample_recovers_parameters(correction):
    result = mobility.exposure(*mobility.simulate_movers(0, noise=0), correction=correction)
    assert result.coef.to_dict() == approx(TRUE_COEFFICIENTS, abs=1e-8)
    assert result.se.max() < 1e-8 and result.reliability == approx(1)


def test_noiseless_sample_recovers_profile_in_every_form():
    tables = mobility.simulate_movers(0, noise=0, post=0.005)
    yearly = [0.011] * 9 + [0.042] * 13 + [0.005] * 10
    for form in ("by_age", "piecewise"):
        profile = mobility.exposure(*tables, form=form).profile
        assert profile["yearly"].loc[2:33].tolist() == approx(yearly, abs=1e-8)
        assert profile["effect"].loc[24] == approx(0.3)
    linear = mobility.exposure(*mobility.simulate_movers(0, noise=0, early=0.033, late=0.033), form="linear")
    assert linear.coef["yearly"] == approx(0.033)


@pytest.mark.parametrize(
    ("options", "reference_options"),
    [
        ({}, {}),
        ({"correction": "published"}, {}),
        ({"errors": "robust"}, {"cov_type": "HC0"}),
        ({"cluster": "origin_postcode"}, {"cov_type": "cluster"}),
    ],
)
def test_estimates_and_covariance_match_dense_formulas(sample, options, reference_options):
    residents, movers = sample
    lines = {
        key: sm.OLS(cell["y"], sm.add_constant(cell["parent_rank"])).fit()
        for key, cell in residents.groupby(["place", "cohort"])
    }
    first_stage_coef = np.concatenate([line.params for line in lines.values()])
    v1 = block_diag(*(line.cov_params() for line in lines.values()))
    age, rank, mover_count = movers["age_at_move"].to_numpy(), movers["parent_rank"].to_numpy(), len(movers)
    z = {}
    for side in ("origin", "destination"):
        cell = np.array([list(lines).index(key) for key in zip(movers[side], movers["cohort"], strict=True)])
        z[side] = np.zeros((mover_count, len(first_stage_coef)))
        z[side][range(mover_count), 2 * cell], z[side][range(mover_count), 2 * cell + 1] = 1, rank
    cohort_dummies, age_dummies = (
        pd.get_dummies(movers[name]).to_numpy(float) for name in ("cohort", "age_at_move")
    )
    terms = np.column_stack(
        [
            (11 - age).clip(0),
            (24 - age.clip(11)).clip(0),
            -(age - 24).clip(0),
            np.ones(mover_count),
            age <= 24,
        ]
    )

    def build_design(first_stage_coef):
        origin, gap = z["origin"] @ first_stage_coef, (z["destination"] - z["origin"]) @ first_stage_coef
        on_gap = np.hstack([terms, cohort_dummies[:, 1:]]) * gap[:, None]
        return np.hstack(
            [
                on_gap,
                cohort_dummies,
                cohort_dummies * origin[:, None],
                age_dummies[:, 1:],
                age_dummies * rank[:, None],
            ]
        )

    x = build_design(first_stage_coef)
    if "cluster" in options:
        reference_options = {
            **reference_options,
            "cov_kwds": {"groups": movers["origin_postcode"], "use_correction": False},
        }
    reference = sm.OLS(movers["y"].to_numpy(), x).fit(**reference_options)
    fitted_jacobian = np.column_stack(
        [
            (build_design(first_stage_coef + unit) - x) @ reference.params
            for unit in np.eye(len(first_stage_coef))
        ]
    )
    variance, bread = np.mean(reference.resid**2), np.linalg.inv(x.T @ x)
    v2 = reference.cov_params() if reference_options else variance * bread
    published = v2 @ x.T @ (fitted_jacobian * (reference.resid**2 / variance**2)[:, None])
    coef_jacobian = published if "correction" in options else bread @ x.T @ fitted_jacobian

    result = mobility.exposure(residents, movers, **options)
    assert result.coef.tolist() == approx(reference.params[:5])
    assert result.vcov.to_numpy() == approx((v2 + coef_jacobian @ v1 @ coef_jacobian.T)[:5, :5], rel=1e-5)
    difference = z["destination"] - z["origin"]
    assert result.reliability == approx(
        1 - np.mean(((difference @ v1) * difference).sum(1)) / np.var(difference @ first_stage_coef)
    )
    uncorrected = mobility.exposure(residents, movers, **options | {"correction": "none"})
    assert np.linalg.eigvalsh(result.vcov - uncorrected.vcov).min() >= 0
    assert result.uncorrected_se.tolist() == approx(uncorrected.se.tolist())


def test_correction_is_zero_for_exact_first_stage():
    result = mobility.exposure(*mobility.simulate_movers(0, resident_noise=0))
    assert result.se.tolist() == approx(result.uncorrected_se.tolist(), rel=1e-12)


def test_attenuation_equals_reliability_and_se_matches_dispersion():
    places = mobility.simulate_places(0)
    fits = [mobility.exposure(*mobility.simulate_movers(seed, places)) for seed in range(30)]
    coef, se = (np.array([getattr(fit, name) for fit in fits]) for name in ("coef", "se"))
    reliability = np.mean([fit.reliability for fit in fits])
    assert 0.91 < reliability < 0.96
    assert coef[:, 1].mean() == approx(0.042 * reliability, abs=0.0015)
    assert 0.002 < se[:, 1].mean() < 0.003
    assert ((coef - coef.mean(axis=0)) / se).std() == approx(1, abs=0.15)


def test_low_reliability_triggers_warning():
    places = mobility.simulate_places(0)
    with pytest.warns(SpatialWarning, match="reliability.*max_se"):
        fits = [
            mobility.exposure(
                *mobility.simulate_movers(seed, places, movers=40_000, noise=25, residents_per_cell=100)
            )
            for seed in range(8)
        ]
    late, reliability = np.mean([(fit.coef["late"], fit.reliability) for fit in fits], axis=0)
    assert reliability == approx(0.64, abs=0.08)
    assert late == approx(0.042 * reliability, abs=0.003)


def test_dropped_rows_are_counted_by_reason(sample):
    residents, movers = (table.copy() for table in sample)
    residents = residents.drop(residents.query("place == 0 and cohort == 1978").index[2:])
    residents.loc[residents.eval("place == 1 and cohort == 1978"), "parent_rank"] = 0.1
    movers.loc[:1, "y"], movers.loc[2, "origin"] = np.nan, 99
    movers.loc[3, "destination"] = movers.loc[3, "origin"]
    unpredictable = movers.loc[4:].query("cohort == 1978 and (origin < 2 or destination < 2)").index
    with pytest.warns(SpatialWarning) as caught:
        result = mobility.exposure(residents, movers)
    assert list(result.dropped.values()) == [2, 1, 1, len(unpredictable)]
    assert (result.rows_used + result.rows_dropped, sum(result.residents_dropped.values())) == (1500, 27)
    assert re.search("origin.*'99'", str(caught[1].message))
    assert result.coef.tolist() == approx(
        mobility.exposure(residents, movers.loc[4:].drop(unpredictable)).coef.tolist()
    )


def test_max_se_drops_imprecise_movers_and_raises_reliability(sample):
    result = mobility.exposure(*sample, max_se=1.8)
    assert 300 < result.dropped["se(gap) of 1.8 or more"] < 1200
    assert result.reliability > mobility.exposure(*sample).reliability


def test_ids_match_across_zero_padding_and_dtype(sample):
    residents, movers = sample
    residents = residents.assign(
        place=residents["place"].map("{:05d}".format), cohort=residents["cohort"].astype(str)
    )
    result = mobility.exposure(residents.iloc[::-1], movers.astype({"origin": float}))
    assert result.coef.tolist() == approx(mobility.exposure(*sample).coef.tolist())


def test_base_cohort_changes_only_selection(sample):
    first, last = (mobility.exposure(*sample, base_cohort=year).coef for year in (None, 1980))
    assert first.drop("selection").tolist() == approx(last.drop("selection").tolist())
    assert first["selection"] != approx(last["selection"])


def test_unidentified_age_is_nan_in_profile(sample):
    residents, movers = sample
    with pytest.warns(SpatialWarning, match="age_5"):
        result = mobility.exposure(
            residents, movers.drop(movers.query("age_at_move == 5").index[2:]), form="by_age"
        )
    assert result.profile.index[result.profile["yearly"].isna()].tolist() == [4, 5, 34]


@pytest.mark.parametrize(
    ("transform", "options", "pattern"),
    [
        (lambda table: table.drop(columns="origin"), {}, "movers.*'origin'"),
        (lambda table: table.drop(columns="family"), {"effects": "family"}, "movers.*'family'"),
        (lambda table: table, {"effects": "family"}, "movers.*1,500.*family"),
        (lambda table: table.query("age_at_move <= 24"), {}, "age_at_move.*outcome_age=24.* 2 to 24"),
        (lambda table: table.query("age_at_move > 12"), {}, "age_at_move.*kink=11.* 13 to 34"),
        (lambda table: table.head(30), {}, "movers.*got 30"),
        (lambda table: table.assign(age_at_move=table["move_year"]), {}, "'age_at_move'.*120.*row 0"),
        (lambda table: table.assign(origin="elsewhere"), {}, "movers.*origin.*'elsewhere'"),
        (lambda table: table, {"base_cohort": 1900}, "base_cohort.*1978.*got 1900"),
        (lambda table: table, {"form": "smooth"}, "form.*'smooth'"),
        (lambda table: table, {"kink": 30}, "kink.*outcome_age=24; got 30"),
        (
            lambda table: table,
            {"correction": "published", "errors": "robust"},
            "correction='published'.*errors='robust'",
        ),
    ],
)
def test_exposure_rejects_invalid_input(sample, transform, options, pattern):
    with pytest.raises(InputError, match=pattern):
        mobility.exposure(sample[0], transform(sample[1]), **options)
