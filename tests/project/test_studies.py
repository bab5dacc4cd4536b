"""Each script in counterfactuals/ runs as `__main__`, and prints results that match an independent reference."""

import dataclasses
import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.config import read_config

STUDIES = Path(__file__).parents[2] / "counterfactuals"
pytestmark = pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")


@pytest.fixture
def run_study(tmp_path, monkeypatch, capsys):
    """A function that runs a script as `__main__`, and returns its output with whitespace collapsed."""

    def run_script(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            runpy.run_path(str(STUDIES / f"{name}.py"), run_name="__main__")
        except SystemExit as exit_error:
            assert not exit_error.code
        return " ".join(capsys.readouterr().out.split())

    return run_script


@pytest.fixture
def paper_directory(small_directory, tmp_path):
    """The small dataset with the paper's baseline as its own default, as the results in small.json require."""
    return write_with_defaults(sg.read_dataset(small_directory), tmp_path / "data", 'baseline = "paper"')


def write_with_defaults(data, destination, model_table):
    sg.write_dataset(data, destination)
    with (destination / "dataset.toml").open("a") as file:
        file.write(f"\n[model]\n{model_table}\n")
    return destination


def get_tokens_after(output, label):
    """Return the tokens that follow `label` in `output`."""
    return output.partition(f"{label} ")[2].split()


def test_every_study_has_a_test_and_an_index_entry():
    tested = {name for name in globals() if name.startswith("test_")}
    scripts = {path.stem for path in STUDIES.glob("*.py")} - {"paper", "robustness"}  # See test_paper.py.
    for script in scripts:
        assert any(name.startswith(f"test_{script}_") for name in tested), script
    indexed = re.findall(r"^\| `(\S+)` \|", (STUDIES / "README.md").read_text(), re.MULTILINE)
    assert sorted(indexed) == sorted(
        path.name for path in STUDIES.iterdir() if path.suffix in (".py", ".toml")
    )


def test_three_policies_matches_reference_welfare(run_study, paper_directory, small_reference):
    expected = [outcomes["welfare_pct"] for outcomes in small_reference["policies"].values()]
    output = get_tokens_after(run_study("three_policies", paper_directory), "welfare_pct")
    assert list(map(float, output[:3])) == pytest.approx(expected[:3], abs=0.0051)


def test_best_funding_improves_on_equalization(run_study, paper_directory):
    """The search starts from equal weights, so it must improve on equalization."""
    output = run_study("best_funding", paper_directory)
    best, equal = map(float, get_tokens_after(output, "Welfare at birth (% of income)")[:2])
    assert "Best funding found for opportunity" in output
    assert best > equal


def test_transition_matches_reference_output(run_study, paper_directory, small_reference):
    expected = [small_reference["equalization_transition"][number]["output_pct"] for number in ("1", "2")]
    output = get_tokens_after(run_study("transition", paper_directory), "Output (%)")
    assert list(map(float, output[:2])) == pytest.approx(expected, abs=0.0051)


def test_intervals_match_delta_method(run_study, paper_directory, small_data, small_reference):
    """Both intervals are as wide as the delta method gives, with derivatives from calibrating again."""

    def compute_welfare(**parameters):
        economy = sg.calibrate(small_data, baseline="paper", **parameters)
        baseline = sg.solve(economy)
        return float(
            sg.compare(baseline, sg.solve(sg.policies.equalization(economy, baseline)))["welfare_pct"]
        )

    centre = small_reference["policies"]["equalization"]["welfare_pct"]
    # Each perturbation is a tenth of the standard error that the script assumes.
    perturbations = [{"sigma_n": 0.252}, {"rho": 1.44}, {"gamma": [0.808, 0.49]}, {"gamma": [0.8, 0.495]}]
    margin = 1.96 * np.linalg.norm(
        [10 * (compute_welfare(**parameters) - centre) for parameters in perturbations]
    )
    output = run_study("intervals", paper_directory)
    tokens = get_tokens_after(output, "Young adults' welfare (% of income)")[:7]
    estimate, *bounds = (float(token) for token in tokens if token != "to")
    assert estimate == pytest.approx(centre, abs=0.0051)
    assert bounds[:2] == pytest.approx([centre - margin, centre + margin], abs=0.006)
    assert bounds[2:] == pytest.approx([centre - margin, centre + margin], abs=0.012)


def test_sweep_matches_reference_subsidy(run_study, paper_directory, small_reference):
    """Its grid holds the paper's own subsidy, at a rate of 0.25 and the published sigma_n."""
    output = run_study("sweep", paper_directory)
    table = output.partition("Young adults' welfare")[2].partition("subsidy.rate")[2]
    expected = small_reference["policies"]["subsidy"]["welfare_pct"]
    assert float(get_tokens_after(table, "0.25")[1]) == pytest.approx(expected, abs=0.0051)


def test_mobility_study_matches_reference_persistence(run_study, paper_directory, small_reference, tmp_path):
    """Persistence is the difference between the two college rates, so the reference gives its change."""
    output = run_study("mobility_study", paper_directory, "--out", "out", "--replications", "2")
    assert "Equalization: Mobility before and after the policy" in output
    table = pd.read_csv(tmp_path / "out" / "mobility.csv", index_col=[0, 1, 2])
    for policy in ("equalization", "subsidy", "housing"):
        reference = small_reference["policies"][policy]
        difference = (reference["college_rate_high_pp"] - reference["college_rate_low_pp"]) / 100
        assert table.loc[(policy, "exact", "persistence"), "change"] == pytest.approx(difference, abs=1e-7)
        exact, simulated = (table.loc[(policy, part, "parent"), "before"] for part in ("exact", "kinship"))
        assert simulated == pytest.approx(exact, abs=0.015)


@pytest.fixture
def us_reference_case(shared, tmp_path):
    """A directory of the US data under the reference's assumptions, and the reference's amounts by policy."""
    amounts = json.loads(shared("reference/0.4/places-us.json").read_text())["data"]["amounts"]
    states = pd.DataFrame({"state": ["17"], "name": ["Illinois"]})
    data = dataclasses.replace(sg.read_dataset(shared("data/0.4/us")), states=states)
    return write_with_defaults(data, tmp_path / "data", "local_ownership = 0"), amounts


def test_illinois_grant_matches_reference_entrants(run_study, us_reference_case):
    directory, amounts = us_reference_case
    entrants = get_tokens_after(run_study("illinois_grant", directory), "Change in college entrants")[0]
    assert entrants == f"{amounts['state grant']['college_entrants']:+,.0f}"


def test_funding_floor_matches_reference_entrants(run_study, us_reference_case):
    directory, amounts = us_reference_case
    entrants = get_tokens_after(run_study("funding_floor", directory), "Change in college entrants")[0]
    assert entrants == f"{amounts['floor']['college_entrants']:+,.0f}"


def test_ten_billion_ranks_allocations_and_spends_budget(run_study, shared):
    output = run_study("ten_billion", shared("data/us"))
    formula, unconstrained, equal = map(float, get_tokens_after(output, "Welfare at birth (% of income)")[:3])
    assert equal < formula < unconstrained
    assert get_tokens_after(output, "Outlay")[:6] == ["$10", "billion"] * 3


def test_bay_area_housing_finds_break_even_cost(run_study, shared, us_data):
    """Solved on either side of the printed cost, the policy gains and loses."""
    output = run_study("bay_area_housing", shared("data/us"))
    assert "9 counties" in output
    break_even = float(get_tokens_after(output, "costs under about")[0])
    counties = re.findall(r'"(06\d+)"', (STUDIES / "bay_area_housing.py").read_text())
    housing = {"kind": "housing", "increase": 0.1, "where": {"neighborhoods": counties}}
    costs = {str(offset): housing | {"unit_cost": break_even + offset} for offset in (-0.1, 0.1)}
    below, above = sg.study(sg.calibrate(us_data), costs).outcomes().loc["welfare_pct"]
    assert below > 0 > above


@pytest.fixture
def poverty_case(small_directory):
    """The directory of a synthetic dataset with child poverty, and its reference results."""
    reference = json.loads(small_directory.with_name("finance-small.json").read_text())
    return small_directory.with_name("small-with-income"), reference


def test_title_one_matches_scaled_reference(run_study, shared):
    """The reference shares $14 billion in the same way, and the effects are almost in proportion."""
    reference = json.loads(shared("reference/0.4/finance-districts.json").read_text())
    output = run_study("title_one", shared("data/0.4/us_districts")).partition("Why college entrants")[2]
    expected = [
        16 / 14 * reference["explain"]["by poverty"][component] for component in ("funding", "returns")
    ]
    full_pass_through, half_pass_through = (
        [*map(float, get_tokens_after(output, name)[:2])] for name in ("all to schools", "half to tax cuts")
    )
    assert full_pass_through == pytest.approx(expected, rel=0.01)
    assert half_pass_through == pytest.approx(np.divide(expected, 2), rel=0.02)


def test_foundation_formula_matches_reference_fairness(run_study, shared):
    reference = json.loads(shared("reference/0.4/finance-districts.json").read_text())
    output = run_study("foundation_formula", shared("data/0.4/us_districts")).partition("The fairness of")[2]
    expected = list(reference["fairness_in_the_state"]["foundation"].values())
    assert list(map(float, get_tokens_after(output, "foundation")[:4])) == pytest.approx(
        expected, abs=0.00051
    )


def test_tax_swap_matches_reference(run_study, poverty_case):
    directory, reference = poverty_case
    output = run_study("tax_swap", directory, reference["state"]).partition("whoever owns the housing")[2]
    expected = reference["for_places_in_the_state"]["tax swap"]
    assert list(map(float, get_tokens_after(output, "as asked")[:2])) == pytest.approx(
        [expected["local_per_pupil_change"], expected["home_value_pct"]], abs=0.0051
    )


def test_city_and_suburbs_decomposition_sums_to_change(run_study, shared):
    """Each area gains entrants from its own aid and loses some from the other's, and the components sum to that."""
    output = run_study("city_and_suburbs", shared("data/0.4/us_districts")).partition(
        "What changes in each part"
    )[2]
    changes, components = (
        np.array(re.findall(r"-?\d+\.\d", part), float).reshape(4, -1) for part in output.split("Why its")
    )
    assert np.sign(changes[:, 1]).tolist() == [1, -1, -1, 1]
    assert changes[0, 0] == pytest.approx(500e6 / 347_484, rel=0.05)  # over Chicago's pupils in the data
    assert components.sum(axis=1) == pytest.approx(changes[:, 1], abs=2.6)


def test_every_district_matches_a_single_grant(run_study, small_directory, small_data, tmp_path):
    assert "40 of 40" in run_study("every_district", small_directory)
    table = pd.read_csv(
        tmp_path / "every_district.csv", dtype={"neighborhood": str}, index_col="neighborhood"
    )
    place = table.index[7]
    study = sg.study(sg.calibrate(small_data), {"aid": {"kind": "grant", "amount": 1000, "where": [place]}})
    expected = study.for_places([place]).loc["aid", ["college_rate_low_pp", "rent_pct", "outlay"]]
    assert table.loc[place, expected.index].tolist() == pytest.approx(expected.tolist(), rel=1e-6)
    assert (tmp_path / "every_district.png").read_bytes().startswith(b"\x89PNG")


def test_sample_configurations_parse():
    policies = read_config(STUDIES / "own_policies.toml").policy
    assert [policy.kind for policy in policies] == ["equalization", "education_productivity", "combination"]
    grid = read_config(STUDIES / "sweep.toml").sweep.grid
    assert {name: len(values) for name, values in grid.items()} == {
        "sigma_n": 4,
        "gamma_low": 3,
        "elastic_housing": 2,
    }
