"""Progress reporting: progress bars in a terminal, and INFO records of the logger "spatial_ge" elsewhere.

Setting that logger's level to WARNING disables both. rich is imported only when a bar is displayed.
"""

import contextlib
import logging
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Literal, SupportsFloat, SupportsInt

if TYPE_CHECKING:
    from rich.progress import Progress

logger = logging.getLogger("spatial_ge")

# This attribute of a log record is True if a progress display shows the message, so that a handler can skip it.
DISPLAYED_ATTRIBUTE = "is_displayed"
# Outside a terminal, a counted task writes at most this many log records after its first.
_MAX_RECORDS_PER_TASK = 10
_RESIDUAL_INTERVAL_SECONDS = 1.0

_active_display: "Progress | None" = None
_last_residual_time = 0.0


def log_progress(message: str) -> None:
    """Report that the stage `message` starts. It is logged, and labels the spinner of an active `display_progress`."""
    display = _active_display
    logger.info(message, extra={DISPLAYED_ATTRIBUTE: display is not None})
    if display is not None:
        stage_id = display.task_ids[0]
        display.update(stage_id, description=message, visible=True, refresh=True)


def log_notes(notes: Iterable[str]) -> None:
    """Log each of `notes` as "Note: ...". Unlike a stage, a note stays on the terminal when the work ends."""
    for note in notes:
        logger.info("Note: %s", note)


@contextlib.contextmanager
def track_progress(
    description: str, total: int | None, unit: Literal["items", "bytes"] = "items"
) -> Iterator[Callable[..., None]]:
    """Track a counted task, and yield a function `advance(count=1)` that records completed work.

    In a terminal, the task is a progress bar. Elsewhere, each completed tenth is logged as "description: 3 of 10".

    Args:
        description: The label of the task, such as "Solving the points".
        total: The amount of work, or None if it is unknown.
        unit: With "bytes", amounts are displayed in megabytes.
    """
    completed = 0

    def format_amount() -> str:
        amounts = [completed] if total is None else [completed, total]
        if unit == "bytes":
            return " of ".join(f"{amount / 1e6:,.1f}" for amount in amounts) + " MB"
        return " of ".join(f"{amount:,}" for amount in amounts)

    with display_progress() as display:
        logger.info(description, extra={DISPLAYED_ATTRIBUTE: display is not None})
        task_id = None
        if display is not None:
            display.update(display.task_ids[0], visible=False)  # The previous stage has ended.
            task_id = display.add_task(description, total=total, amount=format_amount())

        def advance_task(count: int = 1) -> None:
            nonlocal completed
            previous, completed = completed, completed + count
            if display is not None and task_id is not None:
                display.update(task_id, completed=completed, amount=format_amount())
            elif (
                total
                and completed * _MAX_RECORDS_PER_TASK // total > previous * _MAX_RECORDS_PER_TASK // total
            ):
                logger.info("%s: %s", description, format_amount())

        try:
            yield advance_task
        finally:
            if display is not None and task_id is not None:
                display.remove_task(task_id)


@contextlib.contextmanager
def display_progress() -> Iterator["Progress | None"]:
    """Display stages and counted tasks on standard error, and erase them on exit. Nested calls share one display.

    Yields None, and displays nothing, unless standard error is an interactive terminal.
    """
    global _active_display
    if _active_display is not None:
        yield _active_display
        return
    display = _create_display()
    if display is None:
        yield None
        return
    _active_display = display
    try:
        with display:
            yield display
    finally:
        _active_display = None


def _create_display() -> "Progress | None":
    """Create a display whose first task is the stage spinner, or return None if this thread must not draw one."""
    is_main = (
        multiprocessing.parent_process() is None and threading.current_thread() is threading.main_thread()
    )
    if not is_main or logger.level > logging.INFO or sys.stderr is None or not sys.stderr.isatty():
        return None

    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, soft_wrap=True)
    if not console.is_interactive:
        return None
    display = Progress(
        SpinnerColumn("line"),
        TextColumn("{task.description}", markup=False),  # Descriptions contain users' text.
        BarColumn(bar_width=20),
        TextColumn("{task.fields[amount]}"),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    display.add_task("", total=None, visible=False, amount="")
    return display


def print_sweep_residual(sweep: SupportsInt, residual: SupportsFloat, always: object) -> None:
    """Print the residual of a solve with `progress=True` to standard error, at most once a second unless `always`."""
    global _last_residual_time
    if always or time.monotonic() - _last_residual_time >= _RESIDUAL_INTERVAL_SECONDS:
        _last_residual_time = time.monotonic()
        print(f"Sweep {int(sweep):,}: residual {float(residual):.2e}", file=sys.stderr, flush=True)
