"""The package's exception and warning types, and the helpers that raise them."""

import importlib
import inspect
import warnings
from types import ModuleType

# Stack frames of these packages are skipped when a warning is attributed to the caller.
_INTERNAL_PACKAGES = ("spatial_ge", "jax", "contextlib")


class InputError(ValueError):
    """A file, table, configuration or argument is invalid. The command line exits with status 2."""


class ConvergenceError(RuntimeError):
    """An iteration did not reach its tolerance. The command line exits with status 3."""


class SpatialWarning(UserWarning):
    """A result is returned with a caveat, such as a dropped column, weak identification or a short horizon."""


def emit_warning(message: str) -> None:
    """Emit `message` as a `SpatialWarning` attributed to the innermost stack frame outside the package."""
    frame, stack_level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL_PACKAGES:
        frame, stack_level = frame.f_back, stack_level + 1
    warnings.warn(message, SpatialWarning, stacklevel=stack_level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import the optional dependency `module`, or raise an InputError that names the `extra` that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Cannot import the optional package {module!r}, which the extra {extra!r} provides. "
            f'In a clone of spatial-ge, run: pip install ".[{extra}]"'
        ) from error
