"""Named parameters, laid end to end in two vectors.

A "flat" vector holds their elements on the user's scale. A "point" holds their unconstrained
coordinates, of which a simplex and a covariance matrix have fewer than they have elements.
"""

import math
from collections.abc import Mapping

import numpy as np

from psomh._core.custom.bijectors import Bijector, Constraint
from psomh._typing import Floats, Values
from psomh.models.custom.parameters import (
    Covariance,
    Discrete,
    Interval,
    Ordered,
    Parameter,
    Simplex,
)  # fmt: skip
from psomh.posterior import Variable
from psomh.runtime.forks import cached_property

_KINDS = "psomh.Real, Positive, Interval, Ordered, Simplex, Covariance or Discrete"
_CONSTRAINTS = {
    Interval: Constraint.BOUNDED, Ordered: Constraint.ORDERED, Simplex: Constraint.SIMPLEX,
    Covariance: Constraint.COVARIANCE, Discrete: Constraint.DISCRETE,
}  # fmt: skip
_SUM_TOLERANCE = 1e-6  # lets a simplex be given to about single precision


class PlacedParameter:
    """A `declared` parameter, with its `elements` in a flat vector and `coordinates` in a point.

    Attributes:
        block: The shape of the parts that are transformed independently: the last axis of an
            ordered vector or a simplex, one covariance matrix, or else all the elements.
        free: The flat index of each element that has a coordinate, and lends it its name.
        low, high: The bounds of each element.
        values: What a discrete parameter may take, in rising order; otherwise empty.
    """

    def __init__(self, declared: Parameter, first_element: int, first_coordinate: int) -> None:
        self.declared, self.shape = declared, declared.shape
        self.constraint = next(c for kind, c in _CONSTRAINTS.items() if isinstance(declared, kind))
        self.size = math.prod(self.shape)
        self.block: tuple[int, ...] = (self.size,)
        free = np.arange(self.size).reshape(self.shape)
        if isinstance(declared, Covariance):
            self.block, free = self.shape[-2:], free[..., *np.tril_indices(self.shape[-1])]
        elif isinstance(declared, Simplex):
            self.block, free = self.shape[-1:], free[..., :-1]
        elif isinstance(declared, Ordered):
            self.block = self.shape[-1:]
        self.free, self.block_count = free.ravel(), self.size // math.prod(self.block)
        self.elements = slice(first_element, first_element + self.size)
        self.coordinates = slice(first_coordinate, first_coordinate + free.size)
        self.low = np.broadcast_to(getattr(declared, "low", -np.inf), self.shape)
        self.high = np.broadcast_to(getattr(declared, "high", np.inf), self.shape)
        self.discrete = isinstance(declared, Discrete)
        self.values: Floats = getattr(declared, "values", np.empty(0))

    def __repr__(self) -> str:
        return repr(self.declared)

    def part(self, flat: Floats) -> Floats:
        """This parameter in each row, shaped (draw, *shape)."""
        return flat[:, self.elements].reshape(len(flat), *self.shape)

    @np.errstate(all="ignore")
    def unconstrain(self, x: Floats) -> Floats:
        """The coordinates of values shaped (draw, *shape); not finite if they are out of range."""
        match self.constraint:
            case Constraint.BOUNDED:
                floor, ceiling = np.isfinite(self.low), np.isfinite(self.high)
                above = np.where(floor, np.log(x - self.low), 0)
                below = np.where(ceiling, np.log(self.high - x), 0)
                z = np.where(floor | ceiling, above - below, x)
            case Constraint.ORDERED:
                z = np.concatenate([x[..., :1], np.log(np.diff(x))], axis=-1)
            case Constraint.SIMPLEX:
                whole = np.abs(x.sum(axis=-1, keepdims=True) - 1) < _SUM_TOLERANCE
                z = np.where(whole, np.log(x[..., :-1]) - np.log(x[..., -1:]), np.nan)
            case Constraint.COVARIANCE:
                z = _log_cholesky(x)
            case Constraint.DISCRETE:
                z = np.where(np.isin(x, self.values), x, np.nan)
        return z.reshape(len(x), len(self.free))


def _log_cholesky(x: Floats) -> Floats:
    """Column by column, because NumPy's Cholesky raises if any one matrix is out of range."""
    factor = np.zeros_like(x)
    for j in range(x.shape[-1]):
        rest = x[..., j:, j] - (factor[..., j:, :j] * factor[..., j, None, :j]).sum(-1)
        factor[..., j:, j] = rest / np.sqrt(rest[..., :1])
    rows, columns = np.tril_indices(x.shape[-1])
    lower = factor[..., rows, columns]
    return np.where(rows == columns, np.log(lower), lower)


def numbered(name: str, shape: tuple[int, ...], symmetric: bool = False) -> Variable:
    """A variable whose elements are labelled from 0."""
    axes = {f"{name}_dim_{k}": [str(i) for i in range(n)] for k, n in enumerate(shape)}
    return Variable(axes, symmetric=symmetric)


class ParameterSpace:
    """A user's `parameters` in order, each in C order: `size` elements and `dim` coordinates."""

    def __init__(self, parameters: object) -> None:
        if not isinstance(parameters, Mapping):
            raise TypeError(f"parameters must be a dict from names to {_KINDS}, not {parameters!r}")
        if not parameters:
            raise ValueError("parameters must not be empty")
        self.parameters: dict[str, PlacedParameter] = {}
        self.size = self.dim = 0
        for name, declared in parameters.items():
            _check_declaration(name, declared)
            placed = self.parameters[name] = PlacedParameter(declared, self.size, self.dim)
            self.size, self.dim = placed.elements.stop, placed.coordinates.stop
        self.bijector = Bijector(list(self.parameters.values()))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        items = self.parameters.items()
        return {n: numbered(n, p.shape, p.constraint == Constraint.COVARIANCE) for n, p in items}

    @cached_property
    def names(self) -> list[str]:
        """A name for each coordinate."""
        elements = {name: each.element_names(name) for name, each in self.variables.items()}
        return [elements[name][i] for name, p in self.parameters.items() for i in p.free]

    @cached_property
    def discrete(self) -> dict[int, Floats]:
        """The values that each discrete coordinate may take."""
        discrete = [p for p in self.parameters.values() if p.discrete]
        return {j: p.values for p in discrete for j in range(self.dim)[p.coordinates]}

    def split(self, flat: Floats) -> Values:
        """Each parameter by name, with integers for the discrete ones."""
        items = self.parameters.items()
        return {n: p.part(flat).astype(np.int64 if p.discrete else np.float64) for n, p in items}

    def join(self, values: Values) -> Floats:
        """The inverse of `split`."""
        parts = [np.reshape(values[name], (-1, p.size)) for name, p in self.parameters.items()]
        return np.ascontiguousarray(np.concatenate(parts, axis=1), dtype=np.float64)

    def constrain(self, points: Floats) -> Floats:
        """A row with the flat vector of each point, or of the one point."""
        return self.bijector.forward(np.atleast_2d(points))[0]

    def unconstrain(self, flat: Floats) -> Floats:
        """The point of each row; not finite where it is out of range."""
        return np.hstack([p.unconstrain(p.part(flat)) for p in self.parameters.values()])

    def describe(self, point: Floats) -> str:
        """A point on the user's scale, for a message."""
        return described(self.parameters_at(point))

    def parameters_at(self, point: Floats) -> Values:
        return {name: each[0] for name, each in self.split(self.constrain(point)).items()}


def described(values: Values) -> str:
    """One value of each parameter, for a message."""
    shown = {n: np.array2string(v, separator=", ", threshold=20) for n, v in values.items()}
    return ", ".join(f"{name}={' '.join(text.split())}" for name, text in shown.items())


def _check_declaration(name: object, declared: object) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name == "rng":
        raise ValueError(f"parameters must be named as arguments other than rng, not {name!r}")
    if not isinstance(declared, Parameter):
        hint = ": add the parentheses" if isinstance(declared, type) else ""
        raise TypeError(f"parameters[{name!r}] must be a {_KINDS}, not {declared!r}{hint}")
