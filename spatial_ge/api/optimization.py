"""The public functions `optimize` and `frontier`, and their printable results."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_ge.analysis.optimization.frontier import compute_frontier
from spatial_ge.analysis.optimization.objectives import DEFAULT_OBJECTIVE
from spatial_ge.analysis.optimization.optimize import find_optimum
from spatial_ge.analysis.optimization.results import FrontierResults, GrantOptimumResults, OptimumResults
from spatial_ge.analysis.optimization.weight_search import DEFAULT_BOUNDS
from spatial_ge.errors import emit_warning
from spatial_ge.model.economy import Economy
from spatial_ge.policies.place_values import PlaceValues
from spatial_ge.policies.where import WhereLike
from spatial_ge.report.text.blocks import Block, Printable
from spatial_ge.report.text.optimum import (
    build_frontier_blocks,
    build_optimum_blocks,
    describe_welfare_at_birth_loss,
    format_largest_cuts,
    format_place_labels,
    tabulate_titled_measures,
)


class Optimum(Printable, OptimumResults):
    """The best of several local optima, as `optimize` returns it. It is not proven to be the global optimum.

    It holds the `weights` by neighborhood, their `outcomes` and steady state `equilibrium`, the `baseline`, the
    first-order `residual`, and the result of each of the `starts`. A search with a budget adds `grants`, and one
    with a formula adds the coefficients `formula` and the unrestricted optimum `free`.

    `residual` is the largest relative change in any place's funding after one gradient step, so the smallest place
    counts as much as the largest. The step changes each place's funding in proportion to the value of a dollar per
    pupil there, relative to a typical place, within the bounds and the budget. The search aims for 1e-5, or as near as
    rounding allows. For a formula, `residual` is the largest relative difference in any place's funding among the final
    Nelder-Mead candidates.
    """

    def overview(self) -> pd.DataFrame:
        """Return `measures`, with each measure's title in place of its name."""
        return tabulate_titled_measures(self)

    def place_labels(self) -> np.ndarray:
        """Format each neighborhood's name and id, with an asterisk where the baseline is far from the data."""
        return format_place_labels(self)

    def cuts_table(self) -> pd.DataFrame:
        """Format `largest_cuts` as a table of strings."""
        return format_largest_cuts(self)

    def _build_blocks(self) -> list[Block]:
        return build_optimum_blocks(self)


class GrantOptimum(Optimum, GrantOptimumResults):
    """The best grants found for a budget, as `optimize` returns them."""


class Frontier(Printable, FrontierResults):
    """Funding weights along the frontier between output and a college rate, as `frontier` returns them."""

    def _build_blocks(self) -> list[Block]:
        return build_frontier_blocks(self)


def optimize(
    economy: Economy,
    objective: str = DEFAULT_OBJECTIVE,
    *,
    budget: float | None = None,
    cap: PlaceValues | None = None,
    where: WhereLike = None,
    paid_by: str = "nation",
    formula: str | Sequence[str] | None = None,
    for_places: WhereLike = None,
    bounds: tuple[float, float] = DEFAULT_BOUNDS,
    starts: int = 5,
    seed: int = 0,
    max_evaluations: int = 500,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
) -> Optimum:
    """Search for the school funding that maximises `objective`, and return the best of several local optima.

    With a `budget`, the variables are grants per pupil on top of the baseline's funding. Without one, they are the
    weights of the `funding` policy, which redistributes the baseline's funding. A warning is emitted if the result
    lowers welfare at birth.

    A covariate of `formula` is measured at the baseline, in the data's units. One adjoint solve gives the gradient in
    all weights or grants. A start that reaches a point with no steady state, or with an unfunded school, is reported in
    `starts`, and the others continue. The methods and the order of their starting points are as follows.

    - Weights use L-BFGS-B on log weights, scaled by the square root of each place's pupils. The starts are equal
      weights, each weight at the bound that its gradient points to, the baseline's funding, and random weights.
    - Grants use gradient steps, each projected onto the budget. The starts are equal grants, grants that rise with the
      value of a dollar, a funding floor, and random grants.
    - A formula uses Nelder-Mead, because the objective has a kink wherever a grant reaches 0 or the cap. The starts are
      the two best points of a scan along each covariate.

    Args:
        economy: A calibrated economy.
        objective: "opportunity" for welfare at birth, "welfare" for that of young adults at a fixed education,
            "output", or "college_rate_low".
        budget: The grants' outlay per year in the resulting steady state, in the dataset's money.
        cap: The upper bound of the grant per pupil: one number, or values by place, in which case omitted places
            get no grant.
        where: The places that may get a grant, in any form that a policy's `where` takes.
        paid_by: "nation" or "state", as for `policies.grant`.
        formula: The covariates of a linear formula for the grant, which is clipped at 0 and at `cap`. They are names
            that `select` ranks by, such as "mean_income". The result then has the unrestricted optimum as `.free`.
        for_places: The places in which the objective is measured, in any form of `where`. The default is the nation.
        bounds: The lower and upper bound of the weights, in a search without a budget.
        starts: The number of starting points.
        seed: The seed of the random starting points.
        max_evaluations: The maximum number of solves, each with its gradient, for one start.
        tol: The tolerance of the returned steady states, as for `solve`.
        max_sweeps: The iteration limit of each solve, as for `solve`.

    Returns:
        An `Optimum`, which has `.weights`, or `.grants` if there is a budget.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> best = sg.optimize(economy, budget=1e8, cap=2000, starts=1)
        >>> round(best.summary()["amounts"]["outlay"] / 1e6)
        100
    """
    results = find_optimum(
        economy,
        objective,
        budget=budget,
        cap=cap,
        where=where,
        paid_by=paid_by,
        formula=formula,
        for_places=for_places,
        bounds=bounds,
        starts=starts,
        seed=seed,
        max_evaluations=max_evaluations,
        tol=tol,
        max_sweeps=max_sweeps,
    )
    if warning := describe_welfare_at_birth_loss(results):
        emit_warning(warning)
    return _create_optimum(results)


def frontier(
    economy: Economy,
    points: int = 7,
    *,
    bounds: tuple[float, float] = DEFAULT_BOUNDS,
    starts: int = 5,
    seed: int = 0,
    max_evaluations: int = 500,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
) -> Frontier:
    """Trace the Pareto frontier between output and the college rate of low-education parents' children.

    Each point is the best set of funding weights found for a weighted sum of the two objectives. The endpoints are
    those of `optimize`, and each interior point is searched for from both adjacent points. No point is dominated by
    another, and points that coincide count once.

    Args:
        economy: A calibrated economy.
        points: The number of weighted sums, including the two endpoints.
        bounds: The lower and upper bound of the funding weights.
        starts: The number of starting points for each endpoint.
        seed: The seed of the random starting points.
        max_evaluations: The maximum number of solves, each with its gradient, for one local search.
        tol: The tolerance of the returned outcomes' steady states, as for `solve`.
        max_sweeps: The iteration limit of each solve, as for `solve`.

    Returns:
        A result with each point's outcomes in `.table` and `.welfare_at_birth_pct`, and its weights in `.weights`.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> sg.frontier(economy, points=2, starts=1).weights.shape
        (40, 2)
    """
    results = compute_frontier(
        economy,
        points,
        bounds=bounds,
        starts=starts,
        seed=seed,
        max_evaluations=max_evaluations,
        tol=tol,
        max_sweeps=max_sweeps,
    )
    return Frontier(**vars(results))


def _create_optimum(results: OptimumResults) -> Optimum:
    """Create the public object with the fields of `results`, converting its `free` optimum too."""
    if not isinstance(results, GrantOptimumResults):
        return Optimum(**vars(results))
    fields = dict(vars(results))
    if results.free is not None:
        fields["free"] = _create_optimum(results.free)
    return GrantOptimum(**fields)
