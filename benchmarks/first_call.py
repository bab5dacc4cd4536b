"""Time the first call of `fixed_point` on a new map of 300 unknowns, and that of optimistix, each in a new process.

    python benchmarks/first_call.py

Imports and the initialization of JAX are excluded. Each time is the minimum over three processes.
"""

import subprocess
import sys

SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np
{setup}
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
jax.jit(jnp.sin)(0.0).block_until_ready()
kernel = np.random.default_rng(0).dirichlet(np.ones(300), 300)
step, start = lambda x, kernel: 0.9 * jnp.log(kernel @ jnp.exp(x)) + np.linspace(0, 1, 300), np.zeros(300)
for _ in range(2):
    start_time = time.perf_counter()
    x = np.asarray({solve}.value)
    print(time.perf_counter() - start_time)
assert np.abs(step(x, kernel) - x).max() < 2e-10
"""
SOLVERS = {
    "spatial-ge": ("from spatial_ge import fixed_point", "fixed_point(step, start, kernel)"),
    "optimistix": (
        "from optimistix import FixedPointIteration, fixed_point",
        "fixed_point(step, FixedPointIteration(0.0, 1e-10), start, kernel, max_steps=5000)",
    ),
}
PROCESS_COUNT = 3


def main() -> None:
    times: dict[str, list[list[float]]] = {name: [] for name in SOLVERS}
    for name, (setup, solve) in list(SOLVERS.items()) * PROCESS_COUNT:
        output = subprocess.check_output([sys.executable, "-c", SCRIPT.format(setup=setup, solve=solve)])
        times[name].append([*map(float, output.split())])
    for name, repeats in times.items():
        first_seconds, second_seconds = map(min, zip(*repeats, strict=True))
        print(f"{name}: first call {first_seconds:.3f} s, second {second_seconds:.4f} s")


if __name__ == "__main__":
    main()
