"""Hedonic rents: each neighborhood's rent for housing of constant quality, from small areas' rents [OA.1]."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.calibration.estimation.place_tables import (
    TableInput,
    convert_table_input,
    find_place_indices,
    read_keyed_table,
    require_non_negative_columns,
    select_regressors,
)
from spatial_ge.errors import InputError
from spatial_ge.estimators.iv import iv
from spatial_ge.estimators.results import Estimates, copy_base_estimates
from spatial_ge.estimators.sample import Names
from spatial_ge.io.tables import Table
from spatial_ge.model.places import Places, describe_flagged_places


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HedonicRents(Estimates):
    """The result of `hedonic_rents`. The coefficients are the characteristics' effects on log rent.

    Attributes:
        rents: Each neighborhood's rent for a home with the mean characteristics, weighted by renters.
    """

    rents: pd.Series


class _AreaColumns(NamedTuple):
    """The names of the columns of a table of small areas that are not characteristics."""

    neighborhood: str = "neighborhood"
    rent: str = "rent"
    renters: str = "renters"


def hedonic_rents(
    areas: TableInput,
    characteristics: Names = None,
    *,
    neighborhood: str = "neighborhood",
    rent: str = "rent",
    renters: str = "renters",
) -> HedonicRents:
    """Regress small areas' log rents on housing characteristics and neighborhood effects, weighted by renters.

    Args:
        areas: A DataFrame or a file, with a row for each small area.
        characteristics: The columns that describe the housing. The default is all other columns except `area`,
            `name`, `market` and `state`. A column of dtype `category` is expanded into dummies.
        neighborhood: The column of neighborhood ids.
        rent: The column of rents.
        renters: The column of weights.

    Returns:
        Estimates of the characteristics' effects on log rent. `rents` has each neighborhood's rent for a home
        with the mean renter's characteristics.

    Example:
        >>> import pandas as pd
        >>> import spatial_ge as sg
        >>> areas = pd.DataFrame({"neighborhood": list("aabb"), "rooms": [1, 3, 1, 3], "renters": 10})
        >>> sg.hedonic_rents(areas.assign(rent=[400, 900, 800, 1800])).rents.round().to_dict()
        {'a': 600.0, 'b': 1200.0}
    """
    columns = _AreaColumns(neighborhood, rent, renters)
    table, names = _read_areas(convert_table_input(areas, "areas"), characteristics, columns)
    return _fit_hedonic_regression(table, names, columns)


def estimate_neighborhood_rents(areas: TableInput, places: Places) -> tuple[np.ndarray, Estimates]:
    """Estimate the hedonic rents, (N,), of all neighborhoods of `places`, and return them with the regression."""
    table, characteristics = _read_areas(areas, None, _AreaColumns())
    indices = find_place_indices(table, "neighborhood", places.neighborhoods["neighborhood"])
    table.frame = table.frame.assign(neighborhood=indices)[indices >= 0]
    fit = _fit_hedonic_regression(table, characteristics, _AreaColumns())
    rents = fit.rents.reindex(range(len(places.neighborhoods))).to_numpy()
    if (is_missing := np.isnan(rents)).any():
        location = describe_flagged_places(places, "neighborhood", is_missing)
        raise InputError(
            f"{table.label} has no complete row with renters {location}. "
            "Every neighborhood needs one: add it, or drop the neighborhood from the dataset."
        )
    return rents, copy_base_estimates(fit)


def _read_areas(areas: TableInput, characteristics: Names, columns: _AreaColumns) -> tuple[Table, list[str]]:
    """Read and validate a table of small areas, and return it with the names of its characteristics."""
    source, names = select_regressors(areas, characteristics, *columns, "area")
    table = read_keyed_table(
        source, "the table of rents", [columns.neighborhood], [columns.rent, columns.renters, *names]
    )
    rent = table.frame[columns.rent]
    hint = "Correct it, or leave the cell empty."
    table.add_row_error(rent <= 0, columns.rent, "the value is not positive", hint, rent)
    require_non_negative_columns(table, [columns.renters])
    if not names:
        raise InputError(
            f"{table.label} must have at least one column of housing characteristics, such as rooms."
        )
    return table, names


def _fit_hedonic_regression(table: Table, characteristics: list[str], columns: _AreaColumns) -> HedonicRents:
    """Fit the regression, and evaluate each neighborhood's rent at the weighted mean of `characteristics`."""
    outcome = f"log {columns.rent}"
    frame = table.frame.assign(**{outcome: np.log(table.frame[columns.rent])})
    fit = iv(frame, outcome, characteristics, absorb=columns.neighborhood, weights=columns.renters)
    if fit.coef.empty:
        raise InputError(
            f"{table.label}: no characteristic varies within a value of {columns.neighborhood!r}, so all are "
            "collinear with the neighborhood effects. The rows must be areas smaller than the neighborhoods."
        )
    sample = frame.loc[fit.residuals.index]
    mean_quality = np.average(sample[fit.coef.index], axis=0, weights=sample[columns.renters]) @ fit.coef
    rents = np.exp(fit.fixed_effects[columns.neighborhood] + mean_quality).rename("rent")
    return HedonicRents(**vars(copy_base_estimates(fit)), rents=rents)
