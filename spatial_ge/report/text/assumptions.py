"""The table of results under alternative assumptions, with sentences on its ranges and its omitted rows."""

from typing import Any

import numpy as np
import pandas as pd

from spatial_ge.analysis.assumptions import REFERENCE_ASSUMPTION, OmittedAssumption, solve_under_assumptions
from spatial_ge.analysis.scenario import select_places
from spatial_ge.analysis.study import StudyResults
from spatial_ge.formatting import quote_name
from spatial_ge.report.text.place_names import format_region_name
from spatial_ge.solvers.tolerance import check_stopping_rule

# By the first word of an assumption's label.
_ASSUMPTION_CLAUSES = {
    "school_effect": "school money works as strongly as the published evidence finds",
    "pass_through": "half of the aid goes to cutting local taxes",
    "elastic": "more housing is built where rents rise",
    "fixed": "the supply of housing is fixed",
}


def build_assumptions_table(
    study: StudyResults,
    where: object = None,
    *,
    tol: float | None = None,
    max_sweeps: int | None = None,
    **selection: Any,
) -> pd.DataFrame:
    """Build the table of `Study.assumptions`, which documents the arguments, with its `left_out` and `notes`."""
    check_stopping_rule(1.0 if tol is None else tol, 1 if max_sweeps is None else max_sweeps)
    overrides = {
        name: value for name, value in [("tol", tol), ("max_sweeps", max_sweeps)] if value is not None
    }
    mask = select_places(study.baseline, where, **selection)
    table, omissions = solve_under_assumptions(study, mask, {**study.solver_options, **overrides})
    region = format_region_name(study.baseline.economy.places, mask, "chosen")
    table.attrs |= {
        "left_out": [_describe_omission(omission) for omission in omissions],
        "notes": list(describe_assumption_ranges(table, region).values()),
    }
    return table


def _describe_omission(omission: OmittedAssumption) -> str:
    scope = "" if omission.policy is None else f" for {quote_name(omission.policy)}"
    return f"{omission.assumption} is left out{scope}. {omission.message}"


def describe_assumption_ranges(table: pd.DataFrame, region: str) -> dict[str, str]:
    """Describe, by policy in `table`, the range of entrants in `region` and the assumption with the largest effect."""
    sentences = {}
    for policy, rows in table["college_entrants_change"].groupby("policy", sort=False):
        entrants = rows.droplevel("policy")
        deviations = (entrants.drop(REFERENCE_ASSUMPTION) - entrants[REFERENCE_ASSUMPTION]).abs()
        if deviations.empty:
            continue
        decimals = max(0, 2 - int(np.log10(max(entrants.abs().max(), 1e-3))))
        minimum, maximum, reference, extreme = (
            f"{entrants[assumption]:+,.{decimals}f}"
            for assumption in (
                entrants.idxmin(),
                entrants.idxmax(),
                REFERENCE_ASSUMPTION,
                deviations.idxmax(),
            )
        )
        sentences[str(policy)] = (
            f"Under other assumptions, {quote_name(policy)} changes college entrants a year in {region} by {minimum} "
            f"to {maximum}, against {reference} as asked; the answer moves most, to {extreme}, if "
            f"{describe_assumption(deviations.idxmax())}."
        )
    return sentences


def describe_assumption(assumption: str) -> str:
    """Convert a row label such as "local_ownership 0.65" to a clause that follows "if"."""
    option, _, value = assumption.partition(" ")
    if option == "local_ownership":
        return f"a state's own residents own {float(value):.0%} of its housing"
    return _ASSUMPTION_CLAUSES[option]
