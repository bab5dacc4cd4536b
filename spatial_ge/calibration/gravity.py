"""Estimation of moving costs from flows between markets, by the gravity regression [13].

The regression has origin and destination effects, covers all pairs of markets, and gives the same estimates as `ppml`.
`benchmarks/gravity.py` times it against pyfixest.

The covariates are `move`, `log_distance`, `other_state`, `other_division` and `other_urban`, in that order. Three kinds
of flows need special treatment:

- If a covariate is collinear with earlier ones, as with one division or two markets, it is dropped with a warning.
- If a cost is infinite, as when nobody crosses a division, its covariate is dropped with a warning. Unlike `ppml`, the
  step keeps the zero flows, which inflates the other costs. An infinite cost would split the economy into closed parts
  that have no unique steady state.
- If there are no stayers, no movers, or no arrivals in some market, the step raises `InputError`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import FLOWS_BY_TYPE, TYPES, Dataset
from spatial_ge.data.distances import compute_great_circle_distances
from spatial_ge.errors import InputError
from spatial_ge.estimators.linear_algebra import ColumnNorms, compute_triangular_factor
from spatial_ge.estimators.results import Estimates, emit_warnings
from spatial_ge.estimators.separation import find_separated_rows
from spatial_ge.estimators.two_way import fit_two_way_ppml
from spatial_ge.formatting import format_names
from spatial_ge.progress import log_progress

COVARIATES = ("move", "log_distance", "other_state", "other_division", "other_urban")
_MAX_NAMED_MARKETS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Gravity:
    """The gravity regressions. There are M markets, and G flow columns: 1 for all types together, or 4."""

    flows: np.ndarray  # (G, M, M) over five years, origin by destination
    kernel: np.ndarray  # (G, M, M) K = exp(−ι·X)
    destination_effects: np.ndarray  # (G, M) ψ, with mean zero
    costs: pd.DataFrame  # ι, type by covariate; 0 where a covariate is dropped for that type only
    estimates: Mapping[str, Estimates]  # by type; the coefficients are −ι
    notes: tuple[str, ...] = ()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients, −ι, of all types with their confidence intervals, indexed by type and term."""
        return pd.concat({name: fit.tidy(level) for name, fit in self.estimates.items()}, names=["type"])

    def __repr__(self) -> str:
        return "\n\n".join(repr(fit) for fit in dict.fromkeys(self.estimates.values()))


def _get_flow_columns(dataset: Dataset) -> list[str]:
    return list(FLOWS_BY_TYPE) if set(FLOWS_BY_TYPE) <= set(dataset.flows.columns) else ["flow"]


def compute_five_year_flows(dataset: Dataset) -> np.ndarray:
    """Compute the flow matrices, (G, M, M). Unlisted pairs are zero, and one-year flows are chained [OA.3]."""
    if dataset.assumed_moves is not None:
        raise InputError(
            "This function needs measured flows between markets; the dataset's flows are imputed."
        )
    markets = pd.Index(dataset.markets["market"])
    origins, destinations = (_find_markets(dataset.flows[end], markets) for end in ("origin", "destination"))
    columns = _get_flow_columns(dataset)
    flows = np.zeros((len(columns), len(markets), len(markets)))
    for matrix, column in zip(flows, columns, strict=True):
        np.add.at(matrix, (origins, destinations), dataset.flows[column].to_numpy(dtype=float))
        if dataset.flow_years == 1:
            totals = matrix.sum(axis=1, keepdims=True)
            _require_positive_totals(totals.ravel(), markets, column, "origin")
            matrix[:] = totals * np.linalg.matrix_power(matrix / totals, 5)
    return flows


def build_moving_covariates(markets: pd.DataFrame) -> np.ndarray:
    """Build X, (5, M, M), in the order of `COVARIATES`. Each matrix is symmetric, with a zero diagonal."""
    covariates = np.empty((len(COVARIATES), len(markets), len(markets)))
    covariates[0] = 1 - np.eye(len(markets))
    distance = compute_great_circle_distances(markets["latitude"].to_numpy(), markets["longitude"].to_numpy())
    covariates[1] = covariates[0] * np.log(np.maximum(distance, 1))
    for matrix, column in zip(covariates[2:], ("state", "division", "urban"), strict=True):
        codes = pd.factorize(markets[column])[0]
        matrix[:] = codes[:, None] != codes
    return covariates


def _find_markets(ids: pd.Series, markets: pd.Index) -> np.ndarray:
    """Find the index in `markets` of each of `ids`, a column of the flows, and raise InputError if one is unknown."""
    indices = markets.get_indexer(ids)
    if (indices < 0).any():
        unknown_id = ids[indices < 0].tolist()[0]
        raise InputError(f"flows, column {ids.name!r}: market {unknown_id!r} is not in the table of markets.")
    return indices


def _require_positive_totals(totals: np.ndarray, markets: pd.Index, column: str, role: str) -> None:
    """Raise InputError if a market's total flow, as an "origin" or a "destination", is zero."""
    if not totals.all():
        names = format_names(markets[totals == 0][:_MAX_NAMED_MARKETS])
        raise InputError(
            f"flows, column {column!r}: no positive flow has the {role} {names}. "
            "Every market needs a positive flow, which may be that of its stayers."
        )


def _has_full_rank(covariates: np.ndarray, demeaned: np.ndarray) -> bool:
    """Return whether `demeaned`, (K, cells), has rank K, relative to the norms of the original `covariates`."""
    if not covariates.size:
        return False
    weights = np.ones(covariates.shape[1])
    factor = compute_triangular_factor(demeaned.T, weights)
    independent = ColumnNorms(weights, covariates.T).find_independent_columns(factor, range(len(covariates)))
    return len(independent) == len(covariates)


def _select_covariates(
    flows: np.ndarray, covariates: np.ndarray, origins: np.ndarray
) -> tuple[list[int], list[int]]:
    """Return the indices of the identified covariates, and of those that separate the zero flows.

    Among collinear covariates, the first is kept. `origins` are the indices of the markets with a positive outflow.
    """
    # Two markets with stayers and with flows in both directions identify ι·X between them, whatever the market
    # effects. Full rank over such pairs excludes both collinearity and separation, so the slower checks are skipped.
    has_flow = (flows > 0) & (flows.diagonal() > 0)
    pair_covariates = covariates[:, np.triu(has_flow & has_flow.T, 1)]
    if _has_full_rank(pair_covariates, pair_covariates):
        return list(range(len(covariates))), []
    identified: list[int] = []
    separating = []
    for candidate in range(len(covariates)):
        trial = [*identified, candidate]
        if not _has_full_rank(pair_covariates[trial], pair_covariates[trial]):
            matrices = covariates[trial][:, origins]
            demeaned = matrices - matrices.mean(axis=1, keepdims=True)
            demeaned -= demeaned.mean(axis=2, keepdims=True)
            cells = matrices.reshape(len(trial), -1)
            if not _has_full_rank(cells, demeaned.reshape(cells.shape)):
                continue
            factors = list(np.indices(matrices.shape[1:]).reshape(2, -1))
            if find_separated_rows(flows[origins].ravel(), cells.T, factors).any():
                separating.append(candidate)
                continue
        identified = trial
    return identified, separating


def _describe_dropped_covariates(
    column: str, covariates: np.ndarray, identified: list[int], separating: list[int]
) -> list[str]:
    """Return a note for each reason for which covariates are dropped from the regression of `column`."""
    if covariates.shape[1] == 1:
        return [
            f"There is one market, so there are no moving costs to estimate: dropped {format_names(COVARIATES)}."
        ]
    redundant = [index for index in range(len(COVARIATES)) if index not in identified + separating]
    notes = []
    if constant := [COVARIATES[index] for index in redundant if not covariates[index].any()]:
        notes.append(f"Moving costs leave out {format_names(constant)}: no two markets differ in this.")
    if collinear := [COVARIATES[index] for index in redundant if covariates[index].any()]:
        reason = "collinear with the market effects and the other covariates"
        notes.append(f"Moving costs leave out {format_names(collinear)}: {reason}.")
    if separating:
        names = format_names(COVARIATES[index] for index in separating)
        notes.append(
            f"Moving costs from {column!r} leave out {names}: the zero "
            "flows are separated (as when nobody crosses such a border), so the cost has no finite estimate. "
            "The zeros stay in the regression and the other costs account for them, so the model allows a "
            "few such moves."
        )
    return notes


def _fit_flow_column(
    flows: np.ndarray, covariates: np.ndarray, markets: pd.Index, column: str
) -> tuple[Estimates, np.ndarray]:
    """Fit the regression of one flow matrix, (M, M), and return its estimates and destination effects, (M,)."""
    _require_positive_totals(flows.sum(axis=0), markets, column, "destination")
    origins = np.flatnonzero(flows.any(axis=1))
    identified, separating = _select_covariates(flows, covariates, origins)
    if len(markets) > 1 and COVARIATES.index("move") not in identified:
        raise InputError(
            f"flows, column {column!r}: the coefficient of 'move' has no finite estimate. The flows must include "
            "stayers, and movers in both directions. If one type is too rare, give a single 'flow' column for all."
        )
    notes = _describe_dropped_covariates(column, covariates, identified, separating)
    if len(origins) < len(markets):
        empty_origins = format_names(markets.delete(origins)[:_MAX_NAMED_MARKETS])
        notes.append(
            f"Moving costs from {column!r} ignore origins that have no flows, such as {empty_origins}."
        )
    if len(origins) < len(markets) or len(identified) < len(covariates):
        flows, covariates = flows[origins], covariates[identified][:, origins]
    coefficients, covariance, destination_effects = fit_two_way_ppml(flows, covariates)
    is_saturated = flows.size <= len(identified) + sum(flows.shape) - 1
    estimates = Estimates.from_arrays(
        [COVARIATES[index] for index in identified],
        coefficients,
        np.full_like(covariance, np.nan) if is_saturated else covariance,
        title=f"PPML of {column}, absorbing origin and destination",
        rows_used=flows.size,
        rows_dropped=len(markets) ** 2 - flows.size,
        errors="robust, no small-sample factor",
        notes=tuple(notes),
    )
    return estimates, destination_effects


def _compute_kernel(costs: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Compute K = exp(−ι·X), (G, M, M), from `costs`, (G, 5), so that it is exactly symmetric.

    The loop replaces a BLAS product, whose threads may round the entries (i, j) and (j, i) differently.
    """
    kernel = np.zeros((len(costs), *covariates.shape[1:]))
    for cost, covariate in zip(costs.T, covariates, strict=True):
        kernel -= cost[:, None, None] * covariate
    return np.exp(kernel, out=kernel)


def estimate_gravity(dataset: Dataset) -> Gravity:
    """Regress five-year flows, zeros and stayers included, on `COVARIATES` and market effects by PPML [13].

    A covariate that the flows do not identify is dropped with a warning, which the result keeps in `notes`.
    """
    log_progress("Estimating moving costs")
    flows, covariates = compute_five_year_flows(dataset), build_moving_covariates(dataset.markets)
    markets = pd.Index(dataset.markets["market"])
    results = [
        _fit_flow_column(matrix, covariates, markets, column)
        for matrix, column in zip(flows, _get_flow_columns(dataset), strict=True)
    ]
    fits, destination_effects = zip(*results, strict=True)
    costs = np.array([-fit.coef.reindex(COVARIATES, fill_value=-0.0).to_numpy() for fit in fits])
    notes = tuple(dict.fromkeys(note for fit in fits for note in fit.notes))
    emit_warnings(notes)

    fit_indices = [index % len(fits) for index in range(len(TYPES))]
    cost_table = pd.DataFrame(costs[fit_indices], pd.Index(TYPES, name="type"), list(COVARIATES))
    return Gravity(
        flows=flows,
        kernel=_compute_kernel(costs, covariates),
        destination_effects=np.array(destination_effects),
        costs=cost_table[[name for name in COVARIATES if any(name in fit.coef for fit in fits)]],
        estimates={name: fits[index] for name, index in zip(TYPES, fit_indices, strict=True)},
        notes=notes,
    )
