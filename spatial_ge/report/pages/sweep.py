"""The HTML report of a sweep over parameters, model options and policy settings."""

import functools
import itertools

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from spatial_ge.analysis.measures import MEASURES
from spatial_ge.analysis.sensitivity.sweep_results import SWEEP_OUTCOMES, tabulate_sweep
from spatial_ge.formatting import (
    describe_change,
    format_count,
    format_list,
    format_number,
    quote_name,
    suppress_noise,
)
from spatial_ge.report.caveats import list_caveats
from spatial_ge.report.figures.colours import SERIES
from spatial_ge.report.figures.style import create_change_chart, finalize_chart
from spatial_ge.report.labels import CHARTED_OUTCOMES, HEADLINE_PHRASES, describe_setting
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.report.tables.layout import CHANGE_FORMAT, ColumnFormats, format_cell_number

_OUTCOME_TITLES = {name: MEASURES[name].title for name in SWEEP_OUTCOMES}
_MARKERS = "os^Dv"
_MAX_TABLE_ROWS = 120
_MAX_LEAD_PARAGRAPHS = 6


def add_sweep(page: Page, result: xr.Dataset) -> None:
    """Set the title of `page` and add all sections of the report on `result`, which `sweep` returns."""
    table = tabulate_sweep(result)
    settings = [name for name in table.columns[: table.columns.get_loc("policy")] if name != "draw"]
    page.title = f"How the results depend on {format_list(settings, max_count=4)}"
    _add_sweep_summary(page, table, settings, result.attrs["points"])
    page.start_section("The range of the results", "Ranges")
    page.add_table(*format_ranges_table(result))

    for setting in settings:
        page.start_section(f"As {setting} varies", setting)
        is_sampled = setting not in result.dims
        note = "Each dot is a draw." if is_sampled else "Each mark is a setting."
        if len(settings) > 1 and not is_sampled:
            note = "Marks are means over the other settings that were solved, and bars their range."
        description = describe_setting(setting)
        page.add_paragraph(f"{setting} is {description}. {note}" if description else note)
        for outcome in CHARTED_OUTCOMES:
            page.add_figure(_plot_outcome(table, setting, outcome, is_sampled), MEASURES[outcome].label)

    if table["failed"].any():
        page.start_section("What failed", "Failures")
        failures = table.loc[table["failed"], [*settings, "policy", "error"]]
        failures = failures.rename(columns={"policy": "Policy", "error": "Reason"})
        _add_truncated_table(page, failures, "Settings with no result", ".4g")
    page.start_section("Every setting", "Table")
    rows = table[[*settings, "policy", *HEADLINE_PHRASES]].rename(
        columns={"policy": "Policy", **_OUTCOME_TITLES}
    )
    formats = dict.fromkeys(settings, ".4g") | {
        _OUTCOME_TITLES[name]: CHANGE_FORMAT for name in HEADLINE_PHRASES
    }
    _add_truncated_table(page, rows, "Change from the baseline", formats)
    page.add_glossary()


def format_ranges_table(result: xr.Dataset) -> CaptionedTable:
    """Return the minimum, median and maximum of each outcome, for each policy with at least one solved point."""
    solved_by_policy = tabulate_sweep(result).query("not failed").groupby("policy", sort=False)
    statistics = {
        policy: rows[list(_OUTCOME_TITLES)].agg(["min", "median", "max"]).T
        for policy, rows in solved_by_policy
    }
    table = pd.concat(statistics).set_axis(["Lowest", "Median", "Highest"], axis=1)
    return CaptionedTable(
        table.rename(_OUTCOME_TITLES, level=1), "Change from the baseline, over all settings"
    )


def _add_sweep_summary(page: Page, table: pd.DataFrame, settings: list[str], point_count: int) -> None:
    """Add the ranges of the headline outcomes in `table`, the number of failures, and the caveats."""
    solved = table[~table["failed"]]
    unfinanced_policies = list(solved.loc[~solved["cost_known"], "policy"].unique())
    for policy, rows in itertools.islice(solved.groupby("policy", sort=False), _MAX_LEAD_PARAGRAPHS):
        clauses = (
            f"{subject} {_describe_range(rows[name], unit)}"
            for name, (subject, unit) in HEADLINE_PHRASES.items()
        )
        suffix = ", before a cost that is unknown" if policy in unfinanced_policies else ""
        page.lead_paragraphs.append(
            f"Under {quote_name(policy)}, nationwide, {format_list(clauses)}{suffix}."
        )
    text = (
        f"These are long-run changes from the baseline, over {format_count(point_count, 'setting')}. The model is "
        "fitted to the data again at each one, so each has a baseline of its own."
    )
    if failure_count := len(table) - len(solved):
        text += f" {failure_count:,} of the {len(table):,} results failed, and are left out."
    page.add_paragraph(text)
    # A caveat about one kind of baseline does not apply if the sweep varies the baseline.
    caveats = list_caveats(page.places, unfinanced_policies)
    page.add_caveats(
        *(caveat for caveat in caveats if "baseline" not in settings or "baseline" not in caveat)
    )


def _describe_range(values: pd.Series, unit: str) -> str:
    """Return the predicate of a sentence on the range of `values`, such as "rises by between 1.00 and 2.00%"."""
    minimum, maximum = suppress_noise(values.min()), suppress_noise(values.max())
    if format_number(minimum) == format_number(maximum):
        return describe_change(minimum, unit)
    if minimum > 0 or maximum < 0:
        smaller, larger = map(format_number, sorted([abs(minimum), abs(maximum)]))
        return f"{'rises' if minimum > 0 else 'falls'} by between {smaller} and {larger}{unit}"
    lower, upper = (format_cell_number(value, CHANGE_FORMAT) for value in (minimum, maximum))
    return f"changes by anything from {lower} to {upper}{unit}"


def _add_truncated_table(page: Page, rows: pd.DataFrame, caption: str, formats: ColumnFormats) -> None:
    """Add at most `_MAX_TABLE_ROWS` of `rows`, and state any truncation in the caption."""
    if len(rows) > _MAX_TABLE_ROWS:
        caption += f": the first {_MAX_TABLE_ROWS} of {len(rows):,} rows. All are in sweep.csv"
    page.add_table(rows.head(_MAX_TABLE_ROWS), caption, formats)


def _plot_outcome(table: pd.DataFrame, setting: str, outcome: str, is_sampled: bool) -> Figure:
    """Plot `outcome` against `setting` for each policy: every draw if `is_sampled`, and otherwise means and ranges."""
    figure, axes = create_change_chart(outcome, setting)
    x, is_numeric = table[setting], table[setting].dtype.kind in "fiu"
    if not is_numeric:
        codes, categories = pd.factorize(table[setting])
        x = pd.Series(codes, table.index)
        tick_labels = [str(value) if isinstance(value, str) else str(value).lower() for value in categories]
        axes.set_xticks(range(len(categories)), tick_labels)
        axes.set_xlim(-0.5, len(categories) - 0.5)

    policies, handles = list(table["policy"].unique()), {}
    # The policies are offset horizontally, so that their range bars do not overlap.
    offset = 0 if is_sampled else 0.012 * np.ptp(x) if is_numeric else 0.3 / len(policies)
    styles = zip(policies, itertools.cycle(SERIES), itertools.cycle(_MARKERS))
    for index, (policy, colour, marker) in enumerate(styles):
        values = table.loc[table["policy"] == policy, outcome]
        plot_series = functools.partial(axes.plot, color=colour, marker=marker)
        if is_sampled:
            (handles[policy],) = plot_series(x[values.index], values, ls="", ms=3, alpha=0.6, rasterized=True)
            continue
        statistics = values.groupby(x).agg(["min", "mean", "max"])
        is_offset = not is_numeric or (statistics["max"] > statistics["min"]).any()
        positions = statistics.index + is_offset * offset * (index - (len(policies) - 1) / 2)
        (handles[policy],) = plot_series(positions, statistics["mean"], ls="-" if is_numeric else "", ms=4.5)
        axes.vlines(positions, statistics["min"], statistics["max"], color=colour, alpha=0.45, linewidth=2.5)
    finalize_chart(axes, handles)
    return figure
