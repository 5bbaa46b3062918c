"""Functions written in JAX: compiled, differentiated, and mapped over batches of points."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from psomh._core.callables import JointTarget, as_target
from psomh._typing import Floats, Values
from psomh.models.custom.user_functions import DensityTerm, UserFunction

_DISPATCH, _OPERATION, _TRANSCENDENTAL, _GRADIENT_FACTOR = 15e3, 0.2, 3.0, 3
"""Nanoseconds for a call into XLA and for each kind of operation; and the values in a gradient."""
_BATCH_NANOSECONDS, _MOST_BATCH = 1e6, 128
"""Each size of batch is compiled anew, so there is one. It is long enough to hide the call."""
_FEW = 4
"""Fewer points than this are quicker one by one than padded to a batch."""
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def double_precision() -> AbstractContextManager[Any]:
    """64-bit JAX in this thread alone, whatever the user's setting."""
    return jax.enable_x64(True)


class CompiledJax:
    """`function(point, *constants)`, compiled for each shape of its arguments."""

    def __init__(self, function: Callable[..., Any], role: str = "the model") -> None:
        self.function, self.role = function, role
        self._one, self._joint = jax.jit(function), jax.jit(self._value_and_gradient)
        self._many = jax.jit(lambda points, *rest: jax.vmap(lambda x: function(x, *rest))(points))
        self._costs: dict[tuple[tuple[int, ...], ...], float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledJax, (self.function, self.role)

    def _value_and_gradient(self, point: Any, *constants: Any) -> Any:
        """In one array, since to fetch each costs about as much as the call."""
        value, slope = jax.value_and_grad(self._number)(point, *constants)
        return jnp.append(slope, value)

    def _number(self, point: Any, *constants: Any) -> Any:
        if (value := jnp.asarray(self.function(point, *constants), jnp.float64)).size != 1:
            raise ValueError(f"{self.role} must return one number, not shape {value.shape}")
        return value.reshape(())

    def cost(self, size: int, *constants: Any) -> float:
        """Nanoseconds for one point of a batch, from XLA's count of its operations."""
        if (shapes := tuple(map(np.shape, constants))) not in self._costs:
            try:
                with double_precision():
                    counts = self._one.lower(np.zeros(size), *constants).cost_analysis() or {}
            except _UNTRACEABLE as error:
                raise TypeError(
                    f"{self.role} cannot be traced by JAX. Use jax.numpy on parameters and data, "
                    f"and jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
                ) from error
            slow = _TRANSCENDENTAL * counts.get("transcendentals", 0)
            self._costs[shapes] = size + slow + _OPERATION * counts.get("flops", 0)
        return self._costs[shapes]

    def each(self, points: Floats, *constants: Any) -> NDArray[Any]:
        """The result at each row of `points`."""
        size = int(
            np.clip(_BATCH_NANOSECONDS / self.cost(points.shape[1], *constants), 1, _MOST_BATCH)
        )
        with double_precision():
            if len(points) < _FEW or size == 1:
                return np.array([np.asarray(self._one(point, *constants)) for point in points])
            padded = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
            return np.concatenate([self._many(x, *constants) for x in padded])[: len(points)]

    def _both(self, constants: tuple[Any, ...], point: Floats) -> tuple[float, Floats]:
        with double_precision():
            result = np.asarray(self._joint(point, *constants))
        return result[-1], result[:-1]

    def term(self, size: int, *constants: Any) -> DensityTerm:
        """The function as a log density, with its gradient."""
        cost = self.cost(size, *constants)
        with double_precision():
            constants = tuple(map(jnp.asarray, constants))
        values = as_target(self.each, size, batch=True, args=constants)
        target = JointTarget(partial(self._both, constants), size, values)
        return DensityTerm(target, True, cost, _DISPATCH + _GRADIENT_FACTOR * cost)


class JaxFunction(UserFunction):
    """One function of a model, which JAX can trace. It may take the parameters as one dict."""

    traced = True

    def _read_signature(self, offered: list[str]) -> None:
        self.batch = True
        self.takes_dict = _takes_one_dict(self.function, offered)
        if not self.takes_dict:
            super()._read_signature(offered)
        self.data_names = [name for name in self.names if name not in self.space.parameters]
        self._terms = CompiledJax(self._of_flat, self.role)
        self._sum = CompiledJax(self._total, self.role)

    def _of_flat(self, flat: Any, *data: Any) -> Any:
        given = dict(zip(self.data_names, data, strict=True))
        for name, parameter in self.space.parameters.items():
            value = flat[parameter.elements].reshape(parameter.shape)
            given[name] = value.astype(jnp.int64) if parameter.discrete else value
        if self.takes_dict:
            return self.function(given)
        by_name = {name: given[name] for name in self.names[self.positional :]}
        return self.function(*(given[name] for name in self.names[: self.positional]), **by_name)

    def _total(self, flat: Any, *data: Any) -> Any:
        return jnp.sum(self._of_flat(flat, *data))

    def bound(self, others: Mapping[str, object], summed: bool = False) -> Callable[[Floats], Any]:
        data = [others[name] for name in self.data_names]
        return partial(_with_data, self._sum if summed else self._terms, data)

    def term(
        self, data: Values, gradient: UserFunction | None = None, summed: bool = False
    ) -> DensityTerm:
        compiled = self._sum if summed else self._terms
        return compiled.term(self.space.size, *(data[name] for name in self.data_names))


def _with_data(compiled: CompiledJax, data: list[object], flat: Floats) -> NDArray[Any]:
    return compiled.each(flat, *data)


def _takes_one_dict(function: Any, offered: list[str]) -> bool:
    """Whether it needs one argument, whose name is not offered, as in BlackJAX and NumPyro."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    needed = [a for a in arguments if a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD]
    return len(needed) == 1 and not any(each.name in offered for each in arguments)
