"""The rank-rank regression and the quantile transition matrix."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.arguments import require_count
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import Inference
from spatial_ge.estimators.least_squares import fit_least_squares
from spatial_ge.estimators.results import describe_options, emit_warnings, format_table
from spatial_ge.estimators.sample import Names, convert_to_names
from spatial_ge.mobility.income.sample import IncomeSample
from spatial_ge.mobility.ranks import PercentileRanks
from spatial_ge.mobility.rows import CountedEstimates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankMobility(CountedEstimates):
    """The result of `rank_mobility`, whose `coef` has the entries `intercept` and `slope`.

    Attributes:
        transition: The distribution of children over quantile groups, with one row per parental group. Each
            row sums to 1.
    """

    transition: pd.DataFrame

    def _format_details(self) -> list[str]:
        shares = format_table(self.transition, **dict.fromkeys(self.transition, "{:.3f}"))
        return [f"Where the children of each group of parents end up (1 is the lowest):\n{shares}"]


def rank_mobility(
    table: pd.DataFrame,
    outcome: str,
    incomes: Names,
    *,
    cohort: str | None = None,
    groups: int = 5,
    child_age: str | None = None,
    parent_age: Names = None,
    family: str | None = None,
    weights: str | None = None,
) -> RankMobility:
    """Regress the child's percentile rank on the rank of mean parental income, and compute the transition matrix.

    Standard errors treat the ranks as known. Tied values that span a boundary are split between the groups. With
    `weights`, a rank is the share of the cohort's weight below a value, with ties counting half.

    Args:
        table: A DataFrame with one row per child.
        outcome: The column of the child's outcome.
        incomes: One or more columns of parental income, which are averaged.
        cohort: A column within whose values ranks are computed.
        groups: The number of quantile groups in the transition matrix.
        child_age: A column of ages for which the outcome is adjusted.
        parent_age: The ages for which the incomes are adjusted: one column, or one per year.
        family: A column on which standard errors are clustered, if the table contains siblings.
        weights: A column of sampling weights, applied to the ranks, the slope, the matrix and the age
            adjustment.

    Returns:
        Estimates of `intercept` and `slope`, and the `transition` matrix from parents' to children's quantile
        groups.

    Example:
        >>> import spatial_ge as sg
        >>> children = sg.mobility.simulate_incomes(0, years=2)
        >>> sg.mobility.rank_mobility(children, "y", ["x_1", "x_2"]).coef.round(2).to_dict()
        {'intercept': 27.46, 'slope': 0.45}
    """
    incomes = convert_to_names(incomes)
    if not incomes:
        raise InputError("incomes must name at least one column of parental income; got none.")
    require_count("groups", groups, 2)
    sample = IncomeSample(table, outcome, incomes, child_age, parent_age, family, None, cohort, weights)
    if groups > len(sample.y):
        raise InputError(f"groups must be at most the number of children ({len(sample.y)}); got {groups}.")
    cohorts = None if cohort is None else sample.rows.compute_group_codes(cohort)
    # Without an age adjustment, use the raw mean: centring each year separately would break exact ties.
    parent_income = (
        sample.x if convert_to_names(parent_age) else sample.rows.table[incomes].to_numpy()
    ).mean(axis=1)
    parent_ranks, child_ranks = (
        PercentileRanks(values, cohorts, sample.weights) for values in (parent_income, sample.y)
    )
    design = np.vander(parent_ranks.percentiles, 2, increasing=True)
    fit = fit_least_squares(child_ranks.percentiles, design, ["intercept", "slope"], weights=sample.weights)
    if fit.collinear:
        raise InputError(
            f"Parental ranks have zero variance: the mean of incomes={incomes} is constant within each "
            "cohort."
        )
    joint_weight = (
        parent_ranks.compute_quantile_shares(groups).T * fit.weights
    ) @ child_ranks.compute_quantile_shares(groups)
    row_labels, column_labels = (
        [f"{generation}_{group + 1}" for group in range(groups)] for generation in ("parents", "child")
    )
    inference = Inference("robust", sample.clusters)
    notes = (*sample.rows.notes, *fit.describe_few_clusters(inference, ["slope"]))
    emit_warnings(notes)
    return RankMobility.from_arrays(
        fit.names,
        fit.coef,
        fit.compute_covariance(inference).matrix,
        title=f"Rank of {outcome} on the parents' rank{describe_options((), weights)}",
        errors=(f"clustered by {family}" if family else "robust") + ", treating ranks as known",
        notes=notes,
        transition=pd.DataFrame(
            joint_weight / joint_weight.sum(axis=1)[:, None],
            pd.Index(row_labels, name="parents"),
            column_labels,
        ),
        **sample.rows.get_count_fields(),
    )
