"""Collection of the regression variants of one exposure check into a single result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.estimators.results import format_table
from spatial_ge.formatting import format_list
from spatial_ge.mobility.places.exposure import MoverEstimates, build_sample_fields, describe_low_reliability
from spatial_ge.mobility.places.first_stage import FirstStage, PredictOptions
from spatial_ge.mobility.places.options import ExposureOptions
from spatial_ge.mobility.places.second_stage import SecondStage
from spatial_ge.mobility.rows import FilteredRows
from spatial_ge.progress import log_progress

MIN_CONTRAST_RELIABILITY = 0.9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(MoverEstimates):
    """The result of `exposure_check`.

    `coef` has each variant's `late` effect, or its `yearly` effect in the linear form. `table` has the other
    coefficients and statistics of each fit.
    """

    table: pd.DataFrame

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates with confidence intervals at `level`, and each variant's mover count and reliability."""
        return super().tidy(level).join(self.table[["movers", "reliability"]])

    def _format_details(self) -> list[str]:
        criteria = self.table.filter(["r_squared", "aic", "bic"])
        return [] if criteria.empty else [format_table(criteria, aic="{:.1f}", bic="{:.1f}")]


class VariantCollector:
    """Fits the variants of one check, and collects their estimates, warnings and failures."""

    def __init__(self, first_stage: FirstStage, movers: FilteredRows, options: ExposureOptions) -> None:
        if options.form == "by_age":
            raise InputError(
                "form must be 'piecewise' or 'linear' in a check, which compares yearly effects; got "
                "'by_age'."
            )
        self.first_stage, self.movers, self.options = first_stage, movers, options
        self.statistics: dict[str, float] = {}
        self.notes: list[str] = []
        self._rows: dict[str, dict[str, float]] = {}
        self._few_clusters: dict[str, str] = {}
        self._failures: dict[str, list[str]] = {}

    @contextmanager
    def record_failure(self, label: str) -> Iterator[None]:
        """Record an `InputError` raised while fitting the variant `label`, so that the other variants still run."""
        log_progress(f"Fitting: {label}")
        try:
            yield
        except InputError as error:
            self._failures.setdefault(str(error), []).append(label)

    def fit_variant(self, label: str, source: PredictOptions | None = None, **overrides: Any) -> None:
        """Fit the variant `label` with `overrides` of the options. `source` is passed to `predict_movers`."""
        options, source = replace(self.options, **overrides), source or {}
        with self.record_failure(label):
            movers = self.first_stage.filter_predictable(self.movers, options.max_se, **source)
            self.add_fit(SecondStage(self.first_stage, movers, options, {"": source}), label)

    def add_fit(self, fit: SecondStage, label: str = "") -> None:
        """Add one row per prediction of `fit`, named `label` or, if `label` is empty, by the prediction's prefix."""
        for prefix, prediction in fit.predictions.items():
            variant = label or prefix.removesuffix(": ")
            row: dict[str, float] = {}
            for (name, value), variance in zip(fit.coef.items(), fit.covariance.diagonal(), strict=True):
                if name.startswith(prefix):
                    term = name.removeprefix(prefix).replace("yearly", "late")
                    row |= {term: value, f"{term}_se": np.sqrt(variance)}
            sample = {"movers": len(fit.movers), "reliability": prediction.reliability}
            self._rows[variant] = row | sample | fit.statistics
            if fit.notes:
                self._few_clusters[variant] = fit.notes[0]

    def note_placebo_bias(self, group_label: str, **source: Unpack[PredictOptions]) -> None:
        """Add a warning if sampling error alone would make the placebo from `source` fail.

        When the own gap is noisy, the other group's gap is a second measurement of it and receives a positive
        coefficient.
        """
        own = self.first_stage.predict_movers(self.movers)
        other = self.first_stage.predict_movers(self.movers, **source)
        is_available = own.is_available & other.is_available
        contrast_variance = (own.gap - other.gap)[is_available].var()
        error_variance = (own.gap_variance + other.gap_variance)[is_available].mean()
        if error_variance > (1 - MIN_CONTRAST_RELIABILITY) * contrast_variance:
            error_share = error_variance / max(contrast_variance, error_variance)
            self.notes.append(
                f"Sampling noise is {error_share:.0%} of the variance of the difference between the {group_label}' "
                "gaps. That alone makes the placebo effects positive and the own effect too small."
            )

    def build_result(self, title: str, *, same_sample: bool = False) -> Comparison:
        """Combine the fits into one result.

        R², AIC and BIC are kept only if all variants use the `same_sample`.
        """
        failures = [f"Left out {', '.join(labels)}. {message}" for message, labels in self._failures.items()]
        if not self._rows:
            raise InputError(next(iter(self._failures)))
        table = pd.DataFrame.from_dict(self._rows, orient="index").rename_axis("variant")
        if not same_sample:
            table = table.drop(columns=["r_squared", "aic", "bic"])
        if cluster_notes := self._few_clusters:
            self.notes.append(
                f"Too few clusters in {format_list(cluster_notes)}. In the first: {next(iter(cluster_notes.values()))}"
            )
        reliability = describe_low_reliability(table["reliability"].iloc[0])
        return Comparison.from_arrays(
            table.index,
            table["late"],
            table["late_se"] ** 2,
            title=f"Yearly effect of {'late ' if self.options.form == 'piecewise' else ''}childhood: {title}",
            statistics=self.statistics,
            notes=(
                *self.first_stage.residents.notes,
                *self.movers.notes,
                *reliability,
                *self.notes,
                *failures,
            ),
            table=table,
            **build_sample_fields(self.first_stage, self.movers, self.options),
        )
