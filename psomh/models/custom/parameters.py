"""The kinds of parameter that a `Model` can have."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.custom.bijectors import Kind
from psomh._typing import Floats
from psomh.runtime import validate

Shape: TypeAlias = int | Sequence[int]
_MOST_AXES = 16
_MOST_VALUES = 10_000_000


def _shape(shape: Any) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    if len(lengths) > _MOST_AXES:
        raise ValueError(f"shape must have at most {_MOST_AXES} axes, not {len(lengths)}")
    return tuple(validate.integer("shape", length) for length in lengths)


class Parameter:
    """An array whose last axes form blocks, each made from its own unconstrained coordinates."""

    shape: tuple[int, ...]
    _kind: Kind
    _block_axes = 1

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    @property
    def _length(self) -> int:
        """The length of a block, or the side of a matrix."""
        return self.shape[-1]

    @property
    def _blocks(self) -> int:
        return self._size // self._length**self._block_axes

    @property
    def _dim(self) -> int:
        """The number of coordinates."""
        return self._size

    def _unconstrain(self, values: Floats) -> Floats:
        """The coordinates of values shaped (draw, *shape); not finite if out of range."""
        raise NotImplementedError

    def _named_elements(self) -> Any:
        """The flat index of the element that lends each coordinate its name."""
        return np.arange(self._size)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape or ''})"


class _Elementwise(Parameter):
    @property
    def _length(self) -> int:
        return self._size


class Interval(_Elementwise):
    """Numbers between `low` and `high`, which may be arrays and may be infinite."""

    _kind = Kind.BOUNDED

    def __init__(self, low: ArrayLike, high: ArrayLike, shape: Shape | None = None) -> None:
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

    def _unconstrain(self, values: Floats) -> Floats:
        floor, ceiling = np.isfinite(self.low), np.isfinite(self.high)
        above = np.where(floor, np.log(values - self.low), 0)
        below = np.where(ceiling, np.log(self.high - values), 0)
        return np.where(floor | ceiling, above - below, values)

    def __repr__(self) -> str:
        if type(self) is not Interval:
            return super().__repr__()
        low, high = (e.flat[0] if (e == e.flat[0]).all() else e for e in (self.low, self.high))
        return f"Interval({low}, {high}{f', {self.shape}' if self.shape else ''})"


class Real(Interval):
    """Any real numbers: `Real()` is a scalar, `Real(4)` a vector, `Real((2, 3))` a matrix."""

    def __init__(self, shape: Shape = ()) -> None:
        super().__init__(-math.inf, math.inf, shape)


class Positive(Interval):
    """Numbers above zero."""

    def __init__(self, shape: Shape = ()) -> None:
        super().__init__(0, math.inf, shape)


class Ordered(Parameter):
    """Real numbers that increase along the last axis."""

    _kind = Kind.ORDERED

    def __init__(self, shape: Shape) -> None:
        self.shape = _shape(shape)
        if not self.shape:
            raise ValueError("shape must have an axis to be ordered along")

    def _unconstrain(self, values: Floats) -> Floats:
        return np.concatenate([values[..., :1], np.log(np.diff(values))], axis=-1)


class Simplex(Parameter):
    """Positive numbers that sum to 1 along the last axis. A density is of all but the last."""

    _kind = Kind.SIMPLEX

    def __init__(self, shape: Shape) -> None:
        self.shape = _shape(shape)
        if not self.shape or self.shape[-1] < 2:
            raise ValueError(f"shape must end in a length of at least 2, not {shape}")

    @property
    def _dim(self) -> int:
        return self._size - self._blocks

    def _unconstrain(self, values: Floats) -> Floats:
        whole = np.abs(values.sum(axis=-1, keepdims=True) - 1) < 1e-6
        return np.where(whole, np.log(values[..., :-1]) - np.log(values[..., -1:]), np.nan)

    def _named_elements(self) -> Any:
        return np.arange(self._size).reshape(self.shape)[..., :-1].ravel()


class Covariance(Parameter):
    """A positive definite matrix of `size` rows, or `shape` of them.

    A density is of the lower triangle, as the Wishart's is.
    """

    _kind = Kind.COVARIANCE
    _block_axes = 2

    def __init__(self, size: int, shape: Shape = ()) -> None:
        size = validate.integer("size", size)
        self.shape = (*_shape(shape), size, size)

    @property
    def _dim(self) -> int:
        return self._blocks * self._length * (self._length + 1) // 2

    def _unconstrain(self, values: Floats) -> Floats:
        # Column by column, because NumPy's Cholesky raises if any one matrix is out of range.
        factor = np.zeros_like(values)
        for j in range(self._length):
            rest = values[..., j:, j] - (factor[..., j:, :j] * factor[..., j, None, :j]).sum(-1)
            factor[..., j:, j] = rest / np.sqrt(rest[..., :1])
        rows, columns = np.tril_indices(self._length)
        lower = factor[..., rows, columns]
        return np.where(rows == columns, np.log(lower), lower)

    def _named_elements(self) -> Any:
        rows, columns = np.tril_indices(self._length)
        return np.arange(self._size).reshape(self.shape)[..., rows, columns].ravel()

    def __repr__(self) -> str:
        return f"Covariance({self._length}{f', {self.shape[:-2]}' if self.shape[:-2] else ''})"


class Discrete(_Elementwise):
    """Integers from `values`. `Discrete(3)` takes 0, 1 and 2, as `Discrete(range(3))` does."""

    _kind = Kind.DISCRETE

    def __init__(self, values: int | Sequence[int], shape: Shape = ()) -> None:
        self.shape = _shape(shape)
        if not hasattr(values, "__len__"):
            values = range(validate.integer("values", values))
        assert not isinstance(values, int)
        if not 0 < len(values) <= _MOST_VALUES:
            raise ValueError(f"values must hold 1 to {_MOST_VALUES:,} integers, not {len(values)}")
        given = validate.float_array("values", values, ndim=1)
        whole = (given == np.round(given)) & (np.abs(given) < 2**53)
        validate.require("values", given, whole, "be integers")
        self.values = np.unique(given)

    def _unconstrain(self, values: Floats) -> Floats:
        return np.where(np.isin(values, self.values), values, np.nan)

    def __repr__(self) -> str:
        values = np.array2string(self.values.astype(np.int64), separator=", ", threshold=8)
        return f"Discrete({values}{f', {self.shape}' if self.shape else ''})"
