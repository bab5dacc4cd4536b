"""The scripts in calibration/ print estimates that recover the values with which their synthetic data were made."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import spatial_ge as sg

SCRIPT_DIRECTORY = Path(__file__).parents[2] / "calibration"

pytestmark = pytest.mark.filterwarnings("ignore:.*identify.*:spatial_ge.errors.SpatialWarning")


@pytest.fixture
def run_script(monkeypatch, capsys):
    """A function that runs the script with the number `prefix` without arguments, and returns its output."""

    def run_and_capture(prefix):
        (script,) = SCRIPT_DIRECTORY.glob(f"{prefix}_*.py")
        monkeypatch.syspath_prepend(SCRIPT_DIRECTORY)
        monkeypatch.setattr(sys, "argv", [str(script)])
        runpy.run_path(str(script), run_name="__main__")
        output = capsys.readouterr().out
        assert output.startswith("Data: Made-up")
        return output

    return run_and_capture


@pytest.fixture(scope="module")
def dataset():
    return sg.demo_dataset(markets=60, neighborhoods=240)


def parse_rows(output, label):
    """Return the numbers of each line of `output` that starts with `label` and has any."""
    lines = re.findall(rf"^\s*{re.escape(label)}\s(.*)$", output, re.MULTILINE)
    rows = [re.findall(r"(?<!\S)[-+]?\d+\.?\d*(?:e[-+]?\d+)?(?![^\s%])", line) for line in lines]
    return [[float(number) for number in row] for row in rows if row]


def test_every_script_has_test():
    assert sorted(path.name[:2] for path in SCRIPT_DIRECTORY.glob("0*.py")) == [f"0{n}" for n in range(1, 8)]


def test_fundamentals_script_prints_calibrated_economy(run_script, dataset):
    output, economy = run_script("01"), sg.calibrate(dataset, baseline="paper")
    assert parse_rows(output, "Federal tax:") == [[pytest.approx(100 * economy.federal_tax, abs=0.005)]]
    ((mean, _, minimum, _, maximum),) = parse_rows(output, "rent tax")
    rent_tax = economy.rent_tax
    assert [mean, minimum, maximum] == pytest.approx(
        [rent_tax.mean(), rent_tax.min(), rent_tax.max()], abs=5e-4
    )


def test_sigma_n_script_recovers_true_value(run_script):
    estimate, standard_error = parse_rows(run_script("02"), "sigma_n")[-1][:2]
    assert abs(estimate - 0.2) < 3 * standard_error < 0.1


def test_parents_script_recovers_true_values(run_script):
    output = run_script("03")
    for name, expected in {"theta": 0.8, "beta": 0.3, "sigma_e": 0.4}.items():
        estimate, standard_error, _ = parse_rows(output, name)[-1]
        assert abs(estimate - expected) < 4 * standard_error < 0.1 * expected


def test_simulated_moments_script_matches_targets(run_script):
    output = run_script("04")
    assert parse_rows(output, "aggregate_elasticity")[-1][:2] == pytest.approx([1.5, 1.5], abs=1e-4)
    published, estimated = parse_rows(output, "output_pct")[-1]
    assert published != estimated


def test_hedonic_rents_script_recovers_coefficients(run_script):
    output = run_script("05")
    for name, expected in {"rooms": 0.12, "age": -0.003}.items():
        assert parse_rows(output, name)[0][0] == pytest.approx(expected, rel=0.05)


def test_amenities_script_separates_signal_from_noise(run_script):
    output = run_script("06")
    (parks, parks_error), (rain, rain_error) = (parse_rows(output, name)[0][:2] for name in ("parks", "rain"))
    assert parks > 4 * parks_error
    assert abs(rain) < 3 * rain_error


def test_diagnostics_script_prints_fit_of_recalibrated_economy(run_script, dataset):
    expected = sg.estimate(dataset, parameters={"sigma_n": 0.14}, baseline="paper").diagnostics().fit
    assert run_script("07").endswith(expected.round(3).to_string() + "\n")
