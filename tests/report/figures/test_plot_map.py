import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg


def get_dot_colours(figure):
    return figure.axes[0].collections[-1].get_facecolors()


def test_values_are_matched_by_id_and_absent_places_are_blank(small_data):
    values = pd.Series(np.arange(40.0), small_data.neighborhoods["neighborhood"], name="Score")
    figure = sg.plot_map(values, small_data, "Title")
    np.testing.assert_array_equal(
        get_dot_colours(sg.plot_map(values[::-1], small_data)), get_dot_colours(figure)
    )
    assert len(np.unique(get_dot_colours(figure), axis=0)) > 2
    assert len(get_dot_colours(sg.plot_map(values[:10], small_data))) == 10
    assert (figure.axes[0].get_title("left"), figure.axes[0].child_axes[0].get_title()) == ("Title", "Score")


@pytest.mark.parametrize("values", [[1.0], {"nowhere": 1.0}, {"01001": "text"}, {"01001": np.inf}, {}])
def test_invalid_values_are_rejected(small_data, values):
    with pytest.raises(sg.InputError, match="values"):
        sg.plot_map(values, small_data)
