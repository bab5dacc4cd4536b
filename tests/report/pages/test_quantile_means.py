"""The group means that scatter charts draw."""

import pytest

from spatial_ge.report.pages.charts import compute_quantile_means


def test_place_on_group_boundary_is_split_between_groups():
    assert compute_quantile_means([3, 1, 2], [30, 10, 20], [1, 1, 2], 2) == pytest.approx([15, 25])
