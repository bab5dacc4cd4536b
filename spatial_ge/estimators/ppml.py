"""Poisson pseudo-maximum likelihood on a table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatial_ge.alignment import convert_to_pandas
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import SmallSample
from spatial_ge.estimators.fixed_effects import FixedEffects
from spatial_ge.estimators.least_squares import FactoredColumns
from spatial_ge.estimators.linear_algebra import compact_columns
from spatial_ge.estimators.poisson import fit_poisson
from spatial_ge.estimators.regression import LinearPredictor, RegressionEstimates
from spatial_ge.estimators.results import emit_warnings
from spatial_ge.estimators.sample import (
    Names,
    convert_to_names,
    parse_numeric_column,
    require_distinct_names,
    require_valid_rows,
)
from spatial_ge.estimators.separation import find_separated_rows
from spatial_ge.estimators.specification import Ids, Specification
from spatial_ge.estimators.terms import Terms
from spatial_ge.formatting import format_count, format_names


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PPMLEstimates(RegressionEstimates):
    """The result of `ppml`. Its `collinear` includes the terms that have no estimate because of separation.

    Attributes:
        dropped: the index labels of the separated rows, whose fitted values tend to zero.
        steps: the number of Newton steps taken.
    """

    dropped: pd.Index
    steps: int

    def _apply_inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        """Exponentiate the linear predictor."""
        return np.exp(predictor)


def _select_estimable_terms(
    specification: Specification, terms: Terms
) -> tuple[list[str], np.ndarray, FixedEffects]:
    """Return the names and the design matrix of the `terms` that are not collinear, and the fixed effects.

    The test is unweighted, because positive weights do not change the rank.
    """
    require_distinct_names(terms.names)
    matrix = terms.build_matrix(specification.sample)
    columns = FactoredColumns([matrix], terms.names, specification.encode_absorbed_factors(), None)
    indices = columns.find_independent_columns(range(len(terms.names)))
    return [terms.names[index] for index in indices], compact_columns(matrix, indices), columns.effects


def ppml(
    table: pd.DataFrame,
    outcome: str,
    regressors: Names = (),
    *,
    absorb: Ids = (),
    cluster: Ids = None,
    weights: str | None = None,
    offset: str | None = None,
    small_sample: SmallSample = "none",
    tol: float = 1e-9,
    max_steps: int = 200,
) -> PPMLEstimates:
    """Estimate E[outcome] = exp(regressors · coef + fixed effects + offset) by Poisson pseudo-maximum likelihood.

    Rows with missing values, separated rows and collinear columns are dropped with a warning. The standard errors are
    robust or clustered.

    The docstring of `iv` describes how columns are read, how fixed effects are normalised, and the limits of the
    standard errors.

    Args:
        table: a pandas DataFrame or any other data frame that narwhals supports. The other arguments name its columns.
        outcome: the dependent variable, which must be non-negative and need not be an integer.
        regressors: numeric or categorical columns. A categorical one has a dummy for each category after the first.
        absorb: the id columns whose fixed effects are absorbed. A tuple within a list, such as
            `[("exporter", "year")]`, is the interaction of its columns. If there are none, a term `constant` is added.
        cluster: the id columns by which to cluster the errors, in the form of `absorb`. Two or more give multi-way
            clustering.
        weights: a column of non-negative weights. The results do not depend on their scale.
        offset: a column whose coefficient is fixed at one, such as log exposure.
        small_sample: the correction of the covariance: "none", "n-1" or "n-k".
        tol: the iteration stops when no log fitted value changes by this much.
        max_steps: the number of Newton steps after which `ConvergenceError` is raised.

    Returns:
        Estimates that print as a table, with `coef`, `se`, `tidy()`, `fitted`, `fixed_effects`, `predict(table)`
        and the separated rows in `dropped`.

    Example:
        >>> import pandas as pd
        >>> import spatial_ge as sg
        >>> table = pd.DataFrame({"y": [1, 3, 9, 11, 3, 5], "kind": pd.Categorical(list("aabbcc"))})
        >>> sg.ppml(table, "y", "kind").coef.round(3).to_dict()
        {'constant': 0.693, 'kind[b]': 1.609, 'kind[c]': 0.693}
    """
    if not tol > 0:
        raise InputError(f"tol must be > 0; got {tol!r}.")
    if not max_steps >= 1:
        raise InputError(f"max_steps must be an integer >= 1; got {max_steps!r}.")
    regressors = convert_to_names(regressors)
    table = convert_to_pandas(table)
    specification = Specification(table, outcome, regressors, absorb, cluster, weights, offset)
    full_sample = specification.sample
    require_valid_rows(
        table[outcome],
        parse_numeric_column(table[outcome]) < 0,
        "is the outcome of PPML and cannot be negative",
    )
    if not full_sample.extract_column(outcome).any():
        raise InputError(f"Column {outcome!r} must have a positive value; got zero in every usable row.")

    terms = requested_terms = specification.build_terms(regressors)
    names, x, effects = _select_estimable_terms(specification, terms)
    collinear = [name for name in terms.names if name not in names]
    notes = [*full_sample.notes, *specification.describe_collinear_terms(collinear)]
    is_separated = np.zeros(len(table), dtype=bool)
    is_separated[full_sample.used] = find_separated_rows(
        full_sample.extract_column(outcome), x[:, terms.has_constant :], effects.codes
    )
    if is_separated.any():
        specification.sample = replace(full_sample, used=full_sample.used & ~is_separated)
        terms, previous_names = specification.build_terms(regressors), names
        names, x, effects = _select_estimable_terms(specification, terms)
        inestimable = [name for name in previous_names if name not in names]
        notes.append(
            f"Dropped {format_count(int(is_separated.sum()), 'separated row')}, whose zeros the model predicts "
            "perfectly (see .dropped)."
            + (f" Not estimable as a result: {format_names(inestimable)}." if inestimable else "")
        )

    inference = specification.build_inference("robust", small_sample)
    y, row_weights, row_offsets = specification.extract_vectors()
    fit = fit_poisson(y, x, effects, weights=row_weights, offset=row_offsets, tol=tol, max_steps=max_steps)
    fitted = np.exp(fit.log_fitted)
    covariance = inference.compute_covariance(fit.design, fit.scores, np.ones(len(y)), fit.bread, effects)
    notes += [*covariance.describe_problems(names), *terms.describe_singletons(specification.sample)]
    notes += inference.describe_few_clusters(names, fit.design, row_weights * fitted, fit.bread)
    emit_warnings(notes)

    coef = dict(zip(names, fit.coef, strict=True))
    return PPMLEstimates.from_arrays(
        names,
        fit.coef,
        covariance.masked_matrix,
        notes=tuple(notes),
        dropped=table.index[is_separated],
        collinear=tuple(name for name in requested_terms.names if name not in names),
        steps=fit.step_count,
        _predictor=LinearPredictor(specification, terms, coef, effects, fit.log_fitted - row_offsets),
        **specification.build_result_fields("PPML", fitted),
        **inference.build_result_fields(len(y), len(names), effects),
    )
