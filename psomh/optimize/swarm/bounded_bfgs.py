"""BFGS within bounds. It yields the points that it needs, and is sent their costs."""

from collections.abc import Generator

import numpy as np

from psomh._core.swarm.search_population import SearchRecord
from psomh._typing import Floats
from psomh.numerics.finite_differences import bounded_gradient
from psomh.numerics.quasi_newton import bfgs_update
from psomh.optimize.search_space import SearchSpace

MOST_DENSE = 1000  # with more coordinates, a square matrix costs too much to update
_FIRST_STEP = 0.1  # of the starting box, which is the only guide to the scale at first
# A descent is given up if its recent steps closed only a small share of its gap to the best cost.
_RECENT, _LEAST_CLOSED = 10, 1e-2
# A line search seeks the parabola's vertex, within limits, until it is already close to that.
_MOST_TRIALS, _SHRINK, _GROW, _CLOSE = 12, 0.1, 4.0, (0.7, 1.4)


def bounded_bfgs(
    space: SearchSpace, record: SearchRecord, point: Floats, cost: float, evaluations: int
) -> Generator[Floats, Floats, None]:
    """Go downhill from `point` for about `evaluations`, or until that is no longer worthwhile."""
    if not np.isfinite(cost) or space.dim > MOST_DENSE:
        return
    until, costs = record.evaluations + evaluations, [cost]
    typical = np.where(space.width > 0, np.minimum(_FIRST_STEP * space.width, 1.0), 1.0)
    inverse, central = None, False
    slope = yield from bounded_gradient(point, cost, space.lower, space.upper, typical, central)
    while record.evaluations < until:
        direction = _direction(space, point, slope, inverse)
        moved, lower = yield from _line_search(space, point, cost, direction, slope)
        step, last_slope = np.zeros_like(point), slope
        if cost - lower > 1e-15 * abs(cost):
            costs.append(lower)
            noise = 1e-14 * (costs[0] - lower) * central
            least_gain = max(_LEAST_CLOSED * (lower - record.cost), noise)
            if len(costs) > _RECENT and costs[-_RECENT] - lower <= least_gain:
                return
            step, point, cost = moved - point, moved, lower
        elif central:
            return
        else:
            central = True  # near a minimum, the error of forward differences is all that is left
        slope = yield from bounded_gradient(point, cost, space.lower, space.upper, typical, central)
        inverse = _learn(space, inverse, step, np.where(step == 0, 0.0, slope - last_slope))


def _metric(space: SearchSpace) -> Floats:
    """The box's proportions are all that is known at first of the coordinates' scales."""
    width = np.where(space.width > 0, space.width, 1.0)
    return (width / width.max()) ** 2


def _learn(
    space: SearchSpace, inverse: Floats | None, step: Floats, change: Floats
) -> Floats | None:
    """The inverse curvature after a step; None while nothing is known of it."""
    if not 0 < step @ change < np.inf:
        return inverse
    if inverse is None:
        metric = _metric(space)
        inverse = np.diag(metric * (step @ (step / metric)) / (step @ change))
    inverse = bfgs_update(inverse, step, change)
    return inverse if np.isfinite(inverse).all() else None


def _direction(space: SearchSpace, point: Floats, slope: Floats, inverse: Floats | None) -> Floats:
    """A coordinate that is pressed against a bound stays there."""
    free = np.where(slope > 0, point > space.lower, point < space.upper)
    if inverse is not None:
        return -(inverse @ (slope * free)) * free
    direction = -_metric(space) * slope * free
    return direction / np.abs(direction).max() * _FIRST_STEP * (space.width.max() or 1.0)


def _line_search(
    space: SearchSpace, point: Floats, cost: float, direction: Floats, slope: Floats
) -> Generator[Floats, Floats, tuple[Floats, float]]:
    """The best of a few parabolic guesses: they are cheap beside the next gradient."""
    fall = -(slope @ direction)
    best, least, size = point, cost, 1.0
    if not (fall > 0 and np.isfinite(direction).all()):
        return best, least
    for _ in range(_MOST_TRIALS):
        trial = space.clip(point + size * direction)
        value = (yield trial[None])[0]
        if value < least:
            best, least = trial, value
        elif least < cost:
            break
        excess = value - cost + size * fall
        factor = np.clip(0.5 * size * fall / excess, _SHRINK, _GROW) if excess > 0 else _GROW
        if least < cost and _CLOSE[0] < factor < _CLOSE[1]:
            break
        size *= factor
    return best, least
