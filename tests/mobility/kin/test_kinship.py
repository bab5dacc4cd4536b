"""Tests of the one-factor kinship models: implied correlations, estimation and identification."""

import re
from copy import deepcopy
from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from spatial_ge import InputError, SpatialWarning, mobility
from spatial_ge.mobility.kin.paths import Kinship, reduce_path
from spatial_ge.mobility.kin.specifications import SPECIFICATIONS

SYMMETRIC_PARAMETERS = {
    "beta": 0.15,
    "gamma": 0.6,
    "q": 0.4,
    "rho_zz": 0.75,
    "rho_zy": 0.55,
    "rho_yy": 0.5,
    "sigma_x": 0.05,
    "sigma_e": 0.1,
}
SYMMETRIC_CORRELATIONS = {
    "S": 0.5,
    "U": 0.347427,
    "B": 0.363353,
    "UU": 0.167426,
    "UB": 0.183775,
    "UBD": 0.104841,
    "BS": 0.245438,
    "SU": 0.225488,
    "SBS": 0.180392,
    "BSB": 0.134382,
    "UBS": 0.137315,
    "UBSBD": 0.044768,
    "UUBDD": 0.030033,
    "BSBSB": 0.057039,
}
TWO_SEX_PARAMETERS = {
    "beta_m": 0.15,
    "beta_f": 0.10,
    "gamma_m": 0.65,
    "gamma_f": 0.55,
    "ay_m": 0.4,
    "ay_f": 0.2,
    "az_m": 0.6,
    "az_f": 0.7,
    "q_m": 0.45,
    "q_f": 0.35,
    "rho_zz": 0.75,
    "rho_zy": 0.55,
    "rho_yz": 0.53,
    "rho_yy": 0.5,
    "sigma_x_mm": 0.04,
    "sigma_x_mf": 0.02,
    "sigma_x_ff": 0.06,
    "sigma_e_mm": 0.12,
    "sigma_e_mf": 0.10,
    "sigma_e_ff": 0.11,
}
TWO_SEX_CORRELATIONS = {
    "U:mm": 0.376821, "U:mf": 0.360365, "U:fm": 0.299594, "U:ff": 0.293270, "B:mm": 0.405452, "B:mf": 0.320566,
    "B:ff": 0.334553, "UBD:mmmm": 0.135665, "UBD:mfmf": 0.101073, "BSB:mfmf": 0.129980,
}  # fmt: skip
BLOOD_PATHS = ["U", "UU", "UUU", "B", "UB", "UUB", "UBD", "UBDD", "UUBDD", "UUUBDDD"]
REDUCED_PATHS = [
    path for n in range(1, 6) for path in map("".join, product("UDBS", repeat=n)) if reduce_path(path) == path
]


def build_moment_table(parameters=SYMMETRIC_PARAMETERS, paths=SYMMETRIC_CORRELATIONS, model="symmetric"):
    return mobility.implied_correlations(parameters, paths, model=model).reset_index()


@pytest.mark.quick
def test_symmetric_correlations_match_reference():
    assert mobility.implied_correlations(SYMMETRIC_PARAMETERS).to_dict() == approx(
        SYMMETRIC_CORRELATIONS, abs=1e-6
    )


def test_two_sex_correlations_match_reference():
    assert mobility.implied_correlations(
        TWO_SEX_PARAMETERS, TWO_SEX_CORRELATIONS, model="two_sex"
    ).to_dict() == approx(TWO_SEX_CORRELATIONS, abs=1e-6)
    assert SPECIFICATIONS["two_sex"].build_admissible_process(TWO_SEX_PARAMETERS).c == approx(
        [0.487942, 0.371053], abs=1e-6
    )


def test_correlation_is_invariant_to_path_reversal():
    forward = mobility.implied_correlations(TWO_SEX_PARAMETERS, REDUCED_PATHS, model="two_sex")
    reverse = [str(Kinship.from_text(path).reverse_path()) for path in forward.index]
    assert mobility.implied_correlations(TWO_SEX_PARAMETERS, reverse, model="two_sex").tolist() == approx(
        forward.tolist()
    )


@pytest.mark.parametrize("seed", range(5))
def test_restricted_models_match_closed_forms(seed):
    gamma, q, rho = np.random.default_rng(seed).uniform(0.2, 0.7, 3)
    steps = [(path.count("U") + path.count("D"), path.count("B"), path.count("S")) for path in REDUCED_PATHS]
    g = gamma * (1 + rho) / 2
    kappa = gamma * g * q + 0.03
    latent = {"gamma": gamma, "q": q, "rho_zz": rho, "sigma_x": 0.05, "sigma_e": 0.03}
    expected = [q * g**v * (kappa / q) ** b * rho**s + 0.05 * ((v, b, s) == (0, 1, 0)) for v, b, s in steps]
    assert build_moment_table(latent, REDUCED_PATHS, "pure_latent")["corr"].tolist() == approx(expected)
    expected = [q * ((1 + rho) / 2) ** (v + b) * rho**s for v, b, s in steps]
    assert build_moment_table({"q": q, "rho_zz": rho}, REDUCED_PATHS, "additive_genetic")[
        "corr"
    ].tolist() == approx(expected)
    sorting_on_y = {"beta": 0.1, "gamma": gamma, "q": q, "rho_yy": rho, "sigma_x": 0.02, "sigma_e": 0.03}
    sibling, spouse, in_law = build_moment_table(sorting_on_y, ["B", "S", "BS"], "sorting_on_y")["corr"]
    assert (spouse, in_law) == approx((rho, sibling * spouse))


def test_correlations_are_exact_with_singular_state_covariance():
    assert build_moment_table({"q": 1, "rho_zz": 0.5}, ["U", "UBD"], "additive_genetic")[
        "corr"
    ].tolist() == approx([0.75, 0.75**3])


@pytest.mark.parametrize(
    ("path", "pattern"),
    [
        *[
            (path, rf"{path}.*\b{reduced}\b")
            for path, reduced in {
                "UD": "B",
                "BB": "B",
                "DU": "S",
                "US": "U",
                "BU": "U",
                "SD": "D",
                "DB": "D",
            }.items()
        ],
        ("SS", "SS.*oneself"),
        ("UUDD", r"UUDD.*\bUBD\b"),
        ("cousin", "'COUSIN'"),
        ("UB:mf", "sexes.* 3 .*'mf'"),
    ],
)
def test_invalid_path_error_names_path_and_reduced_form(path, pattern):
    with pytest.raises(InputError, match=pattern):
        mobility.implied_correlations(SYMMETRIC_PARAMETERS, path)
    with pytest.raises(InputError, match=f"row 1: .*{pattern}"):
        mobility.fit_kinship(pd.DataFrame({"path": ["U", path], "corr": 0.3}))


def test_symmetric_fit_recovers_parameters_and_standard_errors():
    fit = mobility.fit_kinship(build_moment_table().assign(n_pairs=10**6))
    assert fit.coef.to_dict() == approx(SYMMETRIC_PARAMETERS, abs=1e-5)
    assert fit.se[["beta", "gamma", "rho_zz"]].tolist() == approx([0.0078, 0.0075, 0.0212], abs=2e-4)
    assert [fit.statistics[name] for name in ("c", "sigma_u", "sigma_v")] == approx(
        [0.435239, 0.462647, 0.174], abs=1e-6
    )
    assert fit.statistics["sorting ratio BS/(B·S)"] == approx(0.245438 / 0.363353 / 0.5, abs=1e-5)
    assert fit.rank == 8 and 5 < fit.starts_at_best < 25  # The other starts converge to local minima.


def test_two_sex_fit_recovers_parameters_at_full_rank():
    fit = mobility.fit_kinship(
        build_moment_table(TWO_SEX_PARAMETERS, list(SYMMETRIC_CORRELATIONS)[:11], "two_sex"),
        model="two_sex",
        starts=10,
    )
    assert fit.coef.to_dict() == approx(TWO_SEX_PARAMETERS, abs=1e-5)
    assert fit.rank == 20
    assert deepcopy(fit).predict("U").index.tolist() == ["U:mm", "U:mf", "U:fm", "U:ff"]


@pytest.mark.parametrize(
    ("paths", "rank"),
    [
        (["S", "U", "B"], 3),
        (["U" * n for n in range(1, 8)], 3),
        (["S", "B", "BS", "SBS", "BSB", "BSBS", "SBSBS", "BSBSB"], 5),
        (BLOOD_PATHS, 6),
        ([*BLOOD_PATHS, "S"], 7),
    ],
)
def test_underidentified_fit_reports_jacobian_rank(paths, rank):
    with pytest.warns(SpatialWarning) as caught:
        fit = mobility.fit_kinship(build_moment_table(paths=paths).assign(se=0.01), starts=4)
    assert (fit.rank, fit.identified) == (rank, False)
    assert re.search(rf"rank {rank}\b.*\b8\b", str(caught[0].message))
    assert fit.objective < 1e-12 and np.isnan(fit.se["rho_zz"])


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("pure_latent", {"gamma": 0.7, "q": 0.5, "rho_zz": 0.6, "sigma_x": 0.05, "sigma_e": 0.08}),
        ("additive_genetic", {"q": 0.6, "rho_zz": 0.0}),
        (
            "sorting_on_y",
            {"beta": 0.0, "gamma": 0.7, "q": 0.5, "rho_yy": 0.4, "sigma_x": 0.05, "sigma_e": 0.08},
        ),
    ],
)
def test_restricted_fit_recovers_parameters_including_zeros(model, parameters):
    fit = mobility.fit_kinship(build_moment_table(parameters, model=model), model=model, starts=12)
    assert fit.coef[list(parameters)].to_dict() == approx(parameters, abs=1e-6)
    assert fit.identified


def test_blood_kin_fit_identifies_four_pure_latent_parameters():
    parameters = {"gamma": 0.7, "q": 0.5, "rho_zz": 0.6, "sigma_x": 0.05, "sigma_e": 0.08}
    table = build_moment_table(parameters, BLOOD_PATHS, "pure_latent").assign(se=0.01)
    fit = mobility.fit_kinship(table, model="pure_latent")
    assert fit.coef.to_dict() == approx(
        {"q": 0.5, "g": 0.56, "kappa": 0.7 * 0.56 * 0.5 + 0.08, "sigma_x": 0.05}
    )
    assert fit.predict(BLOOD_PATHS).tolist() == approx(table["corr"].tolist())
    with pytest.raises(InputError, match=r"paths.*got BS"):
        fit.predict("BS")
    with pytest.raises(InputError, match=r"paths.*got BS"):
        deepcopy(fit).predict("BS")
    fit_with_fixed_rho = mobility.fit_kinship(table, model="pure_latent", fixed={"rho_zz": 0.6}, starts=8)
    assert fit_with_fixed_rho.coef["gamma"] == approx(0.7)
    assert fit_with_fixed_rho.se[["g", "kappa"]].tolist() == approx(fit.se[["g", "kappa"]].tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({}, {"hold_out": "UUBDD"}),
        ({"weight": [1] * 12 + [0, 1]}, {}),
        ({"n_pairs": [1e12] * 12 + [10, 1e12]}, {"weights": "n_pairs"}),
        ({"se": [1e-6] * 12 + [1, 1e-6]}, {"weights": "se"}),
    ],
)
def test_fit_ignores_outlier_with_negligible_weight(columns, options):
    table = build_moment_table().assign(**columns)
    table.loc[12, "corr"] = 0.5
    fit = mobility.fit_kinship(table, fixed={"rho_yy": 0.5}, starts=8, **options)
    assert fit.moments.loc["UUBDD", "fitted"] == approx(SYMMETRIC_CORRELATIONS["UUBDD"], abs=1e-6)
    assert fit.coef["rho_yy"] == 0.5


def test_fit_is_admissible_for_inadmissible_correlations():
    table = build_moment_table()
    table.loc[table["path"] == "B", "corr"] = 0.95
    with pytest.warns(SpatialWarning) as caught:
        fit = mobility.fit_kinship(table, starts=8)
    assert any("sigma_u >= 0" in str(warning.message) for warning in caught)
    assert fit.statistics["sigma_u"] == approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("table", "options", "pattern"),
    [
        (build_moment_table().drop(columns="corr"), {}, "'corr'"),
        (build_moment_table().assign(corr=1.2), {}, r"'corr'.*1\.2"),
        (build_moment_table().assign(n_pairs=0), {}, r"'n_pairs'.*\b0\b"),
        (build_moment_table(), {"weights": "se"}, "weights='se'"),
        (build_moment_table(), {"model": "two_sex"}, "'two_sex'.*sexes.*path S"),
        (build_moment_table(paths=["S:mm"]), {"model": "two_sex"}, "'two_sex'.*S:mm"),
        (build_moment_table(), {"model": "genetic"}, "model.*'symmetric'.*got 'genetic'"),
        (build_moment_table(), {"fixed": {"rho": 0.1}}, "'rho'.*rho_zz"),
        (build_moment_table(), {"fixed": {"q": 2}}, "^q .*got 2"),
        (build_moment_table(), {"fixed": {"q": 0.1, "sigma_e": 0.9}}, "q = 0.1, sigma_e = 0.9"),
        (build_moment_table(), {"hold_out": "UUU"}, "hold_out.*UUU"),
        (pd.DataFrame({"id": [1], "y": [0.0]}), {}, "'id'.*kin_correlations"),
        (build_moment_table(), {"hold_out": list(SYMMETRIC_CORRELATIONS)}, "hold_out.*14 correlations.*14"),
    ],
)
def test_fit_kinship_rejects_invalid_input(table, options, pattern):
    with pytest.raises(InputError, match=pattern):
        mobility.fit_kinship(table, **options)


def test_simulate_pedigree_rejects_inadmissible_parameters():
    with pytest.raises(InputError, match="sigma_v >= 0"):
        mobility.simulate_pedigree(0, SYMMETRIC_PARAMETERS | {"sigma_e": 0.5})


def test_unit_root_transmission_is_rejected():
    full_inheritance = dict.fromkeys(["beta_m", "gamma_m", "ay_m", "az_m"], 1.0)
    with pytest.raises(InputError, match="transmission is stable"):
        mobility.implied_correlations(TWO_SEX_PARAMETERS | full_inheritance, "U", model="two_sex")
    with pytest.raises(InputError, match="transmission is stable"):
        mobility.fit_kinship(
            build_moment_table(TWO_SEX_PARAMETERS, ["U"], "two_sex"), model="two_sex", fixed=full_inheritance
        )


@pytest.mark.parametrize(
    ("model", "parameters", "expected"),
    [
        ("symmetric", SYMMETRIC_PARAMETERS, SYMMETRIC_CORRELATIONS),
        ("two_sex", TWO_SEX_PARAMETERS, TWO_SEX_CORRELATIONS),
    ],
)
def test_simulated_pedigree_matches_implied_correlations(model, parameters, expected):
    keep = 3 if model == "symmetric" else 2
    pedigree = mobility.simulate_pedigree(0, parameters, model=model, couples=30_000, keep=keep)
    correlations = mobility.kin_correlations(pedigree, expected, bootstrap=0)
    assert correlations.table["corr"].tolist() == approx(list(expected.values()), abs=0.02)
