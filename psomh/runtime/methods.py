"""How a `method=` argument becomes an algorithm's settings."""

import inspect
import pkgutil
from collections.abc import Callable, Iterator
from importlib import import_module
from types import ModuleType
from typing import Any, Generic, TypeVar

from psomh.runtime.validate import suggestion

Algorithm = TypeVar("Algorithm")


class Method:
    """A method's name with settings other than its defaults: `Method("imh", proposal_df=30)`.

    `minimize`, `maximize`, `find_mode`, `approximate` and `sample` all take one as `method=`.
    """

    def __init__(self, name: str, /, **settings: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"a method's name must be a string, not {name!r}")
        self.name = name
        self.settings = settings

    def __repr__(self) -> str:
        settings = "".join(f", {key}={value!r}" for key, value in self.settings.items())
        return f"Method({self.name!r}{settings})"


class Registry(Generic[Algorithm]):
    """The methods of one verb, gathered from the modules of some packages.

    A module offers methods through `METHODS`, a dict from name to a factory whose keyword
    arguments are the settings, and optionally `ALIASES`, a dict from other spellings to names.
    Modules are imported only as far as a look-up needs.
    """

    def __init__(self, *packages: str) -> None:
        self._packages = packages

    def _modules(self) -> Iterator[ModuleType]:
        for package in self._packages:
            path = getattr(import_module(package), "__path__", None)
            if path is None:
                yield import_module(package)
                continue
            for found in pkgutil.walk_packages(path, f"{package}."):
                yield import_module(found.name)

    def names(self) -> list[str]:
        """Every method, without aliases."""
        return sorted({name for m in self._modules() for name in getattr(m, "METHODS", ())})

    def _find(self, spelling: str) -> tuple[str, Callable[..., Algorithm]]:
        wanted = spelling.lower().replace("_", "-")
        for module in self._modules():
            name = getattr(module, "ALIASES", {}).get(wanted, wanted)
            if name in getattr(module, "METHODS", ()):
                return name, module.METHODS[name]
        names = self.names()
        raise ValueError(
            f"unknown method {spelling!r}.{suggestion(wanted, names)} "
            f"The methods are {', '.join(names)}."
        )

    def resolve(self, method: str | Method) -> tuple[str, Algorithm]:
        """The method's own name, and its algorithm with the settings applied."""
        if isinstance(method, str):
            method = Method(method)
        if not isinstance(method, Method):
            raise TypeError(f"method must be a name or a psomh.Method, not {method!r}")
        name, factory = self._find(method.name)
        known = list(inspect.signature(factory).parameters)
        for key in method.settings:
            if key not in known:
                raise TypeError(
                    f"method {name!r} has no setting {key!r}.{suggestion(key, known)} "
                    f"Its settings are: {', '.join(known) or 'none'}."
                )
        return name, factory(**method.settings)
