"""Parsing of the options that the mobility commands share, and the context in which each command runs."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import typer

from spatial_ge.cli.console import print_message, print_result
from spatial_ge.errors import InputError
from spatial_ge.io.atomic import write_output_directory
from spatial_ge.io.settings import TableOptions, validate_settings
from spatial_ge.mobility.readers import TableReader
from spatial_ge.report.mobility_output import MobilityOutput

_READ_HINT = (
    "Pass column names as --column OURS=YOURS, "
    "and parsing options as in --read decimal=. or --read missing=-9,M."
)


def parse_assignments[T](
    option: str, texts: Sequence[str] | None, convert: Callable[[str], T]
) -> dict[str, T]:
    """Parse the NAME=VALUE `texts` of the repeatable `option`, applying `convert` to each value."""
    assignments = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        try:
            if not name or not value:
                raise ValueError(text)
            assignments[name] = convert(value)
        except ValueError:
            metavar = "VALUE" if convert is str else "NUMBER"
            raise InputError(f"{option} must have the form NAME={metavar}; got {text!r}.") from None
    return assignments


def parse_list(texts: Sequence[str] | None) -> list[str]:
    """Flatten the values of an option that may be repeated or comma-separated."""
    return [part.strip() for text in texts or () for part in text.split(",") if part.strip()]


def require_reader_options_used(reader: TableReader) -> None:
    """Raise `InputError` if --column or --read had no effect, since the wrong column may then have been read."""
    if unused := sorted(set(reader.column_names) - reader.requested_columns):
        raise InputError(f"--column must name a column that this command reads; got {unused[0]!r}.")
    if reader.options.model_fields_set and not reader.paths:
        keys = ", ".join(sorted(reader.options.model_fields_set))
        raise InputError(f"--read applies only to an input table, and this command reads none; got {keys}.")


@contextmanager
def open_run(
    context: typer.Context,
    sources: Sequence[Path | str | None],
    source_description: str,
    extra_inputs: Sequence[Path] = (),
) -> Iterator[tuple[TableReader, MobilityOutput]]:
    """Yield the reader and the output of a command, and publish the --out directory only if it succeeds.

    Exactly one of `sources` and --simulate must be given. `source_description` names the sources in errors, and
    `extra_inputs` are the other files that the command reads.
    """
    options = {name: value for name, value in context.params.items() if name != "out"}
    if options["simulate"] and any(sources):
        raise InputError(f"Pass either {source_description} or --simulate; got both.")
    if not options["simulate"] and not all(sources):
        raise InputError(f"Missing input: pass {source_description}, or --simulate to use synthetic data.")
    out, command = context.params["out"], f"mobility {context.info_name}"
    kind = command.replace(" ", "-")
    with (
        write_output_directory(out, [*sources, *extra_inputs], kind=kind)
        if out
        else nullcontext() as directory
    ):
        reader = _create_reader(options["column"], options["read"])
        output = MobilityOutput(directory, print_result, print_message)
        with _record_warnings() as messages, _add_paths_to_errors(reader):
            yield reader, output
        output.write_summary(command, options, [*reader.paths, *extra_inputs], reader.notes, messages)
    if out:
        print_message(f"Wrote {out}")


def _create_reader(column_texts: Sequence[str] | None, read_texts: Sequence[str] | None) -> TableReader:
    """Create a reader from the values of --column and --read."""
    column_names = parse_assignments("--column", column_texts, str)
    settings: dict[str, object] = {**parse_assignments("--read", read_texts, str)}
    if "missing" in settings:
        codes = parse_list([str(settings["missing"]).strip("[]")])
        settings["missing"] = [
            float(code) if re.fullmatch(r"-?\d+(\.\d*)?", code) else code for code in codes
        ]
    return TableReader(
        column_names, validate_settings(TableOptions, settings, "--read"), _READ_HINT, print_message
    )


@contextmanager
def _record_warnings() -> Iterator[list[str]]:
    """Display each distinct warning once, and append its text to the yielded list."""
    messages: list[str] = []
    show_warning = warnings.showwarning

    def record_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if str(message) not in messages:
            messages.append(str(message))
            show_warning(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = record_warning
        yield messages


@contextmanager
def _add_paths_to_errors(reader: TableReader) -> Iterator[None]:
    """Prefix the paths that `reader` has read to an estimator's error that cites only a row or a column."""
    try:
        yield
    except InputError as error:
        paths, message = [str(path) for path in reader.paths], str(error)
        is_path_missing = paths and not any(path in message for path in paths)
        if is_path_missing and re.search(r"[Cc]olumn '|, row \d", message):
            raise InputError(f"{' or '.join(paths)}: {message}") from None
        raise
