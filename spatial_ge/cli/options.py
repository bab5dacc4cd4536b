"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.models import OptionInfo


def define_option(metavar: str, help_text: str, **settings: Any) -> OptionInfo:
    """Define an option whose value is shown as `metavar`. `settings` are passed to `typer.Option`."""
    return Option(metavar=metavar, help=help_text, **settings)


DataArgument = Annotated[
    str, Argument(metavar="DATA", help="A dataset's directory, a saved economy, demo, us or us-districts.")
]
OutOption = Annotated[Path, define_option("DIR", "The directory for the results.")]
ConfigOption = Annotated[Path | None, define_option("FILE", "A TOML configuration.")]
NoReportOption = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
