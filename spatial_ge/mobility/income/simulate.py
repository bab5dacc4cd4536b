"""Simulation of children's outcomes and noisy parental incomes."""

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_choice, require_count, require_non_negative
from spatial_ge.errors import InputError


def simulate_incomes(
    rng: Seed,
    n: int = 2000,
    *,
    years: int = 4,
    beta: float = 0.5,
    permanent_variance: float = 0.75,
    transitory_variance: float = 0.25,
    child_variance: float = 0.5,
    noise: str = "white",
    coefficient: float = 0.5,
) -> pd.DataFrame:
    """Simulate children's outcomes and parental incomes from y = βη + v and x_t = η + ε_t.

    Args:
        rng: A NumPy generator or an integer seed.
        n: The number of children.
        years: The number of years of parental income, T.
        beta: The intergenerational elasticity β.
        permanent_variance: The variance of permanent income η.
        transitory_variance: The variance of transitory income ε in each year.
        child_variance: The variance of the child's shock v.
        noise: The process of ε: "white" for white noise, "ma" for MA(1) or "ar" for AR(1).
        coefficient: The coefficient of the MA(1) or AR(1) process.

    Returns:
        A DataFrame with the columns `y, x_1 … x_T`.

    Example:
        >>> import spatial_ge as sg
        >>> list(sg.mobility.simulate_incomes(0, n=100, years=2))
        ['y', 'x_1', 'x_2']
    """
    rng = create_generator(rng)
    require_count("n", n, 1)
    require_non_negative(permanent_variance=permanent_variance, child_variance=child_variance)
    permanent = rng.normal(0, np.sqrt(permanent_variance), n)
    y = beta * permanent + rng.normal(0, np.sqrt(child_variance), n)
    return simulate_yearly_incomes(rng, y, permanent, years, transitory_variance, noise, coefficient)


def simulate_yearly_incomes(
    rng: np.random.Generator,
    y: np.ndarray,
    permanent: np.ndarray,
    years: int,
    transitory_variance: float,
    noise: str = "white",
    coefficient: float = 0.0,
) -> pd.DataFrame:
    """Return a table of `y` and, for each of `years`, `permanent` income plus stationary transitory noise."""
    require_count("years", years, 1)
    require_non_negative(transitory_variance=transitory_variance)
    require_choice("noise", noise, ("white", "ma", "ar"))
    shocks = rng.standard_normal((years + 1, len(y)))
    if noise == "ma":
        shocks[1:] = (shocks[1:] + coefficient * shocks[:-1]) / np.hypot(1, coefficient)
    elif noise == "ar":
        if not abs(coefficient) < 1:
            raise InputError(
                f"coefficient must be strictly between −1 and 1 for noise='ar'; got {coefficient}."
            )
        for year in range(1, years + 1):
            shocks[year] = coefficient * shocks[year - 1] + np.sqrt(1 - coefficient**2) * shocks[year]
    incomes = {
        f"x_{year}": permanent + np.sqrt(transitory_variance) * shocks[year] for year in range(1, years + 1)
    }
    return pd.DataFrame({"y": y, **incomes})
