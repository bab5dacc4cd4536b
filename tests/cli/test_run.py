"""`spatial-ge run`: its results, its output files and its errors."""

import json
import shutil

import jax
import pandas as pd
import pytest
import xarray as xr

import spatial_ge as sg
from spatial_ge.io.disk import compute_checksum

SECTION_BY_KEY = {"elastic_housing": "model", "peer_effects": "model", "sigma_n": "parameters"}
PAPER_BASELINE = 'model.baseline = "paper"\n'


@pytest.fixture
def run_command(cli, tmp_path, small_directory):
    """A function that runs the command with the configuration `config` and writes to tmp_path/out."""

    def run_with_config(config="", data=small_directory):
        (tmp_path / "study.toml").write_text(config)
        return cli("run", data, "--out", tmp_path / "out", "--config", tmp_path / "study.toml", "--no-report")

    return run_with_config


def read_summary(directory):
    return json.loads((directory / "summary.json").read_text())


@pytest.mark.parametrize("variant", ["", "elastic_housing = true", 'peer_effects = "high"', "sigma_n = 0.14"])
@pytest.mark.parametrize("dataset_name", ["small", "us"])
def test_summary_matches_independent_implementation(
    run_command, tmp_path, request, shared, small_directory, dataset_name, variant
):
    reference = request.getfixturevalue(f"{dataset_name}_reference")
    expected = reference["variants"][variant] if variant else reference
    config = PAPER_BASELINE + (f"{SECTION_BY_KEY[variant.split()[0]]}.{variant}" if variant else "")
    assert run_command(config, shared("data/us") if dataset_name == "us" else small_directory).status == 0
    summary = read_summary(tmp_path / "out")
    assert summary["format"] == 4
    assert summary["baseline"]["residual"] <= 1e-10
    baseline = {key: summary["baseline"][key] for key in expected["baseline"]}
    assert baseline == pytest.approx(expected["baseline"], abs=1e-6)
    assert summary["policies"] == {
        name: pytest.approx(row, abs=1e-6) for name, row in expected["policies"].items()
    }
    assert summary["parameters"]["zeta"] == pytest.approx(expected.get("zeta", [0, 0]), abs=1e-6)


def test_run_prints_results_and_writes_files(run_command, tmp_path, small_directory, small_baseline):
    completed, output_directory = run_command(PAPER_BASELINE), tmp_path / "out"
    assert "+0.68" in completed.out
    assert "Solving" in completed.err
    assert "Solving" not in completed.out
    summary = read_summary(output_directory)
    assert summary["version"] == sg.__version__
    assert summary["inputs"]["flows.csv"] == compute_checksum(small_directory / "flows.csv")
    assert summary["mobility"].keys() == {"baseline", *summary["policies"]}
    assert len(pd.read_csv(output_directory / "by_neighborhood.csv")) == 4 * 40
    with xr.open_dataset(output_directory / "results.nc", engine="h5netcdf") as results:
        rent = results["rent"].sel(scenario="baseline", neighborhood="01001")
        assert rent == pytest.approx(small_baseline.rent[0])


def test_written_config_reproduces_custom_policy(
    run_command, cli, tmp_path, small_directory, small_economy, small_baseline
):
    (tmp_path / "weights.csv").write_text("Neighborhood;Weight\r\n1001;1,5\r\n1002;0,5\r\n")
    config = """
        [[policy]]
        name = "mix"
        kind = "combination"
        parts = [
            { kind = "funding", weights = "weights.csv", strength = 0.5 },
            { kind = "housing", increase = 1, where = { states = ["01"], top = "rent", share = 0.5 } },
        ]
    """
    assert run_command(PAPER_BASELINE + config).status == 0
    with pytest.warns(sg.SpatialWarning, match="weights"):
        economy = sg.policies.funding(small_economy, small_baseline, {"01001": 1.5, "01002": 0.5}, 0.5)
    where = sg.policies.select(small_baseline, states=["01"], top="rent", share=0.5)
    reform = sg.solve(sg.policies.housing(economy, small_baseline, 1, where=where))
    first = read_summary(tmp_path / "out")
    assert first["policies"] == {"mix": pytest.approx(sg.compare(small_baseline, reform), abs=1e-7)}
    assert compute_checksum(tmp_path / "weights.csv") in first["inputs"].values()

    options = ["--out", tmp_path / "second", "--config", tmp_path / "out" / "config.toml", "--no-report"]
    assert cli("run", small_directory, *options).status == 0
    second = read_summary(tmp_path / "second")
    assert (second["policies"], second["config"]) == (first["policies"], first["config"])


@pytest.mark.parametrize(
    ("config", "expected_terms"),
    [
        ("[parameter]\nrho = 2", ["key parameter.", "'parameters'"]),
        ("[parameters]\nsigma_m = 0.2", ["'sigma_m'"]),
        ("[parameters]\nsigma_n = -1", ["sigma_n", "-1"]),
        ("[parameters]\nsigma_n = nan", ["sigma_n", "nan"]),
        ("[parameters]\nrho = true", ["rho", "True"]),
        ("[model]\nelastic_housin = true", ["model.elastic_housin", "'elastic_housing'"]),
        ('[model]\npeer_effects = "hgih"', ["model.peer_effects", "'high'"]),
        ('[[policy]]\nkind = "subsidy"\nrat = 0.1', ["policy[1].rat", "'rate'"]),
        ('[[policy]]\nkind = "subsidy"\nrates = 0.1', ["policy[1].rates", "'rate'?"]),
        ('[[policy]]\nkind = "subsidy"\nshare = 20', ["policy[1].share", "20"]),
        ('[[policy]]\nkind = "voucher"', ["policy[1]", "'kind'", "'subsidy'"]),
        ("[[policy]]\nrate = 0.1", ["policy[1]", "'kind'"]),
        ('[[policy]]\nkind = "amenity"', ["policy[1]", "'change'"]),
        ('[policy]\nkind = "housing"', ["[[policy]]"]),
        ('[[policy]]\nkind = "housing"\n[[policy]]\nkind = "housing"', ["[[policy]]", "name 'housing'"]),
        ('[[policy]]\nkind = "funding"\nweights = "none.csv"', ["weights", "none.csv"]),
        (
            '[[policy]]\nkind = "housing"\nwhere = { top = "rent", bottom = "rent" }',
            ["policy[1].where", "top", "bottom"],
        ),
    ],
)
def test_invalid_config_exits_with_2_and_names_key(run_command, tmp_path, config, expected_terms):
    completed = run_command(config)
    assert (completed.status, completed.out) == (2, "")
    # The path is removed because it contains the name of the test.
    message = completed.err.replace(str(tmp_path), "")
    for term in ["study.toml", *expected_terms]:
        assert term in message
    assert not (tmp_path / "out").exists()


def test_only_out_of_memory_xla_error_becomes_exit_status(run_command, tmp_path, monkeypatch):
    def run_with_error(message):
        def raise_error(*_, **__):
            raise jax.errors.JaxRuntimeError(message)

        monkeypatch.setattr("spatial_ge.analysis.study.solve", raise_error)
        return run_command()

    completed = run_with_error("RESOURCE_EXHAUSTED: Out of memory allocating 80000000000 bytes.")
    assert completed.status == 2
    assert "memory" in completed.err.splitlines()[-1]
    assert not (tmp_path / "out").exists()
    with pytest.raises(RuntimeError, match="INTERNAL"):
        run_with_error("INTERNAL: unrelated error")


def test_failed_run_keeps_previous_results(run_command, tmp_path, small_directory):
    def read_output_files():
        return {path: path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()}

    assert run_command().status == 0
    expected = read_output_files()
    unconverged = run_command("[solver]\ntol = 1e-30")
    assert (unconverged.status, "residual" in unconverged.err) == (3, True)
    infeasible = run_command('[[policy]]\nkind = "subsidy"\nrate = 500')
    assert (infeasible.status, "'subsidy'" in infeasible.err) == (2, True)
    incomplete_directory = shutil.copytree(small_directory, tmp_path / "incomplete")
    (incomplete_directory / "markets.csv").unlink()
    assert run_command(data=incomplete_directory).status == 2
    assert read_output_files() == expected
