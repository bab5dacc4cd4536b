"""A model of commuting and trade, after Monte, Redding and Rossi-Hansberg (2018).

    python examples/commuting_and_trade.py [DIRECTORY]

Workers choose a home and a workplace, each place sells varieties to every other, and rents clear housing markets.
DIRECTORY holds the German counties of Ahlfeldt and Seidel's Toolkit for Quantitative Spatial Models (2024), with
data from Seidel and Wickerath (2020). Without it the data are synthetic. Apart from the trade costs and the
elasticity of substitution, which are the toolkit's, the parameters are for illustration.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import spatial_ge as sg

SUBSTITUTION_ELASTICITY = 4.0  # σ, between varieties
FRECHET_SHAPE = 3.3  # ε, the Fréchet shape of tastes for a home and a workplace
GOODS_SHARE = 0.75  # α; the rest is spent on housing
HOUSING_ELASTICITY = 0.4  # of supply, with respect to rent


class Data(NamedTuple):
    """The observed equilibrium."""

    commuters: np.ndarray  # home by workplace, summing to 1
    wage: np.ndarray  # at the workplace, with a wage bill of 1
    rent: np.ndarray
    distance: np.ndarray


class Fundamentals(NamedTuple):
    """The exogenous variables that the inversion recovers."""

    commuting: jax.Array  # home by workplace: amenities over commuting costs, to the power ε
    trade: jax.Array  # buyer by seller: trade costs to the power 1 − σ
    log_productivity: jax.Array
    log_housing: jax.Array


def normalise_data(commuters, wage, rent, distance) -> Data:
    """Scale `commuters` to sum to 1, and `wage` so that the total wage bill is 1."""
    commuters = commuters / commuters.sum()
    return Data(commuters, wage / (commuters @ wage).sum(), rent, distance)


def read_german_data(directory: Path) -> Data:
    """Read the toolkit's files in `directory`, which all list the counties in the same order."""
    return normalise_data(
        pd.read_csv(directory / "commuting_wide.csv.gz", index_col=0).to_numpy(float).T,
        pd.read_csv(directory / "labor_tidy.csv")["median_income_workplace"].to_numpy(),
        pd.read_csv(directory / "house_prices.csv")["rentindex"].to_numpy(),
        pd.read_csv(directory / "distance_matrix.csv.gz", index_col=0).to_numpy(),
    )


def simulate_data(place_count: int = 25, seed: int = 0) -> Data:
    """Simulate `place_count` places, with commuting that falls with distance and ends at 100 km."""
    rng = np.random.default_rng(seed)
    position, size = rng.uniform(0, 200, (place_count, 2)), rng.lognormal(0, 0.7, place_count)
    distance = np.linalg.norm(position[:, None] - position, axis=2) + 5
    commuters = np.outer(size, size**1.2) * distance**-2.0 * (distance < 100)
    return normalise_data(commuters, size**0.1 * rng.lognormal(0, 0.05, place_count), size**0.3, distance)


def compute_goods_market(log_wage, log_workers, spending, log_productivity, trade, local=False):
    """Compute each place's log price index and log sales. CES demand has the form of a logit location choice."""
    utility = log_workers + (1 - SUBSTITUTION_ELASTICITY) * (log_wage - log_productivity)
    buyers = sg.choose_location(utility, trade, local=local)
    return buyers.log_access / (1 - SUBSTITUTION_ELASTICITY), sg.log_arrivals(
        buyers, spending, trade, local=local
    )


def compute_log_cost_of_living(log_price, spending, log_housing):
    """Compute the log Cobb–Douglas index of goods prices and market-clearing rents."""
    log_rent = (jnp.log((1 - GOODS_SHARE) * spending) - log_housing) / (1 + HOUSING_ELASTICITY)
    return GOODS_SHARE * log_price + (1 - GOODS_SHARE) * log_rent


def evaluate_equilibrium_map(x, model: Fundamentals, local=False):
    """Compute the next logs of wages, workers and residents, and log welfare.

    With `local`, derivatives across places are dropped, which gives the block preconditioner.
    """
    freeze_aggregate = jax.lax.stop_gradient if local else lambda total: total
    workplace_choice = sg.choose_location(FRECHET_SHAPE * x["wage"], model.commuting, local=local)
    wage_weighted_choice = sg.choose_location((FRECHET_SHAPE + 1) * x["wage"], model.commuting, local=local)
    spending = jnp.exp(x["residents"] + wage_weighted_choice.log_access - workplace_choice.log_access)

    log_price, log_sales = compute_goods_market(
        x["wage"], x["workers"], spending, model.log_productivity, model.trade, local
    )
    utility = workplace_choice.log_access - FRECHET_SHAPE * compute_log_cost_of_living(
        log_price, spending, model.log_housing
    )
    log_total = freeze_aggregate(jax.nn.logsumexp(utility))
    next_state = {
        "wage": log_sales - x["workers"] - freeze_aggregate(jnp.log(spending.sum())),
        "workers": sg.log_arrivals(workplace_choice, jnp.exp(x["residents"]), model.commuting, local=local),
        "residents": utility - log_total,
    }
    return next_state, log_total / FRECHET_SHAPE


def update_state(x, model):
    """Map the state `x` to its next value."""
    return evaluate_equilibrium_map(x, model)[0]


PRECONDITIONER = sg.block_preconditioner(lambda x, model: evaluate_equilibrium_map(x, model, local=True)[0])


def compute_observed_state(data: Data) -> dict:
    """Compute the logs of wages, workers and residents in `data`."""
    levels = {"wage": data.wage, "workers": data.commuters.sum(0), "residents": data.commuters.sum(1)}
    return {name: np.log(level) for name, level in levels.items()}


def invert_fundamentals(data: Data) -> Fundamentals:
    """Compute the fundamentals for which `data` is an equilibrium."""
    x, spending = compute_observed_state(data), data.commuters @ data.wage
    trade = (data.distance / data.distance.min()) ** (0.42 * (1 - SUBSTITUTION_ELASTICITY))

    utility = sg.implied_utility(data.wage * data.commuters.sum(0), spending, trade)
    log_productivity = x["wage"] + (utility - x["workers"]) / (SUBSTITUTION_ELASTICITY - 1)
    log_price, _ = compute_goods_market(x["wage"], x["workers"], spending, log_productivity, trade)
    log_housing = np.log((1 - GOODS_SHARE) * spending / data.rent ** (1 + HOUSING_ELASTICITY))
    log_real_wage = x["wage"] - compute_log_cost_of_living(log_price, spending, log_housing)[:, None]
    return Fundamentals(
        data.commuters * jnp.exp(-FRECHET_SHAPE * log_real_wage), trade, log_productivity, log_housing
    )


def reduce_commuting_costs(model: Fundamentals, reduction) -> Fundamentals:
    """Reduce the cost of commuting between different places by the fraction `reduction`."""
    off_diagonal = 1 - jnp.eye(len(model.commuting))
    return model._replace(commuting=model.commuting * (1 - reduction * off_diagonal) ** -FRECHET_SHAPE)


def solve_equilibrium(model: Fundamentals, start: dict):
    """Solve for the equilibrium of `model` from the state `start`."""
    return sg.fixed_point(update_state, start, model, preconditioner=PRECONDITIONER)


def compute_log_welfare(reduction, model: Fundamentals, start: dict):
    """Compute equilibrium log welfare after commuting costs fall by the fraction `reduction`."""
    reform = reduce_commuting_costs(model, reduction)
    return evaluate_equilibrium_map(solve_equilibrium(reform, start).value, reform)[1]


def main(directory: str | None = None) -> None:
    """Report the effects of lower commuting costs, on the data in `directory` or on synthetic data."""
    data = read_german_data(Path(directory)) if directory else simulate_data()
    model, target = invert_fundamentals(data), compute_observed_state(data)
    print(f"{len(data.wage)} {'German counties' if directory else 'made-up places'}")

    uniform_state = {"wage": 0.0, "workers": -np.log(len(data.wage)), "residents": -np.log(len(data.wage))}
    baseline = solve_equilibrium(
        model, {name: np.full(len(data.wage), level) for name, level in uniform_state.items()}
    )
    error = max(np.abs(baseline.value[name] - target[name]).max() for name in target)
    print(f"No shock, from equal places: the data return to {error:.0e} after {baseline.sweeps} sweeps")

    reform = reduce_commuting_costs(model, 0.1)
    counterfactual = solve_equilibrium(reform, target).value
    gain = evaluate_equilibrium_map(counterfactual, reform)[1] - evaluate_equilibrium_map(target, model)[1]
    print(f"Commuting between places 10% cheaper: welfare {100 * np.expm1(gain):+.2f}%")
    changes = pd.DataFrame({name: 100 * np.expm1(counterfactual[name] - target[name]) for name in target})
    print(f"Percent changes across places\n{changes.quantile([0.1, 0.5, 0.9]).round(2)}")
    derivative = jax.grad(compute_log_welfare)(0.0, model, target)
    print(
        f"A first 1% off commuting costs is worth {derivative:.3f}% of welfare, by implicit differentiation"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
