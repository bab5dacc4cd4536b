"""A dataset as the arrays that the inversion takes, with their labels. Nothing here depends on a parameter."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spatial_ge.array_types import Array
from spatial_ge.calibration.inversion import ObservedArrays
from spatial_ge.calibration.stationary import StationaryData, compute_stationary_data, sum_by_market
from spatial_ge.data.dataset import COLLEGE_RATES, FUNDING, POPULATIONS, WAGES, Dataset
from spatial_ge.model.places import Places

# The axes of the fields of `Observed`, apart from the moving kernel.
OBSERVED_AXES = {
    "population": ("type", "neighborhood"),
    "wage": ("education", "market"),
    "rent": ("neighborhood",),
    "funding": ("source", "neighborhood"),
    "college_rate": ("parent_education", "neighborhood"),
    "mean_utility": ("type", "neighborhood"),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observed:
    """The arrays of `ObservedArrays`, which gives their shapes and units, and the places that they describe."""

    population: Array
    wage: Array
    rent: Array
    funding: Array
    college_rate: Array
    mean_utility: Array
    moving_kernel: Array
    places: Places

    @functools.cached_property
    def stationary(self) -> StationaryData:
        """The adjustments that make these data a steady state."""
        return compute_stationary_data(
            self.places, self.population, self.college_rate, np.asarray(self.moving_kernel)
        )

    def to_arrays(self) -> ObservedArrays:
        """Return the pytree that compiled code takes. No array is copied."""
        arrays = {name: getattr(self, name) for name in OBSERVED_AXES}
        return ObservedArrays(**arrays, moving_kernel=self.moving_kernel, geography=self.places.geography)


def _stack_columns(table: pd.DataFrame, columns: Iterable[str]) -> np.ndarray:
    return np.stack([table[name].to_numpy(float) for name in columns])


def build_observed(
    data: Dataset, moving_kernel: np.ndarray, destination_effects: np.ndarray, notes: Iterable[str] = ()
) -> Observed:
    """Convert `data` to arrays, and compute the mean utilities [14].

    Args:
        data: The dataset.
        moving_kernel: K, (1 or 4, M, M).
        destination_effects: ψ, (1 or 4, M).
        notes: Notes on the moving costs, which are appended to those of the dataset.
    """
    provenance = dataclasses.replace(data.provenance, notes=(*data.provenance.notes, *notes))
    places = dataclasses.replace(Places.from_dataset(data), provenance=provenance)
    population = _stack_columns(data.neighborhoods, POPULATIONS)
    log_share_of_market = np.log(population) - np.log(sum_by_market(places, population))[:, places.market]
    return Observed(
        population=population / population.sum(),
        wage=_stack_columns(data.markets, WAGES),
        rent=data.neighborhoods["rent"].to_numpy(float),
        funding=_stack_columns(data.neighborhoods, FUNDING) / data.neighborhoods["students"].to_numpy(),
        college_rate=_stack_columns(data.neighborhoods, COLLEGE_RATES),
        mean_utility=destination_effects[:, places.market] + log_share_of_market,
        moving_kernel=moving_kernel,
        places=places,
    )
