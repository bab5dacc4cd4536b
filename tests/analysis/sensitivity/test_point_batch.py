"""Sweeps and draws give the same results in batches as one point at a time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.analysis.sensitivity import execution, point_batch
from spatial_ge.analysis.sensitivity.point_solver import PointSolver

POLICIES = {"housing": {"kind": "housing", "unit_cost": 0.5}, "aid": {"kind": "grant", "amount": 500.0}}
WHERE = {"states": ["02"]}


@pytest.fixture
def force_batches(monkeypatch):
    """Return a function that makes every later group a batch, and lists the points that are then solved alone."""

    def force(batch_size):
        single_points, solve_point = [], PointSolver.solve_point
        monkeypatch.setattr("spatial_ge.analysis.parallel.MIN_BATCH_WORK", 0)
        monkeypatch.setattr(point_batch, "choose_batch_size", lambda *_: batch_size)
        monkeypatch.setattr(
            PointSolver,
            "solve_point",
            lambda solver, point: single_points.append(point) or solve_point(solver, point),
        )
        return single_points

    return force


def assert_sweeps_agree(result, expected):
    assert result["error"].values.tolist() == expected["error"].values.tolist()
    assert result["cost_known"].values.tolist() == expected["cost_known"].values.tolist()
    for name in set(expected.data_vars) - {"error", "cost_known", "failed", "sweeps", "residual"}:
        # Amounts of money and head counts are differences of large totals, so their error scales with those.
        tolerance = 1e-7 * max(1, np.nanmax(np.abs(expected[name].values)))
        assert_allclose(
            result[name], expected[name], atol=tolerance, rtol=1e-5 * name.endswith("_places"), err_msg=name
        )


def test_draws_of_parameters_and_policies_match_single_points(small_data, force_batches):
    def run_sweep():
        uniform = {
            "sigma_n": (0.2, 0.3),
            "gamma_low": (0.5, 0.9),
            "aid.amount": (0, 900),
            "local_ownership": (0, 1),
        }
        return sg.sweep(small_data, policies=POLICIES, uniform=uniform, draws=6, where=WHERE)

    expected = run_sweep()
    single_points = force_batches(4)
    assert_sweeps_agree(run_sweep(), expected)
    assert not single_points


def test_a_failed_point_is_reported_and_the_others_are_saved(small_data, force_batches, tmp_path):
    def run_sweep(**options):
        with pytest.warns(sg.SpatialWarning, match="1 of"):
            return sg.sweep(
                small_data, {"aid.amount": [100.0, -1e5, 300.0, 400.0]}, {"aid": POLICIES["aid"]}, **options
            )

    expected = run_sweep()
    single_points = force_batches(4)
    assert_sweeps_agree(run_sweep(folder=tmp_path), expected)
    assert len(single_points) == 1
    assert run_sweep(folder=tmp_path).attrs["resumed"] == 4


def test_results_for_places_match_a_study(small_data):
    policies = POLICIES | {"free": {"kind": "housing"}}
    result = sg.sweep(small_data, {"sigma_n": [0.2]}, policies, where=WHERE)
    expected = sg.study(sg.calibrate(small_data, sigma_n=0.2), policies).for_places(WHERE).loc[list(policies)]
    expected.loc["free", "outlay"] = np.nan  # A sweep gives no outlay if the cost is unknown anywhere.
    for column in ("college_entrants_change", "child_welfare_pct", "outlay"):
        assert_allclose(result[f"{column}_for_places"][0], expected[column], rtol=1e-5)


def test_points_that_differ_in_structure_form_separate_groups(small_data, force_batches, monkeypatch):
    groups = []
    force_batches(4)
    monkeypatch.setattr(execution, "_solve_groups", lambda _, found, __: groups.extend(found) or [])
    sg.sweep(
        small_data,
        {"housing.share": [0.1, 0.2], "housing.increase": [0.1, 0.2, 0.3]},
        {"housing": POLICIES["housing"]},
    )
    assert [(group.indices, list(group.values)) for group in groups] == [
        ([0, 1, 2], ["housing.increase"]),
        ([3, 4, 5], ["housing.increase"]),
    ]


def test_a_clusters_tasks_are_batches_that_read_no_files(small_data, force_batches, monkeypatch, tmp_path):
    weights = tmp_path / "weights.csv"
    small_data.neighborhoods[["neighborhood"]].assign(weight=np.arange(1, 41)).to_csv(weights, index=False)
    policies, grid = (
        {"aid": {"kind": "grant", "budget": 1e6, "weights": weights}},
        {"aid.budget": [1e6, 2e6, 3e6]},
    )
    expected = sg.sweep(small_data, grid, policies)

    class Client:
        def nthreads(self):
            return {"worker": 1}

    def run_pickled_tasks(_, function, tasks):
        function, tasks = pickle.loads(pickle.dumps((function, tasks)))
        weights.unlink()
        return ((index, function(task)) for index, task in tasks.items())

    solve_groups, single_points = execution._solve_groups, force_batches(4)
    monkeypatch.setattr(execution, "map_on_cluster", run_pickled_tasks)
    monkeypatch.setattr(
        execution, "_solve_groups", lambda solver, groups, _: solve_groups(solver, groups, Client())
    )
    assert_sweeps_agree(sg.sweep(small_data, grid, policies), expected)
    assert not single_points


def test_draws_of_uncertainty_match_single_points(small_data, force_batches):
    def compute_intervals():
        errors = {"sigma_n": 0.02, "gamma_low": 0.05, "aid.amount": 50.0, "local_ownership": 0.02}
        return sg.uncertainty(small_data, errors, POLICIES, method="draws", draws=8).intervals

    expected = compute_intervals()
    single_points = force_batches(4)
    assert_allclose(compute_intervals(), expected, atol=1e-7)
    assert not single_points
