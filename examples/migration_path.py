"""Forward-looking migration with trade, after Caliendo, Dvorkin and Parro (2019), in one sector.

    python examples/migration_path.py [DIRECTORY]

DIRECTORY is a dataset, such as the one from `spatial-ge data us`. Without it the data are synthetic. Its flows give the
shares μ of each market's people who move to each other, and a period is as long as they cover. Trade costs are
synthetic functions of distance, and the parameters are for illustration. With ω the real wage relative to the data,

    V_it = log ω_it + ν log Σ_j μ_ij exp(β V_j,t+1 / ν),

and the terms of that sum are the shares that move. The last period's real wage is expected to be permanent.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spatial_ge as sg


class Model(NamedTuple):
    """The observed shares, population and wages of M markets, and the parameters."""

    moving: np.ndarray  # μ, origin by destination
    trade: np.ndarray  # buyer by seller: shares of spending in the data
    people: np.ndarray  # in the first period
    wage: np.ndarray  # in the data
    discount: float  # β
    dispersion: float = 2.0  # ν, of tastes for places
    theta: float = 4.0  # the trade elasticity


def calibrate_model(data: sg.Dataset) -> Model:
    """Compute migration shares from the flows in `data`, and synthetic trade shares from its coordinates."""
    markets = data.markets.set_index("market")
    flows = (
        data.flows.set_index(["origin", "destination"]).filter(like="flow").sum(axis=1).unstack(fill_value=0)
    )
    flows = flows.reindex(index=markets.index, columns=markets.index, fill_value=0).to_numpy(float)
    people, wage = flows.sum(1), markets[["wage_low", "wage_high"]].to_numpy().mean(1)

    latitude, longitude = np.radians(markets[["latitude", "longitude"]].to_numpy().T)
    coordinates = 6371 * np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], axis=1
    )
    trade_kernel = (np.linalg.norm(coordinates[:, None] - coordinates, axis=2) + 30) ** -1.3
    # The seller effects are chosen so that trade is balanced.
    trade = trade_kernel * np.exp(sg.implied_utility(wage * people, wage * people, trade_kernel))
    return Model(
        flows / people[:, None], trade / trade.sum(1, keepdims=True), people, wage, 0.96**data.flow_years
    )


def update_wage_path(log_wage, args):
    """Map the path of log wages (periods, M), relative to the data, to its next value.

    The auxiliary output holds population, values and log real wages. Values are computed by a backward scan and
    population by a forward scan, so one iteration propagates a shock across all periods.
    """
    model, log_productivity = args
    buyers = sg.choose_location(model.theta * (log_productivity - log_wage), model.trade)
    log_real_wage = log_wage + buyers.log_access / model.theta

    def update_value(next_value, log_real_wage):
        """Compute one period's values and migration shares from the next period's values."""
        movers = sg.choose_location(model.discount * next_value / model.dispersion, model.moving)
        value = log_real_wage + model.dispersion * movers.log_access
        return value, (value, movers)

    def update_population(people, movers):
        """Compute the next period's population from this period's population and migration shares."""
        return jnp.exp(sg.log_arrivals(movers, people, model.moving)), people

    _, (value, movers) = jax.lax.scan(
        update_value, log_real_wage[-1] / (1 - model.discount), log_real_wage, reverse=True
    )
    _, people = jax.lax.scan(update_population, model.people, movers)

    income = jnp.exp(log_wage) * model.wage * people
    excess_demand = sg.log_arrivals(buyers, income, model.trade) - jnp.log(income)
    numeraire = jnp.log(income.sum(1, keepdims=True) / (model.wage @ model.people))
    next_log_wage = log_wage + excess_demand / (1 + model.theta) - numeraire
    return next_log_wage, {"people": people, "value": value, "log_real_wage": log_real_wage}


def solve_path(model: Model, log_productivity):
    """Solve for the perfect-foresight path under `log_productivity` (periods, M)."""
    return sg.fixed_point(
        update_wage_path,
        jnp.zeros(log_productivity.shape),
        (model, log_productivity),
        has_aux=True,
        memory=20,
    )


def compute_log_welfare(model: Model, path):
    """Compute the log of the constant real wage that is equivalent to `path`, for the average initial resident."""
    return (1 - model.discount) * path.aux["value"][0] @ model.people / model.people.sum()


def build_productivity_shock(model: Model, periods: int = 200):
    """Build log productivity (periods, M) that is 10% higher from period 11 in the largest tenth of the markets."""
    is_large = model.people >= np.quantile(model.people, 0.9)
    return np.log(1.1) * np.outer(np.arange(periods) >= 10, is_large)


def main(directory: str | None = None) -> None:
    """Report the effects of an anticipated productivity shock, on the dataset in `directory` or on synthetic data."""
    data = sg.read_dataset(directory) if directory else sg.demo_dataset(markets=30, neighborhoods=120)
    model = calibrate_model(data)
    shock = build_productivity_shock(model)
    baseline, counterfactual = solve_path(model, 0 * shock), solve_path(model, shock)
    markets = f"{len(model.people)} {'made-up markets' if data.provenance.made_up else 'markets'}"
    print(
        f"{markets}, {len(shock)} periods: {baseline.sweeps} sweeps without the shock "
        f"and {counterfactual.sweeps} with it"
    )
    gain = np.expm1(compute_log_welfare(model, counterfactual) - compute_log_welfare(model, baseline))
    print(f"The largest tenth will be 10% more productive from period 11: welfare {100 * gain:+.2f}%")
    growth = counterfactual.aux["people"] @ shock[-1] / (baseline.aux["people"] @ shock[-1]) - 1
    print(
        "Their population:",
        ", ".join(f"{100 * growth[t - 1]:+.2f}% in period {t}" for t in (10, 20, 50, 200)),
    )

    gradient = jax.grad(lambda shock: compute_log_welfare(model, solve_path(model, shock)))(shock)
    best_market = gradient.sum(0).argmax()
    print(
        f"One gradient values productivity in all {gradient.size:,} markets and periods. A lasting 1% is worth most in "
        f"market {data.markets['market'].iloc[int(best_market)]}: {gradient[:, best_market].sum():.2f}% of welfare."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
