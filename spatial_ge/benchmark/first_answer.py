"""Timing of a first answer: a new process reads the data, calibrates, and solves the baseline and three policies."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from spatial_ge.benchmark.case import BenchmarkCase
from spatial_ge.benchmark.timing import time_call
from spatial_ge.data.dataset import Dataset
from spatial_ge.data.writing import write_dataset
from spatial_ge.errors import ConvergenceError
from spatial_ge.model.parameters import create_parameters

# The NumPy job implements only the paper's baseline, in which housing is owned nationally.
_STUDY_SCRIPT = """
import sys, spatial_ge as sg
economy = sg.calibrate(sg.read_dataset(sys.argv[1]), baseline="paper", local_ownership=0)
print(sg.study(economy).outcomes().loc["output_pct"].tolist())
"""
_CACHE_VARIABLES = ("SPATIAL_GE_NO_CACHE", "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE")
_REPEAT_COUNT = 2
_AGREEMENT_TOLERANCE = 1e-5  # in percent of output


def time_first_answer(case: BenchmarkCase, dataset: Dataset) -> dict[str, float]:
    """Time the study once with an empty compilation cache, and then twice with a full one.

    If `case.peers` is true, the same job in NumPy is also timed twice. A repeated job reports its minimum time.

    Raises:
        ConvergenceError: If a process fails, or the processes disagree on the changes in output.
    """
    with tempfile.TemporaryDirectory() as temporary_directory:
        dataset_directory = case.dataset_directory or str(Path(temporary_directory) / "data")
        if not case.dataset_directory:
            write_dataset(dataset, dataset_directory)
        environment = {name: value for name, value in os.environ.items() if name not in _CACHE_VARIABLES}
        environment["SPATIAL_GE_CACHE"] = temporary_directory
        if case.device == "cpu":
            environment["JAX_PLATFORMS"] = "cpu"

        study_arguments = ["-c", _STUDY_SCRIPT, dataset_directory]
        jobs = {"later_answer_seconds": study_arguments}
        if case.peers:
            parameters = json.dumps(create_parameters({}).to_dict())
            jobs["numpy_answer_seconds"] = [
                "-m",
                "spatial_ge.benchmark.numpy_job",
                dataset_directory,
                parameters,
            ]

        first_seconds, expected = _time_process(study_arguments, environment)
        times = {"first_answer_seconds": first_seconds}
        for name, arguments in list(jobs.items()) * _REPEAT_COUNT:
            seconds, actual = _time_process(arguments, environment)
            if not np.allclose(actual, expected, rtol=0, atol=_AGREEMENT_TOLERANCE):
                raise ConvergenceError(
                    f"The job for {name} must reproduce the changes in output {expected}; got {actual}."
                )
            times[name] = min(seconds, times.get(name, math.inf))
    return times


def _time_process(arguments: Sequence[str], environment: Mapping[str, str]) -> tuple[float, list[float]]:
    """Run Python with `arguments`, and return its wall-clock time and the list of numbers that it prints."""
    seconds, process = time_call(
        lambda: subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)
    )
    if process.returncode:
        last_line = process.stderr.strip().rpartition("\n")[2]
        raise ConvergenceError(f"A timed process exited with status {process.returncode}: {last_line}")
    return seconds, json.loads(process.stdout)
