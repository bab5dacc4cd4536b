import numpy as np
import pytest

from spatial_ge.io.ids import match_ids


@pytest.mark.parametrize(
    "exported_ids",
    [
        [36061, 1001, 6037],
        [36061.0, 1001.0, 6037.0],
        ["36061.0", "1001.0", "6037"],
        ["36,061", "1,001", " 06037"],
    ],
)
def test_match_ids_restores_leading_zeros(exported_ids):
    rents = np.array([30, 10, 20])
    assert rents[match_ids(["01001", "06037", "36061"], exported_ids)].tolist() == [10, 20, 30]
    assert match_ids(exported_ids, ["01001", "06037", "36061"]).tolist() == [2, 0, 1]


def test_match_ids_rejects_ambiguous_and_missing_ids():
    known = ["01", "001", "1.5", "NA", None]
    assert match_ids(["001", "1", "1.50", "NA", None, np.nan, "na"], known).tolist() == [
        1,
        -1,
        -1,
        3,
        -1,
        -1,
        -1,
    ]


def test_match_ids_ignores_census_prefix():
    assert match_ids(["0500000US01001", "05000US06037", "0100000US"], ["06037", "01001"]).tolist() == [
        1,
        0,
        -1,
    ]
    assert match_ids([1001], ["0500000US06037", "0500000US01001"]).tolist() == [1]
