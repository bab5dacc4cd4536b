"""Conversion of the numeric tables of a study to tables with plain-language labels and formatted values."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from spatial_ge.analysis.assumptions import REFERENCE_ASSUMPTION
from spatial_ge.analysis.evidence import FINDINGS
from spatial_ge.analysis.measures import MEASURES
from spatial_ge.analysis.noise import remove_solver_noise
from spatial_ge.analysis.outcomes import PLAIN_OUTCOMES
from spatial_ge.data.dataset import Provenance
from spatial_ge.formatting import (
    LOW_PARENT_LABEL,
    format_money,
    format_number,
    pluralize_noun,
    suppress_noise,
)
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.report.labels import (
    CHILD_OUTCOME_LABELS,
    DISTRIBUTION_LABELS,
    MOBILITY_LABELS,
    PARENT_LABELS,
    format_measure_heading,
)
from spatial_ge.report.tables.captioned import CaptionedTable
from spatial_ge.report.tables.layout import CHANGE_FORMAT, HEADCOUNT_FORMAT, TEXT_FORMAT, ColumnFormats
from spatial_ge.report.text.assumptions import describe_assumption
from spatial_ge.report.text.labels import (
    FAIRNESS_LABELS,
    PUPIL_GROUP_LABELS,
    REASON_LABELS,
    format_quintile_label,
)
from spatial_ge.report.text.values import format_amounts_table, format_measure, format_outlay

WELFARE_COLUMNS = ("child_welfare_pct", "welfare_pct")
_COUNT_COLUMNS = ("college_entrants_change", "funding_per_pupil_change", "adults_change")
_RESULT_COLUMNS = (
    "college_entrants_change",
    "college_rate_low_pp",
    "home_value_pct",
    "child_welfare_pct",
    "welfare_value",
)
_DISPLAYED_COLUMNS_BY_LEVEL = {
    "neighborhood": [
        "college_rate_low_pp",
        "college_rate_high_pp",
        *_COUNT_COLUMNS,
        "rent_pct",
        *WELFARE_COLUMNS,
    ],
    "market": [*_COUNT_COLUMNS, "wage_low_pct", "wage_high_pct", *WELFARE_COLUMNS],
    "state": [*_COUNT_COLUMNS, "outlay", "college_rate_low_pp", *WELFARE_COLUMNS],
}
_OUTLAY_NOISE_RATIO = 1e-14  # an outlay below this fraction of output is rounding error
_DRIFT_FOOTNOTE = "* Most of its adults live where the baseline is far from the data."


@dataclasses.dataclass(frozen=True)
class TableFormatter:
    """Formats tables with the nouns and the currency of `provenance`.

    The method `format_<name>` takes the numeric table `<name>` of `StudyTables`.
    """

    provenance: Provenance

    def format_outcomes(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the national outcomes, with one column for each policy."""
        frame = table.rename(index=PLAIN_OUTCOMES).rename_axis(None)
        return CaptionedTable(frame, "Change from the baseline, nationwide")

    def format_by_parents(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the effects by parental education. Changes in utility are multiplied by 100."""
        is_utility = table.index.isin(["return_to_education", "opportunity"], "outcome")
        scaled = table.mul(np.where(is_utility, 100, 1), axis=0)
        frame = _unstack_policies(scaled.rename(columns=PARENT_LABELS))
        effect_labels = {"equilibrium": "In equilibrium", "direct": "Direct effect"}
        frame.index = pd.MultiIndex.from_tuples(
            (f"{effect_labels[effect]}, {places} places", CHILD_OUTCOME_LABELS.get(outcome, outcome))
            for effect, places, outcome in frame.index
        )
        # The stable sort makes each group contiguous, including the rows that only some policies have.
        order = np.argsort(pd.factorize(frame.index.get_level_values(0))[0], kind="stable")
        return CaptionedTable(frame.iloc[order], "Changes for children, by their parents' education")

    def format_across_markets(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the changes in weighted and unweighted means and standard deviations across markets."""
        groups = {}
        for heading, prefix in [("Weighted by people", ""), ("Unweighted", "unweighted_")]:
            moments = table[[f"{prefix}mean_pct", f"{prefix}sd_pct"]]
            groups[heading] = _unstack_policies(moments.set_axis(["Mean", "SD"], axis=1))
        frame = pd.concat(groups).rename(lambda name: MEASURES[name].label, level=1).rename_axis([None, None])
        markets = pluralize_noun(self.provenance.word("market"))
        return CaptionedTable(
            frame, f"Change in the mean and the standard deviation (SD) across {markets} (%)"
        )

    def format_distribution(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the distributional measures in the groups of `DISTRIBUTION_LABELS`."""
        frame = _group_rows(table.map(suppress_noise).map(format_number), DISTRIBUTION_LABELS)
        return CaptionedTable(frame, "How the effects are shared", TEXT_FORMAT)

    def format_mobility(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the measures of intergenerational mobility in the groups of `MOBILITY_LABELS`."""
        caption = "Mobility between generations, in the baseline and under each policy"
        return CaptionedTable(_group_rows(table, MOBILITY_LABELS), caption, ".3f")

    def format_by_place(self, table: pd.DataFrame, level: str) -> CaptionedTable:
        """Format the main changes by `level`, which is "neighborhood", "market" or "state".

        The baseline's rows are omitted, and an asterisk marks each place with `drifted` set.
        """
        table, columns = table[table["scenario"] != "baseline"], _DISPLAYED_COLUMNS_BY_LEVEL[level]
        noun, currency = self.provenance.word(level), self.provenance.currency
        has_unique_names = level == "state" and table["name"].nunique() == table["state"].nunique()
        names = table["name"] if has_unique_names else format_place_names(table, level)
        row_labels = names + np.where(table["drifted"], "*", "")
        index = pd.MultiIndex.from_arrays([table["scenario"], row_labels], names=[None, noun.capitalize()])
        frame = remove_solver_noise(table)[columns].set_axis(index)
        headings = {name: format_measure_heading(name, currency) for name in columns}
        formats = {
            headings[name]: HEADCOUNT_FORMAT if name in _COUNT_COLUMNS else CHANGE_FORMAT for name in columns
        }
        if "outlay" in frame:
            outlays, is_known = frame["outlay"], frame["outlay"].notna()
            outlays = outlays.where(outlays.abs() > _OUTLAY_NOISE_RATIO * table["output"].to_numpy(), 0.0)
            frame["outlay"] = [format_outlay(*row, currency) for row in zip(outlays, is_known, strict=True)]
            headings["outlay"] = "Outlay a year"
            formats[headings["outlay"]] = TEXT_FORMAT
        caption = f"Change from the baseline in each {noun}"
        return CaptionedTable(frame.rename(columns=headings), caption, formats)

    def format_largest_changes(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the neighborhoods with the largest changes in `college_rate_low`."""
        caption = f"Where the college rate of children of {LOW_PARENT_LABEL} rises and falls most"
        return self.format_by_place(table, "neighborhood")._replace(caption=caption)

    def format_taxes(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the tax rates before and after a policy, and the change in revenue on the baseline's tax base."""
        columns = {
            "Before (%)": table["before"].map(format_number),
            "After (%)": table["after"].map(format_number),
            "Change (points)": (table["after"] - table["before"]).apply(format_number, signed=True),
            "Of": table["base"],
            "Revenue a year, on today’s base": table["revenue"].apply(
                format_money, args=(self.provenance.currency, True)
            ),
        }
        return _create_labelled_table(pd.DataFrame(columns), "Tax rates that change")

    def format_for_places(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the outlay and the main changes in each region of an answer."""
        columns = ["outlay", "local_per_pupil_change", "funding_per_pupil_change", "pupils_change"]
        frame = self._format_measures(table, [*columns, *_RESULT_COLUMNS])
        return _create_labelled_table(frame, "Changes in the places that receive and pay")

    def format_by_group(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the main changes by quintile of the variable in the column `sorted_by`."""
        frame = self._format_measures(table, ["pupils", "funding_per_pupil_change", *_RESULT_COLUMNS])
        keys = [
            (*key[:-1], format_quintile_label(key[-1], column)) for key, column in table["sorted_by"].items()
        ]
        places = pluralize_noun(self.provenance.word("neighborhood"))
        caption = f"Changes by fifths of the pupils, as nearly as whole {places} allow"
        return _create_labelled_table(frame.set_axis(pd.MultiIndex.from_tuples(keys)), caption)

    def format_for_pupils(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the changes in funding and college rates for each group of pupils."""
        frame = self._format_measures(table, ["funding_per_pupil_change"])
        frame["College rate (points)"] = table["college_rate_pp"].apply(format_number, signed=True)
        places = pluralize_noun(self.provenance.word("neighborhood")).capitalize()
        frame[f"{places} without data"] = table["left_out"].map("{:,.0f}".format)
        frame = frame.rename(index=PUPIL_GROUP_LABELS, level="pupils")
        return _create_labelled_table(frame, "Changes where these pupils live")

    def format_fairness(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the measures of inequality in funding, and add their changes."""
        frame = table.assign(change=table["after"] - table["before"])
        frame = frame.rename(index=FAIRNESS_LABELS, level="measure").rename(columns=str.capitalize)
        formats = {"Before": ".3f", "After": ".3f", "Change": CHANGE_FORMAT}
        return _create_labelled_table(frame, "How unequal funding per pupil is", formats)

    def format_explain(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the decomposition of the change in college entrants, and add its total."""
        frame = table.rename(columns=REASON_LABELS).assign(**{"In all": table.sum(axis=1)})
        return _create_labelled_table(frame, "Why college entrants a year change", HEADCOUNT_FORMAT)

    def format_first_years(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the change in college entrants in selected years and in the long run."""
        headings = {year: f"Year {year}" for year in (1, 2, 4, 8, 13)} | {"long_run": "Long run"}
        caption = "College entrants a year: from the change in funding alone, and in the long run"
        return _create_labelled_table(
            table[list(headings)].rename(columns=headings), caption, HEADCOUNT_FORMAT
        )

    def format_evidence(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the model's and the published estimates, grouped by source."""
        frame = table[["model", "published"]].map("{:.3g}".format).rename(columns=str.capitalize)
        frame["Range"] = [
            f"{low:.3g} to {high:.3g}" if low < high else "" for low, high in table[["low", "high"]].values
        ]
        keys = [(table.loc[name, "source"], FINDINGS[name].label) for name in table.index]
        index = pd.MultiIndex.from_tuples(keys, names=[None, None])
        return CaptionedTable(frame.set_axis(index), "The model beside published evidence", TEXT_FORMAT)

    def format_assumptions(self, table: pd.DataFrame) -> CaptionedTable:
        """Format the main changes under each alternative assumption."""
        frame = self._format_measures(
            remove_solver_noise(table), ["funding_per_pupil_change", *_RESULT_COLUMNS]
        )
        frame = frame.rename(
            lambda name: "As asked" if name == REFERENCE_ASSUMPTION else f"If {describe_assumption(name)}",
            level=1,
        )
        caption = f"Changes in {table['places'].iloc[0]}, under other assumptions"
        return CaptionedTable(frame, caption, TEXT_FORMAT)

    def _format_measures(self, table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """Return the columns `names` of `table` as text, under their display headings."""
        currency = self.provenance.currency
        columns = {name: [format_measure(name, value, currency) for value in table[name]] for name in names}
        return pd.DataFrame(columns, table.index).rename(
            columns=lambda name: format_measure_heading(name, None)
        )


def format_amounts(baseline: Equilibrium, reforms: Mapping[str, Equilibrium]) -> CaptionedTable:
    """Format the national yearly amounts, with one column for each entry of `reforms`."""
    frame = format_amounts_table(baseline, reforms)
    return CaptionedTable(frame, "Money and children, nationwide, a year", TEXT_FORMAT)


def format_place_names(table: pd.DataFrame, id_column: str) -> pd.Series:
    """Return "name (id)" for each row, because names are not unique, or only the id for a place without a name."""
    ids = table[id_column]
    if "name" not in table:
        return ids
    names = table["name"].astype("string").mask(table["name"] == ids)
    return (names + " (" + ids.astype("string") + ")").fillna(ids)


def get_drift_footnote(table: pd.DataFrame) -> str:
    """Return the footnote that explains the asterisks if any row of `table` has `drifted` set, and otherwise ""."""
    return _DRIFT_FOOTNOTE if "drifted" in table and table["drifted"].any() else ""


def _create_labelled_table(
    frame: pd.DataFrame, caption: str, formats: ColumnFormats = TEXT_FORMAT
) -> CaptionedTable:
    """Caption `frame`, capitalize its row labels and remove the names of its index levels."""
    frame = frame.rename(index=lambda label: label[0].upper() + label[1:], level=frame.index.nlevels - 1)
    return CaptionedTable(frame.rename_axis([None] * frame.index.nlevels), caption, formats)


def _group_rows(table: pd.DataFrame, labels: Mapping[str, tuple[str, str]]) -> pd.DataFrame:
    """Order and index the rows by the (group, label) pairs of `labels`. Unlisted rows form a last group, "Other"."""
    order = list(dict.fromkeys([*labels, *table.index]))
    index = pd.MultiIndex.from_tuples(labels.get(name, ("Other", name)) for name in order)
    return table.loc[order].set_axis(index)


def _unstack_policies(table: pd.DataFrame) -> pd.DataFrame:
    """Move the policy from the first level of the index to the first level of the columns, without sorting."""
    return pd.concat({name: table.xs(name) for name in table.index.unique(0)}, axis=1, sort=False)
