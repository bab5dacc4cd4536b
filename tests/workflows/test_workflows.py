"""The workflows give Python programs the same files and defaults as the commands."""

import inspect
import json
import logging
import shutil

import pytest

import spatial_ge as sg
from spatial_ge import workflows


def test_run_study_writes_same_files_as_command(cli, small_directory, small_reference, tmp_path, capsys):
    (tmp_path / "study.toml").write_text('model.baseline = "paper"')
    arguments = ["--out", tmp_path / "command", "--config", tmp_path / "study.toml", "--no-report"]
    assert cli("run", small_directory, *arguments).status == 0
    output = workflows.run_study(
        small_directory, tmp_path / "python", {"model": {"baseline": "paper"}}, report=False
    )

    assert capsys.readouterr() == ("", "")
    expected_changes = {name: row["output_pct"] for name, row in small_reference["policies"].items()}
    assert output.study.outcomes().loc["output_pct"].to_dict() == pytest.approx(expected_changes, abs=1e-6)
    command_files, python_files = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        for name in ("command", "python")
    )
    assert python_files.keys() == command_files.keys()
    # Only the command has a configuration file, whose checksum it records.
    summary = json.loads(command_files["summary.json"])
    del summary["inputs"][str(tmp_path / "study.toml")]
    assert json.loads(python_files["summary.json"]) == summary
    for name in python_files:
        if name.endswith((".csv", ".toml")):
            assert python_files[name] == command_files[name], name


@pytest.mark.parametrize(
    ("workflow_name", "function_name"),
    [
        ("run_optimization", "optimize"),
        ("run_transition", "transition"),
        ("write_demo_dataset", "demo_dataset"),
        ("write_us_dataset", "us_dataset"),
    ],
)
def test_workflow_defaults_equal_function_defaults(workflow_name, function_name):
    actual = inspect.signature(getattr(workflows, workflow_name)).parameters
    expected = inspect.signature(getattr(sg, function_name)).parameters
    names = actual.keys() & expected.keys()
    assert names
    assert {name: actual[name].default for name in names} == {name: expected[name].default for name in names}


@pytest.mark.parametrize(
    ("workflow_name", "arguments", "pattern"),
    [
        ("run_transition", {"policy": "tax"}, "policy.*'housing'.*'tax'"),
        ("run_transition", {"policy": "housing", "repeal_after": 0}, "repeal_after.*got 0"),
        ("run_transition", {"policy": "housing", "generations": 1.5}, r"generations.*got 1\.5"),
        ("run_optimization", {"frontier": 3, "budget": 1000}, "frontier=3 and budget=1000"),
        ("run_optimization", {"frontier": 3, "for_places": {"states": ["01"]}}, "frontier=3 and for_places="),
        ("run_sweep", {"config": {}}, r"config.*\[sweep\]"),
    ],
)
def test_invalid_argument_is_rejected_before_reading_data(tmp_path, workflow_name, arguments, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        getattr(workflows, workflow_name)(tmp_path / "absent", tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_path_named_like_built_in_dataset_is_read_as_directory(
    small_directory, tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    directory = shutil.copytree(small_directory, tmp_path / "demo").relative_to(tmp_path)
    with caplog.at_level(logging.INFO, "spatial_ge"):
        inspection = workflows.check_dataset(directory, tables_only=True)
    assert len(inspection.dataset.neighborhoods) == 40
    assert caplog.messages[0].startswith("Data: ")
