"""Exact Bayesian posteriors for mixed models, by independence Metropolis-Hastings."""

import re as _re
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec

from psomh._version import __version__ as __version__

if _find_spec("psomh._core.target") is None:
    raise ImportError(
        f"psomh's compiled kernels are not built in {__path__[0]}. Run `pip install -e .` in the "
        "checkout, or start Python from another folder to use an installed copy."
    )

# __init__.pyi is the one list of public names, with their modules. Each is imported on first use,
# so a program pays only for the parts that it calls.
with open(f"{__path__[0]}/__init__.pyi", encoding="utf-8") as _stub:
    _IMPORTS = _re.findall(r"from (\S+) import \(?\s*([A-Za-z]\w*) as", _stub.read())
_HOME = {name: module for module, name in _IMPORTS}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> object:
    if name not in _HOME:
        raise AttributeError(f"module 'psomh' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(_HOME[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
