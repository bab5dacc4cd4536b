"""Estimation of a kinship model from correlations between relatives."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_count
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.estimators.minimum_distance import DistanceFit
from spatial_ge.estimators.results import emit_warnings, format_table
from spatial_ge.mobility.kin.correlations import KinCorrelations
from spatial_ge.mobility.kin.implied import (
    VARIANCE_COMPONENTS,
    build_path_index,
    compute_factor_shares,
    predict_correlations,
)
from spatial_ge.mobility.kin.moments import KinshipMoments
from spatial_ge.mobility.kin.paths import Paths
from spatial_ge.mobility.kin.process import KinshipProcess, PathEvaluator
from spatial_ge.mobility.kin.profile import profile_genetic_variance
from spatial_ge.mobility.kin.search import KinshipProblem
from spatial_ge.mobility.kin.specifications import BLOOD_KIN, ModelSpecification, get_specification
from spatial_ge.mobility.rows import CountedEstimates

MAX_IDENTIFIED_H_WIDTH = 0.2  # With a wider `h_range`, h is reported as not identified.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KinshipFit(CountedEstimates):
    """The result of `fit_kinship`. `coef` has the free parameters, followed by the values that they imply.

    Attributes:
        moments: By path, the columns `observed`, `fitted`, `gap` and `held_out`, and `se` if it is known.
        objective: The weighted sum of squared residuals.
        starts: The number of random starts.
        starts_at_best: The number of starts that converged to the best fit.
        singular_values: The singular values of the Jacobian of the moments.
        rank: The numerical rank of that Jacobian.
        identified: Whether the rank equals the number of free parameters and `h_range`, if any, is at most
            0.2 wide.
        active_bounds: The parameters that are at a bound.
        h_range: The least and the greatest h that fit about equally well, or None unless h is estimated.
        shares: The table of `factor_shares` for the two-factor model, and otherwise None. With `h_range`,
            each column also has `_low` and `_high` variants.
    """

    moments: pd.DataFrame
    objective: float
    starts: int
    starts_at_best: int
    singular_values: np.ndarray
    rank: int
    identified: bool
    active_bounds: tuple[str, ...]
    h_range: tuple[float, float] | None
    shares: pd.DataFrame | None
    _specification: ModelSpecification
    _process: KinshipProcess
    _row_label = "Correlations"

    def predict(self, paths: Paths) -> pd.Series:
        """Compute the fitted model's correlations for any kinship paths.

        Args:
            paths: One or more paths, such as "UUBDD" or "UBD:mfmf".

        Returns:
            A Series of correlations indexed by path.

        Example:
            >>> import pandas as pd
            >>> import spatial_ge as sg
            >>> kin = pd.DataFrame({"path": ["U", "UU"], "corr": [0.45, 0.3375]})
            >>> sg.mobility.fit_kinship(kin, model="additive_genetic").predict("UBD").round(3).to_dict()
            {'UBD': 0.253}
        """
        return predict_correlations(self._specification, self._process, paths)

    def _format_details(self) -> list[str]:
        values = ", ".join(f"{value:.3g}" for value in self.singular_values)
        search_lines = [
            f"{self.starts_at_best} of {self.starts} starts reached the best fit.",
            textwrap.fill(f"Singular values of the Jacobian: {values} (rank {self.rank})", 100),
        ]
        moments = self.moments if self.moments["held_out"].any() else self.moments.drop(columns="held_out")
        return [
            format_table(moments, fitted="{:z.6f}", gap="{:z.6f}"),
            *self._format_factor_shares(),
            "\n".join(search_lines),
        ]

    def _format_factor_shares(self) -> list[str]:
        """Format `h_range` and `shares` for the printed result. Shares are ranges if h is not identified."""
        if (shares := self.shares) is None:
            return []
        title = "Shares of the variance of y, and of each fitted correlation"
        cells = shares.map("{:z.3f}".format).mask(shares.isna(), "-")
        if self.h_range is None:
            return [f"{title}:\n{format_table(cells)}"]
        low, high = self.h_range
        if high - low > MAX_IDENTIFIED_H_WIDTH:
            title += ", over that range of h"
            for name in VARIANCE_COMPONENTS:
                cells[name] = cells[f"{name}_low"] + " to " + cells[f"{name}_high"]
        range_line = f"Values of h that fit about equally well: {low:.2f} to {high:.2f}"
        return [range_line, f"{title}:\n{format_table(cells[list(VARIANCE_COMPONENTS)])}"]


def fit_kinship(
    correlations: pd.DataFrame | KinCorrelations,
    *,
    model: str = "symmetric",
    fixed: Mapping[str, float] | None = None,
    weights: str | None = None,
    hold_out: Paths = (),
    starts: int = 30,
    seed: Seed = 0,
) -> KinshipFit:
    """Estimate latent transmission and assortative mating by minimum distance.

    The equations are a reconstruction.

    Parameters are admissible if all implied variances are nonnegative and transmission is stable. The bounds are −0.5
    to 1 for β, 0 to 1.2 for γ, 0.01 to 0.99 for q, −0.99 to 0.99 for correlations, and 0 to 1 for shares and variances.

    The models `pure_latent` and `additive_genetic` also report `g` = γ(1 + ρzz)/2, and `pure_latent` reports `kappa` =
    γgq + σe. Blood relatives identify only q, g, κ and σx of the pure latent model. Without spouses or in-laws, those
    four values are therefore estimated directly, each between 0 and 1.

    Sorting on y alone implies corr(BS) = corr(B)·corr(S). The result prints the observed ratio of the two sides, and a
    ratio above 1 suggests sorting on the latent factor.

    `rank` is that of the Jacobian, at a relative tolerance of 1e-7, and unidentified parameters have no standard error.
    For the 8 parameters of the symmetric model, it is 3 with S, U and B or with ancestors alone, 5 with chains of
    siblings and spouses, 6 with all blood relatives, 7 with S too, and 8 with in-laws too.

    For `h_range`, the estimator moves h and re-estimates the other parameters. A value fits about equally well if the
    increase in the objective passes a 95% test against the sampling error of the correlations. The test uses their
    standard errors, with a minimum of 0.001, scaled up if the residuals of the best fit are larger than they explain.
    Without standard errors, it estimates the sampling error from those residuals, with the same minimum, or assumes
    0.01 if no correlation is overidentifying. Standard errors that ignore the overlap between pairs make the range too
    narrow.

    Args:
        correlations: The result of `kin_correlations`, or a DataFrame with the columns `path, corr` and
            optionally `sexes, n_pairs, se, weight`.
        model: "symmetric", "two_sex", "two_factor", "pure_latent", "additive_genetic" or "sorting_on_y". With
            blood relatives only, "pure_latent" estimates the identified values `q, g, kappa, sigma_x`.
        fixed: The values of parameters that are not estimated, by name.
        weights: "equal", "n_pairs", "se" for 1/se², or "weight". The default is the column `weight` if it
            exists, and otherwise "equal".
        hold_out: Paths that are predicted but excluded from the objective.
        starts: The number of random admissible starts. The objective has local minima, so use at least 30.
        seed: The seed of the random starts.

    Returns:
        Estimates of the parameters, with `moments`, `rank`, `identified` and `predict(paths)`. The model
        "two_factor" adds `h_range`, the genetic variances that fit about equally well, and `shares`, as in
        `factor_shares`.

    Example:
        >>> import pandas as pd
        >>> import spatial_ge as sg
        >>> kin = pd.DataFrame({"path": ["S", "U", "UU"], "corr": [0.3, 0.45, 0.3375]})
        >>> fit = sg.mobility.fit_kinship(kin, model="additive_genetic")
        >>> fit.coef[["q", "rho_zz"]].round(3).to_dict()
        {'q': 0.6, 'rho_zz': 0.5}
    """
    require_count("starts", starts, 1)
    specification, fixed = get_specification(model), {} if fixed is None else dict(fixed)
    moments = KinshipMoments(correlations, weights, specification.by_sex)
    is_held_out = moments.match_held_out_paths(hold_out)
    weight = moments.weight * ~is_held_out
    if not weight.any():
        raise InputError(
            f"At least one correlation must have a positive weight and not be in hold_out; got {len(weight)} "
            f"correlations, of which {is_held_out.sum()} are held out."
        )
    has_in_laws = any("S" in kinship.path for kinship in compress(moments.kinships, weight > 0))
    if model == "pure_latent" and not has_in_laws and set(fixed) <= set(BLOOD_KIN.bounds):
        specification = BLOOD_KIN
        if in_law_paths := [str(kinship) for kinship in moments.kinships if "S" in kinship.path]:
            raise InputError(
                "model='pure_latent' fitted to blood relatives cannot predict paths with the step S; got "
                f"{', '.join(in_law_paths)} in hold_out or with zero weight."
            )
    specification.validate_parameters(fixed, complete=False)

    problem = KinshipProblem(specification, fixed, PathEvaluator(moments.kinships), moments.corr, weight)
    rng, names = create_generator(seed), list(specification.bounds)
    fit = problem.minimize_objective(rng, starts)
    h_range, is_h_unidentified = None, False
    profile_fits: list[DistanceFit] = []
    if specification.two_factor and "h" not in fixed:
        fit, profile_fits = profile_genetic_variance(problem, fit, moments.covariance, rng)
        low, high = (float(profile_fits[end].parameters[names.index("h")]) for end in (0, -1))
        h_range, is_h_unidentified = (low, high), high - low > MAX_IDENTIFIED_H_WIDTH
    processes = [problem.build_process(candidate.parameters) for candidate in (fit, *profile_fits)]
    values, covariance = _compute_reported_estimates(problem, fit, moments.covariance)

    notes = list(moments.rows.notes)
    if is_h_unidentified:
        covariance[names.index("h")] = covariance[..., names.index("h")] = np.nan
        hint = "more kinds of kin or more pairs" if has_in_laws else "spouses and in-laws"
        notes.append(
            f"These correlations cannot tell the genetic factor from the latent one: any h from {low:.2f} to "
            f"{high:.2f} fits about equally well. The estimates shown are just one such fit. Add {hint}, "
            "or fix h."
        )
    notes += [
        *fit.describe_problems(names),
        *_check_admissibility(problem, fit, processes[0].describe_violations()),
    ]
    if fit.starts_at_best == 1 and not is_h_unidentified:
        notes.append(
            f"Only one start of {fit.start_count} reached the best fit, so a better one may exist. Use more."
        )
    emit_warnings(notes)

    columns = {"observed": moments.corr, "fitted": fit.moments, "gap": fit.moments - moments.corr}
    table = pd.DataFrame(columns, build_path_index(moments.kinships)).assign(held_out=is_held_out)
    if moments.covariance is not None:
        table.insert(1, "se", np.sqrt(moments.covariance.diagonal()))
    qualifier = ""
    if specification.blood_kin:
        qualifier = " in blood kin"
    elif specification.two_factor:
        qualifier = " (a reconstruction)"
    return KinshipFit.from_arrays(
        [*names, *specification.reported_names],
        values,
        covariance,
        title=f"Kinship model: {model}{qualifier}, {moments.weighting}",
        errors=moments.errors,
        statistics={"objective": fit.objective, **_compute_statistics(specification, processes[0], moments)},
        notes=tuple(notes),
        moments=table,
        objective=fit.objective,
        starts=fit.start_count,
        starts_at_best=fit.starts_at_best,
        singular_values=fit.singular_values,
        rank=fit.rank,
        identified=bool(fit.rank == fit.free.sum() and not is_h_unidentified),
        active_bounds=tuple(compress(names, fit.at_lower | fit.at_upper)),
        h_range=h_range,
        shares=compute_factor_shares(processes, moments.kinships) if specification.two_factor else None,
        _specification=specification,
        _process=processes[0],
        **moments.rows.filter_rows(weight > 0, "being held out or without weight").get_count_fields(),
    )


def _compute_reported_estimates(
    problem: KinshipProblem, fit: DistanceFit, moment_covariance: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Return the parameters followed by the implied values, and their covariance by the delta method."""

    def append_implied(points: np.ndarray) -> np.ndarray:
        implied = problem.specification.compute_implied(problem.unpack_parameters(points))
        return np.concatenate(
            [points, *(implied[name][..., None] for name in problem.specification.reported_names)], axis=-1
        )

    values = append_implied(fit.parameters)
    jacobian = problem.evaluate_with_jacobian(append_implied, fit.parameters)[1]
    if moment_covariance is None:
        return values, np.full(len(values), np.nan)
    jacobian[: len(fit.parameters)] = np.eye(len(fit.parameters))
    covariance = jacobian @ np.nan_to_num(fit.compute_covariance(moment_covariance)) @ jacobian.T
    # A fixed parameter has zero variance.
    has_no_se = jacobian[:, fit.unidentified].any(axis=1) | (covariance.diagonal() <= 0)
    covariance[has_no_se] = covariance[:, has_no_se] = np.nan
    return values, covariance


def _check_admissibility(problem: KinshipProblem, fit: DistanceFit, violations: str) -> list[str]:
    """Return warnings about binding constraints, or raise `ConvergenceError` if the fit has `violations`.

    A fit to blood relatives is unconstrained, so its violations only produce a warning.
    """
    if problem.specification.blood_kin:
        note = "No pure latent population has these values, which need g²q ≤ kappa ≤ q ≤ 1 − sigma_x."
        return [note] if violations else []
    if violations:
        raise ConvergenceError(
            f"The minimization ended at inadmissible parameters; they violate: {violations}."
        )
    binding = "; ".join(problem.find_binding_constraints(fit))
    note = f"The fit is at the edge of what is admissible ({binding}). Standard errors do not hold there."
    return [note] if binding else []


def _compute_statistics(
    specification: ModelSpecification, process: KinshipProcess, moments: KinshipMoments
) -> dict[str, float]:
    """Compute Cov(y, z), the variances of the individual shocks, and the sorting ratio BS/(B·S)."""
    statistics: dict[str, float] = {}
    by_sex = np.vstack([process.c, process.shock_variances.T]).tolist()
    for name, (male, female) in zip(("c", "sigma_u", "sigma_v", "sigma_m"), by_sex, strict=False):
        statistics |= {f"{name}_m": male, f"{name}_f": female} if specification.by_sex else {name: male}
    # The ratio is 1 if spouses sort on the outcome alone, and above 1 if they sort on a latent factor.
    paths = [kinship.path.replace("SB", "BS") for kinship in moments.kinships]
    means = pd.Series(moments.corr).groupby(paths).mean()
    if {"BS", "B", "S"} <= set(means.index) and means["B"] * means["S"] != 0:
        statistics["sorting ratio BS/(B·S)"] = float(means["BS"] / (means["B"] * means["S"]))
    return statistics
