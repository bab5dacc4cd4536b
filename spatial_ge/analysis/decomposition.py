"""The Shapley decomposition of a change in college entrants into five factors."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from spatial_ge.model.core.population import compute_college_share
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.units import Units


class EntrantFactors(NamedTuple):
    """The factors that determine college entrants. The three terms of the log-odds are divided by σE."""

    funding: np.ndarray  # (2, N) γ log f
    returns: np.ndarray  # (N,) V̄^h − V̄^l
    parents: np.ndarray  # (2, N) C^e / C
    children: np.ndarray  # (N,) κ C
    other: np.ndarray  # (2, N) Q and the peer effect

    @classmethod
    def from_equilibrium(cls, equilibrium: Equilibrium, mask: np.ndarray) -> "EntrantFactors":
        """Compute the factors in the neighborhoods of `mask`, (N,)."""
        economy, children = equilibrium.economy_in_effect, equilibrium.children.sum(0)
        parameters = economy.parameters
        peer_effect = parameters.zeta[:, None] * np.log(compute_college_share(equilibrium.population))
        factors = cls(
            funding=parameters.gamma[:, None] * np.log(equilibrium.funding) / parameters.sigma_e,
            returns=(equilibrium.value[1] - equilibrium.value[0])[economy.market] / parameters.sigma_e,
            parents=equilibrium.children / children,
            children=equilibrium.pupils.sum(0) / children.sum(),
            other=(economy.education_productivity + peer_effect) / parameters.sigma_e,
        )
        return cls(*(factor[..., mask] for factor in factors))

    def count_entrants(self) -> float:
        """Compute the college entrants in model units."""
        log_odds = self.funding + self.returns + self.other
        return (self.children * self.parents / (1 + np.exp(-log_odds))).sum()


def decompose_entrants(baseline: Equilibrium, reform: Equilibrium, mask: np.ndarray) -> dict[str, float]:
    """Compute each factor's Shapley value for the change in yearly entrants in the neighborhoods of `mask`.

    The Shapley value is the effect of changing that factor, averaged over every order of the five changes.
    """
    factors = [EntrantFactors.from_equilibrium(equilibrium, mask) for equilibrium in (baseline, reform)]
    factor_count = len(EntrantFactors._fields)
    # A coalition has 1 for each factor that takes its value from the reform, and 0 for the others.
    entrants = {
        coalition: EntrantFactors(
            *(factors[source][index] for index, source in enumerate(coalition))
        ).count_entrants()
        for coalition in itertools.product((0, 1), repeat=factor_count)
    }
    shapley_values = np.zeros(factor_count)
    for coalition, index in itertools.product(entrants, range(factor_count)):
        if not coalition[index]:
            contribution = entrants[*coalition[:index], 1, *coalition[index + 1 :]] - entrants[coalition]
            shapley_values[index] += contribution / (
                factor_count * math.comb(factor_count - 1, sum(coalition))
            )
    return dict(zip(EntrantFactors._fields, Units(baseline.economy).entrants * shapley_values, strict=True))
