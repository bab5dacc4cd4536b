"""Tables that compare a steady state with the data, and descriptive statistics of the data."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from spatial_ge.calibration.gravity import Gravity
from spatial_ge.data.dataset import COLLEGE_RATES, EDUCATIONS, FUNDING, POPULATIONS, TYPES, WAGES
from spatial_ge.errors import InputError
from spatial_ge.model.core.population import compute_college_share
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places

CAPTIONS = {
    "fit": "Correlation of the steady state with the data, across places, unweighted",
    "variance": "Shares of variance, by parents' education, weighted by children",
    "segregation": "Theil's H of segregation by education in the data, between and within markets",
    "stayers": "Share of young adults who stay in their market",
    "taxes": "Tax rates implied by the data; means are unweighted",
    "statistics": "The data in their own units, across places, unweighted",
}
_PERCENTILES = (10, 25, 50, 75, 90)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """The tables that `CAPTIONS` describes. A variance share or a correlation of a constant variable is NaN."""

    fit: pd.DataFrame
    variance: pd.DataFrame
    segregation: pd.DataFrame
    stayers: pd.DataFrame
    taxes: pd.DataFrame
    statistics: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{CAPTIONS[name]}\n{table.to_string(float_format='{:.4g}'.format, na_rep='-', index_names=False)}"
            for name, table in vars(self).items()
        )


def require_converged_equilibrium(argument: str, value: object) -> None:
    """Raise InputError, naming the parameter `argument`, unless `value` is a converged `Equilibrium`."""
    if not (isinstance(value, Equilibrium) and value.converged):
        received = "one that has not converged" if isinstance(value, Equilibrium) else type(value).__name__
        raise InputError(
            f"{argument} must be a converged equilibrium, such as solve returns; got {received}."
        )


def compute_diagnostics(baseline: Equilibrium, gravity: Gravity | None = None) -> Diagnostics:
    """Compute all diagnostic tables for `baseline`. Without `gravity`, the observed stayer shares are omitted."""
    require_converged_equilibrium("baseline", baseline)
    baseline = jax.device_get(baseline)
    economy, places = baseline.economy, baseline.economy.places
    correlations = {
        name: np.corrcoef(data, model)[0, 1] if _has_variation(data) and _has_variation(model) else np.nan
        for name, (data, model) in pair_data_with_model(baseline).items()
    }
    tax_rates = {
        "federal, on wages": economy.federal_tax,
        "mean state, on wages": economy.state_tax.mean(),
        "mean local, on rents": economy.rent_tax.mean(),
    }
    return Diagnostics(
        fit=pd.Series(correlations, name="correlation").rename_axis("outcome").to_frame(),
        variance=_decompose_variance(baseline),
        segregation=_compute_segregation(places),
        stayers=_compute_stayer_shares(baseline, gravity),
        taxes=pd.Series(tax_rates, name="rate", dtype=float).rename_axis("tax").to_frame(),
        statistics=_compute_summary_statistics(places),
    )


def _extract_observed_outcomes(places: Places) -> dict[str, np.ndarray]:
    """Return each outcome in the data's units: wages by market, and the others by neighborhood."""
    table = places.neighborhoods
    return {
        **{name: table[name].to_numpy() for name in POPULATIONS},
        "college_share": compute_college_share(table[list(POPULATIONS)].to_numpy().T),
        **{name: table[name].to_numpy() for name in COLLEGE_RATES},
        "rent": table["rent"].to_numpy(),
        "funding_per_student": (table[list(FUNDING)].sum(axis=1) / table["students"]).to_numpy(),
        **{name: places.markets[name].to_numpy() for name in WAGES},
    }


def pair_data_with_model(baseline: Equilibrium) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return, for each outcome, its observed values in the data's units and those of `baseline` in the model's."""
    observed = _extract_observed_outcomes(baseline.economy.places)
    fitted = [
        *baseline.population,
        compute_college_share(baseline.population),
        *baseline.college_rate,
        baseline.rent,
        baseline.funding,
        *baseline.wage,
    ]
    return {name: (observed[name], np.asarray(values)) for name, values in zip(observed, fitted, strict=True)}


def _has_variation(values: np.ndarray) -> bool:
    return bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def _compute_covariance_share(component: np.ndarray, total: np.ndarray, weights: np.ndarray) -> float:
    """Compute the weighted cov(component, total) / var(total), or NaN if `total` is constant."""
    if not _has_variation(total):
        return np.nan
    covariance = np.cov(component, total, aweights=weights, ddof=0)
    return float(covariance[0, 1] / covariance[1, 1])


def _decompose_variance(baseline: Equilibrium) -> pd.DataFrame:
    """Decompose the variances of the college log-odds and of the education index E across neighborhoods.

    σE times the log-odds is the return to education plus E [11]. E is the sum of a funding term, Q and a peer term.
    """
    economy, parameters = baseline.economy, baseline.economy.parameters
    returns = (baseline.value[1] - baseline.value[0])[economy.market]
    shares = {}
    for row, education in enumerate(EDUCATIONS):
        index = baseline.education_index[row]
        components = {
            ("college log-odds", "return to education"): (returns, returns + index),
            ("college log-odds", "education index"): (index, returns + index),
            ("education index", "school funding"): (parameters.gamma[row] * np.log(baseline.funding), index),
            ("education index", "education productivity"): (economy.education_productivity[row], index),
        }
        if np.any(parameters.zeta):
            peer_term = parameters.zeta[row] * np.log(compute_college_share(baseline.population))
            components["education index", "peers"] = (peer_term, index)
        shares[education] = {
            key: _compute_covariance_share(component, total, baseline.children[row])
            for key, (component, total) in components.items()
        }
    return pd.DataFrame(shares).rename_axis(["variance of", "part"])


def _compute_theil_index(counts: np.ndarray) -> float:
    """Compute Theil's H for `counts`, (groups, places): one minus mean local entropy over national entropy."""
    national_counts = counts.sum(1)
    local_entropy = -(counts * np.log(counts / counts.sum(0))).sum()
    return float(1 + local_entropy / (national_counts @ np.log(national_counts / national_counts.sum())))


def _compute_segregation(places: Places) -> pd.DataFrame:
    """Compute Theil's H by education, for non-parents and for parents, between and within markets."""
    adults = places.neighborhoods[list(POPULATIONS)]
    adults_by_market = adults.groupby(places.market).sum()
    rows = {}
    for offset, name in enumerate(("non-parents", "parents")):
        total, between = (
            _compute_theil_index(table.to_numpy().T[offset::2]) for table in (adults, adults_by_market)
        )
        rows[name] = (total, between, total - between, 1 - between / total if total > 1e-12 else np.nan)
    return pd.DataFrame(rows, ["total", "between", "within", "within_share"]).T.rename_axis("adults")


def _compute_stayer_shares(baseline: Equilibrium, gravity: Gravity | None) -> pd.DataFrame:
    """Compute the share of each type that stays in its market, in the five-year flows and in `baseline`."""
    table = pd.DataFrame(index=pd.Index(TYPES, name="type"))
    if gravity is not None:
        observed_shares = np.trace(gravity.flows, axis1=1, axis2=2) / gravity.flows.sum((1, 2))
        table["data"] = np.broadcast_to(observed_shares, len(TYPES))
    stay_probability = baseline.migration().diagonal(axis1=1, axis2=2)
    table["steady_state"] = np.average(stay_probability, axis=1, weights=baseline.young)
    return table


def _compute_summary_statistics(places: Places) -> pd.DataFrame:
    """Compute the unweighted mean, standard deviation and percentiles of each observed outcome."""
    rows = {
        name: (values.mean(), values.std(), *np.percentile(values, _PERCENTILES))
        for name, values in _extract_observed_outcomes(places).items()
    }
    labels = ["mean", "sd", *(f"p{percentile}" for percentile in _PERCENTILES)]
    return pd.DataFrame(rows, labels).T.rename_axis("variable")
