"""How a `method=` argument becomes an algorithm's settings."""

import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, Generic, TypeVar

from psomh.runtime.validate import suggestion

Algorithm = TypeVar("Algorithm")


class Method:
    """A method with settings other than its defaults.

    `minimize`, `maximize`, `find_mode`, `approximate` and `sample` all take one as `method=`.

    Args:
        name: The method, as `method=` would name it.
        **settings: Its settings. The error for an unknown setting lists those that it has.

    Example:
        >>> model = psomh.GLMM([2, 3, 7, 5], np.ones(4), family="poisson")
        >>> psomh.sample(model, method=psomh.Method("imh", proposal_df=30), seed=1).method
        'imh'
    """

    def __init__(self, name: str, /, **settings: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"a method's name must be a string, not {name!r}")
        self.name = name
        self.settings = settings

    def __repr__(self) -> str:
        settings = "".join(f", {key}={value!r}" for key, value in self.settings.items())
        return f"Method({self.name!r}{settings})"


class MethodTable(Generic[Algorithm]):
    """The methods that a function such as `sample` takes.

    Args:
        package: The package that holds the modules. Each is imported only when it is needed.
        by_module: For each module, its methods. A key is a method's name followed by any other
            spellings, with spaces between. Its value names the class whose keyword arguments are
            the method's settings.
    """

    def __init__(self, package: str, by_module: Mapping[str, Mapping[str, str]]) -> None:
        self._entries = {
            spelling: (spellings.split()[0], f"{package}.{module}", factory)
            for module, methods in by_module.items()
            for spellings, factory in methods.items()
            for spelling in spellings.split()
        }

    def names(self) -> list[str]:
        """Every method, without its other spellings."""
        return sorted({name for name, _, _ in self._entries.values()})

    def resolve(self, method: str | Method) -> tuple[str, Algorithm]:
        """The method's own name, and its algorithm with the settings applied."""
        if isinstance(method, str):
            method = Method(method)
        if not isinstance(method, Method):
            raise TypeError(f"method must be a name or a psomh.Method, not {method!r}")
        spelling = method.name.lower().replace("_", "-")
        if spelling not in self._entries:
            raise ValueError(
                f"unknown method {method.name!r}.{suggestion(spelling, self.names())} "
                f"The methods are {', '.join(self.names())}."
            )
        name, module, class_name = self._entries[spelling]
        factory: Callable[..., Algorithm] = getattr(import_module(module), class_name)
        known = list(inspect.signature(factory).parameters)
        for key in method.settings:
            if key not in known:
                raise TypeError(
                    f"method {name!r} has no setting {key!r}.{suggestion(key, known)} "
                    f"Its settings are: {', '.join(known) or 'none'}."
                )
        return name, factory(**method.settings)
