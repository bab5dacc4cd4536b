"""Progress is a bar in a terminal and log records elsewhere."""

import contextlib
import io
import logging
import os
import re
import subprocess
import sys
import threading

import pytest

from spatial_ge.progress import display_progress, log_progress, track_progress

SCRIPT = """
from spatial_ge.cli.console import print_logs_and_warnings, print_result
from spatial_ge.errors import emit_warning
from spatial_ge.progress import display_progress, log_notes, log_progress, track_progress

with print_logs_and_warnings(), display_progress():
    log_notes(["[bold]a note[/]"])
    with track_progress("Solving the draws", 4) as advance:
        advance(3)
        log_progress("Solving [/policy]")
    emit_warning("a warning")
print_result("the result")
"""
ERASE_LINE = "\x1b[2K"


class TerminalStream(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def terminal_environment(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)


def render_screen(output):
    """Return the lines that remain on a terminal after `output`, applying line erasures and cursor movements."""
    lines, row = {}, 0
    for token in re.findall(r"\x1b\[[0-9;?]*[A-Za-z]|\n|[^\x1b\n\r]+", output):
        if token == "\n":
            row += 1
        elif token == "\x1b[1A":
            row -= 1
        elif token == ERASE_LINE:
            lines[row] = ""
        elif not token.startswith("\x1b"):
            lines[row] = lines.get(row, "") + token
    return [line for _, line in sorted(lines.items()) if line]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_terminal_shows_transient_bar_and_keeps_notes():
    reader, writer = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, stderr=writer, text=True
    ) as process:
        os.close(writer)
        content = b""
        # On Linux, reading raises OSError once the process has closed the terminal.
        with os.fdopen(reader, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while chunk := terminal.read(4096):
                content += chunk
        assert process.stdout.read() == "the result\n"
    output = content.decode()
    assert re.search(r"Solving the draws[^\n]*3 of 4", output)
    assert "Solving [/policy]" in output
    assert render_screen(output) == ["Note: [bold]a note[/]", "Warning: a warning"]


def test_pipe_receives_plain_lines():
    process = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert process.stderr.splitlines() == [
        "Note: [bold]a note[/]",
        "Solving the draws",
        "Solving the draws: 3 of 4",
        "Solving [/policy]",
        "Warning: a warning",
    ]


def test_command_shows_stages_in_terminal_and_erases_them(cli, small_directory, tmp_path):
    with contextlib.redirect_stderr(TerminalStream()) as terminal:
        completed = cli("run", small_directory, "--out", tmp_path, "--no-report")
    assert (completed.status, "\x1b" in completed.out) == (0, False)
    assert "Solving the baseline" in terminal.getvalue()
    screen = render_screen(terminal.getvalue())
    assert screen[0].startswith("Data: ")
    assert screen[-1] == f"Results are in {tmp_path}"
    assert not any("Solving" in line for line in screen)


@pytest.mark.parametrize(
    ("total", "unit", "step", "expected_amounts"),
    [
        (30, "items", 1, [f"{count} of 30" for count in range(3, 31, 3)]),
        (3_000_000, "bytes", 1_500_000, ["1.5 of 3.0 MB", "3.0 of 3.0 MB"]),
        (None, "bytes", 1, []),
    ],
)
def test_counted_task_logs_each_tenth(caplog, total, unit, step, expected_amounts):
    with caplog.at_level(logging.INFO, "spatial_ge"), track_progress("Task", total, unit) as advance:
        for _ in range(0, total or 5, step):
            advance(step)
    assert caplog.messages == ["Task", *(f"Task: {amount}" for amount in expected_amounts)]


def test_counted_task_replaces_previous_stage():
    with contextlib.redirect_stderr(TerminalStream()) as terminal, display_progress():
        log_progress("Previous stage")
        with track_progress("Counted task", 2):
            print("a note", file=sys.stderr)
    output_after_note = terminal.getvalue().partition("a note")[2]
    assert "Counted task" in output_after_note
    assert "Previous stage" not in output_after_note


def test_display_is_closed_after_exception():
    with contextlib.redirect_stderr(TerminalStream()) as terminal:
        with pytest.raises(KeyboardInterrupt), display_progress(), track_progress("First task", 2):
            raise KeyboardInterrupt
        log_progress("Later stage")
        assert sys.stderr is terminal
    assert "First task" in terminal.getvalue()
    assert "Later stage" not in terminal.getvalue()
    assert render_screen(terminal.getvalue()) == []


def test_no_bar_is_shown_in_thread_or_above_info_level(caplog):
    def run_task():
        with track_progress("Task", 1) as advance:
            advance()

    with contextlib.redirect_stderr(TerminalStream()) as terminal:
        thread = threading.Thread(target=run_task)
        thread.start()
        thread.join()
        with caplog.at_level(logging.WARNING, "spatial_ge"):
            run_task()
        assert terminal.getvalue() == ""
        run_task()
    assert "Task" in terminal.getvalue()
