"""Plain-language labels of measures and settings, and the glossary of the HTML pages."""

from spatial_ge.analysis.measures import MEASURES, Unit
from spatial_ge.data.dataset import Provenance
from spatial_ge.formatting import (
    ADULT_TYPE_LABELS,
    HIGH_PARENT_LABEL,
    LOW_PARENT_LABEL,
    pluralize_noun,
    quote_name,
)

PARENT_LABELS = {"low": LOW_PARENT_LABEL.capitalize(), "high": HIGH_PARENT_LABEL.capitalize()}

# The (grammatical subject, unit suffix) of each outcome in a summary sentence.
HEADLINE_PHRASES = {
    "college_rate_low_pp": ("the college rate of non-college parents’ children", " points"),
    "output_pct": ("output", "%"),
    "child_welfare_pct": ("children’s welfare", "%"),
    "welfare_pct": ("young adults’ welfare", "%"),
}
CHARTED_OUTCOMES = (
    "college_rate_low_pp",
    "college_rate_high_pp",
    "output_pct",
    "child_welfare_pct",
    "welfare_pct",
)

CHILD_OUTCOME_LABELS = {
    "college_rate_pp": "College rate (points)",
    "funding_pct": "Funding per student (%)",
    "return_to_education": "Return to college (utility × 100)",
    "return_to_education_pct": "Return to college (%)",
    "opportunity": "Children's prospects (utility × 100)",
    "opportunity_pct": "Children's prospects (%)",
}

_TARGETED_GROUP_LABELS = {
    "children": "All children",
    "low_parents": PARENT_LABELS["low"],
    "high_parents": PARENT_LABELS["high"],
}
_TARGETED_SHARE_HEADINGS = {
    "baseline_pct": "Share who live in targeted places, baseline (%)",
    "pp": "Change in that share (points)",
}
_GAP_HEADING = "Share of the gap in college rates that closes (%)"
_WELFARE_HEADING = "Welfare (% of income)"
# The next two mappings give the (group heading, row label) of each measure, in display order.
DISTRIBUTION_LABELS = {
    "gap_closed_pct": (_GAP_HEADING, "In equilibrium"),
    "gap_closed_direct_pct": (_GAP_HEADING, "By the direct effect"),
    **{
        f"targeted_{group}_{unit}": (_TARGETED_SHARE_HEADINGS[unit], _TARGETED_GROUP_LABELS[group])
        for unit in _TARGETED_SHARE_HEADINGS
        for group in _TARGETED_GROUP_LABELS
    },
    **{
        f"funding_p{percentile}{suffix}": (
            f"Change in funding per student, over {population} (%)",
            f"{percentile}th percentile",
        )
        for suffix, population in [("_pct", "children"), ("_unweighted_pct", "places")]
        for percentile in (10, 25, 50, 75, 90)
    },
    **{
        f"welfare_{name}_pct": (_WELFARE_HEADING, label.capitalize())
        for name, label in ADULT_TYPE_LABELS.items()
    },
    "welfare_at_birth_pct": (_WELFARE_HEADING, "Children, at birth"),
    "young_adults_who_gain_pct": ("Share who gain (%)", "Young adults"),
}
MOBILITY_LABELS = {
    "college_share": ("Share who go to college", "All children"),
    "college_rate_low": ("Share who go to college", f"Children of {LOW_PARENT_LABEL}"),
    "college_rate_high": ("Share who go to college", f"Children of {HIGH_PARENT_LABEL}"),
    "persistence": ("Persistence of education", "Gap between the two groups"),
    "within_places": ("Persistence of education", "Part within places"),
    "sorting": ("Persistence of education", "Part from living in different ones"),
    "parent": ("Correlation of education", "With a parent"),
    "grandparent": ("Correlation of education", "With a grandparent"),
    "sibling": ("Correlation of education", "With a sibling"),
    "cousin": ("Correlation of education", "With a cousin"),
    "wage_elasticity": ("Persistence of wages", "Elasticity to a parent's wage"),
}

# The parameters and model options that a sweep can vary. Components, such as gamma_low, share their parameter's entry.
SETTING_DESCRIPTIONS = {
    "sigma_n": "how much tastes for places differ between people. The lower it is, the more they move when a place "
    "gets better or worse",
    "sigma_e": "how much tastes for college differ between children. The lower it is, the more college rates respond",
    "beta": "the weight that parents put on their children's prospects",
    "theta": "how much parents value a place's amenities, relative to adults without children",
    "rho": "how easily college and non-college workers replace each other. The lower it is, the more their wages "
    "respond to their numbers",
    "gamma": "how much school funding raises children's chances of college",
    "alpha": "the share of spending that goes to housing",
    "phi": "the share of adults who become parents",
    "zeta": "how much college-educated neighbors raise children's chances of college",
    "funding_share": "school funding as a share of all wages",
    "amenity_level": "what college adds to utility, apart from wages",
    "elastic_housing": "whether more housing is built where rents rise",
    "peer_effects": "how much college-educated neighbors raise children's chances of college",
    "parent_amenities": "whether parents' amenities are a multiple of other adults', or fitted to where parents live",
    "baseline": "whether the baseline is the data, or the paper's: the steady state that the data drift to",
    "local_ownership": "the share of a state's rents that goes to its own residents, and not to the nation's",
    "school_effect": "the points that four years of 6.3% more funding, or $1,000 a pupil in the US, add to the "
    "college rate",
    "school_years": "the years of school, which turn pupils into college entrants a year",
}


def format_measure_heading(name: str, currency: str | None) -> str:
    """Return the column heading of the measure `name`: its subject, followed by its unit if it has one."""
    measure = MEASURES[name]
    unit = {Unit.MONEY: currency, Unit.COUNT: None}.get(measure.unit, measure.unit)
    subject = measure.subject.replace("children of ", "")
    return f"{subject} ({unit})" if unit else subject


def describe_setting(name: str) -> str:
    """Describe a parameter, a model option or a "policy.key" setting in plain language; "" if `name` is unknown."""
    policy, _, key = name.rpartition(".")
    if policy:
        return f"the setting {quote_name(key)} of the policy {quote_name(policy)}"
    parameter, _, group = name.partition("_")
    if name in SETTING_DESCRIPTIONS or parameter not in SETTING_DESCRIPTIONS:
        return SETTING_DESCRIPTIONS.get(name, "")
    template = "children of {} parents" if parameter in ("gamma", "zeta") else "{} adults"
    education = "college" if group == "high" else "non-college"
    group_label = ADULT_TYPE_LABELS.get(group) or template.format(education)
    return f"{SETTING_DESCRIPTIONS[parameter]}, for {group_label}"


def build_glossary(provenance: Provenance) -> dict[str, str]:
    """Return the definition of each term, using the nouns that `provenance` gives for geographic levels."""
    place, market = provenance.word("neighborhood"), provenance.word("market")
    return {
        "College rate": "The share of children who go to college. Its changes are in percentage points.",
        "College entrants": "The children who start college each year: the pupils of one school year who go on to it.",
        "Non-college": "With at most a high-school education. “College” means any education beyond that.",
        f"{place.capitalize()} and {market}": f"Families live, pay rent and go to school in a {place}. They work "
        f"anywhere in its {market}, where wages are set.",
        "Baseline and equilibrium": "Where the model settles, after many generations, without the policy and with "
        "it. Neither is a forecast for any year.",
        "Outlay": "What the policy itself pays out in a year: grants, wage subsidies, building costs and the revenue "
        "of any added tax. Sharing the same money in another way has none.",
        "Direct effect": "For a school policy, the effect of the change in schools alone. For any other policy, the "
        "effect of the change in where children live alone. For a mix, both.",
        "Targeted places": f"The {pluralize_noun(place)} that a policy aims at. For a policy that applies "
        f"everywhere, the fifth with the highest baseline college rate for children of {LOW_PARENT_LABEL}.",
        "Property tax": "The local tax that pays for schools. In the model it is a share of rents.",
        "Home values": "What today’s homes earn their owners, after the property tax.",
        "Output": "The sum of all wages.",
        "Children’s welfare": "The rise in income that is worth as much as the policy to a child born in a place, over "
        "a whole life. Much of it is the lower effort that college takes, and not earnings.",
        "Young adults’ welfare": "The rise in income that those who have already finished school in a place would "
        "value as much as the policy, at the education that they have. It counts wages, rents, taxes, where they live "
        "and their children's prospects. In money, the nation’s is that share of its yearly income, and places’ sums "
        "add up to it. It is never added to children’s welfare.",
        "Return to college and prospects": "What college adds to a young adult's expected utility, and a child's "
        "expected utility before choosing. One unit of utility × 100 is worth about 1% of income. Percent changes in "
        "either depend on an arbitrary level, so rely on the plain differences.",
        "Wage premium": f"How much more college workers earn than other workers in the same {market}.",
    }
