"""Structural gravity: estimate trade costs, then remove every international border in general equilibrium.

    python examples/gravity.py [FILE]

FILE is the Stata table of chapter 2, application 1 of Yotov, Piermartini, Monteiro and Larch (2016), An Advanced
Guide to Trade Policy Analysis. Without it the data are synthetic.

Trade from i to j is (Y_i E_j / Y) (t_ij / (Π_i P_j))^(1−σ). Endowments are fixed, and each country spends in
proportion to its output. The last country's inward resistance P is the numeraire: Germany's, in the Guide.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import spatial_ge as sg

TERMS = ["ln_DIST", "CNTG", "INTL_BRDR"]


class World(NamedTuple):
    """The observed output and spending of each country, and the estimated trade costs."""

    output: np.ndarray  # Y
    spending: np.ndarray  # E
    costs: np.ndarray  # importer by exporter by term
    coef: np.ndarray  # costs @ coef is log t^(1−σ)
    sigma: float = 7.0


def simulate_table(countries: int = 20, seed: int = 0) -> pd.DataFrame:
    """Simulate a long table of trade flows, with the columns of the Guide's file."""
    rng = np.random.default_rng(seed)
    position, size = rng.uniform(0, 9000, (countries, 2)), rng.lognormal(5, 1, countries)
    importer, exporter = np.indices((countries, countries)).reshape(2, -1)
    distance = np.linalg.norm(position[importer] - position[exporter], axis=1) + 200
    is_international = importer != exporter
    costs = np.stack([np.log(distance), is_international & (distance < 1500), is_international], axis=1)
    trade = size[importer] * size[exporter] * np.exp(costs @ [-0.8, 0.7, -2.5]) * rng.gamma(9, 1, len(costs))
    names = np.array([f"Country {number + 1:02}" for number in range(countries)])
    return pd.DataFrame(costs, columns=TERMS).assign(
        importer=names[importer], exporter=names[exporter], trade=trade
    )


def estimate_trade_costs(table: pd.DataFrame):
    """Estimate the gravity equation by PPML. Return the countries in alphabetical order, the `World` and the fit."""
    fit = sg.ppml(table, "trade", TERMS, absorb=["exporter", "importer"])
    wide = table.pivot(index="importer", columns="exporter", values=["trade", *TERMS]).astype(float)
    trade, costs = wide["trade"].to_numpy(), np.stack([wide[term] for term in TERMS], axis=-1)
    return list(wide.index), World(trade.sum(0), trade.sum(1), costs, fit.coef[TERMS].to_numpy()), fit


def compute_trade_kernel(world: World, border):
    """Compute t^(1−σ), importer by exporter, with the border effect multiplied by `border`."""
    return jnp.exp(world.costs @ (world.coef * jnp.array([1, 1, border])))


def compute_resistances(world: World, kernels):
    """Compute log Π, log P and the exporter effects log(Y_i / Π_i^(1−σ)) at the observed output and spending.

    Each result has one row for each of `kernels`.
    """
    output, spending = (jnp.tile(total, (len(kernels), 1)) for total in (world.output, world.spending))
    exporter_effects = sg.implied_utility(output, spending, kernels)
    access = sg.choose_location(exporter_effects, kernels).log_access
    exporter_effects, access = exporter_effects - access[:, -1:], access - access[:, -1:]
    return (
        (jnp.log(output) - exporter_effects) / (1 - world.sigma),
        access / (1 - world.sigma),
        exporter_effects,
    )


def update_prices(log_price, args):
    """Map log factory-gate prices, relative to the data, to their next values. The auxiliary output is log P."""
    world, exporter_effects, kernel = args
    buyers = sg.choose_location(exporter_effects + (1 - world.sigma) * log_price, kernel)
    output, spending = world.output * jnp.exp(log_price), world.spending * jnp.exp(log_price)
    log_sales = sg.log_arrivals(buyers, spending * output.sum() / spending.sum(), kernel)
    log_inward = buyers.log_access / (1 - world.sigma)
    return log_price + (log_sales - jnp.log(output)) / world.sigma - log_inward[-1], log_inward


@jax.jit
def compute_effects(world: World, border=0.0):
    """Compute percent changes when the border effect is multiplied by `border`.

    The changes in Π and P hold output and spending fixed. The change in real GDP is in general equilibrium.
    """
    kernels = jnp.stack([compute_trade_kernel(world, 1.0), compute_trade_kernel(world, border)])
    (outward, new_outward), (inward, new_inward), (exporter_effects, _) = compute_resistances(world, kernels)
    args = world, exporter_effects, kernels[1]
    solution = sg.fixed_point(
        update_prices, jnp.zeros(len(exporter_effects)), args, has_aux=True, method="damped", damping=1.0
    )
    log_changes = {
        "outward resistance": new_outward - outward,
        "inward resistance": new_inward - inward,
        "real GDP": solution.value - (solution.aux - inward),
    }
    return {name: 100 * jnp.expm1(change) for name, change in log_changes.items()}


def main(path: str | None = None) -> None:
    """Report the effects of removing borders, on the table at `path` or on synthetic data."""
    countries, world, fit = estimate_trade_costs(pd.read_stata(path) if path else simulate_table())
    print(f"{len(countries)} {'countries' if path else 'made-up countries'}")
    print("PPML:", ", ".join(f"{term} {fit.coef[term]:.2f} ({fit.se[term]:.2f})" for term in TERMS))
    print("Percent changes without borders (resistances with output and spending fixed)")
    print(
        pd.DataFrame(jax.device_get(compute_effects(world)), countries).to_string(
            float_format="{:z.2f}".format
        )
    )

    gradient = jax.grad(lambda coef: compute_effects(world._replace(coef=coef))["real GDP"][0])(world.coef)
    standard_error = np.sqrt(gradient @ fit.vcov.loc[TERMS, TERMS].to_numpy() @ gradient)
    print(
        f"Standard error of the gain of {countries[0]}, by differentiating the equilibrium: {standard_error:.2f} points"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
