"""The headline effects of a policy: six outcomes, and its yearly amounts in money and children."""

import numpy as np

from spatial_ge.analysis.measures import MEASURES, Comparison
from spatial_ge.analysis.outlay import flag_unfinanced_changes, is_cost_known
from spatial_ge.array_types import Array
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.formatting import HIGH_PARENT_LABEL, LOW_PARENT_LABEL
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.units import Units
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced

_OUTCOMES_BY_PARENTS = ("college_rate_low_pp", "college_rate_high_pp", "funding_low_pct", "funding_high_pct")
PLAIN_OUTCOMES = {name: MEASURES[name].title for name in (*_OUTCOMES_BY_PARENTS, "output_pct", "welfare_pct")}
# The titles in printed tables and saved files, which use the paper's terms for parents.
OUTCOMES = {
    name: title.replace("children of ", "")
    .replace(LOW_PARENT_LABEL, "low-education parents")
    .replace(HIGH_PARENT_LABEL, "high-education parents")
    for name, title in PLAIN_OUTCOMES.items()
}
# The measure that defines each yearly amount.
AMOUNT_MEASURES = {
    "outlay": "outlay",
    "school_spending": "school_spending_change",
    "output": "output_change",
    "college_entrants": "college_entrants_change",
    "welfare_value": "welfare_value",
}
_OUTLAY_RTOL = 1e-14  # An outlay below this share of national output is rounding error.


@compute_in_float64
def compare(baseline: Equilibrium, reform: Generation) -> dict[str, Array]:
    """Compute the changes in college rates and funding by parents' education, in output, and in welfare.

    Each equilibrium weights neighborhoods by its own children, or by its own pupils for funding. Welfare is the
    increase in income that the baseline's young adults value as much as the policy. A baseline that peer effects or a
    feedback make unstable raises `InputError`.

    Stability is defined by `check_uniqueness`. On the US counties, the check takes about 1.3 s of processor time for
    each baseline. In a sweep or a set of draws, only the unstable point fails.

    Args:
        baseline: The steady state without the policy.
        reform: The steady state with the policy, or one generation of a transition.

    Returns:
        The six outcomes by name. All are differentiable.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> list(sg.compare(baseline, sg.solve(sg.policies.housing(economy, baseline))))[-2:]
        ['output_pct', 'welfare_pct']
    """
    check_comparable(baseline, reform)
    return Comparison(baseline, reform).compute_measures(OUTCOMES)


def check_comparable(baseline: Equilibrium, reform: Generation) -> None:
    """Raise an error unless `baseline` is stable and both arguments are converged solutions for the same places."""
    if not (isinstance(baseline, Equilibrium) and isinstance(reform, Generation)):
        raise InputError(
            "baseline and reform must be equilibria, as returned by solve; "
            f"got {type(baseline).__name__} and {type(reform).__name__}."
        )
    if isinstance(reform, Equilibrium) and not baseline.economy.places.has_same_layout(reform.economy.places):
        raise InputError(
            "baseline and reform must have the same places in the same order; "
            f"got {baseline.economy.places!r} and {reform.economy.places!r}."
        )
    _require_converged("baseline", baseline.converged)
    _require_converged("reform", getattr(reform, "converged", True))
    require_stable_baseline(baseline)


@skip_if_traced
def _require_converged(argument: str, converged: Array) -> None:
    if not np.asarray(converged).all():
        raise ConvergenceError(f"{argument} did not converge (converged=False), so it cannot be compared.")


@compute_in_float64
def amounts(baseline: Equilibrium, reform: Equilibrium) -> dict[str, Array]:
    """Compute a policy's yearly amounts in its steady state, in the dataset's money and in children.

    The outlay is the policy's own spending: grants, wage subsidies, building costs, and the revenue of any added tax
    rate. It is NaN if the two economies differ in something that no budget finances, such as housing without a
    `unit_cost`. Each economy is taken after any `feedback`, as in a saved copy, so a feedback that changes a
    fundamental also gives NaN. `Study.amounts` separates the policy from the feedback, and gives the policy's outlay.

    Args:
        baseline: The steady state without the policy.
        reform: The steady state with the policy.

    Returns:
        `outlay`; the changes in `school_spending`, `output` and `college_entrants`; and `welfare_value`, the change
        in young adults' welfare as a yearly sum, net of the taxes that finance the policy. All are differentiable.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> reform = sg.solve(sg.policies.grant(economy, baseline, budget=1e6), baseline)
        >>> round(float(sg.amounts(baseline, reform)["outlay"]) / 1e6, 2)
        1.0
    """
    values = compute_budgeted_amounts(baseline, reform)
    xp = get_array_namespace(baseline, reform)
    changes = flag_unfinanced_changes(baseline.economy_in_effect, reform.economy_in_effect)
    is_cost_unknown = xp.any(xp.asarray([xp.any(flags) for flags in changes.values()]))
    return values | {"outlay": values["outlay"] + xp.where(is_cost_unknown, np.nan, 0.0)}


@compute_in_float64
def compute_budgeted_amounts(baseline: Equilibrium, reform: Equilibrium) -> dict[str, Array]:
    """Compute `amounts`, with the financed part of the outlay instead of NaN."""
    check_comparable(baseline, reform)
    comparison = Comparison(baseline, reform)
    return {name: comparison[measure] for name, measure in AMOUNT_MEASURES.items()}


def compute_amounts_with_yield(baseline: Equilibrium, reform: Equilibrium) -> dict[str, float]:
    """Compute `compute_budgeted_amounts` as floats, and add `entrants_per_billion` of outlay.

    `entrants_per_billion` is NaN unless the outlay is positive and is the whole cost.
    """
    values = {name: float(value) for name, value in compute_budgeted_amounts(baseline, reform).items()}
    if abs(values["outlay"]) < _OUTLAY_RTOL * float(baseline.output * Units(baseline.economy).flow):
        values["outlay"] = 0.0
    has_known_outlay = values["outlay"] > 0 and is_cost_known(baseline.economy, reform.economy)
    entrants_per_billion = 1e9 * values["college_entrants"] / values["outlay"] if has_known_outlay else np.nan
    return values | {"entrants_per_billion": entrants_per_billion}
