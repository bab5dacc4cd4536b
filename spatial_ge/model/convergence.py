"""The error message for a steady state or a transition that did not converge."""

import jax
import numpy as np

from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.model.places import Places
from spatial_ge.solvers.problem import FixedPoint
from spatial_ge.solvers.termination import (
    StateEntry,
    TerminationReason,
    classify_termination,
    find_worst_entry,
)

_HINTS = {
    TerminationReason.MAX_SWEEPS: "Increase max_sweeps.",
    TerminationReason.ROUNDING: "Increase tol: float64 cannot reach a residual far below 1e-13.",
}
_DEFAULT_HINT = "Try a smaller policy, a larger sigma_n or weaker peer effects."
# For each unknown, the kind of place along its last axis, and its number of axes in one generation.
_UNKNOWN_AXES = {"log_population": ("neighborhood", 2), "value": ("market", 2), "floor_tax": ("state", 1)}


def describe_failure(
    subject: str, result: FixedPoint, next_value: Unknowns, places: Places, tol: float, max_sweeps: int
) -> str:
    """Explain why the solve for `subject` failed. `next_value` is the map's output at `result.value`."""
    result, next_value = jax.device_get((result, next_value))
    with np.errstate(invalid="ignore"):
        residuals = [new - old for new, old in zip(next_value, result.value, strict=True)]
        entry = find_worst_entry(result.value, residuals)
    # The unknowns are logs and rates, whose rounding error is at least that of 1.
    scaled_entry = entry._replace(value=np.maximum(np.abs(entry.value), 1))
    reason = classify_termination(result.history[:max_sweeps], int(result.sweeps), scaled_entry)
    if reason is TerminationReason.NOT_FINITE:
        return (
            f"The {subject} was not found: the first sweep is not finite at {_describe_entry(entry, places)}. "
            "Check the economy and the start for NaN, and for incomes or funding that are not positive."
        )
    return (
        f"The {subject} was not found: the iteration {reason.value}. The residual is {float(result.residual):.3g} "
        f"> tol={float(tol):g} after {int(result.sweeps)} sweeps, with max_sweeps={max_sweeps}. The worst entry is "
        f"{_describe_entry(entry, places)}. {_HINTS.get(reason, _DEFAULT_HINT)}"
    )


def _describe_entry(entry: StateEntry, places: Places) -> str:
    name, index = Unknowns._fields[entry.leaf_index], entry.array_index
    kind, axis_count = _UNKNOWN_AXES[name]
    labels = [f"{kind} {place_id}" for place_id in places.get_labels(kind)[kind]]
    label = ["the nation", *labels][index[-1]] if kind == "state" else labels[index[-1]]
    generation = f", generation {index[0] + 1}" if len(index) > axis_count else ""
    return f"{name}{list(index[-axis_count:])} ({label}{generation})"
