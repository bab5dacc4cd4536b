"""The sections that all policy pages share: summary, incidence, decomposition, timing and evidence."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from spatial_ge.analysis.drift import compute_drift
from spatial_ge.analysis.evidence import FINDINGS, flag_close_estimates
from spatial_ge.analysis.incidence import POVERTY_COLUMN, get_column_values
from spatial_ge.formatting import format_headcount, pluralize_noun, quote_name
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.pages.charts import Bar, add_bar_chart, add_scatter_plot
from spatial_ge.report.tables.formatter import TableFormatter
from spatial_ge.report.tables.intervals import IntervalTables
from spatial_ge.report.text.answers import Answer, HeadlineValue, collect_paragraphs
from spatial_ge.report.text.labels import PUPIL_GROUP_NOTE, QUESTIONS, REASON_LABELS, WELFARE_NOTE
from spatial_ge.report.text.place_names import shorten_region_name

type AnswersByPolicy = Mapping[str, Answer]

_INCIDENCE_TITLE, _DECOMPOSITION_TITLE, _TIMING_TITLE, _EVIDENCE_TITLE = QUESTIONS[2:]
_CHARTED_YEARS = (1, 4, 8, 13)
_MAX_DRIFTED_NAMES = 3
_format_entrants = functools.partial(format_headcount, signed=True)


class Card(NamedTuple):
    """The headline values of one policy, for the macro `card` of templates/blocks.html."""

    name: str
    description: str
    groups: Mapping[str, list[HeadlineValue]]  # by heading
    intervals: Mapping[tuple[str, str], str]  # by (heading, measure)
    drift_warning: str


def add_summary(page: Page, answers: AnswersByPolicy, intervals: IntervalTables | None = None) -> None:
    """Add the lead paragraphs and the card that state the cost and the results of each policy."""
    for name, answer in answers.items():
        if len(answers) == 1:
            page.lead_paragraphs += [answer.describe_cost(), *answer.describe_results()]
        else:
            sentences = [f"{quote_name(name)}:", answer.describe_cost(), *answer.describe_results(brief=True)]
            page.lead_paragraphs.append(" ".join(sentences))
    page.add_block("cards", cards=[build_card(name, answer, intervals) for name, answer in answers.items()])
    page.add_paragraph(WELFARE_NOTE)


def build_card(name: str, answer: Answer, intervals: IntervalTables | None = None) -> Card:
    """Build the card of the policy `name`. A policy without any effect has no headline values."""
    return Card(
        name=name,
        description=answer.description,
        groups={} if answer.changes_nothing else answer.build_headlines(),
        intervals=intervals.format_card_intervals(name) if intervals else {},
        drift_warning=_describe_reached_drift(answer),
    )


def _describe_reached_drift(answer: Answer) -> str:
    """Name the largest neighborhoods that a local policy reaches and whose baseline is far from the data."""
    is_drifted = answer.reached & compute_drift(answer.baseline)["drifted"].to_numpy()
    if answer.reached.all() or not is_drifted.any():
        return ""
    places, drifted_count = answer.baseline.economy.places, is_drifted.sum()
    largest_indices = places.neighborhoods["students"][is_drifted].nlargest(_MAX_DRIFTED_NAMES).index
    names = "; ".join(places.get_labels("neighborhood")["name"][largest_indices])
    if drifted_count > _MAX_DRIFTED_NAMES:
        names += f"; and {drifted_count - _MAX_DRIFTED_NAMES:,} more"
    noun = pluralize_noun(places.provenance.word("neighborhood"))
    return f"The baseline is far from the data in {drifted_count:,} of the {noun} reached: {names}."


def add_incidence(page: Page, answers: AnswersByPolicy) -> None:
    """Add the section "Who gains": changes by quintile, inequality in funding, and groups of pupils."""
    formatter = TableFormatter(page.places.provenance)
    for answer in _iterate_section(page, _INCIDENCE_TITLE, answers, Answer.describe_incidence):
        page.add_table(*formatter.format_by_group(answer.by_group))
        _add_funding_plot(page, answer)
        with page.open_details("Fairness, and groups of pupils", is_expanded=len(answers) == 1):
            page.add_table(*formatter.format_fairness(answer.fairness))
            if len(answer.for_pupils):
                page.add_table(*formatter.format_for_pupils(answer.for_pupils), note=PUPIL_GROUP_NOTE)


def _add_funding_plot(page: Page, answer: Answer) -> None:
    """Plot funding per pupil against `answer.sorted_by`, the variable that defines the quintiles."""
    baseline, column = answer.baseline, answer.sorted_by
    values, mask = get_column_values(baseline, column, answer.flag_known_values(column))
    before = baseline.economy.money_unit * baseline.funding[mask]
    after = baseline.economy.money_unit * answer.reform.funding[mask]
    x_label, x_scale = (
        ("Poor children (%)", 100) if column == POVERTY_COLUMN else ("Funding per pupil before", 1)
    )
    noun = page.places.provenance.word("neighborhood")
    add_scatter_plot(
        page,
        f"Each dot is a {noun} of {shorten_region_name(answer.comparison_region)}, with the policy.",
        {x_label: values[mask] * x_scale, "Funding per pupil": after},
        baseline.pupils.sum(0)[mask],
        {"Each fifth, after": after, "Each fifth, before": before},
        is_change=False,
    )


def add_decomposition(page: Page, answers: AnswersByPolicy) -> None:
    """Add the section "Why": a waterfall chart of the change in college entrants for each region."""
    for answer in _iterate_section(page, _DECOMPOSITION_TITLE, answers, Answer.describe_reasons):
        panels = {
            f"In {region}": [
                *(
                    Bar(REASON_LABELS[key], row[key], start=start)
                    for key, start in (row.cumsum() - row).items()
                ),
                Bar("In all", row.sum(), is_hatched=True),
            ]
            for region, row in answer.explain.iterrows()
        }
        caption = "College entrants a year: each reason starts where the last one ends"
        add_bar_chart(page, caption, panels, _format_entrants)


def add_timing(page: Page, answers: AnswersByPolicy) -> None:
    """Add the section "When": the change in college entrants in `_CHARTED_YEARS` and at the answer's final stage."""
    for answer in _iterate_section(page, _TIMING_TITLE, answers, Answer.describe_timing):
        stage_label = answer.stage.removeprefix("in ").removeprefix("the ").capitalize()
        panels = {
            f"In {region}": [
                *(Bar(f"Year {year}", row[year], is_hatched=True) for year in _CHARTED_YEARS),
                Bar(stage_label, row["long_run"]),
            ]
            for region, row in answer.first_years.iterrows()
        }
        add_bar_chart(page, "College entrants a year", panels, _format_entrants)
        page.add_paragraph(
            "The first years follow from the funding rules alone, and assume that the effect of money grows with each "
            "year of school."
        )


def add_evidence(page: Page, table: pd.DataFrame, title: str = _EVIDENCE_TITLE) -> None:
    """Add a section that compares the model with published estimates. `table` is the result of `evidence`."""
    page.start_section(title)
    page.add_paragraph("To check the model, it runs the experiments that others have run in the world.")
    is_close, notes = flag_close_estimates(table), table.attrs["notes"]
    # The notes are one summary, one for each estimate that is not close, and then the table's footnotes.
    footnote_start = 1 + (~is_close).sum()
    page.add_block("bullets", lines=notes[:footnote_start])
    if len(table):
        ratios = table["model"] / table["published"]
        bars = [
            Bar(FINDINGS[name].label, ratio - 1, is_hatched=is_close[name]) for name, ratio in ratios.items()
        ]
        caption = "The model’s figure over the published one; hatched where close"
        add_bar_chart(page, caption, {"": bars}, lambda deviation: f"{1 + deviation:.2f} ×")
        with page.open_details("The figures and their sources"):
            formatter = TableFormatter(page.places.provenance)
            page.add_table(*formatter.format_evidence(table), note=" ".join(notes[footnote_start:]))


def _iterate_section(
    page: Page, title: str, answers: AnswersByPolicy, describe_answer: Callable[[Answer], str]
) -> Iterator[Answer]:
    """Start the section `title`, and yield each answer that has an effect after adding its paragraph.

    If there are several answers, the blocks that the caller adds for each go into a `details` element.
    """
    effective_answers = [answer for answer in answers.values() if not answer.changes_nothing]
    if effective_answers:
        page.start_section(title)
    paragraphs = collect_paragraphs(answers, describe_answer)
    for index, (answer, paragraph) in enumerate(zip(effective_answers, paragraphs, strict=True)):
        page.add_paragraph(paragraph)
        if len(answers) == 1:
            yield answer
        else:
            with page.open_details("Its figures", is_expanded=index == 0):
                yield answer
