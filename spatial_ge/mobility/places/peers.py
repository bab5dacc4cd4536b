"""Peer effects identified by variation between the cohorts of a postcode. The equation is a reconstruction."""

import numpy as np
import pandas as pd

from spatial_ge.arguments import require_choice, require_count
from spatial_ge.errors import InputError
from spatial_ge.estimators.covariance import Inference
from spatial_ge.estimators.least_squares import fit_least_squares
from spatial_ge.estimators.results import emit_warnings
from spatial_ge.estimators.sample import require_valid_rows
from spatial_ge.mobility.places.group_regression import MIN_GROUP_SIZE, GroupRegressions
from spatial_ge.mobility.rows import CountedEstimates, FilteredRows


def peer_effects(
    residents: pd.DataFrame,
    *,
    outcome: str = "y",
    window: int | None = 7,
    effects: str | None = None,
    placebo: int = 0,
) -> CountedEstimates:
    """Regress a child's outcome on its parents' rank and on the mean parent rank of its postcode and cohort peers.

    `window` must be odd. Cohorts with only one child are dropped first, and then the children whose window is
    incomplete. Both are counted in `dropped`. Family effects require the column `family`.

    Args:
        residents: A DataFrame with the columns `postcode, cohort, parent_rank, y`, where cohort is the year
            of birth.
        outcome: The outcome column.
        window: The number of cohorts in the centred moving average that controls for the postcode. None omits
            it.
        effects: "postcode" for postcode and cohort effects with postcode trends, or "family" for family
            effects.
        placebo: Take the peers from the cohort born this many years later, or earlier if negative.

    Returns:
        Estimates of `own`, `peers` and `moving_average`, with standard errors clustered by postcode.

    Example:
        >>> import spatial_ge as sg
        >>> residents = sg.mobility.simulate_peers(0, postcodes=200, effect=0.3)
        >>> sg.mobility.peer_effects(residents).coef[["own", "peers"]].round(2).to_dict()
        {'own': 0.13, 'peers': 0.3}
    """
    require_choice("effects", effects, (None, "postcode", "family"))
    require_count("abs(placebo)", abs(placebo), 0)
    if window is not None:
        require_count("window", window, 3)
        if window % 2 == 0:
            raise InputError(f"window must be odd so that it can be centred; got {window}.")
    id_columns = ["postcode", "family"] if effects == "family" else ["postcode"]
    rows = FilteredRows.from_complete_rows(
        "residents", residents, ["cohort", "parent_rank", outcome], id_columns
    )
    require_valid_rows(rows.table["cohort"], rows["cohort"] % 1 != 0, "must contain integer years")
    rows = _add_peer_means(rows, window, placebo)

    terms = ["own", "peers", "moving_average"] if window else ["own", "peers"]
    if effects == "family":
        rows = rows.drop_singletons("family")
    elif effects == "postcode":
        cohort_count = rows.table.groupby("postcode", observed=True)["cohort"].transform("nunique").to_numpy()
        rows = rows.filter_rows(
            cohort_count >= MIN_GROUP_SIZE, f"a postcode with under {MIN_GROUP_SIZE} cohorts to fit its trend"
        )
    postcode, cohort = rows.compute_group_codes("postcode"), rows["cohort"]
    columns = {"own": rows["parent_rank"]} | ({"moving_average": rows["window mean"]} if window else {})
    if effects == "postcode":  # The trends are collinear with two cohort effects, which are omitted.
        columns |= {f"cohort {year:.0f}": cohort == year for year in np.unique(cohort)[2:]}
    # This column is last, so that it is the one dropped in case of collinearity.
    columns["peers"] = rows["peer mean"]
    variables, absorb = np.stack([rows[outcome], *columns.values()]), []
    if effects == "postcode":
        variables -= GroupRegressions(postcode, cohort, variables).predict_outcomes(postcode, cohort)
    else:
        absorb = [rows.compute_group_codes("family") if effects else np.zeros(len(rows), dtype=int)]
    fit = fit_least_squares(variables[0], variables[1:].T, list(columns), absorb=absorb)
    if "peers" in fit.collinear or postcode.max() < len(terms) or len(rows) <= fit.parameter_count:
        raise InputError(
            f"The peer effect is not identified: residents must have more than {len(terms)} postcodes, and "
            f"peer means that are not collinear with the other terms; got {len(rows):,} usable children in "
            f"{postcode.max() + 1:,} postcodes."
        )
    reported = [name for name in terms if name in fit.names]
    indices = [fit.names.index(name) for name in reported]
    inference = Inference("robust", [postcode])
    notes = (*rows.notes, *fit.describe_few_clusters(inference, reported))
    emit_warnings(notes)
    title = "Peer effects" + (f", placebo from cohort {placebo:+d}" if placebo else "")
    title += (f", window of {window} cohorts" if window else "") + (f", {effects} effects" if effects else "")
    return CountedEstimates.from_arrays(
        reported,
        fit.coef[indices],
        fit.compute_covariance(inference).matrix[np.ix_(indices, indices)],
        title=title,
        errors=f"clustered by postcode ({postcode.max() + 1:,})",
        notes=notes,
        **rows.get_count_fields(),
    )


def _add_peer_means(rows: FilteredRows, window: int | None, placebo: int) -> FilteredRows:
    """Add the columns "peer mean" and, with `window`, "window mean". Rows where either is undefined are dropped."""
    rows = rows.drop_singletons(
        "postcode", "cohort", reason="being the only child of their postcode and cohort"
    )
    groups = rows.table.groupby([rows.compute_group_codes("postcode"), rows["cohort"]])["parent_rank"]
    cell, means, size = groups.ngroup().to_numpy(), groups.mean(), groups.size().to_numpy()
    postcode, year = (means.index.get_level_values(level) for level in (0, 1))

    def get_cohort_means(offset: int) -> np.ndarray:
        return means.reindex(pd.MultiIndex.from_arrays([postcode, year + offset])).to_numpy()

    leave_out_mean = ((means.to_numpy() * size)[cell] - rows["parent_rank"]) / (size[cell] - 1)
    rows = rows.assign_columns(
        **{"peer mean": get_cohort_means(placebo)[cell] if placebo else leave_out_mean}
    )
    if window:
        if window > (cohort_count := year.nunique()):
            raise InputError(
                f"window must be at most the number of cohorts in residents ({cohort_count}); got {window}."
            )
        average = np.mean([get_cohort_means(offset - window // 2) for offset in range(window)], axis=0)[cell]
        rows = rows.assign_columns(**{"window mean": average}).filter_rows(
            np.isfinite(average), "an incomplete window"
        )
    return rows.filter_rows(np.isfinite(rows["peer mean"]), "no placebo cohort")
