"""The solution of one point: recalibrate, solve the baseline, and solve and measure each policy."""

import contextlib
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from spatial_ge.analysis.outlay import is_cost_known
from spatial_ge.analysis.sensitivity.point_config import PointConfig, ResolvedPoint
from spatial_ge.array_types import Array
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.core.pytrees import State
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium, average_over_children
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.solvers.tolerance import check_stopping_rule
from spatial_ge.solvers.tracing import get_array_namespace

BASELINE_LEVELS = ("baseline_college_rate_low", "baseline_college_rate_high", "baseline_output")
POINT_ERRORS = (InputError, ConvergenceError)

# The result of one policy at one point: floats by key, or else the keys "error" and "bad_input".
type PolicyRecord = dict[str | tuple[str, str], float | str]
# The result of one point, by policy name.
type PointRecords = dict[str, PolicyRecord]
type MeasureFunction = Callable[[Equilibrium, Equilibrium], Mapping[Any, Array]]


class PointSolver:
    """Solves points near a base point, with warm starts that do not depend on the order of the points.

    The constructor solves the base point, and stores the displacement of each solution from its initial state.
    Every later solve starts from its own initial state plus that displacement. Unlike a warm start from the
    previous point, this gives the same result in any order, thread or process.

    Args:
        calibrator: The data to which each point is calibrated.
        base_point: The point at which the displacements are computed.
        compute_measures: A function of (baseline, reform) that returns the scalars to record.
        tol: The tolerance of each solve.
        max_sweeps: The iteration limit of each solve.
    """

    def __init__(
        self,
        calibrator: Calibrator,
        base_point: ResolvedPoint,
        compute_measures: MeasureFunction,
        tol: float,
        max_sweeps: int,
    ) -> None:
        check_stopping_rule(tol=tol, max_sweeps=max_sweeps)
        self.calibrator = calibrator
        self._compute_measures = compute_measures
        self.tol = tol
        self.max_sweeps = max_sweeps
        self._displacements: dict[str | None, State] = {}  # by policy name, and under None for the baseline
        self._cached_baseline: tuple[PointConfig, Equilibrium] | None = None

        # Other points may have a solution even if the base point has none.
        with contextlib.suppress(*POINT_ERRORS):
            baseline = self.solve_baseline(base_point.baseline_config)
            self._displacements[None] = jax.tree.map(np.subtract, baseline.state, baseline.economy.start)
            for name, policy in base_point.policies.items():
                with contextlib.suppress(*POINT_ERRORS):
                    reform = self._solve_economy(policy(baseline.economy, baseline), baseline, name)
                    self._displacements[name] = jax.tree.map(np.subtract, reform.state, baseline.state)
        self._cached_baseline = None  # That baseline had no warm start, so reusing it would depend on order.

    def solve_baseline(self, config: PointConfig) -> Equilibrium:
        """Calibrate and solve the baseline of `config`, and require it to be stable. The last one is cached."""
        cached = self._cached_baseline  # Another thread may replace the attribute.
        if cached is None or cached[0] != config:
            baseline = self._solve_economy(config.build_economy(self.calibrator), None, None)
            require_stable_baseline(baseline)
            self._cached_baseline = cached = config, baseline
        return cached[1]

    def solve_point(self, point: ResolvedPoint) -> PointRecords:
        """Solve every policy of `point`. A policy that fails gets an error record, and does not stop the others."""
        try:
            baseline = self.solve_baseline(point.baseline_config)
        except POINT_ERRORS as error:
            return {name: create_error_record(error) for name in point.policies}
        records = {}
        for name, policy in point.policies.items():
            try:
                reform = self._solve_economy(policy(baseline.economy, baseline), baseline, name)
            except POINT_ERRORS as error:
                records[name] = create_error_record(error)
                continue
            values = self.build_record(baseline, reform, is_cost_known(baseline.economy, reform.economy))
            records[name] = {key: float(value) for key, value in values.items()}
        return records

    def build_record(self, baseline: Equilibrium, reform: Equilibrium, cost_known: Array) -> dict[Any, Array]:
        """Compute the values that are recorded for one policy at one point. The arguments may be traced."""
        levels = (*average_over_children(baseline.college_rate, baseline.children), baseline.output)
        return {
            **self._compute_measures(baseline, reform),
            **dict(zip(BASELINE_LEVELS, levels, strict=True)),
            "residual": get_array_namespace(reform.residual).maximum(baseline.residual, reform.residual),
            "sweeps": reform.sweeps,
            "cost_known": cost_known,
        }

    def displace_state(self, state: State, policy_name: str | None) -> State:
        """Add to `state` the displacement of that policy at the base point, or of the baseline for None."""
        if policy_name not in self._displacements:
            return state
        return jax.tree.map(operator.add, state, self._displacements[policy_name])

    def _solve_economy(
        self, economy: Economy, baseline: Equilibrium | None, policy_name: str | None
    ) -> Equilibrium:
        """Solve from the warm start of `policy_name`, or from `baseline` if there is none or it fails."""
        solve_from = functools.partial(solve, economy, tol=self.tol, max_sweeps=self.max_sweeps)
        if policy_name in self._displacements:
            state = self.displace_state(baseline.state if baseline else economy.start, policy_name)
            start = baseline.create_warm_start(state) if baseline else state
            with contextlib.suppress(*POINT_ERRORS):
                return jax.device_get(solve_from(start=start))
        return jax.device_get(solve_from(start=baseline))


def create_error_record(error: Exception) -> PolicyRecord:
    """Create the record of a policy that failed with `error`."""
    return {"error": str(error), "bad_input": isinstance(error, InputError)}


def raise_recorded_error(record: PolicyRecord, prefix: str) -> NoReturn:
    """Raise the error of `record` with its original type, and with `prefix` before its message."""
    error_type = InputError if record["bad_input"] else ConvergenceError
    raise error_type(f"{prefix} {record['error']}")
