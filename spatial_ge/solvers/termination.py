"""Classification of why an iteration ended without converging."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.solvers.problem import NOT_MEASURED

_MIN_SWEEPS_FOR_TREND = 8


class TerminationReason(enum.Enum):
    """Each value completes the sentence "the iteration ..."."""

    NOT_FINITE = "was not finite at the start"
    DIVERGED = "diverged"
    CYCLED = "cycled"
    STALLED = "stalled"
    ROUNDING = "stalled at the rounding limit"
    MAX_SWEEPS = "reached max_sweeps while the residual was still decreasing"


class StateEntry(NamedTuple):
    """One scalar of a state, with its residual."""

    leaf_index: int
    path: str  # such as "['wage']"
    array_index: tuple[int, ...]
    value: Array
    residual: float

    def __str__(self) -> str:
        return f"x{self.path}{list(self.array_index) or ''}"


def find_worst_entry(
    x: PyTree, residuals: Sequence[Array], errors: Sequence[Array] | None = None
) -> StateEntry:
    """Find the entry of `x` with the largest absolute error, by default its residual. NaN counts as infinite."""
    magnitudes = [np.where(np.isnan(part), np.inf, np.abs(part)) for part in errors or residuals]
    leaf_index = int(np.argmax([magnitude.max(initial=-1) for magnitude in magnitudes]))
    index = tuple(map(int, np.unravel_index(magnitudes[leaf_index].argmax(), magnitudes[leaf_index].shape)))
    path, leaf = jax.tree.leaves_with_path(x)[leaf_index]
    residual = float(np.asarray(residuals[leaf_index])[index])
    return StateEntry(leaf_index, jax.tree_util.keystr(path), index, np.asarray(leaf)[index], residual)


def classify_termination(
    history: np.ndarray, sweeps: int, worst_entry: StateEntry, trajectory: np.ndarray | None = None
) -> TerminationReason:
    """Classify a failure from its `history` of residuals, of length `max_sweeps`, and its `trajectory` if known."""
    is_measured = history != NOT_MEASURED
    residuals = history[is_measured].astype(float)
    if not np.isfinite(residuals).any():
        return TerminationReason.NOT_FINITE
    reached_limit, eps = sweeps >= len(history), np.finfo(worst_entry.value.dtype).eps
    relative_residual = abs(worst_entry.residual) / max(abs(float(worst_entry.value)), np.finfo(float).tiny)
    if len(residuals) < _MIN_SWEEPS_FOR_TREND:
        if np.isinf(residuals[-1]):
            return TerminationReason.DIVERGED
        if relative_residual < 100 * eps:
            return TerminationReason.ROUNDING
        return TerminationReason.MAX_SWEEPS if reached_limit else TerminationReason.STALLED

    quarters = np.array_split(residuals, 4)
    positions = residuals if trajectory is None else trajectory[is_measured].astype(float)
    with np.errstate(all="ignore"):
        is_decreasing = quarters[3].min() < 0.999 * min(map(np.min, quarters[:3]))
        if reached_limit and is_decreasing and relative_residual > 100 * eps:
            return TerminationReason.MAX_SWEEPS
        if trajectory is not None and reached_limit and _is_drifting(positions, residuals.min()):
            return TerminationReason.DIVERGED
        if relative_residual < eps**0.6:
            return TerminationReason.ROUNDING
        is_growing = (
            np.median(quarters[3]) > 10 * np.median(quarters[1]) and residuals[-1] > 10 * residuals[0]
        )
        if is_growing or residuals[len(residuals) // 2 :].max() > 1e6 * residuals[0]:
            return TerminationReason.DIVERGED
        steps = np.diff(positions[len(positions) // 2 :])
        reversal_count = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return TerminationReason.CYCLED if reached_limit and reversal_count >= 3 else TerminationReason.STALLED


def _is_drifting(positions: np.ndarray, residual: float) -> bool:
    """Return whether the iterate kept moving in one direction at a nearly constant rate."""
    earlier, later = np.diff([np.median(quarter) for quarter in np.array_split(positions, 4)[1:]])
    return bool(later / earlier > 0.5 and abs(later) > residual / 2)
