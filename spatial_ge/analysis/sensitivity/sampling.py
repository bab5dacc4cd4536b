"""Quasi-random draws from scrambled Sobol sequences. A longer sequence with the same seed extends a shorter one."""

from collections.abc import Mapping

import numpy as np
import pandas as pd


def draw_sobol_points(draw_count: int, dimension_count: int, seed: int) -> np.ndarray:
    """Draw (draw_count, dimension_count) points that lie strictly inside the unit cube."""
    from scipy.stats import qmc

    sampler = qmc.Sobol(dimension_count, seed=np.random.default_rng(seed))
    points = sampler.random_base2((draw_count - 1).bit_length())
    # The points are multiples of 2**-30, and 0 has no finite normal quantile, so each moves to its cell's midpoint.
    return points[:draw_count] + 2.0**-31


def draw_independent_values(
    uniform: Mapping[str, tuple[float, float]],
    normal: Mapping[str, tuple[float, float]],
    draw_count: int,
    seed: int,
) -> pd.DataFrame:
    """Draw independent values, with a row for each draw and a column for each label.

    `uniform` maps labels to (lower, upper), and `normal` to (mean, standard deviation). If both are empty, so is
    the result.
    """
    from scipy.special import ndtri

    labels = sorted([*uniform, *normal])
    if not labels:
        return pd.DataFrame()
    quantiles = dict(zip(labels, draw_sobol_points(draw_count, len(labels), seed).T, strict=True))
    columns = {label: lower + (upper - lower) * quantiles[label] for label, (lower, upper) in uniform.items()}
    columns |= {
        label: mean + deviation * ndtri(quantiles[label]) for label, (mean, deviation) in normal.items()
    }
    return pd.DataFrame(columns)


def draw_multivariate_normal(
    mean: pd.Series, covariance: pd.DataFrame, draw_count: int, seed: int
) -> pd.DataFrame:
    """Draw from N(mean, covariance), with a row for each draw and a column for each label of `mean`."""
    from scipy.special import ndtri

    # The symmetric square root exists for a singular covariance, and does not depend on the eigenvectors' signs.
    eigenvalues, eigenvectors = np.linalg.eigh(covariance.to_numpy())
    square_root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
    values = mean.to_numpy() + ndtri(draw_sobol_points(draw_count, len(mean), seed)) @ square_root
    return pd.DataFrame(values, columns=mean.index)
