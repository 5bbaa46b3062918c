"""Modules that are imported only when they are needed."""

from importlib import import_module
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: run `pip install 'psomh[{extra}]'`") from error


def scipy_stats() -> ModuleType:
    """It takes longer to import than most fits take to run."""
    return import_module("scipy.stats")
