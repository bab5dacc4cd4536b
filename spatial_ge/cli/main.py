"""The `spatial-ge` program: its commands, its signal handling, and the exit status for each type of error."""

import gc
import re
import signal
from collections.abc import Sequence

import typer

from spatial_ge.cli import bench, commands, datasets, mobility
from spatial_ge.cli.console import print_logs_and_warnings, print_message, print_result
from spatial_ge.errors import ConvergenceError, InputError
from spatial_ge.version import __version__

EXIT_INVALID_INPUT = 2
EXIT_NOT_CONVERGED = 3
# XLA has no exception type for a failed allocation, and JAX raises it as RuntimeError or ValueError.
_XLA_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory")


def build_app() -> typer.Typer:
    """Build the application with all its commands, without importing any numerical library."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

    @app.callback()
    def parse_global_options(
        version: bool = typer.Option(False, "--version", callback=_print_version, help="Print the version."),
    ) -> None:
        """Compute the effects of school funding, moving subsidies and housing supply on a country's neighborhoods."""

    # Typer names each command after its function.
    for command in (
        commands.run,
        commands.explore,
        datasets.check,
        commands.calibrate,
        commands.evidence,
        commands.transition,
        commands.optimize,
        commands.sweep,
        bench.bench,
    ):
        app.command()(command)
    app.add_typer(datasets.app, name="data")
    app.add_typer(mobility.app, name="mobility")
    return app


def entry_point() -> int:
    """Configure the process for the installed program, run the command in `sys.argv`, and return its exit status."""
    _install_signal_handlers()
    # Importing and tracing create millions of objects that live until exit, so collecting them is wasted time.
    gc.set_threshold(200_000, 20, 20)
    exit_status = main()
    gc.freeze()
    return exit_status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, which defaults to `sys.argv`, and return its exit status."""
    try:
        with print_logs_and_warnings():
            build_app()(arguments, prog_name="spatial-ge")
    except SystemExit as system_exit:
        return int(system_exit.code or 0)
    except (InputError, OSError) as error:
        print_message(f"Error: {error}")
        return EXIT_INVALID_INPUT
    except ConvergenceError as error:
        print_message(f"Error: {error}")
        return EXIT_NOT_CONVERGED
    except (MemoryError, RuntimeError, ValueError) as error:
        if not isinstance(error, MemoryError) and not _XLA_OUT_OF_MEMORY.search(str(error)):
            raise
        print_message(
            "Error: there is not enough memory for this problem. "
            "Memory use grows with the square of the number of markets."
        )
        return EXIT_INVALID_INPUT
    return 0


def _install_signal_handlers() -> None:
    """Raise KeyboardInterrupt on SIGTERM and SIGHUP, so that a partly written output directory is rolled back."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Windows has no SIGHUP, and under nohup it must stay ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print_result(f"spatial-ge {__version__}")
        raise typer.Exit
