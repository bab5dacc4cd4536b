"""A trade agreement with input-output links: Caliendo and Parro (2015), solved in changes.

    python examples/trade_agreement.py [FILE]

FILE is cp2015_nafta.rda from Paulo Felipe's R package cp2015, which holds the paper's data; reading it needs the
package rdata. Without it the data are synthetic. Deficits are set to zero, and world value added is the numeraire.
In the subscripts n imports and i exports, and sector j buys from sector k.
"""

import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import spatial_ge as sg


class World(NamedTuple):
    """The observed shares and values. The comment on each field gives its symbol and subscripts."""

    trade_share: np.ndarray  # π, nij
    tariff: np.ndarray  # τ, nij, at which those shares were observed
    input_share: np.ndarray  # γ, nkj
    labor_share: np.ndarray  # nj
    final_share: np.ndarray  # α, nj
    value_added: np.ndarray  # wL, n
    spending: np.ndarray  # X, nj: the initial value of the iteration
    theta: np.ndarray  # j


def build_world(trade, tariff, inputs, value_added, final, theta) -> World:
    """Compute the shares from values in any currency. `trade` is net of tariffs."""
    gross_trade, output = trade * (1 + tariff), inputs.sum(1) + value_added
    return World(
        gross_trade / gross_trade.sum(1, keepdims=True),
        tariff,
        inputs / output[:, None],
        value_added / output,
        final / final.sum(1, keepdims=True),
        value_added.sum(1),
        gross_trade.sum(1),
        theta,
    )


def read_nafta_data(path: str):
    """Read the R file at `path`. Return the regions, the `World`, and the initial and final tariffs."""
    import rdata

    with warnings.catch_warnings(action="ignore"):  # rdata warns that it reads tibbles as data frames.
        data = rdata.read_rda(path)["cp2015_nafta"]
    regions, sectors = list(data["sets"]["regions"]), list(data["sets"]["sectors"])

    def extract_array(table, *axes, column="value"):
        """Reshape `column` of a long `table` to an array with the given `axes`."""
        labels = [sectors if axis in ("sector", "input") else regions for axis in axes]
        grid = pd.DataFrame(index=pd.MultiIndex.from_product(labels, names=axes)).reset_index()
        return grid.merge(data[table], how="left")[column].to_numpy(float).reshape([*map(len, labels)])

    trade, tariff, initial_tariff, final_tariff = (
        extract_array("trade", "importer", "exporter", "sector", column=column)
        for column in ("value", "tariff", "tariff_bln", "tariff_cfl")
    )
    inputs = extract_array("intermediate_consumption", "region", "input", "sector")
    value_added, final = (
        extract_array(table, "region", "sector") for table in ("value_added", "final_consumption")
    )
    return (
        regions,
        build_world(trade, tariff, inputs, value_added, final, extract_array("theta", "sector")),
        initial_tariff,
        final_tariff,
    )


def simulate_data(regions: int = 6, sectors: int = 4, seed: int = 0):
    """Simulate the results of `read_nafta_data`. The first three regions remove their tariffs on one another."""
    rng, is_domestic = np.random.default_rng(seed), np.eye(regions)[:, :, None]
    trade = rng.lognormal(0, 0.5, (regions, regions, sectors)) * (1 + 20 * is_domestic)
    tariff, output = rng.uniform(0.02, 0.2, trade.shape) * (1 - is_domestic), trade.sum(0)
    inputs = output[:, None] * rng.uniform(0.2, 0.9, (regions, sectors, sectors)) / sectors
    final, theta = rng.uniform(1, 2, output.shape), rng.uniform(3, 9, sectors)
    final_tariff = tariff.copy()
    final_tariff[:3, :3] = 0
    world = build_world(trade, tariff, inputs, output - inputs.sum(1), final, theta)
    return [f"Region {number + 1}" for number in range(regions)], world, tariff, final_tariff


@jax.jit  # This avoids retracing the function in each solve.
def update_state(x, args):
    """Map wages, sectoral prices and spending to their next values.

    Wages and prices are relative to the data. Spending is in currency units, so the solver's tolerance is relative.
    """
    world, gross_weights, net_weights = args
    log_inputs = jnp.einsum("nkj,nk->nj", world.input_share, jnp.log(x["price"]))
    log_cost = world.labor_share * jnp.log(x["wage"])[:, None] + log_inputs
    competitiveness = jnp.exp(-world.theta * log_cost)
    price_aggregate = jnp.einsum("jni,ij->nj", gross_weights, competitiveness)
    demand = x["spending"] / price_aggregate

    output, wage_bill = (
        competitiveness * jnp.einsum("jni,nj->ij", net_weights, demand),
        x["wage"] * world.value_added,
    )
    tariffs = x["spending"] - demand * jnp.einsum("jni,ij->nj", net_weights, competitiveness)
    income = wage_bill + tariffs.sum(1)
    wage = x["wage"] * ((world.labor_share * output).sum(1) / wage_bill) ** 0.2
    next_state = {
        "wage": wage * world.value_added.sum() / (wage @ world.value_added),
        "price": jnp.exp(-jnp.log(price_aggregate) / world.theta),
        "spending": jnp.einsum("nkj,nj->nk", world.input_share, output) + world.final_share * income[:, None],
    }
    log_real_wage = jnp.log(x["wage"]) - (world.final_share * jnp.log(x["price"])).sum(1)
    return next_state, {
        "imports": jnp.einsum("jni,ij,nj->nij", net_weights, competitiveness, demand),
        "income": income,
        "log_cost": log_cost,
        "log_real_wage": log_real_wage,
    }


@jax.jit
def prepare_arguments(world: World, tariff):
    """Build the initial state, and the weights of the trade shares at `tariff`, gross and net of it."""
    gross_weights = world.trade_share * jnp.exp(-world.theta * jnp.log((1 + tariff) / (1 + world.tariff)))
    start = {
        "wage": jnp.ones(len(tariff)),
        "price": jnp.ones(world.spending.shape),
        "spending": world.spending,
    }
    by_sector = (
        jnp.moveaxis(weights, 2, 0) for weights in (gross_weights, gross_weights / (1 + tariff))
    )  # jni
    return start, (world, *by_sector)


def solve_equilibrium(world: World, tariff):
    """Solve for the equilibrium under `tariff` (importer, exporter, sector)."""
    return sg.fixed_point(
        update_state, *prepare_arguments(world, tariff), rtol=1e-10, has_aux=True, memory=20
    )


def compute_effects(world: World, initial_tariff, final_tariff):
    """Compute percent changes by region. Welfare is the sum of the paper's terms-of-trade and volume-of-trade
    effects.
    """
    baseline, counterfactual = (
        solve_equilibrium(world, initial_tariff).aux,
        solve_equilibrium(world, final_tariff).aux,
    )
    cost, imports = jnp.exp(counterfactual["log_cost"] - baseline["log_cost"]), baseline["imports"]
    import_cost_change = imports * (cost - 1)
    terms_of_trade = (import_cost_change.sum((0, 2)) - import_cost_change.sum((1, 2))) / baseline["income"]
    volume = (initial_tariff * (counterfactual["imports"] - imports * cost)).sum((1, 2)) / baseline["income"]
    real_wage = jnp.expm1(counterfactual["log_real_wage"] - baseline["log_real_wage"])
    changes = {
        "welfare": terms_of_trade + volume,
        "terms of trade": terms_of_trade,
        "volume of trade": volume,
        "real wage": real_wage,
    }
    return {name: 100 * change for name, change in changes.items()}


def main(path: str | None = None) -> None:
    """Report the effects of the agreement, on the file at `path` or on synthetic data."""
    regions, world, initial_tariff, final_tariff = read_nafta_data(path) if path else simulate_data()
    print(
        f"{len(regions)} {'regions' if path else 'made-up regions'}, {len(world.theta)} sectors. Percent changes:"
    )
    table = pd.DataFrame(compute_effects(world, initial_tariff, final_tariff), regions)
    print(table.to_string(float_format="{:z.2f}".format))

    largest_gainer = int(table["welfare"].argmax())
    gradient = jax.grad(
        lambda final_tariff: compute_effects(world, initial_tariff, final_tariff)["welfare"][largest_gainer]
    )(final_tariff)
    international_gradient = np.where(np.eye(len(regions))[:, :, None], 0, gradient)
    n, i, j = np.unravel_index(international_gradient.argmin(), international_gradient.shape)
    print(
        f"One gradient gives the effect of all {gradient.size:,} tariffs on the welfare of "
        f"{regions[largest_gainer]}. The best cut is by {regions[n]} on sector {j + 1} of {regions[i]}: "
        f"{-gradient[n, i, j] / 100:.2f} points for each point."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
