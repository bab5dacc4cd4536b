"""The effect of each year of childhood in a better place, estimated from families who move."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatial_ge.estimators.results import emit_warnings
from spatial_ge.mobility.places.first_stage import FirstStage, prepare_sample
from spatial_ge.mobility.places.options import DEFAULT_KINK, DEFAULT_OUTCOME_AGE, ExposureOptions
from spatial_ge.mobility.places.second_stage import SecondStage
from spatial_ge.mobility.rows import CountedEstimates, FilteredRows, format_row_counts

MIN_RELIABILITY = 0.8
CORRECTION_LABELS = {
    "expected": "Murphy-Topel",
    "published": "Murphy-Topel as published",
    "none": "not corrected",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MoverEstimates(CountedEstimates):
    """Estimates from the mover design.

    `rows_used` and `dropped` count movers; residents are counted separately.
    """

    residents_used: int
    residents_dropped: Mapping[str, int]

    def _format_sample_line(self) -> str:
        residents = format_row_counts("Residents", self.residents_used, self.residents_dropped)
        return f"{format_row_counts('Movers', self.rows_used, self.dropped)}\n{residents}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Exposure(MoverEstimates):
    """The result of `exposure`.

    Attributes:
        profile: By age at move m, b(m) as `effect`, b(m) − b(m+1) as `yearly`, and their standard errors.
        reliability: The approximate factor by which sampling error in step 1 attenuates the effects. The
            corrected standard errors do not remove this bias.
        uncorrected_se: The standard errors of step 2 without the Murphy-Topel correction.
        outcome_age: The age at which the outcome is measured.
    """

    profile: pd.DataFrame
    reliability: float
    uncorrected_se: pd.Series
    outcome_age: int


def exposure(
    residents: pd.DataFrame,
    movers: pd.DataFrame,
    *,
    outcome: str = "y",
    form: str = "piecewise",
    kink: int = DEFAULT_KINK,
    outcome_age: int = DEFAULT_OUTCOME_AGE,
    effects: str | None = None,
    max_se: float | None = None,
    base_cohort: Hashable | None = None,
    errors: str = "homoskedastic",
    cluster: str | None = None,
    correction: str = "expected",
) -> Exposure:
    """Estimate the share of the gap between destination and origin that a child gains per year in the destination.

    Step 1 needs at least three residents and some variation in parent rank in each cell of place and cohort. Movers to
    or from other cells are dropped and counted, as are movers who are alone in their fixed-effect group. `profile`
    gives b(m), the share of the gap gained by a move at age m, and the yearly effect b(m) − b(m+1).

    The correction "expected" replaces each squared residual in the published formula by their mean. `uncorrected_se`
    has the standard errors of step 2 alone. The variances of step 1 divide by n − 2. With `effects`, those of step 2
    allow for the degrees of freedom that the fixed effects use.

    Args:
        residents: Children who never moved, with the columns `place, cohort, parent_rank, y`.
        movers: Children who moved once, with the columns `origin, destination, cohort, age_at_move,
            parent_rank, y`.
        outcome: The outcome column of both tables.
        form: "piecewise" (`early` before the kink, `late` from the kink to the outcome age, and `post` after
            it), "linear" (one `yearly` effect throughout childhood) or "by_age".
        kink: The age at which the yearly effect may change.
        outcome_age: The age at which the outcome is measured. Later moves identify selection.
        effects: Fixed effects: "family", "family_sex", or "general" for parent decile × origin × cohort × age
            at move.
        max_se: Keep only the movers whose gap has a standard error below this value.
        base_cohort: The cohort to which `selection` refers. The default is the earliest.
        errors: The standard errors of step 2 before correction: "homoskedastic" or "robust".
        cluster: A column of `movers` on which to cluster. Family effects cluster by family by default.
        correction: The Murphy-Topel correction for sampling error in step 1: "expected", "published" or
            "none".

    Returns:
        Estimates of the form's terms, with the `profile` by age at move and the `reliability` of the gap.

    Example:
        >>> import spatial_ge as sg
        >>> residents, movers = sg.mobility.simulate_movers(0, movers=2000, noise=0)
        >>> sg.mobility.exposure(residents, movers).coef[["early", "late"]].round(3).to_dict()
        {'early': 0.011, 'late': 0.042}
    """
    options = ExposureOptions(
        outcome, form, kink, outcome_age, effects, max_se, base_cohort, errors, cluster, correction
    )
    first_stage, matched = prepare_sample(residents, movers, options)
    fit = SecondStage(first_stage, matched, options)
    prediction = fit.predictions[""]

    notes = [
        *first_stage.residents.notes,
        *matched.notes,
        *describe_low_reliability(prediction.reliability),
        *fit.notes,
    ]
    if fit.unidentified:
        notes.append(f"Too few movers to estimate, and left out: {', '.join(fit.unidentified)}.")
    emit_warnings(notes)
    form_label = {"piecewise": f"piecewise with a kink at {kink}", "linear": "linear", "by_age": "by age"}[
        form
    ]
    effects_label = f", within {' × '.join(options.fixed_effect_columns)}" if effects else ""
    statistics = {"reliability": prediction.reliability, "gap_sd": float(prediction.gap.std())}
    return Exposure.from_arrays(
        fit.coef.index,
        fit.coef,
        fit.covariance,
        title=f"Childhood exposure, {form_label}{effects_label} (base cohort {fit.base_cohort})",
        statistics=statistics | fit.statistics,
        notes=tuple(notes),
        profile=fit.compute_profile(),
        reliability=prediction.reliability,
        uncorrected_se=pd.Series(np.sqrt(fit.uncorrected_covariance.diagonal()), fit.coef.index, name="se"),
        outcome_age=outcome_age,
        **build_sample_fields(first_stage, fit.movers, options),
    )


def build_sample_fields(
    first_stage: FirstStage, movers: FilteredRows, options: ExposureOptions
) -> dict[str, Any]:
    """Return the fields of a `MoverEstimates` that describe its sample and its standard errors."""
    error_label = f"clustered by {options.cluster_column}" if options.cluster_column else options.errors
    return {
        "errors": f"{error_label}, {CORRECTION_LABELS[options.correction]}",
        "residents_used": len(first_stage.residents),
        "residents_dropped": first_stage.residents.dropped,
        **movers.get_count_fields(),
    }


def describe_low_reliability(reliability: float) -> list[str]:
    """Return a warning about attenuation if `reliability` is below `MIN_RELIABILITY`, and otherwise no warning."""
    if reliability >= MIN_RELIABILITY:
        return []
    return [
        f"The gap between places is measured with much noise (reliability {reliability:.2f}), which shrinks "
        "the exposure effects by about that factor. Use larger places, or keep precise movers with max_se."
    ]
