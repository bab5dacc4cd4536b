"""`plot_map`: a map of any values by neighborhood."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import InputError
from spatial_ge.model.places import Places
from spatial_ge.policies.place_values import align_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_map(
    values: pd.Series | Mapping[str, float], data: Dataset, title: str = "", **options: Any
) -> "Figure":
    """Draw a matplotlib map of any values by neighborhood.

    Args:
        values: Numbers indexed by the ids or names of neighborhoods. The name of a Series labels the legend. A
            neighborhood that is absent or NaN is left blank. If any value is negative, the colours diverge from 0.
        data: The dataset that has these neighborhoods.
        title: The title of the map.
        **options: `geojson`, `geojson_id` and `ax`, as for `Study.plot`.

    Returns:
        The matplotlib figure.

    Example:
        >>> import spatial_ge as sg
        >>> data = sg.demo_dataset(markets=12, neighborhoods=40)
        >>> figure = sg.plot_map(data.neighborhoods.set_index("neighborhood")["rent"], data)
    """
    from spatial_ge.report.figures.maps import Layer
    from spatial_ge.report.figures.notebook import plot_layer

    if not isinstance(data, Dataset):
        raise InputError(f"data must be a Dataset, as read_dataset returns; got {type(data).__name__}.")
    if not isinstance(values, pd.Series | Mapping):
        raise InputError(f"values must be a Series indexed by neighborhood; got {type(values).__name__}.")
    try:
        series = pd.Series(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"values must be numbers: {error}") from None
    if np.isinf(series).any() or series.isna().all():
        raise InputError("values must contain at least one number, and no infinite one.")
    places = Places.from_dataset(data)
    aligned = align_series(series, places, "values", np.nan)
    layer = Layer(str(series.name or "Value"), aligned, change=bool((series < 0).any()))
    return plot_layer(layer, title, places, None, **options)
