"""OLS and two-stage least squares on a table."""

from dataclasses import dataclass, field

import pandas as pd

from spatial_ge.alignment import convert_to_pandas
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import Errors, SmallSample
from spatial_ge.estimators.instrument_diagnostics import Overidentification, compute_instrument_diagnostics
from spatial_ge.estimators.least_squares import TwoStageFit, fit_least_squares, fit_two_stage_least_squares
from spatial_ge.estimators.regression import LinearPredictor, RegressionEstimates
from spatial_ge.estimators.results import Estimates, emit_warnings
from spatial_ge.estimators.sample import Names, convert_to_names, require_distinct_names
from spatial_ge.estimators.shift_share_inference import Shares, ShiftShareInference
from spatial_ge.estimators.specification import Ids, Specification
from spatial_ge.estimators.terms import Terms
from spatial_ge.formatting import format_names


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IVEstimates(RegressionEstimates):
    """The result of `iv`.

    Attributes:
        residuals: the residuals of the rows used, with the table's index.
        r_squared: the share of the outcome's variance that the regressors and the fixed effects explain.
        instruments: the excluded instruments that remain after collinear ones are dropped.
        first_stage: for each endogenous column, the coefficients of the excluded instruments.
        conditional_f: for each endogenous column, the F statistic of Sanderson and Windmeijer (2016).
        cragg_donald_f: the Cragg–Donald statistic, or None for OLS.
        overidentification: Hansen's or Sargan's test, or None unless the model is over-identified.
    """

    residuals: pd.Series
    r_squared: float
    instruments: tuple[str, ...] = ()
    first_stage: dict[str, Estimates] = field(default_factory=dict)
    conditional_f: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    cragg_donald_f: float | None = None
    overidentification: Overidentification | None = None
    _shift_share: ShiftShareInference | None = None

    @property
    def first_stage_f(self) -> pd.Series:
        """For each endogenous column, the F statistic of the instruments under the fit's type of standard errors."""
        values = {name: stage.statistics["F"] for name, stage in self.first_stage.items()}
        return pd.Series(values, name="F", dtype=float)

    def shift_share_se(self, shares: Shares) -> float:
        """Compute the standard error of Adão, Kolesár and Morales (2019) for one shift-share instrument.

        It allows correlated errors among markets with similar industry shares, and assumes that the industries'
        shocks are independent.

        The shares must generate the instrument. If they and the controls leave more than 10% of its variance
        unexplained, `shift_share_se` raises `InputError`. Between 1% and 10%, as can happen with leave-one-out growth
        among few markets, it warns that the result is approximate.

        In a panel, `shares` is block diagonal. A sparse matrix is converted to a dense one.

        Args:
            shares: a dense or SciPy sparse matrix with a row for each row of the table, in the same order, and a
                column for each industry and period. `InputError` is raised unless it generates the instrument.

        Returns:
            The standard error of the endogenous column's coefficient.

        Example:
            >>> import numpy as np
            >>> import pandas as pd
            >>> import spatial_ge as sg
            >>> rng = np.random.default_rng(0)
            >>> shares = rng.dirichlet(np.full(20, 0.2), 300)
            >>> table = pd.DataFrame({"z": shares @ rng.normal(size=20), "u": rng.normal(size=300)})
            >>> fit = sg.iv(table.eval("x = 3 * z + u").eval("y = x + u"), "y", (), "x", "z")
            >>> round(fit.shift_share_se(shares), 2)
            0.05
        """
        if self._shift_share is None:
            raise InputError(
                "shift_share_se requires a fit with 1 endogenous column and 1 instrument; "
                f"got {len(self.first_stage)} and {len(self.instruments)}."
            )
        return self._shift_share.compute_standard_error(shares)

    def _format_details(self) -> list[str]:
        """Format the base categories and the tests of the instruments."""
        lines = [f"First-stage F for {name}: {value:.4g}" for name, value in self.first_stage_f.items()]
        if len(lines) > 1:
            lines += [f"Conditional F for {name}: {value:.4g}" for name, value in self.conditional_f.items()]
            lines.append(f"Cragg-Donald F: {self.cragg_donald_f:.4g}")
        if test := self.overidentification:
            lines.append(
                f"Over-identification ({test.name}): chi-squared({test.degrees_of_freedom}) = "
                f"{test.statistic:.4g}, p = {test.p:.3f}"
            )
        return super()._format_details() + (["\n".join(lines)] if lines else [])


def iv(
    table: pd.DataFrame,
    outcome: str,
    exogenous: Names = (),
    endogenous: Names = (),
    instruments: Names = (),
    *,
    absorb: Ids = (),
    cluster: Ids = None,
    weights: str | None = None,
    errors: Errors = "robust",
    small_sample: SmallSample = "none",
) -> IVEstimates:
    """Estimate a linear model by two-stage least squares, or by OLS if `endogenous` is empty.

    A categorical regressor or instrument has a dummy for each category after the first. Rows with missing values and
    collinear columns are dropped with a warning. Weak instruments also cause a warning.

    Both `iv` and `ppml` read columns by these rules:

    - Categories. A categorical regressor or instrument has a dummy `name[category]` for each category in use after the
      first, even if the categories are numbers. This covers pandas categoricals, Arrow dictionaries, and polars
      categoricals and enums. `base_categories` names the first category. A text column is rejected until it is
      converted with `.astype("category")`. A column with more than 2,000 categories must be absorbed.
    - Missing values. A row is dropped and listed in `missing` if its weight is zero or if any column of the model has a
      missing value. An id that is blank or the text `nan` is missing. An infinite value is an error.
    - Collinearity. A column is dropped and listed in `collinear` if the fixed effects and earlier columns explain all
      but 1e-7 of its standard deviation, or all but its rounding error. The test does not depend on units.
    - Ids. Within a column, `7`, `"7"` and `" 7"` are one id, and a number is merged with the only string that
      represents it, such as `"007"`. The strings `"007"` and `"7"` remain distinct. Both cases cause a warning, as they
      do in `shift_share` and `mobility`.

    Fixed-effect groups with a single row are kept. `fixed_effects["exporter"]` or `fixed_effects["exporter", "year"]`
    is a Series by id. The first factor includes the intercept, and each later factor has mean zero. With three or more
    factors the decomposition may not be unique, but the sum in each row is.

    With `small_sample="n-k"`, K can be too large if three or more factors are absorbed and those other than the largest
    have more than 1,500 levels in total.

    A multi-way clustered variance can be negative. The fit then warns, sets the negative eigenvalues to zero, and
    raises that variance to the term's largest one-way variance. A term whose residuals cancel within every cluster has
    no standard error.

    The result has `rows_used` and `rows_dropped`, a description of the standard errors in `errors`, and these
    diagnostics:

    - `residuals`, `r_squared`: The residuals and R². R² includes what the fixed effects explain, and can be negative in
      2SLS.
    - `instruments`: The instruments that remain after collinear ones are dropped. Too few raise `InputError`.
    - `first_stage[name]`: The instruments' coefficients for one endogenous column, with F and partial R².
    - `first_stage_f`: The instruments' Wald statistic divided by their number, under the fit's type of standard errors.
    - `conditional_f`: The F of Sanderson and Windmeijer for each endogenous column given the others, under the same
      errors.
    - `cragg_donald_f`: The F of the combination of endogenous columns that the instruments explain least. It assumes
      homoskedastic errors and uses N−K degrees of freedom.
    - `overidentification`: Hansen's J, or Sargan's test under homoskedastic errors, with `name`, `statistic`,
      `degrees_of_freedom` and `p`. It is `None` if the model is exactly identified.

    The fit warns if a first-stage F, `cragg_donald_f` or any `conditional_f` is below 10.

    Args:
        table: a pandas DataFrame or any other data frame that narwhals supports. The other arguments name its columns.
        outcome: the dependent variable.
        exogenous: the regressors that are their own instruments.
        endogenous: the regressors to instrument.
        instruments: the excluded instruments.
        absorb: the id columns whose fixed effects are absorbed. A tuple within a list, such as
            `[("exporter", "year")]`, is the interaction of its columns. If there are none, a term `constant` is added.
        cluster: the id columns by which to cluster the errors, in the form of `absorb`. Two or more give multi-way
            clustering.
        weights: a column of non-negative weights. The results do not depend on their scale.
        errors: "robust" or "homoskedastic".
        small_sample: the correction of the covariance: "none", "n-1" or "n-k".

    Returns:
        Estimates that print as a table, with `coef`, `se`, `tidy()`, `fitted`, `residuals`, `fixed_effects` and
        `predict(table)`. 2SLS adds `first_stage`, `first_stage_f`, `conditional_f`, `cragg_donald_f` and
        `overidentification`.

    Example:
        >>> import pandas as pd
        >>> import spatial_ge as sg
        >>> table = pd.DataFrame({"wage": [2, 3, 4, 7], "school": [9, 10, 14, 15], "near": [0, 0, 1, 1]})
        >>> sg.iv(table, "wage", endogenous="school", instruments="near").coef.round(3).to_dict()
        {'constant': -3.2, 'school': 0.6}
    """
    exogenous, endogenous, instruments = (
        convert_to_names(exogenous),
        convert_to_names(endogenous),
        convert_to_names(instruments),
    )
    if instruments and not endogenous:
        raise InputError(
            f"instruments requires a column in endogenous; got only instruments {format_names(instruments)}."
        )
    table = convert_to_pandas(table)
    specification = Specification(
        table, outcome, [*exogenous, *endogenous, *instruments], absorb, cluster, weights
    )
    sample, inference = specification.sample, specification.build_inference(errors, small_sample)
    terms_by_role = [
        specification.build_terms(exogenous),
        Terms(sample, endogenous),
        Terms(sample, instruments),
    ]
    names = [name for terms in terms_by_role for name in terms.names]
    require_distinct_names(names)

    y, row_weights, _ = specification.extract_vectors()
    x_exogenous, x_endogenous, z = (terms.build_matrix(sample) for terms in terms_by_role)
    factors = specification.encode_absorbed_factors()
    fit = (
        fit_two_stage_least_squares(
            y, x_exogenous, x_endogenous, z, names, absorb=factors, weights=row_weights
        )
        if endogenous
        else fit_least_squares(y, x_exogenous, names, absorb=factors, weights=row_weights)
    )
    del x_exogenous, x_endogenous, z, factors  # The fit holds its own copies.

    regressors, covariance = (
        specification.build_terms([*exogenous, *endogenous]),
        fit.compute_covariance(inference),
    )
    notes = [*sample.notes, *specification.describe_collinear_terms(fit.collinear)]
    notes += covariance.describe_problems(fit.names)
    notes += inference.describe_few_clusters(fit.names, fit.design, row_weights, fit.bread)
    if errors == "robust":
        notes += regressors.describe_singletons(sample)
    diagnostic_fields, shift_share = {}, None
    if isinstance(fit, TwoStageFit):
        diagnostics = compute_instrument_diagnostics(fit, inference, len(table) - len(y))
        notes += diagnostics.describe_problems()
        diagnostic_fields = diagnostics._asdict()
        if len(fit.instruments) == 1:
            influence, controls = fit.design @ fit.bread[-1], fit.design[:, :-1]
            shift_share = ShiftShareInference(
                table.index, sample.used, influence, fit.residuals, row_weights, controls, fit.effects.codes
            )
    emit_warnings(notes)

    fitted, coef = y - fit.residuals, dict(zip(fit.names, fit.coef, strict=True))
    within_statistics = {"Within R²": fit.within_r_squared} if specification.absorb else {}
    return IVEstimates.from_arrays(
        fit.names,
        fit.coef,
        covariance.masked_matrix,
        statistics={"R²": fit.r_squared} | within_statistics,
        notes=tuple(notes),
        residuals=pd.Series(fit.residuals, table.index[sample.used], name="residual"),
        r_squared=fit.r_squared,
        collinear=tuple(fit.collinear),
        _predictor=LinearPredictor(specification, regressors, coef, fit.effects, fitted),
        _shift_share=shift_share,
        **specification.build_result_fields("2SLS" if endogenous else "OLS", fitted),
        **inference.build_result_fields(len(y), len(fit.coef), fit.effects),
        **diagnostic_fields,
    )
