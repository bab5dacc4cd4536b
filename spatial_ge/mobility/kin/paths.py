"""Kinship paths: strings of the steps U (to a parent), D (to a child), B (to a sibling) and S (to the spouse)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise, product

from spatial_ge.errors import InputError

Paths = str | Iterable[str]
STEPS = "UDBS"
SEXES = "mf"
# The default paths range from close relatives to second cousins and chains of in-laws.
DEFAULT_PATHS = ("S", "U", "B", "UU", "UB", "UBD", "BS", "SU", "SBS", "BSB", "UBS", "UBSBD", "UUBDD", "BSBSB")
# Each intermediate person must link their birth family to their own family. These pairs of steps stay within
# one family, so they reduce to a shorter path.
SHORT_FORMS = {"UD": "B", "BB": "B", "DU": "S", "US": "U", "BU": "U", "SD": "D", "DB": "D", "SS": ""}
_REDUCIBLE_PAIR = re.compile("|".join(SHORT_FORMS))


@dataclass(frozen=True)
class Kinship:
    """A validated kinship path.

    Attributes:
        path: The steps, such as "UBD".
        sexes: One letter, m or f, per person on the path, or "" if the sexes are pooled.
    """

    path: str
    sexes: str = ""

    def __post_init__(self) -> None:
        if not self.path or set(self.path) - set(STEPS):
            raise InputError(
                "A kinship path must consist of the steps U (to a parent), D (to a child), B (to a sibling) "
                f"and S (to the spouse); got {self.path!r}."
            )
        if pair := _REDUCIBLE_PAIR.search(self.path):
            reduced = reduce_path(self.path)
            hint = f"Its short form is {reduced}." if reduced else "It leads back to oneself."
            raise InputError(
                f"Kinship path {self.path} is invalid: {pair[0]} reduces to "
                f"{SHORT_FORMS[pair[0]] or 'oneself'}. {hint} U or S may be followed only by U or B, and D "
                "or B only by D or S."
            )
        if self.sexes and (len(self.sexes) != len(self.path) + 1 or set(self.sexes) - set(SEXES)):
            raise InputError(
                f"sexes must be {len(self.path) + 1} letters m or f, one per person on path {self.path}; got "
                f"{self.sexes!r}."
            )

    @classmethod
    def from_text(cls, text: str) -> "Kinship":
        """Parse a path such as "UBD", or "UBD:mfmf" with sexes. Case and surrounding whitespace are ignored."""
        path, _, sexes = str(text).partition(":")
        return cls(path.strip().upper(), sexes.strip().lower())

    def __str__(self) -> str:
        return f"{self.path}:{self.sexes}" if self.sexes else self.path

    def reverse_path(self) -> "Kinship":
        """Return the path between the same two relatives in the opposite direction."""
        return Kinship(self.path[::-1].translate(str.maketrans("UD", "DU")), self.sexes[::-1])

    @property
    def has_same_sex_spouses(self) -> bool:
        """Whether any step S joins two people of the same sex."""
        steps = zip(self.path, pairwise(self.sexes), strict=False)
        return any(step == "S" and start_sex == end_sex for step, (start_sex, end_sex) in steps)

    def require_two_sexes(self) -> None:
        """Raise `InputError` unless the path is valid in the two-sex model."""
        if not self.sexes:
            raise InputError(
                f"model='two_sex' requires sexes for every path; got path {self.path} without sexes."
            )
        if self.has_same_sex_spouses:
            raise InputError(
                f"model='two_sex' requires each step S to join a husband and a wife; got {self}."
            )

    def expand_sexes(self) -> list["Kinship"]:
        """Return every pattern of sexes with opposite-sex spouses, omitting the reverse of a listed pattern."""
        if self.sexes:
            return [self]
        patterns: list[Kinship] = []
        for sexes in product(SEXES, repeat=len(self.path) + 1):
            kinship = Kinship(self.path, "".join(sexes))
            if not kinship.has_same_sex_spouses and kinship.reverse_path() not in patterns:
                patterns.append(kinship)
        return patterns


def reduce_path(path: str) -> str:
    """Replace reducible pairs of steps until none remains. The empty string denotes oneself."""
    while pair := _REDUCIBLE_PAIR.search(path):
        path = path.replace(pair[0], SHORT_FORMS[pair[0]], 1)
    return path


def parse_paths(paths: Paths, *, by_sex: bool = False) -> list[Kinship]:
    """Parse and deduplicate `paths`. With `by_sex`, a path without sexes expands to every pattern of sexes."""
    kinships = [Kinship.from_text(path) for path in ([paths] if isinstance(paths, str) else paths)]
    if by_sex:
        kinships = [pattern for kinship in kinships for pattern in kinship.expand_sexes()]
    return list(dict.fromkeys(kinships))
