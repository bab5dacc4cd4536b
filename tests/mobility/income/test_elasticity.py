"""Tests of the elasticity estimators and of the rank regression."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from pytest import approx

from spatial_ge import InputError, SpatialWarning, mobility
from spatial_ge.mobility.income.estimators import NoiseModel

INCOME_COLUMNS = ["x_1", "x_2", "x_3", "x_4"]
TRUE_MODEL = NoiseModel(beta=0.5, permanent=0.75, transitory=0.25, child=0.5)


def estimate_elasticity(table, years=INCOME_COLUMNS, **options):
    return mobility.elasticity(table, "y", years, **{"bootstrap": 0, **options})


def simulate_exact_moments(model, years, row_count):
    """Simulate a sample whose covariance matrix equals that of `model` exactly."""
    draws = np.random.default_rng(0).standard_normal((row_count, years + 2))
    permanent, child_shock, *noise = np.linalg.qr(draws - draws.mean(axis=0))[0].T * np.sqrt(row_count)
    permanent = permanent * model.permanent**0.5
    incomes = {
        name: permanent + model.transitory**0.5 * shock
        for name, shock in zip(INCOME_COLUMNS, noise, strict=False)
    }
    return pd.DataFrame({"y": model.beta * permanent + model.child**0.5 * child_shock, **incomes})


def test_estimators_match_formulas_at_exact_moments():
    result = estimate_elasticity(
        simulate_exact_moments(TRUE_MODEL, 2, 2000), INCOME_COLUMNS[:2], rescaled_se="paper"
    )
    assert result.coef.tolist() == approx([0.375, 6 * 0.5 / 7, 0.5, 0.5, 0.5, 0.5], abs=1e-12)
    assert result.se[:3].tolist() == approx([0.016536, 0.017350, 0.022048], abs=1e-6)
    mse = [0.125**2 + 0.016536**2, (0.5 / 7) ** 2 + 0.017350**2, 0.022048**2]
    assert result.mse[:3].tolist() == approx(mse, abs=1e-7)
    assert vars(result.noise) == approx(vars(TRUE_MODEL))


@pytest.mark.parametrize(
    ("ols", "se", "reliability", "rescaled", "rescaled_se"),
    [
        (0.443, 0.057, 0.792, 0.559, 0.072),
        (0.425, 0.076, 0.746, 0.569, 0.102),
        (0.39, 0.057, 0.974, 0.4, 0.058),
        (0.338, 0.048, 0.781, 0.433, 0.061),
    ],
)
def test_rescaled_estimator_reproduces_published_values(ols, se, reliability, rescaled, rescaled_se):
    beta, n = ols / reliability, 570
    model = NoiseModel(
        beta, reliability, 1 - reliability, n * se**2 - beta**2 * reliability * (1 - reliability)
    )
    result = estimate_elasticity(simulate_exact_moments(model, 4, n), rescaled_se="paper")
    assert [result.coef["rescaled"], result.se["rescaled"]] == approx([rescaled, rescaled_se], abs=1e-3)


@pytest.mark.parametrize(
    ("noise", "years", "ma_order", "expected"),
    [
        (
            "white",
            2,
            0,
            {
                "ols": 0.375,
                "averaging": 0.428571,
                "rescaled": 0.5,
                "pooled": 0.5,
                "iv": 0.5,
                "prediction": 0.5,
            },
        ),
        (
            "white",
            4,
            0,
            {
                "ols": 0.375,
                "averaging": 0.461538,
                "rescaled": 0.5,
                "pooled": 0.5,
                "iv": 0.5,
                "prediction": 0.5,
            },
        ),
        ("ar", 4, 0, {"averaging": 0.426667, "rescaled": 0.447205}),
        ("ma", 2, 0, {"rescaled": 0.441176}),
        ("ma", 4, 1, {"rescaled": 0.5, "pooled": 0.5, "iv": 0.5, "prediction": 0.5}),
    ],
)
def test_estimators_converge_to_probability_limits(noise, years, ma_order, expected):
    result = estimate_elasticity(
        mobility.simulate_incomes(1, 200_000, noise=noise), INCOME_COLUMNS[:years], ma_order=ma_order
    )
    assert result.coef[list(expected)].to_dict() == approx(expected, abs=0.01)


def test_standard_errors_match_sampling_dispersion():
    fits = [
        estimate_elasticity(mobility.simulate_incomes(seed, years=2), INCOME_COLUMNS[:2])
        for seed in range(120)
    ]
    coef, se = (pd.DataFrame([getattr(result, name) for result in fits]) for name in ("coef", "se"))
    assert se["rescaled"].mean() == approx(0.026, abs=0.001)
    assert se.mean()[:5].tolist() == approx(coef.std()[:5].tolist(), rel=0.13)
    resampled = estimate_elasticity(mobility.simulate_incomes(0, years=2), INCOME_COLUMNS[:2], bootstrap=400)
    assert resampled.se["prediction"] == approx(coef["prediction"].std(), rel=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_paper_ols_se_equals_textbook_se(seed):
    result = estimate_elasticity(mobility.simulate_incomes(seed, 300, noise="ar"))
    assert result.se["ols"] == approx(result.noise.compute_averaging_variance(1, 300) ** 0.5, abs=1e-12)


def test_pooled_estimator_is_consistent_under_unequal_variances():
    table = mobility.simulate_incomes(2, 100_000)
    table["x_1"] += np.random.default_rng(0).normal(0, 0.6, len(table))
    coef = estimate_elasticity(table).coef
    assert [coef["pooled"], coef["prediction"]] == approx([0.5, 0.5], abs=0.01)
    assert coef["rescaled"] > 0.55


def test_clustered_iv_matches_linearmodels():
    rng = np.random.default_rng(3)
    table = mobility.simulate_incomes(rng, 600).assign(one=1.0, family=np.arange(600) // 3)
    table["school"], table["land"] = table["x_3"] + rng.normal(size=600), 1e6 * table["x_4"]
    result = estimate_elasticity(table, INCOME_COLUMNS[:2], instruments=["school", "land"], family="family")
    for name, instruments in {"iv": ["x_2"], "iv_outside": ["school", "land"]}.items():
        model = IV2SLS(table["y"], table[["one"]], table[["x_1"]], table[instruments])
        reference = model.fit(cov_type="clustered", clusters=table["family"])
        assert [result.coef[name], result.se[name]] == approx(
            [reference.params["x_1"], reference.std_errors["x_1"]]
        )
        wald = reference.first_stage.diagnostics["f.stat"].item()
        assert result.statistics[f"first-stage F of {name}"] == approx(wald / len(instruments))


def test_clustered_estimates_are_invariant_to_duplicated_rows():
    table = mobility.simulate_incomes(4, 400).rename_axis("family").reset_index()
    once, twice = (
        estimate_elasticity(table, family="family", bootstrap=50)
        for table in (table, pd.concat([table, table]))
    )
    pd.testing.assert_frame_equal(once.tidy(), twice.tidy())


def test_age_adjustment_removes_quadratic_profiles():
    rng = np.random.default_rng(5)
    table = mobility.simulate_incomes(rng, 500).assign(
        old=rng.uniform(30, 60, 500), young=rng.uniform(25, 35, 500)
    )
    aged = table.assign(y=table["y"] + 0.1 * table["young"])
    for year, name in enumerate(INCOME_COLUMNS):
        aged[name] += 0.3 * (table["old"] + year) - 0.002 * (table["old"] + year) ** 2
    ages = {"child_age": "young", "parent_age": "old"}
    assert estimate_elasticity(aged, **ages).coef.tolist() == approx(
        estimate_elasticity(table, **ages).coef.tolist()
    )
    assert estimate_elasticity(aged).coef["pooled"] < 0.4


def test_estimators_are_nan_without_positive_permanent_variance():
    table = mobility.simulate_incomes(6, 500)
    with pytest.warns(SpatialWarning) as caught:
        result = estimate_elasticity(table.assign(x_2=-table["x_2"]), INCOME_COLUMNS[:2])
    assert result.coef.isna().to_dict() == {
        "ols": False,
        "averaging": False,
        "rescaled": True,
        "pooled": True,
        "iv": False,
        "prediction": True,
    }
    assert "rescaled" in str(caught[0].message) and result.noise is None


def test_incomplete_rows_are_dropped_and_counted():
    table = mobility.simulate_incomes(7, 100)
    table.loc[[3, 4], "x_2"] = np.nan
    with pytest.warns(SpatialWarning, match=r"\b2 rows.*'x_2'"):
        result = estimate_elasticity(table)
    assert (result.rows_used, result.dropped) == (98, {"missing values": 2})
    assert "98 used, 2 dropped (2 for missing values)" in str(result)
    assert result.coef.tolist() == estimate_elasticity(table.dropna()).coef.tolist()


@pytest.mark.parametrize(
    ("transform", "options", "pattern"),
    [
        (lambda table: table.drop(columns="x_3"), {}, "'x_3'"),
        (lambda table: table.head(5), {}, "table.*10.*got 5"),
        (lambda table: table.assign(x_2=1.0), {}, "'x_2'.* 1"),
        (lambda table: table.assign(y="high"), {}, "'y'.*'high'"),
        (lambda table: table.assign(x_1=-np.inf), {}, "'x_1'.*-inf"),
        (lambda table: table, {"years": "x_1"}, "incomes.* 2 .*got 1"),
        (lambda table: table, {"ma_order": 3}, "incomes.* 5 .*ma_order=3; got 4"),
        (lambda table: table, {"parent_age": ["x_1", "x_2"]}, "parent_age.* 4 .*got 2"),
        (lambda table: table.assign(f=1), {"family": "f"}, "'f'.*family.*got 1"),
    ],
)
def test_elasticity_rejects_invalid_input(transform, options, pattern):
    with pytest.raises(InputError, match=pattern):
        estimate_elasticity(transform(mobility.simulate_incomes(0, 50)), **options)


def test_rank_mobility_matches_bivariate_normal_formulas():
    result = mobility.rank_mobility(simulate_exact_moments(TRUE_MODEL, 2, 100_000), "y", "x_1", groups=2)
    correlation = 0.375 / np.sqrt(0.25 * 0.75 + 0.5)
    assert result.coef["slope"] == approx(6 / np.pi * np.arcsin(correlation / 2), abs=0.005)
    assert result.transition.iloc[0, 0] == approx(0.5 + np.arcsin(correlation) / np.pi, abs=0.005)


def test_rank_mobility_ranks_within_cohort_and_splits_ties():
    table = mobility.simulate_incomes(8, 1000).round().assign(cohort=np.arange(1000) % 2)
    shifted = table.assign(y=table["y"] + 50 * table["cohort"], x_1=table["x_1"] - 9 * table["cohort"])
    first, second = (
        mobility.rank_mobility(table, "y", INCOME_COLUMNS, cohort="cohort") for table in (table, shifted)
    )
    assert second.coef.tolist() == approx(first.coef.tolist())
    assert [*second.transition.sum(), *second.transition.sum(axis=1)] == approx(np.ones(10))


@pytest.mark.parametrize("ages", [{}, {"child_age": "age", "parent_age": "age"}])
def test_integer_weights_equal_repeated_rows(ages):
    rng = np.random.default_rng(9)
    table = mobility.simulate_incomes(rng, 300).round(1).rename_axis("family").reset_index()
    table = table.assign(
        times=rng.integers(5, size=300), cohort=np.arange(300) % 3, age=rng.integers(30, 35, 300)
    )
    options = {"cohort": "cohort", "family": "family", **ages}
    with pytest.warns(SpatialWarning, match="weight"):
        weighted = mobility.rank_mobility(
            table.eval("w = times * 1e-7"), "y", INCOME_COLUMNS, weights="w", **options
        )
    repeated = mobility.rank_mobility(
        table.loc[table.index.repeat(table["times"])], "y", INCOME_COLUMNS, **options
    )
    pd.testing.assert_frame_equal(weighted.tidy(), repeated.tidy(), rtol=1e-9)
    pd.testing.assert_frame_equal(weighted.transition, repeated.transition, rtol=1e-9)
    with pytest.raises(InputError, match=r"'x_1'.*-\d"):
        mobility.rank_mobility(table, "y", "x_2", weights="x_1")


def test_rank_ties_are_invariant_to_income_scale():
    table = mobility.simulate_incomes(10, 500).round(1)
    tenths, whole = (
        mobility.rank_mobility(table, "y", INCOME_COLUMNS) for table in (table, (10 * table).round())
    )
    assert tenths.coef.tolist() == approx(whole.coef.tolist(), rel=1e-12)


def test_categorical_instrument_expands_to_dummies():
    table = mobility.simulate_incomes(11, 500)
    table["degree"] = pd.qcut(table["x_4"], 3, labels=[2, 3, 1])
    dummies = pd.get_dummies(table[["degree"]], drop_first=True)
    expected = estimate_elasticity(table.join(dummies), INCOME_COLUMNS[:2], instruments=dummies.columns)
    pd.testing.assert_frame_equal(
        estimate_elasticity(table, INCOME_COLUMNS[:2], instruments="degree").tidy(), expected.tidy()
    )
