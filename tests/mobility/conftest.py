import warnings

import pytest

from spatial_ge.errors import SpatialWarning


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    """Turn every warning that a test does not explicitly expect into an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", SpatialWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield
