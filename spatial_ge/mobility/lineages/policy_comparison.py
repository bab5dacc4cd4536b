"""Comparison of exact and simulated mobility measures before and after a policy."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_ge.arguments import Seed, create_generator, require_count, require_non_negative
from spatial_ge.errors import InputError, SpatialWarning
from spatial_ge.estimators.results import emit_warnings, format_table
from spatial_ge.formatting import format_list
from spatial_ge.io.ids import match_ids
from spatial_ge.mobility.income.elasticity import elasticity
from spatial_ge.mobility.income.rank_regression import rank_mobility
from spatial_ge.mobility.kin.correlations import kin_correlations
from spatial_ge.mobility.kin.fit import fit_kinship
from spatial_ge.mobility.lineages.chain import ChainSource, FamilyChain, coerce_chain
from spatial_ge.mobility.lineages.dynasties import simulate_dynasties
from spatial_ge.mobility.lineages.measures import RELATIVE_PATHS, Persistence, persistence
from spatial_ge.mobility.lineages.movers import select_largest_places, simulate_model_movers
from spatial_ge.mobility.places.exposure import exposure
from spatial_ge.progress import log_progress

BLOOD_PATHS = ("U", "UU", "UUU", "B", "UB", "UUB", "UBD", "UUBD", "UUBDD")
INCOME_COLUMNS = ["x_1", "x_2", "x_3", "x_4"]
Notes = dict[tuple[str, str], str]  # One example message for each (part, kind of warning).


@dataclass(frozen=True, eq=False, repr=False)
class PolicyEffects:
    """The result of `policy_effects`.

    Attributes:
        table: Each measure before and after the policy, indexed by part and measure. The standard errors are
            Monte Carlo errors, and are 0 for exact measures.
        before: The exact measures of the baseline.
        after: The exact measures of the reform.
        notes: The warnings of the estimators on the simulated samples.
    """

    table: pd.DataFrame
    before: Persistence
    after: Persistence
    notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Return a copy of `table`."""
        return self.table.copy()

    def __repr__(self) -> str:
        table = format_table(self.table, **dict.fromkeys(self.table, "{:.5f}"))
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join(["Mobility before and after the policy", "", table, *notes])


def policy_effects(
    baseline: ChainSource,
    reform: ChainSource,
    *,
    replications: int = 8,
    dynasties: int = 10_000,
    movers: int = 100_000,
    transitory_variance: float = 0.05,
    seed: Seed = 0,
) -> PolicyEffects:
    """Compute every mobility measure before and after a policy, using common random numbers.

    The standard errors are in the columns `before_se` and `change_se`. The kinship rows include a fit of the pure
    latent model with `sigma_x` fixed at 0. Its estimate of q reaches the bound of 1 when education is the only
    inherited trait.

    Args:
        baseline: A solved equilibrium or a `FamilyChain`.
        reform: The equilibrium or chain of the same places under the policy.
        replications: The number of independent samples. Their mean is reported, and their dispersion gives
            the standard errors. With 0, only the exact measures are computed.
        dynasties: The number of founders in each sample, who are followed for four generations.
        movers: The number of children in each sample who move between the baseline's 100 largest places.
        transitory_variance: The variance of the noise in each of four years of the parent's log wage.
        seed: The seed of the samples.

    Returns:
        A result whose `table` has `before`, `after`, `change` and Monte Carlo standard errors, by part and
        measure.

    Example:
        >>> import spatial_ge as sg
        >>> before, after = (sg.mobility.FamilyChain([[1], [1]], [[low], [0.6]]) for low in (0.2, 0.3))
        >>> table = sg.mobility.policy_effects(before, after, replications=0).table
        >>> table.loc[("exact", "persistence"), ["before", "change"]].round(3).tolist()
        [0.4, -0.1]
    """
    require_count("replications", replications, 2 if replications else 0)
    require_count("dynasties", dynasties, 100)
    require_count("movers", movers, 1000)
    require_non_negative(transitory_variance=transitory_variance)
    chains = coerce_chain(baseline), coerce_chain(reform)
    baseline_ids, reform_ids = (chain._place_ids for chain in chains)
    reform_indices = (
        match_ids(reform_ids, baseline_ids)
        if baseline_ids and reform_ids
        else np.arange(len(chains[1].market))
    )
    # Order matters only for simulated samples, which pair the places of the two chains by index.
    if not np.array_equal(
        reform_indices if replications else sorted(reform_indices), range(len(chains[0].market))
    ):
        order = ", in the same order" if replications else ""
        raise InputError(
            f"baseline and reform must have the same places{order}; got "
            f"{format_list(baseline_ids or range(len(chains[0].market)))} in baseline, and "
            f"{format_list(reform_ids or range(len(chains[1].market)))} in reform."
        )
    before, after = (persistence(chain) for chain in chains)
    exact = pd.DataFrame({"before": before.to_dict(), "after": after.to_dict()}).dropna()
    parts = {"exact": exact.assign(change=exact["after"] - exact["before"], before_se=0.0, change_se=0.0)}

    places, samples = select_largest_places(chains[0]), []
    notes: Notes = {}
    for replication, sample_seed in enumerate(
        create_generator(seed).integers(2**63, size=replications), start=1
    ):
        log_progress(f"Simulating families: sample {replication} of {replications}")
        sample_arguments = (int(sample_seed), dynasties, movers, places, transitory_variance)
        samples.append([_estimate_sample_measures(chain, *sample_arguments, notes) for chain in chains])
    if samples:
        baseline_values, reform_values = (pd.DataFrame(values) for values in zip(*samples, strict=True))
        change = (reform_values - baseline_values).dropna(axis=1)
        means = pd.DataFrame(
            {"before": baseline_values.mean(), "after": reform_values.mean(), "change": change.mean()}
        )
        simulated = means.assign(before_se=baseline_values.sem(), change_se=change.sem())
        shared_keys = [key for key in baseline_values if key in change]
        for part, rows in simulated.loc[shared_keys].groupby(lambda key: key[0], sort=False):
            parts[part] = rows.set_axis([key[1] for key in rows.index])
    emit_warnings(notes.values())
    return PolicyEffects(pd.concat(parts, names=["part", "measure"]), before, after, tuple(notes.values()))


def _estimate_sample_measures(
    chain: FamilyChain,
    seed: int,
    founder_count: int,
    mover_count: int,
    places: np.ndarray,
    transitory_variance: float,
    notes: Notes,
) -> dict[tuple[str, str], float]:
    """Simulate one sample from `chain`, and return the estimates by (part, measure).

    Warnings go into `notes`.
    """
    dynasty_rng, income_rng, mover_rng = np.random.default_rng(seed).spawn(3)
    dynasties, parts = simulate_dynasties(dynasty_rng, chain, founder_count, generations=4), {}
    if chain.wage is not None:
        with _record_notes("elasticity", notes):
            table = dynasties.incomes(
                income_rng, years=len(INCOME_COLUMNS), transitory_variance=transitory_variance
            )
            slopes = elasticity(table, "y", INCOME_COLUMNS, family="family", bootstrap=0).coef.to_dict()
            parts["elasticity"] = slopes | {
                "rank_slope": rank_mobility(table, "y", INCOME_COLUMNS).coef["slope"]
            }
    with _record_notes("kinship", notes):
        correlations = kin_correlations(dynasties.pedigree(), BLOOD_PATHS, bootstrap=0)
        corr = correlations.table.set_index("path")["corr"]
        latent = fit_kinship(correlations, model="pure_latent", fixed={"sigma_x": 0.0}).coef.drop("sigma_x")
        relatives = {name: corr.get(path, np.nan) for name, path in RELATIVE_PATHS.items()}
        parts["kinship"] = relatives | latent.add_prefix("latent_").to_dict()
    with _record_notes("exposure", notes):
        fit = exposure(
            *simulate_model_movers(mover_rng, chain, mover_count, places=places), correction="none"
        )
        estimates = {**fit.coef, **fit.statistics}
        parts["exposure"] = {name: estimates[name] for name in ("early", "late", "gap_sd", "reliability")}
    return {(part, name): value for part, values in parts.items() for name, value in values.items()}


@contextmanager
def _record_notes(part: str, notes: Notes) -> Iterator[None]:
    """Record in `notes` the warnings and any `InputError` that the estimators of `part` raise."""
    with warnings.catch_warnings(record=True, action="always", category=SpatialWarning) as caught:
        try:
            yield
        except InputError as error:
            notes.setdefault((part, "failed"), f"The {part} measures are left out. {error}")
    for message in (str(warning.message) for warning in caught):
        # Messages of one kind share a prefix and differ in their numbers, so the prefix deduplicates them.
        notes.setdefault((part, message[:10]), f"In one or more samples of {part}: {message}")
