"""Reconstruction of the first-generation economy of a scheduled policy, which formats 2 and 3 do not store.

The input files that such a policy names may have been modified or deleted since the study was saved.
"""

import functools
import warnings

import numpy as np
import pandas as pd

from spatial_ge.analysis.scenario import Scenario
from spatial_ge.errors import InputError, SpatialWarning
from spatial_ge.io.disk import PathLike
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.policies.funding_check import compute_funding_at_baseline
from spatial_ge.policies.grants import Grant
from spatial_ge.policies.kinds import Combination
from spatial_ge.policies.place_files import read_place_file
from spatial_ge.policies.spec import Spec

_FUNDING_RTOL = 1e-9


def reconstruct_first_economy(baseline: Equilibrium, scenario: Scenario) -> Economy | None:
    """Return the economy of `scenario` in generation 1, or None if the policy's inputs are unavailable.

    The contents of the input files are recovered from the stored arrays if possible, and are otherwise read from
    disk. Either source is accepted only if it reproduces the stored long-run school funding.
    """
    spec = scenario.spec
    assert spec is not None
    if spec.get_scale(1) == 0:
        return baseline.economy
    expected_funding = compute_funding_at_baseline(baseline, scenario.equilibrium.economy)
    for read_file in (
        functools.partial(_recover_file_values, baseline, scenario, spec),
        functools.partial(read_place_file, baseline.economy.places),
    ):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore", SpatialWarning
                )  # They were emitted when the study was solved.
                first_economy, long_run_economy = (
                    spec.to_function(read_file, generation=generation)(baseline.economy, baseline)
                    for generation in (1, None)
                )
        except InputError:
            continue
        funding = compute_funding_at_baseline(baseline, long_run_economy)
        if np.allclose(funding, expected_funding, rtol=_FUNDING_RTOL, atol=0):
            return first_economy
    return None


def _recover_file_values(
    baseline: Equilibrium, scenario: Scenario, spec: Spec, path: PathLike, column: str | None
) -> pd.Series:
    """Compute what `read_place_file` returned for `path` and `column` from the stored `scenario`.

    The targets determine a file of ids. The long-run economy determines a grant's amounts, weights or floors,
    unless its schedule ends at 0. Any other file raises InputError.
    """
    before, after, scale = baseline.economy, scenario.equilibrium.economy, spec.get_scale(None)
    ids = before.places.index
    if column is None and not isinstance(spec, Combination):  # A combination stores the union of its targets.
        return pd.Series(True, ids[scenario.targets])
    if isinstance(spec, Grant) and scale > 0:
        amounts = (after.pupil_grant - before.pupil_grant).sum(0) * before.money_unit / scale
        if column == "amount":
            return pd.Series(amounts, ids)
        if column == "weight":
            return pd.Series(np.abs(amounts), ids)
        if column == "floor" and not before.funding_floor.any():
            return pd.Series(after.funding_floor.max(0) * before.money_unit / scale, ids)
    raise InputError(f"The saved study does not determine the column {column!r} of {path}.")
