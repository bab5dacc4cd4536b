"""The arguments and output of `spatial-ge check` and `spatial-ge data`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from spatial_ge import workflows
from spatial_ge.cli.console import print_result
from spatial_ge.cli.options import ConfigOption, OutOption, define_option
from spatial_ge.progress import display_progress

app = Typer(no_args_is_help=True, help="Write a dataset: the synthetic demo, or the United States.")
_MAX_LISTED_ROWS = 50


def check(
    data: Annotated[str, Argument(metavar="DATA", help="A dataset's directory, demo, us or us-districts.")],
    config: ConfigOption = None,
    drop_unusable: Annotated[
        bool, Option("--drop-unusable", help="Drop and list the places that the model cannot use.")
    ] = False,
    all_rows: Annotated[
        bool,
        Option("--all-rows", help=f"List every row of a problem, not only the first {_MAX_LISTED_ROWS}."),
    ] = False,
    tables_only: Annotated[bool, Option("--tables-only", help="Skip the trial calibration.")] = False,
) -> None:
    """List every problem of a dataset by file, row and column, with a hint for each."""
    from spatial_ge.config import read_config

    settings = read_config(config)
    with display_progress():
        inspection = workflows.check_dataset(
            data,
            settings,
            drop_unusable=drop_unusable,
            max_rows=None if all_rows else _MAX_LISTED_ROWS,
            tables_only=tables_only,
        )
    for level, place_id, reason in inspection.dropped:
        print_result(f"Dropped {level} {place_id} ({reason})")
    print_result(f"No problems found in {data}.")
    if inspection.dropped and drop_unusable and not settings.data.drop_unusable:
        print_result("To run without these places, put drop_unusable = true in dataset.toml.")


@app.command()
def demo(
    out: OutOption,
    seed: Annotated[int, Option(help="The seed of the random draws.")] = 0,
    markets: Annotated[int, Option(help="The number of labor markets.")] = 741,
    neighborhoods: Annotated[int, Option(help="The number of neighborhoods.")] = 3100,
    panel: Annotated[
        bool, Option("--panel", help="Also write cross-sections and industries, to estimate sigma_n.")
    ] = False,
) -> None:
    """Write a synthetic economy that resembles the United States. It needs no download."""
    with display_progress():
        workflows.write_demo_dataset(out, seed, markets=markets, neighborhoods=neighborhoods, panel=panel)
    print_result(f"Wrote the dataset to {out}")


@app.command()
def us(
    out: OutOption,
    raw: Annotated[
        Path | None, define_option("DIR", "A directory with the source files, instead of the download.")
    ] = None,
    complete_zones: Annotated[
        bool, Option("--complete-zones", help="Drop every commuting zone that lost a county.")
    ] = False,
    school_year: Annotated[
        int, define_option("YEAR", "2020, or 2010 to scale funding to each state's revenue in 2010.")
    ] = 2020,
    level: Annotated[str, define_option("PLACES", "county, or district for school districts.")] = "county",
) -> None:
    """Build the US counties or school districts from public sources (one download of 39 or 54 MB)."""
    with display_progress():
        workflows.write_us_dataset(
            out, raw, complete_zones=complete_zones, school_year=school_year, level=level
        )
    print_result(f"Wrote the dataset to {out}")
