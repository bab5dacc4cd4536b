"""The objectives that a search can maximise, and their gradients in every neighborhood's school funding."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.analysis.measures import MEASURES, Area, Comparison
from spatial_ge.analysis.outcomes import OUTCOMES
from spatial_ge.analysis.outlay import compute_outlay_by_place
from spatial_ge.array_types import Array
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.core.driver import compute_differentiable_results
from spatial_ge.model.core.equilibrium_map import MapInputs
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.solvers.compilation import jit

WELFARE_AT_BIRTH = "welfare_at_birth_pct"
# Maps each objective to the measure that it maximises.
OBJECTIVES = {
    "welfare": "welfare_pct",
    "output": "output_pct",
    "college_rate_low": "college_rate_low_pp",
    "opportunity": WELFARE_AT_BIRTH,
}
DEFAULT_OBJECTIVE = "opportunity"
# The measures that are reported for an optimum, and their titles.
OPTIMUM_MEASURES = OUTCOMES | {name: MEASURES[name].title for name in (WELFARE_AT_BIRTH, "child_welfare_pct")}


class FundingGradient(NamedTuple):
    """The gradient of a linear combination of measures in the two policy fields that distribute school funding."""

    by_weight: Array  # (N,) with respect to `grant_weight`
    by_grant: Array  # (2, N) with respect to `pupil_grant`, paid by the nation and by the state


def validate_objective(objective: object) -> str:
    """Return `objective` if it is a key of OBJECTIVES, and otherwise raise InputError."""
    if not isinstance(objective, str) or objective not in OBJECTIVES:
        received = repr(objective) if isinstance(objective, str) else type(objective).__name__
        raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}; got {received}.")
    return objective


def compute_optimum_measures(
    baseline: Equilibrium, reform: Equilibrium, mask: Array = True
) -> dict[str, Array]:
    """Compute OPTIMUM_MEASURES over the neighborhoods in `mask`, (N,), or over the nation if it is True."""
    return Comparison(baseline, reform, Area(mask)).compute_measures(OPTIMUM_MEASURES)


def build_coefficients(outlay: float = 0.0, college_entrants: float = 0.0, **objectives: float) -> np.ndarray:
    """Build the coefficients of a linear combination of measures, from a coefficient for each named objective.

    The vector has an entry for each of OPTIMUM_MEASURES, then one for the change in college entrants per year, and
    then one for the national outlay in the model's units.
    """
    coefficients = {OBJECTIVES[name]: coefficient for name, coefficient in objectives.items()}
    return np.array(
        [*(coefficients.get(name, 0.0) for name in OPTIMUM_MEASURES), college_entrants, outlay], float
    )


@compute_in_float64
def compute_funding_gradient(
    baseline: Equilibrium, reform: Equilibrium, coefficients: Array, tol: float, mask: Array = True
) -> FundingGradient:
    """Compute the gradient of a linear combination of measures at the steady state `reform`, by one adjoint solve.

    Args:
        baseline: The steady state against which the measures are taken.
        reform: The steady state at which to differentiate.
        coefficients: The linear combination, from `build_coefficients`.
        tol: The tolerance of the adjoint solve.
        mask: The neighborhoods, (N,), over which the measures are taken, or True for the nation.
    """
    # Without labels, and with a full mask, one compiled program serves every dataset of the same shape.
    baseline, reform = (
        dataclasses.replace(equilibrium, economy=equilibrium.economy.to_arrays())  # type: ignore[arg-type]
        for equilibrium in (baseline, reform)
    )
    mask = np.full(len(reform.funding), mask)
    gradient = FundingGradient(*jax.device_get(_compute_gradient(baseline, reform, coefficients, tol, mask)))
    if not all(np.isfinite(component).all() for component in gradient):
        raise ConvergenceError(
            "The gradient with respect to school funding is not finite; the steady state may not be locally unique. "
            "Try narrower bounds, a lower cap, a larger sigma_n or weaker peer_effects."
        )
    return gradient


@jit
def _compute_gradient(
    baseline: Equilibrium, reform: Equilibrium, coefficients: Array, tol: float, mask: Array
) -> tuple[Array, Array]:
    """Differentiate the linear combination in `grant_weight` and `pupil_grant`. The equilibria are unlabelled."""

    def evaluate_combination(weights: Array, grants: Array) -> Array:
        economy = dataclasses.replace(reform.economy, grant_weight=weights, pupil_grant=grants)
        generation = compute_differentiable_results(MapInputs(economy), reform.unknowns, tol)  # type: ignore[arg-type]
        traced_reform = dataclasses.replace(reform, **vars(generation), economy=economy)
        measures = compute_optimum_measures(baseline, traced_reform, mask)
        entrants = Comparison(baseline, traced_reform, Area(mask))["college_entrants_change"]
        outlay = compute_outlay_by_place(baseline, traced_reform).sum()
        return coefficients @ jnp.stack([*measures.values(), entrants, outlay])

    return jax.grad(evaluate_combination, argnums=(0, 1))(
        reform.economy.grant_weight, reform.economy.pupil_grant
    )
