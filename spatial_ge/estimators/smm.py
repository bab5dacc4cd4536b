"""The simulated method of moments."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
import numpy as np
import pandas as pd

from spatial_ge.arguments import extract_axis_labels, require_count
from spatial_ge.errors import InputError
from spatial_ge.estimators.minimum_distance import ArrayFunction, DistanceFit, fit_minimum_distance
from spatial_ge.estimators.named_vector import Bounds, MatrixLike, NamedVector, VectorLike
from spatial_ge.estimators.results import Estimates, emit_warnings, format_table
from spatial_ge.estimators.simulator import Simulator, UserFunction, bind_random_state
from spatial_ge.formatting import format_count

DISCONTINUOUS_STEP = 0.05  # The relative step of finite differences for piecewise constant moments.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SMMEstimates(Estimates):
    """The result of `smm`. Its `rows_used` is the number of moments.

    Attributes:
        moments: the columns `target`, `fitted` and `gap` (fitted minus target), by moment.
        objective: gap' W gap at the estimates.
        jacobian: the derivatives of the moments (rows) with respect to the parameters (columns).
        singular_values: those of the Jacobian's columns for the free parameters.
        rank: the numerical rank of the Jacobian, in relative changes.
        identified: whether `rank` equals the number of free parameters.
        active_bounds: "lower" or "upper", for each parameter that is at a bound.
        derivatives: the source of the Jacobian: "automatic", "given" or "finite differences".
    """

    moments: pd.DataFrame
    objective: float
    jacobian: pd.DataFrame
    singular_values: np.ndarray
    rank: int
    identified: bool
    active_bounds: dict[Hashable, str]
    derivatives: str

    def _format_sample_line(self) -> str:
        """Format the number of moments and the source of the derivatives."""
        return f"{format_count(self.rows_used, 'moment')}; derivatives: {self.derivatives}"

    def _format_details(self) -> list[str]:
        """Format the table of moments and the singular values of the Jacobian."""
        values = ", ".join(f"{value:.4g}" for value in self.singular_values)
        return [format_table(self.moments), f"Singular values of the Jacobian: {values} (rank {self.rank})"]


def smm(
    simulate_moments: UserFunction,
    targets: MatrixLike,
    start: VectorLike,
    *,
    bounds: Bounds = None,
    weights: MatrixLike | Literal["optimal"] | None = None,
    moment_covariance: MatrixLike | None = None,
    simulation_ratio: float = np.inf,
    jacobian: UserFunction | Literal["auto", "finite"] | None = "auto",
    step: float | None = None,
    seed: int = 0,
    tol: float = 1e-10,
    max_evaluations: int | None = None,
) -> SMMEstimates:
    """Estimate parameters by minimising g' W g, where g = simulate_moments(parameters) − targets.

    If `start` and `targets` have names, the moments, weights, covariances, bounds and Jacobians are matched to them by
    name. A DataFrame of targets names each moment by its row and column. If they are plain arrays, labelled arguments
    are matched by position, and are rejected unless their labels are all in the same order.

    `rank` is the rank of the Jacobian in relative changes, with a cutoff of 1e-7. If it is less than the number of free
    parameters, `identified` is false, a warning names the parameters concerned, and their standard errors are NaN. The
    result also has `moments`, `objective`, `jacobian`, `singular_values`, `active_bounds` and `derivatives`.

    Moments and parameters can be in any units. If the weighted moments differ in scale by a factor of more than 100, as
    a mean and a variance of incomes do, the search first matches them on a common scale and then restores W in stages.
    The objective does not change, so with more moments than parameters the default W still favours the largest.

    The covariance of the estimates is (G′WG)⁻¹G′WΩWG(G′WG)⁻¹, where G is the Jacobian and Ω is `moment_covariance`.
    `weights="optimal"` adds a J test. A simulator that gives different moments for the same parameters is rejected.

    The search is local. It rejects a step to parameters at which the simulator returns NaN or raises
    `ConvergenceError`.

    Args:
        simulate_moments: a function of the parameters, which it receives in the same container as `start`. If it has
            an argument `rng`, `key` or `seed`, every call gets the same NumPy generator, JAX key or integer. JAX runs
            in float64 during the calls.
        targets: the moments to match, as an array, dict or Series.
        start: the initial parameters, as an array, dict or Series.
        bounds: {name: (lower, upper)}, a list of such pairs, or one tuple (lower, upper). None means no bound, and
            equal bounds fix a parameter.
        weights: W, its diagonal, or "optimal" for the inverse of `moment_covariance`. The default is the identity.
        moment_covariance: the sampling covariance of the targets, or their variances. Without it, the standard errors
            are NaN.
        simulation_ratio: S, the number of simulated observations per real one. The covariance is multiplied by
            1 + 1/S.
        jacobian: a function with the signature of `simulate_moments` that returns a matrix of moments by parameters;
            "finite" for finite differences; or "auto" for JAX's derivative if the simulator can be traced.
        step: the relative step of finite differences. It defaults to 0.05 if a moment is piecewise constant.
        seed: the seed of the simulator's random numbers.
        tol: the relative change in the parameters at which the search stops.
        max_evaluations: the number of trial points after which `ConvergenceError` is raised. Moments of very
            different scales are matched in several stages, each of which has this limit.

    Returns:
        Estimates that print as a table, with `coef`, `se`, `tidy()`, `moments`, `objective`, `jacobian`, `rank`,
        `identified` and `active_bounds`.

    Example:
        >>> import spatial_ge as sg
        >>> def simulate_moments(parameters, rng):
        ...     income = rng.lognormal(parameters["mu"], 0.5, 10_000)
        ...     return {"mean": income.mean()}
        >>> sg.smm(simulate_moments, {"mean": 3.08}, {"mu": 0.0}).coef.round(1).to_dict()
        {'mu': 1.0}
    """
    if not callable(simulate_moments):
        raise InputError(f"simulate_moments must be callable; got {type(simulate_moments).__name__}.")
    if not (
        callable(jacobian) or (isinstance(jacobian, str | None) and jacobian in ("auto", "finite", None))
    ):
        raise InputError(f"jacobian must be a function, 'auto' or 'finite'; got {jacobian!r}.")
    options = {
        "simulation_ratio": simulation_ratio,
        "step": step,
        "tol": tol,
        "max_evaluations": max_evaluations,
    }
    for name, value in options.items():
        if value is not None and not value > 0:
            raise InputError(f"{name} must be > 0; got {value!r}.")
    require_count("seed", seed, 0)
    if (axis_count := len(extract_axis_labels(start))) > 1:
        raise InputError(
            f"start must have at most one labelled axis; got {axis_count}. "
            "Pass a Series, such as start.stack(), or an unlabelled array."
        )
    target_vector, start_vector = NamedVector(targets, "targets"), NamedVector(start, "start")
    limits = start_vector.align_bounds(bounds)
    omega = None
    if moment_covariance is not None:
        omega = target_vector.align_semidefinite_matrix(moment_covariance, "moment_covariance")
    weighting_matrix = _build_weighting_matrix(weights, omega, target_vector)

    with jax.enable_x64(True):
        simulator = Simulator(bind_random_state(simulate_moments, seed), start_vector, target_vector, *limits)
        simulator(start_vector.values)  # This validates the simulator before it is differentiated.
        exact_jacobian: ArrayFunction | None = None
        derivatives, step_notes = "finite differences", []
        if callable(jacobian):
            exact_jacobian = partial(simulator.evaluate_user_jacobian, bind_random_state(jacobian, seed))
            derivatives = "given"
        elif step is None and simulator.has_discontinuous_moments():
            step = DISCONTINUOUS_STEP
            step_notes.append(f"The moments move in jumps, so differences use step={step}.")
        elif (
            step is None and jacobian != "finite" and (exact_jacobian := simulator.build_autodiff_jacobian())
        ):
            derivatives = "automatic"
        fit = fit_minimum_distance(
            simulator,
            target_vector.values,
            start_vector.values,
            bounds=limits,
            weights=weighting_matrix,
            jacobian=exact_jacobian,
            step=step,
            tol=tol,
            max_evaluations=max_evaluations,
            rescale_moments=True,
        )

    notes = fit.describe_problems(start_vector.names) + _describe_unmatched_targets(
        fit, simulator, weighting_matrix, omega, tol
    )
    emit_warnings(notes)
    statistics = {"Objective": fit.objective}
    if omega is None:
        covariance, errors = np.full(len(start_vector.names), np.nan), "none without moment_covariance"
    else:
        inflation = 1 + 1 / simulation_ratio
        covariance = fit.compute_covariance(omega * inflation)
        errors = "sandwich" + (f", variance times {inflation:.4g} for simulation" if inflation > 1 else "")
        if isinstance(weights, str) and (restriction_count := len(target_vector.names) - fit.rank):
            from scipy.special import chdtrc

            j_statistic = fit.objective / inflation
            statistics |= {"J": j_statistic, "p of J": chdtrc(restriction_count, j_statistic)}
    moment_index = pd.Index(target_vector.names, name="moment", tupleize_cols=False)
    columns = {
        "target": target_vector.values,
        "fitted": fit.moments,
        "gap": fit.moments - target_vector.values,
    }
    bound_sides = np.where(fit.at_lower, "lower", np.where(fit.at_upper, "upper", "")).tolist()
    return SMMEstimates.from_arrays(
        start_vector.names,
        fit.parameters,
        covariance,
        title="Simulated method of moments",
        rows_used=len(moment_index),
        errors=errors,
        statistics=statistics,
        notes=(*notes, *step_notes),
        moments=pd.DataFrame(columns, moment_index),
        objective=fit.objective,
        jacobian=pd.DataFrame(fit.jacobian, moment_index, start_vector.names),
        singular_values=fit.singular_values,
        rank=fit.rank,
        identified=bool(fit.rank == fit.free.sum()),
        active_bounds={
            name: side for name, side in zip(start_vector.names, bound_sides, strict=True) if side
        },
        derivatives=derivatives,
    )


def _build_weighting_matrix(
    weights: MatrixLike | None, omega: np.ndarray | None, targets: NamedVector
) -> np.ndarray:
    """Convert the argument `weights` to W (M, M). `omega` is the covariance of the targets, if it is known."""
    if weights is None:
        return np.eye(len(targets.names))
    if not isinstance(weights, str):
        return targets.align_semidefinite_matrix(weights, "weights")
    if weights != "optimal":
        raise InputError(f"weights must be a matrix, its diagonal or 'optimal'; got {weights!r}.")
    if omega is not None and omega.diagonal().all():
        scale = np.sqrt(np.outer(omega.diagonal(), omega.diagonal()))
        if np.linalg.eigvalsh(omega / scale)[0] > 1e-12:
            return np.linalg.inv(omega / scale) / scale
    received = "None" if omega is None else "a singular matrix"
    raise InputError(f"weights='optimal' requires an invertible moment_covariance; got {received}.")


def _describe_unmatched_targets(
    fit: DistanceFit, simulator: Simulator, weights: np.ndarray, omega: np.ndarray | None, tol: float
) -> list[str]:
    """Write a note if an interior solution has residuals that over-identification does not explain."""
    targets = simulator.targets.values
    residuals = fit.moments - targets
    threshold = max(1e-5, 100 * tol) * np.maximum(
        np.abs(targets), np.abs(simulator.initial_moments - targets)
    )
    if omega is not None:
        threshold = np.maximum(threshold, 0.1 * np.sqrt(omega.diagonal()))
    if (fit.at_lower | fit.at_upper).any() or not (np.abs(residuals) > threshold)[weights.any(axis=0)].any():
        return []
    reducible = (
        fit.jacobian @ fit.sensitivity @ residuals
    )  # One more Gauss–Newton step would remove this part.
    if len(targets) > fit.free.sum() and reducible @ weights @ reducible <= 0.01 * fit.objective:
        return []
    return [
        "The search stopped short of the targets. They may be out of the model's reach, or this may be a "
        "local minimum: try another start, or a longer step if the moments move in jumps."
    ]
