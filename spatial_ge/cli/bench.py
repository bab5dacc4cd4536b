"""The arguments and output of `spatial-ge bench`."""

import contextlib
import enum
import re
from pathlib import Path
from typing import Annotated

from typer import Option

from spatial_ge.cli.console import print_result
from spatial_ge.errors import InputError

_DEFAULT_SIZE = "3100x741"
_DEFAULT_BATCH_SIZES = {"cpu": 64, "gpu": 4096}


class Device(enum.StrEnum):
    """The values of --device."""

    cpu = "cpu"
    gpu = "gpu"


def bench(
    device: Annotated[Device, Option(help="The device on which to solve.")] = Device.cpu,
    size: Annotated[
        list[str] | None,
        Option(metavar="NxM", help="Neighborhoods and markets; may be repeated.", show_default=_DEFAULT_SIZE),
    ] = None,
    batch: Annotated[
        int | None,
        Option(
            min=0,
            max=2**20,
            help="The number of solves in a batch; 0 for no batch.",
            show_default="64, or 4096 on a GPU",
        ),
    ] = None,
    gradient: Annotated[
        bool, Option(help="Also time the gradient of output with respect to housing.")
    ] = False,
    peers: Annotated[
        bool, Option(help="Also time NumPy, plain and with Anderson, and jaxopt and optimistix if installed.")
    ] = True,
    tune_peers: Annotated[bool, Option(help="Search the peers' settings, which takes minutes.")] = False,
    first_answer: Annotated[bool, Option(help="Time a complete study from the start of a process.")] = True,
    json: Annotated[bool, Option("--json", help="Print JSON instead of the table.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write DIR/bench.json.")] = None,
) -> None:
    """Time a first answer, the solver and its peers on synthetic economies."""
    from spatial_ge.benchmark.case import BenchmarkCase
    from spatial_ge.benchmark.formatting import format_measurements
    from spatial_ge.benchmark.machine import describe_machine
    from spatial_ge.benchmark.measurement import measure_case
    from spatial_ge.io.atomic import write_output_directory
    from spatial_ge.io.netcdf import FORMAT_VERSION
    from spatial_ge.io.output import serialize_json, write_json

    cases = [
        BenchmarkCase(
            neighborhoods=neighborhoods,
            markets=markets,
            device=device.value,
            batch_size=_DEFAULT_BATCH_SIZES[device] if batch is None else batch,
            gradient=gradient,
            peers=peers,
            tune_peers=tune_peers,
            first_answer=first_answer,
        )
        for neighborhoods, markets in map(_parse_size, size or [_DEFAULT_SIZE])
    ]
    machine = describe_machine(device.value)
    # No progress bar is displayed, because redrawing it would compete with the timed process.
    with write_output_directory(out, kind="bench") if out else contextlib.nullcontext() as staging_directory:
        measurements = [measure_case(case) for case in cases]
        results = {"format": FORMAT_VERSION, **machine, "cases": measurements}
        if staging_directory:
            write_json(staging_directory / "bench.json", results)
    print_result(serialize_json(results, indent=2) if json else format_measurements(machine, measurements))


def _parse_size(text: str) -> tuple[int, int]:
    """Parse a value of --size into the numbers of neighborhoods and of markets."""
    match = re.fullmatch(r"(\d{1,12})[x×](\d{1,12})", re.sub(r"[\s,_]", "", text.lower()))
    if not match:
        raise InputError(
            f"--size must have the form NEIGHBORHOODSxMARKETS, such as {_DEFAULT_SIZE}; got {text!r}."
        )
    return int(match[1]), int(match[2])
