"""Simulation of dynasties from a `FamilyChain`.

Every draw uses inverse transform sampling, and the number of draws does not depend on the chain. One seed
therefore gives common random numbers before and after a policy.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_count
from spatial_ge.errors import InputError
from spatial_ge.mobility.income.simulate import simulate_yearly_incomes
from spatial_ge.mobility.lineages.chain import ChainSource, FamilyChain, coerce_chain
from spatial_ge.mobility.lineages.sampling import CategoricalSampler


@dataclass(frozen=True, eq=False, repr=False)
class Dynasties:
    """Simulated dynasties. Person i of a generation is the child of person i // 2 of the previous generation.

    Attributes:
        chain: The chain that was simulated.
        college: For each generation, an indicator of college completion.
        place: For each generation, the index of the place where each person raises children.
    """

    chain: FamilyChain
    college: tuple[np.ndarray, ...]
    place: tuple[np.ndarray, ...]

    def __repr__(self) -> str:
        return f"Dynasties({len(self.college[0]):,} founders, {len(self.college)} generations)"

    def pedigree(self) -> pd.DataFrame:
        """Return all people as a pedigree for `kin_correlations`.

        Returns:
            A DataFrame with the columns `id, father, cohort, family, place, y`, where y is 1 for college. The
            single parent is in `father`.

        Example:
            >>> import spatial_ge as sg
            >>> chain = sg.mobility.FamilyChain([[1], [1]], [[0.2], [0.6]])
            >>> sg.mobility.simulate_dynasties(0, chain, 1).pedigree()["cohort"].tolist()
            [0, 1, 1, 2, 2, 2, 2]
        """
        sizes = [len(generation) for generation in self.college]
        founder_count = sizes[0]
        person = np.arange(sum(sizes))
        cohort = np.repeat(np.arange(len(sizes)), sizes)
        father = pd.arrays.IntegerArray((person - founder_count) // 2, cohort == 0)
        family = np.concatenate([np.arange(founder_count).repeat(size // founder_count) for size in sizes])
        people = pd.DataFrame({"id": person, "father": father, "cohort": cohort, "family": family})
        return people.assign(place=np.concatenate(self.place), y=np.concatenate(self.college))

    def incomes(self, rng: Seed, *, years: int = 4, transitory_variance: float = 0.05) -> pd.DataFrame:
        """Simulate an income sample from the first two generations. The chain must have wages.

        Args:
            rng: A NumPy generator or an integer seed.
            years: The number of years T in which the founder's log wage is observed with noise.
            transitory_variance: The variance of the noise in each year.

        Returns:
            A DataFrame for `elasticity` with the columns `y, x_1 … x_T, family`, where y is the child's log
            wage.

        Example:
            >>> import spatial_ge as sg
            >>> chain = sg.mobility.FamilyChain([[1], [1]], [[0.2], [0.6]], wage=[[1], [2]])
            >>> list(sg.mobility.simulate_dynasties(0, chain, 10).incomes(1, years=2))
            ['y', 'x_1', 'x_2', 'family']
        """
        if self.chain.wage is None:
            raise InputError(
                "incomes() requires a FamilyChain with a wage for each education level and place; got "
                "wage=None."
            )
        founder_log_wage, child_log_wage = (
            np.log(self.chain.wage)[self.college[generation], self.place[generation]]
            for generation in range(2)
        )
        family = np.arange(len(child_log_wage)) // 2
        table = simulate_yearly_incomes(
            create_generator(rng), child_log_wage, founder_log_wage[family], years, transitory_variance
        )
        return table.assign(family=family)


def simulate_dynasties(
    rng: Seed, source: ChainSource, n: int = 100_000, *, generations: int = 3
) -> Dynasties:
    """Simulate founders and their descendants. Each person has two children, so siblings and cousins exist.

    In the pedigree, the single parent is in the column `father`. Incomes are log wages by education and place, and the
    parent's income has yearly noise with a default variance of 0.05.

    Args:
        rng: A NumPy generator or an integer seed.
        source: A solved equilibrium or a `FamilyChain`.
        n: The number of founders.
        generations: The number of generations, including the founders.

    Returns:
        Dynasties whose `pedigree()` is an input to `kin_correlations`, and whose `incomes(rng)` is an input
        to `elasticity`.

    Example:
        >>> import spatial_ge as sg
        >>> chain = sg.mobility.FamilyChain([[0.75, 0.25], [0.25, 0.75]], [[0.15, 0.35], [0.45, 0.65]])
        >>> len(sg.mobility.simulate_dynasties(0, chain, 100).pedigree())
        700
    """
    rng, chain = create_generator(rng), coerce_chain(source)
    require_count("n", n, 1)
    require_count("generations", generations, 2)
    if n * 2 ** min(generations, 40) > 2**29:
        raise InputError(
            f"n * 2**generations must be at most 2**29 to fit in memory; got n={n}, "
            f"generations={generations}."
        )
    place_count, market_count = len(chain.market), chain.migration.shape[1]
    market_sampler = CategoricalSampler.from_rows(chain.migration)
    place_sampler = CategoricalSampler(
        chain.location.ravel(), np.concatenate([chain.market, market_count + chain.market])
    )

    college = [(rng.random(n) < chain.families[1].sum()).astype(int)]
    place = [CategoricalSampler.from_rows(chain.families).draw_items(rng, college[0]) % place_count]
    for _ in range(generations - 1):
        childhood_place = place[-1].repeat(2)
        has_college = (
            rng.random(len(childhood_place)) < chain.college_rate[college[-1].repeat(2), childhood_place]
        ).astype(int)
        market = (
            market_sampler.draw_items(rng, has_college * market_count + chain.market[childhood_place])
            % market_count
        )
        chosen_place = place_sampler.draw_items(rng, has_college * market_count + market) % place_count
        college.append(has_college)
        place.append(np.where(rng.random(len(childhood_place)) < chain.stay, childhood_place, chosen_place))
    return Dynasties(chain, tuple(college), tuple(place))
