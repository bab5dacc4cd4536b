"""The named specifications of the kinship model: their parameters, bounds and restrictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.mobility.kin.paths import SEXES
from spatial_ge.mobility.kin.process import INADMISSIBLE_MESSAGE, KinshipProcess, Parameters

Bounds = dict[str, tuple[float, float]]
_CORRELATION_BOUNDS, _Q_BOUNDS, _SHARE_BOUNDS = (-0.99, 0.99), (0.01, 0.99), (0.0, 1.0)
_INHERITANCE_BOUNDS: Bounds = {"beta": (-0.5, 1.0), "gamma": (0.0, 1.2), "q": _Q_BOUNDS}
_SORTING_BOUNDS: Bounds = dict.fromkeys(("rho_zz", "rho_zy", "rho_yy"), _CORRELATION_BOUNDS)
_SIBLING_BOUNDS: Bounds = {"sigma_x": _SHARE_BOUNDS, "sigma_e": _SHARE_BOUNDS}
_SYMMETRIC_BOUNDS = _INHERITANCE_BOUNDS | _SORTING_BOUNDS | _SIBLING_BOUNDS
# The search excludes the endpoints of q and of the correlations, but a user may pass them.
_VALID_RANGES = {_CORRELATION_BOUNDS: (-1.0, 1.0), _Q_BOUNDS: _SHARE_BOUNDS}
_SEX_SPECIFIC_BOUNDS = {
    name: _SYMMETRIC_BOUNDS.get(name, _SHARE_BOUNDS) for name in ("beta", "gamma", "ay", "az", "q")
}
_SIBLING_PAIR_BOUNDS = {"mm": _SHARE_BOUNDS, "mf": (-1.0, 1.0), "ff": _SHARE_BOUNDS}
_TWO_SEX_BOUNDS: Bounds = {
    **{f"{name}_{sex}": bounds for name, bounds in _SEX_SPECIFIC_BOUNDS.items() for sex in SEXES},
    **dict.fromkeys(("rho_zz", "rho_zy", "rho_yz", "rho_yy"), _CORRELATION_BOUNDS),
    **{f"{name}_{pair}": bounds for name in _SIBLING_BOUNDS for pair, bounds in _SIBLING_PAIR_BOUNDS.items()},
}


@dataclass(frozen=True)
class ModelSpecification:
    """A named parameterization of the kinship model.

    Attributes:
        name: The value of the argument `model`.
        bounds: The search bounds of each free parameter.
        compute_implied: Maps the free parameters to the values that the restriction implies.
        reported_names: The implied values that are reported with the estimates.
        by_sex: Whether the parameters differ by sex.
        two_factor: Whether the model has a genetic factor.
        blood_kin: Whether the parameters are only those identified by blood relatives.
    """

    name: str
    bounds: Bounds
    compute_implied: Callable[[Parameters], Parameters] = lambda _: {}
    reported_names: tuple[str, ...] = ()
    by_sex: bool = False
    two_factor: bool = False
    blood_kin: bool = False

    def build_process(self, values: Parameters) -> KinshipProcess:
        """Expand the free parameters `values` to those of the two-sex model, and build their process."""
        parameters = {**values, **self.compute_implied(values)}
        if not self.by_sex:
            half = np.full_like(parameters["q"], 0.5)
            parameters |= {"ay": half, "az": half, "rho_yz": parameters["rho_zy"]}
            parameters |= {
                name: parameters[name.rsplit("_", 1)[0]] for name in _TWO_SEX_BOUNDS if name not in parameters
            }
        return KinshipProcess(parameters)

    def validate_parameters(self, values: Mapping[str, float], *, complete: bool) -> dict[str, np.ndarray]:
        """Check the names and ranges of `values`, and convert them to arrays.

        `complete` requires every parameter.
        """
        hint = f"model={self.name!r} has the parameters {', '.join(self.bounds)}."
        if unknown := [name for name in values if name not in self.bounds]:
            raise InputError(f"Unknown parameter {unknown[0]!r}; {hint}")
        if complete and (missing := [name for name in self.bounds if name not in values]):
            raise InputError(f"parameters is missing {', '.join(missing)}; {hint}")
        for name, value in values.items():
            minimum, maximum = _VALID_RANGES.get(self.bounds[name], self.bounds[name])
            if not (isinstance(value, Real) and minimum <= float(value) <= maximum):
                raise InputError(f"{name} must be a number from {minimum:g} to {maximum:g}; got {value!r}.")
        return {name: np.asarray(value, dtype=float) for name, value in values.items()}

    def build_admissible_process(self, values: Mapping[str, float]) -> KinshipProcess:
        """Build the process of a user's `values`, raising `InputError` if they are invalid or inadmissible."""
        process = self.build_process(self.validate_parameters(dict(values), complete=True))
        if violations := process.describe_violations():
            raise InputError(INADMISSIBLE_MESSAGE.format(violations))
        return process


def _restrict_pure_latent(parameters: Parameters) -> Parameters:
    """Return the values implied when only z is inherited and spouses sort on z alone."""
    g = parameters["gamma"] * (1 + parameters["rho_zz"]) / 2
    return {
        "beta": np.zeros_like(g),
        "rho_zy": parameters["rho_zz"] * np.sqrt(parameters["q"]),
        "rho_yy": parameters["rho_zz"] * parameters["q"],
        "g": g,
        "kappa": parameters["gamma"] * g * parameters["q"] + parameters["sigma_e"],
    }


def _restrict_additive_genetic(parameters: Parameters) -> Parameters:
    """Return the values implied by the pure latent model with γ = 1 and no shocks shared by siblings."""
    zero = np.zeros_like(parameters["q"])
    genetic = {"gamma": zero + 1, "sigma_x": zero, "sigma_e": zero}
    return {**genetic, **_restrict_pure_latent({**parameters, **genetic})}


def _restrict_blood_kin(parameters: Parameters) -> Parameters:
    """Return the pure latent parameters with ρzz = 1 that reproduce q, g and κ.

    Every (γ, ρzz) with the same g fits blood relatives equally well, and ρzz = 1 is admissible whenever
    another value is.
    """
    normalization = {
        "gamma": parameters["g"],
        "rho_zz": np.ones_like(parameters["g"]),
        "sigma_e": parameters["kappa"] - parameters["g"] ** 2 * parameters["q"],
    }
    return {**normalization, **_restrict_pure_latent({**parameters, **normalization})}


def _restrict_sorting_on_y(parameters: Parameters) -> Parameters:
    """Return the spouse correlations implied by S = ρyy (1, c)′(1, c), solved jointly with c."""
    c_over_q = 1 / (1 - parameters["beta"] * parameters["gamma"] * (1 + parameters["rho_yy"]) / 2)
    loading = np.sqrt(parameters["q"]) * c_over_q
    return {"rho_zy": parameters["rho_yy"] * loading, "rho_zz": parameters["rho_yy"] * loading**2}


def _omit_bounds(*names: str) -> Bounds:
    """Return the bounds of the symmetric model without the parameters `names`."""
    return {name: bounds for name, bounds in _SYMMETRIC_BOUNDS.items() if name not in names}


_OUTCOME_CORRELATIONS = ("rho_zy", "rho_yy")
SPECIFICATIONS = {
    specification.name: specification
    for specification in (
        ModelSpecification("symmetric", _SYMMETRIC_BOUNDS),
        ModelSpecification("two_sex", _TWO_SEX_BOUNDS, by_sex=True),
        ModelSpecification("two_factor", {**_SYMMETRIC_BOUNDS, "h": _SHARE_BOUNDS}, two_factor=True),
        ModelSpecification(
            "pure_latent",
            _omit_bounds("beta", *_OUTCOME_CORRELATIONS),
            _restrict_pure_latent,
            (*_OUTCOME_CORRELATIONS, "g", "kappa"),
        ),
        ModelSpecification(
            "additive_genetic",
            {"q": _Q_BOUNDS, "rho_zz": _CORRELATION_BOUNDS},
            _restrict_additive_genetic,
            (*_OUTCOME_CORRELATIONS, "g"),
        ),
        ModelSpecification(
            "sorting_on_y", _omit_bounds("rho_zz", "rho_zy"), _restrict_sorting_on_y, ("rho_zz", "rho_zy")
        ),
    )
}
# The parameters of the pure latent model that blood relatives identify.
_BLOOD_KIN_BOUNDS: Bounds = {
    "q": (1e-6, 1.0),
    "g": _SHARE_BOUNDS,
    "kappa": _SHARE_BOUNDS,
    "sigma_x": _SHARE_BOUNDS,
}
BLOOD_KIN = ModelSpecification("pure_latent", _BLOOD_KIN_BOUNDS, _restrict_blood_kin, blood_kin=True)


def get_specification(name: str) -> ModelSpecification:
    """Return the specification for the value `name` of the argument `model`."""
    if name not in SPECIFICATIONS:
        raise InputError(f"model must be one of {', '.join(map(repr, SPECIFICATIONS))}; got {name!r}.")
    return SPECIFICATIONS[name]
