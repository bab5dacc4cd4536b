"""Local stability of a fixed point, from the eigenvalues of the map's Jacobian."""

import dataclasses

import jax
import numpy as np

from spatial_ge.arguments import require_count
from spatial_ge.array_types import PyTree
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.solvers.eigenvalues import compute_spectrum, format_eigenvalues
from spatial_ge.solvers.labels import attach_labels
from spatial_ge.solvers.layout import Layout, coerce_state, requires_float64
from spatial_ge.solvers.problem import FixedPoint, Step
from spatial_ge.solvers.tracing import is_compiling, is_traced, is_x64_enabled
from spatial_ge.solvers.user_map import UserMap
from spatial_ge.solvers.vector import Vector


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The eigenvalues of a map's Jacobian at a fixed point, and what they imply for its stability."""

    eigenvalues: np.ndarray  # the leading ones, largest in modulus first
    rightmost: complex  # the one with the largest real part, those of free normalisations aside
    free_directions: list[PyTree]  # one like x for each eigenvalue of 1, with a largest entry of 1

    @property
    def stable(self) -> bool:
        """Whether iteration, if damped enough, reverses any small perturbation that is not along a free direction."""
        return self.rightmost.real < 1

    @property
    def overreacts(self) -> bool:
        """Whether it is stable, but only with damping: undamped iteration overshoots by more each time."""
        leads_with_unit_root = bool(self.free_directions) and abs(self.eigenvalues[0] - 1) < 1e-3
        return self.stable and bool(np.abs(self.eigenvalues[0]) > 1 - 1e-9 and not leads_with_unit_root)

    def __repr__(self) -> str:
        summary = "Stable, but it overreacts: iteration needs damping." if self.overreacts else "Stable."
        if not self.stable:
            summary = f"UNSTABLE: an eigenvalue has real part {self.rightmost.real:.4g} > 1, at any damping."
        lines = [f"Leading eigenvalues: {format_eigenvalues(self.eigenvalues)}", summary]
        for direction in self.free_directions[:3]:
            changes = [
                f"x{jax.tree_util.keystr(path)} by {_format_range(np.asarray(leaf))}"
                for path, leaf in jax.tree.leaves_with_path(direction)
                if np.abs(np.asarray(leaf)).max(initial=0) > 1e-6
            ]
            lines.append(f"A free normalisation (an eigenvalue of 1) moves {', '.join(changes)}.")
        if len(self.free_directions) > 3:
            lines.append(f"There are {len(self.free_directions)} free directions in all.")
        return "\n".join(lines)


def _format_range(leaf: np.ndarray) -> str:
    low, high = (f"{round(float(bound), 6):z.3g}" for bound in (leaf.min(), leaf.max()))
    return low if low == high else f"{low} to {high}"


def stability(
    step: Step, x: PyTree, args: PyTree = None, *, eigenvalues: int = 6, has_aux: bool = False
) -> Stability:
    """Determine whether a fixed point of `step` is stable, and whether the map leaves a normalisation free.

    Stable means that every eigenvalue of the Jacobian has a real part below 1, so that iteration returns after a
    perturbation if it is damped enough. Prices that overreact give eigenvalues below −1, and are stable in this
    sense. An eigenvalue of 1 is a free normalisation, and does not count against stability.

    Args:
        step: The map, a function of (x, args). One in plain NumPy is differentiated by central differences.
        x: The fixed point, or the result of `fixed_point`.
        args: Anything else that the map needs.
        eigenvalues: The number of leading eigenvalues to return.
        has_aux: Whether `step` returns a pair, as for `fixed_point`.

    Returns:
        `.eigenvalues`, largest in modulus first; `.stable`; `.overreacts`; `.rightmost`, the eigenvalue that decides
        stability; and `.free_directions`, a list with one pytree like `x` for each free normalisation.

    Example:
        >>> import spatial_ge as sg
        >>> def step(x, p):
        ...     return (x[0] + x[1] + p) / 2, (x[0] + x[1] - p) / 2
        >>> sg.stability(step, (1.0, 0.0), 1.0)
        Leading eigenvalues: 1.000, 0.000
        Stable.
        A free normalisation (an eigenvalue of 1) moves x[0] by 1, x[1] by 1.
    """
    require_count("eigenvalues", eigenvalues, 1)
    _require_concrete((x, args))
    user_state = x.value if isinstance(x, FixedPoint) else x
    with jax.enable_x64(is_x64_enabled() or requires_float64(user_state)):
        x = jax.tree.map(np.asarray, coerce_state(user_state, "x"))
        user_map = UserMap(step, has_aux, None, user_state, x, args)
        _require_concrete(user_map.step)
        layout, point = dataclasses.replace(Layout.from_state(x), concatenated=True), _flatten_tree(x)

        def unflatten_vector(flat: np.ndarray) -> PyTree:
            return layout.to_tree(Vector((flat,)))

        def compute_next(flat: np.ndarray) -> np.ndarray:
            return _flatten_tree(user_map.compute_next(unflatten_vector(flat)))

        residual = compute_next(point) - point
        scales = _compute_scales(x, unflatten_vector(residual))
        relative_residual = np.abs(residual / scales).max()
        if not np.isfinite(relative_residual):
            raise InputError("step(x, args) is not finite. Check x and args.")
        if relative_residual > 1e-3:
            emit_warning(f"x is not a fixed point: its relative residual is {relative_residual:.2g}.")

        def multiply_by_jacobian(vector: np.ndarray) -> np.ndarray:
            if user_map.step is not None:
                return _flatten_tree(user_map.compute_jvp(x, unflatten_vector(vector * scales))) / scales
            # The difference is scaled by each nonzero entry's own magnitude, so that it does not cross zero.
            magnitude = np.abs(point) / scales
            entry_scale = np.where(magnitude > 1e-9, np.maximum(magnitude, 1e-3), 1)
            step_size = layout.eps ** (1 / 3) / np.abs(vector / entry_scale).max(initial=1e-300)
            offset = step_size * vector * scales
            return (compute_next(point + offset) - compute_next(point - offset)) / (2 * step_size * scales)

        spectrum = compute_spectrum(
            multiply_by_jacobian, point.size, eigenvalues, max(1e-6, 100 * layout.eps)
        )
    directions = [direction * scales for direction in spectrum.free_directions]
    normalized = [
        unflatten_vector(direction / direction[np.abs(direction).argmax()]) for direction in directions
    ]
    labelled = [attach_labels(direction, user_state) for direction in normalized]
    return Stability(spectrum.eigenvalues, spectrum.rightmost, labelled)


def _require_concrete(tree: PyTree) -> None:
    if is_compiling() or is_traced(tree):
        raise InputError("stability requires concrete values. Call it outside jax.grad, jit and vmap.")


def _compute_scales(x: PyTree, residual: PyTree) -> np.ndarray:
    """Compute each leaf's magnitude, or 1 if it is zero up to rounding. Scaling affects only the accuracy."""

    def compute_leaf_scale(leaf: np.ndarray, residual: np.ndarray) -> np.ndarray:
        magnitude = np.abs(leaf).max(initial=0)
        is_nonzero = magnitude > 1e-6 or np.abs(residual).max(initial=0) < 1e-3 * magnitude
        return np.full(leaf.shape, magnitude if is_nonzero else 1.0)

    return _flatten_tree(jax.tree.map(compute_leaf_scale, x, residual))


def _flatten_tree(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])
