"""Steady states of many economies that share a baseline, solved together."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping

import jax
import numpy as np

from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import InputError
from spatial_ge.model.core.batch_driver import MemberSolution, solve_member
from spatial_ge.model.core.driver import run_driver
from spatial_ge.model.core.equilibrium_map import MapInputs
from spatial_ge.model.core.pytrees import Unknowns
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.fields import FIELDS, Role, list_fields
from spatial_ge.model.parameters import PARAMETER_RANGES
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.solvers.batching import choose_batch_size, map_in_chunks
from spatial_ge.solvers.compilation import create_temporary_jit
from spatial_ge.solvers.devices import replicate_on_devices

_WORKING_ARRAYS_PER_UNKNOWN = 32  # The float64 arrays of a member's solve and results, as measured by XLA.


class BatchSolver:
    """Solves the members of a batch with the preconditioner, and any feedback, of one baseline."""

    def __init__(self, baseline: Equilibrium, tol: float, max_sweeps: int) -> None:
        self._baseline, self._tol, self._max_sweeps = baseline, float(tol), max_sweeps
        self._start, self._blocks, self._geography = replicate_on_devices(
            (baseline.unknowns, baseline.preconditioner, baseline.economy.places.geography)
        )
        has_feedback = baseline.feedback is not None
        self._solve_member = create_temporary_jit(solve_member.__wrapped__) if has_feedback else solve_member  # type: ignore[attr-defined]

    @property
    def member_bytes(self) -> int:
        """An estimate of the working memory of one member's solve."""
        return 8 * _WORKING_ARRAYS_PER_UNKNOWN * sum(map(np.size, self._start))

    def solve_in_lockstep(self, economy: Economy, start: Unknowns | None = None) -> Equilibrium:
        """Solve one member, by default from the baseline, under the `jax.vmap` of `map_in_chunks`.

        The results are not masked: they are valid only where `converged` is true.
        """
        arrays = dataclasses.replace(economy.to_arrays(), geography=self._geography)
        inputs, start = MapInputs(arrays, self._baseline.feedback), self._start if start is None else start
        solution = self._solve_member(inputs, start, self._blocks, self._tol, np.int32(self._max_sweeps))
        return self._create_equilibrium(economy, solution)

    def solve_alone(self, economy: Economy) -> Equilibrium:
        """Solve one member from the baseline with all the safeguards of `solve`. A failure gives NaN."""
        inputs, baseline = MapInputs(economy.to_arrays(), self._baseline.feedback), self._baseline
        result, generation, _ = run_driver(
            jax.device_get(inputs), baseline.unknowns, baseline.preconditioner, self._tol, self._max_sweeps
        )
        solution = MemberSolution(generation, result.residual, result.sweeps, result.converged)
        return self._create_equilibrium(economy, jax.device_get(solution))

    def _create_equilibrium(self, economy: Economy, solution: MemberSolution) -> Equilibrium:
        generation, residual, sweeps, converged = solution
        return Equilibrium(
            **vars(generation),
            economy=economy,
            residual=residual,
            sweeps=sweeps,
            converged=converged,
            feedback=self._baseline.feedback,
        )


@compute_in_float64
def solve_economies(
    baseline: Equilibrium, economies: Mapping[str, Economy], tol: float = 1e-10, max_sweeps: int = 5000
) -> dict[str, Equilibrium]:
    """Solve concrete `economies` as a batch, and return the equilibria of those that converge, by name.

    An economy is omitted unless it has the baseline's places, parameters and moving kernel, which are not stacked.
    """
    base = baseline.economy

    def shares_unstacked_fields(economy: Economy) -> bool:
        has_same_parameters = economy.parameters.to_dict() == base.parameters.to_dict()
        return (
            has_same_parameters
            and economy.places == base.places
            and economy.moving_kernel is base.moving_kernel
        )

    members = {name: economy for name, economy in economies.items() if shares_unstacked_fields(economy)}
    inputs = {
        field: np.stack([getattr(economy, field) for economy in members.values()])
        for field in list_fields(~Role.ACCOUNTING)
        if any(getattr(economy, field) is not getattr(base, field) for economy in members.values())
    }
    if not inputs:
        return {}
    solver, shared = BatchSolver(baseline, tol, max_sweeps), replicate_on_devices(base)

    def solve_fields(fields: dict[str, Array]) -> PyTree:
        equilibrium = solver.solve_in_lockstep(dataclasses.replace(shared, **fields))
        return dataclasses.replace(equilibrium, economy=None)  # type: ignore[arg-type]

    chunks = map_in_chunks(solve_fields, inputs, choose_batch_size(solver.member_bytes, len(members)))
    solutions = (
        jax.tree.map(operator.itemgetter(row), chunk)
        for chunk in chunks
        for row in range(len(chunk.converged))
    )
    return {
        name: dataclasses.replace(solution, economy=economy)
        for (name, economy), solution in zip(members.items(), solutions, strict=True)
        if solution.converged
    }


def is_admissible(economy: Economy) -> Array:
    """Return whether every parameter and field is in its range. Unlike `check_field`, this works on traced values."""
    flags = [field.range.contains(getattr(economy, name)).all() for name, field in FIELDS.items()]
    flags += [
        limits.contains(getattr(economy.parameters, name)).all() for name, limits in PARAMETER_RANGES.items()
    ]
    flags.append((abs(economy.skill_share.sum(0) - 1) <= 1e-9).all())
    return functools.reduce(operator.and_, flags)


def build_checked_economy(
    build_economy: Callable[[PyTree], Economy], baseline: Equilibrium, member: PyTree
) -> tuple[Economy, Array]:
    """Call a user's `build_economy` on a traced `member`. Return the economy, and whether it is admissible."""
    try:
        economy = build_economy(member)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "build_economy must be traceable by JAX: use jax.numpy in place of NumPy, and jax.numpy.where in place of "
            f"a branch on the inputs. It raised {type(error).__name__}."
        ) from error
    if not isinstance(economy, Economy):
        raise InputError(f"build_economy must return an Economy; got {type(economy).__name__}.")
    places, baseline_places = economy.places, baseline.economy.places
    if not places.has_same_layout(baseline_places) or not np.array_equal(places.state, baseline_places.state):
        raise InputError(
            f"build_economy must return an economy of baseline's places, in their order; got {places!r}."
        )
    return economy, is_admissible(economy)
