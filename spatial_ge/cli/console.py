"""Output of the commands: results go to standard output, and all other messages to standard error."""

import contextlib
import functools
import logging
import sys
import warnings
from collections.abc import Iterator

from spatial_ge.errors import SpatialWarning
from spatial_ge.progress import DISPLAYED_ATTRIBUTE, logger


def print_result(result: object = "") -> None:
    """Print `result` to standard output, escaping any character that the console cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    print(str(result).encode(encoding, "backslashreplace").decode(encoding))


def print_message(message: str) -> None:
    """Print a progress message, note, warning or error to standard error."""
    print(message, file=sys.stderr, flush=True)


class _ConsoleHandler(logging.Handler):
    """Prints the log records that no progress display shows.

    Unlike `logging.StreamHandler`, it looks up `sys.stderr` for each record, because an active display replaces it.
    """

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, DISPLAYED_ATTRIBUTE, False):
            try:
                print_message(self.format(record))
            except OSError:  # A closed standard error must not abort the computation.
                self.handleError(record)


@contextlib.contextmanager
def print_logs_and_warnings() -> Iterator[None]:
    """Print the package's INFO records, and each distinct warning once, to standard error within the block."""
    handler, previous_level = _ConsoleHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="default", category=SpatialWarning):
            print_once = functools.cache(print_message)
            warnings.showwarning = lambda message, *_, **__: print_once(f"Warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
