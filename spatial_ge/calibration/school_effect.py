"""Conversion between γ and the effect of school funding on college rates, as empirical evaluations measure it."""

import dataclasses
from typing import Self

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.model.core.education import compute_exposed_college_rate
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.solvers.tracing import get_array_namespace, skip_if_traced

DOSE_SHARE = 0.063  # the increase in funding per pupil, as a share of its mean: $1,000 in the US data
EXPOSURE_YEARS = 4  # the duration of the increase
PUBLISHED_EFFECT = 2.8  # percentage points; Jackson and Mackevicius (2024)
_NEWTON_STEPS = 15
_TOLERANCE = 1e-12


class Schools:
    """A funding experiment in partial equilibrium: every pupil gets `dose` more for `EXPOSURE_YEARS` years.

    Attributes:
        pupils: The pupils by parents' education, (2, N).
        college_rate: Their college rates before the increase, (2, N).
        dose: The increase in funding per pupil, in the dataset's unit of money.
        funding_ratio: Funding with the increase over funding without it, (N,).
        exposure: The share of the years of school during which the increase applies.
    """

    def __init__(self, pupils: Array, college_rate: Array, funding: Array, school_years: Array) -> None:
        """Set up the experiment from the `funding` per pupil, (N,), in the dataset's unit of money."""
        self.pupils, self.college_rate = pupils, college_rate
        self.dose = DOSE_SHARE * self._average_over_pupils(funding)
        self.funding_ratio = 1 + self.dose / funding
        self.exposure = get_array_namespace(school_years).minimum(EXPOSURE_YEARS / school_years, 1.0)

    @classmethod
    def from_equilibrium(cls, baseline: Equilibrium) -> Self:
        funding = baseline.funding * baseline.economy.money_unit
        return cls(baseline.pupils, baseline.college_rate, funding, baseline.economy.school_years)

    def compute_effect(self, parameters: Parameters) -> Array:
        """Compute the percentage points that the experiment adds to the national college rate."""
        return 100 * self._average_over_pupils(self._compute_college_rate(parameters) - self.college_rate)

    def solve_gamma(self, parameters: Parameters, effect: Array) -> Array:
        """Scale `parameters.gamma`, (2,), by the factor at which `compute_effect` returns `effect`.

        The number of Newton steps is fixed, so that the result can be traced and differentiated.
        """
        xp, factor = get_array_namespace(vars(self), parameters, effect), 0.0
        gamma, rate = xp.asarray(parameters.gamma), xp.asarray(self.college_rate)
        slope = self.exposure * gamma[:, None] * xp.log(self.funding_ratio) / xp.asarray(parameters.sigma_e)
        with np.errstate(all="ignore"):  # An infeasible effect overflows, and raises InputError below.
            for _ in range(_NEWTON_STEPS):
                residual = effect / 100 - self._average_over_pupils(rate - self.college_rate)
                factor += residual / self._average_over_pupils(rate * (1 - rate) * slope)
                rate = self._compute_college_rate(dataclasses.replace(parameters, gamma=factor * gamma))
        _require_feasible_effect(effect, residual)
        return factor * gamma

    def _compute_college_rate(self, parameters: Parameters) -> Array:
        return compute_exposed_college_rate(parameters, self.college_rate, self.funding_ratio, self.exposure)

    def _average_over_pupils(self, values: Array) -> Array:
        return (values * self.pupils).sum() / self.pupils.sum()


@skip_if_traced
def _require_feasible_effect(effect: Array, residual: Array) -> None:
    if not (effect > 0 and abs(residual) < _TOLERANCE):
        raise InputError(
            f"No gamma gives school_effect = {effect:g}. school_effect must be > 0, and well below the percentage of "
            "children who do not go to college."
        )
