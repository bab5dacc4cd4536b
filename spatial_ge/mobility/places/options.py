"""The options of the mover design, and the functional forms of its exposure profile b(m)."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spatial_ge.arguments import require_choice, require_count
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import Inference
from spatial_ge.mobility.rows import FilteredRows

DEFAULT_OUTCOME_AGE = 24
DEFAULT_KINK = 11
PUBLISHED_EFFECTS = {"early": 0.011, "late": 0.042}
FIXED_EFFECT_COLUMNS: dict[str | None, tuple[str, ...]] = {
    None: (),
    "family": ("family",),
    "family_sex": ("family", "sex"),
    "general": ("parent decile", "origin", "cohort", "age_at_move"),
}


def build_piecewise_terms(age: np.ndarray, kink: int, outcome_age: int) -> dict[str, np.ndarray]:
    """Build the terms of b(m), the share of the gap gained by a move at `age` m.

    The piecewise form is reconstructed from the table notes of Deutscher (2020).
    """
    return {
        "early": np.maximum(kink - age, 0.0),
        "late": np.maximum(outcome_age - np.maximum(age, kink), 0.0),
        "post": -np.maximum(age - outcome_age, 0.0),
        "selection": np.ones(len(age)),
        "step": (age <= outcome_age).astype(float),
    }


def compute_gap_share(age: np.ndarray, kink: int = DEFAULT_KINK, **coefficients: float) -> np.ndarray:
    """Evaluate b(m) at the piecewise `coefficients`. Omitted coefficients are zero."""
    terms = build_piecewise_terms(age, kink, DEFAULT_OUTCOME_AGE)
    return np.sum([value * terms[name] for name, value in coefficients.items()], axis=0)


@dataclass(frozen=True)
class ExposureOptions:
    """The validated keyword arguments of `exposure`, whose docstring describes them."""

    outcome: str = "y"
    form: str = "piecewise"
    kink: int = DEFAULT_KINK
    outcome_age: int = DEFAULT_OUTCOME_AGE
    effects: str | None = None
    max_se: float | None = None
    base_cohort: Hashable | None = None
    errors: str = "homoskedastic"
    cluster: str | None = None
    correction: str = "expected"

    def __post_init__(self) -> None:
        require_choice("form", self.form, ("piecewise", "linear", "by_age"))
        require_choice("effects", self.effects, FIXED_EFFECT_COLUMNS)
        require_choice("errors", self.errors, ("homoskedastic", "robust"))
        require_choice("correction", self.correction, ("expected", "published", "none"))
        require_count("kink", self.kink, 1)
        require_count("outcome_age", self.outcome_age, 1)
        if self.form == "piecewise" and self.kink >= self.outcome_age:
            raise InputError(f"kink must be less than outcome_age={self.outcome_age}; got {self.kink}.")
        if self.max_se is not None and not self.max_se > 0:
            raise InputError(f"max_se must be > 0; got {self.max_se}.")
        if self.correction == "published" and (self.errors == "robust" or self.cluster_column):
            raise InputError(
                "correction='published' requires homoskedastic, unclustered errors; got "
                f"errors={self.errors!r}, cluster={self.cluster!r}, effects={self.effects!r}. Use "
                "correction='expected'."
            )

    @property
    def fixed_effect_columns(self) -> tuple[str, ...]:
        """The movers' columns whose combinations define the fixed effects."""
        return FIXED_EFFECT_COLUMNS[self.effects]

    @property
    def cluster_column(self) -> str | None:
        """The column on which errors are clustered. Family effects imply clustering by family."""
        return self.cluster or ("family" if "family" in self.fixed_effect_columns else None)

    @property
    def id_columns(self) -> list[str]:
        """The optional id columns of the movers that these options require."""
        group_columns = [name for name in self.fixed_effect_columns if name in ("family", "sex")]
        return [*group_columns, *([self.cluster] if self.cluster else [])]

    def drop_singleton_movers(self, movers: FilteredRows) -> FilteredRows:
        """Drop the movers who are alone in their fixed-effect group."""
        return movers.drop_singletons(*self.fixed_effect_columns) if self.fixed_effect_columns else movers

    def build_inference(self, movers: FilteredRows) -> Inference:
        """Configure step 2's covariance estimator.

        Fixed effects use the n − k correction, because groups are small.
        """
        clusters = [movers.compute_group_codes(self.cluster_column)] if self.cluster_column else []
        is_robust = clusters or self.errors == "robust"
        return Inference(
            "robust" if is_robust else "homoskedastic", clusters, "n-k" if self.effects else "none"
        )

    def build_terms(self, age: np.ndarray, sample_ages: np.ndarray) -> dict[str, np.ndarray]:
        """Build the terms of b(m) at `age`. `sample_ages` are the distinct ages at move in the sample."""
        if self.form == "by_age":
            return {f"age_{m:g}": (age == m).astype(float) for m in sample_ages}
        if self.form == "linear":
            terms = build_piecewise_terms(age, self.outcome_age, self.outcome_age)
            return {"yearly": terms.pop("early") + terms.pop("late"), **terms}
        return build_piecewise_terms(age, self.kink, self.outcome_age)
