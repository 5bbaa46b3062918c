"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: run `pip install 'psomh[{extra}]'`") from error
