"""The Jacobian of policy outcomes in the parameters, by forward-mode differentiation.

The chain rule is applied in stages: calibration, baseline, policy, reform, measures. One compiled program then
differentiates every steady state, and one more differentiates every set of measures.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from spatial_ge.analysis.sensitivity.options import PARAMETER_LABELS
from spatial_ge.analysis.sensitivity.point_config import CachedReader, PointConfig
from spatial_ge.analysis.sensitivity.uncertainty_results import (
    IntervalMeasures,
    compute_interval_measures,
    stack_interval_measures,
)
from spatial_ge.analysis.study import StudyResults
from spatial_ge.array_types import Array, PyTree
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.model.core.driver import compute_differentiable_results
from spatial_ge.model.core.equilibrium_map import MapInputs
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.core.pytrees import EconomyArrays, Unknowns
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.policies.spec import Spec
from spatial_ge.progress import track_progress
from spatial_ge.solvers.compilation import jit

type _Fields = dict[str, PyTree]


class _PlaceScales(NamedTuple):
    """The only attribute of `Places` that measures read."""

    scales: tuple[Array, Array, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _ScaledEconomyArrays(EconomyArrays):
    """An economy without labels, with the scales that convert its measures to the units of the data."""

    places: _PlaceScales


@compute_in_float64
def compute_jacobian(
    calibrator: Calibrator,
    base_config: PointConfig,
    labels: Sequence[str],
    study: StudyResults,
    mask: Array | None,
    tol: float,
) -> pd.DataFrame:
    """Differentiate `compute_interval_measures` through the calibration and both steady states.

    Args:
        calibrator: The data to which the economy is calibrated.
        base_config: The point at which to differentiate.
        labels: The labels of the parameters.
        study: The steady states at `base_config`.
        mask: The neighborhoods, (N,), of the table "for_places", or None.
        tol: The tolerance of the linear solves.

    Returns:
        A row for each (table, policy, outcome), and a column for each label.
    """
    baseline, read_file = study.baseline, CachedReader(calibrator)
    values = _collect_input_values(base_config, labels)
    policy_values = {label: values[label] for label in labels if "." in label}

    def build_economy(values: dict[str, Array]) -> Economy:
        return base_config.replace_values(values).build_economy(calibrator)

    def apply_policy(name: str, values: dict[str, Array], traced_baseline: Equilibrium) -> Economy:
        policy = base_config.replace_values(values).policies[name]
        function = policy.to_function(read_file, baseline) if isinstance(policy, Spec) else policy
        return function(traced_baseline.economy, traced_baseline)

    def differentiate_measures(label: str) -> pd.Series:
        direction = {other: np.float64(other == label) for other in values}
        policy_direction = {other: direction[other] for other in policy_values}
        _, economy_tangent = jax.jvp(build_economy, (values,), (direction,))
        baseline_tangent = _compute_equilibrium_tangent(baseline, economy_tangent, tol)
        derivatives = {}
        for name in base_config.policies:
            try:
                _, economy_tangent = jax.jvp(
                    functools.partial(apply_policy, name),
                    (policy_values, baseline),
                    (policy_direction, baseline_tangent),
                )
            except jax.errors.JAXTypeError:
                raise InputError(
                    f"The policy {name!r} cannot be differentiated. Write it with jax.numpy instead of NumPy, "
                    'or use method="draws".'
                ) from None
            reform_tangent = _compute_equilibrium_tangent(study[name], economy_tangent, tol)
            derivatives[name] = _compute_measure_tangents(
                (_remove_labels(baseline), _remove_labels(study[name])),
                (_get_differentiable_fields(baseline_tangent), _get_differentiable_fields(reform_tangent)),
                mask,
            )
        return stack_interval_measures(derivatives)

    columns = {}
    with track_progress("Differentiating the outcomes in each parameter", len(labels)) as advance:
        for label in labels:
            columns[label] = differentiate_measures(label)
            if not np.isfinite(columns[label]).all():
                raise ConvergenceError(
                    f"The derivative with respect to {label} is not finite; a steady state may not be locally "
                    'unique. Use method="draws".'
                )
            advance()
    return pd.DataFrame(columns).rename_axis(columns="parameter")


def _collect_input_values(config: PointConfig, labels: Sequence[str]) -> dict[str, Array]:
    """Return the values of `labels` and of every other parameter that the model options do not determine.

    Tracing all of them lets one compiled calibration serve every choice of `labels`.
    """
    model = config.model
    is_derived = {
        "zeta": model.peer_effects != "none",
        "phi": model.baseline == "data",
        "gamma": bool(model.school_effect),
    }
    free_labels = [label for label, (name, _) in PARAMETER_LABELS.items() if not is_derived.get(name)]
    return {label: np.float64(config.get_value(label)) for label in [*labels, *free_labels]}


def _compute_equilibrium_tangent(
    equilibrium: Equilibrium, economy_tangent: Economy, tol: float
) -> Equilibrium:
    """Compute the tangent of `equilibrium` along `economy_tangent`, as a pytree of the same structure."""
    tangent = _compute_generation_tangent(
        equilibrium.economy.to_arrays(), economy_tangent.get_array_fields(), equilibrium.unknowns, tol
    )
    integer_tangent = np.zeros((), jax.dtypes.float0)
    return Equilibrium(
        **vars(tangent),
        economy=economy_tangent,
        residual=np.float64(0),
        sweeps=integer_tangent,
        converged=integer_tangent,
    )


@jit
def _compute_generation_tangent(
    economy: EconomyArrays, field_tangents: _Fields, solution: Unknowns, tol: float
) -> Generation:
    """Differentiate the steady state `solution` of `economy` implicitly, along `field_tangents`."""

    def compute_generation(fields: _Fields) -> Generation:
        return compute_differentiable_results(
            MapInputs(dataclasses.replace(economy, **fields)), solution, tol
        )

    return jax.jvp(compute_generation, (economy.get_array_fields(),), (field_tangents,))[1]


def _remove_labels(equilibrium: Equilibrium) -> Equilibrium:
    """Replace the economy of `equilibrium` by its arrays and scales, for compiled code."""
    economy = equilibrium.economy
    arrays = _ScaledEconomyArrays(**vars(economy.to_arrays()), places=_PlaceScales(economy.places.scales))
    return dataclasses.replace(equilibrium, economy=arrays)  # type: ignore[arg-type]


def _get_differentiable_fields(equilibrium: Equilibrium) -> tuple[_Fields, _Fields]:
    """Return the fields of the generation and those of its economy, without the geography and the solver's status."""
    generation_fields = {
        field.name: getattr(equilibrium, field.name) for field in dataclasses.fields(Generation)
    }
    return generation_fields, equilibrium.economy.get_array_fields()


@jit
def _compute_measure_tangents(
    equilibria: tuple[Equilibrium, Equilibrium],
    tangents: tuple[tuple[_Fields, _Fields], tuple[_Fields, _Fields]],
    mask: Array | None,
) -> IntervalMeasures:
    """Differentiate `compute_interval_measures` at the unlabelled (baseline, reform), along `tangents`."""

    def compute_measures(*fields: tuple[_Fields, _Fields]) -> IntervalMeasures:
        baseline, reform = (
            dataclasses.replace(
                equilibrium,
                **generation_fields,
                economy=dataclasses.replace(equilibrium.economy, **economy_fields),
            )
            for equilibrium, (generation_fields, economy_fields) in zip(equilibria, fields, strict=True)
        )
        return compute_interval_measures(baseline, reform, mask)

    return jax.jvp(compute_measures, tuple(map(_get_differentiable_fields, equilibria)), tangents)[1]
