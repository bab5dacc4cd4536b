"""The arguments and output of the commands on an economy.

Each function is named after its command, and its docstring is the command's help. Numerical modules are imported
only when a command runs, so that `--help` is fast.
"""

import contextlib
import sys
import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from spatial_ge import workflows
from spatial_ge.cli.console import print_message, print_result
from spatial_ge.cli.options import ConfigOption, DataArgument, NoReportOption, OutOption, define_option
from spatial_ge.errors import InputError, import_extra
from spatial_ge.progress import display_progress

_SELECTION_EXAMPLE = """'states=["IL"], bottom="funding"'"""


def run(
    data: DataArgument, out: OutOption, config: ConfigOption = None, no_report: NoReportOption = False
) -> None:
    """Calibrate, solve the baseline and each policy, and compare them."""
    from spatial_ge.report.text.blocks import render_text
    from spatial_ge.report.text.study import build_study_blocks

    with display_progress():
        study, tables, uncertainty = workflows.run_study(data, out, config, report=not no_report)
        sections = [render_text(build_study_blocks(study, tables.answers)), tables.format_persistence()]
    if uncertainty is not None:
        sections.append(str(uncertainty))
    print_result("\n\n".join(sections))


def explore(
    data: DataArgument,
    port: Annotated[
        int, define_option("N", "The port. By default, any free port.", min=0, max=65535, show_default=False)
    ] = 0,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Print the address without opening a browser.")
    ] = False,
    config: ConfigOption = None,
) -> None:
    """Try policies on an interactive page, which is served to this machine only. Ctrl-C stops it."""
    import threading
    import webbrowser

    for module in ("starlette", "uvicorn"):
        import_extra(module, "explore")
    from spatial_ge.config import read_config
    from spatial_ge.explorer.server import LOOPBACK_HOST, build_server, create_listener
    from spatial_ge.explorer.startup import open_explorer

    settings = read_config(config)
    with create_listener(port) as listener, contextlib.suppress(KeyboardInterrupt):
        with display_progress():
            server = build_server(open_explorer(data, settings))
        address = f"http://{LOOPBACK_HOST}:{listener.getsockname()[1]}/"
        print_result(f"The explorer is at {address}")
        sys.stdout.flush()
        print_message("Press Ctrl-C to stop it.")
        if not no_browser:
            # With some browsers, webbrowser.open blocks until the browser exits.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.run([listener])
    print_message("Stopped.")


def calibrate(
    data: DataArgument, out: OutOption, config: ConfigOption = None, no_report: NoReportOption = False
) -> None:
    """Estimate the parameters that the configuration lists, and save the economy for the other commands."""
    with display_progress():
        calibration = workflows.run_calibration(data, out, config, report=not no_report)
    print_result(calibration)


def evidence(
    data: DataArgument,
    out: Annotated[Path | None, define_option("DIR", "Also write the table and its chart here.")] = None,
    config: ConfigOption = None,
    no_report: NoReportOption = False,
) -> None:
    """Simulate published quasi-experiments in the model, and compare the estimates."""
    from spatial_ge.analysis.evidence import FINDINGS
    from spatial_ge.report.text.blocks import render_text
    from spatial_ge.workflows.evidence import EVIDENCE_TITLE

    with display_progress():
        economy, table = workflows.run_evidence(data, out, config, report=not no_report)
    formatted = table[["model", "published"]].map("{:.3g}".format).assign(source=table["source"])
    formatted = formatted.rename(index=lambda name: FINDINGS[name].label).rename_axis(None)
    print_result(
        render_text([repr(economy.places), (EVIDENCE_TITLE, formatted), "\n".join(table.attrs["notes"])])
    )


def transition(
    data: DataArgument,
    out: OutOption,
    policy: Annotated[
        str,
        define_option(
            "NAME", "equalization, subsidy, housing, or the name of a policy in the configuration."
        ),
    ],
    generations: Annotated[
        int | None, define_option("T", "The horizon. By default 30, or as many as the path needs.", min=1)
    ] = None,
    config: ConfigOption = None,
    no_report: NoReportOption = False,
    repeal_after: Annotated[
        int | None,
        define_option(
            "T", "Follow an unanticipated repeal after this many generations of the policy.", min=1
        ),
    ] = None,
) -> None:
    """Follow a policy generation by generation, from the baseline to its steady state."""
    with display_progress():
        path = workflows.run_transition(
            data,
            out,
            config,
            policy=policy,
            generations=generations,
            repeal_after=repeal_after,
            report=not no_report,
        )
    print_result(path)


def optimize(
    data: DataArgument,
    out: OutOption,
    objective: Annotated[
        str, define_option("NAME", "opportunity, welfare, output or college_rate_low.")
    ] = "opportunity",
    budget: Annotated[
        float | None, define_option("MONEY", "Find the best grants with this annual cost.")
    ] = None,
    cap: Annotated[float | None, define_option("MONEY", "The maximum grant per pupil.")] = None,
    where: Annotated[
        str | None, define_option("KEYS", f"The eligible places, as in a policy: {_SELECTION_EXAMPLE}.")
    ] = None,
    paid_by: Annotated[
        str, define_option("WHO", "Whose wage tax pays for the grants: nation or state.")
    ] = "nation",
    formula: Annotated[
        list[str] | None,
        define_option(
            "NAME", "Make the grant linear in this variable, such as mean_income; may be repeated."
        ),
    ] = None,
    for_places: Annotated[
        str | None,
        define_option("KEYS", "Where the objective is measured, as for --where. By default the nation."),
    ] = None,
    bounds: Annotated[tuple[float, float], define_option("LOW HIGH", "The range of the weights.")] = (
        0.5,
        2.0,
    ),
    starts: Annotated[int, define_option("N", "The number of starting points.", min=1)] = 5,
    seed: Annotated[int, define_option("N", "The seed of the random starts.", min=0)] = 0,
    max_evaluations: Annotated[
        int, define_option("N", "The maximum number of solves for each start.", min=1)
    ] = 500,
    frontier: Annotated[
        int | None,
        define_option("POINTS", "Also trace the frontier between output and college_rate_low.", min=2),
    ] = None,
    config: ConfigOption = None,
    no_report: NoReportOption = False,
) -> None:
    """Find the best allocation of school funding or of new grants, and map the marginal value of funding."""
    with display_progress():
        output = workflows.run_optimization(
            data,
            out,
            config,
            objective=objective,
            budget=budget,
            cap=cap,
            where=_parse_selection("--where", where),
            paid_by=paid_by,
            formula=formula or None,
            for_places=_parse_selection("--for-places", for_places),
            bounds=bounds,
            starts=starts,
            seed=seed,
            max_evaluations=max_evaluations,
            frontier=frontier,
            report=not no_report,
        )
    print_result(output.optimum if output.frontier is None else f"{output.optimum}\n\n{output.frontier}")


def sweep(
    data: DataArgument,
    config: Annotated[Path, define_option("FILE", "A TOML configuration with a sweep section.")],
    out: OutOption,
    scheduler: Annotated[
        str | None, define_option("ADDRESS", "Run on this Dask scheduler instead of in this process.")
    ] = None,
    no_report: NoReportOption = False,
) -> None:
    """Compare the policies over a grid or draws of settings. Run it again to resume."""
    from spatial_ge.report.text.values import format_signed_changes

    with display_progress():
        economy, results, outcome_ranges = workflows.run_sweep(
            data, out, config, scheduler=scheduler, report=not no_report
        )
    title = f"Change from the baseline, over {results.attrs['points']:,} points"
    print_result(f"{economy.places!r}\n{title}\n{format_signed_changes(outcome_ranges.frame).to_string()}")


def _parse_selection(option: str, text: str | None) -> dict[str, Any] | None:
    """Parse the value of `option`, which is a policy's `where` as a TOML inline table with optional braces."""
    if text is None:
        return None
    entries = text.strip().removeprefix("{").removesuffix("}")
    try:
        return tomllib.loads(f"where = {{{entries}}}")["where"]
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"{option} must list the keys of a policy's where, such as {_SELECTION_EXAMPLE}; got {text!r}."
        ) from None
