"""The stored layout of a study: the baseline as an equilibrium, and each scenario under the prefix `policyN_`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

from spatial_ge.analysis.effects import ChildOutcomes
from spatial_ge.analysis.scenario import Scenario
from spatial_ge.api.study import Study
from spatial_ge.model.economy import Economy
from spatial_ge.model.parameters import create_parameters
from spatial_ge.policies.kinds import coerce_policy
from spatial_ge.policies.spec import Spec
from spatial_ge.storage.archive import Archive
from spatial_ge.storage.economy import pack_economy_changes, unpack_economy_changes
from spatial_ge.storage.equilibrium import (
    pack_equilibrium,
    pack_solution,
    unpack_equilibrium,
    unpack_solution,
)


def format_policy_prefix(index: int) -> str:
    """Return the prefix of the variables of the scenario at `index`."""
    return f"policy{index}_"


def pack_study(study: Study) -> Archive:
    """Convert `study` to an archive. Only the fields that differ from the baseline's economy are stored again."""
    # Changes are taken before any feedback, so that after loading they are still the policy's own and no others.
    archive, baseline_economy = pack_equilibrium(study.baseline), study.baseline.economy
    archive.metadata["policies"] = [
        {
            "name": name,
            **_pack_scenario(archive, format_policy_prefix(index), scenario, baseline_economy),
        }
        for index, (name, scenario) in enumerate(study.scenarios.items())
    ]
    return archive


def unpack_study(archive: Archive) -> Study:
    """Restore the study that `pack_study` stored. The input files that its policies name need not exist."""
    baseline = unpack_equilibrium(archive)
    scenarios = {
        metadata["name"]: _unpack_scenario(archive, format_policy_prefix(index), metadata, baseline.economy)
        for index, metadata in enumerate(archive.metadata["policies"])
    }
    return Study(baseline, scenarios)


def _pack_scenario(
    archive: Archive, prefix: str, scenario: Scenario, baseline_economy: Economy
) -> dict[str, object]:
    """Store the arrays of `scenario` under `prefix`, and return its metadata."""
    economy = scenario.equilibrium.economy
    pack_solution(archive, prefix, scenario.equilibrium)
    archive.put_fields(f"{prefix}direct_", scenario.direct, ChildOutcomes._fields)
    archive.put_array(f"{prefix}targets", scenario.targets)
    if scenario.reached is not None:
        archive.put_array(f"{prefix}reached", scenario.reached)
    pack_economy_changes(archive, prefix, economy, baseline_economy)
    if scenario.first_economy is not None:
        pack_economy_changes(archive, f"{prefix}first_", scenario.first_economy, baseline_economy)
    return {
        "spec": None if scenario.spec is None else scenario.spec.model_dump(mode="json", exclude_none=True),
        "description": scenario.description,
        "cost_known": scenario.cost_known,
        "parameters": economy.parameters.to_dict(),
    }


def _unpack_scenario(
    archive: Archive, prefix: str, metadata: Mapping[str, Any], baseline_economy: Economy
) -> Scenario:
    """Restore the scenario from its `metadata` and the arrays under `prefix`."""
    reference = dataclasses.replace(baseline_economy, parameters=create_parameters(metadata["parameters"]))
    has_first_economy = f"{prefix}first_start_value" in archive
    return Scenario(
        equilibrium=unpack_solution(archive, prefix, unpack_economy_changes(archive, prefix, reference)),
        targets=archive.get_array(f"{prefix}targets"),
        direct=ChildOutcomes(**archive.get_fields(f"{prefix}direct_", ChildOutcomes._fields)),
        spec=cast(Spec, coerce_policy(metadata["spec"], stored=True)) if metadata["spec"] else None,
        description=metadata["description"],
        reached=archive.get_array(f"{prefix}reached") if f"{prefix}reached" in archive else None,
        cost_known=metadata["cost_known"],
        first_economy=unpack_economy_changes(archive, f"{prefix}first_", reference)
        if has_first_economy
        else None,
    )
