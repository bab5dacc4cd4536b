"""Covariances between relatives in the kinship model. All equations are a reconstruction.

A person's state is the outcome y and the latent factor z, plus the genetic factor g in the two-factor model,
so it has length n = 2 or 3. The sex index is 0 for men and 1 for women. Leading axes are batch axes over
parameter vectors, which vectorizes Jacobians and random starts.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spatial_ge.errors import InputError
from spatial_ge.mobility.kin.paths import SEXES, STEPS, Kinship

Parameters = Mapping[str, np.ndarray]
ADMISSIBILITY_TOL = 1e-6
INADMISSIBLE_MESSAGE = "The parameters are inadmissible; they violate: {}."
MAX_SECANT_ITERATIONS, SECANT_TOL = 30, 1e-14  # For the steady state of g.


def _build_2x2(a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike) -> np.ndarray:
    """Build the matrix [[a, b], [c, d]] on two new trailing axes, broadcasting the entries."""
    result = np.empty((*np.broadcast(a, b, c, d).shape, 2, 2))
    result[..., 0, 0], result[..., 0, 1], result[..., 1, 0], result[..., 1, 1] = a, b, c, d
    return result


def _extend_to_3x3(block: np.ndarray, column: ArrayLike, row: ArrayLike, diagonal: ArrayLike) -> np.ndarray:
    """Extend a 2×2 `block` with a third `column`, `row` and `diagonal` entry for g."""
    result = np.empty((*block.shape[:-2], 3, 3))
    result[..., :2, :2] = block
    result[..., :2, 2] = column
    result[..., 2, :2] = row
    result[..., 2, 2] = diagonal
    return result


class KinshipProcess:
    """The stationary covariances between close relatives, computed from the parameters of the two-sex model.

    The optional parameter h adds a genetic factor, and requires equal parameters for both sexes. Spouses
    still sort on y and z, and their g are correlated only through those:

        y = β ȳ + g + z + x + u        g = (g_F + g_M)/2 + m        Var g = h
    """

    def __init__(self, parameters: Parameters) -> None:
        beta, gamma, ay, az, q = (
            np.stack([parameters[f"{name}_m"], parameters[f"{name}_f"]], axis=-1)
            for name in ("beta", "gamma", "ay", "az", "q")
        )
        # X and E are the covariances of the shocks that siblings share, of shape (..., sex, sex).
        self.shared_y = _build_2x2(
            parameters["sigma_x_mm"],
            parameters["sigma_x_mf"],
            parameters["sigma_x_mf"],
            parameters["sigma_x_ff"],
        )
        self.shared_z = _build_2x2(
            parameters["sigma_e_mm"],
            parameters["sigma_e_mf"],
            parameters["sigma_e_mf"],
            parameters["sigma_e_ff"],
        )
        # S = Cov(husband, wife) has shape (..., n, n).
        standard_deviation = np.stack([np.ones_like(q), np.sqrt(q)], axis=-1)
        correlation = _build_2x2(
            parameters["rho_yy"], parameters["rho_yz"], parameters["rho_zy"], parameters["rho_zz"]
        )
        self.spouses = correlation * standard_deviation[..., 0, :, None] * standard_deviation[..., 1, None, :]
        # c = Cov(y, z) is stationary. Σ, the covariance of a person's state, has shape (..., sex, n, n).
        cross_covariance = (
            ay * (1 - az) * self.spouses[..., 0, 1, None] + (1 - ay) * az * self.spouses[..., 1, 0, None]
        )
        inherited = (beta * gamma)[..., None] * np.stack([ay * az, (1 - ay) * (1 - az)], axis=-1)
        try:
            self.c = np.linalg.solve(np.eye(2) - inherited, (q + beta * gamma * cross_covariance)[..., None])[
                ..., 0
            ]
        except np.linalg.LinAlgError:
            raise InputError(INADMISSIBLE_MESSAGE.format("transmission is stable")) from None
        self.state_covariance = _build_2x2(1, self.c, self.c, q)
        from_parents = [
            _build_2x2(beta * y, gamma * z, 0, gamma * z) for y, z in ((ay, az), (1 - ay, 1 - az))
        ]

        self._steady_state_residual = None
        if "h" in parameters:
            genetic_covariance, slopes, self._steady_state_residual = _solve_genetic_steady_state(
                parameters, self.c[..., 0], self.spouses
            )
            self.c = self.c + genetic_covariance[..., 1:] / (1 - beta * gamma / 2)
            genetic_covariance = genetic_covariance[..., None, :]
            cross_covariance = (self.spouses @ slopes[..., None])[..., 0]
            self.state_covariance = _extend_to_3x3(
                _build_2x2(1, self.c, self.c, q),
                genetic_covariance,
                genetic_covariance,
                parameters["h"][..., None],
            )
            self.spouses = _extend_to_3x3(
                self.spouses, cross_covariance, cross_covariance, (slopes * cross_covariance).sum(axis=-1)
            )
            from_parents = [_extend_to_3x3(from_parent, [0.5, 0], 0, 0.5) for from_parent in from_parents]

        # Π, the covariance of the father's and the mother's states, has shape (..., 2n, 2n).
        father, mother = self.state_covariance[..., 0, :, :], self.state_covariance[..., 1, :, :]
        self.couple = np.block([[father, self.spouses], [self.spouses.mT, mother]])
        # A maps the couple's states to the child's expected state, and has shape (..., sex, n, 2n).
        self.transmission = np.concatenate(from_parents, axis=-1)
        # P = Cov(child, parent) and B = Cov(sibling, sibling) have shape (..., sex, sex, n, n).
        child_with_couple = self.transmission @ self.couple[..., None, :, :]
        self.parents = np.stack(np.split(child_with_couple, 2, axis=-1), axis=-3)
        self.siblings = child_with_couple[..., :, None, :, :] @ self.transmission[..., None, :, :, :].mT
        self.siblings[..., :2, :2] += _build_2x2(self.shared_y + self.shared_z, *[self.shared_z] * 3)
        # The variances of the individual shocks u, v and m have shape (..., sex, n). Each shock enters y.
        shared = np.stack([self.siblings[..., sex, sex, :, :] for sex in range(2)], axis=-3)
        self.shock_variances = np.diagonal(self.state_covariance - shared, axis1=-2, axis2=-1).copy()
        self.shock_variances[..., 0] -= self.shock_variances[..., 1:].sum(axis=-1)

    def compute_slack(self) -> dict[str, np.ndarray]:
        """Compute the slack of each admissibility constraint, which is nonnegative where the constraint holds."""
        size = self.state_covariance.shape[-1]
        # Stability excludes g, whose transmission always has a unit root.
        y_and_z = np.array([0, 1, size, size + 1])
        stacked = self.transmission.reshape(self.couple.shape)[..., y_and_z[:, None], y_and_z]
        slack = {
            "sigma_u >= 0": self.shock_variances[..., 0].min(axis=-1),
            "sigma_v >= 0": self.shock_variances[..., 1].min(axis=-1),
            "the spouses' covariance matrix is valid": np.linalg.eigvalsh(self.couple)[..., 0],
            "the siblings' covariance matrix X is valid": np.linalg.eigvalsh(self.shared_y)[..., 0],
            "the siblings' covariance matrix E is valid": np.linalg.eigvalsh(self.shared_z)[..., 0],
            "transmission is stable": 1 - np.abs(np.linalg.eigvals(stacked)).max(axis=-1),
        }
        if self._steady_state_residual is not None:
            slack["the covariances of g have a steady state"] = -np.abs(self._steady_state_residual)
        return slack

    def describe_violations(self) -> str:
        """Return the violated constraints of one parameter vector, joined by semicolons, or "" if there are none."""
        return "; ".join(
            name for name, slack in self.compute_slack().items() if not slack >= -ADMISSIBILITY_TOL
        )


def _solve_genetic_steady_state(
    parameters: Parameters, c_without_genes: np.ndarray, sorting: np.ndarray
) -> list[np.ndarray]:
    """Return Cov((y, z), g), the regression coefficients of g on (y, z), and the residual in Cov(z, g).

    The secant method starts from Cov(z, g) = 0, so it selects the steady state that is continuous in h at h =
    0.
    """
    beta, gamma, q = parameters["beta"], parameters["gamma"], parameters["q"]

    def evaluate_update(covariance_zg: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve the steady state, which is linear once Cov(z, g) fixes Cov(y, z) and the regression of g."""
        c = c_without_genes + covariance_zg / (1 - beta * gamma / 2)
        # Use the pseudo-inverse of [[1, c], [c, q]], which is singular when z has zero variance.
        determinant = (q - c**2)[..., None, None]
        singular_inverse = _build_2x2(1, c, c, q) / (1 + q[..., None, None]) ** 2
        inverse = np.where(
            np.abs(determinant) > 1e-14, _build_2x2(q, -c, -c, 1) / determinant, singular_inverse
        )
        # Maps Cov((y, z), g) of a person to the covariance of the parents' mean (y, z) with their mean g.
        parent_mean_loading = (np.eye(2) + sorting @ inverse) / 2
        from_y = beta[..., None] * parent_mean_loading[..., 0, :]
        from_z = gamma[..., None] * parent_mean_loading[..., 1, :]
        # Cov(z, g) = from_z · updated, and Cov(y, g) = from_y · updated + Cov(z, g) + h.
        ratio = from_z[..., 0] / (1 - from_z[..., 1])
        covariance_yg = parameters["h"] / (1 - from_y[..., 0] - (1 + from_y[..., 1]) * ratio)
        updated = np.stack([covariance_yg, ratio * covariance_yg], axis=-1)
        return updated, (inverse @ updated[..., None])[..., 0], updated[..., 1] - covariance_zg

    with np.errstate(all="ignore"):
        iterate = np.zeros_like(q)
        covariances, slopes, residual = evaluate_update(iterate)
        step = residual
        for _ in range(MAX_SECANT_ITERATIONS):
            is_active = np.abs(residual) > SECANT_TOL
            if not is_active.any():
                break
            iterate, previous_residual = iterate + np.where(is_active, step, 0), residual
            covariances, slopes, residual = evaluate_update(iterate)
            step = step * residual / (previous_residual - residual)
    return [np.nan_to_num(values, nan=1).clip(-1e3, 1e3) for values in (covariances, slopes, residual)]


class PathEvaluator:
    """Kinship paths encoded as index arrays, so that batched matrix products give all their covariances."""

    def __init__(self, kinships: Sequence[Kinship]) -> None:
        if not kinships:
            raise InputError("paths must contain at least one kinship path; got none.")
        self._length = np.array([len(kinship.path) for kinship in kinships])
        self._sibling_step_count = np.array([kinship.path.count("B") for kinship in kinships])
        self._index = np.zeros((3, len(kinships), self._length.max()), dtype=int)
        for row, kinship in enumerate(kinships):
            step_count = len(kinship.path)
            sexes = [SEXES.index(sex) for sex in kinship.sexes or "m" * (step_count + 1)]
            self._index[:, row, :step_count] = (
                [STEPS.index(step) for step in kinship.path],
                sexes[:-1],
                sexes[1:],
            )

    def compute_correlations(self, process: KinshipProcess) -> np.ndarray:
        """Compute the correlation of the two relatives' outcomes y, of shape (..., paths)."""
        return self.compute_covariances(process, rows=slice(1))[..., 0, 0]

    def compute_covariances(self, process: KinshipProcess, rows: slice = slice(None)) -> np.ndarray:
        """Compute C₁ Σ₁⁻¹ C₂ ⋯ Cₙ, the covariance of the two relatives' states, of shape (..., paths, rows, n)."""
        up = process.parents
        from_spouse = np.stack([process.spouses, process.spouses.mT], axis=-3)[..., :, None, :, :]
        down, spouse = up.swapaxes(-4, -3).mT, np.broadcast_to(from_spouse, up.shape)
        steps = np.stack([up, down, process.siblings, spouse], axis=-5)  # The order is that of STEPS.
        conditional_steps = (
            np.linalg.pinv(process.state_covariance, rtol=1e-12, hermitian=True)[..., None, :, None, :, :]
            @ steps
        )
        step, start, end = self._index
        product = steps[..., step[:, 0], start[:, 0], end[:, 0], rows, :]
        for i in range(1, step.shape[1]):
            active_paths = np.flatnonzero(self._length > i)
            link = conditional_steps[
                ..., step[active_paths, i], start[active_paths, i], end[active_paths, i], :, :
            ]
            product[..., active_paths, :, :] = product[..., active_paths, :, :] @ link
        return product

    def compute_blood_kin_correlations(self, parameters: Parameters) -> np.ndarray:
        """Compute the pure latent model's blood-kin correlations in closed form, which stays accurate as q → 1."""
        q, g, kappa, sigma_x = (parameters[name][..., None] for name in ("q", "g", "kappa", "sigma_x"))
        decay = g ** (self._length - self._sibling_step_count)
        return np.where(self._sibling_step_count, kappa, q) * decay + sigma_x * (
            self._length == self._sibling_step_count
        )
