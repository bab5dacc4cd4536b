"""The simulated method of moments against closed-container solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import ndtri

import spatial_ge as sg
from spatial_ge.estimators.minimum_distance import fit_minimum_distance

pytestmark = pytest.mark.filterwarnings("error::spatial_ge.errors.SpatialWarning")
DESIGN = np.array([[1.0, 0.5], [0.2, 1], [1, -1], [2, 1]])
TARGETS = np.array([2.1, 2.15, -0.9, 4.05])
OMEGA = 0.01 * (np.eye(4) + 0.3) * np.outer([1, 2, 1, 3], [1, 2, 1, 3])


def compute_linear_moments(parameters):
    return DESIGN @ parameters


@pytest.mark.parametrize(
    ("jacobian", "expected_derivatives"),
    [("auto", "automatic"), ("finite", "finite differences"), (lambda _: DESIGN, "given")],
)
@pytest.mark.parametrize(
    ("weights", "matrix"),
    [(None, np.eye(4)), ([1, 2, 0, 4], np.diag([1, 2, 0, 4])), ("optimal", np.linalg.inv(OMEGA))],
)
def test_linear_moments_match_generalised_least_squares(weights, matrix, jacobian, expected_derivatives):
    fit = sg.smm(
        compute_linear_moments, TARGETS, [0, 0], weights=weights, moment_covariance=OMEGA, jacobian=jacobian
    )
    sensitivity = np.linalg.solve(DESIGN.T @ matrix @ DESIGN, DESIGN.T @ matrix)
    residuals = DESIGN @ sensitivity @ TARGETS - TARGETS
    np.testing.assert_allclose(fit.coef, sensitivity @ TARGETS, rtol=1e-8)
    np.testing.assert_allclose(fit.vcov, sensitivity @ OMEGA @ sensitivity.T, rtol=1e-7)
    np.testing.assert_allclose(fit.moments["gap"], residuals, atol=1e-8)
    np.testing.assert_allclose(fit.singular_values, np.linalg.svd(DESIGN)[1])
    assert (fit.derivatives, fit.objective) == (expected_derivatives, approx(residuals @ matrix @ residuals))


def test_simulation_ratio_scales_variance_and_j():
    exact, noisy = (
        sg.smm(
            compute_linear_moments,
            TARGETS,
            [0, 0],
            weights="optimal",
            moment_covariance=OMEGA,
            simulation_ratio=ratio,
        )
        for ratio in (np.inf, 4)
    )
    np.testing.assert_allclose(noisy.vcov, 1.25 * exact.vcov)
    assert noisy.statistics["p of J"] == approx(np.exp(-exact.objective / 1.25 / 2))


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_named_arguments_align_in_any_order(container):
    def compute_moments(p):
        assert isinstance(p, container | dict)
        return {"extra": 0.0, "second": jnp.exp(p["b"]), "first": p["a"] * p["b"]}

    variances = pd.DataFrame(np.diag([4.0, 0.0]), ["second", "first"], ["second", "first"])
    fit = sg.smm(
        compute_moments,
        container({"first": 6, "second": np.exp(2)}),
        container({"b": 1, "a": 1}),
        moment_covariance=variances,
    )
    assert fit.coef.to_dict() == approx({"a": 3, "b": 2}, abs=1e-10)
    assert (fit.se["b"], fit.derivatives) == (approx(2 / np.exp(2)), "automatic")
    assert "second" in repr(fit)


def test_jax_runs_in_float64_and_restores_precision():
    with jax.enable_x64(False):
        fit = sg.smm(jax.jit(jnp.exp), [2.0], [0.0])
        assert jnp.ones(1).dtype == np.float32
    assert fit.coef.item() == approx(np.log(2), abs=1e-12)


def test_reverse_only_derivative_is_used():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    fit = sg.smm(square, [9.0], [1.0])
    assert (fit.coef.item(), fit.derivatives) == (approx(3), "automatic")


def test_common_random_numbers_follow_seed():
    def simulate_with_numpy(p, rng):
        sample = float(p[0]) + p[1] * rng.normal(size=200)
        return [sample.mean(), sample.std()]

    def simulate_with_jax(p, key):
        sample = p[0] + p[1] * jax.random.normal(key, (200,))
        return [sample.mean(), sample.std()]

    with jax.enable_x64(True):
        jax_draws = np.asarray(jax.random.normal(jax.random.key(7), (200,)))
    for simulate, draws in [
        (simulate_with_numpy, np.random.default_rng(7).normal(size=200)),
        (simulate_with_jax, jax_draws),
    ]:
        expected_scale = 2 / draws.std()
        assert sg.smm(simulate, [1, 2], [0, 1], seed=7).coef.tolist() == approx(
            [1 - expected_scale * draws.mean(), expected_scale]
        )


def test_nondeterministic_simulator_is_rejected():
    noise = np.random.default_rng(0)
    with pytest.raises(sg.InputError, match=r"simulate_moments.*rng"):
        sg.smm(lambda p: p + noise.normal(), [1.0], [0.0])


@pytest.mark.parametrize("step", [None, 0.05])
def test_discontinuous_moments_use_finite_differences(step):
    def simulate_frequency(p, rng):
        return jnp.mean(rng.normal(size=20_000) < p[0])

    fit = sg.smm(simulate_frequency, [0.8], [0.1], step=step, moment_covariance=[1e-4])
    assert (fit.coef.item(), fit.derivatives) == (approx(ndtri(0.8), abs=0.03), "finite differences")
    assert fit.se.item() == approx(0.01 / 0.28, rel=0.25)


@pytest.mark.parametrize(
    "bounds",
    [{1: (None, 1.5)}, [(-5, 5), (0, 1.5)], ([-5, 0], [5, 1.5]), (np.array([-5, 0]), [None, 1.5]), (0, 1.5)],
)
@pytest.mark.parametrize("jacobian", ["auto", "finite"])
def test_active_bound_is_reported_and_respected(bounds, jacobian):
    def compute_bounded_moments(p):
        assert p[1] <= 1.5
        return compute_linear_moments(p)

    with pytest.warns(sg.SpatialWarning, match="bound: 1"):
        fit = sg.smm(compute_bounded_moments, TARGETS, [0, 0], bounds=bounds, jacobian=jacobian)
    first = DESIGN[:, 0] @ (TARGETS - 1.5 * DESIGN[:, 1]) / (DESIGN[:, 0] @ DESIGN[:, 0])
    assert (fit.coef.tolist(), fit.active_bounds) == (approx([first, 1.5]), {1: "upper"})


def test_equal_bounds_fix_parameters():
    fit = sg.smm(
        compute_linear_moments,
        compute_linear_moments([1, 2]),
        [0, 2],
        bounds={1: (2, 2)},
        moment_covariance=OMEGA,
    )
    assert (fit.coef.tolist(), fit.se[1], fit.identified) == (approx([1, 2]), 0, True)
    assert (
        sg.smm(
            compute_linear_moments, compute_linear_moments([1, 2]), [1, 2], bounds=([1, 2], [1, 2])
        ).objective
        == 0
    )


@pytest.mark.parametrize("jacobian", ["auto", "finite"])
@pytest.mark.parametrize(
    ("compute_moments", "expected_unidentified"),
    [
        (lambda p: [p[0] * p[1], (p[0] * p[1]) ** 2, p[2]], [0, 1]),
        (lambda p: [p[0], p[0] ** 2 + (p[1] + 0.1) - p[1] - 0.1, p[2]], [1]),
    ],
)
def test_unidentified_parameters_have_nan_standard_errors(compute_moments, expected_unidentified, jacobian):
    with pytest.warns(sg.SpatialWarning, match=r"rank 2.* 3 "):
        fit = sg.smm(compute_moments, [2, 4, 3], [1, 1.3, 1], moment_covariance=[1, 1, 4], jacobian=jacobian)
    assert list(fit.se.index[fit.se.isna()]) == expected_unidentified
    assert (fit.coef[2], fit.se[2], fit.identified) == (approx(3), approx(2), False)


@pytest.mark.parametrize("jacobian", ["auto", "finite"])
@pytest.mark.parametrize("moment_unit", [1e-12, 1e12])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_estimates_are_equivariant_to_units(unit, moment_unit, jacobian):
    def compute_moments(p):
        return [moment_unit * p[0] / unit * p[1], moment_unit * p[1] ** 3]

    fit = sg.smm(compute_moments, np.array([6, 8]) * moment_unit, [unit, 1], jacobian=jacobian)
    assert (fit.coef / [unit, 1]).tolist() == approx([3, 2], rel=1e-8)


@pytest.mark.parametrize("start", [0, 1e-12, 1e-6, 1e4])
@pytest.mark.parametrize("jacobian", ["auto", "finite"])
def test_search_converges_from_start_of_any_magnitude(start, jacobian):
    fit = sg.smm(
        compute_linear_moments,
        compute_linear_moments([1, 2]),
        [start, 1],
        bounds=(0, None),
        jacobian=jacobian,
    )
    assert fit.coef.tolist() == approx([1, 2], rel=1e-8)


def test_search_rejects_steps_where_simulator_raises():
    def compute_moments(p):
        if p[0] <= 0:
            raise sg.ConvergenceError("no equilibrium")
        return np.log(p)

    assert sg.smm(compute_moments, [-4.0], [3.0]).coef.item() == approx(np.exp(-4))


def test_failed_search_warns_or_raises():
    with pytest.warns(sg.SpatialWarning) as caught:
        sg.smm(lambda p: (p - 1) ** 2, [-1.0], [3.0])
    assert any("targets" in str(warning.message) for warning in caught)
    with pytest.raises(sg.ConvergenceError, match="max_evaluations=2"):
        sg.smm(np.exp, [50.0], [0.0], max_evaluations=2)


@pytest.mark.parametrize(
    ("overrides", "pattern"),
    [
        ({"targets": [1, 2]}, "simulate_moments.* 2 targets.* 4"),
        ({"targets": [1, np.nan, 1, 1]}, "targets.* 1"),
        ({"start": []}, r"start.*\(0,\)"),
        ({"bounds": (1, 2)}, r"start.*bounds \(1, 2\).* 0"),
        ({"bounds": {"c": (0, 1)}}, "bounds.*'c'"),
        ({"bounds": [(0, 1)] * 3}, r"bounds.*\(0, 1\)"),
        ({"weights": [1, 1]}, r"weights.*\(4, 4\).*\(2,\)"),
        ({"weights": [1, 1, 1, -1]}, "weights.* -1"),
        ({"weights": "optimal"}, "moment_covariance.*None"),
        ({"jacobian": lambda _: DESIGN.T}, r"jacobian.*\(4, 2\).*\(2, 4\)"),
        ({"simulate_moments": lambda p: np.full(4, np.nan)}, "start.*nan"),
        ({"simulate_moments": lambda p, draws: p}, "'draws'"),
    ],
)
def test_invalid_input_error_names_argument_and_value(overrides, pattern):
    with pytest.raises(sg.InputError, match=pattern):
        sg.smm(
            **{"simulate_moments": compute_linear_moments, "targets": TARGETS, "start": [0, 0]} | overrides
        )


def test_multistart_finds_global_minimum_with_penalty():
    def compute_bimodal_moments(p):
        return np.array([p[0] ** 2, 0.1 * p[0]])

    problem = (compute_bimodal_moments, np.array([4, 0.2]), np.array([[-3.0], [-1], [1], [2.5], [4]]))
    fit = fit_minimum_distance(*problem)
    assert (fit.parameters.item(), fit.start_count, fit.starts_at_best) == (approx(2), 5, 3)
    negative = fit_minimum_distance(*problem, penalty=lambda p: 100 * np.maximum(p, 0))
    assert negative.parameters.item() == approx(np.roots([4, 0, -15.98, -0.04]).min())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("jacobian", ["auto", "finite"])
def test_parameter_near_zero_is_identified(jacobian):
    fit = sg.smm(lambda p: [p[0] + p[1], p[0] - p[1]], [1, 1], [1, 1e-9], jacobian=jacobian)
    assert fit.coef.to_numpy() == pytest.approx([1, 0], abs=1e-9)


def compute_gamma_moments(parameters):
    """Compute the mean, variance and third central moment of a gamma distribution from its shape and scale."""
    shape, scale = parameters
    return [shape * scale, shape * scale**2, 2 * shape * scale**3]


@pytest.mark.parametrize("jacobian", ["auto", "finite"])
def test_moments_of_different_scales_converge_by_default(jacobian):
    fit = sg.smm(lambda p: compute_gamma_moments(p)[:2], [85_000, 3.4e8], [10, 5000], jacobian=jacobian)
    assert fit.coef.tolist() == approx([21.25, 4000], rel=1e-9)


@pytest.mark.parametrize("unit", [1e-15, 1e-6, 0.02, 1, 1e9])
@pytest.mark.parametrize("start", [(10, 5000), (2, 100), (100, 40_000)])
def test_search_converges_in_any_currency_unit(unit, start):
    expected = [21.25, 4000 * unit]
    targets = compute_gamma_moments(expected)
    fit = sg.smm(compute_gamma_moments, targets, np.multiply(start, [1, unit]), jacobian="finite")
    np.testing.assert_allclose(fit.coef, expected, rtol=1e-7)


def test_rescaling_preserves_overidentified_objective():
    scales = np.array([1, 1e2, 1e3, 1e5])
    fit = sg.smm(lambda p: scales * compute_linear_moments(p), scales * TARGETS, [1, 1], jacobian="finite")
    np.testing.assert_allclose(
        fit.coef, np.linalg.lstsq(scales[:, None] * DESIGN, scales * TARGETS)[0], rtol=1e-7
    )
