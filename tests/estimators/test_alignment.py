"""Label matching, and the conversion of data frames other than pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import spatial_ge as sg
from spatial_ge.alignment import align_to_labels, convert_to_pandas, match_labels

parametrize_frame_types = pytest.mark.parametrize(
    "convert",
    [pa.Table.from_pandas, pl.from_pandas, lambda table: pl.from_pandas(table).lazy()],
    ids=["pyarrow", "polars", "lazy polars"],
)


@pytest.mark.parametrize("seed", range(20))
def test_match_labels_agrees_with_list_operations(seed):
    rng = np.random.default_rng(seed)
    labels, expected = rng.integers(5, size=rng.integers(6)).tolist(), rng.permutation(5)[:3].tolist()
    if seed % 4 == 0:
        labels = expected[::-1]
    match = match_labels(labels, expected)
    assert match.indices.tolist() == [labels.index(label) if label in labels else -1 for label in expected]
    assert match.missing == [label for label in expected if label not in labels]
    assert match.unknown == [label for label in labels if label not in expected]
    assert match.repeated == [
        label for index, label in enumerate(labels) if label in expected and label in labels[:index]
    ]
    assert match.is_permutation == (sorted(labels) == sorted(expected))


def test_ids_without_leading_zeros_are_aligned():
    assert_array_equal(
        align_to_labels(pd.Series({1003: 2.0, 1001: 1.0}), "housing", [["01001", "01003"]]), [1, 2]
    )


def test_labels_valid_as_both_ids_and_indices_are_rejected():
    with pytest.raises(sg.InputError, match=r"housing.*0 and 1"):
        align_to_labels(pd.Series([1.0, 2.0]), "housing", [["1", "0"]])


def test_pandas_frame_is_not_copied(panel):
    assert convert_to_pandas(panel) is panel


@pytest.mark.parametrize("value", [{"y": [1]}, pd.Series([1]), pl.Series([1]), "table.csv"])
def test_non_frame_error_names_argument_and_type(value):
    with pytest.raises(sg.InputError, match=f"movers.*{type(value).__name__}"):
        convert_to_pandas(value, "movers")


@parametrize_frame_types
@pytest.mark.parametrize("estimator", [sg.iv, sg.ppml])
def test_regressions_accept_other_frames(panel, estimator, convert):
    panel = panel.assign(
        firm=panel["firm"].map("{:03}".format), half=pd.Categorical(np.where(panel["year"] < 4, "a", "b"))
    )
    expected, actual = (
        estimator(table, "count", ["x", "half"], absorb="firm", cluster="region")
        for table in (panel, convert(panel))
    )
    assert_frame_equal(actual.tidy(), expected.tidy())
    assert_series_equal(actual.predict(convert(panel)), expected.predict(panel))


@parametrize_frame_types
def test_shift_share_accepts_other_frames(convert):
    jobs = pd.DataFrame({"market": list("aabb"), "industry": "mills", "period": [1, 2, 1, 2]})
    result = sg.shift_share(convert(jobs.assign(employment=[100, 100, 100, 200])), growth="employment")
    assert result["shift_share"].tolist() == pytest.approx([np.log(2), 0])


def build_arrow_backed_frame(columns):
    return pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("build_frame", [pa.table, build_arrow_backed_frame])
@pytest.mark.parametrize("chunk_size", [6, 2])
def test_arrow_dictionary_of_numbers_expands_to_dummies(build_frame, chunk_size):
    regions = [1, 1, 2, 2, 3, 3]
    chunks = [
        pa.array(regions[start : start + chunk_size]).dictionary_encode() for start in range(0, 6, chunk_size)
    ]
    table = build_frame({"y": [1, 3, 9, 11, 3, 5], "region": pa.chunked_array(chunks)})
    fit = sg.iv(table, "y", "region")
    assert fit.coef.to_dict() == pytest.approx({"constant": 2, "region[2]": 8, "region[3]": 2})
    assert fit.predict(table).tolist() == pytest.approx([2, 2, 10, 10, 4, 4])
    assert sg.ppml(table, "y", "region").coef.tolist() == pytest.approx(np.log([2, 5, 2]))


def test_dictionary_conversion_does_not_modify_input():
    table = build_arrow_backed_frame({"region": pa.array([1, None, 2]).dictionary_encode()}).set_axis(
        [7, 7, 5]
    )
    converted = convert_to_pandas(table)["region"]
    assert_series_equal(converted, pd.Series([1, None, 2], [7, 7, 5], pd.CategoricalDtype([1, 2]), "region"))
    assert isinstance(table["region"].dtype, pd.ArrowDtype)


@pytest.mark.parametrize(
    ("dtype", "expected"),
    [
        (pl.Categorical, {"region[2]": 8, "region[3]": 2}),
        (pl.Enum(["3", "1", "2"]), {"region[1]": -2, "region[2]": 6}),
    ],
)
def test_polars_categories_expand_to_dummies(dtype, expected):
    table = pl.DataFrame({"y": [1, 3, 9, 11, 3, 5], "region": pl.Series(list("112233"), dtype=dtype)})
    assert sg.iv(table, "y", "region").coef.drop("constant").to_dict() == pytest.approx(expected)


def test_arrow_string_ids_are_normalised():
    table = build_arrow_backed_frame({"y": [1, 3, 9, 11], "id": ["a", "a ", "b", "b"]})
    with pytest.warns(sg.SpatialWarning, match="'id'"):
        assert sg.iv(table, "y", absorb="id").fixed_effects["id"].to_dict() == {"a": 2, "b": 10}
