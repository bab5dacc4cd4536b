"""Tests on four public datasets. The expected values were computed independently of this package."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from spatial_ge import SpatialWarning, mobility

CLARK_PATHS = ["B", "U", "UB", "UU", "UBD", "UBDD", "UUBDD", "UUBDDD", "UUUBDDD", "UUUBDDDD", "UUUUBDDDD"]


def approximate_reference(expected):
    """Compare with a reference value that is rounded to six decimals."""
    return approx(expected, abs=1e-5)


@pytest.fixture
def read_public_table(shared):
    return lambda name: pd.read_csv(shared(f"data/mobility/{name}.csv"), dtype={"family": str})


@pytest.fixture
def wages(read_public_table):
    return np.log(read_public_table("PSID7682").pivot(index="id", columns="year", values="wage"))


def test_psid_two_year_elasticities_match_reference(wages):
    result, paper = (
        mobility.elasticity(wages, 1982, [1976, 1977], rescaled_se=se) for se in ("full", "paper")
    )
    assert [result.statistics[name] for name in ("sigma_p", "sigma_e", "lambda")] == approximate_reference(
        [0.122823, 0.027799, 0.815439]
    )
    assert result.coef.tolist() == approximate_reference(
        [0.906679, 0.979011, 1.111891, 1.010457, 0.989977, 0.987246]
    )
    assert result.se[:5].tolist() == approximate_reference([0.027556, 0.026112, 0.042554, 0.031953, 0.031959])
    assert paper.se["rescaled"] == approximate_reference(0.033793)


def test_psid_four_year_elasticities_warn_of_reliability_above_one(wages):
    with pytest.warns(SpatialWarning, match=r"lambda = 1\.015"):
        result, paper = (
            mobility.elasticity(wages, 1982, range(1976, 1980), rescaled_se=se) for se in ("full", "paper")
        )
    assert [result.statistics[name] for name in ("sigma_p", "sigma_e", "lambda")] == approximate_reference(
        [0.152847, -0.002225, 1.014774]
    )
    assert result.coef.tolist() == approximate_reference(
        [0.906679, 0.988508, 0.893479, 1.025501, 1.092936, 0.847105]
    )
    assert result.se[:5].tolist() == approximate_reference([0.027556, 0.027677, 0.026011, 0.022937, 0.033417])
    assert paper.se["rescaled"] == approximate_reference(0.027155)
    assert result.spacing["reliability"].tolist() == approximate_reference([0.939637, 0.851063, 0.839799])
    assert result.variances["variance"][[1976, 1979]].tolist() == approx([0.151, 0.194], abs=5e-4)


def test_schooling_elasticities_match_reference(read_public_table):
    table = read_public_table("htv")
    with pytest.warns(SpatialWarning, match=r"sigma_v = -1.096"):
        result = mobility.elasticity(table, "educ", ["fatheduc", "motheduc"])
    assert result.coef.tolist() == approximate_reference(
        [0.317477, 0.469340, 1.963318, 0.652004, 0.544715, 0.567476]
    )
    assert result.se[["ols", "pooled", "iv"]].tolist() == approximate_reference(
        [0.018469, 0.039329, 0.037995]
    )
    assert [result.statistics["lambda"], result.statistics["sigma_v"]] == approximate_reference(
        [0.161704, -1.096029]
    )
    with pytest.warns(SpatialWarning, match=r"lambda = 1\.385"):
        assert mobility.elasticity(table, "educ", ["motheduc", "fatheduc"]).statistics[
            "lambda"
        ] == approximate_reference(1.384618)
    assert mobility.rank_mobility(table, "educ", "fatheduc").coef["slope"] == approximate_reference(0.453226)


def test_regional_college_persistence_matches_reference(read_public_table):
    table = read_public_table("htv")
    children = {
        "place": table[["ne18", "nc18", "south18", "west18"]].idxmax(axis=1),
        "parent_college": table[["fatheduc", "motheduc"]].max(axis=1) >= 16,
        "college": table["educ"] >= 16,
    }
    result = mobility.persistence(mobility.FamilyChain.from_table(pd.DataFrame(children)))
    assert [result.college_rate_low, result.college_rate_high] == approx([67 / 926, 99 / 304])
    assert [result.persistence, result.within_places, result.sorting] == approximate_reference(
        [0.253304, 0.251753, 0.001551]
    )


def test_galton_correlations_match_reference_and_leave_model_unidentified(read_public_table):
    table = read_public_table("GaltonFamilies")
    couples = table.drop_duplicates("family")
    parents = [
        pd.DataFrame({"id": sex + couples["family"], "sex": sex, "y": couples[role]})
        for sex, role in (("m", "father"), ("f", "mother"))
    ]
    children = {"id": table["rownames"], "father": "m" + table["family"], "mother": "f" + table["family"]}
    pedigree = pd.concat(
        [*parents, pd.DataFrame({**children, "sex": table["gender"], "y": table["childHeight"]})]
    )
    correlations = mobility.kin_correlations(pedigree, ["S", "U", "B"], by_sex=True)
    expected = {
        "Smf": (205, 0.096899),
        "Umm": (481, 0.392383),
        "Umf": (481, 0.323005),
        "Ufm": (453, 0.428433),
        "Uff": (453, 0.305164),
        "Bmm": (1210, 0.390435),
        "Bmf": (1199, 0.374983),
        "Bff": (1222, 0.450838),
    }
    assert {row.path + row.sexes: (row.n_pairs, row.corr) for row in correlations.table.itertuples()} == {
        name: approximate_reference(values) for name, values in expected.items()
    }
    assert "205 families" in correlations.errors
    with pytest.warns(SpatialWarning) as caught:
        assert not mobility.fit_kinship(correlations).identified
    assert re.search(r"rank 3\b.*\b8\b", str(caught[0].message))


def test_galton_clustered_ols_matches_reference(read_public_table):
    sons = read_public_table("GaltonFamilies").query("gender == 'male'")
    with pytest.warns(SpatialWarning):  # The parents' heights are almost uncorrelated.
        result = mobility.elasticity(sons, "childHeight", ["father", "mother"], family="family", bootstrap=0)
    factor = np.sqrt(179 / 178 * 480 / 479)
    assert [result.coef["ols"], result.se["ols"] * factor] == approximate_reference([0.446523, 0.055460])


@pytest.mark.parametrize(
    ("outcome", "genetic", "genetic_ssr", "latent", "latent_ssr"),
    [
        ("occstat_1780", [0.7547, 0.7976], 0.009943, [0.7374, 0.7931, 0.6185, 0], 0.008934),
        ("occstat_1860", [0.6067, 0.8140], 0.006866, [0.5854, 0.8243, 0.4707, 0.0513], 0.005587),
        ("ded_1860", [0.4278, 0.7819], 0.010288, [0.4375, 0.7992, 0.3044, 0.0216], 0.009102),
        ("lhv", [0.4303, 0.7902], 0.002953, [0.4338, 0.8132, 0.3032, 0.0328], 0.001695),
    ],
)
def test_clark_restricted_fits_match_reference(
    read_public_table, recwarn, outcome, genetic, genetic_ssr, latent, latent_ssr
):
    table = pd.DataFrame({"path": CLARK_PATHS, "corr": read_public_table("clark_reportedCors")[outcome]})
    fit = mobility.fit_kinship(table, model="additive_genetic")
    assert (fit.coef[["q", "g"]].tolist(), fit.objective) == (
        approx(genetic, abs=1e-3),
        approximate_reference(genetic_ssr),
    )
    fit = mobility.fit_kinship(table, model="pure_latent")
    assert fit.coef[["q", "g", "kappa", "sigma_x"]].tolist() == approx(latent, abs=1e-3)
    assert fit.objective == approximate_reference(latent_ssr) and fit.identified
    assert fit.active_bounds == (() if latent[3] else ("sigma_x",))
    assert ["'sigma_x'" in str(warning.message) for warning in recwarn] == ([] if latent[3] else [True])


@pytest.mark.parametrize("outcome", ["occstat_1780", "imd"])  # For imd, the set of minimizers is unbounded.
def test_clark_correlations_leave_symmetric_model_unidentified(read_public_table, outcome):
    table = pd.DataFrame({"path": CLARK_PATHS, "corr": read_public_table("clark_reportedCors")[outcome]})
    with pytest.warns(SpatialWarning) as caught:
        fit = mobility.fit_kinship(table)
    assert (fit.rank, fit.identified) == (6, False)
    assert re.search(r"rank 6\b.*\b8\b", str(caught[0].message))
