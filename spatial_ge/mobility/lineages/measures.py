"""Exact measures of persistence and correlations between relatives in a `FamilyChain`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.mobility.kin.paths import Kinship
from spatial_ge.mobility.lineages.chain import ChainSource, FamilyChain, coerce_chain

if TYPE_CHECKING:  # The exact measures import only NumPy.
    import pandas as pd


RELATIVE_PATHS = {"parent": "U", "grandparent": "UU", "sibling": "B", "cousin": "UBD"}


@dataclass(frozen=True, repr=False)
class Persistence:
    """The result of `persistence`: exact measures of a chain.

    Attributes:
        college_share: The share of children who finish college.
        college_rate_low: The college rate p_L of children of non-college parents.
        college_rate_high: The college rate p_H of children of college parents.
        persistence: p_H − p_L, which equals `within_places` + `sorting`.
        within_places: The part of `persistence` due to differences between children in the same place.
        sorting: The part of `persistence` due to where parents of each education level live.
        parent: The correlation of college completion between parent and child.
        grandparent: The same correlation between grandparent and grandchild.
        sibling: The same correlation between siblings.
        cousin: The same correlation between first cousins.
        wage_elasticity: The slope of the child's log wage on the parent's, or None without wages.
        chain: The chain that was measured.
    """

    college_share: float
    college_rate_low: float
    college_rate_high: float
    persistence: float
    within_places: float
    sorting: float
    parent: float
    grandparent: float
    sibling: float
    cousin: float
    wage_elasticity: float | None
    chain: FamilyChain = field(compare=False)

    def correlation(self, path: str) -> float:
        """Compute the correlation of college completion between two blood relatives.

        Args:
            path: A kinship path without the step S, such as "UUBDD" for second cousins.

        Returns:
            The exact correlation.

        Example:
            >>> import spatial_ge as sg
            >>> chain = sg.mobility.FamilyChain([[1], [1]], [[0.2], [0.6]])
            >>> round(sg.mobility.persistence(chain).correlation("UU"), 3)
            0.16
        """
        return _compute_kin_correlation(self.chain, path)

    def to_dict(self) -> dict[str, float]:
        """Return the measures by name, omitting `wage_elasticity` if it is None."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}

    def tidy(self) -> "pd.DataFrame":
        """Return the measures as a DataFrame with the single column `value`."""
        import pandas as pd

        return pd.Series(self.to_dict(), name="value").rename_axis("measure").to_frame()

    def __repr__(self) -> str:
        rows = [f"{name:<18}{value:>10.6f}" for name, value in self.to_dict().items()]
        return "\n".join(["Persistence of education (exact)", *rows])


def persistence(source: ChainSource) -> Persistence:
    """Compute the exact intergenerational persistence of education.

    Let s(e, n) be the share of parents with education e (L or H) who live in place n, and p(e, n) the college rate of
    their children.

    - `college_rate_low` and `college_rate_high` are Σ s(e, n)·p(e, n), and `persistence` is their difference.
    - `within_places` is Σ ½(s(H, n) + s(L, n))·(p(H, n) − p(L, n)).
    - `sorting` is Σ (s(H, n) − s(L, n))·½(p(H, n) + p(L, n)), which is the remainder of `persistence`.
    - `college_share` is the share of children who finish college, in the steady state of the chain.
    - `parent`, `grandparent`, `sibling` and `cousin` are correlations of college completion in that steady state. The
      method `correlation` takes any path between blood relatives.
    - `wage_elasticity` is the slope of the child's log wage on the parent's.

    Memory use grows with the number of neighborhoods plus the square of the number of markets.

    Args:
        source: A solved equilibrium or a `FamilyChain`.

    Returns:
        The difference `persistence` between the college rates of children of college and non-college parents,
        its components `within_places` and `sorting`, and correlations between relatives. `to_dict()` lists
        them.

    Example:
        >>> import spatial_ge as sg
        >>> chain = sg.mobility.FamilyChain([[0.75, 0.25], [0.25, 0.75]], [[0.15, 0.35], [0.45, 0.65]])
        >>> result = sg.mobility.persistence(chain)
        >>> round(result.persistence, 3), round(result.sorting, 3)
        (0.4, 0.1)
    """
    chain = coerce_chain(source)
    parent_share = chain.families.sum(axis=1, keepdims=True)
    if parent_share.min() < 1e-12:
        raise InputError(
            "Persistence is undefined because all parents have the same education: the shares of low and "
            f"high education are {parent_share.ravel().tolist()}."
        )
    location, rate = chain.families / parent_share, chain.college_rate
    low, high = (location * rate).sum(axis=1)
    return Persistence(
        college_share=float(np.vdot(chain.families, rate)),
        college_rate_low=float(low),
        college_rate_high=float(high),
        persistence=float(high - low),
        within_places=float(location.mean(axis=0) @ (rate[1] - rate[0])),
        sorting=float((location[1] - location[0]) @ rate.mean(axis=0)),
        **{name: _compute_kin_correlation(chain, path) for name, path in RELATIVE_PATHS.items()},
        wage_elasticity=_compute_wage_elasticity(chain),
        chain=chain,
    )


def _compute_kin_correlation(chain: FamilyChain, path_text: str) -> float:
    """Compute the correlation of college completion along a kinship path.

    The two lines of descent are independent conditional on the state of their most recent common ancestor.
    """
    path = Kinship.from_text(path_text).path
    if "S" in path:
        raise InputError(
            f"path must not contain the step S, because a child has one parent in this model; got {path!r}."
        )
    first, second = (
        _compute_descendant_college_rate(chain, path.count(step) + path.count("B")) for step in "UD"
    )
    shares = [np.vdot(chain.families, rate) for rate in (first, second)]
    variance_product = np.prod([share * (1 - share) for share in shares])
    if variance_product <= 0:
        raise InputError(
            f"The correlation for path {path!r} is undefined: one generation has zero variance in education."
        )
    return float(_compute_covariance(chain, first, second) / np.sqrt(variance_product))


def _compute_descendant_college_rate(chain: FamilyChain, generations: int) -> np.ndarray:
    """Compute each state's probability that a descendant `generations` later finishes college; 0 is the parent."""
    if generations == 0:
        return np.broadcast_to([[0.0], [1.0]], chain.college_rate.shape)
    rate = chain.college_rate
    for _ in range(generations - 1):
        rate = chain.expect_of_child(rate)
    return rate


def _compute_wage_elasticity(chain: FamilyChain) -> float | None:
    """Compute the slope of the child's log wage on the parent's, or None if wages are absent or constant."""
    if chain.wage is None or np.ptp(chain.wage[chain.families > 0]) == 0:
        return None
    log_wage = np.log(chain.wage)
    variance = _compute_covariance(chain, log_wage, log_wage)
    return _compute_covariance(chain, log_wage, chain.expect_of_child(log_wage)) / variance


def _compute_covariance(chain: FamilyChain, first: np.ndarray, second: np.ndarray) -> float:
    """Compute the covariance of two functions of the state under the distribution `chain.families`."""
    return float(np.vdot(chain.families, (first - np.vdot(chain.families, first)) * second))
