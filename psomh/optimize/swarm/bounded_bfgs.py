"""BFGS within bounds, as a plan: each gradient is one batch of differences."""

from collections.abc import Generator

import numpy as np

from psomh._typing import Floats
from psomh.numerics.quasi_newton import bfgs_update
from psomh.optimize.search_space import SearchSpace
from psomh.optimize.swarm.search import Arena, Plan

MOST_DENSE = 1000
"""The most coordinates for which a method may keep a square matrix."""
_RECENT = 10


def descend(arena: Arena, point: Floats, cost: float, evaluations: int) -> Plan:
    """Go downhill from `point` for about `evaluations`, or until that is no longer worthwhile."""
    space, ledger = arena.space, arena.ledger
    if not np.isfinite(cost) or space.dim > MOST_DENSE:
        return
    until, costs = ledger.evaluations + evaluations, [cost]
    inverse, central = None, False
    slope = yield from _differences(space, point, cost, central)
    while ledger.evaluations < until:
        direction = _direction(space, point, slope, inverse)
        moved, lower = yield from _line_search(space, point, cost, direction, slope)
        if not cost - lower > 1e-15 * abs(cost):
            if central:
                return
            central = True  # near a minimum, the error of forward differences is all that is left
            slope = yield from _differences(space, point, cost, central)
            continue
        costs.append(lower)
        if len(costs) > _RECENT and costs[-_RECENT] - lower <= max(
            1e-2 * (lower - ledger.cost), 1e-14 * (costs[0] - lower) * central
        ):
            return
        step, last_slope, point, cost = moved - point, slope, moved, lower
        slope = yield from _differences(space, point, cost, central)
        inverse = _learn(space, inverse, step, np.where(step == 0, 0.0, slope - last_slope))


def _metric(space: SearchSpace) -> Floats:
    """The box's proportions are all that is known at first of the coordinates' scales."""
    width = np.where(space.width > 0, space.width, 1.0)
    return (width / width.max()) ** 2


def _learn(
    space: SearchSpace, inverse: Floats | None, step: Floats, change: Floats
) -> Floats | None:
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
    return direction / np.abs(direction).max() * 0.1 * (space.width.max() or 1.0)


def _differences(
    space: SearchSpace, point: Floats, cost: float, central: bool
) -> Generator[Floats, Floats, Floats]:
    """One-sided at a bound, and 0 where the objective is not finite."""
    typical = np.where(space.width > 0, np.minimum(0.1 * space.width, 1.0), 1.0)
    step = (1e-6 if central else 1.5e-8) * np.maximum(np.abs(point), typical)
    step = np.where(space.upper - point >= np.minimum(step, point - space.lower), step, -step)
    ahead = space.clip(point + np.diag(step))
    if central:
        behind = space.clip(point - np.diag(step))
        above, below = (yield np.concatenate([ahead, behind])).reshape(2, -1)
        slope = (above - below) / (ahead - behind).diagonal()
    else:
        slope = ((yield ahead) - cost) / (ahead.diagonal() - point)
    return np.where(np.isfinite(slope), slope, 0.0)


def _line_search(
    space: SearchSpace, point: Floats, cost: float, direction: Floats, slope: Floats
) -> Generator[Floats, Floats, tuple[Floats, float]]:
    """The best of a few parabolic guesses: they are cheap beside the next gradient."""
    fall = -(slope @ direction)
    best, least, size = point, cost, 1.0
    if not (fall > 0 and np.isfinite(direction).all()):
        return best, least
    for _ in range(12):
        trial = space.clip(point + size * direction)
        value = (yield trial[None])[0]
        if value < least:
            best, least = trial, value
        elif least < cost:
            break
        excess = value - cost + size * fall
        factor = np.clip(0.5 * size * fall / excess, 0.1, 4.0) if excess > 0 else 4.0
        if least < cost and 0.7 < factor < 1.4:
            break
        size *= factor
    return best, least
