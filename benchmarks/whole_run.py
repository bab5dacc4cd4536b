"""Measure the time and peak memory of `spatial-ge run`, with an empty compilation cache and then with a full one.

    python benchmarks/whole_run.py DATA

The run uses the data baseline, and its policies are a grant and equalization. A later run is the fastest of three.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

IMPORTS_LABEL = "Importing JAX and pandas"
CONFIG = """
model.baseline = "data"
policy = [{kind = "grant", amount = 1000}, {kind = "equalization"}]
"""


def measure_process(arguments: list[str], cache_directory: str) -> tuple[float, float]:
    """Run Python with `arguments`, and return its wall-clock seconds and its peak memory in megabytes."""
    environment = {**os.environ, "SPATIAL_GE_CACHE": cache_directory}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    redirections = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *arguments], env=environment, **redirections)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(
            f"python {' '.join(arguments)} exited with status {os.waitstatus_to_exitcode(status)}."
        )
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    data = parser.parse_args().data
    measurements: dict[str, list[tuple[float, float]]] = {}
    with tempfile.TemporaryDirectory() as temporary_directory:
        (config := Path(temporary_directory, "run.toml")).write_text(CONFIG)
        command = [
            "-m",
            "spatial_ge",
            "run",
            data,
            "--config",
            str(config),
            "--out",
            f"{temporary_directory}/out",
        ]
        repeated_jobs = [("Later run", command), (IMPORTS_LABEL, ["-c", "import jax, pandas"])]
        for label, arguments in [("First run", command), *repeated_jobs * 3]:
            measurements.setdefault(label, []).append(measure_process(arguments, temporary_directory))
    for label, repeats in measurements.items():
        (seconds, megabytes), import_seconds = min(repeats), min(measurements[IMPORTS_LABEL])[0]
        print(
            f"{label:<34}{seconds:6.2f} s {seconds / import_seconds:5.1f} times the imports {megabytes:7,.0f} MB"
        )


if __name__ == "__main__":
    main()
