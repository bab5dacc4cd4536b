"""The headings, labels and fixed notes that printed results and pages share."""

from spatial_ge.analysis.incidence import POVERTY_COLUMN

QUESTIONS = ("What it costs, and who pays", "What they get", "Who gains", "Why", "When", "How sure")
WELFARE_NOTE = (
    "Children’s welfare is over a whole life, as a share of income. Much of it is the lower effort that college takes, "
    "and not earnings. Young adults’ welfare is that of people who have already finished school, so it does not count "
    "their own better schooling. The two are never added."
)
PUPIL_GROUP_NOTE = (
    "This describes the places where those pupils live. The model itself has no race and no poverty."
)
# By the dataset's column that holds the group's share of pupils.
PUPIL_GROUP_LABELS = {
    POVERTY_COLUMN: "Poor pupils",
    **{column: f"{column.capitalize()} pupils" for column in ("black", "hispanic", "white", "asian")},
}
# By the column of `Study.explain`.
REASON_LABELS = {
    "funding": "Schools have more or less money",
    "returns": "College pays more or less",
    "parents": "The mix of parents changes",
    "children": "Families move",
    "other": "Peers, and the quality of schools",
}
# By the column of `Study.fairness`.
FAIRNESS_LABELS = {
    "coefficient_of_variation": "Coefficient of variation",
    "gini": "Gini coefficient",
    "range_ratio": "95th percentile over the 5th, less 1",
    "poor_to_other": "Poor pupils' funding over the others'",
}


def format_quintile_label(group: int, sorted_by: str) -> str:
    """Format the label of quintile `group`, from 1 to 5, of places sorted by poverty or else by funding."""
    lowest, highest = (
        ("Least poor", "Poorest") if sorted_by == POVERTY_COLUMN else ("Worst-funded", "Best-funded")
    )
    return f"{(lowest, 'Second', 'Middle', 'Fourth', highest)[group - 1]} fifth"
