"""Migrations of stored files. Each one upgrades the arrays and metadata of one format to the next, in place.

They supply what an earlier format lacks, with the values that reproduce the results that the file was saved with.

`tests/fixtures/saved/` has files of each format, made from synthetic data. A release that changes a layout raises the
format version, and adds a migration and such files.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spatial_ge.calibration.implied_options import compute_school_effect
from spatial_ge.errors import emit_warning
from spatial_ge.model.fields import FIELDS
from spatial_ge.model.parameters import create_parameters
from spatial_ge.model.units import compute_units
from spatial_ge.policies.housing_supply import Housing
from spatial_ge.storage.archive import Archive
from spatial_ge.storage.economy import pack_economy_changes, unpack_economy
from spatial_ge.storage.first_generation import reconstruct_first_economy
from spatial_ge.storage.study import format_policy_prefix, unpack_study

_KINDS_WITH_ECONOMY = ("economy", "equilibrium", "study", "calibration")
_LONG_RUN_SIZE_NOTE = (
    "Its first years are shown at its long-run size, and not at its size in generation 1, because a file that it "
    "needs is missing or has changed."
)


def migrate_contents(version: int, kind: str, arrays: xr.Dataset, metadata: dict[str, Any]) -> None:
    """Upgrade the contents of a file of format `version` to the current format. Plain results need no change."""
    if kind in _KINDS_WITH_ECONOMY:
        for source_version, migration in _MIGRATIONS.items():
            if source_version >= version:
                migration(Archive(arrays, metadata), kind)


def _migrate_format_1(archive: Archive, kind: str) -> None:
    """Format 1 has only the paper's baseline, and no grants, floors, building costs or units of money."""
    neighborhood_count, state_count = (
        len(archive.get_array("economy_housing")),
        len(archive.get_array("economy_state_tax")),
    )
    pupils_per_child = np.ones(neighborhood_count)
    parameters = create_parameters(archive.metadata["parameters"])
    population = np.exp(archive.get_array("start_log_population"))
    _put_economy_fields(
        archive,
        pupils_per_child=pupils_per_child,
        pupil_grant=np.zeros((2, neighborhood_count)),
        funding_floor=np.zeros((2, neighborhood_count)),
        building_cost=np.zeros(neighborhood_count),
        replaced_federal_tax=0.0,
        replaced_state_tax=np.zeros(state_count),
        replaced_rent_tax=np.zeros(neighborhood_count),
        school_years=13.0,
        **compute_units(archive.get_table("neighborhood"), population, parameters, pupils_per_child),
    )
    for prefix in _list_equilibrium_prefixes(archive, kind):
        archive.put_array(f"{prefix}pupils", archive.get_array(f"{prefix}children"))
        archive.put_array(f"{prefix}grant_funding", np.zeros(neighborhood_count))
        archive.put_array(f"{prefix}floor_tax", np.zeros(1 + state_count))
    if "model" in archive.metadata:
        archive.metadata["model"] |= {"baseline": "paper", "school_years": 13.0}


def _migrate_format_2(archive: Archive, kind: str) -> None:
    """Format 2 has no local ownership, and does not record which housing had a cost."""
    _put_economy_fields(
        archive, local_ownership=0.0, priced_housing=np.zeros_like(archive.get_array("economy_housing"))
    )
    for prefix in _list_equilibrium_prefixes(archive, kind):
        dividend = np.full_like(
            archive.get_array(f"{prefix}state_tax"), archive.get_array(f"{prefix}dividend")
        )
        archive.put_array(f"{prefix}state_dividend", dividend)
    if "model" in archive.metadata:
        archive.metadata["model"] |= {"local_ownership": 0.0, "school_effect": None}


def _migrate_format_3(archive: Archive, kind: str) -> None:
    """Format 3 clips pupils, does not limit local funding or record unused tax relief, and stores default shares.

    It does not store the first-generation economy of a scheduled policy. Its `school_effect` is the effect of
    1,000 units of money. That is restated as the effect of the current dose at the stored gamma, so that calibrating
    again gives that gamma.
    """
    metadata = archive.metadata
    metadata["paper_settings"] = []
    _put_economy_fields(archive, unused_tax_relief=np.zeros_like(archive.get_array("economy_housing")))
    if "data_baseline" in metadata:
        metadata["data_baseline"] |= {"legacy_method": True, "limited_ids": []}
    if kind == "study":
        for policy in metadata["policies"]:
            policy["spec"] = _migrate_policy_spec(policy["spec"])
        _add_first_economies(archive)
    if metadata.get("model", {}).get("school_effect") is not None:
        metadata["model"]["school_effect"] = compute_school_effect(unpack_economy(archive))


def _add_first_economies(archive: Archive) -> None:
    """Store the first-generation economy of each scheduled policy of a study.

    If it cannot be reconstructed, the long-run economy replaces it, as in the release that saved the study. That
    changes the first years of any policy but housing, so the policy's description and a warning state it.
    """
    study = unpack_study(archive)
    for index, (name, scenario) in enumerate(study.scenarios.items()):
        if scenario.spec is None or scenario.spec.scheduled_generations == 1:
            continue
        economy = reconstruct_first_economy(study.baseline, scenario)
        if economy is None:
            economy = scenario.equilibrium.economy
            if not isinstance(scenario.spec, Housing):
                archive.metadata["policies"][index]["description"] += f" {_LONG_RUN_SIZE_NOTE}"
                emit_warning(
                    f"Policy {name!r}: {_LONG_RUN_SIZE_NOTE} Restore the file, and load the study again."
                )
        pack_economy_changes(archive, f"{format_policy_prefix(index)}first_", economy, study.baseline.economy)


def _put_economy_fields(archive: Archive, **values: ArrayLike) -> None:
    for name, value in values.items():
        archive.put_array(f"economy_{name}", value, FIELDS[name].axes)


def _list_equilibrium_prefixes(archive: Archive, kind: str) -> list[str]:
    """Return the prefix of the arrays of each equilibrium in the file."""
    if kind == "study":
        return ["", *(format_policy_prefix(index) for index in range(len(archive.metadata["policies"])))]
    return [""] if kind == "equilibrium" else []


def _migrate_policy_spec(spec: object) -> object:
    """Return a policy of format 3 in a form that has the same meaning now.

    Each `share = 0.2` is removed: where a user's own share of 0.2 mattered, it was stored as a ranking in `where`.
    A comma that looks like a thousands separator separated arguments, so a space is added after it.
    """
    if isinstance(spec, list):
        return [_migrate_policy_spec(part) for part in spec]
    if not isinstance(spec, Mapping):
        return spec
    migrated = {
        key: _migrate_policy_spec(value) for key, value in spec.items() if (key, value) != ("share", 0.2)
    }
    if isinstance(formula := migrated.get("formula"), str):
        migrated["formula"] = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", ", ", formula)
    return migrated


_MIGRATIONS: dict[int, Callable[[Archive, str], None]] = {
    1: _migrate_format_1,
    2: _migrate_format_2,
    3: _migrate_format_3,
}
