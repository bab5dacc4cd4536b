"""Estimation of correlations between relatives from a pedigree."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_count
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import describe_few_clusters
from spatial_ge.estimators.results import emit_warnings, format_table
from spatial_ge.estimators.sample import normalize_ids, require_columns
from spatial_ge.mobility.kin.paths import DEFAULT_PATHS, Paths, parse_paths
from spatial_ge.mobility.kin.pedigree import PedigreeGraph
from spatial_ge.mobility.rows import format_drop_counts, format_row_counts

MIN_PAIR_COUNT = 10


@dataclass(frozen=True, eq=False, repr=False)
class KinCorrelations:
    """The result of `kin_correlations`.

    Attributes:
        table: One row per kinship, with the columns `path, sexes, corr, n_pairs, se`.
        covariance: The bootstrap covariance matrix of `corr`, or None if families were not resampled.
        rows_used: The number of people with a usable outcome.
        dropped: The number of other people, by reason.
        errors: A description of the method for the standard errors.
        notes: The warnings that were issued.
    """

    table: pd.DataFrame
    covariance: np.ndarray | None
    rows_used: int
    dropped: Mapping[str, int]
    errors: str
    notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Return a copy of `table`."""
        return self.table.copy()

    def __repr__(self) -> str:
        header = ["Kin correlations", format_row_counts("People", self.rows_used, self.dropped)]
        table = self.table.set_index(self.table["path"] + " " + self.table["sexes"]).iloc[:, 2:]
        lines = [*header, f"Standard errors: {self.errors}", "", format_table(table, n_pairs="{:,}")]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def kin_correlations(
    pedigree: pd.DataFrame,
    paths: Paths | None = None,
    *,
    outcome: str = "y",
    by_sex: bool = False,
    bootstrap: int = 200,
    seed: Seed = 0,
) -> KinCorrelations:
    """Estimate the correlation of an outcome over all pairs of people joined by each kinship path.

    The fourteen default paths are S, U, B, UU, UB, UBD, UUBDD, BS, SU, SBS, BSB, UBS, UBSBD and BSBSB. A step U or S
    may be followed only by U or B, and a step D or B only by D or S. Two unknown parents count as the same parent.
    Pairs of the same type count in both orders, and nobody is paired with themself.

    Standard errors come from a Bayesian bootstrap of whole families. Families are given by the column `family`, or else
    are the sets of people linked by birth or marriage. If there are fewer than 20 families, if one family contains half
    the people, or if only `n_pairs` is known, the standard error is (1 − r²)/√pairs. That formula ignores the overlap
    between pairs, so it is too small.

    Args:
        pedigree: A DataFrame with the columns `id, father, mother, spouse, sex, y`, and optionally `cohort`
            and `family`. Siblings have the same father and mother. Without `spouse`, two people with a common
            child are spouses.
        paths: Kinship paths such as "UBD", or "UBD:mfmf" with sexes. The default is those of fourteen
            standard paths that occur in the pedigree.
        outcome: The outcome column. It is standardised within sex and cohort.
        by_sex: Whether to split each path into its patterns of sexes.
        bootstrap: The number of bootstrap draws of whole families. With 0, pairs are treated as independent.
        seed: The seed of the bootstrap.

    Returns:
        Correlations for `fit_kinship`, whose `table` has the columns `path, sexes, corr, n_pairs, se`.

    Example:
        >>> import spatial_ge as sg
        >>> pedigree = sg.mobility.simulate_pedigree(0, couples=2000)
        >>> sg.mobility.kin_correlations(pedigree, ["S", "UU"], bootstrap=0).table["corr"].round(1).tolist()
        [0.5, 0.2]
    """
    require_count("bootstrap", bootstrap, 20 if bootstrap else 0)
    kinships = parse_paths(DEFAULT_PATHS if paths is None else paths, by_sex=by_sex)
    try:
        require_columns(pedigree, [])
        group_columns = [name for name in ("cohort", "family") if name in pedigree]
        pedigree, notes = normalize_ids(pedigree, group_columns)
        graph = PedigreeGraph(pedigree, outcome)
        if any(kinship.sexes for kinship in kinships) and "sex" not in pedigree:
            raise InputError(
                f"by_sex=True and paths with sexes require a column 'sex'; got {list(pedigree.columns)}."
            )
        family = graph.assign_families(pedigree) if bootstrap else None
    except InputError as error:
        raise InputError(f"In the pedigree: {error}") from None
    if graph.dropped:
        notes.append(f"People who only link their relatives: {format_drop_counts(graph.dropped)}.")
    if bootstrap and family is None:
        notes.append(
            "The pedigree does not fall into enough separate families to resample. The standard errors treat "
            "pairs as independent, and are too small since pairs overlap. A column 'family' would define them."
        )

    sums_by_kinship = {}
    for kinship in kinships:
        sums = graph.compute_pair_sums(kinship, family)
        if sums[:, 0].sum() >= MIN_PAIR_COUNT and np.isfinite(_compute_correlation(sums.sum(axis=0))):
            sums_by_kinship[kinship] = sums
    omitted = ", ".join(str(kinship) for kinship in kinships if kinship not in sums_by_kinship)
    if not sums_by_kinship:
        raise InputError(
            f"pedigree must have at least {MIN_PAIR_COUNT} pairs with varying outcomes on one of paths; got "
            f"fewer for each of {omitted}."
        )
    if omitted and paths is not None:
        notes.append(f"Left out for having under {MIN_PAIR_COUNT} pairs whose outcomes vary: {omitted}.")

    by_family = np.stack(list(sums_by_kinship.values()), axis=1)
    totals = by_family.sum(axis=0)
    corr = _compute_correlation(totals)
    is_symmetric = np.array([kinship == kinship.reverse_path() for kinship in sums_by_kinship])
    se = compute_independent_se(corr, totals[:, 0] / (1 + is_symmetric))
    covariance, errors = None, "pairs taken as independent"
    if family is not None:
        # Rubin's Bayesian bootstrap has positive weights, so no draw leaves a rare kinship without pairs.
        rng = create_generator(seed)
        weights = (rng.standard_exponential(len(by_family)) for _ in range(bootstrap))
        draws = [_compute_correlation(np.tensordot(weight, by_family, 1)) for weight in weights]
        covariance = np.atleast_2d(np.cov(draws, rowvar=False))
        se, errors = np.sqrt(covariance.diagonal()), f"{bootstrap} resamples of {len(by_family):,} families"
        notes += describe_few_clusters([str(k) for k in sums_by_kinship], by_family[..., 0], "family")
    emit_warnings(notes)
    columns = {
        "path": [k.path for k in sums_by_kinship],
        "sexes": [k.sexes for k in sums_by_kinship],
        "corr": corr,
    }
    table = pd.DataFrame({**columns, "n_pairs": totals[:, 0].astype(int), "se": se})
    used_count = int(np.isfinite(graph.y).sum())
    return KinCorrelations(table, covariance, used_count, graph.dropped, errors, tuple(notes))


def compute_independent_se(corr: np.ndarray, pair_count: np.ndarray) -> np.ndarray:
    """Compute the standard error (1 − r²)/√n of correlations, assuming independent pairs."""
    return (1 - corr**2) / np.sqrt(pair_count)


def _compute_correlation(sums: np.ndarray) -> np.ndarray:
    """Compute Pearson correlations from pair sums of shape (..., 6), with NaN where a variance is zero."""
    with np.errstate(all="ignore"):
        _, a, b, aa, bb, ab = np.moveaxis(sums / sums[..., :1], -1, 0)
        variances = np.stack([aa - a * a, bb - b * b])
        return np.where(variances.min(axis=0) > 1e-12, (ab - a * b) / np.sqrt(variances.prod(axis=0)), np.nan)
