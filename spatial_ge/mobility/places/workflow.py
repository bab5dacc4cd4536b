"""The analyses that accompany an estimate of exposure effects: the profile by age and a series of checks."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import asdict, replace

import pandas as pd

from spatial_ge.errors import InputError
from spatial_ge.mobility.places.checks import exposure_check
from spatial_ge.mobility.places.exposure import Exposure, exposure
from spatial_ge.mobility.places.options import ExposureOptions
from spatial_ge.mobility.places.variants import Comparison


def estimate_age_profile(residents: pd.DataFrame, movers: pd.DataFrame, options: ExposureOptions) -> Exposure:
    """Estimate an unrestricted b(m) for each age at move, with all other `options` unchanged."""
    return exposure(residents, movers, **asdict(replace(options, form="by_age")))


def run_exposure_checks(
    residents: pd.DataFrame,
    movers: pd.DataFrame,
    options: ExposureOptions,
    *,
    checks: Iterable[str],
    required_checks: Collection[str],
    later_outcomes: Mapping[str, int],
) -> Iterator[tuple[str, Comparison | InputError]]:
    """Run each of `checks` in turn, and yield its name with its result.

    If the tables cannot support a check, its `InputError` is yielded as the result, or raised if the check is in
    `required_checks`. `later_outcomes` is passed to the sensitivity check.
    """
    for name in checks:
        outcomes = later_outcomes if name == "sensitivity" else None
        try:
            result = exposure_check(name, residents, movers, later_outcomes=outcomes, **asdict(options))
        except InputError as error:
            if name in required_checks:
                raise
            yield name, error
        else:
            yield name, result
