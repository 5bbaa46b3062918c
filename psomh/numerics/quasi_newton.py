"""Quasi-Newton ascent, and the updates of its inverse curvature."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from psomh._typing import Floats
from psomh.numerics.newton import Gradient, Value, line_search, rounding

Update = Callable[[Floats, Floats, Floats], Floats]
"""A new inverse from the old one, a step, and the change in the gradient of the cost."""
_LEAST_SLOPE = 1e-10  # along a full step; a smaller gain in log density is lost in rounding


def bfgs_update(inverse: Floats, step: Floats, change: Floats) -> Floats:
    image, curvature = inverse @ change, step @ change
    half = np.outer(step / curvature, 0.5 * (1 + change @ image / curvature) * step - image)
    return inverse + half + half.T


def dfp_update(inverse: Floats, step: Floats, change: Floats) -> Floats:
    image = inverse @ change
    return (
        inverse + np.outer(step, step / (step @ change)) - np.outer(image, image / (change @ image))
    )


def quasi_newton(
    value: Value,
    gradient: Gradient,
    point: Floats,
    inverse: Floats,
    update: Update = bfgs_update,
) -> Iterator[tuple[Floats, float]]:
    """The point and its value, at the start and after each step. `inverse` is a first guess."""
    height, slope = gradient(point)
    yield point, height
    while True:
        direction = inverse @ slope
        if not _LEAST_SLOPE < slope @ direction < math.inf:
            return
        # The curvature is only a guess, so the first trial stays near the point's own scale.
        direction /= max(1.0, np.max(np.abs(direction) / (2 + 2 * np.abs(point))))
        size, _ = line_search(value, point, height, direction, slope)
        if not size:
            return
        step, last_height, last_slope = size * direction, height, slope
        point = point + step
        height, slope = gradient(point)
        if 0 < step @ (last_slope - slope) < math.inf:
            inverse = update(inverse, step, last_slope - slope)
        yield point, height
        if not height - last_height > rounding(height):
            return
