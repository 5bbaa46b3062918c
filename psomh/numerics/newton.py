"""Damped Newton ascent, unaffected by the scale of any coordinate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from psomh._typing import Floats

Value = Callable[[Floats], float]
Gradient = Callable[[Floats], tuple[float, Floats]]
"""The value at a point, and its gradient."""

HORIZON = 1e50
"""No climb goes beyond this, so one up an endless slope ends before anything overflows."""
_LEAST_PIVOT = 3e-7
"""Below this, a Cholesky pivot of a matrix with unit diagonal is no more than rounding."""
_LEAST_EIGENVALUE = 1e-8
"""Of a matrix with unit diagonal. It keeps a step along a flat direction finite."""
_NEGLIGIBLE_GAIN = 1e-3
"""A climb that could gain less than this is within 0.05 standard deviations of its peak."""
_ARMIJO = 1e-4
"""The share of the slope's promise that a step must deliver, as is usual in line searches."""
_SHRINK, _HALVE, _MOST_TRIALS = 0.1, 0.5, 100
"""A step that fails goes to the peak of a parabola, but by a factor within these safeguards."""
_SHORT = 1e-3
"""A search ends once the step, and its promise beside the rounding, are both this small."""
_FADING, _LONGEST = 0.6, 1e6
"""A quadratic gains half the slope. More means a fading curvature, so the step is doubled."""
_CONVERGING = 0.1
"""Where no gain can be seen, a climb goes on while the promised gain falls this fast."""


@dataclass(frozen=True)
class NewtonStep:
    """A direction in which to search. If it is `safe`, it is taken whole, without a search."""

    direction: Floats
    safe: bool = False


@dataclass(frozen=True)
class LocalQuadratic:
    """What Newton's method knows at a point. Subclasses hold the curvature in their own way."""

    point: Floats
    value: float
    gradient: Floats
    definite: bool
    shortfall: float
    """The gain that one more step promises."""

    def step(self) -> NewtonStep:
        raise NotImplementedError


Local = TypeVar("Local", bound=LocalQuadratic)


@dataclass(frozen=True)
class DenseQuadratic(LocalQuadratic):
    """A local quadratic with a dense Hessian."""

    precision: Floats
    """The negative Hessian."""
    root: Floats
    """See `inverse_root`."""

    def step(self) -> NewtonStep:
        whitened = self.gradient @ self.root
        if not self.definite and self.root[:, 0] @ self.precision @ self.root[:, 0] < -0.5:
            # That product is -1 at a saddle and near 0 on a flat. Only a push leaves a saddle.
            whitened[0] += math.copysign(1.0, whitened[0])
        return NewtonStep(self.root @ whitened)

    @property
    def converged(self) -> bool:
        return self.definite and self.shortfall < _NEGLIGIBLE_GAIN


def equilibrated(precision: Floats) -> tuple[Floats, Floats]:
    """The matrix scaled to a diagonal of 1, 0 or -1, and the scale of each coordinate."""
    diagonal = np.abs(precision.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return precision * scale * scale[:, None], scale


def inverse_root(precision: Floats) -> tuple[Floats, bool]:
    """R with R R' the inverse of `precision`, and whether `precision` is positive definite.

    If it is, R is upper triangular. If not, R comes from the eigenvalues' magnitudes, and its
    first column is the direction of least curvature: good for searching, but no covariance.
    """
    scaled, scale = equilibrated(precision)
    if not np.isfinite(scaled).all():
        return np.eye(len(scale)), False
    factor, failed = lapack.dpotrf(scaled)
    if not failed and factor.diagonal().min() > _LEAST_PIVOT:
        return np.multiply(scale[:, None], lapack.dtrtri(factor)[0], order="C"), True
    values, vectors = np.linalg.eigh(scaled)
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE)), False


def rounding(value: float) -> float:
    """A gain too small to be seen reliably in a sum of this size."""
    return 1e-10 + 1e-14 * abs(value)


def line_search(
    value: Value, point: Floats, height: float, direction: Floats, gradient: Floats
) -> tuple[float, float]:
    """A multiple of `direction` that gains on `height`, or 0, and the value there."""

    def value_at(size: float) -> float:
        moved = point + size * direction
        return value(moved) if np.abs(moved).max() < HORIZON else -math.inf

    size, slope = 1.0, float(gradient @ direction)
    for _ in range(_MOST_TRIALS):
        trial = value_at(size)
        if height + _ARMIJO * size * slope < trial < math.inf:
            break
        deficit = height + size * slope - trial
        size *= min(max(0.5 * size * slope / deficit if deficit > 0 else 0, _SHRINK), _HALVE)
        if size < _SHORT and not size * slope > _SHORT * rounding(height):
            return 0.0, height
    else:
        return 0.0, height
    if size == 1 and trial - height > _FADING * slope:
        while size < _LONGEST and trial < (further := value_at(2 * size)) < math.inf:
            size, trial = 2 * size, further
    return size, trial


def derivatives_at(
    gradient: Gradient, hessian: Callable[[Floats], Floats], point: Floats
) -> DenseQuadratic:
    """The derivatives at `point`, without moving."""
    precision = -hessian(point)
    (height, slope), (root, definite) = gradient(point), inverse_root(precision)
    whitened = slope @ root
    shortfall = 0.5 * float(whitened @ whitened)
    return DenseQuadratic(point, height, slope, definite, shortfall, precision, root)


def newton(
    gradient: Gradient,
    hessian: Callable[[Floats], Floats],
    start: Floats,
    *,
    value: Value | None = None,
    tolerance: float = 1e-14,
    max_steps: int = 200,
    spent: Callable[[], bool] | None = None,
) -> DenseQuadratic:
    """`ascend` with a dense Hessian. Check `converged` on the result.

    `gradient` returns the value too; `value` is a cheaper way to get that alone.
    """
    value = value or (lambda point: gradient(point)[0])
    local_at = partial(derivatives_at, gradient, hessian)
    return ascend(local_at, value, start, tolerance, max_steps, spent)


@np.errstate(all="ignore")
def ascend(
    local_at: Callable[[Floats], Local], value: Value, start: Floats, tolerance: float,
    max_steps: int, spent: Callable[[], bool] | None = None,
) -> Local:  # fmt: skip
    """Newton's method: climb until a step promises less than `tolerance`, or no step gains.

    A value that is not finite marks a point as out of bounds. `spent` is asked after each step
    whether a budget has run out.
    """
    here = local_at(np.array(start, dtype=np.float64))
    for _ in range(max_steps):
        if not math.isfinite(here.shortfall) or (here.definite and here.shortfall < tolerance):
            break
        step, size = here.step(), 1.0
        # Where a gain is lost in the rounding of the values, the gradient can still see it.
        if not (step.safe or (here.definite and here.shortfall < rounding(here.value))):
            size, _ = line_search(value, here.point, here.value, step.direction, here.gradient)
        if not size:
            break
        last, here = here, local_at(here.point + size * step.direction)
        if not math.isfinite(here.value):
            return last
        gained = here.value - last.value > rounding(last.value)
        if not gained and not (here.definite and here.shortfall < _CONVERGING * last.shortfall):
            break
        if spent is not None and spent():
            break
    return here
