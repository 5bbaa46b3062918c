"""Named parameters, as one flat vector on the user's scale and one of coordinates."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from psomh._core.custom.bijectors import Bijector
from psomh._typing import Floats, Values
from psomh.models.custom.parameters import Covariance, Discrete, Interval, Parameter
from psomh.posterior import Variable

_KINDS = "psomh.Real, Positive, Interval, Ordered, Simplex, Covariance or Discrete"


def check_parameters(parameters: object) -> dict[str, Parameter]:
    """The `parameters` argument of a `Model`."""
    if not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must be a dict from names to {_KINDS}, not {parameters!r}")
    if not parameters:
        raise ValueError("parameters must not be empty")
    for name, parameter in parameters.items():
        if not isinstance(name, str) or not name.isidentifier() or name == "rng":
            raise ValueError(f"parameters must be named as arguments other than rng, not {name!r}")
        if not isinstance(parameter, Parameter):
            hint = ": add the parentheses" if isinstance(parameter, type) else ""
            raise TypeError(f"parameters[{name!r}] must be a {_KINDS}, not {parameter!r}{hint}")
    return dict(parameters)


def numbered(name: str, shape: tuple[int, ...], symmetric: bool = False) -> Variable:
    """A variable whose elements are labelled from 0."""
    axes = {f"{name}_dim_{k}": [str(i) for i in range(n)] for k, n in enumerate(shape)}
    return Variable(axes, symmetric=symmetric)


class ParameterSpace:
    """Both vectors follow the order of `parameters`, each parameter in C order."""

    def __init__(self, parameters: dict[str, Parameter]) -> None:
        self.parameters = parameters
        self.elements: dict[str, slice] = {}
        self.coordinates: dict[str, slice] = {}
        self.size = self.dim = 0
        for name, parameter in parameters.items():
            self.elements[name] = slice(self.size, self.size + parameter._size)
            self.coordinates[name] = slice(self.dim, self.dim + parameter._dim)
            self.size, self.dim = self.elements[name].stop, self.coordinates[name].stop
        self.layout = self._layout()

    def _layout(self) -> Bijector:
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        blocks, support = [], np.empty(0)
        for name, p in self.parameters.items():
            x, z = self.elements[name], self.coordinates[name]
            if isinstance(p, Interval):
                low[x], high[x] = p.low.ravel(), p.high.ravel()
            values = p.values if isinstance(p, Discrete) else np.empty(0)
            firsts = zip(
                range(z.start, z.stop, p._dim // p._blocks),
                range(x.start, x.stop, p._size // p._blocks),
                strict=True,
            )
            blocks += [(p._kind, p._length, s, t, len(support), len(values)) for s, t in firsts]
            support = np.concatenate([support, values])
        return Bijector(self.dim, blocks, low, high, support)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        items = self.parameters.items()
        return {name: numbered(name, p.shape, isinstance(p, Covariance)) for name, p in items}

    @cached_property
    def names(self) -> list[str]:
        """A name for each coordinate."""
        names: list[str] = []
        for name, parameter in self.parameters.items():
            elements = self.variables[name].element_names(name)
            names += [elements[i] for i in parameter._named_elements()]
        return names

    @cached_property
    def discrete(self) -> dict[int, Floats]:
        """The values that each discrete coordinate may take."""
        return {
            j: parameter.values
            for name, parameter in self.parameters.items()
            if isinstance(parameter, Discrete)
            for j in range(self.dim)[self.coordinates[name]]
        }

    def part(self, name: str, flat: Floats) -> Floats:
        """One parameter of each row, shaped (draw, *shape)."""
        return flat[:, self.elements[name]].reshape(len(flat), *self.parameters[name].shape)

    def split(self, flat: Floats) -> Values:
        """Each parameter by name, with integers for the discrete ones."""
        return {
            name: self.part(name, flat).astype(np.int64 if isinstance(p, Discrete) else np.float64)
            for name, p in self.parameters.items()
        }

    def join(self, values: Values) -> Floats:
        """The inverse of `split`."""
        parts = [np.reshape(values[name], (-1, p._size)) for name, p in self.parameters.items()]
        return np.ascontiguousarray(np.concatenate(parts, axis=1), dtype=np.float64)

    @np.errstate(all="ignore")
    def unconstrain(self, flat: Floats) -> Floats:
        """The coordinates of each row; not finite where it is out of range."""
        parts = [
            parameter._unconstrain(self.part(name, flat)).reshape(len(flat), parameter._dim)
            for name, parameter in self.parameters.items()
        ]
        return np.concatenate(parts, axis=1)

    def describe(self, point: Floats) -> str:
        """A point on the user's scale, for a message."""
        values = self.split(self.layout.forward(point[None])[0])
        shown = {n: np.array2string(v[0], separator=", ", threshold=20) for n, v in values.items()}
        return ", ".join(f"{name}={' '.join(text.split())}" for name, text in shown.items())
