"""Imputation of parents, college rates and flows for datasets that lack them."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from spatial_ge.data.dataset import ADULTS, COLLEGE_RATE, COLLEGE_RATES, POPULATIONS, AssumedMoves
from spatial_ge.data.options import DataOptions
from spatial_ge.formatting import format_list
from spatial_ge.io.headers import build_missing_column_error, normalize_column_name
from spatial_ge.io.tables import Table

PARENT_SHARE = (0.56, 0.63)  # The published phi, by education.
COLLEGE_GAP = 1.44  # The difference between the log-odds of the two college rates in the US data.
# The gravity estimates on the US data, and the share of young adults who stay in the US data baseline.
MOVING_COSTS = {"log_distance": 1.035, "other_state": 1.287, "other_division": 0.336, "other_urban": 1.304}
STAY_SHARE = 0.85

# The columns of the neighborhoods that each imputation produces and consumes.
OUTPUT_COLUMNS = {"parents": POPULATIONS, "college_rates": COLLEGE_RATES}
INPUT_COLUMNS = {"parents": ADULTS, "college_rates": (COLLEGE_RATE,)}
NOTE_PREFIXES = {
    "parents": "Parents are imputed",
    "college_rates": "College rates are imputed",
    "flows": "Flows are imputed",
}
MISSING_FLOWS_HINT = 'If there are no such data, set impute = ["flows"] under [data].'
_IMPUTATION_BY_OPTION = {"college_gap": "college_rates", "moving_costs": "flows", "stay_share": "flows"}


def select_imputations(neighborhoods: Table, requested: Collection[str]) -> list[str]:
    """Return the `requested` imputations whose output columns `neighborhoods` lacks.

    Absent columns that no requested imputation produces are recorded as errors of the table.
    """
    if not neighborhoods.headers:
        return []

    def list_absent_columns(columns: Collection[str]) -> list[str]:
        return [
            name for name in columns if name not in {*neighborhoods.frame, *neighborhoods.reported_columns}
        ]

    # An input column such as `pop_low` must not be suggested as a misspelling of `pop_low_parent`.
    input_names = {normalize_column_name(name) for columns in INPUT_COLUMNS.values() for name in columns}
    candidates = [
        name for name in neighborhoods.unused_columns if normalize_column_name(name) not in input_names
    ]
    imputations = []
    for imputation, columns in OUTPUT_COLUMNS.items():
        present_columns = [name for name in columns if name in neighborhoods.frame]
        if imputation in requested and all(
            neighborhoods.get_missing_mask(name).all() for name in present_columns
        ):
            neighborhoods.frame = neighborhoods.frame.drop(columns=present_columns)
        absent_columns = list_absent_columns(columns)
        if len(absent_columns) < len(columns):
            neighborhoods.errors += [
                build_missing_column_error(neighborhoods.label, name, candidates) for name in absent_columns
            ]
            neighborhoods.frame = neighborhoods.frame.drop(
                columns=list(INPUT_COLUMNS[imputation]), errors="ignore"
            )
        elif imputation not in requested:
            hint = _format_imputation_hint(imputation, neighborhoods.unused_columns)
            neighborhoods.add_error(f"there are no columns {format_list(map(repr, columns))}", hint)
        else:
            imputations.append(imputation)
    if "parents" in imputations:
        hint = (
            'impute = ["parents"] requires the adults by education. Add the column, or map it under columns.'
        )
        for name in list_absent_columns(ADULTS):
            neighborhoods.add_error(f"there is no column {name!r}", hint)
    return imputations


def _format_imputation_hint(imputation: str, unused_columns: Collection[str]) -> str:
    """Recommend `imputation`, and state whether the table's `unused_columns` include its inputs."""
    available_names = set(map(normalize_column_name, unused_columns))
    has_inputs = set(map(normalize_column_name, INPUT_COLUMNS[imputation])) <= available_names
    if imputation == "parents" and has_inputs:
        method = "to split 'pop_low' and 'pop_high' by the national shares of parents"
    elif imputation == "parents":
        method = "and provide the adults by education as 'pop_low' and 'pop_high'"
    elif has_inputs:
        method = "to derive both from 'college_rate'"
    else:
        method = "to derive both from the adults' college share, or from one column 'college_rate'"
    return (
        "Add them, or map them under columns. "
        f'If there are no such data, set impute = ["{imputation}"] under [data], {method}.'
    )


def apply_imputations(
    neighborhoods: pd.DataFrame, imputations: Collection[str], options: DataOptions
) -> list[str]:
    """Add the columns of `imputations` to the validated `neighborhoods`, in place.

    Returns:
        A note for each of `options` that has no effect, followed by a note for each imputation.
    """
    notes = [
        f'impute = ["{name}"] has no effect: the data have {name.replace("_", " ")}.'
        for name in options.impute
        if name not in imputations
    ]
    for option, name in _IMPUTATION_BY_OPTION.items():
        if getattr(options, option) is not None and name not in imputations:
            notes.append(f"{option} has no effect: {name.replace('_', ' ')} are not being imputed.")
    if "parents" in imputations:
        notes.append(_impute_parents(neighborhoods))
    if "college_rates" in imputations:
        college_gap = COLLEGE_GAP if options.college_gap is None else options.college_gap
        notes.append(_impute_college_rates(neighborhoods, college_gap))
    if "flows" in imputations:
        notes.append(_describe_assumed_moves(build_assumed_moves(options)))
    return notes


def _impute_parents(neighborhoods: pd.DataFrame) -> str:
    """Replace the adults by education with the four types, split by `PARENT_SHARE`, and return the note."""
    for column, phi in zip(ADULTS, PARENT_SHARE, strict=True):
        adults = neighborhoods.pop(column)
        neighborhoods[f"{column}_nonparent"] = adults * (1 - phi)
        neighborhoods[f"{column}_parent"] = adults * phi
    return (
        f"{NOTE_PREFIXES['parents']}: they are the same share of each education's adults in every place "
        f"({PARENT_SHARE[0]:.0%} and {PARENT_SHARE[1]:.0%}, unless phi is set)."
    )


def _impute_college_rates(neighborhoods: pd.DataFrame, college_gap: float) -> str:
    """Add two college rates that are `college_gap` apart in log-odds, and return the note.

    Their mean over a place's children is its `college_rate`, or its adults' college share if that column is absent.
    """
    population = neighborhoods[list(POPULATIONS)].to_numpy()
    adults, parents = population[:, ::2] + population[:, 1::2], population[:, 1::2]
    children = parents * adults.sum(axis=0) / parents.sum(axis=0)  # Parents divided by their national share.
    if COLLEGE_RATE in neighborhoods:
        mean_rate, source = neighborhoods.pop(COLLEGE_RATE).to_numpy(), "one college rate"
    else:
        mean_rate, source = adults[:, 1] / adults.sum(axis=1), "adults' college share"
    rates = _solve_college_rates(mean_rate, children[:, 1] / children.sum(axis=1), college_gap)
    neighborhoods[list(COLLEGE_RATES)] = np.column_stack(rates)
    return (
        f"{NOTE_PREFIXES['college_rates']}: those of the two parents' educations are {college_gap:g} apart in "
        f"log-odds, and their mean over a place's children is its {source}."
    )


def _solve_college_rates(
    mean_rate: np.ndarray, high_share: np.ndarray, college_gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the low and high rates that have the weighted mean `mean_rate` and are `college_gap` apart in log-odds.

    With k = exp(college_gap) and s = high_share, the odds x of the low rate solve the quadratic equation
    (1 - s) x / (1 + x) + s k x / (1 + k x) = mean_rate.
    """
    odds_ratio = np.exp(college_gap)
    quadratic = odds_ratio * (1 - mean_rate)
    linear = 1 + high_share * (odds_ratio - 1) - mean_rate * (1 + odds_ratio)
    # The form of the root is chosen by the sign of the linear coefficient, to avoid cancellation.
    stable_sum = np.abs(linear) + np.sqrt(linear * linear + 4 * quadratic * mean_rate)
    odds = np.where(linear > 0, 2 * mean_rate / stable_sum, stable_sum / (2 * quadratic))
    return odds / (1 + odds), odds_ratio * odds / (1 + odds_ratio * odds)


def build_assumed_moves(options: DataOptions) -> AssumedMoves:
    """Combine `options.moving_costs` and `options.stay_share` with their US defaults."""
    overrides = options.moving_costs.model_dump(exclude_none=True) if options.moving_costs else {}
    return AssumedMoves(MOVING_COSTS | overrides, options.stay_share or STAY_SHARE)


def _describe_assumed_moves(moves: AssumedMoves) -> str:
    """Return the note on imputed flows, which lists the costs that differ from the US estimates."""
    overrides = [f"{name} = {cost:g}" for name, cost in moves.costs.items() if cost != MOVING_COSTS[name]]
    if len(overrides) == len(MOVING_COSTS):
        costs = format_list(overrides)
    else:
        costs = "those estimated for the US" + (f" but for {format_list(overrides)}" if overrides else "")
    return (
        f"{NOTE_PREFIXES['flows']}: moving costs are {costs}, and the cost of any move is set so that "
        f"{100 * moves.stay_share:g}% of the young stay in their market."
    )
