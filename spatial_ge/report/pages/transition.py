"""The HTML report of a transition path."""

import dataclasses

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from spatial_ge.analysis.drift import compute_drift
from spatial_ge.analysis.measures import MEASURES, Area, Comparison
from spatial_ge.analysis.outcomes import OUTCOMES, PLAIN_OUTCOMES
from spatial_ge.analysis.transition import TransitionResults
from spatial_ge.formatting import describe_change, format_count, format_list, quote_name, suppress_noise
from spatial_ge.report.caveats import list_caveats
from spatial_ge.report.figures.colours import GAIN, LOSS
from spatial_ge.report.figures.maps import Layer
from spatial_ge.report.figures.style import (
    create_change_chart,
    create_titled_figure,
    finalize_chart,
    format_log_tick,
)
from spatial_ge.report.labels import CHARTED_OUTCOMES, HEADLINE_PHRASES
from spatial_ge.report.pages.answers import (
    add_decomposition,
    add_evidence,
    add_incidence,
    add_summary,
    add_timing,
)
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.report.tables.layout import TEXT_FORMAT
from spatial_ge.report.tables.study import compute_supplementary_evidence
from spatial_ge.report.text.answers import Answer
from spatial_ge.report.text.transition import (
    create_transition_answer,
    describe_present_value,
    describe_short_horizon,
    format_generation_amounts,
    format_regional_overviews,
)

_CONVERGENCE_TOLERANCE = 0.1  # relative to an outcome's long-run change
_MAX_MARKED_GENERATIONS = 40
_MIN_DISTANCE_PERCENT = 1e-6  # smaller distances are within the solver's error
_MAPPED_MEASURES = ("college_rate_low_pp", "funding_per_pupil_change", "population_pct")


def add_transition(
    page: Page, result: TransitionResults, policy: str, description: str, repeal_after: int | None
) -> None:
    """Set the title of `page` and add all sections of the report on a transition.

    Args:
        page: The page to add to.
        result: The solved transition.
        policy: The policy's name.
        description: The policy's description in plain language.
        repeal_after: If `result` follows a repeal, the number of generations for which the policy was in force.
    """
    answer = dataclasses.replace(create_transition_answer(result), description=description)
    answers = {policy: answer}
    subject = quote_name(policy) if repeal_after is None else f"the repeal of {quote_name(policy)}"
    page.title = f"How {subject} unfolds over the generations"
    add_summary(page, answers)
    caveats = list_caveats(result.baseline, [] if result.cost_known else [policy], is_long_run=False)
    page.add_caveats(describe_short_horizon(result), *answer.list_cautions(), *caveats)
    _add_map_section(page, result, answer)
    add_incidence(page, answers)
    add_decomposition(page, answers)
    add_timing(page, answers)
    _add_path_section(page, result, answer, repeal_after)
    add_evidence(page, compute_supplementary_evidence(result.baseline))
    page.add_glossary("Outlay", "College entrants")


def format_generations_table(result: TransitionResults) -> CaptionedTable:
    """Return the national outcomes by generation, with plain-language row labels."""
    row_labels = {label: PLAIN_OUTCOMES[name] for name, label in OUTCOMES.items()}
    caption = "Change from the baseline, nationwide, by generation"
    return CaptionedTable(result.overview().rename(index=row_labels), caption)


def _add_map_section(page: Page, result: TransitionResults, answer: Answer) -> None:
    """Add the map, with views of the first generation and of the steady state."""
    page.start_section("Where it happens, early and late", "Maps")
    page.add_paragraph("The map shows changes from the baseline. Each choice has its own colour scale.")
    rows_by_stage, views = result.by_neighborhood().groupby("stage"), {}
    for stage, label in [("first", "First generation"), ("steady_state", "Long run")]:
        table = rows_by_stage.get_group(stage)
        views[label] = [Layer.from_measure(name, table[name]) for name in _MAPPED_MEASURES]
    reached = dict.fromkeys(views, answer.reached if 0 < answer.reached.mean() < 1 else None)
    page.add_map(views, reached, compute_drift(result.baseline)["drifted"], "When")


def _add_path_section(
    page: Page, result: TransitionResults, answer: Answer, repeal_after: int | None
) -> None:
    """Add the tables and charts by generation. The charts cover the primary region of `answer`."""
    region = answer.primary_region
    area = Area(answer.regions[region])
    equilibria = [*map(result.generation, range(1, len(result) + 1)), result.end]
    rows = [
        Comparison(result.baseline, equilibrium, area).compute_measures(CHARTED_OUTCOMES)
        for equilibrium in equilibria
    ]
    changes = pd.DataFrame(rows, range(1, len(equilibria) + 1), dtype=float)
    path, long_run = changes[:-1], changes.iloc[-1]

    page.start_section("Generation by generation", "The path")
    page.add_paragraph(
        f"In {region}, in the first generation, {_describe_changes(path.iloc[0])}. "
        f"In the long run, {_describe_changes(long_run)}. {_describe_convergence(path, long_run)}"
    )
    page.add_paragraph(describe_present_value(result))
    announcement = "The policy is announced by surprise"
    if repeal_after is not None:
        duration = format_count(repeal_after, "generation")
        announcement = f"After {duration} it is repealed by surprise, and this page counts from there"
    page.add_paragraph(
        f"{announcement}: generation 1 has finished school and has yet to move. From then on everyone "
        "foresees what follows. A generation’s college rates are those of its children."
    )
    for caption, table in format_regional_overviews(result, answer).items():
        page.add_table(table, caption, TEXT_FORMAT)
    page.add_table(*format_generations_table(result))
    caption = "Money and children, nationwide, a year, by generation"
    page.add_table(format_generation_amounts(result), caption, TEXT_FORMAT)
    for name in CHARTED_OUTCOMES:
        page.add_figure(_plot_path(path[name], long_run[name]), f"{MEASURES[name].label}, in {region}")

    page.add_paragraph(
        "Families sort within a labor market at once. The sizes of the markets adjust only as young adults move "
        f"between them. The path solves the model’s equations to within {float(result.residual):.0e}."
    )
    caption = "How far any group in any neighborhood still is from its final size"
    page.add_figure(_plot_distance(result.distance()), caption)


def _describe_changes(changes: pd.Series) -> str:
    """Describe the headline outcomes in `changes` as a list of clauses."""
    return format_list(
        f"{subject} {describe_change(changes[name], unit)}"
        for name, (subject, unit) in HEADLINE_PHRASES.items()
    )


def _describe_convergence(path: pd.DataFrame, long_run: pd.Series) -> str:
    """State the generation from which each headline outcome stays within `_CONVERGENCE_TOLERANCE` of `long_run`."""
    clauses = []
    for name, (subject, _) in HEADLINE_PHRASES.items():
        if not suppress_noise(long_run[name]):
            continue
        is_unconverged = (path[name] - long_run[name]).abs() > _CONVERGENCE_TOLERANCE * abs(long_run[name])
        last_unconverged = max(path.index[is_unconverged], default=0)
        if last_unconverged < len(path):
            clauses.append(f"from generation {last_unconverged + 1:,} for {subject}")
        else:
            clauses.append(f"only after generation {last_unconverged:,} for {subject}")
    return f"The change is within a tenth of its long-run size {format_list(clauses)}." if clauses else ""


def _select_marker(path: pd.Series) -> str:
    return "o" if len(path) <= _MAX_MARKED_GENERATIONS else ""


def _plot_path(path: pd.Series, long_run: float) -> Figure:
    """Plot the change in the measure `path.name` by generation, with a horizontal line at `long_run`."""
    figure, axes = create_change_chart(str(path.name), "Generation (0 is the baseline)")
    (path_line,) = axes.plot([0, *path.index], [0, *path], color=GAIN, marker=_select_marker(path), ms=3.5)
    long_run_line = axes.axhline(long_run, color=LOSS, linestyle="--", linewidth=1.2)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    finalize_chart(axes, {"The path": path_line, "The long run": long_run_line})
    return figure


def _plot_distance(distance: pd.Series) -> Figure:
    """Plot each generation's `distance` from the steady state, in percent on a logarithmic axis."""
    figure, axes = create_titled_figure("Distance from the long run (%)")
    axes.tick_params(which="minor", left=False)
    percent = np.maximum(100 * distance, _MIN_DISTANCE_PERCENT)
    axes.semilogy(distance.index, percent, color=GAIN, marker=_select_marker(distance), ms=3.5)
    axes.set_ylim(percent.min() / 4, percent.max() * 4)
    axes.yaxis.set(major_formatter=format_log_tick, minor_formatter=NullFormatter())
    axes.set_xlim(0, len(distance) + 1)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlabel("Generation")
    return figure
