"""The HTML report of an optimization of school funding or grants."""

import dataclasses

import pandas as pd
from matplotlib.figure import Figure

from spatial_ge.analysis.drift import compute_drift
from spatial_ge.analysis.measures import MEASURES, Comparison
from spatial_ge.analysis.optimization.marginal_value import MARGINAL_VALUE_COLUMNS
from spatial_ge.analysis.optimization.objectives import OBJECTIVES, WELFARE_AT_BIRTH
from spatial_ge.analysis.optimization.results import FrontierResults, GrantOptimumResults, OptimumResults
from spatial_ge.analysis.optimization.search import MAX_STATIONARY_RESIDUAL
from spatial_ge.analysis.outcomes import PLAIN_OUTCOMES, compare
from spatial_ge.formatting import (
    ADULT_TYPE_LABELS,
    LOW_PARENT_LABEL,
    describe_change,
    format_share,
    pluralize_noun,
    spell_number,
)
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.report.caveats import list_caveats
from spatial_ge.report.figures.colours import GAIN, LOSS, MUTED, SERIES, TEXT_COLOUR
from spatial_ge.report.figures.maps import Layer, compute_policy_layers
from spatial_ge.report.figures.style import create_change_chart, finalize_chart, format_signed_tick
from spatial_ge.report.labels import HEADLINE_PHRASES
from spatial_ge.report.pages.answers import (
    add_decomposition,
    add_evidence,
    add_incidence,
    add_summary,
    add_timing,
)
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.pages.charts import add_scatter_plot
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.report.tables.formatter import format_amounts
from spatial_ge.report.tables.layout import CHANGE_FORMAT, TEXT_FORMAT
from spatial_ge.report.tables.study import compute_supplementary_evidence
from spatial_ge.report.text.answers import Answer
from spatial_ge.report.text.optimum import (
    create_optimum_answer,
    describe_formula,
    describe_grants,
    describe_losers,
    describe_objective_region,
    describe_welfare_at_birth_loss,
    format_largest_cuts,
    format_place_labels,
)
from spatial_ge.report.text.place_names import shorten_region_name

_MARGINAL_VALUE_LABELS = {
    "opportunity": "Welfare at birth per 1 spent",
    "welfare": "Young adults’ welfare per 1 spent",
    "output": "Output per 1 spent",
    "college_rate_low": "College rate’s gain, as children a year per billion spent",
    "college_entrants": "College entrants a year per billion spent",
}
_OBJECTIVE_PHRASES = {**HEADLINE_PHRASES, WELFARE_AT_BIRTH: ("welfare at birth", "%")}
_MEASURE_TITLES = {name: measure.title for name, measure in MEASURES.items()}
_DRIFT_FOOTNOTE = "* The baseline is far from the data there."
_EXTREME_ROW_COUNT = 5  # rows at each end of the ranking by marginal value


def add_optimum(
    page: Page, result: OptimumResults, marginal_values: pd.DataFrame, frontier: FrontierResults | None
) -> None:
    """Set the title of `page` and add all sections of the report on an optimization.

    Args:
        page: The page to add to.
        result: The result of `optimize`.
        marginal_values: The result of `marginal_value` at the same baseline.
        frontier: The result of `frontier`, if it was computed.
    """
    instrument, unrestricted_result = "school funding", result
    if isinstance(result, GrantOptimumResults):
        instrument = "formula for new money" if result.free else "use of new money"
        unrestricted_result = result.free or result
    page.title = f"The best {instrument} found for {_get_objective_subject(result)}"
    answer = dataclasses.replace(create_optimum_answer(result), description=_describe_allocation(result))
    answers = {next(iter(result.compared())): answer}
    marginal_values = _convert_rate_to_entrants(marginal_values, result.baseline)

    add_summary(page, answers)
    page.lead_paragraphs.append(
        f"{_describe_objective_gain(result, answer)} {describe_objective_region(result, answer)}"
    )
    page.add_caveats(
        describe_welfare_at_birth_loss(result),
        "The objective is a mean, and takes no account of fairness.",
        *answer.list_cautions(),
        *list_caveats(result.baseline),
    )
    _add_map_section(page, result, answer, marginal_values)
    _add_funding_plots(page, result, answer)
    _add_results_section(page, result)
    add_incidence(page, answers)
    _add_losers_section(page, result)
    add_decomposition(page, answers)
    add_timing(page, answers)
    _add_marginal_value_section(page, result, marginal_values)
    if frontier is not None:
        _add_frontier_section(page, result, frontier)
    add_evidence(page, compute_supplementary_evidence(result.baseline))
    _add_search_section(page, unrestricted_result)
    page.add_glossary("Outlay", "College entrants")


def format_outcomes_table(result: OptimumResults) -> CaptionedTable:
    """Return the national outcomes under the optimum and under the allocations that it is compared with."""
    table = result.measures().rename(index=_MEASURE_TITLES).rename_axis(None)
    return CaptionedTable(table, "Change from the baseline, in the steady state")


def format_frontier_table(frontier: FrontierResults) -> CaptionedTable:
    """Return the headline outcomes and welfare at birth at each point of `frontier`."""
    table = frontier.table.join(frontier.welfare_at_birth_pct).filter(_OBJECTIVE_PHRASES)
    table = table.rename(columns=_MEASURE_TITLES).rename_axis("Point")
    return CaptionedTable(table, "The frontier found: change from the baseline")


def _get_objective_subject(result: OptimumResults) -> str:
    """Return the objective as a noun phrase, such as "welfare at birth"."""
    return _OBJECTIVE_PHRASES[OBJECTIVES[result.objective]][0]


def _convert_rate_to_entrants(marginal_values: pd.DataFrame, baseline: Equilibrium) -> pd.DataFrame:
    """Rescale the marginal value for `college_rate_low` to children a year per billion, the unit of entrants."""
    column = MARGINAL_VALUE_COLUMNS["college_rate_low"]
    funding_per_pupil = Comparison(baseline, baseline)["funding_per_pupil"]
    scale = 1e9 / (100 * funding_per_pupil) / baseline.economy.school_years
    return marginal_values.assign(**{column: marginal_values[column] * float(scale)})


def _describe_objective_gain(result: OptimumResults, answer: Answer) -> str:
    """State the change in the objective under the optimum and under an equal allocation."""
    measure = OBJECTIVES[result.objective]
    subject, unit = _OBJECTIVE_PHRASES[measure]
    changes = result.measures_for_places().loc[measure]
    alternative = "equal grants" if isinstance(result, GrantOptimumResults) else "equal funding"
    region = "Nationwide" if result.measured_in is None else f"In {answer.primary_region}"
    return (
        f"{region}, {subject} {describe_change(changes.iloc[0], unit)}; "
        f"with {alternative}, it {describe_change(changes.iloc[-1], unit)}."
    )


def _describe_allocation(result: OptimumResults) -> str:
    """Describe the optimal grants, or the shares of neighborhoods and children whose weight is at a bound."""
    if isinstance(result, GrantOptimumResults):
        return f"{describe_grants(result)} {describe_formula(result)}".strip()
    lower, upper = result.bounds
    noun = result.baseline.economy.places.provenance.word("neighborhood")
    children = result.equilibrium.children.sum(0)
    is_at_upper, is_at_lower = (result.weights.to_numpy() == bound for bound in (upper, lower))
    return (
        f"A federal wage tax pays for all schools, and each {noun}’s funding per student is in proportion to a "
        f"weight between {lower:g} and {upper:g}. The highest weight goes to {format_share(is_at_upper.mean())} of "
        f"{pluralize_noun(noun)}, where {format_share(children @ is_at_upper)} of children then live, and the lowest "
        f"to {format_share(is_at_lower.mean())}, with {format_share(children @ is_at_lower)} of children."
    )


def _add_map_section(
    page: Page, result: OptimumResults, answer: Answer, marginal_values: pd.DataFrame
) -> None:
    """Add the map, with one view of the optimum and one of `marginal_values`."""
    page.start_section("Where the money goes", "Map")
    layers = compute_policy_layers(result.baseline, result.equilibrium)
    layers.sort(key=lambda layer: layer.label != "Funding per pupil")
    if isinstance(result, GrantOptimumResults):
        layers.insert(0, Layer.from_measure("grant_per_pupil", result.grants)._replace(change=False))
    marginal_layers = [
        Layer(
            _MARGINAL_VALUE_LABELS[objective],
            marginal_values[MARGINAL_VALUE_COLUMNS[objective]],
            change=False,
        )
        for objective in dict.fromkeys([result.objective, *_MARGINAL_VALUE_LABELS])
        if MARGINAL_VALUE_COLUMNS[objective] in marginal_values
    ]
    view_name = next(iter(result.compared()))
    views = {view_name: layers, "A little more money": marginal_layers}
    reached = {view_name: None if answer.reached.all() else answer.reached}
    page.add_map(views, reached, compute_drift(result.baseline)["drifted"], "Show")


def _add_funding_plots(page: Page, result: OptimumResults, answer: Answer) -> None:
    """Plot the change in funding against the baseline's college rate and wage premium, in the comparison region."""
    baseline, mask = result.baseline, answer.regions[answer.comparison_region]
    noun, region = page.places.provenance.word("neighborhood"), shorten_region_name(answer.comparison_region)
    page.add_paragraph(f"Each dot below is a {noun} of {region}, and grows with its children.")
    y_axis = {"Change in funding per student (%)": result.by_neighborhood()["funding_pct"][mask]}
    wage_premium = (baseline.wage[1] / baseline.wage[0] - 1)[baseline.economy.market]
    for caption, x_label, x_values in [
        (
            "Funding against college rates",
            f"Baseline college rate, {LOW_PARENT_LABEL} (%)",
            baseline.college_rate[0],
        ),
        ("Funding against the wage premium", "Baseline college wage premium (%)", wage_premium),
    ]:
        add_scatter_plot(
            page, caption, {x_label: 100 * x_values[mask], **y_axis}, baseline.children.sum(0)[mask]
        )


def _add_results_section(page: Page, result: OptimumResults) -> None:
    """Add the tables of national amounts and outcomes."""
    page.start_section("The national results", "Results")
    page.add_table(*format_amounts(result.baseline, result.compared()))
    alternative_note = (
        "Equal grants give every allowed pupil the same, as far as the cap permits, for the same budget."
        if isinstance(result, GrantOptimumResults)
        else "Equalization gives every student the same, for the same mean funding."
    )
    welfare_note = (
        "Welfare at birth is that of children before they choose, so it counts a lost chance of college."
    )
    page.add_table(*format_outcomes_table(result), note=f"{alternative_note} {welfare_note}")


def _add_losers_section(page: Page, result: OptimumResults) -> None:
    """Add the share of each adult type whose welfare falls, and the largest cuts in funding."""
    page.start_section("Who loses, nationwide", "Who loses")
    page.add_paragraph(describe_losers(result))
    welfare_heading, share_heading = PLAIN_OUTCOMES["welfare_pct"], "Who lose (%)"
    losers = result.losers().rename(lambda name: ADULT_TYPE_LABELS[name].capitalize()).rename_axis(None)
    losers = losers.rename(columns={"welfare_pct": welfare_heading, "who_lose_pct": share_heading})
    page.add_table(losers, "Young adults, by type", {welfare_heading: CHANGE_FORMAT, share_heading: ".0f"})
    if len(cuts := format_largest_cuts(result)):
        footnote = _DRIFT_FOOTNOTE if result.largest_cuts()["drifted"].any() else ""
        page.add_table(cuts, "The largest falls in funding per pupil", TEXT_FORMAT, footnote)
    else:
        page.add_paragraph("Funding per pupil falls nowhere.")


def _add_marginal_value_section(page: Page, result: OptimumResults, marginal_values: pd.DataFrame) -> None:
    """Add the neighborhoods with the highest and the lowest marginal value for the objective of `result`."""
    page.start_section("What a little more money is worth", "More money")
    noun = page.places.provenance.word("neighborhood")
    positive_share = (marginal_values[MARGINAL_VALUE_COLUMNS["opportunity"]] > 0).mean()
    page.add_paragraph(
        f"Start from today’s funding, give one {noun}’s students a little more, and pay for it with the federal wage "
        "tax. The table and the map show the long-run effect on the whole nation for the money spent, after that tax "
        "and after families move. Welfare at birth rises, so that the money is worth more than it costs, in "
        f"{format_share(positive_share)} of {pluralize_noun(noun)}. The college rate is that of children of "
        f"{LOW_PARENT_LABEL}."
    )
    headings = {
        MARGINAL_VALUE_COLUMNS[objective]: label for objective, label in _MARGINAL_VALUE_LABELS.items()
    }
    ranking = (
        marginal_values.set_axis(pd.Index(format_place_labels(result), name=noun.capitalize()))
        .sort_values(MARGINAL_VALUE_COLUMNS[result.objective], ascending=False)
        .rename(columns=headings)
    )
    extremes = pd.concat(
        {
            "Worth the most": ranking.head(_EXTREME_ROW_COUNT),
            "Worth the least": ranking.tail(_EXTREME_ROW_COUNT),
        }
    )
    caption = f"Where money does the most and the least for {_get_objective_subject(result)}"
    has_drift = page.places.data_baseline is None and any(label.endswith("*") for _, label in extremes.index)
    page.add_table(extremes, caption, CHANGE_FORMAT, _DRIFT_FOOTNOTE if has_drift else "")


def _add_frontier_section(page: Page, result: OptimumResults, frontier: FrontierResults) -> None:
    """Add the endpoints, the chart and the table of the frontier between output and `college_rate_low`."""
    page.start_section("Output against opportunity", "Frontier")
    subject, unit = HEADLINE_PHRASES["college_rate_low_pp"]
    if len(frontier.table) == 1:
        page.add_paragraph(f"The same funding is the best found both for output and for {subject}.")
    else:
        first, last = frontier.table.iloc[0], frontier.table.iloc[-1]
        page.add_paragraph(
            f"Under the best funding found for output, output {describe_change(first['output_pct'], '%')} and "
            f"{subject} {describe_change(first['college_rate_low_pp'], unit)}. Under the best found for that rate, "
            f"the rate {describe_change(last['college_rate_low_pp'], unit)} and output "
            f"{describe_change(last['output_pct'], '%')}."
        )
    page.add_figure(_plot_frontier(result, frontier), "Ways to share the same mean funding")
    page.add_table(*format_frontier_table(frontier))


def _plot_frontier(result: OptimumResults, frontier: FrontierResults) -> Figure:
    """Plot `frontier` with markers for the baseline, equalization and `result`."""
    x, y = "college_rate_low_pp", "output_pct"
    figure, axes = create_change_chart(y, f"Change in college rate, {LOW_PARENT_LABEL} (points)")
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.xaxis.set_major_formatter(format_signed_tick)
    equalization = compare(result.baseline, result.equalized)
    lines = {
        "Frontier found": axes.plot(frontier.table[x], frontier.table[y], "o-", color=GAIN, ms=4),
        "Baseline": axes.plot(0, 0, "s", color=TEXT_COLOUR),
        "Equalization": axes.plot(equalization[x], equalization[y], "^", color=SERIES[2], ms=7),
        "This page’s best": axes.plot(result.outcomes[x], result.outcomes[y], "D", color=LOSS),
    }
    finalize_chart(axes, {label: line for label, (line,) in lines.items()})
    return figure


def _add_search_section(page: Page, result: OptimumResults) -> None:
    """Add the first-order residual of the optimum, and the outcome of each start of the search."""
    page.start_section("How far to trust the search", "The search")
    start_count, measure = len(result.starts), OBJECTIVES[result.objective]
    starts = f"{spell_number(start_count)} starts" if start_count > 1 else "one start"
    variables = "the grants chosen freely" if isinstance(result, GrantOptimumResults) else "the weights"
    conclusion = (
        f"so no small change in {variables} does noticeably better"
        if result.residual <= MAX_STATIONARY_RESIDUAL
        else f"so the search stopped short, and small changes in {variables} would still do better"
    )
    page.add_paragraph(
        "Families move to where the money is, so there can be several local optima. This is the best found from "
        f"{starts}, and a better one may exist. Quite different funding can give almost the same result, so read the "
        "pattern of the map rather than any one place. The first-order residual is "
        f"{result.residual:.1e}, {conclusion}."
    )
    headings = {
        measure: _MEASURE_TITLES[measure],
        "residual": "First-order residual",
        "evaluations": "Solves",
        "error": "Failure",
    }
    table = result.starts.rename(columns=headings, index=str.capitalize).rename_axis("Start")
    page.add_table(table, "Where each start ended", {headings[measure]: "+,.4f", headings["residual"]: ".1e"})
