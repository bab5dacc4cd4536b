"""The package's public names, commands and flags, and the pages of the manual that document them."""

import importlib
import inspect
from pathlib import Path

import typer

import spatial_ge as sg
from spatial_ge.cli.main import build_app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC_MODULES = {"sg": sg, "sg.policies": sg.policies, "sg.mobility": sg.mobility}


def iter_public_names():
    """Yield the dotted path and the value of each public name."""
    for prefix, module in PUBLIC_MODULES.items():
        yield from ((f"{prefix}.{name}", getattr(module, name)) for name in module.__all__)
    figures = importlib.import_module("spatial_ge.report.mobility_figures")
    for name, value in vars(figures).items():
        if inspect.isfunction(value) and value.__module__ == figures.__name__ and name[0] != "_":
            yield f"spatial_ge.report.mobility_figures.{name}", value


def iter_commands(command=None, path="spatial-ge"):
    """Yield the path and the object of each command and command group."""
    command = command or typer.main.get_command(build_app())
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from iter_commands(subcommand, f"{path} {name}")


def get_flags(command):
    return {
        flag for option in command.params for flag in (*option.opts, *option.secondary_opts) if flag[0] == "-"
    }
