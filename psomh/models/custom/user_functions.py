"""A user's functions, which ask for parameters, data and `rng` by naming them as arguments."""

import inspect
import math
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import LowLevelCallable

from psomh._core.callables import JointTarget, as_target, is_compiled
from psomh._core.custom.named_call import NamedCall
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.models.custom.custom_data import rows_of
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.posterior import USUAL_COST, lacks
from psomh.runtime.validate import suggestion

PythonOrCompiled: TypeAlias = Callable[..., object] | LowLevelCallable
FlatCall: TypeAlias = Callable[[Floats], Any]
_ROUNDING = 1e-9  # relative; a row's term may round differently when it is computed alone


class DensityTerm(NamedTuple):
    """A summand of a log density, as a function of the flat vector."""

    target: Target
    has_gradient: bool = False
    cost: float = USUAL_COST
    gradient_cost: float = 2 * USUAL_COST
    """Nanoseconds, as in `Posterior`. Without a gradient, differences set the second instead."""


class UserFunction:
    """One function of a model. `role` names it in messages, and `others` are not parameters.

    It takes the arguments in `names`, of which the first `positional` cannot be passed by name.
    """

    traced = False
    """Whether psomh compiles it, so that it takes batches and cannot take `rng`."""

    def __init__(
        self, role: str, function: PythonOrCompiled, space: ParameterSpace,
        others: Collection[str], batch: bool,
    ) -> None:  # fmt: skip
        self.role, self.function, self.space, self.batch = role, function, space, batch
        self.compiled = is_compiled(function)
        self.names, self.positional, self.may_need_order = list(space.parameters), 0, False
        if not self.compiled:
            self._read_signature([*space.parameters, *others])

    def _read_signature(self, offered: list[str]) -> None:
        if not callable(self.function):
            raise TypeError(f"{self.role} must be a function, not {self.function!r}")
        usual = [name for name in offered if name != "rng"]
        try:
            arguments = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):  # some built-in functions have no signature
            self.names = usual
            return
        self.names = []
        for argument in (each for each in arguments if each.kind is not each.VAR_POSITIONAL):
            if argument.kind is argument.VAR_KEYWORD:
                self.names += [name for name in usual if name not in self.names]
            elif argument.name in offered:
                self.names.append(argument.name)
                self.positional += argument.kind is argument.POSITIONAL_ONLY
            elif argument.default is argument.empty:
                raise TypeError(
                    f"{self.role} takes an argument {argument.name!r}, but is offered only "
                    f"{', '.join(offered)}.{suggestion(argument.name, offered)}"
                )
        # A wrapper such as jax.grad shows the names of what it wraps, but counts its arguments.
        leading = [each.name for each in arguments if each.kind <= each.POSITIONAL_OR_KEYWORD]
        wraps = hasattr(self.function, "__wrapped__")
        self.may_need_order = wraps and leading[: len(self.names)] == self.names

    def bound(self, others: Mapping[str, object], summed: bool = False) -> FlatCall:
        """The function of the flat vector alone."""
        if self.compiled:
            raise TypeError(f"{self.role} must be a Python function here, not a compiled one")
        parameters = self.space.parameters
        placed = {i: parameters[name] for i, name in enumerate(self.names) if name in parameters}
        arguments = [others.get(name) for name in self.names]
        keywords = [sys.intern(name) for name in self.names[self.positional :]]
        call = NamedCall(self.function, arguments, keywords, placed, self.space.size, summed)
        if not (self.may_need_order and keywords):
            return call
        in_order = NamedCall(self.function, arguments, [], placed, self.space.size, summed)
        return _ByNameOrInOrder(call, in_order)

    def each(self, flat: Floats, others: Mapping[str, object]) -> NDArray[Any]:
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

    def is_single(self, flat: Floats, data: Values) -> bool:
        """Whether its result at the one row of `flat` has less than double precision."""
        if self.compiled:
            return False
        result = self.bound(data)(flat if self.batch else flat[0])
        return str(getattr(result, "dtype", "")).endswith(("float32", "float16"))

    def term(
        self, data: Values, gradient: "UserFunction | None" = None, summed: bool = False
    ) -> DensityTerm:
        """The function as a log density; if `summed`, the sum of what it returns."""
        size = self.space.size
        if self.compiled:
            target = as_target(self.function, size, gradient=gradient and gradient.function)
        else:
            slope = gradient and partial(_flat_gradient, gradient.bound(data), self.space)
            target = as_target(self.bound(data, summed), size, gradient=slope, batch=self.batch)
        return DensityTerm(target, gradient is not None)


class _ByNameOrInOrder:
    """Passes arguments by name, unless the first call shows that the function refuses that."""

    def __init__(self, by_name: NamedCall, in_order: NamedCall) -> None:
        self.calls = [by_name, in_order]

    def __call__(self, flat: Floats) -> object:
        if len(calls := self.calls) == 1:
            return calls[0](flat)
        try:
            result, self.calls = calls[0](flat), calls[:1]
        except (TypeError, IndexError):
            result, self.calls = calls[1](flat), calls[1:]
        return result


class JointFunction(UserFunction):
    """A function that returns its value and its gradient together."""

    def bound(self, others: Mapping[str, object], summed: bool = False) -> FlatCall:
        return partial(self._value, super().bound(others), summed)

    def _pair(self, call: FlatCall, summed: bool, flat: Floats) -> tuple[Any, object]:
        result = call(flat)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(
                f"with gradient=True, {self.role} must return (value, gradient), not {result!r}"
            )
        value, slope = result
        return np.reshape(value, (*flat.shape[:-1], -1)).sum(-1) if summed else value, slope

    def _value(self, call: FlatCall, summed: bool, flat: Floats) -> object:
        return self._pair(call, summed, flat)[0]

    def _value_and_gradient(self, call: FlatCall, summed: bool, flat: Floats) -> object:
        value, slope = self._pair(call, summed, flat[None] if self.batch else flat)
        return value, _flattened(slope, self.space) if np.isfinite(value).all() else None

    def term(
        self, data: Values, gradient: UserFunction | None = None, summed: bool = False
    ) -> DensityTerm:
        size = self.space.size
        if self.compiled:
            return DensityTerm(JointTarget(self.function, size), True, gradient_cost=USUAL_COST)
        joint = partial(self._value_and_gradient, super().bound(data), summed)
        values = as_target(self.bound(data, summed), size, batch=self.batch)
        return DensityTerm(JointTarget(joint, size, values), True, gradient_cost=USUAL_COST)


def _flat_gradient(call: FlatCall, space: ParameterSpace, flat: Floats) -> object:
    return _flattened(call(flat), space)


def _flattened(result: object, space: ParameterSpace) -> object:
    """Lets a gradient be a dict by name, a tuple in the parameters' order, or already flat."""
    if isinstance(result, tuple | list) and len(result) == len(space.parameters):
        result = dict(zip(space.parameters, result, strict=True))
    if not isinstance(result, dict):
        return result
    slope = np.zeros(space.size)
    for name, parameter in space.parameters.items():
        if name in result:
            part = np.asarray(result[name]).ravel()
            if len(part) != parameter.size:
                raise ValueError(
                    f"gradient must return shape {parameter.shape} for {name!r}, "
                    f"not {np.shape(result[name])}"
                )
            slope[parameter.elements] = part
        elif not parameter.discrete:
            raise ValueError(f"gradient must return an entry for {name!r}")
    return slope


class PointwiseLikelihood:
    """A `log_likelihood` for some of the observations, after trying it at the flat vector `trial`.

    If it is `separable`, it is given only the rows that are wanted. If a row's term needs other
    rows, as in a time series, every term is computed and the wanted ones are picked out.
    """

    def __init__(
        self, function: UserFunction, gradient: UserFunction | None, data: Values, trial: Floats
    ) -> None:
        self.function, self.gradient, self.data = function, gradient, data
        if function.compiled or (terms := function.each(trial, data)).ndim == 1:
            lacks("a log_likelihood that returns a value for each observation")
        self.count = math.prod(terms.shape)
        if data and terms.shape[1:] != (rows := len(next(iter(data.values()))),):
            raise ValueError(
                f"log_likelihood must return a value for each of the {rows} rows of data, "
                f"but returned shape {terms.shape[1:]}"
            )
        middle = self.count // 2
        tried = (slice(0, 1), slice(middle, middle + 1), slice(middle, None))
        self.separable = bool(data) and all(self._same_alone(trial, terms[0, s], s) for s in tried)

    def _same_alone(self, trial: Floats, expected: Floats, rows: slice) -> bool:
        try:
            found = self.function.each(trial, rows_of(self.data, rows))
        except Exception:  # it worked on all the rows, so it needs the others
            return False
        return found.size == expected.size and np.allclose(found, expected, _ROUNDING, 0)

    def each(self, flat: Floats, rows: slice) -> Floats:
        """The terms, shaped (draw, row)."""
        data = rows_of(self.data, rows) if self.separable else self.data
        terms = self.function.each(flat, data).reshape(len(flat), -1)
        return (terms if self.separable else terms[:, rows]).astype(np.float64)

    def term(self, rows: slice) -> DensityTerm:
        """Their sum."""
        function = self.function
        if not self.separable:
            total = partial(_sum_of_rows, function.bound(self.data), rows)
            return DensityTerm(as_target(total, function.space.size, batch=function.batch))
        return function.term(rows_of(self.data, rows), self.gradient_by_rows, summed=True)

    @property
    def gradient_by_rows(self) -> UserFunction | None:
        """The gradient, unless it lacks the likelihood's data, and so always covers every row."""
        needed = {name for name in self.function.names if name in self.data}
        return self.gradient if self.gradient and needed <= {*self.gradient.names} else None


def _sum_of_rows(call: FlatCall, rows: slice, flat: Floats) -> Floats:
    return np.reshape(call(flat), (*flat.shape[:-1], -1))[..., rows].sum(axis=-1)
