"""The steady state in plain vectorized NumPy, as a peer for benchmarks and an independent reference for tests.

It deliberately shares no code with the package's equations, and never imports JAX. It implements neither local
ownership of housing nor funding floors; a floor's top-ups can be passed as grants.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spatial_ge.errors import ConvergenceError

if TYPE_CHECKING:
    from spatial_ge.model.economy import Economy

# The fastest settings on the US counties.
ANDERSON_DAMPING = 0.5
ANDERSON_MEMORY = 20


class NumpyState(NamedTuple):
    """The unknowns: log population with shape (4, N), and the value of each education with shape (2, M)."""

    log_population: np.ndarray
    value: np.ndarray


class SweepStatistics(NamedTuple):
    """Total output, total school funding, and the odds of college with shape (2, N), at the state of one sweep."""

    output: float
    funding: float
    college_odds: np.ndarray


def sum_by_market(market: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Sum `rows`, with shape (K, N), over the neighborhoods of each market. `market` holds their market indices."""
    return np.stack([np.bincount(market, row) for row in rows])


class NumpyModel:
    """The equilibrium map of an economy, and its solution by damped iteration.

    Attributes:
        economy: An `Economy`, or a namespace with the same attributes, whose fields are NumPy arrays.
        statistics: The aggregates of the most recent sweep.
    """

    statistics: SweepStatistics

    def __init__(self, economy: "Economy | SimpleNamespace") -> None:
        self.economy = economy
        self.kernels = [economy.moving_kernel[index % len(economy.moving_kernel)] for index in range(4)]

    def evaluate_sweep(self, current: NumpyState) -> NumpyState:
        """Apply the equilibrium map once to `current`, and update `statistics`."""
        economy, parameters = self.economy, self.economy.parameters
        market, state, alpha = economy.market, economy.state, parameters.alpha[:, None]
        adults = np.exp(current.log_population)
        children = adults[1::2] / parameters.phi[:, None]
        students = economy.pupils_per_child * children.sum(0)

        # Wages
        labor, exponent = sum_by_market(market, adults[0::2] + adults[1::2]), 1 - 1 / parameters.rho
        if exponent:
            composite = (economy.skill_share * labor**exponent).sum(0) ** (1 / exponent)
        else:
            composite = (labor**economy.skill_share).prod(0)
        wage = economy.productivity * economy.skill_share * (composite / labor) ** (1 / parameters.rho)
        wage = wage.repeat(2, 0).take(market, 1)
        earnings = wage * adults
        state_wages = np.bincount(state, earnings.sum(0))

        # Taxes, incomes and rents
        state_grants = np.bincount(state, (economy.state_grant[state] + economy.pupil_grant[1]) * students)
        state_tax = economy.state_tax + state_grants / state_wages
        federal_base, federal_grants = (1 - state_tax) @ state_wages, economy.federal_grant * students.sum()
        after_federal_tax = (
            1 - economy.federal_tax - (federal_grants + economy.pupil_grant[0] @ students) / federal_base
        )
        after_tax_share = after_federal_tax * (1 - state_tax[state])
        net_wage = (after_tax_share + economy.subsidy) * wage - (
            economy.subsidy * earnings
        ).sum() / adults.sum()
        rent_weight = alpha * adults / (1 + economy.rent_tax)
        rent_revenue = (rent_weight * net_wage).sum() - economy.building_cost.sum()
        income = net_wage + wage * (rent_revenue / (state_wages.sum() - (rent_weight * wage).sum()))
        housing_spending = (alpha * adults * income).sum(0)
        log_rent = np.log(housing_spending / economy.housing) / (1 + economy.housing_elasticity)

        # School funding per pupil
        state_rate = economy.state_tax * state_wages / np.bincount(state, economy.state_weight * students)
        funding = (
            economy.rent_tax / (1 + economy.rent_tax) * housing_spending / students
            + economy.state_weight * state_rate[state]
            + economy.state_grant[state]
            + economy.pupil_grant.sum(0)
            + economy.federal_weight
            * (economy.federal_tax * federal_base / (economy.federal_weight @ students))
            + economy.grant_weight * (federal_grants / (economy.grant_weight @ students))
        )

        # Education choice
        peer_effect = parameters.zeta[:, None] * np.log((adults[2] + adults[3]) / adults.sum(0))
        education_index = (
            economy.education_productivity + parameters.gamma[:, None] * np.log(funding) + peer_effect
        )
        low_value, high_value = current.value.take(market, 1)
        odds = np.exp((education_index + high_value - low_value) / parameters.sigma_e)
        graduates = (odds / (1 + odds) * children).sum(0)

        # Location choice
        utility = economy.amenity + np.log(income) - alpha * log_rent
        utility[1::2] += parameters.beta * (low_value + parameters.sigma_e * np.log1p(odds))
        utility /= parameters.sigma_n
        attraction = sum_by_market(market, np.exp(utility))
        access = np.stack([kernel @ row for kernel, row in zip(self.kernels, attraction, strict=True)])
        type_shares = np.stack([1 - parameters.phi, parameters.phi], 1).reshape(4, 1)
        value = parameters.sigma_n * type_shares * np.log(access)

        # The next generation's population
        by_education = sum_by_market(market, np.stack([children.sum(0) - graduates, graduates]))
        young_adults = type_shares * by_education.repeat(2, 0) / children.sum()
        inflow_factor = np.stack(
            [row @ kernel for kernel, row in zip(self.kernels, young_adults / access, strict=True)]
        )
        self.statistics = SweepStatistics(state_wages.sum(), funding @ students, odds)
        return NumpyState(utility + np.log(inflow_factor).take(market, 1), value[0::2] + value[1::2])

    def solve(
        self, tol: float = 1e-10, damping: float = 0.5, memory: int = 0, start: NumpyState | None = None
    ) -> tuple[NumpyState, int]:
        """Return the steady state and the number of sweeps. `start` defaults to the economy's own start."""
        log_population, value = start or self.economy.start

        def unflatten_state(x: np.ndarray) -> NumpyState:
            return NumpyState(
                x[: log_population.size].reshape(log_population.shape),
                x[log_population.size :].reshape(value.shape),
            )

        def evaluate_step(x: np.ndarray) -> np.ndarray:
            return np.append(*self.evaluate_sweep(unflatten_state(x)))

        x, sweep_count = iterate_to_fixed_point(
            evaluate_step, np.append(log_population, value), tol, damping, memory
        )
        return unflatten_state(x), sweep_count


def iterate_to_fixed_point(
    step: Callable[[np.ndarray], np.ndarray], x: np.ndarray, tol: float, damping: float, memory: int
) -> tuple[np.ndarray, int]:
    """Solve x = step(x) by damped iteration, with Anderson acceleration over the last `memory` steps.

    Returns:
        The first iterate whose maximum absolute residual is at most `tol`, and the number of calls of `step`.
    """
    residual_differences, iterate_differences = np.zeros((2, memory, x.size))
    gram = np.zeros((memory, memory))
    previous_residual = previous_damped = x
    for iteration in range(20_000 if memory == 0 else 3000):
        residual = step(x) - x
        if (residual_norm := np.abs(residual).max()) <= tol:
            return x, iteration + 1
        if not np.isfinite(residual_norm):
            break
        x = damped = x + damping * residual
        if history_size := min(iteration, memory):
            slot = (iteration - 1) % memory
            residual_differences[slot] = residual - previous_residual
            iterate_differences[slot] = damped - previous_damped
            gram[slot] = gram[:, slot] = residual_differences @ residual_differences[slot]
            regularized_gram = gram[:history_size, :history_size] * (1 + 1e-12 * np.eye(history_size))
            weights = np.linalg.solve(regularized_gram, residual_differences[:history_size] @ residual)
            x = damped - weights @ iterate_differences[:history_size]
        previous_residual, previous_damped = residual, damped
    raise ConvergenceError(
        f"The NumPy iteration stopped after {iteration + 1:,} sweeps with residual {residual_norm:.2g}; tol={tol:g}."
    )
