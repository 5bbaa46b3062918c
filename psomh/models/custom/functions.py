"""A user's functions, which ask for parameters, data and `rng` by naming them as arguments."""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._core.callables import as_target, is_compiled
from psomh._core.custom.named_call import NamedCall
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.models.custom.parameters import Discrete
from psomh.runtime.validate import suggestion

_Argument = inspect.Parameter


def _arguments(
    role: str, function: Callable[..., Any], offered: Collection[str], usual: Collection[str]
) -> tuple[list[str], int]:
    """The names that `function` asks for, and how many of them must be passed by position."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return list(usual), 0
    names, positional = [], 0
    for argument in arguments:
        if argument.kind is _Argument.VAR_KEYWORD:
            names += [name for name in usual if name not in names]
        elif argument.kind is _Argument.VAR_POSITIONAL:
            continue
        elif argument.name in offered:
            names.append(argument.name)
            positional += argument.kind is _Argument.POSITIONAL_ONLY
        elif argument.default is _Argument.empty:
            raise TypeError(
                f"{role} takes an argument {argument.name!r}, but is offered only "
                f"{', '.join(offered)}.{suggestion(argument.name, offered)}"
            )
    return names, positional


class Function:
    """One function of a model. `role` names it in messages, and `others` are not parameters."""

    def __init__(
        self, role: str, function: Any, space: ParameterSpace, others: Collection[str], batch: bool
    ) -> None:
        self.role, self.function, self.space, self.batch = role, function, space, batch
        self.compiled = is_compiled(function)
        self.names: list[str] = list(space.parameters)
        if self.compiled:
            return
        if not callable(function):
            raise TypeError(f"{role} must be a function, not {function!r}")
        offered = [*space.parameters, *others]
        usual = [name for name in offered if name != "rng"]
        self.names, self.positional = _arguments(role, function, offered, usual)

    def bound(self, others: Mapping[str, Any], summed: bool = False) -> NamedCall:
        """The function of a flat vector of parameters."""
        if self.compiled:
            raise TypeError(f"{self.role} must be a Python function here, not a compiled one")
        space = self.space
        slots = [
            (place, space.elements[name].start, p.shape, isinstance(p, Discrete))
            for place, name in enumerate(self.names)
            if (p := space.parameters.get(name)) is not None
        ]
        arguments = [others.get(name) for name in self.names]
        keywords = [sys.intern(name) for name in self.names[self.positional :]]
        return NamedCall(self.function, arguments, keywords, slots, space.size, summed)

    def each(self, flat: Floats, others: Mapping[str, Any]) -> Any:
        """The result for each row of `flat`, along a first axis."""
        call = self.bound(others)
        results = np.asarray(call(flat) if self.batch else [np.array(call(row)) for row in flat])
        if results.dtype.kind not in "biuf":
            raise TypeError(f"{self.role} must return real numbers, not {results.dtype}")
        if results.shape[:1] != (len(flat),):
            raise ValueError(
                f"with batch=True, {self.role} must return a result for each of the {len(flat)} "
                f"points along its first axis, but returned shape {results.shape}"
            )
        return results

    def target(
        self, others: Mapping[str, Any], gradient: "Function | None" = None, summed: bool = False
    ) -> Target:
        """The function as a log density of the flat vector."""
        size = self.space.size
        if self.compiled:
            return as_target(self.function, size, gradient=gradient and gradient.function)
        slope = gradient and FlatGradient(gradient.bound(others), self.space)
        return as_target(self.bound(others, summed), size, gradient=slope, batch=self.batch)


@dataclass(frozen=True)
class FlatGradient:
    """Lets a gradient be a dict by name, a tuple in the parameters' order, or already flat."""

    call: NamedCall
    space: ParameterSpace

    def __call__(self, flat: Floats) -> Any:
        result, space = self.call(flat), self.space
        if isinstance(result, tuple | list) and len(result) == len(space.parameters):
            result = dict(zip(space.parameters, result, strict=True))
        if not isinstance(result, dict):
            return result
        slope = np.zeros(space.size)
        for name, parameter in space.parameters.items():
            if name in result:
                part = np.asarray(result[name]).ravel()
                if len(part) != parameter._size:
                    raise ValueError(
                        f"gradient must return shape {parameter.shape} for {name!r}, "
                        f"not {np.shape(result[name])}"
                    )
                slope[space.elements[name]] = part
            elif not isinstance(parameter, Discrete):
                raise ValueError(f"gradient must return an entry for {name!r}")
        return slope
