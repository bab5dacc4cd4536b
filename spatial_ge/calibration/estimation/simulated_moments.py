"""Estimation of ρ, γ and the amenity level by simulated moments. Every trial calibrates the economy again.

Each trial solves its steady states to a residual of 1e-12.

The search uses forward differences, because each needs only a few short solves that start from a nearby solution.
`benchmarks/estimation.py` times it.
"""

import functools
import warnings

import jax
import numpy as np
import pandas as pd

from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.estimation.step import ParameterFunction, StepResult, compute_backward_differences
from spatial_ge.calibration.options import CalibrationOptions, ParameterOverrides
from spatial_ge.calibration.result import Calibration, get_parameter_labels
from spatial_ge.errors import ConvergenceError, InputError, SpatialWarning
from spatial_ge.estimators.results import copy_base_estimates, emit_warnings
from spatial_ge.estimators.smm import SMMEstimates, smm
from spatial_ge.model.core.population import sum_by_education
from spatial_ge.model.core.pytrees import State
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.parameters import create_parameters
from spatial_ge.model.steady_state import solve
from spatial_ge.progress import log_progress

# The moments that identify each parameter.
MOMENTS = {
    "rho": ["aggregate_elasticity"],
    "gamma": ["funding_effect_low", "funding_effect_high"],
    "amenity_level": ["log_premium_without_schooling"],
}
# The moments are differences between solutions under small shocks, so the solver's tolerance must be much smaller.
TOLERANCE = 1e-12
EDUCATION_SHOCK = 1e-4
FUNDING_SHOCK = 0.01  # the standard deviation of the log factors
_RHO_BOUNDS = (0.05, 100.0)
_DIFFERENCE_STEP = 1e-3  # well above the numerical error of the moments, which is about 1e-7
_MOMENT_TOLERANCE = 1e-4  # relative to the larger of 1 and the target


class WarmStartSolver:
    """Solves named experiments at successive parameter values, starting each from its previous solution."""

    def __init__(self, max_sweeps: int = 5000) -> None:
        self._max_sweeps = max_sweeps
        self._baselines: dict[str, State] = {}
        self._responses: dict[str, State] = {}

    def solve_baseline(self, name: str, economy: Economy) -> Equilibrium:
        """Solve `economy`, starting from the previous solution of the experiment `name`."""
        equilibrium = self._solve_economy(economy, self._baselines.get(name))
        self._baselines[name] = equilibrium.state
        return equilibrium

    def solve_shock(self, name: str, shocked: Economy, baseline: Equilibrium) -> Equilibrium:
        """Solve `shocked`, starting from `baseline` plus the previous response to the shock `name`."""
        start = baseline.state
        if name in self._responses:
            start = jax.tree.map(np.add, start, self._responses[name])
        equilibrium = self._solve_economy(shocked, start)
        self._responses[name] = jax.tree.map(np.subtract, equilibrium.state, baseline.state)
        return equilibrium

    def _solve_economy(self, economy: Economy, start: State | None) -> Equilibrium:
        return jax.device_get(solve(economy, start, tol=TOLERANCE, max_sweeps=self._max_sweeps))


def _compute_log_ratios(equilibrium: Equilibrium) -> np.ndarray:
    """Compute log(L^h/L^l) and log(mean w^h / mean w^l), with each mean taken over that education's workers."""
    workers = sum_by_education(equilibrium.population)
    wage = np.average(equilibrium.wage[:, equilibrium.economy.market], axis=1, weights=workers)
    return np.diff(np.log([workers.sum(1), wage])).ravel()


def compute_aggregate_elasticity(baseline: Equilibrium, solver: WarmStartSolver) -> float:
    """Compute −Δlog(L^h/L^l) / Δlog(mean w^h / mean w^l) when Q rises by `EDUCATION_SHOCK` everywhere [18]."""
    economy = baseline.economy
    shocked_economy = economy.replace(education_productivity=economy.education_productivity + EDUCATION_SHOCK)
    shocked = solver.solve_shock("education", shocked_economy, baseline)
    labor_change, premium_change = _compute_log_ratios(shocked) - _compute_log_ratios(baseline)
    return float(-labor_change / premium_change)


def select_funding_field(economy: Economy) -> str:
    """Return the first of `federal_weight`, `state_weight` and `rent_tax` whose shocks can reallocate funding."""
    if economy.federal_tax > 0 and np.count_nonzero(economy.federal_weight) > 1:
        return "federal_weight"
    recipient_counts = np.bincount(economy.state, np.asarray(economy.state_weight) > 0)
    return (
        "state_weight" if ((np.asarray(economy.state_tax) > 0) & (recipient_counts > 1)).any() else "rent_tax"
    )


def compute_funding_effects(baseline: Equilibrium, solver: WarmStartSolver, seed: int) -> np.ndarray:
    """Compute the percentage points of college rate per ten log points of funding, (2,), by parents' education.

    Each is the unweighted regression slope across neighborhoods, after random shocks to funding drawn with `seed`.
    """
    economy = baseline.economy
    field = select_funding_field(economy)
    factors = np.exp(FUNDING_SHOCK * np.random.default_rng(seed).standard_normal(len(economy.market)))
    shocked = solver.solve_shock(
        "funding", economy.replace(**{field: getattr(economy, field) * factors}), baseline
    )
    log_change = np.log(shocked.funding / baseline.funding)
    log_change -= log_change.mean()
    if not log_change.std() > 1e4 * TOLERANCE:
        raise InputError(
            f"gamma cannot be estimated: shocks to {field} change funding equally in all neighborhoods."
        )
    return 100 * 0.1 * (shocked.college_rate - baseline.college_rate) @ log_change / (log_change @ log_change)


def compute_premium_without_schooling(economy: Economy, solver: WarmStartSolver) -> float:
    """Compute log(mean w^h / mean w^l) in the steady state where every education index E is zero."""
    without_schooling = economy.replace(education_productivity=0.0, gamma=(0.0, 0.0), zeta=(0.0, 0.0))
    return float(_compute_log_ratios(solver.solve_baseline("no schooling", without_schooling))[1])


def estimate_rho_and_gamma(
    calibrator: Calibrator, calibration: Calibration, options: CalibrationOptions, max_sweeps: int
) -> StepResult:
    """Estimate those of ρ and γ that `options.estimate` lists, at the earlier estimates in `calibration`."""
    names: list[str] = [name for name in ("rho", "gamma") if name in options.estimate]
    log_progress(f"Estimating {' and '.join(names)} by simulated moments")
    solver, overrides = WarmStartSolver(max_sweeps), calibration.overrides

    def simulate_moments(trial: ParameterOverrides) -> np.ndarray:
        baseline = solver.solve_baseline("baseline", calibrator.build_economy(trial))
        elasticity = [compute_aggregate_elasticity(baseline, solver)] if "rho" in names else []
        effects = [compute_funding_effects(baseline, solver, options.seed)] if "gamma" in names else []
        return np.hstack([*elasticity, *effects])

    notes = []
    if (
        "gamma" in names
        and (field := select_funding_field(calibrator.build_economy(overrides))) != "federal_weight"
    ):
        notes.append(f"Federal funding cannot be reallocated here, so gamma comes from shocks to {field}.")
        emit_warnings(notes)
    targets = np.hstack([getattr(options.targets, name) for name in names])
    fit = _match_moments(simulate_moments, overrides, names, targets)
    estimates = _split_by_parameter(fit.coef.to_numpy(), names)

    # The system is exactly identified, so the derivative of the estimates in the targets is the inverse Jacobian.
    errors = {name: getattr(options.target_errors, name) for name in names}
    labels_with_errors = get_parameter_labels(*(name for name in names if errors[name]))
    inverse_jacobian = pd.DataFrame(np.linalg.inv(fit.jacobian), fit.coef.index)
    target_errors = np.hstack([errors[name] or np.zeros(len(MOMENTS[name])) for name in names])
    loadings = inverse_jacobian.loc[labels_with_errors] * target_errors
    covariance = loadings @ loadings.T
    earlier_names = [
        name for name in calibration.covariance if name in ("sigma_n", "theta", "beta", "sigma_e")
    ]
    moment_derivatives = compute_backward_differences(
        simulate_moments, {**overrides, **estimates}, earlier_names if labels_with_errors else []
    )
    table = copy_base_estimates(
        fit,
        vcov=covariance.reindex(index=fit.coef.index, columns=fit.coef.index),
        errors="from the targets' errors" if labels_with_errors else "none, since the targets have none",
    )
    return StepResult(
        values=estimates,
        remarks={name: "SMM" if errors[name] else "SMM; no error, as its target has none" for name in names},
        covariance=covariance,
        derivatives=pd.DataFrame(
            {name: -inverse_jacobian @ column for name, column in moment_derivatives.items()}
        ),
        regressions={"smm": table},
        moments=fit.moments,
        notes=tuple(notes),
    )


def estimate_amenity_level(
    calibrator: Calibrator, overrides: ParameterOverrides, max_sweeps: int
) -> StepResult:
    """Estimate `amenity_level`. It affects no choice and no other moment, so it can be estimated last."""
    log_progress("Estimating amenity_level by simulated moments")
    solver = WarmStartSolver(max_sweeps)

    def simulate_moments(trial: ParameterOverrides) -> np.ndarray:
        return np.array([compute_premium_without_schooling(calibrator.build_economy(trial), solver)])

    fit = _match_moments(simulate_moments, overrides, ["amenity_level"], np.zeros(1))
    remarks = {"amenity_level": "SMM; no error, as its target is a normalisation"}
    return StepResult(values=fit.coef.to_dict(), remarks=remarks, moments=fit.moments)


def _split_by_parameter(vector: np.ndarray, names: list[str]) -> dict[str, float | list[float]]:
    """Split `vector`, the concatenated components of the parameters `names`, into floats and lists by name."""
    parts = np.split(vector, np.cumsum([len(MOMENTS[name]) for name in names[:-1]], dtype=int))
    return {name: part.squeeze().tolist() for name, part in zip(names, parts, strict=True)}


def _match_moments(
    simulate_moments: ParameterFunction, overrides: ParameterOverrides, names: list[str], targets: np.ndarray
) -> SMMEstimates:
    """Solve for the parameters `names` at which the simulated moments equal `targets`, or raise ConvergenceError.

    The Jacobian is a forward difference. Its solves reuse the compiled solver and start near their solutions, which
    takes less time than compiling the solver's exact derivative.
    """
    # Each entry is a point and its Jacobian. The last is reused within `_DIFFERENCE_STEP` of its point.
    jacobians: list[tuple[np.ndarray, np.ndarray]] = []

    @functools.cache
    def evaluate_moments(*point: float) -> np.ndarray:
        return simulate_moments({**overrides, **_split_by_parameter(np.array(point), names)})

    def compute_jacobian(trial: pd.Series) -> np.ndarray:
        point = trial.to_numpy()
        if not jacobians or np.abs(point - jacobians[-1][0]).max() > _DIFFERENCE_STEP:
            log_progress("  at " + ", ".join(f"{label} = {value:.4f}" for label, value in trial.items()))
            steps = _DIFFERENCE_STEP * np.eye(len(point))
            differences = [evaluate_moments(*(point + step)) - evaluate_moments(*point) for step in steps]
            jacobians.append((point, np.column_stack(differences) / _DIFFERENCE_STEP))
        return jacobians[-1][1]

    parameters = create_parameters(overrides)
    start = pd.Series(np.hstack([getattr(parameters, name) for name in names]), get_parameter_labels(*names))
    bounds = {"rho": _RHO_BOUNDS} if "rho" in names else None
    if bounds:
        start["rho"] = np.clip(start["rho"], *_RHO_BOUNDS)
    labelled_targets = pd.Series(targets, [moment for name in names for moment in MOMENTS[name]])
    # `_require_matched_targets` raises an error in the cases in which `smm` warns.
    with warnings.catch_warnings(action="ignore", category=SpatialWarning):
        fit = smm(
            lambda trial: evaluate_moments(*trial),
            labelled_targets,
            start,
            bounds=bounds,
            jacobian=compute_jacobian,
            tol=1e-5,
        )
    _require_matched_targets(fit)
    return fit


def _require_matched_targets(fit: SMMEstimates) -> None:
    """Raise ConvergenceError if a fitted moment differs from its target or the Jacobian is singular."""
    is_matched = fit.moments["gap"].abs() <= _MOMENT_TOLERANCE * np.maximum(1, fit.moments["target"].abs())
    if is_matched.all() and fit.identified:
        return
    mismatches = [
        f"{name} is {row.fitted:.4g} for a target of {row.target:.4g}"
        for name, row in fit.moments[~is_matched].iterrows()
    ]
    reason = "; ".join(mismatches) or "the Jacobian of the moments is singular"
    point = ", ".join(f"{label} = {value:.4g}" for label, value in fit.coef.items())
    raise ConvergenceError(
        f"The simulated method of moments did not converge. The search ended at {point}, where {reason}. "
        "Check targets, or set other starting values in parameters."
    )
