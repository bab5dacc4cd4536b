"""Tests of the two-factor kinship model, which has a genetic factor in addition to the latent one."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from spatial_ge import InputError, SpatialWarning, mobility
from spatial_ge.mobility.kin.paths import DEFAULT_PATHS, parse_paths
from spatial_ge.mobility.kin.process import PathEvaluator
from spatial_ge.mobility.kin.profile import profile_genetic_variance
from spatial_ge.mobility.kin.search import KinshipProblem
from spatial_ge.mobility.kin.simulate import DEFAULT_PARAMETERS, DEFAULT_TWO_FACTOR_PARAMETERS
from spatial_ge.mobility.kin.specifications import SPECIFICATIONS

TRUE_PARAMETERS = DEFAULT_TWO_FACTOR_PARAMETERS
BLOOD_PATHS = ["U", "UU", "UUU", "B", "UB", "UUB", "UBD", "UBDD", "UUBDD", "UUUBDDD"]
COMPONENTS = ["genetic", "latent", "covariance", "other"]


def compute_correlations(parameters=TRUE_PARAMETERS, *paths):
    return mobility.implied_correlations(parameters, *paths, model="two_factor")


def fit_two_factor_model(correlations, **options):
    return mobility.fit_kinship(correlations, model="two_factor", **options)


def build_fisher_parameters(h, rho):
    return dict.fromkeys(TRUE_PARAMETERS, 0) | {"h": h, "rho_yy": rho}


@pytest.mark.parametrize("h", [0, 1e-13, 1e-9])
def test_zero_genetic_variance_reduces_to_symmetric_model(h):
    assert compute_correlations(DEFAULT_PARAMETERS | {"h": h}).to_dict() == approx(
        mobility.implied_correlations(DEFAULT_PARAMETERS).to_dict()
    )


@pytest.mark.quick
@pytest.mark.parametrize(("h", "rho"), [(0.5, 0.4), (0.8, -0.3), (1, 0.6), (0.2, 0)])
@pytest.mark.parametrize("irrelevant", [{}, {"gamma": 0.7, "rho_zz": 0.5, "rho_zy": 0.3}, {"q": 1e-12}])
def test_zero_latent_variance_reduces_to_fisher_model(h, rho, irrelevant):
    parent, decay = h * (1 + rho) / 2, (1 + h * rho) / 2
    expected = {"S": rho, "U": parent, "UU": parent * decay, "UUU": parent * decay**2}
    expected |= {"B": h * decay, "UB": h * decay**2, "UBD": h * decay**3, "BS": rho * h * decay}
    assert compute_correlations(build_fisher_parameters(h, rho) | irrelevant, expected).to_dict() == approx(
        expected, abs=1e-9
    )


def test_factor_shares_match_fisher_model():
    shares = mobility.factor_shares(build_fisher_parameters(0.5, 0.4), ["S", "U", "UBD"])
    assert shares["genetic"].to_dict() == approx({"variance": 0.5, "S": 0.25, "U": 0.3 / 0.35, "UBD": 1})
    assert shares["other"].tolist() == approx((1 - shares["genetic"]).tolist())
    assert mobility.factor_shares(build_fisher_parameters(0.5, 0), "S").loc["S"].isna().all()


@pytest.mark.parametrize("seed", range(6))
def test_factor_shares_match_iterated_steady_state(seed):
    rng = np.random.default_rng(seed)
    parameters = {
        name: value * rng.uniform(0.7, 1.1)
        for name, value in (TRUE_PARAMETERS | {"beta": 0.15, "sigma_e": 0.05}).items()
    }
    transmission = np.array(
        [[parameters["beta"], parameters["gamma"], 1], [0, parameters["gamma"], 0], [0, 0, 1]]
    )
    scale = np.sqrt([1, parameters["q"]])
    sorting = np.array(
        [[parameters["rho_yy"], parameters["rho_zy"]], [parameters["rho_zy"], parameters["rho_zz"]]]
    ) * np.outer(scale, scale)
    variances = np.array([1, parameters["q"], parameters["h"]])
    state_covariance = np.diag(variances)
    for _ in range(300):
        on_y_and_z = np.linalg.solve(state_covariance[:2, :2], state_covariance[:2])
        spouses = on_y_and_z.T @ sorting @ on_y_and_z
        parent = transmission @ (state_covariance + spouses) / 2
        state_covariance = parent @ transmission.T
        shocks = np.array([[1, 1, 1], [0, 1, 0], [0, 0, 1]])
        state_covariance += (
            shocks * np.linalg.solve(shocks, variances - state_covariance.diagonal()) @ shocks.T
        )
    shares = mobility.factor_shares(parameters, ["S", "U", "D"])
    for row, covariance in {"variance": state_covariance, "S": spouses, "U": parent, "D": parent.T}.items():
        parts = (
            np.array([covariance[2, 2], covariance[1, 1], covariance[1, 2] + covariance[2, 1]])
            / covariance[0, 0]
        )
        assert shares.loc[row].tolist() == approx([*parts, 1 - parts.sum()], abs=1e-10)
    assert compute_correlations(parameters, "U").item() == approx(parent[0, 0], abs=1e-10)


def test_simulated_pedigree_matches_correlations_and_recovers_h():
    pedigree = mobility.simulate_pedigree(0, model="two_factor", couples=30_000)
    correlations = mobility.kin_correlations(pedigree, bootstrap=0)
    assert correlations.table["corr"].tolist() == approx(compute_correlations().tolist(), abs=0.02)
    fixed = {name: TRUE_PARAMETERS[name] for name in ("beta", "sigma_x", "sigma_e")}
    assert fit_two_factor_model(correlations, starts=6, fixed=fixed).coef["h"] == approx(
        TRUE_PARAMETERS["h"], abs=0.04
    )


def test_fit_with_in_laws_recovers_parameters_and_wald_interval():
    result = fit_two_factor_model(compute_correlations().reset_index().assign(se=0.002), starts=8)
    assert result.coef.to_dict() == approx(TRUE_PARAMETERS, abs=1e-6) and result.identified
    assert result.h_range == approx(tuple(result.tidy().loc["h", ["lower", "upper"]]), abs=0.006)
    np.testing.assert_allclose(result.shares[COMPONENTS], mobility.factor_shares(TRUE_PARAMETERS), atol=1e-6)
    assert result.shares.loc["variance", ["genetic_low", "genetic_high"]].tolist() == approx(result.h_range)
    assert "reconstruction" in result.title


def test_blood_kin_leave_h_unidentified_despite_small_se():
    table = compute_correlations(TRUE_PARAMETERS, BLOOD_PATHS).round(3).reset_index().assign(se=1e-6)
    with pytest.warns(SpatialWarning) as caught:
        result = fit_two_factor_model(table, starts=3)
    low, high = result.h_range
    assert low < 0.1 and high > 0.5 and np.isnan(result.se["h"]) and not result.identified
    assert f"{low:.2f} to {high:.2f}" in str(caught[0].message) and "in-laws" in result.notes[0]
    assert f"{low:.3f} to {high:.3f}" in repr(result)


def test_profile_replaces_suboptimal_fit():
    fixed = {name: value for name, value in TRUE_PARAMETERS.items() if name not in ("q", "h")}
    problem = KinshipProblem(
        SPECIFICATIONS["two_factor"],
        fixed,
        PathEvaluator(parse_paths(DEFAULT_PATHS)),
        compute_correlations().to_numpy(),
        np.ones(14),
    )
    rng = np.random.default_rng(0)
    constrained_fit = replace(problem, bound_overrides={"h": (0, 0.1)}).minimize_objective(rng, 2)
    best, fits = profile_genetic_variance(problem, constrained_fit, None, rng)
    assert [candidate.parameters[-1] for candidate in (best, *fits)] == approx(
        [TRUE_PARAMETERS["h"]] * (1 + len(fits)), abs=0.01
    )


def test_fit_with_fixed_h_has_shares_and_no_range():
    result = fit_two_factor_model(compute_correlations().reset_index(), fixed={"h": 0.3}, starts=8)
    assert result.h_range is None and list(result.shares) == COMPONENTS
    assert result.predict("UUU").item() == approx(compute_correlations(TRUE_PARAMETERS, "UUU").item())


@pytest.mark.parametrize(
    ("parameters", "pattern"),
    [
        (DEFAULT_PARAMETERS, "parameters.*missing h"),
        (TRUE_PARAMETERS | {"h": -0.1}, r"^h .*got -0\.1"),
        (TRUE_PARAMETERS | {"h": 0.8}, "sigma_u >= 0"),
        (TRUE_PARAMETERS | {"h": 0.9, "gamma": 1.2, "q": 0.05, "rho_zz": 0.9}, "inadmissible"),
        (build_fisher_parameters(0.5, 1) | {"beta": 1}, "inadmissible"),
    ],
)
def test_factor_shares_rejects_invalid_parameters(parameters, pattern):
    with pytest.raises(InputError, match=pattern):
        mobility.factor_shares(parameters)
