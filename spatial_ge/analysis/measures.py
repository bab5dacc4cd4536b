"""The measures of a policy's effect, each with its formula for any area, its unit, its label and its direction.

Tables, pages, intervals and objectives all read `MEASURES`. Every formula is differentiable.
"""

import enum
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax

from spatial_ge.analysis.area import NATION, Area
from spatial_ge.analysis.outlay import compute_outlay_by_place
from spatial_ge.array_types import Array
from spatial_ge.formatting import HIGH_PARENT_LABEL, LOW_PARENT_LABEL
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.core.population import compute_type_shares, repeat_by_type, sum_by_education
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.units import Units
from spatial_ge.policies.baseline_variables import compute_net_rents
from spatial_ge.solvers.tracing import get_array_namespace


class Comparison:
    """The measures of `reform` against `baseline` over `area`. `comparison[name]` evaluates and caches one measure.

    A formula reads the reform's arrays from `.reform`, and a measure's baseline value from `.at_baseline[name]`.
    """

    def __init__(self, baseline: Equilibrium, reform: Generation, area: Area = NATION) -> None:
        self.xp = get_array_namespace(baseline, reform)
        self.baseline, self.reform = jax.tree.map(self.xp.asarray, (baseline, reform))
        self.area = area
        self.compute_sum, self.compute_mean = area.compute_sum, area.compute_mean
        self._cache: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._cache:
            self._cache[name] = MEASURES[name].formula(self)
        return self._cache[name]

    def compute_measures(self, names: Iterable[str]) -> dict[str, Array]:
        """Evaluate the measures in `names`, and return them by name."""
        return {name: self[name] for name in names}

    def gather_from_markets(self, values: Array) -> Array:
        """Map `values`, (..., M), to each market's neighborhoods, (..., N)."""
        return values[..., self.baseline.economy.market]

    @functools.cached_property
    def at_baseline(self) -> "Comparison":
        """The comparison of the baseline with itself, over the same area."""
        return Comparison(self.baseline, self.baseline, self.area)

    @property
    def units(self) -> Units:
        """The factors that convert model units to the dataset's money and head counts."""
        return Units(self.baseline.economy)

    @functools.cached_property
    def adults(self) -> Array:
        """(N,) adults of all types."""
        return self.reform.population.sum(0)

    @functools.cached_property
    def workers(self) -> Array:
        """(2, N) adults by education."""
        return sum_by_education(self.reform.population)

    @functools.cached_property
    def pupils(self) -> Array:
        """(N,) pupils, Σ κ C."""
        return self.reform.pupils.sum(0)

    @functools.cached_property
    def graduates(self) -> Array:
        """(N,) children who will attend college, Σ π C."""
        return (self.reform.college_rate * self.reform.children).sum(0)

    @functools.cached_property
    def entrants(self) -> Array:
        """(N,) pupils who will attend college, Σ π κ C."""
        return (self.reform.college_rate * self.reform.pupils).sum(0)

    @functools.cached_property
    def earnings(self) -> Array:
        """(N,) the total wages of resident adults."""
        return (self.gather_from_markets(self.reform.wage) * self.workers).sum(0)

    @functools.cached_property
    def incomes(self) -> Array:
        """(N,) the total disposable income of resident adults."""
        return (self.reform.income * self.reform.population).sum(0)

    @functools.cached_property
    def tax_base(self) -> Array:
        """(N,) rents net of the property tax, X / (1 + t)."""
        return compute_net_rents(self.reform)


class Unit(enum.StrEnum):
    """The unit of a measure."""

    POINTS = "points"
    PERCENT = "%"
    OF_INCOME = "% of income"
    MONEY = "money"  # the dataset's currency, per year
    COUNT = "count"
    SHARE = "share"  # from 0 to 1
    MODEL = "model units"


class Measure(NamedTuple):
    """The definition of one measure.

    Attributes:
        label: Its name in tables.
        unit: The unit of its values.
        formula: The function that computes it from a `Comparison`.
        direction: 1 if higher values are preferred, −1 if lower values are, and 0 if that differs by person.
        change: Whether it is a change from the baseline, and not a level.
    """

    label: str
    unit: Unit
    formula: Callable[[Comparison], Array]
    direction: int = 0
    change: bool = False

    @property
    def subject(self) -> str:
        """The label without "Change in", for use under a heading or beside a sign that implies a change."""
        label = self.label.removeprefix("Change in ")
        return f"{label[0].upper()}{label[1:]}" + (" a year" if label == "college entrants" else "")

    @property
    def title(self) -> str:
        """The label, followed by the unit if that is a percentage or points."""
        is_relative = self.unit in (Unit.POINTS, Unit.PERCENT, Unit.OF_INCOME)
        return f"{self.label} ({self.unit})" if is_relative else self.label


def compute_percent_change(before: Array, after: Array) -> Array:
    """Compute the change from `before` to `after`, in percent of `before`."""
    return 100 * (after / before - 1)


def compute_income_equivalent(gain: Array) -> Array:
    """Compute the percent increase in income that raises log utility by `gain`."""
    return 100 * get_array_namespace(gain).expm1(gain)


def _compute_adult_gain(comparison: Comparison) -> Array:
    """Compute Σ young × ΔV, (N,), where young adults are the baseline's children by education and parent status."""
    baseline, graduates = comparison.baseline, comparison.at_baseline.graduates
    by_education = comparison.xp.stack([baseline.children.sum(0) - graduates, graduates])
    young = compute_type_shares(baseline.economy_in_effect.parameters.phi) * repeat_by_type(by_education)
    value_change = comparison.gather_from_markets(comparison.reform.adult_value - baseline.adult_value)
    return (young * value_change).sum(0)


def _compute_adult_welfare(comparison: Comparison) -> Array:
    """Compute the welfare change of young adults schooled in the area, at their baseline education."""
    children = comparison.baseline.children.sum(0)
    return compute_income_equivalent(
        comparison.compute_mean(_compute_adult_gain(comparison) / children, children)
    )


def _compute_welfare_value(comparison: Comparison) -> Array:
    """Compute the nation's `welfare_pct` of its baseline income, times the area's share of the utility gain.

    With g the nation's mean gain, this is income × (exp(g) − 1) / g × the area's part of g, so areas are additive.
    """
    xp = comparison.xp
    gain = _compute_adult_gain(comparison) / comparison.baseline.children.sum()
    national_gain = gain.sum()
    # Near g = 0, the Taylor series keeps the ratio and its derivative finite.
    is_near_zero = xp.abs(national_gain) < 1e-6
    divisor = xp.where(is_near_zero, 1.0, national_gain)
    ratio = xp.where(is_near_zero, 1 + national_gain / 2, xp.expm1(divisor) / divisor)
    return comparison.units.flow * comparison.at_baseline.incomes.sum() * ratio * comparison.compute_sum(gain)


def _compute_child_welfare(comparison: Comparison) -> Array:
    """Compute the lifetime welfare change of children: the mean change in O, weighted by baseline pupils."""
    baseline, pupils = comparison.baseline, comparison.at_baseline.pupils
    gain = (baseline.pupils * (comparison.reform.opportunity - baseline.opportunity)).sum(0)
    return compute_income_equivalent(comparison.compute_mean(gain / pupils, pupils))


def _compute_welfare_at_birth(comparison: Comparison) -> Array:
    """Compute the change in children's mean O. Unlike adults' welfare, it includes the probability of college."""
    before, after = (
        comparison.compute_sum((generation.opportunity * generation.children).sum(0))
        / comparison.compute_sum(generation.children.sum(0))
        for generation in (comparison.baseline, comparison.reform)
    )
    return compute_income_equivalent(after - before)


def _compute_home_value(comparison: Comparison) -> Array:
    """Compute the rental income of the baseline's housing stock, net of the property tax."""
    economy, reform = comparison.baseline.economy_in_effect, comparison.reform
    housing_stock = economy.housing * comparison.baseline.rent**economy.housing_elasticity
    return comparison.compute_sum(housing_stock * reform.rent / (1 + reform.economy_in_effect.rent_tax))


def _compute_return_to_college(comparison: Comparison) -> Array:
    """Compute the mean of V̄^h − V̄^l, weighted by children."""
    reform = comparison.reform
    returns = comparison.gather_from_markets(reform.value[1] - reform.value[0])
    return comparison.compute_mean(returns, reform.children.sum(0))


def _compute_grant_per_pupil(comparison: Comparison) -> Array:
    """Compute the mean increase in grants per pupil, in the dataset's money."""
    increase = comparison.reform.grant_funding - comparison.baseline.grant_funding
    return comparison.units.funding * comparison.compute_mean(increase, comparison.pupils)


def _compute_outlay(comparison: Comparison) -> Array:
    """Compute the policy's yearly spending in the area, in the dataset's money."""
    outlay = compute_outlay_by_place(comparison.baseline, comparison.reform)
    return comparison.units.flow * comparison.compute_sum(outlay)


# In the formulas below, `c` is the Comparison.


def _create_difference_measure(level: str) -> Measure:
    """Create the change in the measure `level`: in points for a share, and otherwise in the level's unit."""
    label, unit, _, direction, _ = _LEVELS[level]
    if unit is Unit.SHARE:
        return Measure(
            label, Unit.POINTS, lambda c: 100 * (c[level] - c.at_baseline[level]), direction, change=True
        )
    label = f"Change in {label.lower().removesuffix(' a year')}"
    return Measure(label, unit, lambda c: c[level] - c.at_baseline[level], direction, change=True)


def _create_percent_measure(level: str) -> Measure:
    """Create the percent change in the measure `level`."""
    return _LEVELS[level]._replace(
        unit=Unit.PERCENT,
        formula=lambda c: compute_percent_change(c.at_baseline[level], c[level]),
        change=True,
    )


def _create_source_measure(source: str) -> Measure:
    """Create the funding per pupil from `source`, which is "local", "state" or "federal"."""
    return Measure(
        f"{source.capitalize()} funding per pupil",
        Unit.MONEY,
        lambda c: c.units.funding * c.compute_mean(getattr(c.reform, f"{source}_funding"), c.pupils),
    )


def _create_college_rate_measure(education: int, parent_label: str) -> Measure:
    """Create the college rate of children whose parents have the education with index `education`."""
    return Measure(
        f"College rate, children of {parent_label}",
        Unit.SHARE,
        lambda c: c.compute_mean(c.reform.college_rate[education], c.reform.children[education]),
        1,
    )


def _create_education_measures(
    education: int, suffix: str, parent_label: str, wage_label: str
) -> dict[str, Measure]:
    """Create the measures for the workers with index `education`, and for their children."""
    child_label = f"children of {parent_label}"
    return {
        f"children_{suffix}": Measure(
            child_label.capitalize(), Unit.MODEL, lambda c: c.compute_sum(c.reform.children[education])
        ),
        f"opportunity_{suffix}": Measure(
            f"Prospects, {child_label}",
            Unit.MODEL,
            lambda c: c.compute_mean(c.reform.opportunity[education], c.reform.children[education]),
            1,
        ),
        f"funding_{suffix}": Measure(
            f"Funding per student, {child_label}",
            Unit.MODEL,
            lambda c: c.compute_mean(c.reform.funding, c.reform.pupils[education]),
            1,
        ),
        f"wage_{suffix}": Measure(
            wage_label,
            Unit.MODEL,
            lambda c: c.compute_mean(c.gather_from_markets(c.reform.wage[education]), c.workers[education]),
            1,
        ),
        f"mean_wage_{suffix}": Measure(
            wage_label, Unit.MONEY, lambda c: c.units.wage * c[f"wage_{suffix}"], 1
        ),
    }


# The national totals of adults and of children are both 1 up to the solver's error. Dividing a flow by such a total
# cancels that error, which would otherwise dominate a small change.
_PLACE_LEVELS = {
    "adults": Measure("Adults", Unit.COUNT, lambda c: c.units.adults * c["population"]),
    "pupils": Measure("Pupils", Unit.COUNT, lambda c: c.units.pupils * c.compute_sum(c.pupils)),
    "college_entrants": Measure(
        "College entrants a year",
        Unit.COUNT,
        lambda c: c.units.entrants * c.compute_sum(c.entrants) / c.reform.children.sum(),
        1,
    ),
    "college_rate_low": _create_college_rate_measure(0, LOW_PARENT_LABEL),
    "college_rate_high": _create_college_rate_measure(1, HIGH_PARENT_LABEL),
    "funding_per_pupil": Measure(
        "Funding per pupil", Unit.MONEY, lambda c: c.units.funding * c["funding"], 1
    ),
    "school_spending": Measure(
        "School spending",
        Unit.MONEY,
        lambda c: c.units.flow * c.compute_sum(c.reform.funding * c.pupils) / c.reform.children.sum(),
    ),
    "output": Measure("Output", Unit.MONEY, lambda c: c.units.flow * c["wage_bill"] / c.adults.sum(), 1),
    "mean_wage": Measure(
        "Mean wage", Unit.MONEY, lambda c: c.units.wage * c["wage_bill"] / c["population"], 1
    ),
    "mean_income": Measure(
        "Mean income", Unit.MONEY, lambda c: c.units.wage * c.compute_sum(c.incomes) / c["population"], 1
    ),
    "mean_rent": Measure("Mean rent", Unit.MONEY, lambda c: c.units.rent * c["rent"]),
}
_LEVELS = _PLACE_LEVELS | {
    "population": Measure("Adults", Unit.MODEL, lambda c: c.compute_sum(c.adults)),
    "children": Measure("Children", Unit.MODEL, lambda c: c.compute_sum(c.reform.children.sum(0))),
    "wage_bill": Measure("Output", Unit.MODEL, lambda c: c.compute_sum(c.earnings), 1),
    "funding": Measure(
        "Funding per student", Unit.MODEL, lambda c: c.compute_mean(c.reform.funding, c.pupils), 1
    ),
    "rent": Measure("Rent", Unit.MODEL, lambda c: c.compute_mean(c.reform.rent, c.adults)),
    "home_value": Measure("Home values", Unit.MODEL, _compute_home_value),
    **{f"{source}_per_pupil": _create_source_measure(source) for source in ("local", "state", "federal")},
    "college_share": Measure(
        "College share of adults", Unit.SHARE, lambda c: c.compute_sum(c.workers[1]) / c["population"]
    ),
    "college_share_workers": Measure("College share of workers", Unit.SHARE, lambda c: c["college_share"]),
    "college_rate_children": Measure(
        "Children's college rate", Unit.SHARE, lambda c: c.compute_sum(c.graduates) / c["children"], 1
    ),
    **_create_education_measures(0, "low", LOW_PARENT_LABEL, "Non-college wage"),
    **_create_education_measures(1, "high", HIGH_PARENT_LABEL, "College wage"),
    "wage_ratio": Measure("Wage premium", Unit.MODEL, lambda c: c["wage_high"] / c["wage_low"]),
    "wage_premium": Measure("Log wage premium", Unit.MODEL, lambda c: c.xp.log(c["wage_ratio"])),
    "return_to_education": Measure("Return to college", Unit.MODEL, _compute_return_to_college),
    "net_import_of_graduates": Measure(
        "Net import of graduates", Unit.MODEL, lambda c: c.compute_sum(c.workers[1] - c.graduates)
    ),
}
# The columns of `for_places` and of every table by place.
PLACE_MEASURES = _PLACE_LEVELS | {
    "adults_change": _create_difference_measure("adults"),
    "pupils_change": _create_difference_measure("pupils"),
    "college_entrants_change": _create_difference_measure("college_entrants"),
    "funding_per_pupil_change": _create_difference_measure("funding_per_pupil"),
    "school_spending_change": _create_difference_measure("school_spending"),
    "output_change": _create_difference_measure("output"),
    "college_rate_low_pp": _create_difference_measure("college_rate_low"),
    "college_rate_high_pp": _create_difference_measure("college_rate_high"),
    "adults_pct": _create_percent_measure("population"),
    "funding_pct": _create_percent_measure("funding"),
    "output_pct": _create_percent_measure("wage_bill"),
    "wage_pct": _create_percent_measure("mean_wage"),
    "rent_pct": _create_percent_measure("rent"),
    "welfare_pct": Measure("Young adults' welfare", Unit.OF_INCOME, _compute_adult_welfare, 1, change=True),
    "grant_per_pupil": Measure("Grant per pupil", Unit.MONEY, _compute_grant_per_pupil, change=True),
    "outlay": Measure("Outlay", Unit.MONEY, _compute_outlay, -1, change=True),
    "home_value_pct": _create_percent_measure("home_value"),
    "local_per_pupil_change": _create_difference_measure("local_per_pupil"),
    "welfare_value": Measure(
        "Young adults' welfare in money", Unit.MONEY, _compute_welfare_value, 1, change=True
    ),
    "child_welfare_pct": Measure(
        "Children's welfare", Unit.OF_INCOME, _compute_child_welfare, 1, change=True
    ),
}
# All measures, including those that appear only in some tables.
MEASURES = {
    **PLACE_MEASURES,
    **_LEVELS,
    "college_share_pp": _create_difference_measure("college_share"),
    "college_share_workers_pp": _create_difference_measure("college_share_workers"),
    "college_rate_children_pp": _create_difference_measure("college_rate_children"),
    **{
        f"{level}_pct": _create_percent_measure(level)
        for level in ("funding_low", "funding_high", "wage_low", "wage_high")
    },
    "population_pct": _create_percent_measure("population"),
    "welfare_at_birth_pct": Measure(
        "Welfare at birth", Unit.OF_INCOME, _compute_welfare_at_birth, 1, change=True
    ),
}
# The measures that lead a printed result or a page, in order.
HEADLINE_MEASURES = (
    "college_entrants_change",
    "college_rate_low_pp",
    "college_rate_high_pp",
    "funding_per_pupil_change",
    "home_value_pct",
    "adults_pct",
    "pupils_change",
    "child_welfare_pct",
    "welfare_value",
    "output_change",
)
