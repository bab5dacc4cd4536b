"""The solution of a group of points as one batch, with the calibration inside the batch where parameters vary."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spatial_ge.analysis.outlay import flag_unfinanced_changes
from spatial_ge.analysis.sensitivity.point_config import PointConfig
from spatial_ge.analysis.sensitivity.point_groups import PointGroup
from spatial_ge.analysis.sensitivity.point_solver import POINT_ERRORS, PointRecords, PointSolver
from spatial_ge.array_types import Array
from spatial_ge.model.batch import BatchSolver, is_admissible
from spatial_ge.model.core.pytrees import State, Unknowns
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.place_files import PlaceFileReader
from spatial_ge.solvers.batching import Stage, choose_batch_size, map_in_chunks

type _Values = Mapping[str, Array]  # by label
type _Preparation = tuple[
    Economy, Unknowns, Array
]  # an economy, its warm start, and whether it is admissible


@dataclasses.dataclass(frozen=True)
class GroupSolver:
    """Solves groups of points, with the warm starts and the measures of `point_solver`.

    Attributes:
        read_file: The reader of the files that policies name.
        target_baseline: If set, the baseline in which policies select their places.
    """

    point_solver: PointSolver
    read_file: PlaceFileReader
    target_baseline: Equilibrium | None

    def solve_group(self, group: PointGroup) -> dict[int, PointRecords]:
        """Return the records of all points that `iterate_group` solves."""
        return {index: records for chunk in self.iterate_group(group) for index, records in chunk.items()}

    def iterate_group(self, group: PointGroup) -> Iterator[dict[int, PointRecords]]:
        """Yield the records of each chunk of `group`, by index.

        A point at which any solve fails is omitted. `PointSolver` then solves it with all safeguards, or reports why
        it cannot.
        """
        try:
            with jax.enable_x64(True):
                member = _GroupMember(self, group)
                batch_size = choose_batch_size(member.member_bytes, len(group.indices))
            chunks, indices = map_in_chunks(member.solve, group.values, batch_size), iter(group.indices)
            while True:
                # A generator must not hold JAX's setting while its consumer runs.
                with jax.enable_x64(True):
                    chunk = next(chunks, None)
                if chunk is None:
                    return
                is_solved, columns = chunk
                yield {
                    index: {
                        name: dict(zip(keys, columns[name][row].tolist(), strict=True))
                        for name, keys in member.record_keys.items()
                    }
                    for row, index in zip(range(len(is_solved)), indices, strict=False)
                    if is_solved[row]
                }
        except POINT_ERRORS:
            return


class _GroupMember:
    """The computation of one point under `jax.vmap`, as compiled stages between solves."""

    def __init__(self, solver: GroupSolver, group: PointGroup) -> None:
        self._solver, self._config, point_solver = solver, group.config, solver.point_solver
        self._reference = point_solver.solve_baseline(group.config._replace(policies={}))
        self._batch_solver = BatchSolver(self._reference, point_solver.tol, point_solver.max_sweeps)
        self._varies_baseline = any("." not in label for label in group.values)
        self._prepare_baseline = Stage(self._calibrate)
        self._prepare_reforms = {
            name: Stage(functools.partial(self._apply_policy, name)) for name in group.config.policies
        }
        self._measure_reforms = {
            name: Stage(functools.partial(self._measure, name)) for name in group.config.policies
        }
        self.record_keys: dict[str, list] = {}  # These are known once the measures have been traced.

    @property
    def member_bytes(self) -> int:
        return self._batch_solver.member_bytes * (2 if self._varies_baseline else 1)

    def solve(self, values: _Values) -> tuple[Array, dict[str, Array]]:
        """Return whether every solve of the point succeeded, and each policy's record as a vector."""
        baseline, is_solved = None, np.True_
        if self._varies_baseline:
            economy, start, is_solved = self._prepare_baseline(values)
            baseline = self._batch_solver.solve_in_lockstep(economy, start)
        records = {}
        for name, prepare_reform in self._prepare_reforms.items():
            economy, start, is_reform_admissible = prepare_reform(values, baseline)
            reform = self._batch_solver.solve_in_lockstep(economy, start)
            records[name], is_solved = self._measure_reforms[name](
                baseline, reform, (is_solved, is_reform_admissible)
            )
        return is_solved, records

    def _calibrate(self, values: _Values) -> _Preparation:
        economy = self._config.replace_values(values).build_economy(self._solver.point_solver.calibrator)
        return economy, self._get_warm_start(economy, economy.start, None), is_admissible(economy)

    def _apply_policy(self, name: str, values: _Values, baseline: Equilibrium | None) -> _Preparation:
        """`baseline` is None if it is the same at every point."""
        baseline, config = baseline or self._reference, self._config.replace_values(values)
        point = PointConfig({}, config.model, {name: config.policies[name]})
        policy = point.resolve(self._solver.read_file, self._solver.target_baseline).policies[name]
        economy = policy(baseline.economy, baseline)
        return economy, self._get_warm_start(economy, baseline.state, name), is_admissible(economy)

    def _get_warm_start(self, economy: Economy, state: State, policy_name: str | None) -> Unknowns:
        return economy.get_unknowns(self._solver.point_solver.displace_state(state, policy_name))

    def _measure(
        self, name: str, baseline: Equilibrium | None, reform: Equilibrium, flags: tuple[Array, ...]
    ) -> tuple[Array, Array]:
        """Return the record as a vector, and whether it is finite, both solves converged and all `flags` are true."""
        baseline = baseline or self._reference
        unfinanced = flag_unfinanced_changes(baseline.economy, reform.economy).values()
        is_cost_known = ~functools.reduce(operator.or_, map(jnp.any, unfinanced))
        record = self._solver.point_solver.build_record(baseline, reform, is_cost_known)
        self.record_keys[name] = list(record)
        vector = jnp.stack([jnp.asarray(value, np.float64) for value in record.values()])
        checks = *flags, baseline.converged, reform.converged, jnp.isfinite(vector).all()
        return vector, functools.reduce(operator.and_, checks)
