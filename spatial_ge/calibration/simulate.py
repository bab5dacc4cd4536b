"""Simulation of a dataset from a steady state, whose true parameters are therefore known."""

import numbers

import jax
import numpy as np
import pandas as pd

from spatial_ge.arguments import create_generator
from spatial_ge.calibration.diagnostics import require_converged_equilibrium
from spatial_ge.data.dataset import (
    COLLEGE_RATES,
    FLOWS_BY_TYPE,
    FUNDING,
    POPULATIONS,
    WAGES,
    Dataset,
    Provenance,
)
from spatial_ge.errors import InputError
from spatial_ge.model.equilibrium import Equilibrium

_SIMULATION_NOTE = "These data are simulated from a steady state of the model."


def simulate_dataset(equilibrium: Equilibrium, adults: int | None = None, seed: int = 0) -> Dataset:
    """Simulate the dataset that a steady state implies, either exactly or as a random sample.

    On exact data, the step "parents" of `estimate` recovers the true parameters, provided that `funding_share` is set
    to the steady state's `funding @ children.sum(0) / output`.

    Args:
        equilibrium: A steady state, from `solve`.
        adults: The expected number of adults in the sample, or None for exact data. In a sample, counts of adults
            and flows are Poisson and college rates are binomial. Prices and funding are always exact.
        seed: The random seed of the sample.

    Returns:
        A `Dataset` of the same places, marked as made up.

    Example:
        >>> import spatial_ge as sg
        >>> baseline = sg.solve(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40)))
        >>> len(sg.simulate_dataset(baseline, adults=10**8).neighborhoods)
        40
    """
    require_converged_equilibrium("equilibrium", equilibrium)
    if adults is not None and not (isinstance(adults, numbers.Real) and 1 <= adults <= 1e15):
        raise InputError(f"adults must be a number from 1 to 1e15, or None; got {adults!r}.")
    steady_state, places, scale = jax.device_get(equilibrium), equilibrium.economy.places, adults or 1
    population, college_rate = scale * steady_state.population, steady_state.college_rate
    flows = scale * steady_state.young[:, :, None] * steady_state.migration()
    if adults is not None:
        rng = create_generator(seed)
        population, flows, children = map(rng.poisson, (population, flows, scale * steady_state.children))
        college_rate = rng.binomial(children, college_rate) / np.maximum(children, 1)
        stayers = flows.diagonal(axis1=1, axis2=2)
        if not (population.all() and stayers.all() and (college_rate * (1 - college_rate)).all()):
            raise InputError(
                f"adults = {adults:,} is too small: the sample has a place with no adults or stayers of some type, or "
                "with a college rate of 0 or 1. Increase adults."
            )

    students = scale * steady_state.pupils.sum(0)
    funding = students * np.stack(
        [steady_state.federal_funding, steady_state.state_funding, steady_state.local_funding]
    )
    columns = dict(
        zip(
            POPULATIONS + COLLEGE_RATES + FUNDING, np.vstack([population, college_rate, funding]), strict=True
        )
    )
    market_ids, source = places.markets["market"].array, places.provenance
    origin, destination = np.nonzero(flows.any(axis=0))
    pairs = pd.DataFrame({"origin": market_ids.take(origin), "destination": market_ids.take(destination)})
    return Dataset(
        neighborhoods=places.neighborhoods.assign(rent=steady_state.rent, students=students, **columns),
        markets=places.markets.assign(**dict(zip(WAGES, steady_state.wage, strict=True))),
        flows=pairs.assign(**dict(zip(FLOWS_BY_TYPE, 1.0 * flows[:, origin, destination], strict=True))),
        provenance=Provenance(f"Simulated from {source.name}", True, (_SIMULATION_NOTE,), source.credits),
    )
