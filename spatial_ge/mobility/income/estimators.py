"""The formulas of the elasticity estimators, on centred arrays.

The outcome y has shape (n,), and incomes x have shape (n, years) with the base year first.
"""

from dataclasses import dataclass

import numpy as np

from spatial_ge.estimators.covariance import Inference
from spatial_ge.estimators.least_squares import fit_least_squares

# The pair (z, q) defines the estimator mean(z·y) / mean(q), where z is the regressor or the instrument.
RatioTerms = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class NoiseModel:
    """The errors-in-variables model y = βη + v, x_t = η + ε_t.

    Attributes:
        beta: The elasticity β.
        permanent: The variance σp of permanent income η.
        transitory: The variance σe of transitory income ε.
        child: The variance σv of the child's shock v.
    """

    beta: float
    permanent: float
    transitory: float
    child: float

    def compute_reliability(self, years: int = 1) -> float:
        """Compute λ_T, the share of permanent income in the variance of mean income over `years`."""
        return self.permanent / (self.permanent + self.transitory / years)

    def compute_averaging_variance(self, years: int, row_count: int) -> float:
        """Compute V(T)/n, the sampling variance of the slope on mean income over `years`."""
        noise_variance = self.transitory / years
        total_variance = self.permanent + noise_variance
        return (
            self.child / total_variance + self.beta**2 * self.permanent * noise_variance / total_variance**2
        ) / row_count

    def compute_squared_bias(self, years: int) -> float:
        """Compute the squared bias of the slope on mean income over `years`, whose limit is βλ_T."""
        return (self.beta * (1 - self.compute_reliability(years))) ** 2


def build_ratio_terms(x: np.ndarray) -> dict[str, RatioTerms]:
    """Build the terms of the estimators `ols`, `averaging`, `rescaled` and `pooled`.

    Their denominators are Var(x_1), Var(x̄), σp estimated from the base year, and σp estimated from all
    years.
    """
    years, base_income, mean_income = x.shape[1], x[:, 0], x.mean(axis=1)
    return {
        "ols": (base_income, base_income**2),
        "averaging": (mean_income, mean_income**2),
        "rescaled": (base_income, (years * mean_income**2 - base_income**2) / (years - 1)),
        "pooled": (mean_income, (years * mean_income**2 - (x**2).mean(axis=1)) / (years - 1)),
    }


def estimate_noise_model(y: np.ndarray, base_income: np.ndarray, q: np.ndarray) -> NoiseModel:
    """Estimate the variances implied by the rescaled estimator. The mean of `q` is σp and must be positive."""
    permanent = float(q.mean())
    beta, transitory = float((base_income * y).mean()) / permanent, float(base_income.var()) - permanent
    return NoiseModel(
        beta, permanent, transitory, float(np.mean((y - beta * base_income) ** 2)) - beta**2 * transitory
    )


def build_iv_terms(
    base_income: np.ndarray, instruments: np.ndarray, clusters: list[np.ndarray]
) -> tuple[RatioTerms, float]:
    """Express two-stage least squares as ratio terms, and compute the robust first-stage F statistic.

    The statistic is 0 if `instruments` explain none of `base_income`, and infinite if they explain all of it.
    """
    first_stage = fit_least_squares(base_income, instruments, [str(i) for i in range(instruments.shape[1])])
    fitted = base_income - first_stage.residuals
    ratio = fitted, fitted * base_income
    if not first_stage.r_squared > 1e-14:
        return ratio, 0.0
    covariance = first_stage.compute_covariance(Inference("robust", clusters)).matrix
    wald = first_stage.coef @ np.linalg.pinv(covariance, hermitian=True) @ first_stage.coef
    return ratio, float(wald / len(first_stage.coef)) if first_stage.r_squared < 1 - 1e-14 else np.inf


def compute_prediction_slope(covariance: np.ndarray) -> float:
    """Compute the slope of y on η̂ = σp·1′C⁻¹x from the covariance matrix of (y, x), or NaN if σp ≤ 0."""
    income_covariance = covariance[1:, 1:]
    # σp is the mean covariance over pairs of distinct years.
    permanent = income_covariance[np.triu_indices_from(income_covariance, 1)].mean()
    weights = permanent * np.linalg.pinv(income_covariance, hermitian=True).sum(axis=0)
    return (
        float(weights @ covariance[1:, 0] / (weights @ income_covariance @ weights))
        if permanent > 0
        else np.nan
    )


def bootstrap_prediction_slope(
    rng: np.random.Generator, observations: np.ndarray, family: np.ndarray
) -> float:
    """Compute the prediction estimator on one bootstrap sample of families.

    `observations` has the columns (y, x).
    """
    family_count = family.max() + 1
    draw_count = np.bincount(rng.integers(family_count, size=family_count), minlength=family_count)[family]
    weights = draw_count / draw_count.sum()
    mean = weights @ observations
    return compute_prediction_slope((observations.T * weights) @ observations - np.outer(mean, mean))
