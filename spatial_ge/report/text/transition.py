"""The text of a transition: its horizon, its present value and its printed overview."""

import dataclasses

import pandas as pd

from spatial_ge.analysis.area import Area
from spatial_ge.analysis.measures import HEADLINE_MEASURES, MEASURES
from spatial_ge.analysis.noise import remove_solver_noise
from spatial_ge.analysis.place_tables import tabulate_measures
from spatial_ge.analysis.transition import TransitionResults
from spatial_ge.formatting import describe_change, format_number
from spatial_ge.report.text.answers import Answer, build_answer_blocks
from spatial_ge.report.text.blocks import Block
from spatial_ge.report.text.place_names import NATION_NAME
from spatial_ge.report.text.values import format_amounts_table, format_measure, format_signed_changes


def describe_short_horizon(transition: TransitionResults) -> str | None:
    """Describe how far the last generation is from the steady state, or return None if it has reached it."""
    if not transition.is_horizon_too_short:
        return None
    required_horizon = transition.generations_needed()
    hint = "Use more generations."
    if required_horizon:
        hint = f"At this pace it takes {required_horizon:,} generations or more."
    return (
        f"The horizon is too short: in generation {len(transition)}, the last, a population is still "
        f"{100 * transition.distance().iloc[-1]:.2g}% from its steady state. That generation is not the long run, and "
        f"the last few are inexact, since they expect the steady state to follow. {hint}"
    )


def describe_present_value(transition: TransitionResults) -> str:
    """Describe `present_welfare_pct` and, if it is defined, `earnings_per_dollar`."""
    text = (
        "In present value, the welfare of the nation's young adults "
        f"{describe_change(float(transition.present_welfare_pct), '%')}, discounting at "
        f"{100 * float(transition.discount_rate):g}% a year over generations of "
        f"{float(transition.generation_years):g} years. "
        "This is a planner's sum: parents' welfare already counts their children, who are counted again."
    )
    if (earnings := transition.earnings_per_dollar) is not None:
        text += f" For each 1 spent, earnings change by {format_number(earnings, signed=True)}."
    return text


def format_generation_amounts(transition: TransitionResults) -> pd.DataFrame:
    """Format the nation's yearly amounts in the generations of `transition.overview()`."""
    return format_amounts_table(transition.baseline, transition._select_overview_stages())


def create_transition_answer(transition: TransitionResults) -> Answer:
    """Create the answer for the long run or, if the policy ends, for the last generation in which it applies."""
    answers = [
        Answer(transition.baseline, transition._attach_economy(number), stage=f"in generation {number}")
        for number in range(1, max(len(transition.earlier), 1) + 1)
    ]
    answers.append(Answer(transition.baseline, transition.end))
    last_active = next((answer for answer in reversed(answers) if answer.reached.any()), answers[0])
    return dataclasses.replace(last_active, first_economy=answers[0].reform.economy)


def format_regional_overviews(transition: TransitionResults, answer: Answer) -> dict[str, pd.DataFrame]:
    """Format, by title, a table of the headline measures by generation for each subnational region of `answer`."""
    baseline, stages = transition.baseline, transition._select_overview_stages()
    currency, tables = baseline.economy.places.provenance.currency, {}
    for region, mask in answer.regions.items():
        if region == NATION_NAME:
            continue
        rows = [tabulate_measures(baseline, stage, Area(mask)) for stage in stages.values()]
        measures = remove_solver_noise(pd.concat(rows))
        cells = {
            MEASURES[name].title: [format_measure(name, value, currency) for value in measures[name]]
            for name in HEADLINE_MEASURES
        }
        tables[f"Change from the baseline, by generation: {region}"] = pd.DataFrame(cells, stages).T
    return tables


def build_transition_blocks(transition: TransitionResults) -> list[Block]:
    """Build the printed overview of `transition`."""
    answer = create_transition_answer(transition)
    timing: list[Block] = [
        *format_regional_overviews(transition, answer).items(),
        ("The whole country, a year", format_generation_amounts(transition)),
        (
            "Change from the baseline, by generation: the whole country",
            format_signed_changes(transition.overview()),
        ),
        describe_present_value(transition),
    ]
    blocks = build_answer_blocks({"": answer}, [], timing, answer.list_cautions())
    return [repr(transition.baseline.economy.places), *blocks]
