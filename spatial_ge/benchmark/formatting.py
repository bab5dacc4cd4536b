"""Formatting of benchmark measurements as a text table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

# The label and the format of each measurement, in the order of the table's rows.
_ROW_FORMATS = {
    "first_answer_seconds": ("First answer, empty cache (s)", "{:.2f}"),
    "later_answer_seconds": ("First answer, later runs (s)", "{:.2f}"),
    "numpy_answer_seconds": ("The same job in NumPy with Anderson (s)", "{:.2f}"),
    "numpy_answer_ratio": ("NumPy / later runs", "{:.2f}"),
    "kernels": ("Moving kernels", "{}"),
    "compile_seconds": ("Compile (s)", "{:.1f}"),
    "solve_seconds": ("Solve (s)", "{:.3g}"),
    "sweeps": ("Sweeps", "{}"),
    "residual": ("Residual", "{:.0e}"),
    "times_kernel_floor": ("Solve / reading the kernels each sweep", "{:.1f}"),
    "gradient_in_solves": ("Gradient / solve", "{:.2f}"),
    "peak_memory_mb": ("Peak memory (MB)", "{:,.0f}"),
}


def format_measurements(machine: Mapping[str, Any], cases: Sequence[Mapping[str, Any]]) -> str:
    """Format the result of `describe_machine`, and a table with a column for each result of `measure_case`."""
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    lines = [f"Device: {machine['device']} ({machine['system']}, {machine['cores']} cores)", versions]
    lines += dict.fromkeys(f"Data: {case['dataset']}" for case in cases)
    columns = [
        pd.Series(_format_column(case), name=f"{case['neighborhoods']}x{case['markets']}") for case in cases
    ]
    table = pd.concat(columns, axis=1).fillna("").rename_axis(columns="Neighborhoods x markets")
    lines += ["", table.to_string(), ""]
    if "first_answer_seconds" in cases[0]:
        lines.append(
            "A first answer: a new process reads the data, calibrates, and solves the baseline and three policies."
        )
    lines += dict.fromkeys(
        f"{name}: {peer['settings']}" for case in cases for name, peer in case["peers"].items()
    )
    return "\n".join(lines)


def _format_column(case: Mapping[str, Any]) -> dict[str, str]:
    """Format the measurements of `case` by row label, omitting those that were not taken."""
    values = {key: value for key, value in case.items() if value is not None}
    if "numpy_answer_seconds" in values:
        values["numpy_answer_ratio"] = values["numpy_answer_seconds"] / values["later_answer_seconds"]
    cells = {
        label: template.format(values[key])
        for key, (label, template) in _ROW_FORMATS.items()
        if key in values
    }
    for name, peer in case["peers"].items():
        if peer["seconds"] is not None:
            cells[f"{name}: solve (s), steps"] = f"{peer['seconds']:.3g}, {peer['steps']}"
            cells[f"{name}: time / ours"] = f"{peer['speedup']:.1f}"
    return cells | (format_throughput(case) if "batch" in case else {})


def format_throughput(throughput: Mapping[str, Any]) -> dict[str, str]:
    """Format the result of `measure_throughput` by row label. Each other solver's row has our rate over its own."""
    rate = throughput["batched_solves_per_second"]
    cells = {f"Batch of {throughput['batch']:,}: solves a second": f"{rate:,.1f}"}
    other_rates = {
        "one at a time": throughput["sequential_solves_per_second"],
        **throughput["peer_solves_per_second"],
    }
    for name, other_rate in other_rates.items():
        text = "did not converge" if other_rate is None else f"{other_rate:,.1f}, {rate / other_rate:.2f}"
        cells[f"  {name}: solves a second, ours / this"] = text
    cells["Sweeps of a member"] = f"{throughput['batch_sweeps']:.1f}"
    cells["Memory bandwidth (GB/s)"] = f"{throughput['memory_bandwidth_gb_per_second']:,.0f}"
    cells["Share of it reached, at least"] = f"{throughput['bandwidth_share']:.1%}"
    return cells
