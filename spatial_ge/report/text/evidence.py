"""The table of published experiments, with notes on where the model agrees with them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spatial_ge.analysis.evidence import FINDINGS, MAX_CLOSE_RATIO, flag_close_estimates, run_experiments
from spatial_ge.calibration.school_effect import DOSE_SHARE, PUBLISHED_EFFECT
from spatial_ge.errors import emit_warning
from spatial_ge.formatting import quote_name
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium


def build_evidence_table(baseline: Equilibrium, **solver_options: Any) -> pd.DataFrame:
    """Build the table of `sg.evidence` from a solved `baseline`, and warn of each experiment that cannot run."""
    table, errors = run_experiments(baseline, **solver_options)
    omissions = [f"The experiment on {shock} is left out. {message}" for shock, message in errors.items()]
    for omission in omissions:
        emit_warning(omission)
    table.attrs["notes"] = [*_generate_notes(table, baseline.economy), *omissions]
    return table


def _generate_notes(table: pd.DataFrame, economy: Economy) -> Iterator[str]:
    """Yield a count of the close estimates, one sentence for each other estimate, and notes on interpretation."""
    discrepancies = table[~flag_close_estimates(table)]
    yield (
        f"The model is close to {len(table) - len(discrepancies)} of {len(table)} published figures: "
        f"within a factor of {MAX_CLOSE_RATIO}, or above a lower bound."
    )
    for name, row in discrepancies.iterrows():
        direction, label = (
            "high" if row.model > row.published else "low",
            quote_name(FINDINGS[str(name)].label),
        )
        yield f"It is too {direction} on {label}: {row.model:.3g} against {row.published:.3g}."
    relative_effect = table.loc["four_years_of_1000", "model"] / PUBLISHED_EFFECT
    if not 1 / MAX_CLOSE_RATIO <= relative_effect <= MAX_CLOSE_RATIO:
        yield (
            f"If effects grow in proportion to the years of school, the model's schools are {relative_effect:.0%} as "
            "strong as the first estimate. The paper matches another study, of twelve years' exposure. "
            f"school_effect = {PUBLISHED_EFFECT} matches this one."
        )
    if not np.any(economy.housing_elasticity):
        yield "With fixed housing, rents rise about as much as the number of people by construction."
    yield (
        "The published figures are for the US, in dollars of various years. Those marked so were read in summaries, "
        "and not in the papers."
    )
    yield f"Aid in these experiments is {DOSE_SHARE:.1%} of mean funding per pupil, which is $1,000 in the US."
