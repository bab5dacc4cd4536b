"""Step 2 of the mover design: the movers' regression, with standard errors corrected for step 1."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.estimators.least_squares import LinearFit, fit_least_squares, fit_two_stage_least_squares
from spatial_ge.io.ids import match_ids
from spatial_ge.mobility.places.first_stage import FirstStage, Prediction, PredictOptions
from spatial_ge.mobility.places.options import ExposureOptions
from spatial_ge.mobility.rows import FilteredRows, format_row_counts

Terms = dict[str, np.ndarray]
# Each design column is stored as two factors, whose product is written directly into the design matrix.
ColumnFactors = dict[str, tuple[np.ndarray, np.ndarray | float]]
# A single unprefixed prediction, from the mover's own cohort and sex.
DEFAULT_SOURCES: Mapping[str, PredictOptions] = {"": {}}


class _PredictionBlock:
    """The design columns of one prediction: ȳo by cohort (α2), Δ by cohort (κ), and Δ times each term of b(m)."""

    def __init__(
        self, prefix: str, prediction: Prediction, cohorts: Terms, terms: Terms, options: ExposureOptions
    ) -> None:
        self.prediction = prediction
        cohort_labels = [label for label, dummy in cohorts.items() if (dummy & prediction.is_available).any()]
        self.base_cohort = _select_base_cohort(cohort_labels, None if prefix else options.base_cohort)
        origin_cohorts = [] if options.effects == "general" else cohort_labels
        self.origin_terms = {f"{prefix}origin × {label}": cohorts[label] for label in origin_cohorts}
        self.gap_terms = {
            f"{prefix}gap × {label}": cohorts[label] for label in cohort_labels if label != self.base_cohort
        }
        # The terms of b(m) come last, so that they are the columns dropped in case of collinearity.
        self.gap_terms |= {prefix + name: term for name, term in terms.items()}

    def build_columns(self, origin: np.ndarray, gap: np.ndarray) -> ColumnFactors:
        """Interact `origin` (ȳo or its instrument) and `gap` (Δ or its instrument) with their terms."""
        origin = _subtract_mean(origin) if self.prediction.is_available.all() else origin
        columns: ColumnFactors = {name: (basis, origin) for name, basis in self.origin_terms.items()}
        return columns | {name: (basis, gap) for name, basis in self.gap_terms.items()}

    def compute_derivatives(self, coef: Mapping[str, float]) -> np.ndarray:
        """Compute g_o and g_d, the derivatives of the fitted outcome in ȳo and ȳd, of shape (2, movers)."""
        origin_slope, gap_slope = (
            sum(coef.get(name, 0.0) * basis for name, basis in bases.items())
            for bases in (self.origin_terms, self.gap_terms)
        )
        return np.array([origin_slope - gap_slope, gap_slope]) * self.prediction.is_available


class SecondStage:
    """The regression of movers' outcomes on the predictions of step 1.

    `sources` maps the prefix of each prediction to the arguments of `FirstStage.predict_movers`. With
    `instrument`, the movers' columns "<instrument> origin" and "<instrument> gap" are the instruments for ȳo
    and Δ of a single prediction.

    Attributes:
        coef: The coefficients of b(m), each named by its prediction's prefix and its term.
        covariance: Their covariance matrix, with the correction that `options` selects.
        uncorrected_covariance: The same matrix without the correction for step 1.
        unidentified: The terms of b(m) that were dropped as collinear.
    """

    def __init__(
        self,
        first_stage: FirstStage,
        movers: FilteredRows,
        options: ExposureOptions,
        sources: Mapping[str, PredictOptions] = DEFAULT_SOURCES,
        instrument: str = "",
    ) -> None:
        movers = options.drop_singleton_movers(movers)
        self.first_stage, self.movers, self.options = first_stage, movers, options
        self.predictions = {
            prefix: first_stage.predict_movers(movers, **source) for prefix, source in sources.items()
        }
        self.ages, cohort = np.unique(movers["age_at_move"]), movers["cohort code"]
        _require_ages(self.ages, options)
        terms = options.build_terms(movers["age_at_move"], self.ages)
        cohorts = {first_stage.levels["cohort"][code]: cohort == code for code in np.unique(cohort)}
        blocks = [
            _PredictionBlock(prefix, prediction, cohorts, terms, options)
            for prefix, prediction in self.predictions.items()
        ]
        self.base_cohort = blocks[0].base_cohort

        fit = self._fit_regression(self._build_controls(cohorts), blocks, instrument)
        expected = [prefix + name for prefix in sources for name in terms]
        estimated = [name for name in expected if name in fit.names]
        self.unidentified = [name for name in expected if name not in estimated]
        self._require_identified(fit, estimated)

        indices, inference = [fit.names.index(name) for name in estimated], options.build_inference(movers)
        self.coef = pd.Series(fit.coef[indices], estimated)
        self.covariance = self.uncorrected_covariance = fit.compute_covariance(inference).matrix[
            np.ix_(indices, indices)
        ]
        if options.correction != "none":
            self.covariance = self.uncorrected_covariance + self._compute_murphy_topel_term(
                blocks, fit, indices
            )
        self.notes = fit.describe_few_clusters(inference, estimated)
        self.statistics = _compute_fit_statistics(fit)

    def _build_controls(self, cohorts: Terms) -> ColumnFactors:
        """Build the cohort and age controls, and an indicator of each prediction that is missing for some movers."""
        controls: ColumnFactors = {}
        if self.options.effects != "general":  # The general fixed effects absorb these controls.
            age, rank = self.movers["age_at_move"], _subtract_mean(self.movers["parent_rank"])
            controls |= {f"cohort {label}": (dummy, 1.0) for label, dummy in cohorts.items()}
            controls |= {f"age {m}": (age == m, 1.0) for m in self.ages[1:]}
            controls |= {f"age {m} × rank": (age == m, rank) for m in self.ages}
        for prefix, prediction in self.predictions.items():
            if not prediction.is_available.all():
                controls[f"{prefix}missing"] = (~prediction.is_available, 1.0)
        return controls

    def _require_identified(self, fit: LinearFit, estimated: list[str]) -> None:
        """Raise `InputError` if there are too few movers, or if a required term of b(m) is not in `estimated`."""
        if len(self.movers) <= fit.parameter_count:
            counts = format_row_counts("Movers", len(self.movers), self.movers.dropped)
            raise InputError(
                f"movers must have more usable rows than the regression's {fit.parameter_count} coefficients; got "
                f"{len(self.movers)}. {counts}."
            )
        if not estimated or (self.unidentified and self.options.form != "by_age"):
            raise InputError(
                f"The {len(self.movers):,} usable movers do not identify {', '.join(self.unidentified[:6])}. "
                f"In each age range, and in base_cohort={self.base_cohort}, the gap between destination and "
                "origin must not be collinear with the other terms."
            )

    def _fit_regression(
        self, controls: ColumnFactors, blocks: list[_PredictionBlock], instrument: str
    ) -> LinearFit:
        """Fit by OLS, or by two-stage least squares if `instrument` is not empty."""
        movers, options = self.movers, self.options

        def build_design(columns: ColumnFactors) -> np.ndarray:
            design = np.empty((len(movers), len(columns)), order="F")
            for column, (basis, values) in zip(design.T, columns.values(), strict=True):
                np.multiply(basis, values, out=column)
            return design

        predicted: ColumnFactors = {}
        for block in blocks:
            predicted |= block.build_columns(block.prediction.origin, block.prediction.gap)
        y, names = movers[options.outcome], [*controls, *predicted]
        absorb = [movers.compute_group_codes(*options.fixed_effect_columns)] if options.effects else []
        if not instrument:
            return fit_least_squares(y, build_design(controls | predicted), names, absorb=absorb)
        instruments = build_design(
            blocks[0].build_columns(movers[f"{instrument} origin"], movers[f"{instrument} gap"])
        )
        names += [f"mean {name}" for name in predicted]
        return fit_two_stage_least_squares(
            y, build_design(controls), build_design(predicted), instruments, names, absorb=absorb
        )

    def _compute_murphy_topel_term(
        self, blocks: list[_PredictionBlock], fit: LinearFit, indices: list[int]
    ) -> np.ndarray:
        """Compute J·V1·J′ of Murphy and Topel (1985) for the coefficients at `indices`.

        J = (X′X)⁻¹X′F is accumulated by cell, so the sparse matrix F is never formed.
        """
        influence = (fit.design @ fit.bread[:, indices]).T
        if self.options.correction == "published" and (variance := np.mean(fit.residuals**2)) > 0:
            influence = influence * fit.residuals**2 / variance
        coef, rank = dict(zip(fit.names, fit.coef, strict=True)), self.movers["parent_rank"]
        outcome_count, _, cell_count = self.first_stage.residual_covariance.shape
        jacobian = np.zeros((outcome_count, 2, len(indices), cell_count))
        for block in blocks:
            for cell, derivative in zip(block.prediction.cells, block.compute_derivatives(coef), strict=True):
                for error_index, weight in enumerate(
                    derivative * self.first_stage.regressions.compute_error_loadings(cell, rank)
                ):
                    sums = [np.bincount(cell, weight * row, cell_count) for row in influence]
                    jacobian[block.prediction.outcome_index, error_index] += sums
        weighted = np.einsum("abc,bekc->aekc", self.first_stage.residual_covariance, jacobian)
        return np.einsum("aejc,aekc->jk", jacobian, weighted, optimize=True)

    def compute_profile(self) -> pd.DataFrame:
        """Tabulate b(m) and b(m) − b(m+1), with their standard errors, by age at move m."""
        age_range = np.arange(self.ages[0], self.ages[-1] + 1)
        terms = self.options.build_terms(age_range, self.ages)
        design = np.column_stack([terms[name] for name in self.coef.index])
        design[~design.any(axis=1)] = np.nan  # These ages have no estimate.
        columns = {}
        for name, weights in {"effect": design, "yearly": -np.diff(design, axis=0, append=np.nan)}.items():
            columns[name] = weights @ self.coef.to_numpy()
            columns[f"{name}_se"] = np.sqrt(((weights @ self.covariance) * weights).sum(axis=1).clip(min=0))
        return pd.DataFrame(columns, pd.Index(age_range.astype(int), name="age"))


def _compute_fit_statistics(fit: LinearFit) -> dict[str, float]:
    """Compute R², and the AIC and BIC of the Gaussian likelihood."""
    row_count = len(fit.residuals)
    variance = max(fit.residual_sum_of_squares / row_count, np.finfo(float).tiny)
    deviance = row_count * (np.log(2 * np.pi * variance) + 1)
    aic, bic = (float(deviance + penalty * fit.parameter_count) for penalty in (2, np.log(row_count)))
    return {"r_squared": fit.r_squared, "aic": aic, "bic": bic}


def _subtract_mean(values: np.ndarray) -> np.ndarray:
    """Centre `values` to improve the design's conditioning.

    The dummies absorb the mean, so no estimate changes.
    """
    return values - values.mean()


def _select_base_cohort(labels: list[str], requested: object) -> str:
    """Return the entry of `labels` that matches `requested`, or the earliest cohort if `requested` is None."""
    if requested is None:
        years = pd.to_numeric(pd.Series(labels), errors="coerce")
        return min(labels) if years.isna().any() else labels[int(years.argmin())]
    index = match_ids([requested], labels)[0]
    if index < 0:
        cohorts = ", ".join(sorted(labels))
        raise InputError(f"base_cohort must be the cohort of a usable mover ({cohorts}); got {requested}.")
    return labels[index]


def _require_ages(ages: np.ndarray, options: ExposureOptions) -> None:
    """Raise `InputError` unless `ages` cover every segment of the form that `options` selects."""
    if options.form == "by_age":
        return
    outcome_age, observed_range = options.outcome_age, f"got usable moves at ages {ages[0]:g} to {ages[-1]:g}"
    if (ages > outcome_age).sum() < 2:
        raise InputError(
            f"age_at_move must have at least 2 distinct values above outcome_age={outcome_age}; "
            f"{observed_range}. Those moves cannot affect the outcome, so they identify selection. "
            "form='by_age' does not require them."
        )
    if options.form == "piecewise" and not (
        ages[0] < options.kink < ages[ages <= outcome_age].max(initial=0)
    ):
        raise InputError(
            f"age_at_move must have values below kink={options.kink}, and between kink and "
            f"outcome_age={outcome_age}; {observed_range}."
        )
