"""The workflow of `spatial-ge optimize`: search for optimal school funding, and write the results."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

import spatial_ge as sg
from spatial_ge.analysis.optimization.marginal_value import DEFAULT_MARGINAL_OBJECTIVES
from spatial_ge.analysis.optimization.optimize import validate_search_arguments
from spatial_ge.api.optimization import Frontier
from spatial_ge.config import ConfigSource
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike
from spatial_ge.report.pages.optimum import add_optimum, format_frontier_table, format_outcomes_table
from spatial_ge.workflows.job import Job, open_job


class OptimizationOutput(NamedTuple):
    """The results of `optimize`, of `marginal_value` and, if it was requested, of `frontier`."""

    optimum: sg.Optimum
    marginal_values: pd.DataFrame
    frontier: Frontier | None


def run_optimization(
    data: PathLike,
    output_directory: PathLike,
    config: ConfigSource = None,
    *,
    objective: str = "opportunity",
    budget: float | None = None,
    cap: float | None = None,
    where: Mapping[str, Any] | None = None,
    paid_by: str = "nation",
    formula: Sequence[str] | None = None,
    for_places: Mapping[str, Any] | None = None,
    bounds: tuple[float, float] = (0.5, 2.0),
    starts: int = 5,
    seed: int = 0,
    max_evaluations: int = 500,
    frontier: int | None = None,
    report: bool = True,
) -> OptimizationOutput:
    """Maximize `objective`, compute the marginal value of funding in each neighborhood, and write the results.

    The arguments from `objective` to `max_evaluations` are those of `optimize`. If `frontier` is given, the frontier
    between output and college_rate_low is also traced, with that many points.

    The output directory receives these files.

    - `summary.json`: `outcomes`, `welfare_at_birth_pct`, `amounts`, `losers`, `largest_cuts`, `equalization` or
      `equal_grants`, any `formula` and `free`, `first_order_residual`, `starts`, the `search` options, and any
      `frontier`.
    - `weights.csv`: The columns `neighborhood` and `weight`. As the `weights` of a `[[policy]]` of kind `funding`, the
      file reproduces the outcomes.
    - `grants.csv`: With a budget, this replaces `weights.csv`. It has the columns `neighborhood` and `amount`, for the
      `amount` of a `grant` with the same `paid_by`.
    - `free_grants.csv`: With a formula, the unrestricted grants in the same format.
    - `outcomes.csv`, `outcomes.tex`: The outcomes, beside those of equal funding or equal grants.
    - `marginal_value.csv`: The value of one more dollar in each neighborhood.
    - `by_neighborhood.csv`, `by_state.csv`: Each place's levels and changes.
    - `frontier.csv`, `frontier.tex`, `frontier_weights.csv`: With `--frontier`, the frontier's outcomes and weights.
    - `results.nc`: The steady state, with the outcomes, the weights or grants, the marginal values and any frontier.
    - `report.html`: The report, with its maps.
    """
    grant_options: dict[str, Any] = {"cap": cap, "where": where, "paid_by": paid_by, "formula": formula}
    validate_search_arguments(objective, starts, seed, max_evaluations, bounds, budget, **grant_options)
    _require_compatible_frontier(frontier, budget, for_places)
    search: dict[str, Any] = {"starts": starts, "seed": seed, "max_evaluations": max_evaluations}
    search |= {"bounds": bounds} if budget is None else {"budget": budget, **grant_options}
    if for_places is not None:
        search["for_places"] = for_places

    with open_job(data, output_directory, config, needs_outlines=report) as job:
        objectives = dict.fromkeys([*DEFAULT_MARGINAL_OBJECTIVES, objective, "college_entrants"])
        output = OptimizationOutput(
            sg.optimize(job.economy, objective, **search, **job.solver_options),
            sg.marginal_value(job.economy, objectives=objectives, **job.solver_options),
            None if frontier is None else sg.frontier(job.economy, frontier, **search, **job.solver_options),
        )
        _write_results(job, output, objective, search)
        if report:
            with job.write_report() as page:
                add_optimum(page, output.optimum, output.marginal_values, output.frontier)
    return output


def _require_compatible_frontier(
    frontier: int | None, budget: float | None, for_places: Mapping[str, Any] | None
) -> None:
    """Raise InputError if `frontier` is combined with an argument that does not apply to it."""
    if frontier is not None and budget is not None:
        raise InputError(
            f"frontier (--frontier) redistributes existing funding, so it cannot be combined with budget (--budget); "
            f"got frontier={frontier} and budget={budget:g}."
        )
    if frontier is not None and for_places is not None:
        raise InputError(
            "frontier (--frontier) is measured over the nation, so it cannot be combined with for_places "
            f"(--for-places); got frontier={frontier} and for_places={for_places!r}."
        )


def _write_results(job: Job, output: OptimizationOutput, objective: str, search: Mapping[str, Any]) -> None:
    """Write the summary, the tables and results.nc. `search` holds the keyword arguments of `optimize`."""
    optimum, marginal_values, frontier = output
    summary = {**optimum.summary(), "search": search}
    arrays = optimum.to_xarray().assign(
        {name: ("neighborhood", marginal_values[name].to_numpy()) for name in marginal_values}
    )
    if frontier is not None:
        table, frontier_arrays = frontier.table.join(frontier.welfare_at_birth_pct), frontier.to_xarray()
        summary["frontier"] = table.to_dict("records")
        arrays = arrays.assign(frontier_arrays.rename({name: f"frontier_{name}" for name in frontier_arrays}))
        job.write_table("frontier", table, format_frontier_table(frontier))
        job.write_csv(frontier_weights=frontier.weights.add_prefix("point_"), index=True)
    job.write_summary(summary)

    outcomes = optimum.measures().rename(columns=lambda label: label.lower().replace(" ", "_"))
    job.write_table("outcomes", outcomes, format_outcomes_table(optimum))
    allocations = {"grants" if "budget" in search else "weights": optimum.weights.to_frame()}
    if unrestricted := getattr(optimum, "free", None):
        allocations["free_grants"] = unrestricted.grants.to_frame()
    job.write_csv(**allocations, marginal_value=marginal_values, index=True)
    job.write_csv(by_neighborhood=optimum.by_neighborhood(), by_state=optimum.by_state())
    job.write_netcdf(arrays, "optimum", objective=objective)
