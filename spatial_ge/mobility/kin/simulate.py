"""Simulation of a population that marries and reproduces according to the kinship model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_count
from spatial_ge.errors import InputError
from spatial_ge.mobility.kin.process import KinshipProcess
from spatial_ge.mobility.kin.specifications import get_specification

DEFAULT_PARAMETERS = {
    "beta": 0.15,
    "gamma": 0.6,
    "q": 0.4,
    "rho_zz": 0.75,
    "rho_zy": 0.55,
    "rho_yy": 0.5,
    "sigma_x": 0.05,
    "sigma_e": 0.1,
}
_TWO_FACTOR_OVERRIDES = {
    "beta": 0.05,
    "gamma": 0.5,
    "q": 0.25,
    "rho_zz": 0.7,
    "rho_zy": 0.5,
    "sigma_x": 0.03,
    "h": 0.3,
}
DEFAULT_TWO_FACTOR_PARAMETERS = DEFAULT_PARAMETERS | _TWO_FACTOR_OVERRIDES


def simulate_pedigree(
    rng: Seed,
    parameters: Mapping[str, float] = DEFAULT_PARAMETERS,
    *,
    model: str = "symmetric",
    couples: int = 20_000,
    generations: int = 7,
    keep: int = 3,
) -> pd.DataFrame:
    """Simulate a pedigree from a kinship model.

    Every person marries, and a random half of the couples have two sons and two daughters each.

    Args:
        rng: A NumPy generator or an integer seed.
        parameters: The value of each of the model's parameters. "symmetric" and "two_factor" have defaults.
        model: The name of the model, as in `fit_kinship`.
        couples: The number of couples in each generation, which must be even.
        generations: The number of generations to simulate.
        keep: The number of final generations to return.

    Returns:
        A DataFrame with the columns `id, father, mother, spouse, sex, cohort, y`.

    Example:
        >>> import spatial_ge as sg
        >>> sg.mobility.simulate_pedigree(0, model="two_factor", couples=100).shape
        (600, 7)
    """
    rng = create_generator(rng)
    require_count("couples", couples, 4)
    require_count("keep", keep, 1)
    require_count("generations", generations, keep)
    if couples % 2:
        raise InputError(f"couples must be even, because half of them have children; got {couples}.")
    if parameters is DEFAULT_PARAMETERS and model == "two_factor":
        parameters = DEFAULT_TWO_FACTOR_PARAMETERS
    process = get_specification(model).build_admissible_process(parameters)
    # The shape is (sex, person, state).
    states = np.stack([_draw_normal(rng, covariance, couples) for covariance in process.state_covariance])
    parents = np.full((2, couples), np.nan)
    tables = []
    for generation in range(generations):
        ids = 1 + 2 * couples * generation + np.arange(2 * couples).reshape(2, couples)
        wife = _match_spouses(rng, process, states)
        if generation >= generations - keep:
            columns = {
                "id": ids.ravel(),
                "father": pd.array(np.tile(parents[0], 2), dtype="Int64"),
                "mother": pd.array(np.tile(parents[1], 2), dtype="Int64"),
                "spouse": np.concatenate([ids[1, wife], ids[0, np.argsort(wife)]]),
                "sex": pd.Categorical.from_codes(np.repeat([0, 1], couples), ["m", "f"]),
                "cohort": generation,
                "y": states[..., 0].ravel(),
            }
            tables.append(pd.DataFrame(columns))
        fathers = rng.permutation(couples)[: couples // 2]
        parents = np.stack([ids[0, fathers], ids[1, wife[fathers]]]).repeat(2, axis=1)
        states = _draw_children(rng, process, np.hstack([states[0, fathers], states[1, wife[fathers]]]))
    return pd.concat(tables, ignore_index=True)


def _draw_normal(rng: np.random.Generator, covariance: np.ndarray, size: int) -> np.ndarray:
    """Draw `size` zero-mean normal vectors. `covariance` may be singular."""
    mean = np.zeros(len(covariance))
    return rng.multivariate_normal(mean, covariance, size, method="eigh", check_valid="ignore")


def _match_spouses(rng: np.random.Generator, process: KinshipProcess, states: np.ndarray) -> np.ndarray:
    """Return the index of each man's wife.

    Each man draws a target (y, z) from its conditional distribution. Targets and women are then matched by
    rank in whitened coordinates.
    """
    men, women = states[..., :2]
    covariance, spouses = process.state_covariance[:, :2, :2], process.spouses[:2, :2]
    slope = np.linalg.pinv(covariance[0], hermitian=True) @ spouses
    targets = men @ slope + _draw_normal(rng, covariance[1] - spouses.T @ slope, len(men))
    variances, eigenvectors = np.linalg.eigh(covariance[1])
    whitening = (eigenvectors / np.sqrt(variances.clip(min=1e-12)))[:, ::-1]
    wife = np.empty(len(men), dtype=int)
    wife[_argsort_by_grid(targets @ whitening)] = _argsort_by_grid(women @ whitening)
    return wife


def _argsort_by_grid(points: np.ndarray) -> np.ndarray:
    """Sort n `points` into √n equal bins by the first coordinate, and within each bin by the second."""
    rank = points[:, 0].argsort().argsort()
    bins = rank * round(len(points) ** 0.5) // len(points)
    return np.lexsort((points[:, 1], bins))


def _draw_children(rng: np.random.Generator, process: KinshipProcess, couples: np.ndarray) -> np.ndarray:
    """Draw the states of two sons and two daughters per couple, of shape (sex, children, state)."""

    def draw_individual_shocks(variance: np.ndarray) -> np.ndarray:
        return np.sqrt(variance.clip(min=0))[:, None] * rng.standard_normal((2, 2 * len(couples)))

    def draw_shared_shocks(covariance: np.ndarray) -> np.ndarray:
        return _draw_normal(rng, covariance, len(couples)).T.repeat(2, axis=1)

    sigma_u, sigma_v, *genetic = process.shock_variances.T
    factors = [
        draw_individual_shocks(sigma_v) + draw_shared_shocks(process.shared_z),
        *map(draw_individual_shocks, genetic),
    ]
    outcome = sum(factors) + (draw_individual_shocks(sigma_u) + draw_shared_shocks(process.shared_y))
    return (couples @ process.transmission.mT).repeat(2, axis=1) + np.stack([outcome, *factors], axis=-1)
