import pytest

import spatial_ge as sg


@pytest.fixture(scope="session")
def calibration(small_data):
    """The small dataset under the paper's baseline, with its moving costs estimated once."""
    return sg.estimate(small_data, baseline="paper")
