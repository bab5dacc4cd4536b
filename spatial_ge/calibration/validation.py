"""Checks of a calibration's settings, and of the economy that it produces."""

from collections.abc import Mapping

import numpy as np

from spatial_ge.calibration.options import DATA_BASELINE_OPTIONS, ModelOptions
from spatial_ge.data.dataset import Provenance
from spatial_ge.errors import ConvergenceError, InputError, emit_warning
from spatial_ge.formatting import format_list
from spatial_ge.model.economy import Economy
from spatial_ge.model.fields import FIELDS, check_field
from spatial_ge.model.places import describe_flagged_places
from spatial_ge.solvers.tracing import is_traced, skip_if_traced


def validate_baseline(provenance: Provenance, options: ModelOptions, paper_settings: tuple[str, ...]) -> None:
    """Raise InputError if the paper's baseline is combined with an option or a dataset that requires the data's.

    `paper_settings` names the settings that selected the paper's baseline, if it was not set explicitly.
    """
    if options.baseline == "data":
        return
    hint = "Set baseline under [model] or as an argument of calibrate."
    if paper_settings:
        hint = f"The paper's baseline was selected by {format_list(paper_settings)}, which only that baseline uses."
    for name in DATA_BASELINE_OPTIONS:
        # A traced option is being varied, so it counts as set.
        if is_traced(value := getattr(options, name)) or value:
            raise InputError(f'{name} needs baseline = "data"; got baseline = "paper". {hint}')
    if "flows" in provenance.imputed:
        raise InputError(
            'Imputed flows need baseline = "data"; got baseline = "paper", which estimates the attraction of each '
            f"market from measured flows. {hint}"
        )


def validate_data_baseline_settings(
    options: ModelOptions, overrides: Mapping[str, object], has_imputed_parents: bool
) -> None:
    """Raise InputError if `overrides` sets a φ that the data determine, and warn of settings that have no effect."""
    if "phi" in overrides and not has_imputed_parents:
        raise InputError(
            'phi cannot be set with baseline = "data", where it is the share of parents in the data. '
            'Remove phi, or set baseline = "paper".'
        )
    if "theta" in overrides:
        _warn_of_unused_setting("theta", overrides["theta"])
    if options.parent_amenities != "scaled":
        _warn_of_unused_setting("parent_amenities", options.parent_amenities)


@skip_if_traced
def _warn_of_unused_setting(name: str, value: object) -> None:
    """Warn that the setting `name` is unused under the data's baseline, unless its `value` is traced."""
    emit_warning(
        f'{name} has no effect with baseline = "data", where parents\' amenities fit their own choices.'
    )


@skip_if_traced
def validate_economy(economy: Economy) -> None:
    """Raise an error if a calibrated tax rate is infeasible, the values diverged, or a field is out of range."""
    places, rent_tax, state_tax = economy.places, np.asarray(economy.rent_tax), np.asarray(economy.state_tax)
    hint = "Check the columns of funding and students there, or lower the parameter funding_share."
    if (is_infeasible := state_tax >= 1).any():
        location = describe_flagged_places(places, "state", is_infeasible)
        is_limited = places.index.isin(places.data_baseline.limited_ids if places.data_baseline else ())
        if (is_contributor := is_limited & is_infeasible[places.state]).any():
            contributors = describe_flagged_places(places, "neighborhood", is_contributor)
            location += f", counting the excess local funding {contributors}"
        raise InputError(f"State school funding exceeds all wages {location}. {hint}")
    if (is_infeasible := ~(np.isfinite(rent_tax) & (rent_tax >= 0))).any():
        location = describe_flagged_places(places, "neighborhood", is_infeasible)
        raise InputError(
            f"Local school funding exceeds all spending on housing, which is its tax base, {location}. {hint}"
        )
    check_field("federal_tax", economy.federal_tax, places)
    if not np.isfinite(economy.start.value).all():
        raise ConvergenceError(
            "The value iteration of the calibration did not converge. Its rate of contraction is about "
            f"beta = {float(economy.parameters.beta):g}; try a smaller beta."
        )
    for name in FIELDS:
        check_field(name, getattr(economy, name), places)
