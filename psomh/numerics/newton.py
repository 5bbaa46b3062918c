"""Damped Newton ascent, unaffected by the scale of any coordinate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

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
_NEGLIGIBLE_GAIN = 1e-3


@dataclass(frozen=True)
class Ascent:
    """Where Newton's method ended, and the derivatives there."""

    point: Floats
    value: float
    gradient: Floats
    precision: Floats
    """The negative Hessian."""
    root: Floats
    """See `inverse_root`."""
    definite: bool
    shortfall: float
    """The gain that one more step promises."""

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
    for _ in range(100):
        trial = value_at(size)
        if height + 1e-4 * size * slope < trial < math.inf:
            break
        deficit = height + size * slope - trial
        size *= min(max(0.5 * size * slope / deficit, 0.1), 0.5) if deficit > 0 else 0.1
        if size < 1e-3 and not size * slope > 1e-3 * rounding(height):
            return 0.0, height
    else:
        return 0.0, height
    # A quadratic gains half the slope. More means that the curvature is fading, as exp's does.
    if size == 1 and trial - height > 0.6 * slope:
        while size < 1e6 and trial < (further := value_at(2 * size)) < math.inf:
            size, trial = 2 * size, further
    return size, trial


def survey(gradient: Gradient, hessian: Callable[[Floats], Floats], point: Floats) -> Ascent:
    """The derivatives at `point`, without moving."""
    precision = -hessian(point)
    height, slope = gradient(point)
    root, definite = inverse_root(precision)
    whitened = slope @ root
    return Ascent(point, height, slope, precision, root, definite, 0.5 * float(whitened @ whitened))


def newton(
    gradient: Gradient,
    hessian: Callable[[Floats], Floats],
    start: Floats,
    *,
    value: Value | None = None,
    tolerance: float = 1e-14,
    max_steps: int = 200,
) -> Ascent:
    """Climb until a step promises less than `tolerance`, or until no step gains.

    `gradient` returns the value too; `value` is a cheaper way to get that alone. A value that is
    not finite marks a point as out of bounds. Check `converged` on the result.
    """
    value = value or (lambda point: gradient(point)[0])
    with np.errstate(all="ignore"):
        here = survey(gradient, hessian, np.array(start, dtype=np.float64))
        for _ in range(max_steps):
            if not math.isfinite(here.shortfall) or (here.definite and here.shortfall < tolerance):
                break
            step = _next_step(here, value)
            if step is None:
                break
            last, here = here, survey(gradient, hessian, here.point + step)
            if not math.isfinite(here.value):
                return last
            gained = here.value - last.value > rounding(last.value)
            if not gained and not (here.definite and here.shortfall < 0.1 * last.shortfall):
                break
    return here


def _next_step(here: Ascent, value: Value) -> Floats | None:
    whitened = here.gradient @ here.root
    if here.definite and here.shortfall < rounding(here.value):
        return here.root @ whitened  # the gradient can still see what the values cannot
    if not here.definite and here.root[:, 0] @ here.precision @ here.root[:, 0] < -0.5:
        whitened[0] += math.copysign(1.0, whitened[0])  # leaves a saddle, where the gradient is 0
    direction = here.root @ whitened
    size, _ = line_search(value, here.point, here.value, direction, here.gradient)
    return size * direction if size else None
