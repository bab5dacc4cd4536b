import numpy as np
import pytest

from spatial_ge.spatial.segments import Segments


@pytest.mark.parametrize("seed", range(6))
def test_reduction_tables_match_bincount(x64, seed):
    rng = np.random.default_rng(seed)
    count = [1, 3, 40, 40, 200, 7][seed]
    # The sizes are very unequal, and some segments are empty.
    ids = rng.choice(count, 300, p=rng.dirichlet(np.full(count, 0.2))).astype(np.int32)
    values = rng.normal(size=(2, 300))
    segments = Segments.for_accelerator(ids, count)
    expected = [np.bincount(ids, row, count) for row in values]
    np.testing.assert_allclose(segments.sum(values), expected, atol=1e-12)
    assert sum(table.size for table in segments.reduction_tables) <= 4 * 300 + 32 * count
