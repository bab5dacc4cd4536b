"""The sentences and headline values that answer an analyst's six `QUESTIONS` about a policy.

Printed results, pages and the explorer all take their text from this module. The regions that receive and finance a
policy are reported before the nation.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_ge.analysis.first_years import YEARS
from spatial_ge.analysis.incidence import POVERTY_COLUMN
from spatial_ge.analysis.measures import HEADLINE_MEASURES, MEASURES
from spatial_ge.formatting import (
    LOW_PARENT_LABEL,
    describe_change,
    format_headcount,
    format_list,
    format_money,
    format_number,
    quote_name,
)
from spatial_ge.report.text.blocks import Block
from spatial_ge.report.text.cautions import describe_drift, list_cautions, list_limitations
from spatial_ge.report.text.labels import QUESTIONS, WELFARE_NOTE, format_quintile_label
from spatial_ge.report.text.place_names import NATION_NAME, shorten_region_name
from spatial_ge.report.text.regional_tables import RegionalTables
from spatial_ge.report.text.values import format_measure, format_outlay, is_output_in_billions

_REASON_SUBJECTS = {
    "funding": "the change in school funding",
    "returns": "the change in what college pays",
    "parents": "the new mix of parents",
    "children": "families’ moving",
    "other": "the change in peers and schools",
}
_MIN_REASON_SHARE = 0.15  # A sentence names only the reasons that exceed this share of the largest.
_REGIONAL_ONLY_MEASURES = ("adults_pct", "pupils_change")  # Their national totals are constant.


class HeadlineValue(NamedTuple):
    """One formatted headline value. `sign` is that of the change, or 0 for a cost, and `measure` is its name."""

    label: str
    text: str
    sign: float = 0
    measure: str = ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Answer(RegionalTables):
    """The plain-language account of one reform.

    Attributes:
        assumption_range: A sentence from `describe_assumption_ranges`, if the results include that table.
    """

    assumption_range: str = ""

    def describe_cost(self) -> str:
        """Describe the outlay and each change in a tax."""
        if self.changes_nothing:
            noun = self.places.provenance.word("neighborhood")
            return f"The policy reaches no {noun}, so it costs and changes nothing."
        outlay = self.amounts["outlay"]
        cost = f"The policy {'costs' if outlay > 0 else 'saves'} {self._format_magnitude(outlay)} a year"
        if self.cost_known:
            sentences = [f"{cost}." if outlay else "The policy has no outlay of its own."]
        elif outlay:
            sentences = [f"{cost}, before a further cost that is unknown."]
        else:
            sentences = ["The policy’s cost is unknown."]
        sentences += [self._describe_tax(tax, row) for tax, row in self.taxes.iterrows()]
        if np.any(self.reform.economy.building_cost != self.baseline.economy.building_cost):
            sentences.append("The owners of housing pay for the building, out of their rents.")
        return " ".join(sentences)

    def describe_results(self, brief: bool = False) -> list[str]:
        """Describe entrants and welfare, with one paragraph for each region.

        Unless `brief` is true, schools, homes and migration follow, though not for the nation if it has subregions.
        """
        if self.changes_nothing:
            return []
        paragraphs: list[str] = []
        for region, row in self.for_places.iterrows():
            location = _format_location(region)
            opening = _capitalize_first(location if paragraphs else f"{self.stage}, {location}")
            if row["drifted"] and region != NATION_NAME:
                opening += ", where the baseline is far from the data"
            paragraph = f"{opening}, {self._describe_entrants_and_welfare(region, row)}"
            if not brief and (region != NATION_NAME or len(self.regions) == 1):
                paragraph += (
                    f" {_capitalize_first(self._describe_schools(row))}. {_describe_homes(region, row)}"
                )
            paragraphs.append(paragraph)
        return paragraphs

    def describe_incidence(self) -> str:
        """Describe the two extreme quintiles, the disadvantaged one first, and the inequality of funding."""
        quintiles, inequality = self.by_group.droplevel(0), self.fairness.droplevel(0)
        region, sentences = shorten_region_name(self.comparison_region), []
        if len(quintiles) > 1:
            for group in quintiles.index[[-1, 0] if self.sorted_by == POVERTY_COLUMN else [0, -1]]:
                label = format_quintile_label(group, self.sorted_by).lower()
                sentences.append(
                    f"In the {label} of {region}, {self._describe_schools(quintiles.loc[group])}."
                )
        if POVERTY_COLUMN in self.places.neighborhoods and self.sorted_by != POVERTY_COLUMN:
            sentences.append(
                f"Nothing is shown by poverty, since {POVERTY_COLUMN} is no share from 0 to 1 there."
            )
        before, after = inequality.loc["gini"]
        change = describe_change(after - before, "")
        sentences.append(f"The inequality of funding, by its Gini coefficient, {change}, to {after:.3f}.")
        if "poor_to_other" in inequality.index:
            before, after = 100 * inequality.loc["poor_to_other"]
            change = describe_change(after - before, " points")
            sentences.append(f"As a share of other pupils’ funding, poor pupils’ {change}, to {after:.1f}%.")
        return " ".join(sentences)

    def describe_reasons(self) -> str:
        """Describe, for each region of `explain`, the change in entrants and its largest reasons."""
        sentences = []
        for region, row in self.explain.iterrows():
            main_reasons = row[row.abs() > _MIN_REASON_SHARE * row.abs().max()].sort_values(
                key=abs, ascending=False
            )
            clauses = [
                f"{_REASON_SUBJECTS[reason]} {'adds' if change > 0 else 'takes away'} {format_headcount(abs(change))}"
                for reason, change in main_reasons.items()
            ]
            explanation = f": chiefly, {format_list(clauses)}" if clauses else ""
            location, total = _capitalize_first(_format_location(region)), _format_count_change(row.sum())
            sentences.append(f"{location}, {total} children enter college a year{explanation}.")
        return " ".join(sentences)

    def describe_timing(self) -> str:
        """Describe the change in entrants in the primary region, in the first years and at `stage`."""
        row, last_year = self.first_years.loc[self.primary_region], YEARS[-1]
        if row[list(YEARS)].any():
            short_run = (
                f"the change in funding alone sends {_format_count_change(row[1])} children to college in the "
                f"first year, {_format_count_change(row[4])} in year 4 and {_format_count_change(row[last_year])} "
                f"in year {last_year}"
            )
        else:
            period = f"the first {last_year} years"
            short_run = f"the funding rules alone send no more or fewer children to college in {period}"
        return _capitalize_first(
            f"{_format_location(self.primary_region)}, {short_run}. Once families have moved and wages have "
            f"responded, {self.stage}, it is {_format_count_change(row['long_run'])} a year."
        )

    def list_cautions(self) -> list[str]:
        """List the sentences of `Study.cautions`, with "the policy" instead of a name."""
        sentences = list_cautions(self.baseline, {"it": (self.reform, self.reached)})
        return [_capitalize_first(sentence.replace(quote_name("it"), "the policy")) for sentence in sentences]

    def build_headlines(self) -> dict[str, list[HeadlineValue]]:
        """Build the headline values by heading: first the cost, and then each region."""
        currency = self.places.provenance.currency
        outlay = format_outlay(self.amounts["outlay"], self.cost_known, currency)
        headlines = {"Cost": [HeadlineValue("Outlay a year", outlay, 0, "outlay")]}
        for tax, row in self.taxes.iterrows():
            if row["base"] == "wages":
                text = f"{format_number(row['after'] - row['before'], signed=True)} points"
            else:
                text = format_money(row["revenue"], currency, signed=True)
            headlines["Cost"].append(HeadlineValue(_capitalize_first(tax), text))
        for region, row in self.for_places.iterrows():
            headlines[f"In {region}"] = [
                HeadlineValue(
                    self._get_headline_label(name),
                    format_measure(name, row[name], currency, unit=True),
                    np.sign(row[name]),
                    name,
                )
                for name in HEADLINE_MEASURES
                if region != NATION_NAME or name not in _REGIONAL_ONLY_MEASURES
            ]
        entrants = self.amounts["entrants_per_billion"]
        national_change = self.for_places.loc[NATION_NAME, "college_entrants_change"]
        if national_change and not np.isnan(entrants) and is_output_in_billions(self.baseline):
            label = f"Entrants per {format_money(1e9, currency)}"
            headlines[f"In {NATION_NAME}"].append(
                HeadlineValue(label, format_headcount(entrants, signed=True))
            )
        return headlines

    def _get_headline_label(self, name: str) -> str:
        if name == "welfare_value":
            return "Young adults' welfare a year" + ("" if self.cost_known else ", before cost")
        return "Output a year" if name == "output_change" else MEASURES[name].subject

    def _describe_tax(self, tax: str, row: pd.Series) -> str:
        """Describe one row of `taxes`: a wage tax by its change in points, and the property tax by its revenue."""
        if row["base"] == "rents":
            change = row["revenue"]
            size = f"{self._format_magnitude(change)} a year"
        else:
            change = row["after"] - row["before"]
            size = f"{format_number(abs(change))} points"
        level = f"{format_number(row['after'])}% of {row['base']}{' on average' if row['mean'] else ''}"
        return f"The {tax} {'rises' if change > 0 else 'falls'} by {size}, to {level}."

    def _describe_entrants_and_welfare(self, region: str, row: pd.Series) -> str:
        """Describe the changes in entrants and in both measures of welfare, from one row of `for_places`."""
        welfare = row["welfare_value"]
        adult_change = "as well"
        if welfare:
            adult_change = f"{self._format_magnitude(welfare)} a year {'better' if welfare > 0 else 'worse'}"
        qualifier = "after taxes" if self.cost_known else "before the unknown cost"
        children = "children" if region == NATION_NAME else "the children who grow up there"
        return (
            f"{_format_count_change(row['college_entrants_change'])} children enter college a year, and the lifetime "
            f"welfare of {children} {describe_change(row['child_welfare_pct'], '%')}. Young adults who have already "
            f"finished school are {adult_change} off, {qualifier}."
        )

    def _describe_schools(self, row: pd.Series) -> str:
        """Describe the changes in funding and in the college rate, from one row of `for_places`, as a clause."""
        change = row["funding_per_pupil_change"]
        funding = describe_change(0, "")
        if change:
            funding = f"{'rises' if change > 0 else 'falls'} by {self._format_magnitude(change)}"
        rate = describe_change(row["college_rate_low_pp"], " points")
        return f"funding per pupil {funding}, and the college rate of children of {LOW_PARENT_LABEL} {rate}"

    def _format_magnitude(self, amount: float) -> str:
        """Format the absolute value of `amount` in the dataset's currency."""
        return format_money(abs(amount), self.places.provenance.currency)


def _describe_homes(region: str, row: pd.Series) -> str:
    """Describe the change in home values and, except for the nation, in the number of adults."""
    homes = f"The value of homes {describe_change(row['home_value_pct'], '%')}"
    if region == NATION_NAME:
        return f"{homes}."
    adult_change = row["adults_pct"]
    migration = f" as people move {'in' if adult_change > 0 else 'out'}" if adult_change else ""
    return f"{homes}, and the number of adults {describe_change(adult_change, '%')}{migration}."


def _format_location(region: str) -> str:
    return "nationwide" if region == NATION_NAME else f"in {region}"


def _format_count_change(change: float) -> str:
    return (
        f"{format_headcount(abs(change))} {'more' if change > 0 else 'fewer'}"
        if change
        else "no more or fewer"
    )


def _capitalize_first(text: str) -> str:
    """Convert the first character of `text` to upper case. Unlike `str.capitalize`, this preserves the rest."""
    return text[0].upper() + text[1:]


def collect_paragraphs(answers: Mapping[str, Answer], describe: Callable[[Answer], str]) -> Iterator[str]:
    """Yield `describe(answer)` for each of `answers`, preceded by the policy's name if there are several.

    A policy that changes nothing has a paragraph only on its cost.
    """
    for name, answer in answers.items():
        if describe is Answer.describe_cost or not answer.changes_nothing:
            yield f"{quote_name(name)}: {describe(answer)}" if len(answers) > 1 else describe(answer)


def build_answer_blocks(
    answers: Mapping[str, Answer],
    national: Sequence[Block],
    timing: Sequence[Block] = (),
    cautions: Sequence[str] = (),
) -> list[Block]:
    """Build the printed answers to the six `QUESTIONS`.

    Args:
        answers: Each policy's answer, by name.
        national: The result's own national tables, which follow the second question.
        timing: The result's own blocks on timing, which follow the fifth question.
        cautions: The sentences that begin the sixth question.
    """
    collect = functools.partial(collect_paragraphs, answers)
    baseline = next(iter(answers.values())).baseline
    ranges = [answer.assumption_range for answer in answers.values()]
    paragraphs_by_question = [
        list(collect(Answer.describe_cost)),
        list(collect(lambda answer: " ".join(answer.describe_results(brief=True)))),
        list(collect(Answer.describe_incidence)),
        list(collect(Answer.describe_reasons)),
        list(collect(Answer.describe_timing)),
        [*cautions, *ranges, WELFARE_NOTE, *list_limitations(baseline), describe_drift(baseline)],
    ]
    cost, results, incidence, reasons, first_years, reliability = (
        "\n".join([f"{number}. {question}", *filter(None, paragraphs)]) if any(paragraphs) else ""
        for number, (question, paragraphs) in enumerate(
            zip(QUESTIONS, paragraphs_by_question, strict=True), 1
        )
    )
    regional = _build_regional_block(answers)
    return [cost, results, regional, *national, incidence, reasons, first_years, *timing, reliability]


def _build_regional_block(answers: Mapping[str, Answer]) -> Block:
    """Build the table of headline values by policy and subnational region, or an empty block if there is none."""
    columns = {
        (name, heading.removeprefix("In ")): {
            value.label.removesuffix(", before cost"): value.text for value in values
        }
        for name, answer in answers.items()
        for heading, values in list(answer.build_headlines().items())[1:-1]
    }
    return ("Where a policy reaches part of the country: that part", pd.DataFrame(columns)) if columns else ""
