"""The synthetic sample that demonstrates each mobility analysis, with a description of its true parameters."""

from typing import NamedTuple

import pandas as pd

from spatial_ge import mobility


class ExampleSample(NamedTuple):
    """Synthetic `tables` by name, and a `description` of the parameters that generated them."""

    description: str
    tables: dict[str, pd.DataFrame]


def simulate_elasticity_example(seed: int) -> ExampleSample:
    """Simulate the table `children` for `elasticity` and `rank_mobility`."""
    description = "an elasticity of 0.5 and a reliability of 0.75"
    return ExampleSample(description, {"children": mobility.simulate_incomes(seed)})


def simulate_exposure_example(seed: int) -> ExampleSample:
    """Simulate the tables `residents` and `movers`, with enough variation for every exposure check."""
    places = mobility.simulate_places(seed, 40, 5, cohort_sd=2.5, sex_sd=2, spread_sd=0.2)
    residents, movers = mobility.simulate_movers(
        seed + 1, places, movers=60_000, residents_per_cell=400, siblings=True
    )
    description = "early = 0.011, late = 0.042, post = 0 and selection = 0.3"
    return ExampleSample(description, {"residents": residents, "movers": movers})


def simulate_peers_example(seed: int) -> ExampleSample:
    """Simulate the table `residents` for `peer_effects`."""
    residents = mobility.simulate_peers(seed, postcodes=500)
    return ExampleSample("own = 0.13 and peers = 0.03", {"residents": residents})


def simulate_kinship_example(seed: int, *, two_factor: bool) -> ExampleSample:
    """Simulate the table `pedigree` from the two-factor model or the symmetric model."""
    from spatial_ge.mobility.kin.simulate import DEFAULT_PARAMETERS, DEFAULT_TWO_FACTOR_PARAMETERS

    parameters = DEFAULT_TWO_FACTOR_PARAMETERS if two_factor else DEFAULT_PARAMETERS
    pedigree = mobility.simulate_pedigree(seed, parameters, model="two_factor" if two_factor else "symmetric")
    description = ", ".join(f"{name} = {value}" for name, value in parameters.items())
    return ExampleSample(description, {"pedigree": pedigree})


def simulate_persistence_example(seed: int) -> ExampleSample:
    """Simulate the tables `places` and `places_after`, before and after a policy."""
    from spatial_ge.mobility.lineages.tables import simulate_place_tables

    before, after = simulate_place_tables(seed)
    description = "a policy that halves the gaps between places"
    return ExampleSample(description, {"places": before, "places_after": after})
