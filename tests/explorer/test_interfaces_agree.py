"""Under default settings, Python, the commands and the explorer give the same results."""

import inspect
import io
import json

import numpy as np
import pandas as pd
import pytest
import tomli_w

import spatial_ge as sg
from spatial_ge.cli import commands, datasets

pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.SpatialWarning")


def draw_policies(seed):
    """Return three random grants and the three default policies, by name."""
    rng = np.random.default_rng(seed)
    where = {
        "bottom": str(rng.choice(["funding", "wage_low", "child_poverty"])),
        "share": rng.uniform(0.1, 0.6),
    }
    formula = f"{rng.uniform(1e7, 1e8)} / tax_base_per_pupil"
    return {
        "grant": {"kind": "grant", "amount": rng.uniform(200, 2000), "where": where, "paid_by": "state"},
        "formula": {"kind": "grant", "amount": {"formula": formula}, "pass_through": rng.random()},
        "floor": {"kind": "grant", "floor": rng.uniform(13_000, 16_000)},
        **{kind: {"kind": kind} for kind in ("equalization", "subsidy", "housing")},
    }


@pytest.mark.parametrize("seed", range(2))
def test_results_match_across_python_cli_and_explorer(cli, explorer, data_directory, tmp_path, seed):
    policies, config = draw_policies(seed), tmp_path / "study.toml"
    study = sg.study(sg.calibrate(sg.read_dataset(data_directory)), policies)
    config.write_text(tomli_w.dumps({"policy": [{"name": name, **policies[name]} for name in policies]}))
    assert (
        cli("run", data_directory, "--config", config, "--out", tmp_path / "out", "--no-report").status == 0
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["baseline"]["kind"], summary["config"]["model"]["local_ownership"]) == ("data", 0.65)

    for name, policy in policies.items():
        expected = pytest.approx(study.outcomes()[name].to_dict(), rel=1e-6, abs=1e-7)
        assert summary["policies"][name] == expected
        assert summary["amounts"][name]["output"] == pytest.approx(study.amounts().loc["output", name])
        table = explorer.create_download({"file": "outcomes.csv", "policies": [policy]})
        assert pd.read_csv(io.BytesIO(table), index_col=0)["scenario"].to_dict() == expected


@pytest.mark.parametrize(
    ("command", "function"),
    [
        (commands.optimize, sg.optimize),
        (commands.transition, sg.transition),
        (datasets.demo, sg.demo_dataset),
        (datasets.us, sg.us_dataset),
    ],
)
def test_command_defaults_equal_python_defaults(command, function):
    actual, expected = (inspect.signature(target).parameters for target in (command, function))
    names = actual.keys() & expected.keys()
    assert names
    assert {name: actual[name].default for name in names} == {name: expected[name].default for name in names}
