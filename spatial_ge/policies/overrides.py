"""Sequential application of policies, and detection of the changes that a later policy overrides."""

from collections.abc import Mapping, Sequence

import numpy as np

from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_list
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.fields import Role, find_changed_fields, flag_affected_neighborhoods
from spatial_ge.model.places import Places
from spatial_ge.policies.funding_check import check_funding_at_baseline, defer_funding_check
from spatial_ge.policies.school_funding import Equalization, Funding
from spatial_ge.policies.spec import PolicyFunction, Spec
from spatial_ge.solvers.tracing import skip_if_traced

_EFFECT_RTOL = 1e-9  # a smaller relative reduction in the effect of a policy is rounding error


def apply_in_sequence(parts: Sequence[PolicyFunction], economy: Economy, baseline: Equilibrium) -> Economy:
    """Apply `parts` to `economy` in order, warn of each change that is reverted, and check funding at the end."""
    stages = compute_stages(parts, economy, baseline)
    _warn_of_reverted_changes(stages)
    check_funding_at_baseline(stages[-1], baseline)
    return stages[-1]


def compute_stages(parts: Sequence[PolicyFunction], economy: Economy, baseline: Equilibrium) -> list[Economy]:
    """Return `economy` followed by the economy after each of `parts`. Funding is not checked."""
    stages = [economy]
    with defer_funding_check():
        for part in parts:
            stages.append(part(stages[-1], baseline))
    return stages


@skip_if_traced
def _warn_of_reverted_changes(stages: Sequence[Economy]) -> None:
    """Warn of each part that changes an entry which, in the last of `stages`, has its earlier value again."""
    for index in range(len(stages) - 2):
        changes = find_changed_fields(stages[index], stages[index + 1])
        net_changes = find_changed_fields(stages[index], stages[-1])
        reverted_fields = [
            name.replace("_", " ")
            for name, is_changed in changes.items()
            if np.any(is_changed & ~net_changes.get(name, np.False_))
        ]
        if reverted_fields:
            emit_warning(
                f"Later parts of the policy cancel part {index + 1}'s change to the {format_list(reverted_fields)}."
            )


def flag_changed_neighborhoods(changes: Mapping[str, np.ndarray], places: Places) -> np.ndarray:
    """Flag the neighborhoods, (N,), that are affected by `changes`, a result of `find_changed_fields`."""
    masks = [flag_affected_neighborhoods(name, is_changed, places) for name, is_changed in changes.items()]
    return np.any([np.zeros(len(places.market), bool), *masks], axis=0)


def describe_overrides(
    parts: Sequence[Spec], stages: Sequence[Economy], index: int, baseline: Equilibrium
) -> str | None:
    """Describe in one sentence how the other `parts` override `parts[index]`, or return None if they do not.

    `stages` is the result of `compute_stages` for `parts`.
    """
    before, after, final = stages[index], stages[index + 1], stages[-1]
    if not (changes := find_changed_fields(before, after)):
        return (
            "After the earlier parts, this changes nothing."
            if find_changed_fields(stages[0], before)
            else None
        )
    try:
        without_part = compute_stages([part.apply for part in parts[index + 1 :]], before, baseline)[-1]
    except InputError:  # The later parts are feasible only after this one.
        return None
    if not find_changed_fields(without_part, final):
        return "A later part cancels this."
    if isinstance(parts[index], Equalization | Funding):
        later_changes = find_changed_fields(after, final, Role.SCHOOL_MONEY)
        is_changed = flag_changed_neighborhoods(changes, final.places)
        is_changed_later = flag_changed_neighborhoods(later_changes, final.places)
        return "Later parts change that funding." if (is_changed & is_changed_later).any() else None
    for name in find_changed_fields(before, after, Role.SCHOOL_MONEY):
        initial_effect = _compute_absolute_change(before, after, name)
        if np.any(_compute_absolute_change(without_part, final, name) < (1 - _EFFECT_RTOL) * initial_effect):
            return "A later part cancels some of this."
    return None


def _compute_absolute_change(before: Economy, after: Economy, name: str) -> np.ndarray:
    return np.abs(np.asarray(getattr(after, name)) - np.asarray(getattr(before, name)))
