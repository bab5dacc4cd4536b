"""Correlations and variance decompositions implied by the parameters of a kinship model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.mobility.kin.paths import DEFAULT_PATHS, Kinship, Paths, parse_paths
from spatial_ge.mobility.kin.process import KinshipProcess, PathEvaluator
from spatial_ge.mobility.kin.specifications import ModelSpecification, get_specification

VARIANCE_COMPONENTS = ("genetic", "latent", "covariance", "other")


def implied_correlations(
    parameters: Mapping[str, float], paths: Paths = DEFAULT_PATHS, *, model: str = "symmetric"
) -> pd.Series:
    """Compute the correlations between relatives that a kinship model implies.

    The equations are a reconstruction.

    Args:
        parameters: The value of each of the model's parameters, by name.
        paths: Kinship paths such as "UBD", or "UBD:mfmf" with sexes. In the two-sex model, a path without
            sexes expands to every pattern. The default is fourteen standard paths.
        model: "symmetric", "two_sex", "two_factor", "pure_latent", "additive_genetic" or "sorting_on_y".

    Returns:
        A Series of correlations indexed by path.

    Example:
        >>> import spatial_ge as sg
        >>> genes = {"q": 0.6, "rho_zz": 0.0}
        >>> sg.mobility.implied_correlations(genes, ["U", "UBD"], model="additive_genetic").round(3).to_dict()
        {'U': 0.3, 'UBD': 0.075}
    """
    specification = get_specification(model)
    return predict_correlations(specification, specification.build_admissible_process(parameters), paths)


def factor_shares(parameters: Mapping[str, float], paths: Paths = DEFAULT_PATHS) -> pd.DataFrame:
    """Decompose the variance and the correlations of the two-factor model by factor.

    The model is a reconstruction.

    In the variance, `genetic` is h, `latent` is q, and `covariance` is 2·Cov(g, z). In the correlation between
    relatives 1 and 2, they are Cov(g₁, g₂), Cov(z₁, z₂), and Cov(g₁, z₂) + Cov(z₁, g₂). A share can be negative. The
    covariances of g with y and z are the same in every generation. With q, β, σx and σe equal to 0, the correlation of
    U is h(1 + ρyy)/2 and that of B is h(1 + hρyy)/2.

    Args:
        parameters: The value of each parameter of the model "two_factor", by name.
        paths: Kinship paths such as "UBD". The default is fourteen standard paths.

    Returns:
        A DataFrame with one row for the `variance` of y and one for each path's correlation. The columns
        `genetic`, `latent`, `covariance` and `other` sum to 1, where `other` includes every term that
        involves the remainder of y. They are NaN for a correlation of zero.

    Example:
        >>> import spatial_ge as sg
        >>> latent = {"beta": 0, "gamma": 0.5, "q": 0.2, "sigma_x": 0, "sigma_e": 0}
        >>> sorting = {"rho_zz": 0, "rho_zy": 0, "rho_yy": 0}
        >>> sg.mobility.factor_shares({"h": 0.4, **latent, **sorting}, "U")["genetic"].round(3).to_dict()
        {'variance': 0.4, 'U': 0.8}
    """
    return compute_factor_shares(
        [get_specification("two_factor").build_admissible_process(parameters)], parse_paths(paths)
    )


def build_path_index(rows: Sequence[Kinship | str]) -> pd.Index:
    """Build the index `path` of a result table."""
    return pd.Index(list(map(str, rows)), name="path")


def predict_correlations(
    specification: ModelSpecification, process: KinshipProcess, paths: Paths
) -> pd.Series:
    """Compute the correlations of `process` for `paths`, which must be valid for `specification`."""
    kinships = parse_paths(paths, by_sex=specification.by_sex)
    for kinship in kinships:
        if specification.by_sex:
            kinship.require_two_sexes()
        if specification.blood_kin and "S" in kinship.path:
            raise InputError(
                "paths must not contain the step S for a model fitted to blood relatives only; got "
                f"{kinship}."
            )
    return pd.Series(
        PathEvaluator(kinships).compute_correlations(process), build_path_index(kinships), name="corr"
    )


def compute_factor_shares(processes: list[KinshipProcess], kinships: list[Kinship]) -> pd.DataFrame:
    """Compute the shares of each variance component in `processes[0]`.

    With several processes, the columns with the suffixes `_low` and `_high` hold the range of each share
    across them.
    """
    evaluator = PathEvaluator(kinships)
    covariances = np.array(
        [[process.state_covariance[0], *evaluator.compute_covariances(process)] for process in processes]
    )
    total, latent, genetic = (covariances[..., i, i] for i in range(3))
    cross_covariance = covariances[..., 1, 2] + covariances[..., 2, 1]
    components = np.array([genetic, latent, cross_covariance, total - genetic - latent - cross_covariance])
    # The shape is (components, processes, rows).
    shares = components / np.where(np.abs(total) > 1e-12, total, np.nan)
    table = pd.DataFrame(shares[:, 0].T, build_path_index(["variance", *kinships]), VARIANCE_COMPONENTS)
    if len(processes) > 1:
        for component, values in zip(VARIANCE_COMPONENTS, shares, strict=True):
            table[f"{component}_low"] = np.fmin.reduce(values)
            table[f"{component}_high"] = np.fmax.reduce(values)
    return table
