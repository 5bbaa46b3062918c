"""Searches on the marginal density of the hyperparameters theta.

Its coordinates are logarithms, so one step for differences and one longest move suit all data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from psomh._core.latent.theta_climbs import LONGEST_MOVE, RIDGE_STEP, local_normal, ridge, scores
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics.newton import LocalQuadratic, NewtonStep, ascend

Score = Callable[[Floats], Floats]

_CLIMB_STEPS, _CLIMB_TOLERANCE = 2, 5e-5
"""A climb is short, because the quadratic is fitted again after it. It stops within 0.01 sds."""
_EXACT_CLIMB_STEPS = 12
"""Where fitting it again would change nothing but the rounding, a climb may go all the way."""
SETTLED = 0.1
"""A climb that moves theta by fewer sds than this has found the mode."""
_MOST_CLIMBS = 8
"""Enough to come back from the furthest of `_DISTANCES`."""
_DISTANCES = np.array([1, 2, 3, 4, 5, 6.5, 9])
"""Where other modes are sought: up to 8,000 times an sd, and down by as much."""


def scorer(marginal: Target) -> Score:
    """Scores a theta per row, a few at a time."""
    return partial(scores, marginal)


class ThetaMode(NamedTuple):
    theta: Floats
    root: Floats
    """The lower Cholesky factor of theta's approximate covariance."""

    def distance(self, theta: Floats) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, theta - self.theta)))


@dataclass(frozen=True)
class _ThetaQuadratic(LocalQuadratic):
    covariance: Floats

    def step(self) -> NewtonStep:
        direction = self.covariance @ self.gradient
        return NewtonStep(direction * min(1.0, LONGEST_MOVE / np.abs(direction).max()))


def climb(marginal: Target, start: Floats, exact: bool = False) -> ThetaMode:
    """A few Newton steps towards a mode, or more if the `marginal` is `exact`."""
    if not len(start):
        return ThetaMode(start, np.eye(0))

    def value(theta: Floats) -> float:
        within = np.abs(theta - start).max() < 2 * LONGEST_MOVE
        return float(marginal.log_density(theta)) if within else -math.inf

    def local_at(theta: Floats) -> _ThetaQuadratic:
        height, slopes, covariance = local_normal(marginal, theta)
        found = math.isfinite(height)
        shortfall = 0.5 * slopes.dot(covariance).dot(slopes) if found else math.nan
        return _ThetaQuadratic(theta, height, slopes, found, shortfall, covariance)

    steps = _EXACT_CLIMB_STEPS if exact else _CLIMB_STEPS
    end = ascend(local_at, value, start, _CLIMB_TOLERANCE, steps)
    return ThetaMode(end.point, np.linalg.cholesky(end.covariance).astype(np.float64))


def other_theta_modes(marginal: Target, known_mode: ThetaMode, scales: list[int]) -> list[Floats]:
    """Other local modes, found by following the ridge far out along each of `scales`."""
    mode = known_mode.theta
    offsets = np.tile([_DISTANCES, -_DISTANCES], (len(scales), 1))
    fixed = np.repeat(scales, 2 * len(_DISTANCES)).astype(np.intp)
    outwards = np.sign(offsets).reshape(-1, 1) * np.eye(len(mode))[fixed]
    starts = mode + abs(offsets).reshape(-1, 1) * outwards
    grid, heights, _ = ridge(marginal, starts, fixed, scales, 2)
    rising = (scores(marginal, grid + RIDGE_STEP * outwards) > heights).reshape(offsets.shape)
    lines = heights.reshape(offsets.shape)
    rising[:, 1:] |= lines[:, 1:] > lines[:, :-1]
    rising[:, :-1] &= ~rising[:, 1:]  # one start for each stretch that leads away from the mode
    known = [known_mode]
    for theta in grid[rising.ravel()]:
        for _ in range(_MOST_CLIMBS):
            found = climb(marginal, theta)
            if found.distance(theta) < SETTLED:
                break
            theta = found.theta
        if all(each.distance(found.theta) >= 1 for each in known):
            known.append(found)
    return [each.theta for each in known[1:]]
