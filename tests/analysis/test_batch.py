"""`solve_batch` agrees with `solve`, isolates failures, and runs in chunks on any number of devices."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatial_ge as sg
from spatial_ge.model.batch import BatchSolver
from spatial_ge.solvers import batching

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.SpatialWarning")
BATCH_SIZE = 4


@pytest.fixture(scope="module")
def build_housing(small_economy, small_baseline):
    return lambda increase: sg.policies.housing(small_economy, small_baseline, increase)


def assert_matches_single_solves(result, build_economy, inputs, baseline, indices):
    for index in indices:
        expected = sg.compare(baseline, sg.solve(build_economy(inputs[index]), baseline))
        assert {name: values[index] for name, values in result.value.items()} == pytest.approx(
            expected, abs=1e-7
        )


@pytest.mark.quick
def test_members_match_single_solves(build_housing, small_baseline):
    increases = np.random.default_rng(0).uniform(-0.5, 1, 10)
    result = sg.solve_batch(build_housing, increases, small_baseline, batch_size=BATCH_SIZE)
    assert result.converged.all()
    assert (result.residual <= 1e-10).all()
    assert result.sweeps.shape == (10,)
    assert_matches_single_solves(result, build_housing, increases, small_baseline, range(10))


def test_results_do_not_depend_on_the_other_members(build_housing, small_baseline):
    increases = np.linspace(0, 1, 7)
    forward, backward = (
        sg.solve_batch(build_housing, order, small_baseline, batch_size=BATCH_SIZE)
        for order in (increases, increases[::-1])
    )
    assert_allclose(forward.value["welfare_pct"], backward.value["welfare_pct"][::-1], atol=1e-8)


def test_a_partial_last_chunk_compiles_nothing_new(build_housing, small_baseline, compilations):
    counts = []
    for member_count in (4, 4, 11):
        compilations.clear()
        sg.solve_batch(build_housing, np.linspace(0, 1, member_count), small_baseline, batch_size=BATCH_SIZE)
        counts.append(len(compilations))
    assert counts[2] == counts[1] <= 2  # The user's two functions are lowered at every call.


def test_closed_over_values_are_read_at_every_call(small_economy, small_baseline):
    factors = np.ones(40)

    def build_economy(scale):
        return small_economy.replace(housing=small_economy.housing * (1 + scale * factors))

    for factors[:] in (0.1, np.linspace(0, 1, 40)):
        result = sg.solve_batch(build_economy, np.ones(BATCH_SIZE), small_baseline)
        assert_matches_single_solves(result, build_economy, np.ones(1), small_baseline, [0])


def test_failed_members_are_nan_and_counted_in_one_warning(build_housing, small_baseline):
    increases = np.array([0.1, -2.0, np.nan, 0.3])
    with pytest.warns(sg.SpatialWarning, match="2 of 4") as warnings:
        result = sg.solve_batch(build_housing, increases, small_baseline)
    assert len(warnings) == 1
    assert result.converged.tolist() == [True, False, False, True]
    assert np.isnan([values[1:3] for values in result.value.values()]).all()
    assert_matches_single_solves(result, build_housing, increases, small_baseline, [0, 3])


def test_a_school_without_funding_fails_its_member(small_economy, small_baseline):
    with pytest.warns(sg.SpatialWarning, match="1 of 4"):
        result = sg.solve_batch(
            lambda amount: sg.policies.grant(small_economy, small_baseline, amount),
            [0.0, 100.0, -1e5, 500.0],
            small_baseline,
        )
    assert result.converged.tolist() == [True, True, False, True]


@pytest.mark.usefixtures("x64")
def test_a_policy_argument_out_of_bounds_fails_its_member(small_data):
    baseline = sg.solve(sg.calibrate(small_data))  # With x64 on, the closed-over arrays are JAX's.

    def build_economy(share):
        return sg.policies.grant(baseline.economy, baseline, 500.0, pass_through=share)

    shares = np.array([0.0, 0.5, 1.5, 1.0])
    with pytest.warns(sg.SpatialWarning, match="1 of 4"):
        result = sg.solve_batch(build_economy, shares, baseline)
    assert result.converged.tolist() == [True, True, False, True]
    assert_matches_single_solves(result, build_economy, shares, baseline, [0, 1, 3])


def test_a_large_study_is_solved_as_a_batch(small_economy, monkeypatch, caplog):
    policies = {f"housing {size}": {"kind": "housing", "increase": size} for size in (0.1, 0.2, 0.3, 0.4)}
    policies["moving"] = {"kind": "moving_costs", "increase": -0.1}
    expected = sg.study(small_economy, policies)
    monkeypatch.setattr("spatial_ge.analysis.parallel.MIN_BATCH_WORK", 0)
    caplog.set_level("INFO", "spatial_ge")
    study = sg.study(small_economy, policies)
    assert [message for message in caplog.messages if "housing" in message or "moving" in message] == [
        "Solving moving"
    ]
    assert_allclose(study.outcomes(), expected.outcomes(), atol=1e-7)
    assert_allclose(study.amounts(), expected.amounts(), rtol=1e-6)


def test_a_member_that_the_shared_preconditioner_fails_is_solved_alone(
    build_housing, small_baseline, monkeypatch
):
    baseline = jax.tree.map(np.copy, small_baseline)
    initialize = BatchSolver.__init__

    def initialize_with_zero_blocks(solver, *arguments):
        initialize(solver, *arguments)
        solver._blocks = jax.tree.map(jnp.zeros_like, solver._blocks)

    monkeypatch.setattr(BatchSolver, "__init__", initialize_with_zero_blocks)
    increases = np.linspace(0.1, 1, BATCH_SIZE)
    result = sg.solve_batch(build_housing, increases, baseline)
    assert result.converged.all()
    assert_matches_single_solves(result, build_housing, increases, baseline, range(BATCH_SIZE))


def test_max_sweeps_is_a_ceiling(build_housing, small_baseline):
    with pytest.warns(sg.SpatialWarning, match="3 of 4"):
        result = sg.solve_batch(build_housing, np.array([0.0, 0.1, 0.2, 0.3]), small_baseline, max_sweeps=3)
    assert result.sweeps.tolist() == [1, 3, 3, 3]


def test_pytree_inputs_and_summaries(small_economy, small_baseline, capsys):
    inputs = {
        "scale": np.linspace(1, 2, BATCH_SIZE),
        "tilt": np.random.default_rng(1).uniform(1, 2, (BATCH_SIZE, 40)),
    }

    def build_economy(member):
        return small_economy.replace(housing=small_economy.housing * member["scale"] * member["tilt"])

    result = sg.solve_batch(
        build_economy, inputs, small_baseline, summarize=lambda result: (result.rent, 1.0), progress=True
    )
    expected = sg.solve(build_economy(jax.tree.map(lambda leaf: leaf[2], inputs)))
    assert_allclose(result.value[0][2], expected.rent, rtol=1e-8)
    assert result.value[1].tolist() == [1.0] * BATCH_SIZE
    assert "4 of 4" in capsys.readouterr().err


def test_shared_arrays_are_not_copied_for_each_member(small_economy, x64):
    stage = batching.Stage(lambda scale: small_economy.replace(housing=small_economy.housing * scale))
    kernels = []
    for _ in range(2):
        jax.vmap(lambda scale: kernels.append(stage(scale).moving_kernel))(np.ones(BATCH_SIZE))
    assert kernels[0] is kernels[1]
    assert not isinstance(kernels[0], jax.core.Tracer)


def test_a_device_out_of_memory_gets_smaller_chunks(monkeypatch):
    def limit_chunk_size(maximum):
        def put_chunk(chunk):
            if len(chunk) > maximum:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return chunk

        monkeypatch.setattr(batching, "shard_across_devices", put_chunk)

    limit_chunk_size(2)
    chunks = list(batching.map_in_chunks(lambda x: 2 * x, np.arange(7.0), 8))
    assert [chunk.tolist() for chunk in chunks] == [[0, 2], [4, 6], [8, 10], [12]]
    limit_chunk_size(0)
    with pytest.raises(MemoryError, match="batch_size=1"):
        list(batching.map_in_chunks(lambda x: 2 * x, np.arange(7.0), 8))


SHARDED_SCRIPT = """
import json, sys, numpy as np, spatial_ge as sg
from spatial_ge.solvers import batching

baseline, device_counts, shard = sg.load(sys.argv[1]), [], batching.shard_across_devices
batching.shard_across_devices = lambda chunk: device_counts.append(len(shard(chunk).devices())) or shard(chunk)
build = lambda increase: sg.policies.housing(baseline.economy, baseline, increase)
result = sg.solve_batch(build, np.linspace(0, 1, 5), baseline, batch_size=3)
print(json.dumps([device_counts, result.value["welfare_pct"].tolist()]))
"""


def test_chunks_are_sharded_across_devices(build_housing, small_baseline, tmp_path):
    sg.save(small_baseline, tmp_path / "baseline.nc")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output(
        [sys.executable, "-c", SHARDED_SCRIPT, tmp_path / "baseline.nc"], env=environment
    )
    device_counts, welfare = json.loads(output)
    expected = sg.solve_batch(build_housing, np.linspace(0, 1, 5), small_baseline, batch_size=BATCH_SIZE)
    assert device_counts == [2, 2]
    assert_allclose(welfare, expected.value["welfare_pct"], atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"build_economy": None}, "build_economy"),
        ({"build_economy": lambda member: member}, "build_economy"),
        ({"build_economy": np.log}, "build_economy"),
        ({"inputs": np.zeros(0)}, "inputs"),
        ({"inputs": 0.5}, "inputs"),
        ({"inputs": (np.zeros(2), np.zeros(3))}, "inputs"),
        ({"inputs": ["a", "b"]}, "inputs"),
        ({"baseline": None}, "baseline"),
        ({"summarize": "output"}, "summarize"),
        ({"summarize": lambda result: np.log(result.rent)}, "summarize"),
        ({"batch_size": 0}, "batch_size"),
        ({"tol": None}, "tol"),
    ],
)
def test_invalid_arguments_are_named(build_housing, small_baseline, arguments, name):
    defaults = {"build_economy": build_housing, "inputs": np.zeros(BATCH_SIZE), "baseline": small_baseline}
    with pytest.raises(sg.InputError, match=name):
        sg.solve_batch(**defaults | arguments)
