"""The kinds of parameter that a `Model` can have. They only check and hold a declaration."""

import math
from collections.abc import Sequence, Sized
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psomh.runtime import validate

ShapeLike: TypeAlias = int | Sequence[int]
_MOST_AXES = 16  # well under the limits of NumPy and of `NamedCall`, since draws add axes
_MOST_VALUES = 10_000_000  # a discrete parameter's values are all held in memory


def _shape(shape: object) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    if len(lengths) > _MOST_AXES:
        raise ValueError(f"shape must have at most {_MOST_AXES} axes, not {len(lengths)}")
    return tuple(validate.integer("shape", length) for length in lengths)


class Parameter:
    """The declaration of an array of unknowns. The package works with its `PlacedParameter`."""

    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape or ''})"


class Interval(Parameter):
    """A `Model`'s parameter that lies between two bounds.

    Args:
        low, high: The bounds, which may be arrays and may be infinite.
        shape: The parameter's shape. By default, that of the bounds.

    Example:
        >>> psomh.Interval(0, [1, 10]).shape
        (2,)
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, shape: ShapeLike | None = None) -> None:
        try:
            ends = np.broadcast_arrays(np.array(low, dtype=float), np.array(high, dtype=float))
        except (TypeError, ValueError) as error:
            raise ValueError(f"low and high must be numbers of one shape: {error}") from None
        self.shape = _shape(ends[0].shape if shape is None else shape)
        try:
            self.low, self.high = (np.broadcast_to(end, self.shape) for end in ends)
        except ValueError:
            raise ValueError(
                f"low and high have shape {ends[0].shape}, which does not fit shape {self.shape}"
            ) from None
        validate.require("low", self.low, np.asarray(self.low < self.high), "be less than high")

    def __repr__(self) -> str:
        if type(self) is not Interval:
            return super().__repr__()
        low, high = (e.flat[0] if (e == e.flat[0]).all() else e for e in (self.low, self.high))
        return f"Interval({low}, {high}{f', {self.shape}' if self.shape else ''})"


class Real(Interval):
    """A `Model`'s parameter that may be any real numbers.

    Args:
        shape: () for a scalar, 4 for a vector, (2, 3) for a matrix.

    Example:
        >>> psomh.Model(lambda beta: -beta @ beta / 2, {"beta": psomh.Real(4)})
        Model(beta=Real((4,)))
    """

    def __init__(self, shape: ShapeLike = ()) -> None:
        super().__init__(-math.inf, math.inf, shape)


class Positive(Interval):
    """A `Model`'s parameter that is above zero.

    Args:
        shape: As for `Real`.

    Example:
        >>> psomh.Model(lambda sigma: -sigma, {"sigma": psomh.Positive()})
        Model(sigma=Positive())
    """

    def __init__(self, shape: ShapeLike = ()) -> None:
        super().__init__(0, math.inf, shape)


class Ordered(Parameter):
    """A `Model`'s parameter whose real numbers increase along the last axis.

    Args:
        shape: A length, or a tuple of them.

    Example:
        >>> psomh.Model(lambda cuts: -cuts @ cuts / 2, {"cuts": psomh.Ordered(3)})
        Model(cuts=Ordered((3,)))
    """

    def __init__(self, shape: ShapeLike) -> None:
        self.shape = _shape(shape)
        if not self.shape:
            raise ValueError("shape must have an axis to be ordered along")


class Simplex(Parameter):
    """A `Model`'s parameter whose positive numbers sum to 1 along the last axis.

    A density is of all but the last of them, as the Dirichlet's is.

    Args:
        shape: A length of at least 2, or a tuple that ends in one.

    Example:
        >>> psomh.Model(lambda p: np.log(p) @ [4, 1, 2], {"p": psomh.Simplex(3)})
        Model(p=Simplex((3,)))
    """

    def __init__(self, shape: ShapeLike) -> None:
        self.shape = _shape(shape)
        if not self.shape or self.shape[-1] < 2:
            raise ValueError(f"shape must end in a length of at least 2, not {shape}")


class Covariance(Parameter):
    """A `Model`'s parameter that is a positive definite matrix.

    A density is of the lower triangle, as the Wishart's is.

    Args:
        size: The number of rows.
        shape: For an array of such matrices, its leading axes.

    Example:
        >>> psomh.Covariance(3, shape=2).shape
        (2, 3, 3)
    """

    def __init__(self, size: int, shape: ShapeLike = ()) -> None:
        size = validate.integer("size", size)
        self.shape = (*_shape(shape), size, size)

    def __repr__(self) -> str:
        return f"Covariance({self.shape[-1]}{f', {self.shape[:-2]}' if self.shape[:-2] else ''})"


class Discrete(Parameter):
    """A `Model`'s parameter that takes whole numbers.

    Args:
        values: The integers that it may take, or a count n for 0 to n - 1.
        shape: As for `Real`.

    Example:
        >>> psomh.Discrete(3)
        Discrete([0, 1, 2])
    """

    def __init__(self, values: int | Sequence[int], shape: ShapeLike = ()) -> None:
        self.shape = _shape(shape)
        if not isinstance(values, Sized):
            values = range(validate.integer("values", values))
        if not 0 < len(values) <= _MOST_VALUES:
            raise ValueError(f"values must hold 1 to {_MOST_VALUES:,} integers, not {len(values)}")
        given = validate.float_array("values", values, ndim=1)
        whole = (given == np.round(given)) & (np.abs(given) < 2**53)
        validate.require("values", given, whole, "be integers")
        self.values = np.unique(given)

    def __repr__(self) -> str:
        values = np.array2string(self.values.astype(np.int64), separator=", ", threshold=8)
        return f"Discrete({values}{f', {self.shape}' if self.shape else ''})"
