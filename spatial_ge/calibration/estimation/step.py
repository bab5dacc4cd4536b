"""The result of one estimation step, and its combination with the results of earlier steps."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Self

import numpy as np
import pandas as pd

from spatial_ge.calibration.options import ParameterOverrides
from spatial_ge.calibration.result import Calibration, get_parameter_labels
from spatial_ge.errors import emit_warning
from spatial_ge.estimators.results import Estimates

type ParameterFunction = Callable[[ParameterOverrides], np.ndarray]

_RELATIVE_STEP = 1e-3
_MIN_CLUSTER_COUNT = 30


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StepResult:
    """The estimates from one step.

    Attributes:
        remarks: For each parameter, the method of estimation or the reason why it was not estimated.
        values: The estimates by parameter. It is empty if the data do not identify them.
        covariance: The covariance of the estimates that have standard errors, conditional on the earlier estimates.
        derivatives: The derivatives of the estimates, with a column for each earlier estimate.
        regressions: The step's regressions, by name.
        moments: The target and the fitted value of each simulated moment.
        notes: The step's caveats.
    """

    remarks: Mapping[str, str] = dataclasses.field(default_factory=dict)
    values: ParameterOverrides = dataclasses.field(default_factory=dict)
    covariance: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    derivatives: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    regressions: Mapping[str, Estimates] = dataclasses.field(default_factory=dict)
    moments: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()

    @classmethod
    def from_unidentified(
        cls,
        names: Iterable[str],
        warning: str,
        regressions: Mapping[str, Estimates],
        notes: Iterable[str] = (),
    ) -> Self:
        """Emit `warning`, and return a result that leaves the parameters `names` unchanged.

        `notes` are earlier caveats, which are recorded but not emitted again.
        """
        emit_warning(warning)
        remarks = dict.fromkeys(names, "kept, since these data cannot identify it")
        return cls(remarks=remarks, regressions=regressions, notes=(*notes, warning))


def merge_step(calibration: Calibration, step_name: str, step: StepResult) -> Calibration:
    """Add `step` to `calibration`, replacing any earlier step named `step_name`. The economy is not rebuilt."""
    replaced_labels = get_parameter_labels(*step.values)
    earlier_covariance = calibration.covariance.drop(
        index=replaced_labels, columns=replaced_labels, errors="ignore"
    )
    moments = [calibration.moments.drop(index=step.moments.index, errors="ignore"), step.moments]
    # An earlier estimate of a parameter that this step did not identify keeps its remark.
    remarks = {
        name: remark
        for name, remark in step.remarks.items()
        if name in step.values or name not in calibration.estimated
    }
    return dataclasses.replace(
        calibration,
        overrides={**calibration.overrides, **step.values},
        covariance=_compute_joint_covariance(earlier_covariance, step),
        estimated=tuple(dict.fromkeys([*calibration.estimated, *step.values])),
        remarks={**calibration.remarks, **remarks},
        regressions={**calibration.regressions, **step.regressions},
        moments=pd.concat(moments) if all(map(len, moments)) else max(moments, key=len),
        notes_by_step={**calibration.notes_by_step, step_name: step.notes},
    )


def _compute_joint_covariance(earlier: pd.DataFrame, step: StepResult) -> pd.DataFrame:
    """Extend the covariance `earlier` by the delta method, treating the errors of `step` as independent of it."""
    if step.covariance.empty:
        return earlier
    labels = [*earlier.index, *step.covariance.index]
    derivatives = step.derivatives.reindex(index=step.covariance.index, columns=earlier.index, fill_value=0.0)
    jacobian = np.vstack([np.eye(len(earlier)), derivatives.to_numpy(float)])
    joint = jacobian @ earlier.to_numpy(float) @ jacobian.T
    joint[len(earlier) :, len(earlier) :] += step.covariance.to_numpy()
    return pd.DataFrame((joint + joint.T) / 2, labels, labels)


def compute_backward_differences(
    function: ParameterFunction, overrides: ParameterOverrides, names: Iterable[str]
) -> dict[str, np.ndarray]:
    """Differentiate `function` at `overrides` in each of the positive scalar parameters `names`.

    The relative step is downward, so it stays within each parameter's range.
    """
    derivatives = {}
    for name in names:
        step = _RELATIVE_STEP * overrides[name]
        derivatives[name] = (
            function(overrides) - function({**overrides, name: overrides[name] - step})
        ) / step
    return derivatives


def is_significantly_positive(fit: Estimates, term: str, sign: int = 1) -> bool:
    """Return whether the 95% confidence interval of `sign` times the coefficient of `term` is above zero."""
    return term in fit.coef and bool((sign * fit.tidy().loc[term, ["lower", "upper"]] > 0).all())


def describe_few_markets(step_name: str, market_count: int) -> list[str]:
    """Return a note if `market_count` is too small for reliable clustered errors, and otherwise an empty list."""
    if market_count >= _MIN_CLUSTER_COUNT:
        return []
    return [
        f"The errors of the step {step_name!r} are clustered over only {market_count} markets, and are probably "
        "too small."
    ]
