"""`solve_batch`: the steady states of many economies, each reduced to a summary."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from spatial_ge.analysis.outcomes import compare
from spatial_ge.arguments import require_count
from spatial_ge.array_types import Array, PyTree
from spatial_ge.errors import ConvergenceError, InputError, emit_warning
from spatial_ge.formatting import format_list
from spatial_ge.model.batch import BatchSolver, build_checked_economy
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.progress import track_progress
from spatial_ge.solvers.batching import Stage, choose_batch_size, count_members, map_in_chunks
from spatial_ge.solvers.tolerance import check_stopping_rule
from spatial_ge.solvers.tracing import is_compiling, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class BatchResult:
    """The result of `solve_batch`. Every array is a NumPy array whose first axis is the batch.

    Attributes:
        value: The members' summaries, stacked. A summary is NaN unless its member converged.
        converged: Whether each member is feasible and meets the tolerance.
        residual: Each member's largest change of a log population or a value in one sweep.
        sweeps: The number of sweeps that each member took.
    """

    value: PyTree
    converged: np.ndarray
    residual: np.ndarray
    sweeps: np.ndarray


class _MemberOutput(NamedTuple):
    value: PyTree
    converged: Array
    residual: Array
    sweeps: Array
    is_admissible: Array


@compute_in_float64
def solve_batch(
    build_economy: Callable[[PyTree], Economy],
    inputs: PyTree,
    baseline: Equilibrium,
    *,
    summarize: Callable[[Equilibrium], PyTree] | None = None,
    batch_size: int | None = None,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
    progress: bool = False,
) -> BatchResult:
    """Solve for the steady states of many economies at once, on a GPU or on every core.

    Every member meets the stopping rule of `solve`. A member that the baseline's preconditioner does not solve is
    solved again alone, with all safeguards. A member that still fails, or whose policy is impossible, has
    `.converged` false and NaN in its summary, and one warning counts such members.

    Args:
        build_economy: A function that JAX can trace, from one member of `inputs` to an `Economy`.
        inputs: A pytree of arrays whose first axis is the batch.
        baseline: The equilibrium from which every member starts. Members share its preconditioner and its feedback.
        summarize: A function that JAX can trace, from a member's `Equilibrium` to a pytree. Only its output is
            kept. The default is `compare` with `baseline`.
        batch_size: The number of members solved at once. By default it is chosen for the device and its free memory.
        tol: As for `solve`.
        max_sweeps: As for `solve`.
        progress: Whether to print the number of solved members to standard error.

    Returns:
        An object with `.value`, the stacked summaries, and `.converged`, `.residual` and `.sweeps` for each member.

    Example:
        >>> import numpy as np
        >>> import spatial_ge as sg
        >>> economy = sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40))
        >>> baseline = sg.solve(economy)
        >>> amounts = np.linspace(0, 2000, 8)
        >>> result = sg.solve_batch(lambda amount: sg.policies.grant(economy, baseline, amount), amounts, baseline)
        >>> result.value["college_rate_low_pp"].shape
        (8,)
    """
    _check_arguments(build_economy, inputs, baseline, summarize, batch_size)
    check_stopping_rule(tol, max_sweeps)
    require_stable_baseline(baseline)
    inputs = _coerce_inputs(inputs)
    member_count, solver = count_members(inputs), BatchSolver(baseline, tol, max_sweeps)
    build = Stage(functools.partial(build_checked_economy, build_economy, baseline))
    summarize_member = Stage(
        functools.partial(_call_summarize, summarize or functools.partial(compare, baseline))
    )

    def run_member(solve: Callable[[Economy], Equilibrium], member: PyTree) -> _MemberOutput:
        economy, is_admissible = build(member)
        equilibrium = solve(economy)
        status = equilibrium.converged, equilibrium.residual, equilibrium.sweeps
        return _MemberOutput(summarize_member(equilibrium), *status, is_admissible)

    chunks, completed = [], 0
    batch_size = batch_size or choose_batch_size(solver.member_bytes, member_count)
    with track_progress("Solving the batch", total=member_count) as advance:
        for chunk in map_in_chunks(
            functools.partial(run_member, solver.solve_in_lockstep), inputs, batch_size
        ):
            chunks.append(chunk)
            completed += len(chunk.converged)
            advance(len(chunk.converged))
            if progress:
                print(f"Solved {completed:,} of {member_count:,} members", file=sys.stderr, flush=True)
    output = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)

    # A member that met the tolerance without converging is infeasible, so solving it again would not help.
    for index in np.flatnonzero(output.is_admissible & ~(output.residual <= tol)):
        retried = run_member(solver.solve_alone, jax.tree.map(lambda leaf, index=index: leaf[index], inputs))
        for stacked, leaf in zip(jax.tree.leaves(output), jax.tree.leaves(retried), strict=True):
            stacked[index] = leaf
    converged = output.converged & output.is_admissible
    return BatchResult(
        _mask_failed_members(output.value, converged), converged, output.residual, output.sweeps
    )


def _check_arguments(
    build_economy: object, inputs: PyTree, baseline: Equilibrium, summarize: object, batch_size: int | None
) -> None:
    if not callable(build_economy):
        raise InputError(
            f"build_economy must be a function of one member; got {type(build_economy).__name__}."
        )
    if summarize is not None and not callable(summarize):
        raise InputError(f"summarize must be a function of an Equilibrium; got {type(summarize).__name__}.")
    if not isinstance(baseline, Equilibrium):
        raise InputError(f"baseline must be an Equilibrium, as solve returns; got {type(baseline).__name__}.")
    if is_compiling() or is_traced((inputs, baseline)):
        raise InputError(
            "solve_batch cannot run under jax.grad, jit or vmap. Use jax.vmap of sg.solve there."
        )
    if not baseline.converged:
        raise ConvergenceError(f"baseline must have converged; its residual is {baseline.residual:.3g}.")
    if batch_size is not None:
        require_count("batch_size", batch_size, 1)


def _coerce_inputs(inputs: PyTree) -> PyTree:
    """Convert the leaves to NumPy. A flat list of numbers is one array, and not a pytree of scalars."""

    def is_number_list(node: object) -> bool:
        return isinstance(node, list) and bool(node) and all(np.isscalar(item) for item in node)

    def coerce_leaf(path: jax.tree_util.KeyPath, leaf: object) -> Array:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        name, array = f"inputs{jax.tree_util.keystr(path)}", np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers; got dtype {array.dtype}.")
        if array.ndim > 1 and hasattr(leaf, "reindex_like"):
            raise InputError(
                f"{name} has labels, which a traced member would lose. Put its columns in the order of the "
                "economy's places, and pass .to_numpy()."
            )
        return array

    return jax.tree.map_with_path(coerce_leaf, inputs, is_leaf=is_number_list)


def _call_summarize(summarize: Callable[[Equilibrium], PyTree], equilibrium: Equilibrium) -> PyTree:
    try:
        return summarize(equilibrium)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"summarize must be traceable by JAX: use jax.numpy in place of NumPy. It raised {type(error).__name__}."
        ) from error


def _mask_failed_members(value: PyTree, converged: np.ndarray) -> PyTree:
    """Warn of the members that failed, and make their summaries NaN. Integer leaves then become floats."""
    if converged.all():
        return value
    failed_indices = np.flatnonzero(~converged)
    emit_warning(
        f"{len(failed_indices):,} of {len(converged):,} members did not converge or have an impossible policy, and "
        f"their summaries are NaN. Their indices are {format_list(failed_indices)}; sg.solve on one gives the cause."
    )
    return jax.tree.map(
        lambda leaf: np.where(converged.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, np.nan), value
    )
