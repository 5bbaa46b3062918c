"""Bounds and the starting box, from the many ways in which a user may give them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.swarm.search_population import LARGEST
from psomh._typing import Floats
from psomh.runtime import validate


@runtime_checkable
class ScipyBounds(Protocol):
    lb: ArrayLike
    ub: ArrayLike


Box = ScipyBounds | Sequence[object] | Floats
"""A user's `bounds` or `init`."""


@dataclass(frozen=True)
class SearchSpace:
    """The search never leaves [lower, upper], and starts within [low, high]."""

    lower: Floats
    upper: Floats
    low: Floats
    high: Floats
    x0: Floats | None

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def width(self) -> Floats:
        return self.high - self.low

    def clip(self, points: Floats) -> Floats:
        """Within the bounds, even if a coordinate is NaN."""
        return np.fmin(np.fmax(points, self.lower), self.upper)

    def draw(self, count: int, rng: np.random.Generator, with_x0: bool = False) -> Floats:
        """Points uniform in the starting box. `with_x0` puts `x0`, if there is one, first."""
        points = self.clip(self.low + self.width * rng.random((count, self.dim)))
        if with_x0 and self.x0 is not None:
            points[0] = self.x0
        return points


def _is_bounds(value: object) -> bool:
    """Whether this is a `scipy.optimize.Bounds` or a sequence of pairs."""
    return isinstance(value, ScipyBounds) or np.array(value, dtype=object).shape[1:] == (2,)


def make_space(bounds: object, init: Box | None, x0: object) -> SearchSpace:
    """Check the arguments of the same names, and fill in what they leave open."""
    if bounds is None and _is_bounds(x0):
        x0, bounds = None, x0
    start = None if x0 is None else np.atleast_1d(validate.float_array("x0", x0))
    limits = (np.array(-np.inf), np.array(np.inf)) if bounds is None else _limits(bounds)
    box = () if init is None else _corners(init)
    dim = _dimension({"x0": () if start is None else (start,), "bounds": limits, "init": box})
    lower, upper = (np.broadcast_to(limit, dim) for limit in limits)
    validate.require("bounds", lower, lower <= upper, "have no lower limit above the upper one")
    lower, upper = np.maximum(lower, -LARGEST), np.minimum(upper, LARGEST)
    validate.require("bounds", lower, lower <= upper, f"overlap [-{LARGEST:g}, {LARGEST:g}]")
    if start is not None:
        validate.require("x0", start, (lower <= start) & (start <= upper), "be within the bounds")
    low, high = box or _default_box(lower, upper, start)
    low, high = np.maximum(low, lower), np.minimum(high, upper)
    roomy = (low < high) | ((low == high) & (lower == upper))
    validate.require("init", low, roomy, "be (low, high), a box with some width within the bounds")
    return SearchSpace(lower, upper, low, high, start)


def _limits(bounds: object) -> tuple[Floats, Floats]:
    if not _is_bounds(bounds):
        raise ValueError(
            "bounds must be a (low, high) pair for each coordinate, or a "
            f"scipy.optimize.Bounds(lows, highs), not {bounds!r}"
        )
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, ScipyBounds) else np.array(bounds, "O").T
    try:
        lower, upper = (
            np.array([open_end if limit is None else limit for limit in np.ravel(side)], float)
            for side, open_end in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"bounds must hold numbers or None: {error}") from None
    validate.require("bounds", lower, ~np.isnan(lower), "not be NaN")
    validate.require("bounds", upper, ~np.isnan(upper), "not be NaN")
    if isinstance(bounds, ScipyBounds) and len(lower) == len(upper) == 1:
        return lower.reshape(()), upper.reshape(())  # Bounds(0, 1) covers every coordinate
    return lower, upper


def _corners(init: Box) -> tuple[Floats, ...]:
    if isinstance(init, ScipyBounds):
        init = _limits(init)
    if not hasattr(init, "__len__") or len(init) != 2:
        raise ValueError(f"init must be (low, high), each a number or a vector, not {init!r}")
    return tuple(validate.float_array("init", corner) for corner in init)


def _dimension(given: dict[str, tuple[Floats, ...]]) -> int:
    shapes = [(name, array.shape) for name in given for array in given[name] if array.ndim]
    if not shapes:
        raise ValueError("give x0, bounds or init with an entry for each coordinate")
    for name, shape in shapes:
        if len(shape) != 1 or not shape[0]:
            raise ValueError(f"{name} must have one entry for each coordinate, not shape {shape}")
        if shape != shapes[0][1]:
            first, expected = shapes[0]
            raise ValueError(f"{name} has {shape[0]} coordinates, but {first} has {expected[0]}")
    return int(shapes[0][1][0])


def _default_box(lower: Floats, upper: Floats, x0: Floats | None) -> tuple[Floats, Floats]:
    """The bounds where both are finite; elsewhere, around x0 or the allowed point nearest 0."""
    centre = np.clip(0.0, lower, upper) if x0 is None else x0
    reach = np.maximum(np.abs(centre), 1.0)
    closed = (lower > -LARGEST) & (upper < LARGEST)
    return np.where(closed, lower, centre - reach), np.where(closed, upper, centre + reach)
