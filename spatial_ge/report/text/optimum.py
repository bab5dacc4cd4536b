"""Optima and frontiers as text, for the terminal, notebooks and reports."""

import numpy as np
import pandas as pd

from spatial_ge.analysis.drift import compute_drift
from spatial_ge.analysis.measures import MEASURES, Unit
from spatial_ge.analysis.optimization.objectives import OBJECTIVES, OPTIMUM_MEASURES, compute_optimum_measures
from spatial_ge.analysis.optimization.results import (
    FRONTIER_AXES,
    FrontierResults,
    GrantOptimumResults,
    OptimumResults,
)
from spatial_ge.formatting import (
    ADULT_TYPE_LABELS,
    NOISE_THRESHOLD,
    describe_change,
    format_count,
    format_list,
    format_money,
    format_number,
    format_share,
    suppress_noise,
)
from spatial_ge.policies.rankings import describe_ranking
from spatial_ge.report.text.answers import Answer, build_answer_blocks
from spatial_ge.report.text.blocks import Block
from spatial_ge.report.text.values import format_amounts_table, format_signed_changes


def build_optimum_blocks(result: OptimumResults) -> list[Block]:
    """Build the printed form of `result`: the search, the answer for its places, and the national tables."""
    answer, cuts = create_optimum_answer(result), format_largest_cuts(result)
    footnote = (
        " (* where the baseline is far from the data)" if result.largest_cuts()["drifted"].any() else ""
    )
    national_blocks: list[Block] = [
        ("The whole country, a year", format_amounts_table(result.baseline, result.compared())),
        (
            "Change from the baseline, in the steady state: the whole country",
            format_signed_changes(tabulate_titled_measures(result)),
        ),
        describe_losers(result),
        (f"The largest falls in funding{footnote}", cuts)
        if len(cuts)
        else "Funding per pupil falls nowhere.",
    ]
    cautions = [describe_welfare_at_birth_loss(result) or "", *answer.list_cautions()]
    return [
        f"{result.baseline.economy.places!r}\n{_format_heading(result)}\n{describe_objective_region(result, answer)}",
        *build_answer_blocks({"Best found": answer}, national_blocks, cautions=cautions),
    ]


def build_frontier_blocks(frontier: FrontierResults) -> list[Block]:
    """Build the printed form of `frontier`, with a row for each point."""
    table = frontier.table[[*FRONTIER_AXES, "welfare_pct"]].join(frontier.welfare_at_birth_pct)
    title = "Frontier found between output and the college rate of low-education parents' children"
    return [repr(frontier.places), (title, format_signed_changes(table))]


def create_optimum_answer(result: OptimumResults) -> Answer:
    """Create the answer for the optimum's steady state, led by the places in which the objective is measured."""
    return Answer(result.baseline, result.equilibrium, selected=result.measured_in)


def tabulate_titled_measures(result: OptimumResults) -> pd.DataFrame:
    """Return `result.measures()` with each measure's title in place of its name."""
    return result.measures().rename(index=OPTIMUM_MEASURES).rename_axis(None)


def format_place_labels(result: OptimumResults) -> np.ndarray:
    """Format the names and ids of the neighborhoods, (N,), with an asterisk where the baseline has drifted."""
    labels = result.baseline.economy.places.get_labels("neighborhood")
    ids, names = labels["neighborhood"].to_numpy(object), labels["name"].to_numpy(object)
    asterisks = np.where(compute_drift(result.baseline)["drifted"], "*", "").astype(object)
    return np.where((names == ids) | (names == ""), ids, names + " (" + ids + ")") + asterisks


def format_largest_cuts(result: OptimumResults) -> pd.DataFrame:
    """Format `result.largest_cuts()` as a table of strings, indexed by place label."""
    cuts, currency = result.largest_cuts(), result.baseline.economy.places.provenance.currency
    columns = {
        "Change per pupil": [
            format_money(change, currency, True) for change in cuts["funding_per_pupil_change"]
        ],
        "Change (%)": [format_number(change, True) for change in cuts["funding_pct"]],
        "Pupils": [f"{pupil_count:,.0f}" for pupil_count in cuts["pupils"]],
    }
    return pd.DataFrame(columns, format_place_labels(result)[cuts.index])


def describe_welfare_at_birth_loss(result: OptimumResults) -> str | None:
    """Describe the fall in welfare at birth at the optimum, or return None if it does not fall."""
    change = result.welfare_at_birth_pct
    if change > -NOISE_THRESHOLD:
        return None
    hint = " The default objective, opportunity, maximises it." if result.objective != "opportunity" else ""
    return (
        f"Under the best found for {result.objective}, welfare at birth {describe_change(change, '%')}. "
        f"Unlike the welfare of young adults, it counts a child's lost chance of college.{hint}"
    )


def describe_losers(result: OptimumResults) -> str:
    """Describe the types of adult whose mean welfare falls, and the share of all young adults who lose."""
    losers = result.losers()
    losing_share = np.average(losers["who_lose_pct"], weights=result.baseline.young.sum(1)) / 100
    losses = losers["welfare_pct"][losers["welfare_pct"] < -NOISE_THRESHOLD]
    groups = [
        f"{ADULT_TYPE_LABELS[name]} ({format_number(change, True)}%)" for name, change in losses.items()
    ]
    clause = f"welfare falls for {format_list(groups)}" if groups else "none of the four types of adult loses"
    share_text = format_share(losing_share) if losing_share else "none"
    return f"On average nationwide, {clause}. Of all young adults, {share_text} lose."


def describe_objective_region(result: OptimumResults, answer: Answer) -> str:
    """State where the objective is measured, and whether a national objective falls in a region of `answer`."""
    if result.measured_in is not None:
        return f"The objective is measured in {answer.primary_region}."
    measure_name = OBJECTIVES[result.objective]
    unit = " points" if MEASURES[measure_name].unit is Unit.POINTS else "%"
    sentence = "The objective is measured over the whole country."
    # The last region is the nation. The others are tried from the widest to the narrowest.
    for region, mask in list(answer.regions.items())[-2::-1]:
        change = compute_optimum_measures(result.baseline, result.equilibrium, mask)[measure_name]
        if suppress_noise(change) < 0:
            hint = "To serve those places, measure it there, with for_places."
            return f"{sentence} In {region}, it {describe_change(change, unit)}. {hint}"
    return sentence


def describe_grants(result: GrantOptimumResults) -> str:
    """Describe the budget, the tax that pays for it, its recipients, and the largest grant."""
    provenance = result.baseline.economy.places.provenance
    is_recipient = result.grants > 0
    tax = (
        "the federal wage tax"
        if result.paid_by == "nation"
        else f"each {provenance.word('state')}'s own wage tax"
    )
    allowed_places = format_count(int((result.cap > 0).sum()), provenance.word("neighborhood"))
    pupil_share = np.average(is_recipient, weights=result.equilibrium.pupils.sum(0))
    _, capped_count = result.counts_at_bounds
    cap_clause = f", and the cap binds in {capped_count:,}" if capped_count else ""
    return (
        f"{format_money(result.budget, provenance.currency)} a year, paid for by {tax}, goes to "
        f"{is_recipient.sum():,} of {allowed_places}, with {format_share(pupil_share)} of all pupils. "
        f"The largest grant is {format_money(result.grants.max(), provenance.currency)} a pupil{cap_clause}."
    )


def describe_formula(result: GrantOptimumResults) -> str:
    """Describe the formula and its share of the free optimum's gain over equal grants, or return "" without one."""
    if result.formula is None:
        return ""
    constant, slopes = result.formula.iloc[0], result.formula.iloc[1:]
    terms = "".join(
        f" {'-' if slope < 0 else '+'} {abs(slope):,.6g} × {describe_ranking(str(name))}"
        for name, slope in slopes.items()
    )
    cap_clause = " and at most the cap" if np.isfinite(result.cap[result.cap > 0]).any() else ""
    text = f"The grant per pupil is {constant:,.6g}{terms} in the baseline, but at least 0{cap_clause}."
    formula_value, free_value, equal_value = result.measures_for_places().loc[OBJECTIVES[result.objective]]
    if free_value - equal_value > NOISE_THRESHOLD:
        gain_share = (formula_value - equal_value) / (free_value - equal_value)
        text += f" It gets {gain_share:z.0%} of the way from equal grants to the best found."
    return text


def _format_heading(result: OptimumResults) -> str:
    """Format the lines that state what was searched for, and summarise the weights or grants."""
    search = (
        f"found for {result.objective}, from {format_count(len(result.starts), 'start')}; "
        f"first-order residual {result.residual:.1e}"
    )
    if isinstance(result, GrantOptimumResults):
        subject = f"formula found for {result.objective}" if result.free else f"grants {search}"
        return f"Best {subject}\n{describe_grants(result)}\n{describe_formula(result)}"
    (lower, upper), (lower_count, upper_count) = result.bounds, result.counts_at_bounds
    interior_count = len(result.weights) - lower_count - upper_count
    return (
        f"Best funding {search}\n"
        f"Weights: {lower_count:,} at {lower:g}, {upper_count:,} at {upper:g}, {interior_count:,} between"
    )
