"""The public comparison of the model with published quasi-experiments."""

from typing import Any

import jax
import pandas as pd

from spatial_ge.model.economy import Economy
from spatial_ge.model.steady_state import solve
from spatial_ge.report.text.evidence import build_evidence_table


def evidence(economy: Economy, **solver_options: Any) -> pd.DataFrame:
    """Run published quasi-experiments in the model, and compare its estimates with theirs. This takes four solves.

    The dose of aid is 6.3% of the baseline's mean funding per pupil. That is $1,000 on the US data, and it has the same
    meaning in any currency. The experiments are as follows, with rows counted from 1.

    - Row 1 applies the dose everywhere, and reads year 4 of `Study.first_years`.
    - Rows 2 and 3 give the dose to every tenth neighborhood, as a national grant. Home values are net rents divided by
      an interest rate of 5%.
    - Row 4 raises amenities by 0.01 in every tenth market.
    - Rows 5 to 8 raise productivity by 1% in every tenth market. In rows 7 and 8, wages are weighted by the baseline's
      workers.

    Rows 2 to 8 compare the mean change in logarithms between treated and untreated places, weighted by adults.

    Args:
        economy: A calibrated economy.
        **solver_options: Keywords of `solve`.

    Returns:
        One row for each experiment, with `model`, `published`, any range from `low` to `high`, and `source`.
        `.attrs["notes"]` lists the discrepancies and explains how to read the table.

    Example:
        >>> import spatial_ge as sg
        >>> table = sg.evidence(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40)))
        >>> float(table.loc["four_years_of_1000", "published"])
        2.8
    """
    return build_evidence_table(jax.device_get(solve(economy, **solver_options)), **solver_options)
