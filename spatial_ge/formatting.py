"""Formatting of numbers, lists and suggestions for messages and reports.

Each number formatter handles either sign, and gives a small number enough decimals for two significant digits.
"""

import collections
import difflib
import math
import re
from collections.abc import Collection, Iterable

LOW_PARENT_LABEL = "non-college parents"
HIGH_PARENT_LABEL = "college parents"
ADULT_TYPE_LABELS = {
    "low_nonparent": "non-college adults without children",
    "low_parent": LOW_PARENT_LABEL,
    "high_nonparent": "college adults without children",
    "high_parent": HIGH_PARENT_LABEL,
}
# In percent or percentage points. A smaller change is indistinguishable from the solver's numerical error.
NOISE_THRESHOLD = 1e-6


def suppress_noise(value: float) -> float:
    """Return `value`, a change in percent or points, or 0 if its magnitude is below `NOISE_THRESHOLD`."""
    return 0.0 if abs(value) < NOISE_THRESHOLD else float(value)


def format_number(value: float, signed: bool = False, decimals: int = 2) -> str:
    """Format `value` with at least `decimals` decimals and two significant digits, as in "1.51" or "0.0021"."""
    if value and math.isfinite(value):
        exponent = int(f"{value:.1e}".partition("e")[2])
        decimals = max(decimals, 1 - exponent)
    return f"{value:{'+' if signed and value else 'z'},.{decimals}f}"


def format_headcount(value: float, signed: bool = False) -> str:
    """Format a number of people, which may be fractional, as in "1,200" or "0.42"."""
    return format_number(value, signed, 0)


def describe_change(value: float, unit: str) -> str:
    """Return the predicate of a sentence about a change of `value`, such as "rises by 1.51 points"."""
    if not suppress_noise(value):
        return "does not change measurably"
    return f"{'rises' if value > 0 else 'falls'} by {format_number(abs(value))}{unit}"


def format_share(fraction: float) -> str:
    """Format `fraction` as an integer percentage. A value strictly between 0 and 1 is not rounded to 0% or 100%."""
    if 0 < fraction < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= fraction < 1 - 1e-9 else f"{fraction:.0%}"


def format_percent(fraction: float) -> str:
    """Format the absolute value of `fraction` as a percentage, as in "2.5%"."""
    return f"{100 * abs(fraction):,g}%"


def format_points(fraction: float) -> str:
    """Format the absolute value of `fraction` in percentage points, as in "2.5 points"."""
    magnitude = f"{100 * abs(fraction):,g}"
    return "1 point" if magnitude == "1" else f"{magnitude} points"


def get_change_verb(change: float) -> str:
    """Return the first word of a policy's description: "Lowers" if `change` is negative, and otherwise "Raises"."""
    return "Lowers" if change < 0 else "Raises"


def describe_adult_types(types: Iterable[str] | None) -> str:
    """Describe `types`, which are keys of `ADULT_TYPE_LABELS`, in plain language. None means all four types."""
    labels = [label for name, label in ADULT_TYPE_LABELS.items() if name in (types or ADULT_TYPE_LABELS)]
    return "all adults" if len(labels) == len(ADULT_TYPE_LABELS) else format_list(labels)


def format_count(number: int, noun: str) -> str:
    """Format `number` with the singular or plural of `noun`, as in "1 market" or "1,200 counties"."""
    return f"{number:,} {noun if number == 1 else pluralize_noun(noun)}"


def pluralize_noun(noun: str) -> str:
    """Return the plural of a regular English noun."""
    if re.search("[^aeiou]y$", noun):
        return f"{noun[:-1]}ies"
    return noun + ("es" if re.search("(s|x|sh|ch)$", noun) else "s")


def format_money(value: float, currency: str | None, signed: bool = False) -> str:
    """Format an amount, as in "$1,000" or "13.9 billion EUR". A symbol precedes the number and a code follows it."""
    magnitude = abs(float(value))
    number = format_headcount(magnitude).removesuffix(".0")
    for scale, scale_name in [(1e6, "million"), (1e9, "billion"), (1e12, "trillion")]:
        if magnitude >= 0.9995 * scale:
            number = f"{float(f'{magnitude / scale:.3g}'):,g} {scale_name}"
    sign = "-" if value < 0 else "+" if signed and value > 0 else ""
    return sign + (f"{number} {currency}" if currency and currency.isalpha() else f"{currency or ''}{number}")


def spell_number(number: int) -> str:
    """Format a non-negative integer as a word if it is below 10, with "no" for 0, and otherwise as digits."""
    names = ["no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    return names[number] if number < len(names) else f"{number:,}"


def quote_name(name: object) -> str:
    """Enclose `name` in typographic quotation marks."""
    return f"“{name}”"


def format_list(
    items: Iterable[object],
    max_count: int | None = 6,
    *,
    total_count: int | None = None,
    last_separator: str = " and ",
) -> str:
    """Join `items` with commas, as in "a, b and c" or, if some are omitted, "a, b and 4 more".

    Args:
        items: The items, each of which is converted with `str`.
        max_count: The maximum number of entries, counting "4 more" as one. None means no limit.
        total_count: If given, `items` are the first of this many items, and `max_count` does not apply.
        last_separator: The text before the last item of a complete list.
    """
    entries = [str(item) for item in items]
    if total_count is None:
        total_count = len(entries)
        if max_count is not None and total_count > max_count:
            entries = entries[: max_count - 1]
    if total_count > len(entries):
        entries.append(f"{total_count - len(entries):,} more")
        last_separator = " and "
    return last_separator.join([", ".join(entries[:-1]), entries[-1]] if len(entries) > 1 else entries)


def format_names(names: Iterable[object]) -> str:
    """Format the `repr` of all `names` as a comma-separated list, as in "'a', 'b', 'c'"."""
    return format_list(map(repr, names), None, last_separator=", ")


def find_similar_names(
    name: object, candidates: Iterable[object], max_count: int = 3, *, spelling_only: bool = False
) -> list[str]:
    """Return up to `max_count` of `candidates` that resemble `name`, best match first. Case is ignored.

    Candidates that contain `name` rank first, then a near-exact spelling, then those that share its rarest words,
    and last those with a similar spelling. With `spelling_only`, only the similarity of the spelling counts.
    """
    query = str(name).casefold()
    originals = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    matches = difflib.get_close_matches(query, originals, max_count)
    if not spelling_only:
        superstrings = sorted((key for key in originals if len(query) > 2 and query in key), key=len)
        near_exact = difflib.get_close_matches(query, matches, 1, 0.9)
        word_matches = _rank_by_shared_words(query, originals, max_count)
        matches = list(dict.fromkeys([*superstrings, *near_exact, *word_matches, *matches]))
    return [originals[key] for key in matches[:max_count]]


def format_suggestion(
    name: object, candidates: Iterable[object], max_count: int = 3, *, spelling_only: bool = False
) -> str:
    """Format the result of `find_similar_names` as " Did you mean 'a' or 'b'?", or as "" if there is no match."""
    matches = find_similar_names(name, candidates, max_count, spelling_only=spelling_only)
    return f" Did you mean {' or '.join(map(repr, matches))}?" if matches else ""


def _rank_by_shared_words(query: str, candidates: Collection[str], max_count: int) -> list[str]:
    """Rank `candidates` by the summed inverse document frequency of the words that they share with `query`."""
    scores: dict[str, float] = collections.defaultdict(float)
    for word in query.replace("-", " ").split() if " " in query else ():
        pattern = re.compile(rf"\b{re.escape(word.removesuffix('s'))}s?\b")
        matches = [candidate for candidate in candidates if pattern.search(candidate)]
        for candidate in matches:
            scores[candidate] += math.log(len(candidates) / len(matches))
    ranking = sorted(scores, key=scores.__getitem__, reverse=True)
    return [candidate for candidate in ranking[:max_count] if scores[candidate]]
