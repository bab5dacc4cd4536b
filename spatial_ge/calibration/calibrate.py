"""Calibration of an economy whose prices and choices equal those of a dataset.

This module is the boundary of the calibration. It resolves options, validates, and attaches labels. The arithmetic is
in `inversion`, which takes and returns arrays only.
"""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.calibration.gravity import Gravity, estimate_gravity
from spatial_ge.calibration.imputed_moving_costs import build_observed_without_flows
from spatial_ge.calibration.inversion import invert_fundamentals
from spatial_ge.calibration.local_funding import limit_local_funding
from spatial_ge.calibration.observed import Observed, build_observed
from spatial_ge.calibration.options import ModelOptions, ParameterOverrides
from spatial_ge.calibration.peer_effects import compute_zeta
from spatial_ge.calibration.school_effect import Schools
from spatial_ge.calibration.validation import (
    validate_baseline,
    validate_data_baseline_settings,
    validate_economy,
)
from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import InputError
from spatial_ge.io.settings import validate_settings
from spatial_ge.model.core.population import (
    compute_children,
    compute_type_shares,
    repeat_by_type,
    sum_by_education,
)
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.model.economy import Economy
from spatial_ge.model.fields import check_field, create_zeros
from spatial_ge.model.parameters import create_parameters
from spatial_ge.model.places import Places, describe_flagged_places
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.model.units import compute_units
from spatial_ge.solvers.tracing import get_array_namespace

# The fields of an economy that are zero until a policy sets them.
_POLICY_FIELDS = (
    "pupil_grant",
    "funding_floor",
    "building_cost",
    "replaced_federal_tax",
    "replaced_state_tax",
    "replaced_rent_tax",
    "priced_housing",
    "unused_tax_relief",
)


def calibrate(
    data: Dataset,
    parameters: ParameterOverrides | None = None,
    *,
    elastic_housing: bool | None = None,
    peer_effects: str | None = None,
    parent_amenities: str | None = None,
    baseline: str | None = None,
    school_years: float | None = None,
    local_ownership: float | None = None,
    school_effect: float | None = None,
    **more_parameters: object,
) -> Economy:
    """Estimate moving costs by PPML, then invert every fundamental and tax rate.

    An option that is None takes its value from the dataset's `[model]` table, or else the default stated below.

    Args:
        data: A dataset, such as `read_dataset` returns.
        parameters: Values that override the published parameters, by name. The economy is differentiable in them.
        elastic_housing: Whether housing supply responds to rents, with the elasticities in the column
            `housing_elasticity`. The default is False.
        peer_effects: The strength of peer effects: "none" (the default), "low", "medium" or "high".
        parent_amenities: With "scaled" (the default), parents' amenities are `theta` times non-parents'. With
            "exact", they are fitted to parents' own choices.
        baseline: With "data" (the default), the data are the steady state. With "paper", the baseline is the steady
            state to which the calibrated economy converges. If `baseline` is not set, setting `theta`,
            `parent_amenities`, `amenity_level` or `phi` (unless parents are imputed) selects "paper", with a note.
        school_years: The years of school, which convert a count of pupils into college entrants per year. The
            default is 13.
        local_ownership: The share of a state's net rents that goes to its own adults and not to the nation's. The
            default is 0.65. It is 0 under the paper's baseline.
        school_effect: The percentage points that four years of higher funding add to the college rate, such as 2.8.
            The increase is 6.3% of mean funding per pupil, or $1,000 in the US. This option sets `gamma`, and
            requires `baseline="data"`.
        **more_parameters: Parameter overrides as keywords, such as `sigma_n=0.2`.

    Returns:
        The `Economy`, for `solve` and `study`.

    Example:
        >>> import spatial_ge as sg
        >>> data = sg.demo_dataset(markets=12, neighborhoods=40)
        >>> float(sg.calibrate(data, sigma_n=0.2).parameters.sigma_n)
        0.2
    """
    if not isinstance(data, Dataset):
        raise InputError(f"data must be a Dataset, such as read_dataset returns; got {type(data).__name__}.")
    overrides = {**({} if parameters is None else parameters), **more_parameters}
    create_parameters(overrides)  # Validates the overrides before the slow gravity regression.
    settings = {
        "elastic_housing": elastic_housing,
        "peer_effects": peer_effects,
        "parent_amenities": parent_amenities,
        "baseline": baseline,
        "school_years": school_years,
        "local_ownership": local_ownership,
        "school_effect": school_effect,
    }
    explicit_settings = {name: value for name, value in settings.items() if value is not None}
    options = validate_settings(ModelOptions, explicit_settings, "calibrate")
    return Calibrator.from_dataset(data, options, overrides).build_economy(overrides)


@dataclasses.dataclass(frozen=True, eq=False)
class Calibrator:
    """The results of the calibration steps that depend on no parameter, for reuse across parameter values.

    Attributes:
        observed: The dataset as arrays, with the moving kernel and the mean utilities.
        options: The model options, with all defaults resolved.
        gravity: The gravity regression, or None if the flows are imputed.
    """

    observed: Observed
    options: ModelOptions
    gravity: Gravity | None = None

    @classmethod
    def from_dataset(cls, data: Dataset, options: ModelOptions, parameter_names: Iterable[str] = ()) -> Self:
        """Resolve the defaults of `options`, and estimate or impute the moving costs.

        `parameter_names` lists the parameters that will be set, estimated or varied, which may select the baseline.
        """
        options, paper_settings = options.resolve_defaults(data.provenance, parameter_names)
        validate_baseline(data.provenance, options, paper_settings)
        data = dataclasses.replace(data, provenance=data.provenance.append_imputations_to_name())
        if data.assumed_moves is not None:
            return cls(build_observed_without_flows(data), options)
        gravity = estimate_gravity(data)
        observed = build_observed(data, gravity.kernel, gravity.destination_effects, gravity.notes)
        places = dataclasses.replace(observed.places, paper_settings=paper_settings)
        return cls(dataclasses.replace(observed, places=places), options, gravity)

    @compute_in_float64
    def build_economy(self, overrides: ParameterOverrides | None = None) -> Economy:
        """Calibrate the economy at the published parameters, updated with `overrides`.

        The values of `overrides` may be traced by `jax.jit`, `jax.vmap` or `jax.grad`, in which case the checks on
        values are skipped. The economy's `moving_kernel` is the object `observed.moving_kernel`, not a copy.
        """
        overrides, options = overrides or {}, self.options
        observed, parameters, pupils_per_child = self._apply_baseline(create_parameters(overrides), overrides)
        parameters = self._derive_parameters(observed, parameters, pupils_per_child, overrides)

        places, xp = observed.places, get_array_namespace(options.local_ownership)
        local_ownership = xp.asarray(options.local_ownership, dtype=float)
        check_field("local_ownership", local_ownership, places)
        elasticity = (
            get_housing_elasticity(places) if options.elastic_housing else np.zeros_like(observed.rent)
        )
        fits_parents = np.bool_(options.baseline == "data" or options.parent_amenities == "exact")
        policy_fields: dict[str, Any] = {name: create_zeros(name, places) for name in _POLICY_FIELDS}
        economy = Economy(
            parameters,
            places=places,
            moving_kernel=observed.moving_kernel,
            pupils_per_child=pupils_per_child,
            local_ownership=local_ownership,
            school_years=np.float64(options.school_years),
            **invert_fundamentals(
                observed.to_arrays(), parameters, elasticity, pupils_per_child, local_ownership, fits_parents
            ),
            **compute_units(places.neighborhoods, observed.population, parameters, pupils_per_child),
            **policy_fields,
        )
        validate_economy(economy)
        return economy

    def _apply_baseline(
        self, parameters: Parameters, overrides: Mapping[str, object]
    ) -> tuple[Observed, Parameters, Array]:
        """Return the data, the parameters and the pupils per child, (N,), as the chosen baseline adjusts them."""
        observed, options = self.observed, self.options
        places = observed.places
        paper_settings = places.paper_settings if options.baseline == "paper" else ()
        validate_baseline(places.provenance, options, paper_settings)
        has_imputed_parents = "parents" in places.provenance.imputed

        data_baseline, pupils_per_child = None, np.ones_like(observed.rent)
        if options.baseline == "data":
            validate_data_baseline_settings(options, overrides, has_imputed_parents)
            stationary = observed.stationary
            data_baseline, pupils_per_child = stationary.data_baseline, stationary.pupils_per_child
            observed = dataclasses.replace(
                observed, college_rate=stationary.college_rate, mean_utility=stationary.mean_utility
            )
            if not has_imputed_parents:
                parameters = dataclasses.replace(parameters, phi=stationary.phi)
        if has_imputed_parents:
            adults = repeat_by_type(sum_by_education(observed.population))
            observed = dataclasses.replace(observed, population=compute_type_shares(parameters.phi) * adults)
        if data_baseline is not None and not data_baseline.legacy_method:
            observed, limited_ids = limit_local_funding(observed, parameters, pupils_per_child)
            data_baseline = data_baseline._replace(limited_ids=limited_ids)
        if (data_baseline, paper_settings) != (places.data_baseline, places.paper_settings):
            places = dataclasses.replace(places, data_baseline=data_baseline, paper_settings=paper_settings)
            observed = dataclasses.replace(observed, places=places)
        return observed, parameters, pupils_per_child

    def _derive_parameters(
        self, observed: Observed, parameters: Parameters, pupils_per_child: Array, overridden: Collection[str]
    ) -> Parameters:
        """Return `parameters` with the ζ that `peer_effects` implies and the γ that `school_effect` implies."""
        if (strength := self.options.peer_effects) != "none":
            if "zeta" in overridden:
                raise InputError(
                    f"zeta cannot be set together with peer_effects = {strength!r}, which sets it."
                )
            zeta = compute_zeta(strength, observed.population, observed.college_rate, parameters.sigma_e)
            parameters = dataclasses.replace(parameters, zeta=zeta)
        if (effect := self.options.school_effect) is not None:
            if "gamma" in overridden:
                raise InputError(
                    "gamma cannot be set or estimated together with school_effect, which sets it."
                )
            phi = get_array_namespace(parameters).asarray(parameters.phi)
            pupils = pupils_per_child * compute_children(observed.population, phi)
            schools = Schools(
                pupils, observed.college_rate, observed.funding.sum(0), self.options.school_years
            )
            parameters = dataclasses.replace(parameters, gamma=schools.solve_gamma(parameters, effect))
        return parameters


def get_housing_elasticity(places: Places) -> np.ndarray:
    """Return the column `housing_elasticity`, (N,), or raise InputError if it is absent or has missing values."""
    requirement = "elastic_housing requires the column 'housing_elasticity'"
    if "housing_elasticity" not in places.neighborhoods:
        raise InputError(f"{requirement} in the table of neighborhoods.")
    elasticity = places.neighborhoods["housing_elasticity"].to_numpy(float)
    if (is_missing := np.isnan(elasticity)).any():
        location = describe_flagged_places(places, "neighborhood", is_missing)
        raise InputError(f"{requirement}, which is empty {location}.")
    return elasticity
