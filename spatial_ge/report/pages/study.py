"""The HTML report of a study: the summary, followed by the map, the tables and the evidence."""

from typing import TYPE_CHECKING

import pandas as pd

from spatial_ge.analysis.drift import compute_drift
from spatial_ge.analysis.measures import MEASURES
from spatial_ge.analysis.study import StudyResults
from spatial_ge.errors import InputError
from spatial_ge.formatting import (
    HIGH_PARENT_LABEL,
    LOW_PARENT_LABEL,
    NOISE_THRESHOLD,
    format_count,
    format_number,
    pluralize_noun,
    quote_name,
    spell_number,
    suppress_noise,
)
from spatial_ge.io.disk import PathLike
from spatial_ge.model.equilibrium import average_over_children
from spatial_ge.progress import log_progress
from spatial_ge.report.caveats import list_caveats
from spatial_ge.report.figures.maps import compute_policy_layers
from spatial_ge.report.figures.outline_sources import OutlineSource
from spatial_ge.report.figures.outlines import read_outlines
from spatial_ge.report.labels import build_glossary
from spatial_ge.report.pages.answers import (
    add_decomposition,
    add_evidence,
    add_incidence,
    add_summary,
    add_timing,
)
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.pages.charts import Bar, add_bar_chart, add_scatter_plot
from spatial_ge.report.tables.formatter import get_drift_footnote
from spatial_ge.report.tables.intervals import IntervalTables
from spatial_ge.report.tables.study import StudyTables
from spatial_ge.report.text.study import list_study_cautions

if TYPE_CHECKING:
    from spatial_ge.analysis.sensitivity.uncertainty_results import UncertaintyResults

# The (adult type, bar label, group heading) of each bar in the chart of welfare by type.
_ADULT_TYPE_BARS = (
    ("low_nonparent", "No children", "Non-college adults"),
    ("low_parent", "Parents", ""),
    ("high_nonparent", "No children", "College adults"),
    ("high_parent", "Parents", ""),
)


def write_report(
    study: StudyResults,
    path: PathLike,
    geojson: OutlineSource | None = None,
    intervals: "pd.DataFrame | UncertaintyResults | None" = None,
    *,
    geojson_id: str | None = None,
    where: object = None,
    assumptions: bool = False,
) -> None:
    """Write a study as one self-contained HTML page, which loads nothing from the network.

    States are reported if the policy reaches at most three, or if a state's tax changes. A region with more than 98% of
    all pupils is reported only as the nation. A cut in property tax is never netted against the outlay. The comparison
    with published evidence takes three more solves.

    "Who gains" describes the places in `where`, or else the reported states, or else the nation. It uses quintiles of
    `child_poverty`, or of funding if that column is not a share from 0 to 1, and the pupils in the columns
    `child_poverty`, `black`, `hispanic`, `white` and `asian`.

    Each of the first six policies has a static map for print and for browsers without JavaScript. A dataset with very
    many places gets fewer static maps, to limit the size of the page.

    Outlines with a projected coordinate reference system (CRS) are reprojected. GeoJSON, TopoJSON and any source
    without a CRS must be in degrees of longitude and latitude. A shapefile needs its `.shp` and `.dbf` files. Its
    `.cpg` file gives the encoding, which is otherwise UTF-8 or Windows-1252. Several layers or files are combined,
    except for a layer that mostly repeats the ids of another.

    `geojson_id="id"` selects the feature's own id, and a GeoDataFrame's index counts as a property if it is named or is
    not numeric. Both `1001` and `0500000US01001` match the id "01001". A name matches regardless of case, accents and
    any text after a comma, and the nearest of several places with one name takes the outline. A place whose id has
    changed takes the unmatched outline that contains its coordinates and those of no other place. Other unmatched
    outlines are omitted, unless they fill a few gaps in the data's states and their ids start with the state's id, in
    which case they are drawn in white.

    Args:
        study: The result of `study`.
        path: The output file, which is replaced atomically.
        geojson: Outlines of the neighborhoods, which replace the dataset's own. Pass a GeoDataFrame, a GeoJSON or
            TopoJSON mapping, or the path of a GeoJSON, TopoJSON, shapefile, GeoPackage or GeoParquet file, or of a
            directory or zip archive of such files. The last three formats need the extra `maps`.
        intervals: The result of `uncertainty`, or a DataFrame that is indexed by (policy, outcome) or
            (method, policy, outcome) and has the columns estimate, se, lower and upper.
        geojson_id: The property that holds the outlines' ids. The default is the property with the most matches.
        where: The places to report first, selected as for a policy. The default is the selection of `intervals`.
        assumptions: Whether to solve each policy again and show the table of `Study.assumptions`.

    Returns:
        None.

    Example:
        >>> import pathlib, tempfile
        >>> import spatial_ge as sg
        >>> study = sg.study(sg.calibrate(sg.demo_dataset(markets=12, neighborhoods=40)))
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     sg.write_report(study, f"{directory}/report.html")
        ...     pathlib.Path(directory, "report.html").read_text(encoding="utf-8")[:15]
        '<!doctype html>'
    """
    if not isinstance(study, StudyResults):
        raise InputError(f"study must be a Study, which sg.study returns; got {type(study).__name__}.")
    places, parameters = study.baseline.economy.places, study.baseline.economy.parameters
    record = {"parameters": parameters.to_dict(), "inputs": places.provenance.checksums}
    page = Page(places, record, read_outlines(geojson, places, geojson_id))
    policies, currency = list(study.scenarios), places.provenance.currency
    interval_tables = None if intervals is None else IntervalTables(intervals, policies, currency)
    if where is None and intervals is not None and not isinstance(intervals, pd.DataFrame):
        where = intervals.selected
    tables = StudyTables(study, where, assumptions)
    log_progress("Writing the report")
    add_study(page, tables, interval_tables)
    page.write(path)


def add_study(page: Page, tables: StudyTables, intervals: IntervalTables | None = None) -> None:
    """Set the title of `page` and add all sections of the report on `tables.study`."""
    study, answers = tables.study, tables.answers
    if len(tables.policies) == 1:
        page.title = f"How {quote_name(tables.policies[0])} changes children’s chances"
    else:
        page.title = f"How {spell_number(len(tables.policies))} policies change children’s chances"
    add_summary(page, answers, intervals)
    unfinanced_policies = [name for name, scenario in study.scenarios.items() if not scenario.cost_known]
    page.add_caveats(
        *list_study_cautions(study),
        *(answer.assumption_range for answer in answers.values()),
        *list_caveats(study.baseline, unfinanced_policies),
    )
    _add_map_section(page, tables)
    _add_results_section(page, tables)
    add_incidence(page, answers)
    _add_welfare_by_type(page, tables)
    add_decomposition(page, answers)
    add_timing(page, answers)
    add_evidence(page, tables["evidence"])
    if intervals is not None:
        page.add_table(*intervals.format_table(), note=intervals.describe_scope())
    if "assumptions" in tables.names:
        note = " ".join(tables["assumptions"].attrs["left_out"])
        page.add_table(*tables.format_table("assumptions"), note=note)
    _add_details_section(page, tables)


def _add_map_section(page: Page, tables: StudyTables) -> None:
    """Add the map, with one view for each policy, and the neighborhoods with the largest changes."""
    noun, study = tables.provenance.word("neighborhood"), tables.study
    page.start_section("Where the effects fall", "Map")
    page.add_paragraph(
        "Blue is a rise, orange a fall, and grey little change. Each map has its own scale. A place’s pupils and "
        "college entrants also change because families move."
    )
    views = {name: compute_policy_layers(study.baseline, study[name]) for name in tables.policies}
    reached = {name: scenario.reached for name, scenario in study.scenarios.items()}
    page.add_map(views, reached, compute_drift(study.baseline)["drifted"])
    with page.open_details(f"The {pluralize_noun(noun)} that change most"):
        page.add_block("bullets", lines=[_describe_rate_changes(tables, name) for name in tables.policies])
        if len(largest_changes := tables["largest_changes"]):
            page.add_table(*tables.format_table("largest_changes"), note=get_drift_footnote(largest_changes))


def _describe_rate_changes(tables: StudyTables, policy: str) -> str:
    """State the number of neighborhoods in which `college_rate_low` rises and falls, and the largest changes."""
    noun = tables.provenance.word("neighborhood")
    changes = tables.select_scenario("by_neighborhood", policy)["college_rate_low_pp"]
    magnitudes_by_verb = {
        "rises": changes[changes >= NOISE_THRESHOLD],
        "falls": -changes[changes <= -NOISE_THRESHOLD],
    }
    clauses = [
        f"{verb} in {format_count(len(magnitudes), noun)}, by up to {format_number(magnitudes.max())} points"
        for verb, magnitudes in magnitudes_by_verb.items()
        if len(magnitudes)
    ]
    if unchanged_count := (changes.abs() < NOISE_THRESHOLD).sum():
        clauses.append(f"moves by under {NOISE_THRESHOLD:f} points in {format_count(unchanged_count, noun)}")
    subject = f"the college rate of children of {LOW_PARENT_LABEL}"
    return f"Under {quote_name(policy)}, {subject} {'; it '.join(clauses)}."


def _add_results_section(page: Page, tables: StudyTables) -> None:
    """Add the tables of national outcomes, taxes and amounts, and of states if there are several."""
    baseline = tables.study.baseline
    rate_low, rate_high = average_over_children(baseline.college_rate, baseline.children).tolist()
    place_counts = " in ".join(
        format_count(len(page.places.get_labels(level)), tables.provenance.word(level))
        for level in ("neighborhood", "market")
    )
    page.start_section("The cost and the results, in tables", "Tables")
    page.add_paragraph(
        f"The model has {place_counts}. With no new policy, {rate_low:.1%} of children of {LOW_PARENT_LABEL} go to "
        f"college, and {rate_high:.1%} of children of {HIGH_PARENT_LABEL}."
    )
    page.add_table(*tables.format_table("outcomes"))
    with page.open_details("Taxes, money and children"):
        for name in ("taxes", "for_places", "amounts"):
            if len(tables[name]):
                page.add_table(*tables.format_table(name))
    if len(page.places.states) > 1:
        _add_state_tables(page, tables)


def _add_state_tables(page: Page, tables: StudyTables) -> None:
    """Add a table of states for each policy, in descending order of the absolute change in college entrants."""
    frame, _, formats = tables.format_table("by_state")
    noun, footnote = tables.provenance.word("state"), get_drift_footnote(tables["by_state"])
    note = f"The outlay is what the policy pays out there, whoever is taxed for it. {footnote}"
    with page.open_details(f"{noun.capitalize()} by {noun}"):
        for policy in tables.policies:
            rows = frame.xs(policy)
            entrants = rows[MEASURES["college_entrants_change"].subject]
            order = (-entrants.abs()).argsort(kind="stable")
            page.add_table(rows.iloc[order], f"Changes under {quote_name(policy)}", formats, note)


def _add_welfare_by_type(page: Page, tables: StudyTables) -> None:
    """Add a bar chart of the change in welfare of the four adult types, with one panel for each policy."""
    panels = {}
    for policy, measures in tables["distribution"].items():
        suffix = "" if tables.answers[policy].cost_known else ", before its unknown cost"
        panels[f"{policy}{suffix}"] = [
            Bar(label, suppress_noise(measures[f"welfare_{adult_type}_pct"]), heading=heading)
            for adult_type, label, heading in _ADULT_TYPE_BARS
        ]
    with page.open_details("Young adults nationwide, by their education and whether they have children"):
        caption = "Change in welfare (% of income)"
        add_bar_chart(page, caption, panels, lambda change: format_number(change, signed=True))


def _add_details_section(page: Page, tables: StudyTables) -> None:
    """Add the secondary results and the glossary, each in a collapsed element."""
    markets = pluralize_noun(tables.provenance.word("market"))
    page.start_section("More results, and terms", "Details")
    with page.open_details("Do the places that start behind catch up?"):
        _add_convergence_plots(page, tables)
    with page.open_details("Mobility between generations"):
        page.add_paragraph(
            f"The persistence of education is how much more often children of {HIGH_PARENT_LABEL} go to college "
            "than other children. The lower it is, the less a child's education depends on the family."
        )
        note = "Shares are fractions: 0.010 is one percentage point."
        page.add_table(*tables.format_table("mobility"), note=note)
    with page.open_details("Direct and equilibrium effects on children, by their parents’ education"):
        page.add_table(*tables.format_table("by_parents"))
    with page.open_details(f"Means and spreads across {markets}"):
        note = f"A lower SD means that {markets} grow more alike. A dash stands where there was no spread to change."
        page.add_table(*tables.format_table("across_markets"), note=note)
    with page.open_details("How the effects are shared"):
        page.add_table(*tables.format_table("distribution"))
    with page.open_details("What the terms mean"):
        page.add_block("glossary", terms=build_glossary(tables.provenance))


def _add_convergence_plots(page: Page, tables: StudyTables) -> None:
    """Plot each policy's changes in college rates and wage premia against their baseline levels."""
    neighborhood_noun, market_noun = map(tables.provenance.word, ("neighborhood", "market"))
    baseline_neighborhoods = tables.select_scenario("by_neighborhood", "baseline")
    baseline_markets = tables.select_scenario("by_market", "baseline")
    baseline_premium = _compute_wage_premium(baseline_markets)
    rate_axis = {"Baseline college rate (%)": 100 * baseline_neighborhoods["college_rate_low"]}
    premium_axis = {"Baseline college wage premium (%)": baseline_premium}
    for policy in tables.policies:
        neighborhoods = tables.select_scenario("by_neighborhood", policy)
        markets = tables.select_scenario("by_market", policy)
        rate_change = neighborhoods["college_rate_low_pp"]
        add_scatter_plot(
            page,
            f"Children of {LOW_PARENT_LABEL} under {quote_name(policy)}, by {neighborhood_noun}",
            rate_axis | {"Change in college rate (points)": rate_change},
            baseline_neighborhoods["children_low"],
            {
                "Average of each fifth": rate_change,
                "Direct effect": neighborhoods["college_rate_low_direct_pp"],
            },
        )
        add_scatter_plot(
            page,
            f"College rates under {quote_name(policy)}, by {market_noun}",
            premium_axis
            | {"Change in all children's college rate (points)": markets["college_rate_children_pp"]},
            baseline_markets["children"],
        )
        add_scatter_plot(
            page,
            f"Wage premia under {quote_name(policy)}, by {market_noun}",
            premium_axis
            | {"Change in wage premium (points)": _compute_wage_premium(markets) - baseline_premium},
            baseline_markets["population"],
        )


def _compute_wage_premium(markets: pd.DataFrame) -> pd.Series:
    """Return the college wage premium of each market, in percent."""
    return 100 * (markets["wage_high"] / markets["wage_low"] - 1)
