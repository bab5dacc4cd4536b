"""Regression of the calibrated amenities on observed proxies."""

import numpy as np
import pandas as pd

from spatial_ge.calibration.estimation.place_tables import (
    TableInput,
    read_neighborhood_columns,
    require_unreserved_names,
)
from spatial_ge.calibration.estimation.step import StepResult
from spatial_ge.data.dataset import EDUCATIONS
from spatial_ge.errors import InputError
from spatial_ge.estimators.iv import IVEstimates, iv
from spatial_ge.estimators.results import copy_base_estimates
from spatial_ge.estimators.sample import Names
from spatial_ge.model.economy import Economy


def amenity_regression(
    economy: Economy, proxies: TableInput, columns: Names = None, *, education: str | None = None
) -> IVEstimates:
    """Regress non-parents' amenities, in units of log income, on observed proxies by OLS.

    The regression is unweighted.

    Args:
        economy: A calibrated economy.
        proxies: A DataFrame or a file with a column `neighborhood` or `market`.
        columns: The regressors. The default is all other columns except `name` and `state`. A column of dtype
            `category` is expanded into dummies.
        education: "low" or "high". If it is None, the two are pooled, with a fixed effect for each.

    Returns:
        Estimates as from `iv`, with errors clustered by market.

    Example:
        >>> import spatial_ge as sg
        >>> data = sg.demo_dataset(markets=12, neighborhoods=40)
        >>> fit = sg.amenity_regression(sg.calibrate(data), data.markets, "latitude")
        >>> list(fit.coef.index), fit.rows_used
        (['latitude'], 80)
    """
    if not isinstance(economy, Economy):
        raise InputError(f"economy must be an Economy; got {type(economy).__name__}.")
    if education not in (None, *EDUCATIONS):
        raise InputError(f"education must be 'low', 'high' or None; got {education!r}.")
    regressors = read_neighborhood_columns(proxies, economy.places, "proxies", columns)
    return _fit_amenity_regression(economy, regressors, education)


def regress_amenities_by_education(economy: Economy, proxies: pd.DataFrame) -> StepResult:
    """Run the amenity regression for each education, on `proxies` that have a row for each neighborhood."""
    fits = {
        f"amenities_{education}": copy_base_estimates(
            _fit_amenity_regression(economy, proxies, education),
            title=f"OLS of the amenities of {education}-education non-parents",
        )
        for education in EDUCATIONS
    }
    return StepResult(regressions=fits, notes=fits["amenities_low"].notes)


def _fit_amenity_regression(economy: Economy, proxies: pd.DataFrame, education: str | None) -> IVEstimates:
    """Regress the amenities of `education`, or of both if it is None, on `proxies` in the neighborhoods' order."""
    require_unreserved_names(proxies, ("amenity", "education", "market"), "proxies")
    blocks = [
        proxies.assign(amenity=amenity, education=name, market=economy.market)
        for name, amenity in zip(EDUCATIONS, np.asarray(economy.amenity)[0::2], strict=True)
        if education in (None, name)
    ]
    table = pd.concat(blocks).set_axis(np.tile(economy.places.neighborhoods["neighborhood"], len(blocks)))
    absorb = None if education else "education"
    cluster = "market" if len(economy.productivity) > 1 else None
    return iv(table, "amenity", list(proxies), absorb=absorb, cluster=cluster, small_sample="n-1")
