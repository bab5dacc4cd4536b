"""The marginal value of school funding in each neighborhood, at the baseline."""

from collections.abc import Iterable

import pandas as pd

from spatial_ge.analysis.optimization.objectives import (
    DEFAULT_OBJECTIVE,
    build_coefficients,
    compute_funding_gradient,
    validate_objective,
)
from spatial_ge.analysis.optimization.search import solve_stable_baseline
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import average_over_children
from spatial_ge.model.units import Units
from spatial_ge.progress import log_progress

MARGINAL_VALUE_COLUMNS = {
    "welfare": "welfare_per_dollar",
    "output": "output_per_dollar",
    "college_rate_low": "college_entrants_low_per_100_budgets",
    "opportunity": "opportunity_per_dollar",
    "college_entrants": "entrants_per_billion",
}
DEFAULT_MARGINAL_OBJECTIVES = (DEFAULT_OBJECTIVE, "welfare", "output", "college_rate_low")


def marginal_value(
    economy: Economy,
    *,
    objectives: Iterable[str] = DEFAULT_MARGINAL_OBJECTIVES,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
) -> pd.DataFrame:
    """Compute the derivative of national steady-state outcomes with respect to each neighborhood's school funding.

    The federal wage tax pays for the funding, and each column is net of that tax:

    - `opportunity_per_dollar`: the income equivalent of the change in welfare at birth, per dollar. A positive value
      means that the funding is worth more than its cost.
    - `welfare_per_dollar`: the same for the welfare of young adults, at a fixed education.
    - `output_per_dollar`: the change in output per dollar.
    - `college_entrants_low_per_100_budgets`: the change in the college rate of low-education parents' children,
      times their number, per 100 times the mean funding of one student. It counts the children of all school
      years together, so it is not a yearly value.
    - `entrants_per_billion`, for "college_entrants": the change in college entrants per year, per billion spent per
      year, as in `Study.amounts`.

    Only `entrants_per_billion` depends on the units of the data. The other columns use the model's money, in which
    school funding is the fraction `funding_share` of all wages.

    Args:
        economy: A calibrated economy.
        objectives: The columns to compute, as objectives of `optimize` or "college_entrants".
        tol: The tolerance of the steady state and of its derivatives.
        max_sweeps: The iteration limit of the solve, as for `solve`.

    Returns:
        A table with a row for each neighborhood and a column for each objective.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> sg.marginal_value(economy).shape
        (40, 4)
    """
    names = [objectives] if isinstance(objectives, str) else objectives
    names = [name if name == "college_entrants" else validate_objective(name) for name in names]
    baseline = solve_stable_baseline(economy, tol, max_sweeps)
    log_progress("Computing the marginal value of funding in each neighborhood")
    pupils = baseline.pupils.sum(0)
    total_income = (baseline.population * baseline.income).sum()
    # The value, in each column's unit, of a change of 100 in the objective's measure.
    scales = {
        "welfare": total_income,
        "output": baseline.output,
        "college_rate_low": baseline.children[0].sum()
        * 100
        * average_over_children(baseline.funding, pupils),
        "opportunity": total_income,
        "college_entrants": 100 * 1e9 / Units(economy).flow,
    }
    columns = {}
    for name in names:
        gradient = compute_funding_gradient(baseline, baseline, build_coefficients(**{name: 1.0}), tol)
        federal_gradient = gradient.by_grant[0]
        columns[MARGINAL_VALUE_COLUMNS[name]] = federal_gradient / pupils / 100 * scales[name]
    return pd.DataFrame(columns, economy.places.index)
