"""Homoskedastic, robust and clustered covariance matrices, and their small-sample corrections.

In the check for too few clusters, the worst dimension of a multi-way clustering counts. 2SLS uses the variation of the
first-stage fitted values, and PPML weights the variation by the fitted outcome. The clusters of `shift_share_se` are
industries.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress
from typing import Literal, TypedDict

import numpy as np

from spatial_ge import formatting
from spatial_ge.errors import InputError
from spatial_ge.estimators.fixed_effects import FixedEffects, interact_factors
from spatial_ge.estimators.linear_algebra import iterate_row_blocks
from spatial_ge.formatting import format_names

Errors = Literal["robust", "homoskedastic"]
SmallSample = Literal["none", "n-1", "n-k"]

# A clustered variance below this share of the unclustered variance is rounding error.
CANCELLATION_TOLERANCE = 1e-14
# Rules of thumb: below either count, a 5% test rejects a true hypothesis about twice as often as it should, or more.
MIN_CLUSTERS, MIN_EFFECTIVE_CLUSTERS = 10, 6


def _sum_by_cluster(design: np.ndarray, scores: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Sum `design[i] * scores[i]` within each cluster of `codes`. The result has shape (clusters, K)."""
    sums = np.empty((codes.max() + 1, design.shape[1]))
    for index, column in enumerate(design.T):
        sums[:, index] = np.bincount(codes, column * scores)
    return sums


def compute_sandwich_covariance(
    design: np.ndarray, scores: np.ndarray, bread: np.ndarray, clusters: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Compute the sandwich covariance when row i contributes `design[i] * scores[i]` to the estimating equations.

    `design` has shape (N, K) and `scores` (N,). Several arrays in `clusters` are combined as in Cameron, Gelbach and
    Miller (2011). `bread` is applied before squaring, which avoids cancellation with nearly collinear columns.
    """
    covariance = np.zeros((bread.shape[1], bread.shape[1]))
    if not clusters:
        for block in iterate_row_blocks(len(scores)):
            influence = (design[block] * scores[block, None]) @ bread
            covariance += influence.T @ influence
    for subset_size in range(1, len(clusters) + 1):
        for subset in combinations(clusters, subset_size):
            influence = _sum_by_cluster(design, scores, interact_factors(subset)) @ bread
            covariance += (-1) ** (subset_size + 1) * influence.T @ influence
    return covariance


def _count_effective_clusters(variation: np.ndarray) -> np.ndarray:
    """Compute 1 / Σ s² for each term, where s is a cluster's share of `variation` (clusters, terms)."""
    with np.errstate(invalid="ignore"):
        return 1 / ((variation / variation.sum(axis=0)) ** 2).sum(axis=0)


def describe_few_clusters(names: Sequence[str], variation: np.ndarray, unit: str = "cluster") -> list[str]:
    """Describe a shortage of clusters, overall or in a term's `variation` (clusters, terms), in at most one note.

    `unit` is the noun for a cluster in the note, such as "family".
    """
    return _describe_cluster_counts(names, _count_effective_clusters(variation), len(variation), unit)


def _describe_cluster_counts(
    names: Sequence[str], effective_counts: np.ndarray, cluster_count: int, unit: str
) -> list[str]:
    """Write a note if `cluster_count` or any of the terms' `effective_counts` is below its threshold."""
    consequence = "are probably too small, and their intervals and p-values cannot be trusted."
    if cluster_count < MIN_CLUSTERS:
        return [
            f"The standard errors rest on only {formatting.format_count(cluster_count, unit)}. They {consequence}"
        ]
    affected_terms = [
        f"{name!r} ({count:.1f})"
        for name, count in zip(names, effective_counts, strict=True)
        if count < MIN_EFFECTIVE_CLUSTERS
    ]
    if not affected_terms:
        return []
    return [
        f"Few {formatting.pluralize_noun(unit)} carry the variation behind {formatting.format_list(affected_terms)}; "
        f"in brackets is their effective number, out of {cluster_count:,}. These standard errors {consequence}"
    ]


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix (K, K), with masks (K,) of the terms whose clustered variance is degenerate.

    Attributes:
        matrix: the covariance.
        is_repaired: the multi-way variance was not positive, and was replaced.
        is_cancelled: the scores sum to zero within every cluster.
    """

    matrix: np.ndarray
    is_repaired: np.ndarray
    is_cancelled: np.ndarray

    def select_terms(self, terms: slice) -> "Covariance":
        """Restrict the matrix and the masks to `terms`."""
        return Covariance(self.matrix[terms, terms], self.is_repaired[terms], self.is_cancelled[terms])

    @property
    def masked_matrix(self) -> np.ndarray:
        """`matrix`, with NaN in the rows and columns of the terms in `is_cancelled`."""
        return np.where(self.is_cancelled | self.is_cancelled[:, None], np.nan, self.matrix)

    def describe_problems(self, names: Sequence[str]) -> list[str]:
        """Write a note for each kind of missing or repaired variance among the terms `names`."""
        if np.isnan(self.matrix).any():
            return ["There are as many parameters as rows, so the fit is exact and has no standard errors."]
        notes = []
        if repaired := list(compress(names, self.is_repaired)):
            notes.append(
                f"The multi-way clustered variance of {format_names(repaired)} came out negative or zero, as it can "
                "with few clusters. It was repaired: negative eigenvalues are set to zero, and such a "
                "variance is raised to the largest one-way variance."
            )
        if cancelled := list(compress(names, self.is_cancelled)):
            notes.append(
                f"There is no clustered standard error for {format_names(cancelled)}: the residuals cancel within "
                "every cluster, as when each cluster has a term of its own."
            )
        return notes


def _compute_clustered_covariance(
    design: np.ndarray, scores: np.ndarray, bread: np.ndarray, clusters: Sequence[np.ndarray]
) -> Covariance:
    """Compute the clustered sandwich, and repair any multi-way variance that is not positive."""
    matrix = compute_sandwich_covariance(design, scores, bread, clusters)
    one_way_variances = matrix.diagonal()
    if len(clusters) > 1:
        one_way_variances = np.max(
            [compute_sandwich_covariance(design, scores, bread, [codes]).diagonal() for codes in clusters],
            axis=0,
        )
    threshold = CANCELLATION_TOLERANCE * compute_sandwich_covariance(design, scores, bread).diagonal()
    needs_repair = (matrix.diagonal() < threshold) & (len(clusters) > 1)
    if needs_repair.any():
        scale = np.sqrt(np.outer(bread.diagonal(), bread.diagonal()))
        eigenvalues, eigenvectors = np.linalg.eigh(matrix / scale)
        matrix = (eigenvectors * eigenvalues.clip(min=0)) @ eigenvectors.T * scale
        # Clipping the eigenvalues alone can leave a variance of zero.
        matrix += np.diag(needs_repair * (one_way_variances - matrix.diagonal()).clip(min=0))
    return Covariance(matrix, needs_repair & (one_way_variances >= threshold), one_way_variances < threshold)


class InferenceFields(TypedDict):
    """The fields of `Estimates` that depend on the choice of standard errors."""

    errors: str
    degrees_of_freedom: int | None


@dataclass(frozen=True, eq=False)
class Inference:
    """The choice of standard errors for one sample.

    Attributes:
        errors: the type of covariance estimator.
        clusters: integer codes from 0, with one array (N,) for each clustering dimension.
        small_sample: the factor on the covariance: 1 for "none", N/(N−1) for "n-1" and N/(N−K) for "n-k". With G
            clusters the last two are G/(G−1) and G/(G−1) × (N−1)/(N−K).
        cluster_names: the name of each clustering dimension, for `build_result_fields`.
    """

    errors: Errors = "robust"
    clusters: Sequence[np.ndarray] = ()
    small_sample: SmallSample = "none"
    cluster_names: Sequence[object] = ()

    def __post_init__(self) -> None:
        if self.errors not in ("robust", "homoskedastic"):
            raise InputError(
                f"errors must be 'robust' or 'homoskedastic'; got {self.errors!r}. "
                "For clustered errors, pass cluster."
            )
        if self.small_sample not in ("none", "n-1", "n-k"):
            raise InputError(f"small_sample must be 'none', 'n-1' or 'n-k'; got {self.small_sample!r}.")
        if self.clusters and self.errors == "homoskedastic":
            raise InputError("cluster requires errors='robust'; got errors='homoskedastic'.")
        if self.clusters and self.cluster_count < 2:
            raise InputError(f"cluster must define at least two clusters; got {self.cluster_count}.")

    @property
    def cluster_count(self) -> int:
        """G, the smallest number of clusters in any clustering dimension."""
        return min(int(codes.max()) + 1 for codes in self.clusters)

    def _count_parameters(self, slope_count: int, effects: FixedEffects) -> int:
        """Count the parameters, K. Factors nested in a clustering are excluded, since G − 1 accounts for them."""
        non_nested = effects.codes
        for cluster in self.clusters:
            non_nested = [
                codes for codes in non_nested if interact_factors([codes, cluster]).max() > codes.max()
            ]
        if len(non_nested) == len(effects.codes):
            return slope_count + effects.rank
        return slope_count + max(FixedEffects(non_nested).rank, 1)

    def _compute_correction(self, row_count: int, slope_count: int, effects: FixedEffects) -> float:
        """Compute the factor that `small_sample` applies to the covariance."""
        if self.small_sample == "none":
            return 1.0
        unit_count = self.cluster_count if self.clusters else row_count
        correction = unit_count / (unit_count - 1)
        if self.small_sample == "n-1":
            return correction
        return correction * (row_count - 1) / (row_count - self._count_parameters(slope_count, effects))

    def compute_covariance(
        self,
        design: np.ndarray,
        residuals: np.ndarray,
        weights: np.ndarray,
        bread: np.ndarray,
        effects: FixedEffects,
    ) -> Covariance:
        """Compute the covariance of the slopes on the demeaned `design` (N, K).

        The matrix is NaN if there are at least as many parameters as rows.
        """
        row_count, slope_count = design.shape
        no_terms = np.zeros(slope_count, dtype=bool)
        # The first comparison is cheap, and usually avoids computing the rank.
        if row_count <= slope_count + sum(effects.level_counts) and row_count <= slope_count + effects.rank:
            return Covariance(np.full_like(bread, np.nan), no_terms, no_terms)
        if self.clusters:
            covariance = _compute_clustered_covariance(design, weights * residuals, bread, self.clusters)
        elif self.errors == "robust":
            covariance = Covariance(
                compute_sandwich_covariance(design, weights * residuals, bread), no_terms, no_terms
            )
        else:
            covariance = Covariance(bread * (weights @ residuals**2 / row_count), no_terms, no_terms)
        correction = self._compute_correction(row_count, slope_count, effects)
        return replace(covariance, matrix=covariance.matrix * correction)

    def describe_few_clusters(
        self, names: Sequence[str], design: np.ndarray, weights: np.ndarray, bread: np.ndarray
    ) -> list[str]:
        """Describe a shortage of clusters in the worst clustering dimension. `bread` has a column for each name."""
        if not self.clusters:
            return []
        effective_counts = np.full(len(names), np.inf)
        for terms in iterate_row_blocks(len(names), 16):
            leverage = (design @ bread[:, terms]) ** 2
            for codes in self.clusters:
                counts = _count_effective_clusters(_sum_by_cluster(leverage, weights, codes))
                effective_counts[terms] = np.fmin(effective_counts[terms], counts)
        return _describe_cluster_counts(names, effective_counts, self.cluster_count, "cluster")

    def build_result_fields(self, row_count: int, slope_count: int, effects: FixedEffects) -> InferenceFields:
        """Build the description of the standard errors, and the degrees of freedom of their t distribution."""
        dimensions = [
            f"{name} ({codes.max() + 1:,})"
            for name, codes in zip(self.cluster_names, self.clusters, strict=True)
        ]
        method = f"clustered by {' and '.join(dimensions)}" if dimensions else self.errors
        correction = {
            "none": "no small-sample factor",
            "n-1": "variance times G/(G-1)" if dimensions else "variance times N/(N-1)",
            "n-k": "variance times G/(G-1) (N-1)/(N-K)" if dimensions else "variance times N/(N-K)",
        }[self.small_sample]
        degrees_of_freedom = None
        if self.small_sample == "n-k":
            degrees_of_freedom = (
                self.cluster_count - 1
                if dimensions
                else row_count - self._count_parameters(slope_count, effects)
            )
        return {"errors": f"{method}, {correction}", "degrees_of_freedom": degrees_of_freedom}
