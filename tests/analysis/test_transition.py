"""Transitions, against reference results and against the equilibrium conditions."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.io.netcdf import load_netcdf
from spatial_ge.model.transition import solve_path

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning")
allow_short_horizon = pytest.mark.filterwarnings("ignore:The horizon is too short")
# JAX compiles once for each horizon, and again for a schedule. These are the horizons of the reference results.
HORIZON = 60
SCHEDULE_HORIZON = 40


@pytest.fixture(scope="module")
def equalized(small_economy, small_baseline):
    return sg.policies.equalization(small_economy, small_baseline)


@pytest.fixture(scope="module")
def path(equalized, small_baseline):
    return sg.transition(equalized, small_baseline, HORIZON)


@pytest.fixture(scope="module")
def repeal(path, small_economy, small_baseline):
    return sg.transition(small_economy, small_baseline, HORIZON, start=path.generation(2))


def assert_generations_match(outcomes, reference):
    for number in ("1", "2", "5", "10"):
        assert outcomes[int(number) - 1] == pytest.approx(reference[number], abs=1e-5)


def test_small_transition_matches_reference(path, small_reference):
    assert_generations_match(path.summary()["generations"], small_reference["equalization_transition"])
    assert path.residual <= 1e-10
    assert path.sweeps < 80


def test_us_transition_matches_reference(us_economy, us_baseline, us_reference):
    # An error in the terminal values decays by a factor below beta per generation, so a short path is sufficient.
    with pytest.warns(sg.SpatialWarning, match="horizon is too short"):
        result = sg.transition(sg.policies.equalization(us_economy, us_baseline), us_baseline, 30)
    assert_generations_match(result.outcomes().to_dict("records"), us_reference["equalization_transition"])
    assert result.sweeps < 80
    assert result.generations_needed() > 30


def test_default_horizon_is_extended_until_steady_state(equalized, small_baseline, monkeypatch):
    assert len(sg.transition(equalized, small_baseline)) == 30
    monkeypatch.setattr("spatial_ge.analysis.transition._DISTANCE_ATOL", 1e-4)
    result = sg.transition(equalized, small_baseline)
    assert len(result) == HORIZON
    assert result.distance().iloc[-1] <= 1e-4
    assert result.horizon_warning() is None


def test_transition_is_a_pytree_of_its_public_class(path):
    copy = jax.tree.map(np.asarray, path)
    assert type(copy) is type(path) is sg.Transition
    assert str(copy) == str(path)


@allow_short_horizon
@pytest.mark.parametrize("name", ["phased in", "repealed"])
def test_command_with_schedule_matches_reference(cli, small_directory, places_reference, tmp_path, name):
    reference, config = places_reference["data"]["national_grant_over_time"][name], tmp_path / "config.toml"
    config.write_text(
        f'[model]\nlocal_ownership = 0\n[[policy]]\nkind = "grant"\namount = 1000\nschedule = {reference["schedule"]}\n'
    )
    options = ["--policy", "grant", "--generations", reference["generations"], "--config", config]
    result = cli("transition", small_directory, *options, "--no-report", "--out", tmp_path / "out")
    assert result.status == 0, result.err
    assert "counted again" in " ".join(result.out.split())
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["present_welfare_pct"] == pytest.approx(reference["present_welfare_pct"], abs=1e-6)
    for number in filter(str.isdigit, reference):
        assert summary["generations"][int(number) - 1] == pytest.approx(reference[number], abs=1e-6)
    table = pd.read_csv(tmp_path / "out" / "generations.csv").head(3)
    assert table["year"].tolist() == [0, 25, 50]
    assert_allclose(table["outlay"] / table["outlay"].max(), reference["schedule"], atol=0.01)


@allow_short_horizon
def test_present_welfare_matches_discounted_sum(places_baseline):
    economies = [
        sg.policies.grant(places_baseline.economy, places_baseline, amount) for amount in (0, 500, 1000)
    ]
    result = sg.transition(
        economies, places_baseline, SCHEDULE_HORIZON, generation_years=10, discount_rate=0.002
    )
    gains = np.log1p(result.outcomes()["welfare_pct"].to_numpy() / 100)
    terminal_gain = np.log1p(sg.compare(places_baseline, result.end)["welfare_pct"] / 100)
    factor = 1.002**-10
    mean_gain = (1 - factor) * factor ** np.arange(len(gains)) @ gains + factor ** len(gains) * terminal_gain
    assert result.present_welfare_pct == pytest.approx(100 * np.expm1(mean_gain))


def test_restart_from_generation_continues_path(path, equalized, small_baseline):
    continuation = sg.transition(equalized, small_baseline, HORIZON, start=path.generation(2))
    assert_allclose(continuation.outcomes()[:20], path.outcomes()[2:22], atol=1e-7)


@allow_short_horizon
def test_repeal_returns_to_baseline(repeal):
    output_change = repeal.outcomes()["output_pct"].abs()
    assert output_change[1] > 0.01 > output_change[HORIZON]


@allow_short_horizon
def test_command_repeal_matches_restart(cli, small_directory, repeal, tmp_path):
    (tmp_path / "config.toml").write_text('model.baseline = "paper"')
    options = ["--policy", "equalization", "--generations", HORIZON, "--repeal-after", 2, "--no-report"]
    result = cli(
        "transition",
        small_directory,
        *options,
        "--config",
        tmp_path / "config.toml",
        "--out",
        tmp_path / "out",
    )
    assert result.status == 0, result.err
    expected = repeal.outcomes()
    assert_allclose(pd.read_csv(tmp_path / "out" / "generations.csv")[expected.columns], expected, atol=1e-6)


def test_outcomes_are_zero_without_policy(small_economy, small_baseline):
    assert_allclose(sg.transition(small_economy, small_baseline, HORIZON).outcomes(), 0, atol=1e-7)


@allow_short_horizon
@pytest.mark.parametrize("seed", range(3))
def test_path_satisfies_equilibrium_conditions(small_economy, small_baseline, seed):
    rng = np.random.default_rng(seed)
    shocked = small_economy.replace(
        productivity=small_economy.productivity * rng.lognormal(0, 0.2, 12),
        housing=small_economy.housing * rng.lognormal(0, 0.4, 40),
    )
    result = sg.transition(sg.policies.subsidy(shocked, small_baseline, rate=0.5), small_baseline, HORIZON)
    generations, parameters = result.path, small_economy.parameters
    alpha, phi = parameters.alpha[:, None], parameters.phi[:, None]

    # The law of motion, with an explicit term for every pair of origin market and destination neighborhood.
    log_real_income = np.log(generations.income) - alpha * np.log(generations.rent)[:, None]
    altruism = parameters.beta * generations.opportunity.repeat(2, axis=1) * np.array([0, 1, 0, 1])[:, None]
    attraction = np.exp((small_economy.amenity + log_real_income + altruism) / parameters.sigma_n)
    choice_weights = small_economy.moving_kernel[:, :, small_economy.market] * attraction[:, :, None]
    young = np.concatenate([small_baseline.young[None], generations.young[:-1]])
    arrivals = (young[..., None] * choice_weights / choice_weights.sum(-1, keepdims=True)).sum(2)
    assert_allclose(generations.population, arrivals, rtol=1e-8)

    # Children expect the values of the next generation.
    adult_value = parameters.sigma_n * np.log(choice_weights.sum(-1))
    expected_value = (1 - phi) * adult_value[:, 0::2] + phi * adult_value[:, 1::2]
    assert_allclose(generations.value, [*expected_value[1:], result.end.value], atol=1e-9)

    # The goods market clears.
    school_spending = (generations.funding * generations.children.sum(1)).sum(1)
    consumption = ((1 - alpha) * generations.population * generations.income).sum((1, 2))
    assert_allclose(consumption + school_spending, generations.output, rtol=1e-9)


def test_short_horizon_warns_with_required_length(small_economy):
    economy = small_economy.replace(moving_kernel=np.asarray(small_economy.moving_kernel) ** 1.6)
    baseline = sg.solve(economy)
    with pytest.warns(sg.SpatialWarning, match="horizon") as warnings:
        result = sg.transition(sg.policies.housing(economy, baseline), baseline, HORIZON)
    assert result.generations_needed() > HORIZON
    assert f"{result.generations_needed():,} generations" in str(warnings[0].message)
    assert result.summary()["horizon_too_short"]


def test_unconverged_path_raises_convergence_error(equalized, small_baseline, monkeypatch):
    def solve_path_in_three_sweeps(inputs, tol, generations, _, *other_arguments):
        return solve_path(inputs, tol, generations, 3, *other_arguments)

    monkeypatch.setattr("spatial_ge.analysis.transition.solve_path", solve_path_in_three_sweeps)
    with pytest.raises(sg.ConvergenceError, match=r"transition.*max_sweeps=3"):
        sg.transition(equalized, small_baseline, HORIZON)


@pytest.mark.parametrize("generations", [0, -3, 2.5, "30", True, 10**9])
def test_invalid_horizon_raises_input_error(equalized, small_baseline, generations):
    with pytest.raises(sg.InputError, match="generations"):
        sg.transition(equalized, small_baseline, generations)


def test_invalid_arguments_raise_input_error(path, equalized, small_baseline):
    for arguments, options, pattern in [
        ((small_baseline, equalized), {}, r"baseline.*got Economy"),
        ((equalized, path.generation(2)), {}, r"baseline.*got Generation.*start"),
        (({1: equalized, "later": equalized}, small_baseline), {}, r"economy.*got dict"),
        (([], small_baseline), {}, r"economy.*empty"),
        (([equalized] * 3, small_baseline, 2), {}, r"generations.*3; got 2"),
        ((equalized, small_baseline), {"start": path.path}, r"start.*\(60, 4, 40\)"),
        ((equalized, small_baseline), {"start": 2}, r"start.*got int"),
        ((equalized, small_baseline), {"discount_rate": 0}, r"discount_rate.*got 0"),
        ((equalized, small_baseline), {"generation_years": np.inf}, r"generation_years.*got inf"),
    ]:
        with pytest.raises(sg.InputError, match=pattern):
            sg.transition(*arguments, **options)
    with pytest.raises(sg.InputError, match=r"number.*1 to 60; got 0"):
        path.generation(0)


def test_infeasible_policy_raises_input_error(small_economy, small_baseline):
    with pytest.raises(sg.InputError, match="impossible"):
        sg.transition(sg.policies.subsidy(small_economy, small_baseline, rate=-3.0), small_baseline)


def test_command_writes_all_outputs_and_escapes_policy_name(
    cli, small_directory, small_reference, path, tmp_path
):
    config, output_directory = tmp_path / "policy.toml", tmp_path / "out"
    config.write_text('model.baseline = "paper"\n[[policy]]\nname = "<b>even</b>"\nkind = "equalization"\n')
    options = ["--policy", "<b>even</b>", "--generations", HORIZON, "--config", config]
    result = cli("transition", small_directory, *options, "--out", output_directory)
    assert result.status == 0, result.err
    assert "Steady state" in result.out

    summary = json.loads((output_directory / "summary.json").read_text())
    assert len(summary["generations"]) == HORIZON
    assert_generations_match(summary["generations"], small_reference["equalization_transition"])
    assert summary["steady_state"] == pytest.approx(small_reference["policies"]["equalization"], abs=1e-5)
    table = pd.read_csv(output_directory / "generations.csv", index_col="generation")
    assert_allclose(table["output_pct"], path.outcomes()["output_pct"], atol=1e-8)
    kind, dataset, _ = load_netcdf(output_directory / "results.nc")
    assert kind == "transition"
    assert_allclose(dataset["rent"].sel(generation=2), path.generation(2).rent)
    page = (output_directory / "report.html").read_text()
    assert "<b>even" not in page
    assert "&lt;b&gt;even" in page
    assert "rises by 0.82 points" in page


@pytest.mark.parametrize(
    ("options", "expected_name"),
    [(["--policy", "tax"], "'tax'"), (["--policy", "housing", "--generations", 10**7], "generations")],
)
def test_command_with_invalid_option_writes_nothing(cli, small_directory, tmp_path, options, expected_name):
    result = cli("transition", small_directory, "--out", tmp_path / "out", *options)
    assert result.status == 2
    assert expected_name in result.err
    assert not (tmp_path / "out").exists()


@allow_short_horizon
def test_feedback_applies_to_every_generation_and_progress_reports_last_sweep(
    equalized, small_baseline, path, capfd
):
    """Each of the two options requires its own compiled program, so one solve tests both."""

    def halve_productivity(economy, population):
        return economy.replace(productivity=economy.productivity / 2)

    doubled = equalized.replace(productivity=equalized.productivity * 2)
    result = sg.transition(doubled, small_baseline, HORIZON, feedback=halve_productivity, progress=True)
    assert_allclose(result.outcomes(), path.outcomes(), atol=1e-7)
    jax.effects_barrier()
    lines = capfd.readouterr().err.splitlines()
    assert f"Sweep {result.end.sweeps}: residual {result.end.residual:.2e}" in lines
    assert lines[-1] == f"Sweep {result.sweeps}: residual {result.residual:.2e}"


@allow_short_horizon
def test_present_welfare_gradient_matches_central_differences(x64, small_economy, small_baseline):
    def compute_welfare(strength):
        economy = sg.policies.equalization(small_economy, small_baseline, strength=strength)
        return sg.transition(economy, small_baseline, HORIZON, tol=1e-12).present_welfare_pct

    expected = (compute_welfare(0.501) - compute_welfare(0.499)) / 0.002
    assert jax.grad(compute_welfare)(0.5) == pytest.approx(expected, rel=1e-4)
