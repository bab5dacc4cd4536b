"""`sg.solve` matches independent implementations, satisfies the model's identities and reports its failures."""

import dataclasses
import logging
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from benchmarks.robustness import Draw
from spatial_ge.analysis.outcomes import compute_budgeted_amounts
from spatial_ge.benchmark.numpy_peer import NumpyModel
from tests.identities import assert_identities


@pytest.mark.quick
def test_baseline_matches_reference_in_every_neighborhood(small_baseline, small_reference):
    dataset = small_baseline.to_xarray()
    for name, expected in small_reference["baseline_by_neighborhood"].items():
        assert_allclose(dataset[name], expected, rtol=1e-6)
    assert dataset["rent"].sel(neighborhood="01001") == small_baseline.rent[0]


def test_baseline_matches_numpy_iteration(small_economy, small_baseline):
    state, _ = NumpyModel(small_economy).solve()
    assert_allclose(state.log_population, small_baseline.log_population, atol=1e-8)


def test_us_baseline_converges_within_40_sweeps(us_baseline):
    assert us_baseline.sweeps <= 40
    assert_identities(us_baseline)


def test_newton_krylov_matches_anderson(small_economy, small_baseline):
    assert_allclose(sg.solve(small_economy, method="newton_krylov").rent, small_baseline.rent, rtol=1e-8)


def test_migration_maps_young_adults_to_population(small_baseline):
    baseline = small_baseline
    arrivals = np.einsum("to,tod->td", baseline.young, baseline.migration())
    assert_allclose(
        arrivals[:, baseline.economy.market] * baseline.within_market_share, baseline.population, rtol=1e-8
    )


def test_policies_and_variants_do_not_recompile(small_data, small_economy, small_baseline, caplog):
    economies = [sg.calibrate(small_data, baseline="paper", peer_effects="high", elastic_housing=True, rho=1)]
    economies += [
        getattr(sg.policies, name)(small_economy, small_baseline)
        for name in ("equalization", "subsidy", "housing")
    ]
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for economy in economies:
            sg.solve(economy, start=small_baseline, tol=1e-9)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


def test_results_are_float64_and_x64_stays_off(small_baseline):
    assert small_baseline.rent.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_unconverged_solve_reports_residual_and_sweeps(small_economy):
    with pytest.raises(
        sg.ConvergenceError, match=r"rounding.*tol=0 .*\d+ sweeps.*\w+\[\d, \d+\] \((neighborhood|market)"
    ):
        sg.solve(small_economy, tol=0)
    failed = sg.solve(small_economy, tol=0, throw=False)
    assert not failed.converged
    assert np.isnan(failed.output)
    assert "NOT CONVERGED" in repr(failed)
    with pytest.raises(sg.ConvergenceError):
        sg.compare(failed, failed)


@pytest.mark.parametrize("seed", range(30))
def test_random_economies_and_policies_converge(small_data, seed):
    for equilibrium in Draw.from_seed(seed).solve(small_data):
        assert_identities(equilibrium)


@pytest.mark.parametrize("sigma_n", [0.05, 0.02, 0.01])
def test_small_sigma_n_does_not_overflow(small_data, sigma_n):
    equilibrium = sg.solve(sg.calibrate(small_data, baseline="paper", sigma_n=sigma_n))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(equilibrium))
    assert equilibrium.population.sum() == pytest.approx(1)


def test_tiny_neighborhood_satisfies_identities(small_data):
    table = small_data.neighborhoods.copy()
    table.loc[0, table.columns.str.match("pop_|funding_|students")] *= 1e-30
    equilibrium = sg.solve(
        sg.calibrate(dataclasses.replace(small_data, neighborhoods=table), baseline="paper")
    )
    assert 0 < equilibrium.population[:, 0].sum() < 1e-25
    assert_identities(equilibrium)


def test_underflowing_population_gives_finite_results(small_economy):
    amenity = small_economy.amenity.copy()
    amenity[:, 0] -= 500
    equilibrium = sg.solve(small_economy.replace(amenity=amenity))
    assert equilibrium.log_population[:, 0].max() < -750
    assert np.isfinite(equilibrium.college_rate).all()


@pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
@pytest.mark.parametrize(("markets", "neighborhoods"), [(1, 6), (9, 9)])
def test_degenerate_geographies_satisfy_identities(markets, neighborhoods):
    data = sg.demo_dataset(markets=markets, neighborhoods=neighborhoods)
    result = sg.study(sg.calibrate(data, local_ownership=0))  # NumpyModel has no local ownership
    for equilibrium in [result.baseline, *(result[name] for name in result.scenarios)]:
        assert_identities(equilibrium)
    assert np.isfinite(result.by_parents()).all(axis=None)


def test_state_without_funding_can_introduce_tax(small_data):
    table = small_data.neighborhoods.copy()
    is_unfunded = (table["state"] == "02").to_numpy()
    table.loc[is_unfunded, "funding_state"] = 0.0
    economy = sg.calibrate(dataclasses.replace(small_data, neighborhoods=table), baseline="paper")
    baseline = sg.solve(economy)
    taxed = sg.solve(sg.policies.taxes(economy, baseline, state=0.01))
    assert (baseline.state_funding[is_unfunded] == 0).all()
    assert (taxed.state_funding[is_unfunded] > 0).all()
    assert_identities(baseline)
    assert_identities(taxed)


@pytest.mark.filterwarnings("ignore::spatial_ge.errors.SpatialWarning")
def test_asymmetric_kernel_satisfies_identities(us_economy, us_baseline):
    where = sg.policies.select(us_baseline, states=["06"])
    assert_identities(sg.solve(sg.policies.moving_costs(us_economy, us_baseline, -0.1, where=where)))


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({"housing": -1}, "housing.*-1 .*'01001'.*Place 1.*39"),
        ({"housing": [1, 2]}, r"housing.*\(40,\)"),
        ({"skill_share": 0.3}, "skill_share"),
        ({"state_weight": 0}, "state_weight"),
        ({"beta": 1}, "beta.*1"),
        ({"gamma": 0.5}, "gamma.*0.5"),
        ({"houses": 1}, "'houses'"),
    ],
)
def test_invalid_replacement_raises(small_economy, changes, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        small_economy.replace(**changes)


def test_too_many_markets_raises_with_memory_estimate(small_economy):
    large_economy = dataclasses.replace(small_economy, productivity=np.ones(50_000))
    with pytest.raises(sg.InputError, match=r"50,000 markets.* \d+ GB"):
        sg.solve(large_economy)


def test_feedback_is_traced_at_every_call(small_economy, small_baseline):
    scale = np.ones(())

    def apply_feedback(economy, population):
        return economy.replace(housing=economy.housing * scale)

    assert_allclose(sg.solve(small_economy, feedback=apply_feedback).rent, small_baseline.rent, rtol=1e-8)
    scale[()] = 2.0
    doubled = sg.solve(small_economy.replace(housing=2 * small_economy.housing))
    assert_allclose(sg.solve(small_economy, feedback=apply_feedback).rent, doubled.rent, rtol=1e-8)
    with pytest.raises(sg.InputError, match=r"feedback.*Economy"):
        sg.solve(small_economy, feedback=lambda economy, population: population)


def test_float32_economy_is_solved_in_float64(small_economy, small_baseline):
    equilibrium = sg.solve(jax.device_put(small_economy))
    assert equilibrium.economy.housing.dtype == equilibrium.rent.dtype == np.float64
    assert_allclose(equilibrium.rent, small_baseline.rent, rtol=1e-4)


@pytest.mark.parametrize("max_sweeps", [1, 2, 3, 12, 13, 20])
def test_max_sweeps_bounds_sweep_count(small_economy, small_baseline, max_sweeps):
    for start in (None, small_baseline, small_baseline.state):
        economy = small_economy.replace(housing=small_economy.housing * np.linspace(1, 2, 40))
        assert sg.solve(economy, start, max_sweeps=max_sweeps, throw=False).sweeps <= max_sweeps
    with pytest.raises(sg.ConvergenceError, match=f"max_sweeps={min(max_sweeps, 3)}"):
        sg.solve(small_economy, max_sweeps=min(max_sweeps, 3))


def test_flows_and_amounts_use_economy_after_feedback(small_economy, small_baseline, tmp_path):
    def apply_feedback(economy, _):
        kernel = economy.moving_kernel * (2 - np.eye(len(economy.productivity)))
        return economy.replace(moving_kernel=kernel, subsidy=0.01, building_cost=1e-4)

    equilibrium = sg.solve(small_economy, feedback=apply_feedback)
    expected = sg.solve(apply_feedback(small_economy, None))
    sg.save(equilibrium, tmp_path / "equilibrium.nc")
    assert_allclose(equilibrium.economy.moving_kernel, small_economy.moving_kernel)
    for actual in (
        equilibrium,
        sg.load(tmp_path / "equilibrium.nc"),
        pickle.loads(pickle.dumps(equilibrium)),
    ):
        assert_allclose(actual.migration().sum(-1), 1)
        assert_allclose(actual.migration(), expected.migration(), rtol=1e-7)
        assert compute_budgeted_amounts(small_baseline, actual) == pytest.approx(
            compute_budgeted_amounts(small_baseline, expected), rel=1e-6
        )


def test_warm_start_reuses_baseline_preconditioner(small_economy, small_baseline, tmp_path):
    sg.save(small_baseline, tmp_path / "baseline.nc")
    reformed = sg.policies.housing(small_economy, small_baseline)
    from_memory, from_file = (
        sg.solve(reformed, start) for start in (small_baseline, sg.load(tmp_path / "baseline.nc"))
    )
    assert from_file.sweeps == from_memory.sweeps < sg.solve(reformed, small_baseline.state).sweeps
    np.testing.assert_array_equal(from_memory.log_population, from_file.log_population)


def test_data_baseline_converges_in_one_sweep(places_baseline):
    assert places_baseline.sweeps == 1


def test_tol_none_raises(small_economy):
    with pytest.raises(sg.InputError, match="tol"):
        sg.solve(small_economy, tol=None)


def test_pickle_written_with_x64_loads_as_float64_without_it(small_data):
    with jax.enable_x64(True):
        equilibrium = sg.solve(sg.calibrate(small_data))
        assert isinstance(equilibrium.rent, jax.Array)
        pickled = pickle.dumps((equilibrium, equilibrium.economy))
    loaded, economy = pickle.loads(pickled)
    assert np.float32 not in {leaf.dtype for leaf in jax.tree.leaves((loaded, economy))}
    assert sg.compare(loaded, sg.solve(economy, loaded))["output_pct"] == pytest.approx(0, abs=1e-9)
