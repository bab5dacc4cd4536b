"""The HTML report of `spatial-ge calibrate`: parameters, regressions, fit and descriptive statistics."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spatial_ge.calibration.diagnostics import CAPTIONS, Diagnostics, pair_data_with_model
from spatial_ge.calibration.result import Calibration
from spatial_ge.data.dataset import TYPES
from spatial_ge.estimators.results import Estimates
from spatial_ge.model.equilibrium import Equilibrium, average_over_children
from spatial_ge.report.caveats import list_caveats
from spatial_ge.report.figures.colours import MUTED
from spatial_ge.report.figures.maps import Layer
from spatial_ge.report.figures.style import create_figure
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.tables.latex import write_latex
from spatial_ge.report.tables.layout import TEXT_FORMAT, ColumnFormats, format_cell_number

_TYPE_LABELS = dict(
    zip(TYPES, ("Low, non-parents", "Low, parents", "High, non-parents", "High, parents"), strict=True)
)
_LABELS = {
    **_TYPE_LABELS,
    **{f"pop_{name}": f"Adults: {label.lower()}" for name, label in _TYPE_LABELS.items()},
    "college_share": "College share of adults",
    "college_rate_low": "College rate, low-education parents",
    "college_rate_high": "College rate, high-education parents",
    "funding_per_student": "Funding per student",
    "wage_low": "Wage, low education",
    "wage_high": "Wage, high education",
    "low": "Low-education parents",
    "high": "High-education parents",
    "within_share": "Share within",
    "se": "Standard error",
    "sd": "SD",
    **{f"p{percentile}": f"{percentile}th" for percentile in (10, 25, 50, 75, 90)},
}
_REGRESSION_CAPTIONS = {
    "rents": "Hedonic rents",
    "sigma_n": "Spread of tastes for places: the slope is 1/sigma_n",
    "sigma_n_ols": "The same without instruments, for comparison",
    "parents": "Parents' choices: the slopes are theta, beta and −beta sigma_e/sigma_n",
    "amenities_low": "Amenities, low education",
    "amenities_high": "Amenities, high education",
}
_DIAGNOSTIC_FORMATS: dict[str, ColumnFormats] = {
    "fit": ".3f",
    "variance": ".1%",
    "segregation": {"Total": ".4f", "Between": ".4f", "Within": ".4f", "Share within": ".0%"},
    "stayers": ".1%",
    "taxes": ".2%",
}
_MAX_VECTOR_POINTS = 300  # a scatter plot with more points is rasterized


def add_calibration(
    page: Page,
    calibration: Calibration,
    baseline: Equilibrium,
    diagnostics: Diagnostics,
    output_directory: Path,
) -> None:
    """Add all sections of the report on `calibration` to `page`, and write parameters.tex to `output_directory`."""
    page.title = "Calibration"
    page.lead_paragraphs.append(_summarize_calibration(calibration, baseline, diagnostics))
    page.add_caveats(*list_caveats(baseline, is_long_run=False))
    _add_parameters_section(page, calibration, output_directory / "parameters.tex")
    _add_estimation_section(page, calibration)
    _add_fit_section(page, baseline, diagnostics)
    _add_fundamentals_section(page, calibration, diagnostics)
    page.start_section("What the data look like", "Statistics")
    for name in ("segregation", "stayers", "taxes", "statistics"):
        _add_diagnostic_table(page, diagnostics, name)


def _get_label(name: str) -> str:
    """Return the display label of a row or column, which defaults to `name` capitalized and with spaces."""
    return _LABELS.get(name, name.replace("_", " ").capitalize())


def _summarize_calibration(calibration: Calibration, baseline: Equilibrium, diagnostics: Diagnostics) -> str:
    """State the estimated parameters, the baseline's college rates, and their correlation with the data."""
    values = calibration.parameters.query("source == 'estimated'")["value"]
    estimates = ", ".join(f"{name} = {value:.3f}" for name, value in values.items())
    rate_low, rate_high = average_over_children(baseline.college_rate, baseline.children)
    text = f"Estimated here: {estimates}." if estimates else "No structural parameter is estimated here."
    text += f" In the steady state, {rate_low:.1%} of the children of low-education parents go to college,"
    text += f" and {rate_high:.1%} of the others."
    correlations = diagnostics.fit["correlation"][["college_rate_low", "college_rate_high"]]
    if correlations.notna().all():
        text += " These rates correlate with the data's at {:.2f} and {:.2f}.".format(*correlations)
    return text


def _add_parameters_section(page: Page, calibration: Calibration, latex_path: Path) -> None:
    """Add the table of parameters and the calibration's notes, and write the table to `latex_path`."""
    page.start_section("Parameters")
    table, caption = calibration.parameters.rename(columns=_get_label), "Parameters and their sources"
    formats = {"Value": ".4f", "Standard error": ".4f"}
    citation = "Published values are those of Eckert and Kleineberg (2024)."
    page.add_table(table.rename_axis("Parameter"), caption, formats, citation)
    write_latex(latex_path, table.drop(columns="Remark"), caption + page.places.provenance.caveat, formats)
    for note in calibration.notes:
        page.add_paragraph(f"Note: {note}")


def _add_estimation_section(page: Page, calibration: Calibration) -> None:
    """Add the tables of moving costs, regressions and simulated moments, for the steps that were run."""
    page.start_section("Estimation")
    gravity = calibration.calibrator.gravity if calibration.calibrator else None
    if gravity is not None and len(calibration.moving_costs):
        is_pooled = len(gravity.flows) == 1
        estimates_by_type = {"All types": gravity.estimates[TYPES[0]]} if is_pooled else gravity.estimates
        costs = {
            _get_label(name): pd.DataFrame({"Cost": -estimates.coef, "Standard error": estimates.se})
            for name, estimates in estimates_by_type.items()
        }
        note = "PPML of five-year flows with origin and destination effects. Errors are robust."
        table = pd.concat(costs).rename_axis([None, "Term"])
        page.add_table(table, "Moving costs, in units of sigma_n", ".3f", note)
    for name, caption in _REGRESSION_CAPTIONS.items():
        if name in calibration.regressions:
            _add_regression_table(page, calibration.regressions[name], caption)
    if len(calibration.moments):
        moments = calibration.moments[["target", "fitted"]].rename(index=_get_label, columns=_get_label)
        note = "A funding effect is in points of college rate for ten log points of funding."
        note = note if "gamma" in calibration.estimated else ""
        page.add_table(moments.rename_axis("Moment"), "Simulated moments", ".4f", note)


def _add_regression_table(page: Page, estimates: Estimates, caption: str) -> None:
    """Add the coefficients, standard errors and 95% intervals of `estimates`, with its statistics in the note."""
    headings = {"coef": "Coefficient", "se": "Standard error", "lower": "2.5%", "upper": "97.5%"}
    table = estimates.tidy()[list(headings)].rename(columns=headings).rename_axis("Term")
    statistics = "".join(f" {name}: {value:,.4g}." for name, value in estimates.statistics.items())
    note = f"{estimates.title}. {estimates.rows_used:,} rows. Errors: {estimates.errors}.{statistics}"
    page.add_table(table, caption, ".4f", note)


def _add_fit_section(page: Page, baseline: Equilibrium, diagnostics: Diagnostics) -> None:
    """Add the table and the scatter plots that compare `baseline` with the data."""
    page.start_section("Fit to the data", "Fit")
    page.add_paragraph(
        "The calibration reproduces the data's prices and college rates at the observed populations. The data "
        "need not be a steady state, so the baseline drifts away from them, by as much as is shown here."
        if page.places.data_baseline is None
        else "The data are the baseline, so the two differ only by the one shift in college rates."
    )
    _add_diagnostic_table(page, diagnostics, "fit")
    pairs, noun = pair_data_with_model(baseline), page.places.provenance.word("neighborhood")
    for name in ("college_rate_low", "college_rate_high", "college_share", "rent"):
        page.add_figure(_plot_fit(*pairs[name], is_relative=name == "rent"), f"{_get_label(name)}, by {noun}")


def _add_fundamentals_section(page: Page, calibration: Calibration, diagnostics: Diagnostics) -> None:
    """Add the variance decomposition of college rates, and a map of two demeaned fundamentals."""
    page.start_section("What drives college rates", "College rates")
    _add_diagnostic_table(page, diagnostics, "variance")
    page.add_paragraph(
        "The map shows what the calibration recovers from the data, less its mean, in log points of income."
    )
    fundamentals = {
        "Education productivity, low-education parents": calibration.economy.education_productivity[0],
        "Amenities, low-education non-parents": calibration.economy.amenity[0],
    }
    layers = [
        Layer(f"{label} (log points)", 100 * (values - np.mean(values)), change=False)
        for label, values in fundamentals.items()
    ]
    page.add_map({"Less the mean": layers}, reached={})


def _add_diagnostic_table(page: Page, diagnostics: Diagnostics, name: str) -> None:
    """Add the table in the field `name` of `diagnostics`."""
    table = getattr(diagnostics, name).rename(index=_get_label, columns=_get_label)
    table = table.rename_axis([_get_label(level) for level in table.index.names])
    if name == "statistics":  # the rows differ in units, so each needs its own number of decimals
        table = table.apply(_format_statistics_row, axis=1)
    page.add_table(table, CAPTIONS[name], _DIAGNOSTIC_FORMATS.get(name, TEXT_FORMAT))


def _format_statistics_row(row: pd.Series) -> pd.Series:
    """Format `row` with the number of decimals that gives its first value at least three significant digits."""
    decimals = max(0, 2 - int(np.floor(np.log10(row.iloc[0]))))
    return row.map(lambda value: format_cell_number(value, f",.{decimals}f"))


def _plot_fit(observed: np.ndarray, predicted: np.ndarray, is_relative: bool) -> Figure:
    """Plot `predicted` against `observed` with a 45-degree line, in percent or, if `is_relative`, over their means."""
    x, y = (values / values.mean() if is_relative else 100 * values for values in (observed, predicted))
    unit = "relative to the mean" if is_relative else "%"
    figure, axes = create_figure()
    is_dense = len(x) > _MAX_VECTOR_POINTS
    axes.scatter(
        x, y, s=5 if is_dense else 18, alpha=0.35 if is_dense else 0.8, linewidths=0, rasterized=is_dense
    )
    axes.axline((x.mean(), x.mean()), slope=1, color=MUTED, linewidth=0.8, linestyle="--")
    axes.set(xlabel=f"Data ({unit})", ylabel=f"Steady state ({unit})")
    return figure
