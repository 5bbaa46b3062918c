"""Searches on the marginal density of the hyperparameters theta.

Its coordinates are logarithms, so one step for differences and one longest move suit all data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.numerics.finite_differences import taylor_terms
from psomh.numerics.newton import LocalQuadratic, NewtonStep, ascend

Score = Callable[[Floats], Floats]

_STEP, _RIDGE_STEP = 2e-3, 1e-2
"""For differences. A ridge is followed far out, where the values are larger and so noisier."""
_LEAST_CURVATURE = 0.1
"""Flatter directions are given an sd of about 3, which in a logarithm is already very wide."""
_LONGEST_MOVE = 2.0
"""The quadratic was fitted at one theta, and is not trusted much further from it than this."""
_CLIMB_STEPS, _CLIMB_TOLERANCE = 2, 5e-5
"""A climb is short, because the quadratic is fitted again after it. It stops within 0.01 sds."""
SETTLED = 0.1
"""A climb that moves theta by fewer sds than this has found the mode."""
_MOST_CLIMBS = 8
"""Enough to come back from the furthest of `_DISTANCES`."""
_PIECE = 16
"""Each value can take a pass over the data, and Ctrl-C waits for this many."""
_DISTANCES = np.array([1, 2, 3, 4, 5, 6.5, 9])
"""Where other modes are sought: up to 8,000 times an sd, and down by as much."""


def scorer(marginal: Target) -> Score:
    """Scores a theta per row, a few at a time."""

    def score(theta: Floats) -> Floats:
        pieces = (theta[start : start + _PIECE] for start in range(0, len(theta), _PIECE))
        return np.concatenate([np.zeros(0), *map(marginal.log_density, pieces)])

    return score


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
        return NewtonStep(direction * min(1.0, _LONGEST_MOVE / np.abs(direction).max()))


def climb(score: Score, start: Floats) -> ThetaMode:
    """A few Newton steps towards a mode."""
    if not len(start):
        return ThetaMode(start, np.eye(0))

    def value(theta: Floats) -> float:
        within = np.abs(theta - start).max() < 2 * _LONGEST_MOVE
        return float(score(theta[None])[0]) if within else -math.inf

    def local_at(theta: Floats) -> _ThetaQuadratic:
        height, slopes, local = taylor_terms(score, theta, _STEP * np.eye(len(theta)))
        if not np.isfinite(local).all():
            return _ThetaQuadratic(theta, math.nan, slopes, False, math.nan, np.eye(len(theta)))
        (curvatures, axes), slopes = np.linalg.eigh(local / _STEP**2), slopes / _STEP
        covariance = axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
        shortfall = 0.5 * slopes @ covariance @ slopes
        return _ThetaQuadratic(theta, height, slopes, True, shortfall, covariance)

    end = ascend(local_at, value, start, _CLIMB_TOLERANCE, _CLIMB_STEPS)
    return ThetaMode(end.point, np.linalg.cholesky(end.covariance).astype(np.float64))


@np.errstate(all="ignore")
def ridge(
    score: Score, theta: Floats, fixed: Ints, free: list[int], sweeps: int
) -> tuple[Floats, Floats, Floats]:
    """Move each row uphill along each `free` coordinate in turn, except its own `fixed` one.

    Returns the rows, their heights, and the log of the product of their widths along those axes.
    """
    theta, heights, log_widths = theta.copy(), score(theta), np.zeros_like(theta)
    for j in free * sweeps:
        rows, axis = np.flatnonzero((fixed != j) & np.isfinite(heights)), np.eye(theta.shape[1])[j]
        above, below = (score(theta[rows] + step * axis) for step in (_RIDGE_STEP, -_RIDGE_STEP))
        curvature = np.fmax((2 * heights[rows] - above - below) / _RIDGE_STEP**2, 1.0)
        log_widths[rows, j] = np.nan_to_num(-0.5 * np.log(curvature), neginf=0)
        move = np.nan_to_num((above - below) / (2 * _RIDGE_STEP * curvature))
        # Downwards, this is the exact step for the -n t - a exp(-2 t) of a log sd.
        move = np.clip(np.where(move < 0, -0.5 * np.log1p(-2 * move), move), -_LONGEST_MOVE, 1)
        for _ in range(2):
            moved = theta[rows] + move[:, None] * axis
            reached = score(moved)
            better = reached > heights[rows]
            theta[rows[better]], heights[rows[better]] = moved[better], reached[better]
            overshot = ~better & (np.abs(move) > _RIDGE_STEP)
            rows, move = rows[overshot], move[overshot] / 3
    return theta, heights, log_widths.sum(axis=1)


def other_theta_modes(score: Score, known_mode: ThetaMode, scales: list[int]) -> list[Floats]:
    """Other local modes, found by following the ridge far out along each of `scales`."""
    mode = known_mode.theta
    offsets = np.tile([_DISTANCES, -_DISTANCES], (len(scales), 1))
    fixed = np.repeat(scales, 2 * len(_DISTANCES)).astype(np.intp)
    outwards = np.sign(offsets).reshape(-1, 1) * np.eye(len(mode))[fixed]
    grid, heights, _ = ridge(score, mode + abs(offsets).reshape(-1, 1) * outwards, fixed, scales, 2)
    rising = (score(grid + _RIDGE_STEP * outwards) > heights).reshape(offsets.shape)
    lines = heights.reshape(offsets.shape)
    rising[:, 1:] |= lines[:, 1:] > lines[:, :-1]
    rising[:, :-1] &= ~rising[:, 1:]  # one start for each stretch that leads away from the mode
    known = [known_mode]
    for theta in grid[rising.ravel()]:
        for _ in range(_MOST_CLIMBS):
            found = climb(score, theta)
            if found.distance(theta) < SETTLED:
                break
            theta = found.theta
        if all(each.distance(found.theta) >= 1 for each in known):
            known.append(found)
    return [each.theta for each in known[1:]]
