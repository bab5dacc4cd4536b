"""Solves work under `shard_map`, under explicit sharding, and with JAX's debugging options."""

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

PARAMETERS, ROOTS = np.array([2.0, 6, 12, 20]), np.array([2.0, 3, 4, 5])

TWO_DEVICE_SCRIPT = """
import json, sys, jax, jax.numpy as jnp, numpy as np, spatial_ge as sg

jax.config.update("jax_enable_x64", True)
economy, mesh = sg.load(sys.argv[1]), jax.make_mesh((2,), ("i",))
values = jax.device_put(np.array([2.0, 6, 12, 20]), jax.NamedSharding(mesh, jax.P("i")))

def shard(function):
    return jax.shard_map(function, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))

def find_root(p):
    return sg.fixed_point(lambda x, p: jnp.sqrt(p + x), np.ones(p.shape), p).value

def find_root_by_closure(p):
    return sg.fixed_point(lambda x, _: jnp.sqrt(p + x), np.ones(p.shape)).value

def solve_rent(scale):
    return sg.solve(economy.replace(housing=economy.housing * scale)).rent[0]

roots = [jax.jit(f)(values) for f in (shard(find_root), find_root, find_root_by_closure, jax.vmap(find_root))]
with jax.set_mesh(mesh):
    slopes = jax.jit(jax.grad(lambda p: shard(find_root_by_closure)(p).sum()))(values)
rents = [jax.jit(f)(values) for f in (shard(jax.vmap(solve_rent)), jax.vmap(solve_rent))]
shard_shapes = [rent.sharding.shard_shape(rent.shape) for rent in rents]
print(json.dumps([np.array(result).tolist() for result in (roots, slopes, rents, shard_shapes)]))
"""


def test_solves_on_two_devices(small_economy, tmp_path):
    sg.save(small_economy, tmp_path / "economy.nc")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", TWO_DEVICE_SCRIPT, tmp_path / "economy.nc"]
    roots, slopes, rents, shard_shapes = json.loads(subprocess.check_output(command, env=environment))
    assert_allclose(roots, [ROOTS] * 4, atol=1e-9)
    assert_allclose(slopes, 1 / (2 * ROOTS - 1), atol=1e-8)
    expected = [
        sg.solve(small_economy.replace(housing=small_economy.housing * scale)).rent[0] for scale in PARAMETERS
    ]
    assert_allclose(rents, [expected] * 2, rtol=1e-8)
    assert shard_shapes == [[2], [2]]


@pytest.mark.usefixtures("x64")
def test_converged_solves_pass_the_debugging_options(small_economy, small_baseline):
    def find_root(p):
        return sg.fixed_point(lambda x, p: jnp.sqrt(p + x), np.ones(4), p)

    expected = sg.solve(sg.policies.housing(small_economy, small_baseline), small_baseline).rent
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        assert_allclose(
            [find_root(PARAMETERS).value, jax.jit(find_root)(PARAMETERS).value], [ROOTS] * 2, atol=1e-9
        )
        baseline = sg.solve(small_economy)
        assert_allclose(
            sg.solve(sg.policies.housing(small_economy, baseline), baseline).rent, expected, rtol=1e-8
        )
