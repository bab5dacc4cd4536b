"""The steady state of one policy, with the places that the policy targets and reaches."""

import dataclasses
from typing import Any

import jax
import numpy as np

from spatial_ge.analysis.effects import ChildOutcomes, compute_direct_effect, flag_changed_places
from spatial_ge.analysis.outlay import is_cost_known
from spatial_ge.errors import InputError
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.fields import Role
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.policies.selection import select, select_default_targets
from spatial_ge.policies.spec import PolicyFunction, Spec
from spatial_ge.policies.where import resolve_where


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """One policy and its steady state.

    Attributes:
        equilibrium: The steady state with the policy.
        targets: (N,) the neighborhoods reported as targeted. A policy that selects none has the paper's targets.
        direct: Children's outcomes under the direct effect alone.
        spec: The policy's specification, or None if the policy is a function.
        description: The policy in plain language.
        reached: (N,) the neighborhoods that the policy changes, or None if it changes all or none of them.
        cost_known: Whether a budget finances every change.
        first_economy: The economy in generation 1 of a `schedule`. It is saved, because the policy's input files may
            later change or be deleted.
        function: The policy, if it is a function. It is not saved.
    """

    equilibrium: Equilibrium
    targets: np.ndarray
    direct: ChildOutcomes
    spec: Spec | None
    description: str = ""
    reached: np.ndarray | None = None
    cost_known: bool = True
    first_economy: Economy | None = None
    function: PolicyFunction | None = dataclasses.field(default=None, kw_only=True, compare=False)

    @classmethod
    def from_baseline(cls, baseline: Equilibrium) -> "Scenario":
        """Create the scenario without a policy."""
        return cls(baseline, select_default_targets(baseline), ChildOutcomes.from_equilibrium(baseline), None)

    def get_first_economy(self) -> Economy:
        """Return the economy in generation 1, which differs from the steady state's only under a `schedule`."""
        return self.first_economy or self.equilibrium.economy

    def __getstate__(self) -> dict[str, object]:
        """Omit `function`, which may not be picklable."""
        return vars(self) | {"function": None}


def select_places(baseline: Equilibrium, where: object, /, **selection: Any) -> np.ndarray:
    """Compute the mask, (N,), of the neighborhoods in `where` that also match the keywords of `select`."""
    mask = np.asarray(resolve_where(baseline, where) & select(baseline, **selection))
    if not mask.any():
        keywords = "".join(f", with {name}={value!r}," for name, value in selection.items())
        raise InputError(f"where{keywords} selects no neighborhood; it must select at least one.")
    return mask


def _get_partial_mask(mask: np.ndarray) -> np.ndarray | None:
    """Return `mask`, or None if it selects every neighborhood or none."""
    return mask if mask.any() and not mask.all() else None


def solve_scenario(baseline: Equilibrium, policy: Spec | PolicyFunction, **solver_options: Any) -> Scenario:
    """Apply `policy` to the baseline's economy and solve it, starting from `baseline`. The description is empty."""
    require_stable_baseline(baseline)
    economy = apply_policy(baseline, policy)
    solver_options["start"] = baseline
    return create_scenario(baseline, policy, jax.device_get(solve(economy, **solver_options)))


def apply_policy(baseline: Equilibrium, policy: Spec | PolicyFunction) -> Economy:
    """Build the economy of the baseline with `policy` at its long-run size."""
    economy = (policy.apply if isinstance(policy, Spec) else policy)(baseline.economy, baseline)
    if not isinstance(economy, Economy):
        raise InputError(f"A policy function must return an Economy; got {type(economy).__name__}.")
    return economy


def create_scenario(baseline: Equilibrium, policy: Spec | PolicyFunction, reform: Equilibrium) -> Scenario:
    """Create the scenario of `policy` from its steady state, `reform`. The description is empty."""
    spec, function = (policy, None) if isinstance(policy, Spec) else (None, policy)
    reached = _get_partial_mask(flag_changed_places(baseline, reform))
    if spec is None:
        targets = _get_partial_mask(
            flag_changed_places(baseline, reform, ~(Role.SCHOOL_BUDGET | Role.ACCOUNTING))
        )
    else:
        targets = spec.compute_targets(baseline)
    if targets is None:
        targets = select_default_targets(baseline) if reached is None else reached

    first_economy = None
    if spec is not None and spec.scheduled_generations > 1:
        first_economy = jax.device_get(spec.apply(baseline.economy, baseline, generation=1))
    return Scenario(
        equilibrium=reform,
        targets=np.asarray(targets),
        direct=jax.device_get(compute_direct_effect(baseline, reform)),
        spec=spec,
        reached=reached,
        cost_known=is_cost_known(baseline.economy, reform.economy),
        first_economy=first_economy,
        function=function,
    )
