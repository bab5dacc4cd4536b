"""The public `transition` function and its result, which adds text to the numerical tables."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from spatial_ge.analysis.transition import (
    DISCOUNT_RATE,
    GENERATION_YEARS,
    TransitionResults,
    solve_transition,
)
from spatial_ge.errors import emit_warning
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.feedback import Feedback
from spatial_ge.report.text.blocks import Block, Printable
from spatial_ge.report.text.transition import (
    build_transition_blocks,
    describe_short_horizon,
    format_generation_amounts,
)
from spatial_ge.solvers.tracing import is_traced, skip_if_traced


@jax.tree_util.register_dataclass
class Transition(Printable, TransitionResults):
    """Generations 1 to T after a policy is announced. Every change is measured from the baseline.

    Printing a transition shows its headline results.

    Attributes:
        baseline: The steady state without the policy.
        end: The steady state with the policy.
        path: All generations. Each array has a first axis of length T.
        residual: The largest change of any unknown in one plain sweep of the whole path.
        sweeps: The number of sweeps that the path took.
        converged: Whether the residual is within the tolerance.
    """

    def horizon_warning(self) -> str | None:
        """Describe why the horizon is too short, or return None if the path reaches the steady state."""
        return describe_short_horizon(self)

    def amounts_overview(self) -> pd.DataFrame:
        """Format the yearly amounts as strings, in the generations of `overview`."""
        return format_generation_amounts(self)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.residual):
            return f"Transition({self.baseline.economy.places!r}; traced or batched)"
        return super().__repr__()

    def _build_blocks(self) -> list[Block]:
        return build_transition_blocks(self)


def transition(
    economy: Economy | Sequence[Economy],
    baseline: Equilibrium,
    generations: int | None = None,
    *,
    start: Generation | None = None,
    generation_years: float = GENERATION_YEARS,
    discount_rate: float = DISCOUNT_RATE,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
    feedback: Feedback | None = None,
    progress: bool = False,
) -> Transition:
    """Solve the perfect-foresight path from `baseline` to the steady state of `economy`.

    The announcement is unanticipated: generation 1 has finished school and has not yet chosen a location. The
    children of the last generation expect the new steady state, and a warning is emitted if the path has not reached
    it by then. Failures and derivatives behave as in `solve`.

    A path has reached its steady state once every type's population in every neighborhood is within 0.1% of it, and
    within a twentieth of the largest distance along the path. A horizon above 5,000, or one that would need more than 8
    GB of memory, is an error.

    All generations are solved simultaneously, with the equations and the solver of the steady state. The preconditioner
    treats each market as a block-tridiagonal system in time, because young adults come from the previous generation and
    values from the next. One forward and one backward pass invert that system, so the number of sweeps hardly grows
    with the horizon. JAX compiles the solver once for each horizon.

    Args:
        economy: The economy with the policy, or a list with one economy for each generation, of which the last is
            permanent. All agents foresee the whole list.
        baseline: The steady state without the policy, from which every change is measured.
        generations: The length of the path. The default is 30, extended until the path reaches the steady state.
            Under a JAX transformation the length must be static, so it is not extended.
        start: A generation of an earlier path, whose children are generation 1 of this one. The default is `baseline`.
        generation_years: The length of a generation, in years.
        discount_rate: The yearly discount rate, for `present_welfare_pct`.
        tol: The largest change of any unknown that one plain sweep of the whole path may make.
        max_sweeps: The maximum number of sweeps, for the steady state and for the path.
        feedback: A function of (economy, population), as in `solve`.
        progress: Whether to print the residual during the solve, as in `solve`.

    Returns:
        A `Transition`, which prints its headline results and computes every table.

    Example:
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> granted = sg.policies.grant(economy, baseline, 1000)
        >>> announced = sg.transition([economy, economy, granted], baseline, 60)
        >>> (announced.amounts()["outlay"] > 0).head(3).tolist()
        [False, False, True]
    """
    results = solve_transition(
        economy,
        baseline,
        generations,
        start=start,
        generation_years=generation_years,
        discount_rate=discount_rate,
        tol=tol,
        max_sweeps=max_sweeps,
        feedback=feedback,
        progress=progress,
    )
    _warn_of_short_horizon(results)
    return Transition(**vars(results))


@skip_if_traced
def _warn_of_short_horizon(results: TransitionResults) -> None:
    if message := describe_short_horizon(results):
        emit_warning(message)
