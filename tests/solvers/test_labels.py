"""pandas and xarray objects are aligned by label, or rejected where that is impossible."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatial_ge as sg

pytestmark = pytest.mark.usefixtures("x64")
MATRIX = pd.DataFrame({"b": [0.5, 0.0], "a": [0.0, 0.25]}, ["a", "b"])
START, SOLUTION = pd.Series(0.0, ["a", "b"]), {"a": 12 / 7, "b": 10 / 7}


def apply_affine_map(x, matrix):
    return matrix @ x + 1


@pytest.mark.parametrize("method", ["anderson", "damped", "jaxopt"])
def test_pandas_map_is_aligned_by_label(method):
    for matrix, start in [(MATRIX, START), (MATRIX[::-1], START), (MATRIX, START[::-1])]:
        result = sg.fixed_point(apply_affine_map, start, matrix, method=method).value
        assert list(result.index) == list(start.index)
        assert result.to_dict() == pytest.approx(SOLUTION)


def test_labels_from_map_output_are_passed_to_next_sweep():
    assert sg.fixed_point(apply_affine_map, np.zeros(2), MATRIX).value == pytest.approx([*SOLUTION.values()])


def test_xarray_map_is_aligned_by_dimension_and_label():
    level = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"place": ["a", "b"], "kind": ["low", "high"]})
    result = sg.fixed_point(lambda x, _: {"w": level.T[::-1] + x["w"] / 2}, {"w": 0 * level})
    xr.testing.assert_allclose(result.value["w"], 2 * level)


def test_stability_and_preconditioner_receive_labels():
    def build_exact_inverse(x, matrix):
        inverse = pd.DataFrame(np.linalg.inv(np.eye(2) - matrix[["a", "b"]]), x.index, x.index)
        return lambda residual: inverse[::-1] @ residual

    result = sg.fixed_point(
        apply_affine_map, START, MATRIX, method="damped", damping=1.0, preconditioner=build_exact_inverse
    )
    assert result.sweeps == 2
    assert sg.stability(apply_affine_map, result, MATRIX).eigenvalues == pytest.approx([8**-0.5, -(8**-0.5)])


def test_jax_map_result_keeps_labels_of_x0():
    result = sg.fixed_point(lambda x, _: x.at[0].set(1.0).at[1].set(2.0), START)
    assert result.value.to_dict() == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    "call",
    [
        lambda: sg.fixed_point(apply_affine_map, START, MATRIX.rename(index={"a": "c"})),
        lambda: sg.fixed_point(apply_affine_map, START, MATRIX.rename(columns={"a": "c"})),
        lambda: sg.fixed_point(lambda x, a: jnp.asarray(a) @ x.at[0].get()[None].repeat(2), START, MATRIX),
        lambda: sg.fixed_point(
            apply_affine_map, START, MATRIX, preconditioner=sg.block_preconditioner(apply_affine_map)
        ),
        lambda: sg.fixed_point(apply_affine_map, xr.Dataset({"x": START})),
        lambda: jax.grad(lambda p: sg.fixed_point(lambda x, p: x / 2 + p, START, p).value[0])(1.0),
        lambda: sg.choose_location(START, MATRIX),
        lambda: sg.choose_location(START[::-1], MATRIX[["a", "b"]]),
        lambda: sg.log_arrivals(sg.choose_location(np.zeros(2), np.eye(2)), START[::-1], MATRIX[["a", "b"]]),
        lambda: sg.implied_utility(START + 1, START[::-1] + 1, np.eye(2)),
        lambda: sg.ces_wages(MATRIX + 1, START + 1, 0.5 + 0 * MATRIX, 2.0),
        lambda: sg.ces_wages(xr.DataArray(np.ones((2, 2))), 1.0, xr.DataArray(np.eye(2)).T, 2.0),
    ],
)
def test_unalignable_labels_raise(call):
    with pytest.raises(sg.InputError, match=r"labels|Dataset|dimension"):
        call()


def test_spatial_functions_accept_identical_labels():
    kernel, utility = pd.DataFrame([[1, 0.5], [0.5, 1]], START.index, START.index), START + np.log([1, 3])
    arrivals = sg.log_arrivals(sg.choose_location(utility, kernel), START + np.array([5, 7]), kernel)
    np.testing.assert_allclose(np.exp(arrivals), [3, 9])
