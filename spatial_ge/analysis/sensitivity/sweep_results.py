"""The results of a sweep: the outcomes of one point, the labelled dataset of all points, and its table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatial_ge.analysis.measures import MEASURES, PLACE_MEASURES, Area, Comparison
from spatial_ge.analysis.outcomes import OUTCOMES, compare
from spatial_ge.analysis.sensitivity.point_solver import BASELINE_LEVELS, PolicyRecord
from spatial_ge.analysis.sensitivity.sweep_design import PointValue, SweepDesign
from spatial_ge.array_types import Array
from spatial_ge.model.equilibrium import Equilibrium

if TYPE_CHECKING:
    import xarray as xr

# The outcomes of a sweep, and their titles.
SWEEP_OUTCOMES = OUTCOMES | {"child_welfare_pct": MEASURES["child_welfare_pct"].title}
_PLACES_SUFFIX = "_for_places"


def compute_sweep_outcomes(
    baseline: Equilibrium, reform: Equilibrium, mask: Array | None = None
) -> dict[str, Array]:
    """Compute the outcomes of `compare`, `child_welfare_pct`, and the measures of the neighborhoods in `mask`, (N,)."""
    outcomes = compare(baseline, reform) | Comparison(baseline, reform).compute_measures(
        ["child_welfare_pct"]
    )
    if mask is not None:
        region = Comparison(baseline, reform, Area(mask))
        outcomes |= {name + _PLACES_SUFFIX: region[name] for name in PLACE_MEASURES}
    return outcomes


def build_sweep_dataset(
    design: SweepDesign, policy_names: Sequence[str], records: Sequence[PolicyRecord], has_places: bool
) -> "xr.Dataset":
    """Build a dataset with a dimension for each axis of the grid, then `draw` if there are draws, then `policy`.

    `records` is ordered as `design.list_points()`, and within each point as `policy_names`.
    """
    import xarray as xr

    # netCDF does not allow a slash in the name of a dimension or a variable.
    axes: dict[str, Sequence[PointValue]] = {
        label.replace("/", "_"): values for label, values in design.grid.items()
    }
    draw_coordinates = {
        label.replace("/", "_"): ("draw", design.draws[label].to_numpy(copy=True)) for label in design.draws
    }
    if draw_coordinates:
        axes["draw"] = range(1, len(design.draws) + 1)
    axes["policy"] = policy_names
    shape = [len(values) for values in axes.values()]
    flagged_records = [record | {"failed": "error" in record} for record in records]

    def build_variable(
        key: str, long_name: str, fill_value: PointValue = np.nan, dtype: type = float
    ) -> xr.Variable:
        values: np.ndarray = np.array([record.get(key, fill_value) for record in flagged_records], dtype)
        return xr.Variable(list(axes), values.reshape(shape), {"long_name": long_name})

    long_names = SWEEP_OUTCOMES | {
        name: name.replace("_", " ") for name in (*BASELINE_LEVELS, "residual", "sweeps")
    }
    variables = {name: build_variable(name, long_name) for name, long_name in long_names.items()}
    variables["cost_known"] = build_variable("cost_known", "some budget pays for every change", False, bool)
    if has_places:
        for name in PLACE_MEASURES:
            key = name + _PLACES_SUFFIX
            variables[key] = build_variable(key, f"{MEASURES[name].title}, in the chosen places")
        outlay = variables["outlay" + _PLACES_SUFFIX]
        outlay.values = np.where(variables["cost_known"].values, outlay.values, np.nan)
    variables["failed"] = build_variable("failed", "no result was found", dtype=bool)
    variables["error"] = build_variable("error", "why not", "", object)
    axis_coordinates = {
        name: np.array(list(values), object if isinstance(values[0], str) else None)
        for name, values in axes.items()
    }
    return xr.Dataset(variables, axis_coordinates | draw_coordinates)


def tabulate_sweep(result: "xr.Dataset") -> pd.DataFrame:
    """Convert the result of `sweep` to a row for each point and policy, with the varied values in the first columns."""
    table = result.to_dataframe(result["failed"].dims).reset_index()
    varied_columns = [name for name in table if name not in result.data_vars and name != "policy"]
    return table[[*varied_columns, "policy", *result.data_vars]]
