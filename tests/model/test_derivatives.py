"""Derivatives of the steady state match finite differences, and the solve runs under JAX's transformations."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import spatial_ge as sg
from spatial_ge.model.fields import Role, list_fields
from spatial_ge.model.parameters import PUBLISHED_PARAMETERS


def compute_objective(economy):
    """Return a scalar that depends on every block of the model."""
    equilibrium = sg.solve(economy, tol=1e-13)
    return (
        equilibrium.output
        + (equilibrium.college_rate * equilibrium.children).sum()
        + (equilibrium.value**2).mean()
    )


def get_field(economy, name):
    return np.asarray(getattr(economy.parameters if name in PUBLISHED_PARAMETERS else economy, name))


@pytest.fixture(scope="module")
def interior_economy(small_data):
    """An economy with no field at its bound of zero, so that central differences are defined."""
    economy = sg.calibrate(small_data, baseline="paper", peer_effects="low", elastic_housing=True)
    baseline = sg.solve(economy)
    economy = sg.policies.equalization(economy, baseline, strength=0.3)
    floors = np.outer([0.95, 1.1], baseline.funding) * (np.arange(40) % 4 == np.arange(2)[:, None]) * 1.4
    return economy.replace(
        subsidy=0.02,
        state_grant=0.002,
        pupil_grant=0.001,
        funding_floor=floors,
        building_cost=1e-4,
        local_ownership=0.3,
    )


@pytest.fixture(scope="module")
def gradient(interior_economy):
    with jax.enable_x64(True):
        return jax.grad(compute_objective)(interior_economy)


@pytest.mark.parametrize(
    "name",
    [*list_fields(~Role.ACCOUNTING), "sigma_n", "sigma_e", "beta", "rho", "gamma", "alpha", "phi", "zeta"],
)
def test_gradient_matches_central_differences(x64, interior_economy, gradient, name):
    level = get_field(interior_economy, name)
    direction = level * np.random.default_rng(0).uniform(0.2, 1, level.shape)
    if name == "skill_share":
        direction[1] = -direction[0]

    def compute_difference(step):
        up, down = (
            compute_objective(interior_economy.replace(**{name: level + sign * step * direction}))
            for sign in (1, -1)
        )
        return float(up - down) / (2 * step)

    extrapolated = (4 * compute_difference(2e-3) - compute_difference(4e-3)) / 3
    assert extrapolated != 0
    assert np.vdot(get_field(gradient, name), direction) == pytest.approx(extrapolated, rel=1e-6)


def test_failure_under_grad_raises_convergence_error(x64, interior_economy):
    with pytest.raises(sg.ConvergenceError, match=r"steady state.*tol=0"):
        jax.grad(lambda economy: sg.solve(economy, tol=0).output)(interior_economy)
    with pytest.raises(sg.ConvergenceError, match="derivative"):
        jax.grad(lambda economy: compute_objective(economy) * np.nan)(interior_economy)


def compute_finite_differences(function, step=2e-3):
    """Return the first and second derivatives at 0, by central differences of fourth order."""
    levels = np.array([function(k * step) for k in range(-2, 3)])
    return levels @ [1, -8, 0, 8, -1] / (12 * step), levels @ [-1, 16, -30, 16, -1] / (12 * step**2)


def test_forward_and_second_derivatives_in_policy_size_match_differences(x64, small_economy, small_baseline):
    def compute_welfare(size):
        reform = sg.policies.housing(small_economy, small_baseline, 0.2 + size)
        reform = sg.policies.subsidy(reform, small_baseline, 0.1 + size)
        return sg.compare(small_baseline, sg.solve(reform, tol=1e-13))["welfare_pct"]

    differentiate_twice = jax.jit(
        lambda size: jax.jvp(lambda size: jax.jvp(compute_welfare, (size,), (1.0,))[1], (size,), (1.0,))
    )
    np.testing.assert_allclose(
        differentiate_twice(0.0), compute_finite_differences(compute_welfare), rtol=1e-6
    )


def test_calibration_gradient_matches_differences(x64, small_data):
    def summarize_fundamentals(size):
        economy = sg.calibrate(small_data, theta=0.9 + size, funding_share=0.06 + size / 10, rho=1 + size)
        return (economy.education_productivity**2).mean() + economy.productivity.mean()

    assert jax.jit(jax.grad(summarize_fundamentals))(0.0) == pytest.approx(
        compute_finite_differences(summarize_fundamentals)[0], rel=1e-6
    )


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_transformation_without_x64_raises(small_economy, small_baseline, transform):
    def compute_output(increase):
        return sg.solve(sg.policies.housing(small_economy, small_baseline, increase)).output

    with pytest.raises(sg.InputError, match="jax_enable_x64"):
        transform(compute_output)(0.1)
    with pytest.raises(sg.InputError, match="jax_enable_x64"):
        jax.jit(lambda: sg.solve(small_economy).output)()


def test_solve_and_gradient_lower_for_cuda_without_host_calls(x64, small_economy):
    def compute_output(housing):
        return sg.solve(small_economy.replace(housing=housing)).output

    for function in (compute_output, jax.grad(compute_output)):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(small_economy.housing)
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert "callback" not in text
        assert "lapack" not in text


def test_sharded_batch_flags_failed_member(small_directory, small_economy):
    program = f"""
import jax, numpy as np, spatial_ge as sg
jax.config.update("jax_enable_x64", True)
economy = sg.calibrate(sg.read_dataset({str(small_directory)!r}), baseline="paper")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
scales = jax.device_put(np.array([1.0, 2.0, -1.0, 0.5]), jax.NamedSharding(mesh, jax.P("batch")))
batch = jax.jit(jax.vmap(lambda scale: sg.solve(economy.replace(housing=economy.housing * scale))))(scales)
print(len(batch.rent.sharding.device_set), *batch.converged.astype(int), *batch.rent[:, 0])
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    process = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    rents = [sg.solve(small_economy.replace(housing=small_economy.housing * k)).rent[0] for k in (1, 2, 0.5)]
    expected = [2, 1, 1, 0, 1, *rents[:2], np.nan, rents[2]]
    np.testing.assert_allclose([float(token) for token in process.stdout.split()], expected, rtol=1e-8)
