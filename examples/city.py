"""A transit line in a city with commuting and spillovers, after Ahlfeldt, Redding, Sturm and Wolf (2015).

    python examples/city.py [FILE | NUMBER OF BLOCKS]

FILE is Chars.csv from the R package IGCities, by David Zarruk and others: residents, workers, area and floor prices.
Without it those are synthetic. Locations and travel times are always synthetic. The city's population and each
block's floor space are fixed, and firms and households pay the same price for it.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import spatial_ge as sg

MAX_STORED_BLOCKS = 4000  # Three kernels of this size occupy 0.4 GB.


class Parameters(NamedTuple):
    """The paper's parameter values. Decay rates are per minute of travel."""

    labor_share: float = 0.8  # α; the rest of a firm's costs is floor space
    goods_share: float = 0.75  # β; the rest of a household's spending is floor space
    shape: float = 6.694  # ε
    commuting_decay: float = 0.0987  # εκ
    production_spillover: float = 0.071  # λ
    production_decay: float = 0.3617  # δ
    amenity_spillover: float = 0.1553  # η
    amenity_decay: float = 0.7595  # ρ


class Data(NamedTuple):
    """The observed residents, workers, land area and floor price, each of shape (blocks,)."""

    residents: np.ndarray
    workers: np.ndarray
    area: np.ndarray
    price: np.ndarray


class City(NamedTuple):
    """The fundamentals, each of shape (blocks,), and the parameters."""

    log_productivity: jax.Array  # a
    log_amenity: jax.Array  # b
    floor_space: jax.Array  # L
    area: jax.Array  # K
    parameters: Parameters


def load_blocks(path: str | None = None, count: int = 200, seed: int = 0):
    """Read the data from `path`, or simulate `count` blocks. Also return synthetic coordinates in kilometres."""
    rng = np.random.default_rng(seed)
    if path:
        data = Data(*pd.read_csv(path)[["t_r_vodacom", "t_w_vodacom", "SAL_area", "price_m2"]].to_numpy().T)
        return data, rng.normal(0, 4, (len(data.area), 2))
    position, noise = rng.normal(0, 4, (count, 2)), rng.lognormal(0, 0.3, (4, count))
    centrality = np.exp(-np.linalg.norm(position, axis=1) / 8)
    return Data(*noise * [centrality, centrality**2, 1 / centrality, centrality]), position


@jax.jit
def compute_travel_minutes(position, line_speed=None):
    """Compute the symmetric travel times (blocks, blocks) from `position` (blocks, 2).

    Travel is direct at 20 km/h or, if that is faster, by an east-west line at `line_speed` km/h with walks at 5 km/h.
    """
    east, north = position.T
    east_distance, north_distance = jnp.abs(east[:, None] - east), north[:, None] - north
    squared_distance = east_distance**2 + north_distance**2
    # The inner `where` keeps the gradient finite at zero distance.
    minutes = jnp.where(
        squared_distance > 0, 3 * jnp.sqrt(jnp.where(squared_distance > 0, squared_distance, 1)), 0
    )
    if line_speed is None:
        return minutes
    return jnp.minimum(
        minutes, 12 * (jnp.abs(north)[:, None] + jnp.abs(north)) + 60 * east_distance / line_speed
    )


def build_kernels(parameters: Parameters, minutes):
    """Build exp(−decay × minutes) for each decay rate, in the form that `apply_kernel` takes.

    Above `MAX_STORED_BLOCKS`, a kernel is the pair (decay, minutes), and is recomputed at each use.
    """
    decays = {
        "commuting": parameters.commuting_decay,
        "production": parameters.production_decay,
        "amenity": parameters.amenity_decay,
    }
    is_stored = len(minutes) <= MAX_STORED_BLOCKS
    return {
        name: compute_kernel(decay, minutes) if is_stored else (decay, minutes)
        for name, decay in decays.items()
    }


@jax.jit
def compute_kernel(decay, minutes):
    """Compute exp(−decay × minutes) elementwise."""
    return jnp.exp(-decay * minutes)


def apply_kernel(mass, kernel):
    """Compute Σ_j exp(−decay × minutes_ij) mass_j for each block i."""
    return apply_kernel_by_rows(mass, *kernel) if isinstance(kernel, tuple) else (kernel @ mass.T).T


@jax.checkpoint
def apply_kernel_by_rows(mass, decay, minutes):
    """Apply the kernel in batches of rows, with checkpointing, so that no array (blocks, blocks) is allocated."""
    batch_size = max(size for size in range(1, 33) if len(minutes) % size == 0)
    return jax.lax.map(
        jax.checkpoint(lambda row: mass @ jnp.exp(-decay * row)), minutes, batch_size=batch_size
    ).T


def compute_commuting(log_wage, parameters: Parameters, kernels):
    """Compute each block's access to jobs, Σ_j (w_j / d_ij)^ε, and the mean wage of its residents."""
    access, wage_weighted_access = apply_kernel(
        jnp.exp(jnp.outer(jnp.array([parameters.shape, parameters.shape + 1]), log_wage)),
        kernels["commuting"],
    )
    return access, wage_weighted_access / access


def compute_floor_spending(residents, income, workers, log_wage, parameters: Parameters):
    """Compute the spending of households and firms on each block's floor space."""
    household_spending = (1 - parameters.goods_share) * income * residents
    firm_spending = (1 / parameters.labor_share - 1) * jnp.exp(log_wage) * workers
    return household_spending + firm_spending


def compute_spillovers(residents, workers, area, kernels):
    """Compute log Υ and log Ω, the kernel-weighted densities of workers and of residents."""
    return {
        "production": jnp.log(apply_kernel(workers / area, kernels["production"])),
        "amenity": jnp.log(apply_kernel(residents / area, kernels["amenity"])),
    }


@jax.jit  # This avoids retracing the function in each solve.
def update_state(x, args):
    """Map the logs of floor prices and of both spillovers to their next values.

    The auxiliary output holds the shares of residents and workers, and log welfare.
    """
    city, kernels = args
    parameters = city.parameters
    log_productivity = city.log_productivity + parameters.production_spillover * x["production"]
    # The wage follows from the zero-profit condition.
    log_wage = (log_productivity - (1 - parameters.labor_share) * x["price"]) / parameters.labor_share
    access, income = compute_commuting(log_wage, parameters, kernels)
    log_amenity = city.log_amenity + parameters.amenity_spillover * x["amenity"]
    residential_utility = jnp.exp(
        parameters.shape * (log_amenity - (1 - parameters.goods_share) * x["price"])
    )
    total = residential_utility @ access
    residents = residential_utility * access / total
    workers = (
        jnp.exp(parameters.shape * log_wage) * apply_kernel(residential_utility, kernels["commuting"]) / total
    )

    log_clearing_price = jnp.log(
        compute_floor_spending(residents, income, workers, log_wage, parameters) / city.floor_space
    )
    next_state = compute_spillovers(residents, workers, city.area, kernels)
    # The price elasticity of demand is about 3.
    next_state["price"] = x["price"] + (log_clearing_price - x["price"]) / 3
    return next_state, {
        "residents": residents,
        "workers": workers,
        "log_welfare": jnp.log(total) / parameters.shape,
    }


@jax.jit
def invert_fundamentals(data: Data, parameters: Parameters, minutes):
    """Compute the fundamentals for which `data` is an equilibrium, and the state of that equilibrium."""
    residents, workers = data.residents / data.residents.sum(), data.workers / data.workers.sum()
    kernels = build_kernels(parameters, minutes)
    log_wage = (
        sg.implied_utility(workers, residents, compute_kernel(parameters.commuting_decay, minutes))
        / parameters.shape
    )
    access, income = compute_commuting(log_wage, parameters, kernels)
    x = {"price": jnp.log(data.price), **compute_spillovers(residents, workers, data.area, kernels)}
    log_productivity = parameters.labor_share * log_wage + (1 - parameters.labor_share) * x["price"]
    log_amenity = jnp.log(residents / access) / parameters.shape + (1 - parameters.goods_share) * x["price"]
    city = City(
        log_productivity - parameters.production_spillover * x["production"],
        log_amenity - parameters.amenity_spillover * x["amenity"],
        compute_floor_spending(residents, income, workers, log_wage, parameters) / data.price,
        data.area,
        parameters,
    )
    return city, x


def solve_equilibrium(city: City, minutes, start):
    """Solve for the equilibrium of `city` under the travel times `minutes`, from the state `start`."""
    return sg.fixed_point(
        update_state, start, (city, build_kernels(city.parameters, minutes)), has_aux=True, memory=20
    )


def main(source: str = "200") -> None:
    """Report the effects of a transit line. `source` is a file's path or a number of synthetic blocks."""
    data, position = load_blocks(count=int(source)) if source.isdigit() else load_blocks(source)
    print(
        f"{len(data.area):,} {'made-up blocks' if source.isdigit() else 'places'}, with made-up travel times"
    )
    minutes = compute_travel_minutes(position)
    city, observed = invert_fundamentals(data, Parameters(), minutes)
    baseline = solve_equilibrium(city, minutes, observed)
    error = np.abs(baseline.aux["residents"] * data.residents.sum() / data.residents - 1).max()
    print(f"No shock: residents differ from the data by at most {100 * error:.2f}%")

    del minutes  # With 12,000 blocks, this frees 1.15 GB.
    minutes = compute_travel_minutes(position, line_speed=60.0)
    counterfactual = solve_equilibrium(city, minutes, observed)
    gain = np.expm1(counterfactual.aux["log_welfare"] - baseline.aux["log_welfare"])
    print(f"A line at 60 km/h: welfare {100 * gain:+.2f}%. Percent changes across blocks:")
    ratios = {name: counterfactual.aux[name] / baseline.aux[name] for name in ("residents", "workers")}
    ratios["floor price"] = np.exp(counterfactual.value["price"] - observed["price"])
    print(
        (100 * (pd.DataFrame(ratios) - 1))
        .quantile([0.1, 0.5, 0.9, 1])
        .to_string(float_format="{:z.2f}".format)
    )

    def compute_log_welfare(floor_space):
        return solve_equilibrium(city._replace(floor_space=floor_space), minutes, counterfactual.value).aux[
            "log_welfare"
        ]

    marginal_value = jax.grad(compute_log_welfare)(city.floor_space)
    print(
        f"One gradient values new floor space in every block. In block {marginal_value.argmax() + 1} it is worth "
        f"{marginal_value.max() / np.median(marginal_value):.2f} times as much as in the median block."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
