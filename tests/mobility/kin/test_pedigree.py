"""Tests of `kin_correlations` on pedigrees."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from spatial_ge import InputError, SpatialWarning, mobility


@pytest.fixture(scope="module")
def small_pedigree():
    """A pedigree in which many pairs are related in several ways, and some paths return to their start."""
    return mobility.simulate_pedigree(0, couples=12, generations=4, keep=4)


def estimate_correlations(pedigree, paths=None, **options):
    return mobility.kin_correlations(pedigree, paths, **{"bootstrap": 0, **options})


@pytest.mark.parametrize("path", ["S", "U", "D", "B", "UBD", "BSBS", "SBSB", "UUBDD", "UB:mfm", "BS:ffm"])
def test_pair_counts_and_correlations_match_set_traversal(small_pedigree, path):
    people = small_pedigree.astype(object).set_index("id").to_dict("index")
    parents = {i: {p[role] for role in ("father", "mother") if pd.notna(p[role])} for i, p in people.items()}
    step = {
        "U": parents.get,
        "D": lambda i: {j for j in people if i in parents[j]},
        "B": lambda i: {j for j in people if j != i and parents[i] and parents[j] == parents[i]},
        "S": lambda i: {people[i]["spouse"]},
    }
    steps, _, sexes = path.partition(":")
    pairs = {(i, i) for i in people if not sexes or people[i]["sex"] == sexes[0]}
    for n, letter in enumerate(steps, start=1):
        pairs = {
            (i, k) for i, j in pairs for k in step[letter](j) if not sexes or people[k]["sex"] == sexes[n]
        }
    score = (
        small_pedigree.set_index("id")
        .groupby(["sex", "cohort"])["y"]
        .transform(lambda y: (y - y.mean()) / y.std(ddof=0))
    )
    values = np.array([(score[i], score[j]) for i, j in pairs if i != j])
    row = estimate_correlations(small_pedigree, path).table.iloc[0]
    assert (row["n_pairs"], row["corr"]) == approx((len(values), np.corrcoef(values.T)[0, 1]))


def test_correlations_are_invariant_to_row_order_units_and_id_format(small_pedigree):
    transformed = small_pedigree.sample(frac=1, random_state=0).assign(
        id=lambda table: table["id"].map("{:04d}".format),
        father=lambda table: table["father"].astype(float),
        y=lambda table: table["y"] * (1 + table["cohort"]) + 100 * (table["sex"] == "m"),
        sex=lambda table: table["sex"].map({"m": "Male", "f": "Female"}),
    )
    pd.testing.assert_frame_equal(
        estimate_correlations(transformed).table, estimate_correlations(small_pedigree).table
    )


def test_people_without_outcome_or_row_still_link_relatives(small_pedigree):
    expected = estimate_correlations(
        small_pedigree.assign(y=small_pedigree["y"].where(small_pedigree["cohort"] > 0)).query("cohort > 0"),
        "B",
    )
    with pytest.warns(SpatialWarning, match=r"\b24\b"):
        actual = estimate_correlations(
            small_pedigree.assign(y=small_pedigree["y"].where(small_pedigree["cohort"] > 0)), "B"
        )
    assert (actual.rows_used, actual.table["n_pairs"].item()) == (72, 72 * 3)
    pd.testing.assert_frame_equal(actual.table, expected.table)


def test_bootstrap_se_matches_intraclass_formula():
    def simulate_sibships(seed):
        rng, family = np.random.default_rng(seed), np.arange(1200) // 8
        y = rng.normal(size=150)[family] + rng.normal(size=1200)
        return pd.DataFrame({"id": np.arange(1200), "mother": 5000 + family, "y": y})

    # Fisher's formula for the standard error of an intraclass correlation.
    true_se = (1 - 0.5) * (1 + 7 * 0.5) * np.sqrt(2 / (8 * 7 * 150))
    resampled = [
        estimate_correlations(simulate_sibships(seed), "B", bootstrap=200).table["se"].item()
        for seed in range(8)
    ]
    assert np.mean(resampled) == approx(true_se, rel=0.1)
    assert estimate_correlations(simulate_sibships(0), "B").table["se"].item() < true_se / 2


def test_connected_pedigree_falls_back_to_independent_se(small_pedigree):
    with pytest.warns(SpatialWarning, match="'family'"):
        assert mobility.kin_correlations(small_pedigree).covariance is None


def test_paths_without_pairs_are_reported(small_pedigree):
    with pytest.warns(SpatialWarning, match=r"10 pairs.*UUUU"):
        assert estimate_correlations(small_pedigree, ["U", "UUUU"]).table["path"].tolist() == ["U"]
    with pytest.raises(InputError, match=r"pedigree.*10 pairs.*UUUU"):
        estimate_correlations(small_pedigree, "UUUU")


@pytest.mark.parametrize(
    ("transform", "pattern"),
    [
        (lambda table: table.drop(columns="y"), "'y'"),
        (lambda table: table[["id", "y"]], "'father', 'mother' and 'spouse'"),
        (lambda table: table.head(0), "pedigree.*10 pairs"),
        (lambda table: pd.concat([table, table.tail(1)]), "'id'.*row 95"),
        (lambda table: table.fillna({"father": 0, "mother": 0}), "'mother'.*'father'.*row 0"),
        (lambda table: table.assign(spouse=table["id"]), "'spouse'.*'id'.*row 0"),
        (lambda table: table.assign(sex=0), "'sex'.*row 0"),
        (lambda table: table.rename(columns={"father": "mother", "mother": "father"}), "'father'.*row 24"),
        (lambda table: table.assign(father=table["father"].fillna(25)), "'id'.*ancestor.*row"),
    ],
)
def test_kin_correlations_rejects_invalid_pedigree(small_pedigree, transform, pattern):
    with pytest.raises(InputError, match=pattern):
        estimate_correlations(transform(small_pedigree))
